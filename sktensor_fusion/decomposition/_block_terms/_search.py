"""The starts that users can name, and the search that ``"auto"`` makes on a compressed tensor."""

import math
from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._cures import minimise_with_cures
from sktensor_fusion._optimize._doubt import confirmed_start
from sktensor_fusion._optimize._driver import Run, Solver, Stopping
from sktensor_fusion._optimize._search import CHEAP_WORK, Start, best_start
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.decomposition._block_terms._choice import best_terms_solver
from sktensor_fusion.decomposition._block_terms._compression import (
    compressed,
    count_parameters,
    grown,
    is_determined,
    leading_box,
    refilled,
)
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.decomposition._block_terms._ranks import attainable
from sktensor_fusion.decomposition._block_terms._starts import candidates, expanded, feasible, random_start
from sktensor_fusion.decomposition._cp._signs import leaves_structure
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import without
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel, terms_as_cp
from sktensor_fusion.models._maps import BlockTermMap

_ON_CORE = Stopping(200, 1e-6)
_MAX_SEARCHES = 4
_MAX_PAIRS = 6
_BOUNDED_TRIALS = 3


def terms_start(
    name: str, solver: Solver, stopping: Stopping, problem: TermsProblem, rng: np.random.Generator
) -> Start:
    """Where ``"gevd"`` does not apply, it falls back on ``"svd"``. Only ``"auto"`` has cures."""
    if name == "random":
        return Start(random_start(problem, rng), name)
    if name == "auto":
        return searched_start(problem, stopping, rng)._replace(cures=cures)
    whole = compressed(problem.data, _totals(problem), rng)
    start = next(candidates(_core_problem(problem, whole.core), whole.core, name != "svd", rng))
    return start._replace(factors=expanded(problem, whole.factors, start.factors))


def further_start(problem: TermsProblem, stopping: Stopping, rng: np.random.Generator) -> Start:
    """Start a run that can confirm or beat the first. A single random start would seldom do either."""
    if len(problem.layout.ranks) == 1:
        return Start(random_start(problem, rng), "random")
    start = searched_start(problem, stopping, rng, is_first=False)
    return start._replace(cures=cures, sure_loss=math.inf)


def searched_start(problem: TermsProblem, stopping: Stopping, rng: np.random.Generator, is_first: bool = True) -> Start:
    """Compress the data to a Tucker model that holds all the terms, and split its core into them."""
    data = problem.data.tempered()
    if data.is_complete:
        whole = compressed(data, _totals(problem), rng)
    else:
        whole = grown(data, _totals(problem), stopping, rng)
    return _split(problem, data, whole, stopping, _MAX_SEARCHES, rng, is_first)


def cures(problem: TermsProblem, run: Run, brief: Stopping, rng: np.random.Generator) -> Iterator[list[Array]]:
    """The search saw neither the bounds, nor the gaps as they now appear, nor the true weights."""
    data, totals = problem.data, _totals(problem)
    terms = problem.layout.terms(run.factors)
    if not data.is_complete:
        tempered = data.tempered()
        whole = refilled(tempered, terms, attainable(totals, data.shape), rng)
        yield _split(problem, tempered, whole, brief, 1, rng).factors
    if problem.work > CHEAP_WORK or not problem.is_in_memory:
        return
    if problem.is_bounded.any():
        whole = compressed(data, totals, rng)
        starts = candidates(_core_problem(problem, whole.core), whole.core, True, rng)
        for start in islice(starts, _BOUNDED_TRIALS):
            yield expanded(problem, whole.factors, start.factors)
    if not data.is_complete and leaves_structure(data, terms_as_cp(terms), rng):
        if tempered is not data:  # If most cells are worthless, tempering gave them a say.
            yield _split(problem, data, grown(data, totals, brief, rng), brief, 1, rng).factors
        for pair in _unlike_pairs(terms):
            yield feasible(problem, _with_ranks_exchanged(tempered, terms, pair, brief, rng))


def _unlike_pairs(terms: list[TuckerModel]) -> list[tuple[int, int]]:
    """Return some pairs of terms with different ranks, the larger term first."""
    by_size = sorted(range(len(terms)), key=lambda number: -terms[number].core.size)
    pairs = [(a, b) for a, b in combinations(by_size, 2) if terms[a].core.shape != terms[b].core.shape]
    return pairs[:_MAX_PAIRS]


def _with_ranks_exchanged(
    data: TensorData, terms: list[TuckerModel], pair: tuple[int, int], brief: Stopping, rng: np.random.Generator
) -> list[TuckerModel]:
    """Refit each of two terms at the other's ranks, to what the rest leave.

    A term with a rank to spare spends it on growing in the gaps, where a compression would take that for signal.
    """
    changed = list(terms)
    for number, other in pair, pair[::-1]:
        rest = data.residual(terms_as_cp(without(changed, number)))
        if rest is None:
            return terms
        changed[number] = grown(rest, terms[other].core.shape, brief, rng)
    first, second = pair
    changed[first], changed[second] = changed[second], changed[first]
    return changed


