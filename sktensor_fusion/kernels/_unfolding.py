"""Products with the unfoldings of a dense tensor, which they do not form."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._matmul import matmul
from sktensor_fusion.kernels._products import portions
from sktensor_fusion.kernels._threads import chunks_for_cells, run_chunks


def in_memory_order(tensor: Array) -> tuple[Array, Shape]:
    """Return ``tensor.transpose(axes)`` in C order, and ``axes``. Only a view with holes is copied."""
    axes = tuple(range(tensor.ndim))
    if not tensor.flags.c_contiguous:
        axes = tuple(sorted(axes, key=lambda axis: -abs(tensor.strides[axis])))
    return np.ascontiguousarray(tensor.transpose(axes)), axes


def unfold(core: Array, axis: int) -> Array:
    """Return the unfolding itself. It is a copy, so this is for small tensors."""
    return np.moveaxis(core, axis, 0).reshape(core.shape[axis], -1)


def core_fibres(shape: Sequence[int], carrier: int) -> Array:
    """Return the index on each axis of each of a core's fibres along ``carrier``."""
    return np.indices([1 if axis == carrier else size for axis, size in enumerate(shape)]).reshape(len(shape), -1)


def _around(tensor: Array, position: int) -> Array:
    """View a C-ordered tensor as (before, ``position``, after)."""
    return tensor.reshape(math.prod(tensor.shape[:position]), tensor.shape[position], -1)


def multiply_axis(tensor: Array, matrix: Array, axis: int) -> Array:
    """Return the tensor whose unfolding along ``axis`` is ``matrix @ X₍axis₎``, laid out like ``tensor``."""
    ordered, axes = in_memory_order(tensor)
    position = axes.index(axis)
    view, matrix = _around(ordered, position), np.ascontiguousarray(matrix, tensor.dtype)
    product = matmul(view[:, :, 0], matrix.T) if view.shape[2] == 1 else matmul(matrix, view)
    shape = (*ordered.shape[:position], len(matrix), *ordered.shape[position + 1 :])
    return product.reshape(shape).transpose(np.argsort(axes))


def multiply_axes(tensor: Array, matrices: Factors, skip: int | None = None) -> Array:
    """Multiply every axis but ``skip``, those that shrink the tensor most first."""
    require_dense(tuple(size if n == skip else len(matrices[n]) for n, size in enumerate(tensor.shape)), tensor.dtype)
    for axis in sorted(range(tensor.ndim), key=lambda axis: len(matrices[axis]) / tensor.shape[axis]):
        tensor = tensor if axis == skip else multiply_axis(tensor, matrices[axis], axis)
    return tensor


class Projector:
    """Projections of one tensor on bases, which share their first and costliest product from call to call.

    As in a `DimensionTree`, a change of basis is detected by identity.
    """

    def __init__(self, tensor: Array) -> None:
        self._tensor = self._partial = tensor
        self._axis, self._basis = 0, np.empty(0)

    def project(self, bases: Mapping[int, Array]) -> Array:
        """Multiply each axis in ``bases`` by the conjugate transpose of its basis."""
        order, shares = self._tensor.ndim, {axis: basis.shape[1] / len(basis) for axis, basis in bases.items()}
        if not bases:
            return self._tensor
        if bases.get(self._axis) is not self._basis:
            # In a sweep, the axis before the one left out is the last to change again.
            left_out = max(set(range(order)) - set(bases), default=0)
            self._axis = min(bases, key=lambda axis: (max(shares[axis], 0.5), (left_out - axis) % order))
            self._basis, self._partial = bases[self._axis], np.empty(0)
            self._partial = multiply_axis(self._tensor, self._basis.conj().T, self._axis)
        tensor = self._partial
        for axis in sorted(set(bases) - {self._axis}, key=shares.__getitem__):
            tensor = multiply_axis(tensor, bases[axis].conj().T, axis)
        return tensor


def unfolding_inner(first: Array, second: Array, axis: int) -> Array:
    """Return ``first₍axis₎ second₍axis₎ᴴ`` for tensors that differ at most in the length of ``axis``."""
    ordered, axes = in_memory_order(first)
    left, right = _around(ordered, axes.index(axis)), _around(second.transpose(axes), axes.index(axis))
    if left.shape[2] == 1:
        left, right = left.T, right.T
    parts, by_batch = chunks_for_cells(len(left) if len(left) > 1 else left.shape[2], left.size), len(left) > 1
    pieces = [(part,) if by_batch else (..., part) for part in parts]
    return np.sum(run_chunks(lambda piece: _stack_inner(left[piece], right[piece]), pieces), axis=0)


def _stack_inner(left: Array, right: Array) -> Array:
    total = np.zeros((left.shape[1], right.shape[1]), np.result_type(left, right, float))
    # Portions bound the temporaries: copies, the stack of products, and the conjugate of complex data.
    for batch in portions(len(left), max(total.shape) * left.shape[2]):
        for part in portions(left.shape[2], right.shape[1], cells=2**21):
            first, second = left[batch, :, part], right[batch, :, part]
            if first.shape[2] < min(total.shape):  # Copying thin matrices side by side costs less than their products.
                total += unfold(first, 1) @ unfold(second, 1).conj().T
            else:
                total += (first @ second.conj().mT).sum(axis=0)
    return total
