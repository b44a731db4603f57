"""From the last iterate of a block term problem to the model that users see: one basis for each term."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sktensor_fusion._fit._core_scoring import CoreSolver
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scoring import ONLY, Observed, SampleSolver, View, mean_weight
from sktensor_fusion._fit._subproblem import fill_empty
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules, signed_or_not
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import column_norms, peak_phase, real_inner, unit_columns
from sktensor_fusion.kernels._subspace import exact_subspace
from sktensor_fusion.kernels._unfolding import multiply_axes, multiply_axis, unfold
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models._block_terms import TuckerModel, tucker_as_cp
from sktensor_fusion.tensors._container import Container

_MAX_FIBRES = 32


class TermsSolution(NamedTuple):
    """In the units of the problem's data."""

    terms: list[TuckerModel]
    sample_solver: SampleSolver
    is_flat: bool
    """Whether the sample solver takes samples as rows of a matrix."""
    scores: Array
    squared_error: float
    loss: float


def finish_terms(
    problem: TermsProblem, data: InputData, tensor: Container, units: Units, arrays: Factors
) -> TermsSolution:
    """Standardise the terms, and solve for the scores exactly as for new samples.

    Until the end, a term's first factor holds its scores, and the slices of its core are what those multiply.
    """
    bounded, is_known = problem.is_bounded, [data.slice_density(axis) > 0 for axis in range(problem.order)]
    terms = [_with_unit_slices(term, bounded[0]) for term in _filled_terms(problem, arrays)]
    is_flat, rank = _flattening_pays(terms, data), int(problem.layout.totals[0])
    samples = as_data(tensor._flattened(), units)[0] if is_flat else data

    def sample_solver(terms: list[TuckerModel]) -> SampleSolver:
        # The stand-ins for rows with no data are no part of the optimisation, so the penalty does not see them.
        ridge = problem.ridge * scipy.linalg.block_diag(*(_known_gram(term, is_known) for term in terms))
        views, penalty = {ONLY: _view(terms, data, is_flat)}, AxisPenalty.none(rank)._replace(ridge=ridge)
        return SampleSolver(views, signed_or_not(1, rank, bounded[0]), penalty, np.zeros(rank, problem.dtype))

    solver = sample_solver(terms)
    (scores, equations), seen = solver.solve_training({ONLY: Observed(samples, True)}), is_known[0]
    error = samples.accurate_error(equations, scores, partial(solver.views[ONLY].factors, scores))
    loss = (error + real_inner(scores[seen], scores[seen] @ solver.penalty.ridge)) / problem.total
    parts = np.hsplit(scores, problem.layout.ranks[:-1, 0].cumsum())
    terms = _descending([_standard(t.core, part, t.factors[1:], bounded) for t, part in zip(terms, parts, strict=True)])
    del solver  # It can hold a whole sample for each score.
    solver, scores = sample_solver(terms), np.hstack([term.factors[0] for term in terms])
    solver.fallback = scores[seen].mean(axis=0)
    return TermsSolution([_with_unit_columns(term, 0) for term in terms], solver, is_flat, scores, error, loss)


def finish_cores(problem: TermsProblem, data: InputData, arrays: Factors) -> TermsSolution:
    """Like `finish_terms`, for one term whose scores are to be the samples' own cores."""
    ((core, (_, *bases)),), samples = _filled_terms(problem, arrays), {ONLY: Observed(data, True)}
    size, seen = core[0].size, data.slice_density(0) > 0
    penalty = AxisPenalty.none(size)._replace(ridge=np.full(size, problem.ridge))
    views, zeros = {ONLY: View([], mean_weight(data))}, np.zeros(size, problem.dtype)
    solver = CoreSolver(views, AxisRules(1, size), penalty, zeros, bases)
    scores, error = solver.scores(samples), float(solver.sample_errors(samples, leave_out=False)[ONLY].sum())
    loss = (error + problem.ridge * sum_of_squares(scores)) / problem.total
    scores[~seen] = scores[seen].mean(axis=0)
    cores = scores.reshape(-1, *core.shape[1:])
    turns = _turns(cores, bases, problem.is_bounded)
    cores, solver.bases = _turned(cores, turns), list(map(np.matmul, bases, turns))
    scores, first = cores.reshape(scores.shape), exact_subspace(cores, 0, len(core))
    solver.fallback = scores[seen].mean(axis=0)
    term = TuckerModel(multiply_axis(cores, first.conj().T, 0), [first, *solver.bases])
    return TermsSolution([term], solver, False, scores, error, loss)


def _filled_terms(problem: TermsProblem, arrays: Factors) -> list[TuckerModel]:
    filled = map(fill_empty, arrays, problem.rules, map(problem.data.slice_density, range(problem.order)))
    return [_with_unit_loadings(term, problem.is_bounded) for term in problem.layout.terms([*filled, arrays[-1]])]


