"""A small complete tensor that stands in for the data while a start is sought.

Block terms lie within a Tucker model of their summed ranks, so its core holds all that they can explain. With gaps
or weights, the singular vectors of the data do not give that model: the gaps in a strong component look like
structure, and hide the weak ones. So it is grown, each time from what the model so far leaves unexplained.
"""

import math
from collections.abc import Iterator

import numpy as np

from sktensor_fusion._fit._starts import fix_phase
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._optimize._search import CHEAP_WORK
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.decomposition._block_terms._choice import best_terms_solver
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.decomposition._block_terms._ranks import attainable
from sktensor_fusion.kernels._subspace import mlsvd
from sktensor_fusion.kernels._unfolding import multiply_axes
from sktensor_fusion.models._block_terms import TuckerModel, terms_as_cp

_SPARE = 2
"""Directions of the residual beyond those that are lacking. They can displace the model's weakest."""
_CELLS_PER_PARAMETER = 2
_EARLY_STAGE, _LAST_STAGE = Stopping(10, 1e-2), Stopping(30, 1e-3)
_COSTLY_STEPS = 4


def compressed(data: TensorData, totals: Shape, rng: np.random.Generator) -> TuckerModel:
    """From the singular vectors of the data, in one step. The factors are orthonormal."""
    core, bases = data.compress(totals, rng)
    if core is None:
        core = data.core_for(bases)
    return _with_fixed_signs(core, bases)


def _with_fixed_signs(core: Array, bases: list[Array]) -> TuckerModel:
    phases = [np.sum(fix_phase(basis) * basis.conj(), axis=0) for basis in bases]
    turned_core = multiply_axes(core, [np.diag(each.conj()) for each in phases])
    return TuckerModel(turned_core, list(map(np.multiply, bases, phases)))


def refilled(data: TensorData, terms: list[TuckerModel], ranks: Shape, rng: np.random.Generator) -> TuckerModel:
    """Compress the data to these ranks, with the terms standing in for it in the gaps."""
    residual = data.residual(terms_as_cp(terms))
    if residual is None:
        return compressed(data, ranks, rng)
    bases = []
    for axis, rank in enumerate(ranks):
        own = np.hstack([term.factors[axis] for term in terms])
        n_lacking = max(rank - own.shape[1], 0)
        unexplained = residual.subspace(axis, n_lacking + _SPARE, rng)
        bases.append(np.linalg.qr(np.hstack([own, unexplained]))[0])
    core = residual.core_for(bases)
    for term in terms:
        coordinates = [basis.conj().T @ factor for basis, factor in zip(bases, term.factors, strict=True)]
        core = core + multiply_axes(term.core, coordinates)
    return truncated(TuckerModel(core, bases), ranks)


def grown(data: TensorData, totals: Shape, stopping: Stopping, rng: np.random.Generator) -> TuckerModel:
    """Fit Tucker models of rising ranks. Those that the known cells cannot determine are only `refilled`."""
    totals = attainable(totals, data.shape)
    ones = (1,) * len(totals)
    model = leading_box(compressed(data, ones, rng), ones)
    for ranks in _stages(totals, data.shape):
        if ranks != ones:
            model = refilled(data, [model], ranks, rng)
        if is_determined(data, ranks):
            effort = _LAST_STAGE if ranks == totals else _EARLY_STAGE
            model = _fitted(data, leading_box(model, ranks), stopping.at_most(*effort))
    return all_orthogonal(model)


def _stages(totals: Shape, shape: Shape) -> Iterator[Shape]:
    """Yield ranks that are at most 1, 2, 3, 4, 6, 9, and so on."""
    limit = 1
    while limit < max(totals):
        yield attainable([min(limit, total) for total in totals], shape)
        limit += max(1, limit // 2)
    yield totals


def _fitted(data: TensorData, start: TuckerModel, stopping: Stopping) -> TuckerModel:
    problem = TermsProblem.tucker(data, start.core.shape)
    if problem.work > CHEAP_WORK or not problem.is_in_memory:
        stopping = stopping.at_most(_COSTLY_STEPS, 0)
    run = minimise(best_terms_solver(problem), problem, problem.stack([start]), stopping)
    return problem.layout.terms(run.factors)[0]


def truncated(term: TuckerModel, ranks: Shape) -> TuckerModel:
    """Return the higher-order SVD of a term, cut to at most these ranks."""
    bases, parts = zip(*map(np.linalg.qr, term.factors), strict=True)
    core, turns = mlsvd(multiply_axes(term.core, parts), ranks, None)
    return _with_fixed_signs(core, list(map(np.matmul, bases, turns.values())))


def all_orthogonal(term: TuckerModel) -> TuckerModel:
    return truncated(term, term.core.shape)


def leading_box(model: TuckerModel, ranks: Shape) -> TuckerModel:
    """Keep the first columns of each factor."""
    factors = [factor[:, :rank] for factor, rank in zip(model.factors, ranks, strict=True)]
    return TuckerModel(model.core[tuple(map(slice, ranks))], factors)


def count_parameters(ranks: Shape, shape: Shape) -> int:
    """Of a Tucker model, whose core can absorb any change of basis."""
    return math.prod(ranks) + sum(rank * (size - rank) for rank, size in zip(ranks, shape, strict=True))


def is_determined(data: TensorData, ranks: Shape) -> bool:
    """Whether there are cells enough for a Tucker model of these ranks to tell signal from noise."""
    return data.n_known >= _CELLS_PER_PARAMETER * count_parameters(ranks, data.shape)
