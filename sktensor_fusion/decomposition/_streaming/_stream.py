"""Updating a CP model with new slices (Vandecappelle, Vervliet and De Lathauwer, 2017, algorithm 1).

The old model stands in for the old slices. Stacked on the new ones, it is data like any other.
"""

import math
from typing import NamedTuple

import numpy as np

from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._starts import guarding_ridge
from sktensor_fusion._fit._subproblem import update_factor
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import InputData, TensorData
from sktensor_fusion._forms._stacked import StackedData
from sktensor_fusion._optimize._driver import Run, Stopping, minimise
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import signed_or_not
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._streaming._memory import Memory
from sktensor_fusion.decomposition._streaming._rank import chosen_columns, has_redundancy, is_check_due, needs_spare
from sktensor_fusion.decomposition._streaming._refit import THOROUGH as THOROUGH
from sktensor_fusion.decomposition._streaming._refit import refit, stacked_problem
from sktensor_fusion.decomposition._streaming._settings import Settings
from sktensor_fusion.decomposition._streaming._spare import fit_spare, with_spare_scores
from sktensor_fusion.decomposition._streaming._watch import FADING, Watch
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import unit_columns

# In known cells for each entry of the loadings: how long a stream is young, and how long it doubts its past.
_YOUNG_CELLS_PER_UNKNOWN = 5
_MATURE_CELLS_PER_UNKNOWN = 50
_DOUBT = 5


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

    @property
    def rows(self) -> Array:
        """The scores, and then the spare's."""
        return with_spare_scores(self.scores, self.equations)


class Stream(NamedTuple):
    """All that is kept between updates. It is never changed, so an update that fails leaves no trace."""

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
    peak: float | None = 0.0
    """The memory's greatest sum of squares since the start or the last shock. None once a rival has been tried."""
    rival: "Stream | None" = None
    """A stream that has started afresh, on trial beside this one."""
    extent: tuple[float, float] = (math.inf, -math.inf)
    """The least and greatest known value in the first slices and in those with gaps."""

    @classmethod
    def of(cls, loadings: Factors, seed: int) -> "Stream":
        """Return a stream with these loadings that has seen nothing."""
        rank = loadings[0].shape[1]
        memory = Memory.empty(rank, loadings[0].dtype)
        watch = Watch(idle=np.zeros(rank, int))
        return cls([unit_columns(loading) for loading in loadings], memory, watch, n_seen=0, seed=seed)

    @property
    def rank(self) -> int:
        return self.watch.rank

    @property
    def has_spare(self) -> bool:
        return self.loadings[0].shape[1] > self.rank

    @property
    def components(self) -> list[Array]:
        """The loadings without the spare."""
        if not self.has_spare:
            return list(self.loadings)
        return [loading[:, : self.rank] for loading in self.loadings]

    def rng(self) -> np.random.Generator:
        """Return a generator that depends only on the state, so that a saved stream resumes exactly."""
        return np.random.default_rng((self.seed, self.n_seen))

    def is_young(self, rank: int) -> bool:
        """A few slices do not determine the components, so a young stream may be far from where new ones put it."""
        n_unknowns = rank * sum(map(len, self.loadings))
        return self.n_informative < 2 * rank + 2 or self.n_cells < _YOUNG_CELLS_PER_UNKNOWN * n_unknowns

    def trust_in_memory(self, data: InputData) -> float:
        """The first models of slices with gaps are mostly guesses, which the memory would hold to be data for ever."""
        n_unknowns = self.rank * sum(map(len, self.loadings))
        if self.n_cells >= _MATURE_CELLS_PER_UNKNOWN * n_unknowns:
            return 1.0
        share_of_past = self.n_informative / (self.n_informative + data.shape[0])
        share_of_gaps = 1 - data.n_known / data.size
        return share_of_past ** (_DOUBT * share_of_gaps)

    def solve(self, data: InputData, is_bounded: bool) -> Solved:
        """Find the scores of slices, with the loadings as they are."""
        count = data.shape[0]
        zeros = np.zeros((count, self.loadings[0].shape[1]), self.loadings[0].dtype)
        equations = data.normal_equations([zeros, *self.loadings], 0)
        without_spare = equations.leading(self.rank)
        rules = signed_or_not(count, self.rank, is_bounded)
        scores = update_factor(without_spare, zeros[:, : self.rank], rules, AxisPenalty.none(self.rank), exactly=True)

        factors = [scores, *self.components]
        if count == 1:  # The equations give the total error, which saves reading the slice again.
            error = data.error_from(without_spare, factors, 0)
            return Solved(scores, np.array([error]), equations)
        return Solved(scores, data.sample_errors(factors), equations)

    def watched(self, batch: Batch, solved: Solved, settings: Settings) -> "Stream":
        """Note what the slices say about the rank."""
        weight = batch.multipliers[-1] ** 2
        gram, rhs, eps = solved.equations
        equations = NormalEquations(weight * gram, weight * rhs, eps)
        cells_per_slice = batch.data.n_known / len(rhs)
        watch = self.watch.after(equations, weight * solved.errors, cells_per_slice, settings.min_share)
        return self._replace(watch=watch)

    def remembering(self, batch: Batch, solved: Solved) -> "Stream":
        """Add slices to the memory."""
        data, rows, multipliers = batch.data, solved.rows, batch.multipliers
        if not data.is_complete:
            multipliers = multipliers * np.sqrt(self._worth_with_gaps(data, solved, rows))
        stream = self._replace(memory=self.memory.extended(rows, multipliers))
        if not data.sum_of_squares:
            return stream
        return stream._replace(n_informative=self.n_informative + len(rows), n_cells=self.n_cells + data.n_known)

    def replaced_by(self, rival: "Stream", is_bounded: Array) -> "Stream":
        """Go on with the rival. Slices that it has not seen stay in the model of the window, but count no longer."""
        n_older = max(len(self.memory.rows) - len(rival.memory.rows), 0)
        older = _in_components(self.memory, self.loadings, rival.loadings, rival.rank, is_bounded).rows[:n_older]
        memory = Memory(older, np.zeros(n_older), rival.memory.summary)
        return rival._replace(memory=memory.extended(rival.memory.rows, rival.memory.multipliers), extent=self.extent)

    def _worth_with_gaps(self, data: InputData, solved: Solved, rows: Array) -> Array:
        """The memory knows no gaps, so each slice counts as a complete one, by its share of known cells."""
        # Scores from a few cells can be wild. They may claim no more than twice the size of what was seen.
        equations = solved.equations.leading(self.rank)
        seen = np.sum(solved.scores.conj() * equations.times(solved.scores), axis=1).real
        claimed = ModelData([rows, *self.loadings]).sample_norms() ** 2
        return np.minimum(data.slice_density(0), 2 * seen.clip(0) / claimed.clip(1e-300))


