"""Choosing the rank and the ridge by the error on held-out cells, along a path of warm starts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sktensor_fusion._forms._protocol import HeldOut, InputData, TensorData
from sktensor_fusion._optimize._driver import Stopping, minimise, progress
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.decomposition._cp._choice import best_solver
from sktensor_fusion.decomposition._cp._growth import natural_ridge
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import searched_start
from sktensor_fusion.decomposition._cp._starts import resized

MAX_RANK = 64
"""The default of ``max_components``."""
_ENOUGH_CELLS, _MAX_FOLDS = 400, 4
_PATIENCE = 3
_MAX_RIDGE_STEPS = 8
_STOPPING = Stopping(100, 1e-4)

ProblemMaker = Callable[[TensorData, int, float], CPProblem]


class Candidate(NamedTuple):
    rank: int
    alpha: float
    strength: float
    """``alpha`` as a multiple of `_Path.natural_ridge`."""
    error: float
    """The squared error on the held-out cells, as a share of their sum of squares."""
    fits: list[list[Array]]
    """The factors from each fold."""


def select(
    data: InputData,
    make: ProblemMaker,
    rank: int | None,
    alpha: float | None,
    rng: np.random.Generator,
    verbose: bool,
    max_rank: int = MAX_RANK,
) -> tuple[Candidate, list[Candidate]]:
    """Choose whichever of ``rank`` and ``alpha`` is None. Return the choice, and all that were tried."""
    folds = _enough_folds(data, rng)
    if not folds:  # Too few cells to spare one, so too few to support more than the simplest model.
        return Candidate(rank or 1, alpha or 0.0, 1.0, math.nan, []), []
    with progress("held-out cells", None, verbose) as advance:
        path = _Path(folds, make, alpha, rng, advance)
        untuned = path.choose_rank(max_rank) if rank is None else path.anneal(rank, 1.0, None)
        best = path.tune(untuned)
    if rank is None and path.is_held_back(best, max_rank):
        warn_of_rank_cap(best.rank, max_rank)
    if alpha is not None:  # The path may have used a larger ridge than the user asked for.
        best = best._replace(alpha=alpha)
    return best, path.tried


def warn_of_rank_cap(rank: int, max_rank: int) -> None:
    """Say that an automatic rank might have been higher, had it been allowed to."""
    warn(
        f"n_components='auto' chose {rank}, but its search stopped at max_components={max_rank}, so more components "
        f"may fit better. Raise max_components (say to {2 * max_rank}); in a TensorImputer, on its estimator, as in "
        f"TensorImputer(CPD('auto', alpha='auto', max_components={2 * max_rank})).",
        ConvergenceWarning,
    )


def _next_rank(rank: int) -> int:
    return rank + max(1, rank // 4)


def _enough_folds(data: InputData, rng: np.random.Generator) -> list[tuple[TensorData, HeldOut]]:
    """One split is enough for large data. Small data needs several, for an error that is not mostly chance."""
    folds, n_held = [], 0
    for train, held in data.holdouts(rng):
        folds.append((train, held))
        n_held += held.n_known
        if len(folds) == _MAX_FOLDS or n_held >= _ENOUGH_CELLS:
            break
    return folds


class _Path:
    def __init__(
        self,
        folds: list[tuple[TensorData, HeldOut]],
        make: ProblemMaker,
        alpha: float | None,
        rng: np.random.Generator,
        advance: Callable[[float], None],
    ) -> None:
        self.folds, self.make, self.alpha, self.rng, self.advance = folds, make, alpha, rng, advance
        self.tried: list[Candidate] = []
        # About the standard error of a mean of squares: a smaller gain is not worth a component.
        self.margin = 1 / math.sqrt(max(sum(held.n_known for _, held in folds), 100))
        self.exact = math.sqrt(folds[0][0].resolution)

    def natural_ridge(self, rank: int, error: float) -> float:
        """The path uses at least this ridge even if ``alpha`` is 0.

        With too few components and none, a fit tends to diverge in the held-out cells, which would spoil the fits
        that start from it.
        """
        return natural_ridge(self.folds[0][0], rank, error)

    def fit(self, rank: int, alpha: float, strength: float, origin: Candidate | None) -> Candidate:
        """Fit every fold, starting from ``origin`` if there is one, and record the error on the held-out cells."""
        alpha = max(alpha, self.alpha or 0)
        fits, error = [], 0.0
        for number, (train, held) in enumerate(self.folds):
            problem = self.make(train, rank, alpha)
            solver = best_solver(problem)
            if origin is None:
                start = searched_start(problem, solver, _STOPPING, self.rng).factors
            else:
                start = resized(problem, origin.fits[number], self.rng)
            factors = minimise(solver, problem, start, _STOPPING).factors
            fits.append(factors)
            error += held.squared_error(problem.without_unit_axis(factors))
        error /= sum(held.sum_of_squares for _, held in self.folds) or 1
        self.tried.append(Candidate(rank, alpha, strength, error, []))
        self.advance(error)
        return Candidate(rank, alpha, strength, error, fits)

    def anneal(self, rank: int, strength: float, origin: Candidate | None) -> Candidate:
        """Fit, and fit again with a smaller ridge for as long as the noise turns out to be less than assumed."""
        while True:
            assumed = origin.error if origin else 0.1
            origin = self.fit(rank, strength * self.natural_ridge(rank, assumed), strength, origin)
            if not self.exact < origin.error < assumed / 2:
                return origin

    def tune(self, origin: Candidate) -> Candidate:
        """Walk down in ridge or, if that does not help, up. A given ridge, or an exact fit, stays as it is."""
        if self.alpha is not None or not origin.error > self.exact:
            return origin
        lower = self.walk(origin, 10**-0.5)
        if lower is not origin:
            return lower
        return self.walk(origin, 10**0.5)

    def walk(self, best: Candidate, factor: float) -> Candidate:
        """Multiply the ridge by ``factor`` for as long as the error falls."""
        for _ in range(_MAX_RIDGE_STEPS):
            trial = self.fit(best.rank, best.alpha * factor, best.strength * factor, best)
            if not trial.error < best.error * (1 - self.margin / 20):
                break
            best = trial
        return best

    def is_as_good(self, candidate: Candidate, error: float) -> bool:
        """Whether the candidate's error exceeds ``error`` by no more than chance or rounding."""
        return candidate.error <= max(error * (1 + self.margin), self.exact)

    def choose_rank(self, max_rank: int) -> Candidate:
        """Add components until they stop helping, then take them away until one is missed."""
        chosen, lowest = self.grow(min(max_rank, self.rank_limit()))
        while chosen.rank > 1:
            smaller = self.fit(chosen.rank - 1, chosen.alpha, chosen.strength, chosen)
            if not self.is_as_good(smaller, lowest):
                break
            chosen = smaller
            lowest = min(lowest, smaller.error)
        return chosen

    def grow(self, limit: int) -> tuple[Candidate, float]:
        """Raise the rank by a quarter at a time. Return the last clear gain, and the lowest error seen."""
        chosen = latest = self.anneal(1, 1.0, None)
        lowest, failures = latest.error, 0
        while latest.rank < limit and failures < _PATIENCE and chosen.error > self.exact:
            rank = min(limit, _next_rank(latest.rank))
            latest = self.anneal(rank, latest.strength, latest)
            if not failures and self.is_as_good(chosen, latest.error):
                latest = self.tune(latest)  # The ridge, not the rank, may be what holds it back.
            lowest = min(lowest, latest.error)
            if self.is_as_good(chosen, lowest):
                failures += 1
            else:
                chosen, failures = latest, 0
        return chosen, lowest

    def is_held_back(self, chosen: Candidate, max_rank: int) -> bool:
        """Whether only the cap kept the search from trying a whole step beyond its choice."""
        return chosen.error > self.exact and max_rank < min(_next_rank(chosen.rank), self.rank_limit())

    def rank_limit(self) -> int:
        """No tensor needs more components than it has longest fibres, nor supports more unknowns than cells."""
        train = self.folds[0][0]
        allowed = min(rules.max_rank for rules in self.make(train, 1, 0.0).rules)
        n_longest_fibres = train.size // max(train.shape)
        supported = train.n_known // sum(train.shape)
        return int(max(1, min(allowed, n_longest_fibres, supported)))