def _totals(problem: TermsProblem) -> Shape:
    return tuple(problem.layout.totals.tolist())


def _core_problem(problem: TermsProblem, core: Array) -> TermsProblem:
    return TermsProblem(DenseData(core), problem.layout, np.zeros(problem.order, bool), problem.alpha)


def _split(
    problem: TermsProblem,
    data: TensorData,
    whole: TuckerModel,
    stopping: Stopping,
    max_searches: int,
    rng: np.random.Generator,
    is_first: bool = True,
) -> Start:
    """Fit the terms to the core of ``whole``, which is a compression of ``data``, and expand them."""
    small = _core_problem(problem, whole.core)
    if len(problem.layout.ranks) == 1 and np.all(problem.layout.totals <= whole.core.shape):
        identities = [np.eye(size) for size in whole.core.shape]
        term = leading_box(TuckerModel(whole.core, identities), _totals(problem))
        return Start(expanded(problem, whole.factors, small.stack([term])), "svd", whole.core.shape)

    noise = _Noise.of(problem, data, whole)
    to_core_loss = 1 / (data.density * small.total)
    enough = 1e3 * small.resolution
    if data is problem.data:  # Otherwise the weights no longer say how noisy a cell is.
        enough = max(enough, noise.within_core * to_core_loss)
    starts = candidates(small, whole.core, True, rng)
    if not is_first:  # The start from singular vectors is the same each time, so it could confirm a wrong minimum.
        starts = (start for start in starts if start.name != "svd")
    searches = _searches(small, whole.core, starts, enough, stopping, rng)
    start, is_sure = confirmed_start(searches, max_searches, enough, noise.outside_core * to_core_loss)
    sure_loss = math.inf if is_sure else 1e3 * problem.resolution
    return Start(expanded(problem, whole.factors, start.factors), start.name, whole.core.shape, sure_loss=sure_loss)


class _Noise(NamedTuple):
    """Squared errors that even the right terms leave."""

    outside_core: float
    within_core: float
    """As much as noise can plausibly leave there, or 0 if there is no telling."""

    @classmethod
    def of(cls, problem: TermsProblem, data: TensorData, whole: TuckerModel) -> "_Noise":
        """The Tucker model of the summed ranks does better than the right terms only by fitting noise.

        It takes one variance for each parameter that it has over them, as in an F-test of nested models.
        """
        box = leading_box(whole, _totals(problem))
        spare_directions = data.density * (sum_of_squares(whole.core) - sum_of_squares(box.core))
        if data.is_complete:
            error = max(data.sum_of_squares - sum_of_squares(box.core), 0)
        else:
            error = BlockTermMap(problem.order, 1).squared_error(data, [*box.factors, box.core])
        outside = max(error - spare_directions, 0)
        n_parameters = count_parameters(box.core.shape, data.shape)
        n_extra = n_parameters - sum(count_parameters(own, data.shape) for own in problem.layout.ranks.tolist())
        if n_extra <= 0 or not is_determined(data, box.core.shape):
            return cls(outside, 0.0)
        variance = error / (data.n_known - n_parameters)
        chance = min(3 * variance * math.sqrt(2 * n_extra), 0.01 * error)
        return cls(outside, spare_directions + variance * n_extra + chance)


def _searches(
    small: TermsProblem,
    core: Array,
    starts: Iterator[Start],
    enough: float,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Iterator[tuple[Start, Run]]:
    """Each search fits the best of a few starts that no other has tried."""
    solver, thorough = best_terms_solver(small), stopping.at_most(*_ON_CORE)

    def resplit(problem: TermsProblem, run: Run, brief: Stopping, rng: np.random.Generator) -> Iterator[list[Array]]:
        if run.loss > enough:
            yield from _pairs_split_anew(problem, core, run, rng)

    while True:
        start = best_start(small, starts, solver, stopping, enough=enough)
        yield start, minimise_with_cures(solver, small, start.factors, thorough, resplit, rng)


def _pairs_split_anew(small: TermsProblem, core: Array, run: Run, rng: np.random.Generator) -> Iterator[list[Array]]:
    """In a local minimum, two terms often hold parts of each other, or have each other's ranks.

    Those two alone are an easier problem, which can be algebraic where that of all terms is not.
    """
    terms = small.layout.terms(run.factors)
    residual = core - BlockTermModel(terms).to_dense()
    pairs = list(combinations(range(len(terms)), 2)) if len(terms) > 2 else []
    for pair in rng.permutation(pairs)[:_MAX_PAIRS]:
        target = residual + BlockTermModel([terms[number] for number in pair]).to_dense()
        ranks = small.layout.ranks[pair]
        inner, bases = compressed(DenseData(target), tuple(ranks.sum(axis=0).tolist()), rng)
        two = TermsProblem.unbounded(DenseData(inner), ranks)
        start = next(candidates(two, inner, True, rng))
        changed = list(terms)
        for number, (own_core, factors) in zip(pair, two.layout.terms(start.factors), strict=True):
            changed[number] = TuckerModel(own_core, list(map(np.matmul, bases, factors)))
        yield small.stack(changed)
