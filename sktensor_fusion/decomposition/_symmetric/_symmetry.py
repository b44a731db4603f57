"""Symmetry between the axes of checked input."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.tensors._containers import IncompleteTensor, SparseTensor
from sktensor_fusion.tensors._input import Tensor


def asymmetry(tensor: Tensor, first: int, second: int) -> float:
    """Return ``‖X − Xᵀ‖ / ‖X + Xᵀ‖`` for two swapped axes, over the cells whose mirror image is known too.

    It is NaN if only cells that are their own image can be compared.
    """
    if isinstance(tensor, IncompleteTensor | SparseTensor):
        own, mirrored, any_pair = _listed_pairs(tensor, first, second)
    else:
        own = tensor if isinstance(tensor, np.ndarray) else tensor.to_dense()
        mirrored, any_pair = own.swapaxes(first, second), True
        if np.isnan(own).any():
            known = ~np.isnan(own + mirrored)
            own, mirrored, any_pair = own[known], mirrored[known], known.sum() > known.diagonal(0, first, second).sum()
    if not any_pair:
        return math.nan
    peak = float(np.abs(own).max(initial=0)) or 1.0  # Divided out, so that squares cannot overflow.
    odd, total = sum_of_squares((own - mirrored) / peak), 4 * sum_of_squares(own / peak)
    return math.sqrt(odd / (total - odd)) if total > odd else math.inf if odd else 0.0


def _listed_pairs(tensor: IncompleteTensor | SparseTensor, first: int, second: int) -> tuple[Array, Array, bool]:
    coords, values, _ = _known_cells(tensor)
    swapped = coords.copy()
    swapped[[first, second]] = coords[[second, first]]
    order, is_first = sort_cells(np.hstack([coords, swapped]), tensor.shape)
    cells = np.empty(len(order), int)
    cells[order] = np.cumsum(is_first) - 1
    both = np.full((2, int(is_first.sum())), 0 if isinstance(tensor, SparseTensor) else np.nan, values.dtype)
    both[0, cells[: len(values)]] = both[1, cells[len(values) :]] = values
    known = ~np.isnan(both).any(axis=0)
    any_pair = isinstance(tensor, SparseTensor) or known.sum() > np.sum(coords[first] == coords[second])
    return both[0, known], both[1, known], bool(any_pair)


def _known_cells(tensor: Tensor) -> tuple[Array, Array, Array]:
    values, weights = tensor if isinstance(tensor, np.ndarray) else tensor.values, getattr(tensor, "weights", None)
    known = ~np.isnan(values) if weights is None else weights > 0
    coords = tensor.coords[:, known] if isinstance(tensor, IncompleteTensor | SparseTensor) else np.argwhere(known).T
    return coords, values[known], np.ones(coords.shape[1]) if weights is None else weights[known].astype(float)


def asymmetries(tensor: Tensor, groups: Sequence[Sequence[int]]) -> dict[tuple[int, int], float]:
    """Return `asymmetry` for each pair of axes of one length, above 1, within each group."""
    pairs = (pair for group in groups for pair in combinations(group, 2))
    return {(a, b): asymmetry(tensor, a, b) for a, b in pairs if tensor.shape[a] == tensor.shape[b] > 1}


def one_cell_per_orbit(tensor: Tensor, groups: Sequence[Shape]) -> IncompleteTensor:
    """Merge the cells that symmetry makes copies of one another, into their weighted mean with their total weight."""
    coords, values, weights = _known_cells(tensor)
    for group in map(list, groups):
        coords[group] = np.sort(coords[group], axis=0)
    order, is_first = sort_cells(coords, tensor.shape)
    starts, orbits = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    totals = np.add.reduceat(weights[order], starts)
    means = np.add.reduceat(values[order] * (weights[order] / totals[orbits]), starts)
    return IncompleteTensor(coords[:, order[starts]], means.astype(values.dtype), tensor.shape, totals)
