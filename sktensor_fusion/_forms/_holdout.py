"""Holding out known cells, for choosing a rank or a ridge."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sktensor_fusion._forms._protocol import HeldOut, TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._products import cp_at, without
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.tensors._cells import Cells

FOLDS = 10


def hold_out_cells(
    cells: Cells, rng: np.random.Generator, form: Callable[[Cells], TensorData]
) -> Iterator[tuple[TensorData, HeldOut]]:
    """Yield disjoint held-out sets that resemble the real gaps. Every slice keeps a training cell."""
    folds = assign_folds(cells, rng)
    for fold in range(FOLDS):
        held = folds == fold
        for indices, size in zip(cells.coords, cells.shape, strict=True):
            held &= np.bincount(indices[~held], minlength=size)[indices] > 0
        if held.any():
            yield form(cells.take(~held)), as_held_out(cells.take(held))


def as_held_out(cells: Cells) -> HeldOut:
    return HeldOut(partial(_error, cells), cells.weigh(cells.values), len(cells.values))


def _error(cells: Cells, factors: Factors) -> float:
    return cells.weigh(cells.values - cp_at(factors, cells.coords))


def assign_folds(cells: Cells, rng: np.random.Generator) -> Array:
    """Give each cell a fold. If most gaps are whole fibres, that share of fibres is assigned whole."""
    folds = rng.permutation(len(cells.values)) % FOLDS
    sizes = [np.count_nonzero(np.bincount(indices)) for indices in cells.coords]  # Without the empty slices.
    total = math.prod(map(int, sizes))
    gaps, best_share, best_fibres = total - len(folds), 0.5, None
    for axis, size in enumerate(sizes if gaps else []):
        order, is_first = sort_cells(without(list(cells.coords), axis), tuple(without(cells.shape, axis)))
        in_empty_fibres = (total - int(is_first.sum()) * int(size)) / gaps
        by_chance = (gaps / total) ** (size - 1)
        share = (in_empty_fibres - by_chance) / (1 - by_chance) if by_chance < 0.9 else 0
        if share > best_share:
            best_share, best_fibres = share, np.empty(len(order), int)
            best_fibres[order] = np.cumsum(is_first) - 1
    if best_fibres is None:
        return folds
    count = best_fibres.max() + 1
    whole, fibre_folds = rng.random(count) < best_share, rng.permutation(count) % FOLDS
    return np.where(whole[best_fibres], fibre_folds[best_fibres], folds)
