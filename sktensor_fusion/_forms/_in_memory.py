"""The form of a tensor in memory. It depends on which cells are known, not on how they were passed."""

import math
from functools import singledispatch

import numpy as np

from sktensor_fusion._forms._dense import DenseData, WeightedData
from sktensor_fusion._forms._entrywise import EntryData
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._forms._sparse import SparseData
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._passes import is_finite, sum_of_squares
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.kernels._unfolding import in_memory_order
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._cells import Cells
from sktensor_fusion.tensors._container import StoredTensor
from sktensor_fusion.tensors._listed import IncompleteTensor, SparseTensor

DENSE_SHARE = 0.2
"""From this share of known cells up, BLAS over all cells beats compiled loops over the known ones."""
SMALL_CELLS = 20_000
"""Up to this size either form is instant, and the dense one needs no compilation."""


@singledispatch
def stored_form(tensor: StoredTensor, units: Units | None) -> tuple[InputData, Units]:
    """This case is that of a value for every cell."""
    values, weights = tensor.values, tensor._weights
    if weights is None:
        ordered, axes = in_memory_order(values)
        values, total = ordered.transpose(np.argsort(axes)), sum_of_squares(ordered)
        # In the usual case, that one pass shows that there are no gaps and that no other unit is needed.
        if math.isfinite(total) and (units.value == 1 if units else _is_moderate(total, values.size, values.dtype)):
            return DenseData(values, total), units or Units()
        if is_finite(values):
            values, _, units = _rescale(values, None, units)
            return DenseData(values), units
    known = tensor._known()
    if is_scarce(int(np.count_nonzero(known)), known.size):
        listed = np.flatnonzero(known)
        coords = _unravel(listed, known.shape)
        values, weights, units = _rescale(_at(values, listed), None if weights is None else _at(weights, listed), units)
        return _from_cells(Cells(coords, values, weights, known.shape)), units
    values, weights, units = _rescale(np.where(known, values, 0), weights, units)
    return _from_arrays(values, known if weights is None else weights), units


@stored_form.register
def _of_sparse(tensor: SparseTensor, units: Units | None) -> tuple[InputData, Units]:
    values, _, units = _rescale(tensor.values, None, units)
    return SparseData(tensor.coords, values, tensor.shape), units


@stored_form.register
def _of_incomplete(tensor: IncompleteTensor, units: Units | None) -> tuple[InputData, Units]:
    order = sort_cells(tensor.coords, tensor.shape)[0]
    cells = Cells(tensor.coords, tensor.values, tensor._weights, tensor.shape).take(order[tensor._known()[order]])
    values, weights, units = _rescale(cells.values, cells.weights, units)
    return _from_cells(cells._replace(values=values, weights=weights)), units


def _unravel(listed: Array, shape: Shape) -> Array:
    """Like ``numpy.unravel_index``, whose divisions take several times as long as those by a constant."""
    coords = np.empty((len(shape), len(listed)), np.int32)
    for axis in reversed(range(len(shape))):
        rest = listed // shape[axis]
        coords[axis], listed = listed - rest * shape[axis], rest
    return coords


def _at(array: Array, listed: Array) -> Array:
    return array.take(listed) if array.flags.c_contiguous else array.flat[listed]


def _from_cells(cells: Cells) -> InputData:
    if not is_scarce(len(cells.values), math.prod(cells.shape)):
        return _from_arrays(*cells.to_arrays())
    return EntryData(cells._replace(weights=None) if np.all(cells.weights == 1) else cells)


def _from_arrays(values: Array, weights: Array) -> InputData:
    if np.all(weights == 1):
        return DenseData(values)
    return WeightedData(np.ascontiguousarray(values), np.ascontiguousarray(weights, values.real.dtype))


def is_scarce(n_known: int, size: int) -> bool:
    return size > SMALL_CELLS and n_known < DENSE_SHARE * size


def _rescale(values: Array, weights: Array | None, units: Units | None) -> tuple[Array, Array | None, Units]:
    if units is None:
        units = Units(_unit(values, values.dtype), 1.0 if weights is None else _unit(weights, values.dtype))
    if units.value != 1:
        values = (values / np.float64(units.value)).astype(values.dtype, copy=False)
    if weights is not None and units.weight != 1:
        weights = weights / np.float64(units.weight)
    return values, weights, units


def _is_moderate(total: float, count: int, dtype: np.dtype) -> bool:
    """Whether values with this sum of squares can be multiplied in ``dtype`` with room to spare."""
    limit = np.finfo(dtype).maxexp // 8
    return 4.0**-limit * count <= total <= 4.0**limit * count


def _unit(values: Array, dtype: np.dtype) -> float:
    """Return 1, which saves a copy, unless the magnitudes are extreme."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        if _is_moderate(float(np.vdot(flat, flat).real), flat.size, dtype):
            return 1.0
    largest = float(np.abs(flat).max(initial=0))
    return math.ldexp(1, max(math.frexp(largest)[1] - 1, -1022)) if largest else 1.0
