"""Updating a CP model with new slices (Vandecappelle, Vervliet and De Lathauwer, 2017, algorithm 1).

The old model stands in for the old slices. Stacked on the new ones, it is data like any other.
"""

import math
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._starts import guarding_ridge, random_columns
from sktensor_fusion._fit._subproblem import update_factor
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import InputData, TensorData
from sktensor_fusion._forms._stacked import StackedData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Run, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._search import Start, best_start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules, signed_or_not
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import candidates
from sktensor_fusion.decomposition._cp._selection import MAX_RANK
from sktensor_fusion.decomposition._cp._starts import fit_residual, make_feasible, resized
from sktensor_fusion.decomposition._streaming._memory import Memory, Window
from sktensor_fusion.decomposition._streaming._watch import FADING, Watch
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import column_norms, unit_columns

THOROUGH = Stopping(50, 1e-4)
_IDLE_FOR_SPARE, _IDLE_FOR_DROP, _SLICES_PER_CHECK = 5, 10, 15
_MATURE_CELLS_PER_UNKNOWN, _DOUBT = 50, 5


class Settings(NamedTuple):
    rank: int | None
    window: Window
    is_bounded: Array
    method: GaussNewton
    iterations: int
    min_share: float


class Batch(NamedTuple):
    """New slices that fall within the window: as they came, and times ``multipliers`` and ``gain``.

    The gain takes over the mean of their weights, since the preconditioner expects those to be like the old model's.
    """

    data: InputData
    weighted: InputData
    multipliers: Array
    gain: float = 1.0


class Solved(NamedTuple):
    """The scores of slices in the components proper, and their equations with the spare as well."""

    scores: Array
    errors: Array
    equations: NormalEquations


class Stream(NamedTuple):
    """It is never changed, so an update that fails leaves no trace."""

    loadings: list[Array]
    """With unit columns. One beyond `rank` is the spare, which follows what the others leave unexplained."""
    memory: Memory
    watch: Watch
    n_seen: int
    seed: int
    n_informative: int = 0
    """The slices seen that were not all zeros or gaps."""
    n_cells: int = 0
    """Their known cells."""

    @classmethod
    def of(cls, loadings: Factors, seed: int) -> "Stream":
        rank = loadings[0].shape[1]
        return cls(
            list(map(unit_columns, loadings)),
            Memory.empty(rank, loadings[0].dtype),
            Watch(np.zeros(rank, int)),
            0,
            seed,
        )

    @property
    def rank(self) -> int:
        return len(self.watch.idle)

    @property
    def components(self) -> list[Array]:
        return [each if each.shape[1] == self.rank else each[:, : self.rank] for each in self.loadings]

    def solve(self, data: InputData, is_bounded: bool) -> Solved:
        blank = np.zeros((data.shape[0], self.loadings[0].shape[1]), self.loadings[0].dtype)
        equations = data.normal_equations([blank, *self.loadings], 0)
        own, rules = equations.leading(self.rank), signed_or_not(len(blank), self.rank, is_bounded)
        scores = update_factor(own, blank[:, : self.rank], rules, AxisPenalty.none(self.rank), exactly=True)
        factors = [scores, *self.components]
        errors = np.array([data.error_from(own, factors, 0)]) if len(blank) == 1 else data.sample_errors(factors)
        return Solved(scores, errors, equations)

    def watched(self, batch: Batch, solved: Solved, settings: Settings) -> "Stream":
        (gram, rhs, eps), weight = solved.equations, batch.multipliers[-1] ** 2
        equations, cells = NormalEquations(weight * gram, weight * rhs, eps), batch.data.n_known / len(rhs)
        return self._replace(watch=self.watch.after(equations, weight * solved.errors, cells, settings.min_share))

    def remembering(self, batch: Batch, solved: Solved) -> "Stream":
        """Add slices to the memory, which knows no gaps, so that each counts by its share of known cells."""
        data, rows, multipliers = batch.data, _with_spare(solved.scores, solved.equations), batch.multipliers
        if not data.is_complete:
            # Scores from a few cells can be wild. They may claim no more than twice the size of what was seen.
            seen = np.sum(solved.scores.conj() * solved.equations.leading(self.rank).times(solved.scores), axis=1).real
            claimed = ModelData([rows, *self.loadings]).sample_norms() ** 2
            multipliers = multipliers * np.sqrt(
                np.minimum(data.slice_density(0), 2 * seen.clip(0) / claimed.clip(1e-300))
            )
        counts = np.array([len(rows), data.n_known], object) * bool(data.sum_of_squares)
        return self._replace(
            memory=self.memory.extended(rows, multipliers),
            n_informative=self.n_informative + counts[0],
            n_cells=self.n_cells + counts[1],
        )


