"""Finding the cell in which a model has grown far beyond the data, with nothing to hold it there.

A large value in a gap is no fault in itself: the data's highest peak may be missing, and the other cells may say
just how high it is. So a cell is reported only if it is also uncertain.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sktensor_fusion._forms._protocol import Extent, TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._products import column_norms, without

# As shares of the width of the data's range: how far beyond it a cell must lie, and its least standard error.
_FAR = 0.5
_UNCERTAIN = 0.05
# At this leverage a cell is not determined even by exact data.
_UNDETERMINED = 1e4
_MAX_STARTS = 16
_SWEEPS = 3
# The leverage needs a Gram matrix for each index. Beyond this many entries, a cell is taken to be uncertain.
_MAX_GRAM_ENTRIES = 2**24


class Growth(NamedTuple):
    """In the units of the data."""

    cell: tuple[int, ...]
    value: complex
    extent: Extent
    """Of the known cells."""


def find_growth(
    data: TensorData, factors: Factors, extent: Extent, variance: float, axes: Iterable[int], is_shrunk: bool
) -> Growth | None:
    """Return the model's cell that is furthest outside ``extent``, if it is far outside and uncertain.

    ``variance`` is that of a residual at weight 1, and ``axes`` are those whose factors ``data`` alone has to
    determine. If a penalty ``is_shrunk`` the model, values that merely fall short of the data do not count.
    """
    width = max(extent.high - extent.low, 1e-3 * extent.peak)
    if not width:
        return None
    low, high = extent.low - _FAR * width, extent.high + _FAR * width
    if is_shrunk:
        low, high = min(low, 0), max(high, 0)

    cells, values = extreme_cells(factors)
    reals = np.abs(values) if np.iscomplexobj(values) else values
    beyond = np.maximum(low - reals, reals - high)
    furthest = int(np.argmax(beyond))
    if beyond[furthest] <= 0:
        return None

    cell = tuple(cells[:, furthest].tolist())
    leverage = sum(_leverage(data, factors, cell, axis) for axis in axes)
    typical_weight = data.density * (data.size / data.n_known)
    if math.sqrt(variance * leverage) < _UNCERTAIN * width and leverage * typical_weight < _UNDETERMINED:
        return None
    return Growth(cell, values[furthest].item(), extent)


def extreme_cells(factors: Factors) -> tuple[Array, Array]:
    """Return the coordinates and values of some cells among which a CP model's highest and lowest are likely to be.

    The tensor is never formed. From the peak of each large component, a search moves along one axis at a time.
    """
    peaks = np.prod([np.abs(factor).max(axis=0) for factor in factors], axis=0)
    largest = np.argsort(-peaks)[:_MAX_STARTS]
    starts = np.array([np.abs(factor[:, largest]).argmax(axis=0) for factor in factors])
    cells = np.hstack([starts, starts])
    directions = np.repeat([1, -1], len(largest))

    for axis in list(range(len(factors))) * _SWEEPS:
        rows = [factor[indices] for factor, indices in zip(factors, cells, strict=True)]
        fibres = np.prod(without(rows, axis), axis=0) @ factors[axis].T
        heights = np.abs(fibres) if np.iscomplexobj(fibres) else fibres * directions[:, None]
        cells[axis] = heights.argmax(axis=1)
    return cells, fibres[np.arange(len(fibres)), cells[-1]]


def _leverage(data: TensorData, factors: Factors, cell: tuple[int, ...], axis: int) -> float:
    """Return the variance of the model's cell, for noise of variance 1, if only its row of one factor were fitted."""
    rank = factors[0].shape[1]
    if data.shape[axis] * rank**2 > _MAX_GRAM_ENTRIES:
        return math.inf
    gram, _, eps = data.normal_equations(factors, axis)
    if gram.ndim == 3:
        gram = gram[cell[axis]]
    design = np.prod([factors[other][cell[other]] for other in without(range(len(cell)), axis)], axis=0)
    # The shift gives a direction that no known cell sees a huge variance, where a pseudoinverse would give it none.
    energies = np.prod([column_norms(factor) ** 2 for factor in without(factors, axis)], axis=0) * data.density
    shift = 100 * eps * np.maximum(gram.diagonal().real, 1e-4 * energies)
    shifted = gram + np.diag(np.where(shift > 0, shift, 1))
    return abs(design.conj() @ np.linalg.solve(shifted, design))
