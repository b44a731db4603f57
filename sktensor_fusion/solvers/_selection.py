"""Choosing the rank and the ridge by the error on held-out cells, along a path of warm starts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.solvers._alternating import Alternating
from sktensor_fusion.solvers._driver import Stopping, minimise, progress
from sktensor_fusion.solvers._problem import CPProblem, thread_limit
from sktensor_fusion.solvers._search import searched_start
from sktensor_fusion.solvers._starts import resized
from sktensor_fusion.tensors._protocol import HeldOut, InputData, TensorData

MAX_RANK = 64
_ENOUGH_CELLS, _MAX_FOLDS = 400, 4
_PATIENCE = 3
_FIRST_ALPHA, _LEAST_ALPHA, _GREATEST_ALPHA = 1e-4, 1e-12, 1.0
_STOPPING = Stopping(100, 1e-4)

ProblemMaker = Callable[[TensorData, int, float], CPProblem]


class Candidate(NamedTuple):
    rank: int
    alpha: float
    error: float
    """The squared error on the held-out cells, as a share of their sum of squares."""
    fits: list[list[Array]]
    """The factors from each fold."""


def select(
    data: InputData, make: ProblemMaker, rank: int | None, alpha: float | None, rng: np.random.Generator, verbose: bool
) -> tuple[Candidate, list[Candidate]]:
    """Choose whichever of ``rank`` and ``alpha`` is None. Return the choice, and all that were tried."""
    folds: list[tuple[TensorData, HeldOut]] = []
    for fold in data.holdouts(rng):
        folds.append(fold)
        if len(folds) == _MAX_FOLDS or sum(held.count for _, held in folds) >= _ENOUGH_CELLS:
            break
    if not folds:  # Too few cells to spare one, so too few to support more than the simplest model.
        return Candidate(rank or 1, alpha or 0.0, math.nan, []), []
    with progress("held-out cells", None, verbose) as advance, thread_limit(folds[0][0]):
        path = _Path(folds, make, alpha is None, rng, advance)
        best = path.tune(path.fit(rank or 1, _FIRST_ALPHA if alpha is None else alpha, None))
        return path.choose_rank(best) if rank is None else best, path.tried


class _Path:
    def __init__(
        self,
        folds: list[tuple[TensorData, HeldOut]],
        make: ProblemMaker,
        tunes_alpha: bool,
        rng: np.random.Generator,
        advance: Callable[[float], None],
    ) -> None:
        self.folds, self.make, self.tunes_alpha, self.rng, self.advance = folds, make, tunes_alpha, rng, advance
        self.tried: list[Candidate] = []
        # About the standard error of a mean of squares: a smaller gain is not worth a component.
        self.margin = 1 / math.sqrt(max(sum(held.count for _, held in folds), 100))
        self.exact = math.sqrt(folds[0][0].resolution)

    def fit(self, rank: int, alpha: float, origin: Candidate | None) -> Candidate:
        solver, fits, error = Alternating(extrapolate=True), [], 0.0
        for number, (train, held) in enumerate(self.folds):
            problem = self.make(train, rank, alpha)
            if origin is None:
                start = searched_start(problem, solver, _STOPPING, self.rng).factors
            else:
                start = resized(problem, origin.fits[number], self.rng)
            fits.append(minimise(solver, problem, start, _STOPPING).factors)
            error += held.squared_error(problem.without_unit_axis(fits[-1]))
        candidate = Candidate(rank, alpha, error / (sum(held.sum_of_squares for _, held in self.folds) or 1), fits)
        self.tried.append(candidate._replace(fits=[]))
        self.advance(candidate.error)
        return candidate

    def tune(self, best: Candidate) -> Candidate:
        """Walk up or down in ridge, half a decade at a time, while the error falls."""
        for factor in (10**-0.5, 10**0.5) if self.tunes_alpha else ():
            origin = best
            while best.error > self.exact and _LEAST_ALPHA <= best.alpha * factor <= _GREATEST_ALPHA:
                trial = self.fit(best.rank, best.alpha * factor, best)
                if trial.error > best.error * (1 - self.margin / 20):
                    break
                best = trial
            if best is not origin:
                break
        return best

    def is_as_good(self, candidate: Candidate, error: float) -> bool:
        return candidate.error <= max(error * (1 + self.margin), self.exact)

    def choose_rank(self, first: Candidate) -> Candidate:
        """Add components until they stop helping, then take them away until one is missed."""
        chosen = latest = first
        lowest, failures, limit = first.error, 0, self.rank_limit()
        while latest.rank < limit and failures < _PATIENCE and chosen.error > self.exact:
            rank = min(limit, latest.rank + max(1, latest.rank // 4))
            latest = self.tune(self.fit(rank, latest.alpha, latest))
            lowest = min(lowest, latest.error)
            chosen, failures = (chosen, failures + 1) if self.is_as_good(chosen, lowest) else (latest, 0)
        while chosen.rank > 1:
            smaller = self.fit(chosen.rank - 1, chosen.alpha, chosen)
            if not self.is_as_good(smaller, lowest):
                break
            chosen, lowest = smaller, min(lowest, smaller.error)
        return chosen

    def rank_limit(self) -> int:
        """No tensor needs more components than it has longest fibres, nor supports more unknowns than cells."""
        train = self.folds[0][0]
        allowed = min(rules.max_rank for rules in self.make(train, 1, 0.0).rules)
        return int(max(1, min(MAX_RANK, allowed, train.size // max(train.shape), train.n_known // sum(train.shape))))