def _with_spare(scores: Array, equations: NormalEquations) -> Array:
    """Append the spare's score for what ``scores`` leave unexplained, if there is a spare."""
    if scores.shape[1] == equations.rhs.shape[1]:
        return scores
    rest = equations.remainder(scores)
    return np.hstack([scores, rest.rhs / np.maximum(rest.diagonal(), 1e-300)])


def update(
    stream: Stream, batch: Batch, before: Solved, settings: Settings, same_call: bool
) -> tuple[Stream, Solved, Run]:
    """``before`` is the batch as the stream solved it. Return the new stream, its own solution, and the run."""
    stream, count = stream.watched(batch, before, settings), batch.data.shape[0]
    memory = stream.memory.aged(count, settings.window, same_call).faded(_trust_in_memory(stream, batch.data))
    past, columns = memory.compressed(), _chosen_columns(stream, memory, settings)
    data = StackedData([ModelData([past, *stream.loadings]), batch.weighted]) if len(past) else batch.weighted
    rows = np.vstack([past, _with_spare(before.scores, before.equations) * (batch.gain * batch.multipliers)[:, None]])
    start, rank = [each[:, columns] for each in (rows, *stream.loadings)], settings.rank or len(columns)
    rng = partial(np.random.default_rng, (stream.seed, stream.n_seen))

    # A few slices do not determine the components, so a young stream may be far from where new ones put it.
    is_young = stream.n_informative < 2 * rank + 2 or stream.n_cells < 5 * rank * sum(map(len, stream.loadings))
    is_due = settings.rank is None and rank == stream.rank and stream.watch.unchecked >= _SLICES_PER_CHECK
    is_redundant = is_due and _has_redundancy(stream, memory, settings, rng())
    rank -= is_redundant
    is_changed = columns != list(range(stream.rank)) or rank != stream.rank
    problem = _problem(data, rank, len(past), settings, guarding_ridge(data) if is_young else 0.0)
    if is_young or is_changed:
        run, sources = _refit(problem, start, is_young or is_redundant, rng())
        columns = [columns[source] if source < len(columns) else stream.rank for source in sources]
    else:
        start = start if start[1].shape[1] < stream.loadings[0].shape[1] else [start[0], *stream.loadings]
        run = minimise(
            OnFactors(settings.method), problem, problem.project(start), Stopping(settings.iterations, 1e-12)
        )
    watch = stream.watch._replace(idle=np.append(stream.watch.idle, 0)[columns])
    watch = watch._replace(evidence=0.0) if is_changed else watch
    watch = watch._replace(unchecked=0) if is_changed or is_due else watch

    loadings = [unit_columns(factor) for factor in run.factors[1:]]
    if settings.rank is None or watch.idle.max() >= _IDLE_FOR_SPARE:
        earlier = None if is_changed else [each[:, stream.rank :] for each in (rows, *stream.loadings)]
        spare = _spare(data, run.factors, earlier, rng())
        loadings = [np.hstack([own, unit_columns(extra)]) for own, extra in zip(loadings, spare[1:], strict=True)]
    memory = memory.mapped(
        _change_of_components(stream.loadings, loadings, rank),
        settings.is_bounded[0] & (np.arange(loadings[0].shape[1]) < rank),
    )
    stream = stream._replace(loadings=loadings, memory=memory, watch=watch, n_seen=stream.n_seen + count)
    after = stream.solve(batch.data, settings.is_bounded[0])
    return stream.remembering(batch, after), after, run


