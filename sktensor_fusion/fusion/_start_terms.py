"""The part of a coupled start that one data set with a Tucker or block term model gives."""

import numpy as np

from sktensor_fusion._fit._terms import DataTerm
from sktensor_fusion._typing import Array
from sktensor_fusion.decomposition._block_terms._algebraic import block_term_subspaces, splitting_axes
from sktensor_fusion.fusion._known import KnownValues
from sktensor_fusion.models._maps import LocalGramian

_CORE_SWEEPS = 10


def settle_block_terms(term: DataTerm, known: KnownValues, name: str) -> None:
    """Take the open factors from the singular subspaces, and the open cores by projection onto them."""
    cores = [number for number, axis in enumerate(term.model.axes) if axis is None]
    ranks = np.array([term.nodes[number].shape for number in cores])
    data = term.data
    mean_square = data.sum_of_squares / data.density / data.size / term.model.gain**2
    level = mean_square ** (0.5 / (term.model.order + 1)) or 1  # An equal share for each factor and the core.
    for axis, columns in enumerate(_unit_factors(term, ranks, name, known.rng)):
        nodes = [node for node, own in zip(term.nodes, term.model.axes, strict=True) if own == axis]
        parts = np.hsplit(columns * np.sqrt(len(columns)) * level, ranks[:-1, axis].cumsum())
        for node, part in zip(nodes, parts, strict=True):
            known.assign(node, part)
    _settle_cores(term, known, cores)


def _unit_factors(term: DataTerm, ranks: Array, name: str, rng: np.random.Generator) -> list[Array]:
    """Return each axis's factors side by side, with columns of about unit norm."""
    totals = ranks.sum(axis=0)
    core, bases = term.data.compress([int(totals.max())] * len(totals), rng)
    has_several_terms = len(ranks) > 1
    if core is not None and name != "random" and (pairs := splitting_axes(core.shape, ranks)):
        return list(map(np.matmul, bases, block_term_subspaces(core, ranks, pairs[0], rng)))
    factors = []
    for basis, total in zip(bases, totals, strict=True):
        columns = basis[:, :total]
        if columns.shape[1] < total or has_several_terms or name == "random":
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
