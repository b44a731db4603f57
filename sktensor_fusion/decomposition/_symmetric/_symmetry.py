"""Symmetry between the axes of checked input."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sktensor_fusion._typing import Shape
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.tensors._container import StoredTensor
from sktensor_fusion.tensors._listed import IncompleteTensor


def asymmetry(tensor: StoredTensor, first: int, second: int) -> float:
    """Return ``‖X − Xᵀ‖ / ‖X + Xᵀ‖`` for two swapped axes, over the cells whose mirror image is known too.

    It is NaN if only cells that are their own image can be compared.
    """
    own, mirrored, any_pair = tensor._mirror_images(first, second)
    if not any_pair:
        return math.nan
    peak = float(np.abs(own).max(initial=0)) or 1.0  # Divided out, so that squares cannot overflow.
    odd, total = sum_of_squares((own - mirrored) / peak), 4 * sum_of_squares(own / peak)
    return math.sqrt(odd / (total - odd)) if total > odd else math.inf if odd else 0.0


def asymmetries(tensor: StoredTensor, groups: Sequence[Sequence[int]]) -> dict[tuple[int, int], float]:
    """Return `asymmetry` for each pair of axes of one length, above 1, within each group."""
    pairs = (pair for group in groups for pair in combinations(group, 2))
    return {(a, b): asymmetry(tensor, a, b) for a, b in pairs if tensor.shape[a] == tensor.shape[b] > 1}


def one_cell_per_orbit(tensor: StoredTensor, groups: Sequence[Shape]) -> IncompleteTensor:
    """Merge the cells that symmetry makes copies of one another, into their weighted mean with their total weight."""
    coords, values, given, _ = tensor._known_cells()
    weights = np.ones(len(values)) if given is None else given.astype(float)
    for group in map(list, groups):
        coords[group] = np.sort(coords[group], axis=0)
    order, is_first = sort_cells(coords, tensor.shape)
    starts, orbits = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    totals = np.add.reduceat(weights[order], starts)
    means = np.add.reduceat(values[order] * (weights[order] / totals[orbits]), starts)
    return IncompleteTensor(coords[:, order[starts]], means.astype(values.dtype), tensor.shape, totals)