def _chosen_columns(stream: Stream, memory: Memory, settings: Settings) -> list[int]:
    """Return the components to go on with, among which the spare may be."""
    columns, idle, rank = list(range(stream.rank)), stream.watch.idle, stream.rank
    is_ready = stream.loadings[0].shape[1] > rank and stream.watch.trusts_spare
    if settings.rank is None:
        if is_ready and rank < min(MAX_RANK, math.prod(map(len, stream.loadings)) // 2):
            return [*columns, rank]
        if rank > 1 and idle.max() >= max(settings.window.horizon, _IDLE_FOR_DROP):
            columns.remove(int(np.argmax(idle)))
    elif is_ready and settings.rank > rank:
        columns.append(rank)
    elif is_ready and settings.rank == rank:
        sizes = column_norms(memory.compressed())
        weakest = int(np.argmin(np.where(idle >= _IDLE_FOR_SPARE, sizes[:rank], np.inf)))
        if idle[weakest] >= _IDLE_FOR_SPARE and sizes[weakest] < sizes[rank]:
            columns[weakest] = rank
    return columns


def _trust_in_memory(stream: Stream, data: InputData) -> float:
    """The first models of slices with gaps are mostly guesses, which the memory would hold to be data for ever."""
    if stream.n_cells >= _MATURE_CELLS_PER_UNKNOWN * stream.rank * sum(map(len, stream.loadings)):
        return 1.0
    return (stream.n_informative / (stream.n_informative + data.shape[0])) ** (_DOUBT * (1 - data.n_known / data.size))


def _has_redundancy(stream: Stream, memory: Memory, settings: Settings, rng: np.random.Generator) -> bool:
    """Each component can look needed while fewer would do, if the others were refitted. Try that on the memory."""
    past = memory.compressed()[:, : stream.rank]
    if stream.rank == 1 or not past.any():
        return False
    data, start = ModelData([past, *stream.components]), [past, *stream.components]
    problem = _problem(data, stream.rank - 1, len(past), settings, 0.0)
    run = _refit(problem, start, True, rng, Stopping(10, 1e-2))[0]
    # A component can hold about this much of the noise, for each number that it has.
    slices = np.sum(
        settings.window.multipliers(math.ceil(horizon) if (horizon := settings.window.horizon) < math.inf else 1) ** 2
    )
    return bool(
        run.loss * problem.total < 2 * stream.watch.noise * (sum(data.shape[1:]) + slices) + 1e-10 * problem.total
    )


def _problem(data: TensorData, rank: int, n_past: int, settings: Settings, alpha: float) -> CPProblem:
    """The rows that summarise the past are mixtures of scores, so they have no sign to keep."""
    rules = [signed_or_not(size, rank, bounded) for size, bounded in zip(data.shape, settings.is_bounded, strict=True)]
    if settings.is_bounded[0]:
        rules[0] = AxisRules(data.shape[0], rank, np.where(np.arange(data.shape[0]) < n_past, -np.inf, 0)[:, None])
    return CPProblem(data, rules, alpha)


def _refit(
    problem: CPProblem, start: Factors, is_young: bool, rng: np.random.Generator, stopping: Stopping = THOROUGH
) -> tuple[Run, Array]:
    """Fit to convergence. Return the run, with its components lined up with the start's, and which those are."""
    first = resized(problem, start, rng) if start[0].shape[1] != problem.rank else list(start)
    if any(np.any(column_norms(p) < 0.7 * column_norms(f)) for p, f in zip(problem.project(first), first, strict=True)):
        first = make_feasible(problem, first)
    is_plain = problem.data.is_complete and problem.is_unconstrained
    solver = OnFactors(GaussNewton()) if is_plain else Alternating(extrapolate=True)
    starts = chain([Start(problem.project(first), "warm")], candidates(problem, rng) if is_young else [])
    run = minimise(solver, problem, best_start(problem, starts, solver, stopping.at_most(10, 1e-3)).factors, stopping)

    overlaps = [old.conj().T @ unit_columns(new) for old, new in zip(start[1:], run.factors[1:], strict=True)]
    sources, matched = linear_sum_assignment(np.abs(np.prod(overlaps, axis=0)), maximize=True)
    order = np.append(matched, np.setdiff1d(np.arange(problem.rank), matched))
    phases = np.ones((problem.order, problem.rank), problem.dtype)
    phases[1:, : len(matched)] = np.sign([each[sources, matched] for each in overlaps])
    phases = np.where(problem.sign_free & (phases != 0), phases, 1)
    factors = problem.turn(
        [f[:, order] / phase for f, phase in zip(run.factors, phases, strict=True)], phases.prod(axis=0)
    )
    return run._replace(factors=factors), np.append(sources, np.full(problem.rank - len(sources), len(overlaps[0])))


def _spare(data: TensorData, factors: Factors, earlier: Factors | None, rng: np.random.Generator) -> list[Array]:
    """Fit one more component to the residual.

    The earlier spare is held in place by its own history, so a new trend would never turn it. A fresh one competes.
    """
    fresh = [random_columns(factors[0].dtype, size, 1, rng) for size in data.shape]
    tried = [fit_residual(data, factors, fresh, 4)]
    if earlier and earlier[0].size:
        tried.append(fit_residual(data, factors, earlier, 1))
    return max(tried, key=lambda found: found[1])[0]


def _change_of_components(old: Factors, new: Factors, rank: int) -> Array:
    """Return the scores of each old component in the new ones. The spare's fade, so that it can be replaced."""
    count = old[0].shape[1]
    equations = ModelData([np.eye(count), *old]).normal_equations([np.empty((count, new[0].shape[1])), *new], 0)
    matrix = _with_spare(equations.leading(rank).solve(), equations)
    matrix[:, rank:] *= FADING
    return matrix
