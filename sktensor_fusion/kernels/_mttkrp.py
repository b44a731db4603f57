"""The matricised tensor times Khatri-Rao product (MTTKRP) of a dense tensor."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion._validation import check_axis
from sktensor_fusion.kernels._matmul import matmul
from sktensor_fusion.kernels._products import as_matrices, check_factors, khatri_rao_pair, portions
from sktensor_fusion.kernels._threads import run_chunks
from sktensor_fusion.kernels._unfolding import in_memory_order

_MIN_COMPARED_CELLS = 2**19  # Below this a product costs little more than comparing factors would.
_MIN_FRUGAL_CELLS = 2**20


class Contraction(NamedTuple):
    """A tensor contracted, column by column, with the conjugate factors of some axes. The rank comes first."""

    values: Array
    kept: Shape
    """The other axes, in their order in memory."""

    @classmethod
    def over(cls, ordered: Array, axes: Shape, factors: Mapping[int, Array]) -> "Contraction":
        """Take a tensor as `in_memory_order` gives it. The axes of ``factors`` must be neighbours there."""
        start, stop = min(map(axes.index, factors)), max(map(axes.index, factors)) + 1
        rows = _rows([factors[axis] for axis in axes[start:stop]], ordered.dtype)
        left, right = math.prod(ordered.shape[:start]), math.prod(ordered.shape[stop:])
        # With the rank first, BLAS is up to twice as fast as with the rank last.
        if right == 1:
            values = matmul(rows, ordered.reshape(left, -1).T)
        else:
            values = np.empty((len(rows), left, right), rows.dtype)
            matmul(rows, ordered.reshape(left, -1, right), out=values.transpose(1, 0, 2))
        return cls(values, axes[:start] + axes[stop:])

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        before, after = self.kept[: self.kept.index(axis)], self.kept[self.kept.index(axis) + 1 :]
        result, rank = self.values, len(self.values)
        if before:
            rows = _rows([factors[other] for other in before], result.dtype)
            result = rows[:, None, :] @ result.reshape(rank, rows.shape[1], -1)
        if after:
            rows = _rows([factors[other] for other in after], result.dtype)
            result = result.reshape(rank, -1, rows.shape[1]) @ rows[:, :, None]
        return result.reshape(rank, -1).T.copy()


def _rows(factors: Sequence[Array], dtype: np.dtype) -> Array:
    """Return the conjugate transpose of the Khatri-Rao product, in the precision of ``dtype``."""
    product = reduce(khatri_rao_pair, factors)
    if product.dtype.kind == "c":
        product, dtype = product.conj(), np.promote_types(dtype, np.complex64)
    return np.ascontiguousarray(product.T, dtype)


def _in_slabs(ordered: Array, position: int, others: Sequence[Array]) -> Array:
    """Return the MTTKRP of an inner axis with no partial contraction, by unfolding a few of its indices at a time."""
    rows, moved = _rows(others, ordered.dtype), np.moveaxis(ordered, position, 0)
    slabs = list(portions(len(moved), rows.shape[1], cells=min(2**18, ordered.size // 64)))
    return np.concatenate(run_chunks(lambda part: moved[part].reshape(-1, rows.shape[1]) @ rows.T, slabs))


_NOTHING = Contraction(np.empty(0), ())


class DimensionTree:
    """MTTKRPs of one dense tensor, sharing partial contractions from call to call.

    One matrix product contracts a run of neighbouring axes. Its result serves every other axis until a
    factor in that run changes, so visiting the axes in turn costs at most two products with the tensor,
    and 1.5 at order 3. A tensor that is contiguous in any axis order is not copied.

    A change is detected by identity: replace a factor with a new array, and never write into it. For a large
    tensor, merely rescaling its columns does not count as a change.

    Parameters
    ----------
    tensor : array of order 2 or more

    Examples
    --------
    >>> import numpy as np
    >>> tree = DimensionTree(np.ones((2, 3, 4)))
    >>> factors = [np.ones((size, 1)) for size in (2, 3, 4)]
    >>> [float(tree.mttkrp(factors, axis)[0, 0]) for axis in range(3)]
    [12.0, 8.0, 6.0]
    """

    def __init__(self, tensor: Array) -> None:
        tensor = np.asarray(tensor)
        if tensor.ndim < 2:
            raise ValueError(f"tensor must have at least two axes; got shape {tensor.shape}.")
        self._shape = tensor.shape
        self._tensor, self._axes = in_memory_order(tensor if tensor.dtype.char in "fdFD" else tensor.astype(float))
        self._contracted: dict[int, Array] = {}
        self._partial = _NOTHING

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        """Return ``X₍axis₎ conj(K)``, of shape (size, rank), in the tensor's precision.

        ``factors[axis]`` is not read.
        """
        axis, factors = check_axis("axis", axis, len(self._shape)), as_matrices(factors)
        if not (self._contracted and axis not in self._contracted and self._follow(factors)):
            self._contracted, self._partial = {}, _NOTHING  # Freed before its successor is allocated.
            rank = check_factors(factors, self._shape, skip=axis)
            run = {n: factors[n] for n in _cheapest_run(self._tensor.shape, self._axes, axis, rank)}
            if not run:
                return _in_slabs(self._tensor, self._axes.index(axis), [factors[n] for n in self._axes if n != axis])
            self._partial, self._contracted = Contraction.over(self._tensor, self._axes, run), run
        return self._partial.mttkrp(factors, axis)

    def _follow(self, factors: Factors) -> bool:
        """Bring the partial contraction up to date if its factors' columns have at most been rescaled."""
        for axis, used in self._contracted.items():
            if (new := factors[axis]) is used:
                continue
            if self._tensor.size < _MIN_COMPARED_CELLS or (new.shape, new.dtype) != (used.shape, used.dtype):
                return False
            gains = new[0] / np.where(used[0] == 0, 1, used[0])
            if not (np.all(gains == 1) and np.array_equal(new, used)):
                if not (gains.all() and (np.abs(new - used * gains) <= 1e-15 * np.abs(new)).all()):
                    return False
                values = self._partial.values
                values *= gains.conj().reshape(-1, *[1] * (values.ndim - 1))
            self._contracted[axis] = new
        return True


