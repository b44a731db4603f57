"""Checking the two sides of a linear system, and recognising the structure of its matrix."""

import math
from functools import partial, singledispatch
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import is_integer
from sktensor_fusion.kernels._passes import is_finite
from sktensor_fusion.systems._blocks import BlockDesign
from sktensor_fusion.systems._dense import DenseDesign
from sktensor_fusion.systems._design import Design
from sktensor_fusion.systems._implicit import DiagonalDesign, KroneckerDesign, KroneckerOperator, OperatorDesign
from sktensor_fusion.systems._sparse import SparseDesign
from sktensor_fusion.tensors import SparseTensor
from sktensor_fusion.tensors._checks import refuse_cells
from sktensor_fusion.tensors._container import Container, Span, StoredTensor
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._partitioned import PartitionedTensor

_FILL_FIRST = "Put a TensorImputer in front, or regress on the scores of CPD, which takes gaps and weights."


def complete(tensor: Container) -> StoredTensor:
    """Refuse gaps, and weights of single cells."""
    stored = tensor._stored()
    if not isinstance(stored, DenseTensor | SparseTensor):
        raise ValueError(f"X must be complete, with no weights on its cells; got {tensor!r}. {_FILL_FIRST}")
    if not stored._is_sparse and not is_finite(stored.values):
        refuse_cells(np.isnan(stored.values), "X contains NaN", _FILL_FIRST)
    return stored


def solution_shape(given: Any, X: Container | LinearOperator) -> Shape:
    if given is None:
        return tuple(matrix.shape[1] for matrix in X.matrices) if isinstance(X, KroneckerOperator) else X.shape[1:]
    if not (isinstance(given, tuple | list) and given and all(is_integer(size) and size > 0 for size in given)):
        raise ValueError(f"shape must be None or a tuple of positive integers; got {given!r}.")
    shape = tuple(map(int, given))
    if X.shape[1:] not in (shape, (math.prod(shape),)):
        raise ValueError(f"shape is {shape}, so X needs rows of {math.prod(shape)} numbers; but X has shape {X.shape}.")
    return shape


@singledispatch
def as_design(X: Container | LinearOperator, shape: Shape, is_complex: bool) -> Design:
    """Return the design whose structure is that of ``X``. This case is that of a tensor in memory."""
    rows = complete(X._as_complex() if is_complex else X)._flattened()._stored()
    if not rows._is_sparse:
        return DenseDesign(rows.values.reshape(-1, *shape))
    (equations, cells), values, *_ = rows._known_cells()
    if rows.shape[0] == rows.shape[1] and np.array_equal(equations, cells) and len(cells) > len(rows) / 5:
        diagonal = np.zeros(len(rows), rows.dtype)
        diagonal[cells] = values
        return DiagonalDesign(diagonal, shape)
    return _sparse_design(rows, shape)


@as_design.register
def _of_operator(X: LinearOperator, shape: Shape, is_complex: bool) -> Design:
    is_by_axis = isinstance(X, KroneckerOperator) and solution_shape(None, X) == shape
    return KroneckerDesign(X) if is_by_axis else OperatorDesign(X, shape)


@as_design.register
def _of_blocks(X: PartitionedTensor, shape: Shape, is_complex: bool) -> Design:
    return BlockDesign(
        cast(PartitionedTensor, X._as_complex()) if is_complex else X, shape, partial(_design_of_block, shape)
    )


def _design_of_block(shape: Shape, span: Span, block: StoredTensor) -> Design:
    """Sparse blocks all get one structure, even one that happens to be diagonal, so that their results add up."""
    return _sparse_design(block._flattened()._stored(), shape) if block._is_sparse else as_design(block, shape, False)


def _sparse_design(rows: StoredTensor, shape: Shape) -> SparseDesign:
    (equations, cells), values, *_ = rows._known_cells()
    return SparseDesign(SparseTensor([equations, *np.unravel_index(cells, shape)], values, (len(rows), *shape)))


def check_targets(y: Any, count: int, name: str) -> Array:
    if y is None:
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    targets = as_floating("y", y)
    if targets.ndim not in (1, 2) or len(targets) != count or not targets.size:
        raise ValueError(f"y must have shape ({count},) or ({count}, n_targets), to go with X; got {targets.shape}.")
    refuse_cells(~np.isfinite(targets), "Input y contains NaN or infinity", "Leave that sample out.")
    return targets


def check_sample_weight(sample_weight: Any, count: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = as_floating("sample_weight", sample_weight)
    if weights.shape not in ((), (count,)) or weights.dtype.kind == "c":
        raise ValueError(
            f"sample_weight must be real, of shape ({count},); got {weights.dtype} of shape {weights.shape}."
        )
    weights = np.broadcast_to(weights.astype(float), count)
    refuse_cells(
        ~(np.isfinite(weights) & (weights >= 0)), "sample_weight is negative or not finite", "Use 0 to leave it out."
    )
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive.")
    return weights