def _with_unit_columns(term: TuckerModel, axis: int) -> TuckerModel:
    factors, norms = list(term.factors), column_norms(term.factors[axis])
    factors[axis] = unit_columns(factors[axis])
    return TuckerModel(multiply_axis(term.core, np.diag(norms), axis), factors)


def _with_unit_loadings(term: TuckerModel, bounded: Array) -> TuckerModel:
    """Make the factors after the first orthonormal, or just of unit norm where they are nonnegative."""
    for axis in range(1, len(bounded)):
        if bounded[axis]:
            term = _with_unit_columns(term, axis)
        else:
            basis, part = np.linalg.qr(term.factors[axis])
            term = TuckerModel(
                multiply_axis(term.core, part, axis), [*term.factors[:axis], basis, *term.factors[axis + 1 :]]
            )
    return term


def _with_unit_slices(term: TuckerModel, is_bounded: bool) -> TuckerModel:
    """Likewise for the core's slices. The first factor is left behind, since it is about to be solved for."""
    slices = unfold(term.core, 0).T
    slices = slices / np.where(slices.any(axis=0), column_norms(slices), 1) if is_bounded else np.linalg.qr(slices)[0]
    return term._replace(core=slices.T.reshape(term.core.shape))


def _turns(core: Array, loadings: Factors, bounded: Array) -> list[Array]:
    """Return what turns each free axis after the first to the singular vectors of ``core``, with a positive peak."""
    turns = []
    for axis, loading in enumerate(loadings, 1):
        turn = np.eye(core.shape[axis]) if bounded[axis] else exact_subspace(core, axis, core.shape[axis])
        turns.append(turn / peak_phase(loading @ turn))
    return turns


def _turned(core: Array, turns: Factors) -> Array:
    return multiply_axes(core, [np.eye(1, len(core)), *(turn.conj().T for turn in turns)], skip=0)


def _standard(slices: Array, scores: Array, loadings: Factors, bounded: Array) -> TuckerModel:
    """Make the scores orthogonal and descending, and the term all-orthogonal, as far as the bounds allow."""
    if not bounded[0]:
        turn = np.linalg.svd(np.linalg.qr(scores, mode="r"))[2].conj().T
        scores, slices = scores @ turn, multiply_axis(slices, turn.conj().T, 0)
    turns = _turns(multiply_axis(slices, np.diag(column_norms(scores)), 0), loadings, bounded)
    slices = _turned(slices, turns)
    phases = np.ones(len(slices)) if bounded[0] else peak_phase(unfold(slices, 0).T)
    return TuckerModel(
        multiply_axis(slices, np.diag(1 / phases), 0), [scores * phases, *map(np.matmul, loadings, turns)]
    )


def _descending(terms: list[TuckerModel]) -> list[TuckerModel]:
    """Order the terms of equal ranks by their scores' size, so that each place keeps the ranks it was given."""
    ranked = sorted(terms, key=lambda term: -np.linalg.norm(term.factors[0]))
    return [ranked.pop([each.core.shape for each in ranked].index(term.core.shape)) for term in terms]


def _known_gram(term: TuckerModel, is_known: list[Array]) -> Array:
    """Return the Gram matrix of what the scores multiply, over the indices that have data."""
    grams = [(f[known].T @ f[known].conj()) for f, known in zip(term.factors[1:], is_known[1:], strict=True)]
    weighted = multiply_axes(term.core, [np.eye(1), *(gram.T for gram in grams)], skip=0)
    return unfold(weighted, 0) @ unfold(term.core, 0).conj().T


def _flattening_pays(terms: list[TuckerModel], data: InputData) -> bool:
    """Large cores are many CP components. One dense row per score is then cheaper, if the data is no smaller."""
    fibres, rank = sum(term.core.size // max(term.core.shape) for term in terms), sum(len(term.core) for term in terms)
    return (
        data.is_in_memory
        and fibres > max(_MAX_FIBRES, rank)
        and rank * math.prod(data.shape[1:]) <= max(data.n_stored, 2**20)
    )


def _view(terms: list[TuckerModel], data: InputData, is_flat: bool) -> View:
    patterns = [TuckerModel(core, [np.eye(len(core), dtype=core.dtype), *factors[1:]]) for core, factors in terms]
    if is_flat:
        rows = [unfold(each.to_dense(), 0) for each in patterns]
        return View([(np.vstack(rows) if len(rows) > 1 else rows[0]).T], mean_weight(data))
    first, *loadings = zip(*(tucker_as_cp(*each, int(np.argmax(each.core.shape))) for each in patterns), strict=True)
    return View(list(map(np.hstack, loadings)), mean_weight(data), selection=scipy.linalg.block_diag(*first))
