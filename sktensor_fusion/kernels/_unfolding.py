"""Products with the unfoldings of a dense tensor, which are never formed."""

import math

import numpy as np

from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._products import blocks
from sktensor_fusion.kernels._threads import chunks_for_cells, matmul, run_chunks


def in_memory_order(tensor: Array) -> tuple[Array, Shape]:
    """Return ``tensor.transpose(axes)`` in C order, and ``axes``. Only a view with holes is copied."""
    axes = tuple(range(tensor.ndim))
    if not tensor.flags.c_contiguous:
        axes = tuple(sorted(axes, key=lambda axis: -abs(tensor.strides[axis])))
    return np.ascontiguousarray(tensor.transpose(axes)), axes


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
    for axis in sorted(range(tensor.ndim), key=lambda axis: len(matrices[axis]) / tensor.shape[axis]):
        tensor = tensor if axis == skip else multiply_axis(tensor, matrices[axis], axis)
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
    # Blocks bound the temporaries: the stack of products, and the conjugate of complex data.
    for batch in blocks(len(left), right.shape[1] * max(left.shape[1:])):
        for part in blocks(left.shape[2], right.shape[1], cells=2**21):
            total += (left[batch, :, part] @ right[batch, :, part].conj().mT).sum(axis=0)
    return total