@lru_cache(maxsize=1024)
def _cheapest_run(shape: Shape, axes: Shape, axis: int, rank: int) -> Shape:
    """Choose the run of memory axes to contract that costs least per MTTKRP that it will serve.

    At a low rank, a large tensor takes no run that needs over an eighth of its memory, or more than the most frugal
    way if that is more. Where only slabs are that frugal, there is no run.
    """
    order, size = len(shape), math.prod(shape)

    def need(contracted: int) -> int:
        return rank * max(contracted, size // contracted)

    runs = [(start, stop) for stop in range(1, order + 1) for start in range(stop) if axis not in axes[start:stop]]
    needs = {run: need(math.prod(shape[slice(*run)])) for run in runs}
    room = max(size / 8, min(need(shape[axes.index(axis)]), *needs.values()))
    if size >= _MIN_FRUGAL_CELLS and 10 * rank < max(shape):
        runs = [run for run in runs if needs[run] <= room]

    def cost(run: tuple[int, int]) -> float:
        # Rough nanoseconds; only the proportions matter.
        start, stop = run
        served = min((other - axis) % order for other in axes[start:stop])
        left, middle, right = math.prod(shape[:start]), math.prod(shape[start:stop]), math.prod(shape[stop:])
        product = size * max(0.55, 0.045 * rank)
        if left > 1 and right > 1:  # A batch of small products.
            product = product * (1.1 + 4 / right) + 200 * left
        return (product + rank * (3 * middle + left * right * (1.5 + 0.7 * served))) / served

    return axes[slice(*min(runs, key=cost, default=(0, 0)))]


def mttkrp(tensor: Array, factors: Factors, axis: int) -> Array:
    """Return ``X₍axis₎ conj(K)``, where ``K`` is the Khatri-Rao product of the other axes' factors.

    Use a `DimensionTree` for several products with the same tensor.

    Parameters
    ----------
    tensor : array of order 2 or more
    factors : sequence of arrays of shape (size, rank)
        One per axis. ``factors[axis]`` is not read.
    axis : int

    Returns
    -------
    array of shape (tensor.shape[axis], rank)
    """
    return DimensionTree(tensor).mttkrp(factors, axis)