class _Stack(NamedTuple):
    """The old model on top of the new slices."""

    data: TensorData
    past: Array
    """The scores of its first slices, which are the old model."""
    factors: list[Array]
    """The stream's model of it before the update, with the spare."""


class _Moved(NamedTuple):
    """The components after an update."""

    run: Run
    watch: Watch
    are_same: bool
    """Whether none was added, dropped or replaced."""


def update(
    stream: Stream, batch: Batch, before: Solved, settings: Settings, same_call: bool
) -> tuple[Stream, Solved, Run]:
    """Return the new stream, its own solution, and the run.

    ``before`` is the batch as the stream solved it, and the stream has `watched` that.
    """
    count = batch.data.shape[0]
    memory = stream.memory.aged(count, settings.window, same_call)
    memory = memory.faded(stream.trust_in_memory(batch.data))

    stack = _stack(stream, memory, batch, before)
    moved = _move_components(stream, stack, settings)
    loadings = _new_loadings(stream, stack, moved, settings)

    memory = _in_components(memory, stream.loadings, loadings, moved.watch.rank, settings.is_bounded[0])
    stream = stream._replace(loadings=loadings, memory=memory, watch=moved.watch, n_seen=stream.n_seen + count)

    after = stream.solve(batch.data, settings.is_bounded[0])
    return stream.remembering(batch, after), after, moved.run


def _stack(stream: Stream, memory: Memory, batch: Batch, before: Solved) -> _Stack:
    past = memory.compressed()
    new_rows = before.rows * (batch.gain * batch.multipliers)[:, None]
    data: TensorData = batch.weighted
    if len(past):
        data = StackedData([ModelData([past, *stream.loadings]), batch.weighted])
    return _Stack(data, past, [np.vstack([past, new_rows]), *stream.loadings])


def _move_components(stream: Stream, stack: _Stack, settings: Settings) -> _Moved:
    """Decide which components to go on with, and fit them to the stack: by a few steps if they are settled."""
    watch = stream.watch
    columns = chosen_columns(stream.loadings, stack.past, watch, settings)
    rank = settings.rank or len(columns)
    is_young = stream.is_young(rank)

    is_redundant = False
    if rank == stream.rank and is_check_due(watch, settings):
        is_redundant = has_redundancy(stream.loadings, stack.past, watch, settings, stream.rng())
        watch = watch._replace(unchecked=0)
    if is_redundant:
        rank -= 1
    are_same = rank == stream.rank and columns == list(range(rank))

    ridge = guarding_ridge(stack.data) if is_young else 0.0
    problem = stacked_problem(stack.data, rank, len(stack.past), settings.is_bounded, ridge)
    start = [factor[:, columns] for factor in stack.factors]
    if are_same and not is_young:
        if not stream.has_spare:  # The very same arrays, so that the data reuses its products with them.
            start[1:] = stream.loadings
        steps = Stopping(settings.iterations, 1e-12)
        run = minimise(OnFactors(settings.method), problem, problem.project(start), steps)
        return _Moved(run, watch, are_same)

    run, sources = refit(problem, start, stream.rng(), try_afresh=is_young or is_redundant)
    continued = [columns[source] for source in sources]
    new = [stream.rank] * (rank - len(sources))
    watch = watch.following(continued + new)
    if not are_same:
        watch = watch._replace(evidence=0.0, unchecked=0)
    return _Moved(run, watch, are_same)


def _new_loadings(stream: Stream, stack: _Stack, moved: _Moved, settings: Settings) -> list[Array]:
    """Return those of the components and, if one is needed, of a spare."""
    loadings = [unit_columns(factor) for factor in moved.run.factors[1:]]
    if not needs_spare(moved.watch, settings):
        return loadings
    earlier = None
    if moved.are_same and stream.has_spare:
        earlier = [factor[:, stream.rank :] for factor in stack.factors]
    spare = fit_spare(stack.data, moved.run.factors, earlier, stream.rng())
    return [np.hstack([own, unit_columns(extra)]) for own, extra in zip(loadings, spare[1:], strict=True)]


def _in_components(memory: Memory, old: Factors, new: Factors, rank: int, is_bounded: Array) -> Memory:
    """Express the memory in new loadings. The spare's scores fade, so that it can be replaced."""
    n_old, n_new = old[0].shape[1], new[0].shape[1]
    old_components = ModelData([np.eye(n_old), *old])
    equations = old_components.normal_equations([np.empty((n_old, n_new)), *new], 0)
    matrix = with_spare_scores(equations.leading(rank).solve(), equations)
    matrix[:, rank:] *= FADING
    return memory.mapped(matrix, is_nonnegative=is_bounded & (np.arange(n_new) < rank))
