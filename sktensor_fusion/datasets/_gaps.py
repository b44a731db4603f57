"""Which cells of a planted problem are known. Every slice keeps at least one."""

import math

import numpy as np

from sktensor_fusion._capacity import require_memory
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._products import without

GAPS = "random", "band", "blocks"
_BLOCKS_PER_AXIS = 5


def known_cells(shape: Shape, missing: float, gaps: str, fibre_axis: int | None, rng: np.random.Generator) -> Array:
    """Return the coordinates of the known cells. With ``fibre_axis``, the pattern is laid over the other axes."""
    if fibre_axis is not None:
        fibres = known_cells(tuple(without(shape, fibre_axis)), missing, gaps, None, rng)
        length = shape[fibre_axis]
        along = np.tile(np.arange(length), fibres.shape[1])
        return np.insert(np.repeat(fibres, length, axis=1), fibre_axis, along, 0)
    if gaps == "random":
        return _sample_cells(shape, missing, rng)
    require_memory(math.prod(shape), np.dtype(bool), f"The mask of gaps={gaps!r}", "Use gaps='random'.")
    is_known = _outside_band(shape, missing) if gaps == "band" else _in_known_blocks(shape, missing, rng)
    return np.array(np.nonzero(is_known), np.int32)


def _n_hidden(size: int, missing: float) -> int:
    return math.floor(round(missing * size, 6))


def _too_little(missing: float) -> ValueError:
    return ValueError(f"missing={missing} leaves too little to keep one known cell in every slice; lower it.")


def _outside_band(shape: Shape, missing: float) -> Array:
    """Hide the cells nearest to the diagonal of the last two axes, as scatter does in fluorescence."""
    if len(shape) < 2:
        raise ValueError("gaps='band' needs two axes besides fibre_axis; leave fibre_axis out.")
    rows, columns = ((np.arange(size) + 0.5) / size for size in shape[-2:])
    distances = np.abs(rows[:, None] - columns)
    nearest = np.argsort(distances, axis=None, kind="stable")[: _n_hidden(distances.size, missing)]
    is_known = np.ones(distances.shape, bool)
    is_known.flat[nearest] = False
    if not (is_known.any(axis=0).all() and is_known.any(axis=1).all()):
        raise _too_little(missing)
    return np.broadcast_to(is_known, shape)


def _in_known_blocks(shape: Shape, missing: float, rng: np.random.Generator) -> Array:
    """Cut the tensor into a grid of blocks, and hide some of them whole."""
    grid = tuple(min(size, _BLOCKS_PER_AXIS) for size in shape)
    is_known = np.zeros(grid, bool)
    is_known[tuple(_sample_cells(grid, missing, rng))] = True
    block_of_index = [np.arange(size) * count // size for size, count in zip(shape, grid, strict=True)]
    return is_known[np.ix_(*block_of_index)]


def _sample_cells(shape: Shape, missing: float, rng: np.random.Generator) -> Array:
    """Draw distinct cells that meet every slice, in memory proportional to their number."""
    size, longest = math.prod(shape), max(shape)
    if size >= 2**63:
        raise ValueError(f"shape {shape} has too many cells to draw from; the limit is 2**63.")
    count = size - _n_hidden(size, missing)
    if count < longest:
        raise _too_little(missing)
    # A shuffled diagonal meets every slice. The rest are drawn by their rank among the remaining cells.
    diagonal = np.sort(np.ravel_multi_index([rng.permutation(longest) % length for length in shape], shape))
    others = np.sort(rng.choice(size - longest, count - longest, replace=False, shuffle=False))
    others += np.searchsorted(diagonal - np.arange(longest), others, side="right")
    cells = np.insert(others, np.searchsorted(others, diagonal), diagonal)
    return np.array(np.unravel_index(cells, shape), np.int32 if longest < 2**31 else np.int64)
