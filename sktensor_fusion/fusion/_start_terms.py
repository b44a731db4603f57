"""The part of a coupled start that one data set with a Tucker or block term model gives."""

import numpy as np

from sktensor_fusion._fit._terms import DataTerm
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._driver import Stopping
from sktensor_fusion._typing import Array
from sktensor_fusion.decomposition._block_terms._algebraic import block_term_subspaces, splitting_axes
from sktensor_fusion.decomposition._block_terms._compression import all_orthogonal
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.decomposition._block_terms._ranks import attainable
from sktensor_fusion.decomposition._block_terms._search import searched_start
from sktensor_fusion.fusion._known import KnownValues
from sktensor_fusion.models._block_terms import TuckerModel
from sktensor_fusion.models._maps import LocalGramian

_CORE_SWEEPS = 10


def settle_block_terms(term: DataTerm, known: KnownValues, name: str, brief: Stopping) -> None:
    """Start the data set's terms as `BTD` would, and take from them whatever is still open."""
    cores = [number for number, axis in enumerate(term.model.axes) if axis is None]
    ranks = np.array([term.nodes[number].shape for number in cores])
    data, order = term.data, term.model.order
    mean_square = data.sum_of_squares / data.density / data.size / term.model.gain**2
    level = mean_square ** (0.5 / (order + 1)) or 1  # An equal share for each factor and the core.
    gains = np.sqrt(data.shape) * level
    wanted = []
    for core, factors in _free_terms(data, ranks, name, brief, known.rng):
        wanted += [factor * gain for factor, gain in zip(factors, gains, strict=True)]
        wanted.append(core / (gains.prod() * term.model.gain))
    factor_numbers = [number for number in range(len(wanted)) if number not in cores]
    for number in factor_numbers:
        known.assign(term.nodes[number], wanted[number])
    # A core goes with its own factors only, and others may have been shared, bounded or structured.
    are_factors_kept = all(np.array_equal(known.value(term.nodes[n]), wanted[n]) for n in factor_numbers)
    if are_factors_kept and all(wanted[number].any() for number in cores):
        for number in cores:
            known.assign(term.nodes[number], wanted[number])
    else:
        _settle_cores(term, known, cores)


def _free_terms(
    data: TensorData, ranks: Array, name: str, brief: Stopping, rng: np.random.Generator
) -> list[TuckerModel]:
    """Return terms without constraints, whose factors have columns of about unit norm. Only a search gives cores."""
    is_attainable = all(attainable(own, data.shape) == tuple(own) for own in ranks.tolist())
    if name == "auto" and is_attainable:
        problem = TermsProblem.unbounded(data, ranks)
        return list(map(all_orthogonal, problem.layout.terms(searched_start(problem, brief, rng).factors)))
    parts = [
        np.hsplit(columns, ranks[:-1, axis].cumsum())
        for axis, columns in enumerate(_unit_factors(data, ranks, name, rng))
    ]
    return [
        TuckerModel(np.zeros(own), list(factors)) for own, factors in zip(ranks, zip(*parts, strict=True), strict=True)
    ]


def _unit_factors(data: TensorData, ranks: Array, name: str, rng: np.random.Generator) -> list[Array]:
    """Return each axis's factors side by side, from the singular subspaces."""
    totals = ranks.sum(axis=0)
    core, bases = data.compress([int(totals.max())] * len(totals), rng)
    if core is not None and name != "random" and (pairs := splitting_axes(core.shape, ranks)):
        return list(map(np.matmul, bases, block_term_subspaces(core, ranks, pairs[0], rng)))
    factors = []
    for basis, total in zip(bases, totals, strict=True):
        columns = basis[:, :total]
        if columns.shape[1] < total or len(ranks) > 1 or name == "random":
            columns = columns @ rng.standard_normal((columns.shape[1], total)) / np.sqrt(total)
        factors.append(columns)
    return factors


def _settle_cores(term: DataTerm, known: KnownValues, cores: list[int]) -> None:
    """Solve for each core in turn. ``cores`` are their positions among the term's nodes."""
    arrays = [np.nan_to_num(known.value(node)) for node in term.nodes]
    n_sweeps = 1 if len(cores) == 1 else _CORE_SWEEPS
    for number in cores * n_sweeps:
        _, gradients = term.evaluate(arrays)
        scale, grams = term.local_gramians(arrays)[number]
        newton = LocalGramian(-1 / scale, [np.linalg.pinv(gram) for gram in grams])
        arrays[number] = arrays[number] + newton.apply(gradients[number])
    for number in cores:
        known.assign(term.nodes[number], arrays[number])
