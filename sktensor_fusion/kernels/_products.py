"""Products of factor matrices."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import TypeVar

import numpy as np

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._matmul import matmul

PORTION_CELLS = 2**17
"""Cells per portion where a pass over a tensor needs temporaries; a portion fits in the processor's cache."""

_Item = TypeVar("_Item")


def without(items: Sequence[_Item], *positions: int) -> list[_Item]:
    return [item for position, item in enumerate(items) if position not in positions]


def portions(count: int, cells_each: int, cells: int = PORTION_CELLS) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of about ``cells`` cells."""
    step = max(1, cells // max(1, cells_each))
    return (slice(start, start + step) for start in range(0, count, step))


def _refuse_model(factors: Factors) -> None:
    if hasattr(factors, "factors"):
        raise ValueError("factors must be a list of matrices; got a model. Pass its factors, which lack its weights.")


def as_matrices(factors: Factors) -> list[Array]:
    """Arrays keep their identity."""
    _refuse_model(factors)
    return list(map(np.asarray, factors))


def check_factors(factors: Factors, shape: Sequence[int] | None = None, skip: int | None = None) -> int:
    """Return the rank of matrices that share their number of columns and, but for ``skip``, fit ``shape``."""
    _refuse_model(factors)
    found = [factor.shape if type(factor) is np.ndarray else np.shape(factor) for factor in factors]
    used = found if skip is None else found[:skip] + found[skip + 1 :]
    if len({size[1:] for size in used}) != 1 or len(used[0]) != 2:
        raise ValueError(f"factors must be matrices with the same number of columns; got shapes {found}.")
    if shape is not None and (
        len(found) != len(shape) or any(axis != skip and found[axis][0] != size for axis, size in enumerate(shape))
    ):
        raise ValueError(f"factors of shapes {found} do not fit a tensor of shape {tuple(shape)}.")
    return used[0][1]


def squared_magnitude(array: Array) -> Array:
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array * array


def column_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ir,ir->r", matrix, matrix.conj()).real)


def unit_columns(matrix: Array) -> Array:
    """A column of zeros becomes constant, which suits a nonnegative factor too."""
    norms = column_norms(matrix)
    if norms.all():
        return matrix / norms
    return np.where(norms > 0, matrix / np.where(norms > 0, norms, 1), len(matrix) ** -0.5)


def peak_phase(factor: Array) -> Array:
    """Return the sign, or the phase, of each column's largest entry."""
    magnitudes = np.abs(factor)
    peaks = np.argmax(magnitudes >= (1 - 1e-8) * magnitudes.max(axis=0), axis=0)  # The first, if rounding splits a tie.
    phases = np.sign(factor[peaks, np.arange(len(peaks))])
    return np.where(phases == 0, 1, phases)


def real_inner(first: Array, second: Array) -> float:
    """Return ``Re Σ conj(first) · second``, the inner product of complex arrays seen as real ones."""
    return float(np.vdot(first, second).real)


def khatri_rao(factors: Factors) -> Array:
    """Column-wise Kronecker product, in which the last matrix's rows vary fastest.

    Parameters
    ----------
    factors : sequence of arrays of shape (size, rank)

    Returns
    -------
    array of shape (product of sizes, rank)

    Examples
    --------
    >>> import numpy as np
    >>> khatri_rao([np.array([[1], [2]]), np.array([[10], [30]])]).ravel()
    array([10, 30, 20, 60])
    """
    rank, factors = check_factors(factors), list(map(np.asarray, factors))
    require_dense((math.prod(map(len, factors)), rank), np.result_type(*factors), "Use mttkrp, which does not form it.")
    return reduce(khatri_rao_pair, factors)


def khatri_rao_pair(left: Array, right: Array) -> Array:
    return (left[:, None] * right).reshape(-1, left.shape[1])


def khatri_rao_gram(factors: Factors) -> Array:
    """Return ``Kᵀ conj(K)`` for ``K = khatri_rao(factors)``, without forming ``K``.

    Parameters
    ----------
    factors : sequence of arrays of shape (size, rank)

    Returns
    -------
    array of shape (rank, rank)
    """
    return reduce(np.multiply, [factor.T @ factor.conj() for factor in factors])


def cp_to_dense(factors: Factors) -> Array:
    """Sum the outer products of the factors' columns.

    Parameters
    ----------
    factors : sequence of two or more arrays of shape (size, rank)

    Returns
    -------
    array with one axis per factor
    """
    check_factors(factors)
    shape = [len(factor) for factor in factors]
    require_dense(tuple(shape), np.result_type(*map(np.asarray, factors)))
    # The most even split keeps both Khatri-Rao products small.
    split = min(range(1, len(shape)), key=lambda at: math.prod(shape[:at]) + math.prod(shape[at:]))
    left, right = (reduce(khatri_rao_pair, map(np.asarray, half)) for half in (factors[:split], factors[split:]))
    return matmul(left, right.T).reshape(shape)


def cp_change(factors: Factors, directions: Factors) -> list[Array]:
    """Return the derivative of a CP model. It is itself a CP model, with one set of components per direction."""
    axes = range(len(factors))
    return [np.hstack([(directions if n == m else factors)[n] for m in axes]) for n in axes]


def cp_at(factors: Factors, coords: Array) -> Array:
    """Return the cells of `cp_to_dense` at ``coords``. For a single pass this spares compiling a loop."""
    values = np.empty(coords.shape[1], np.result_type(*factors))
    for part in portions(len(values), factors[0].shape[1]):
        rows = (factor[indices] for factor, indices in zip(factors, coords[:, part], strict=True))
        values[part] = reduce(np.multiply, rows).sum(axis=1)
    return values


@cache
def upper_triangle(rank: int) -> tuple[Array, ...]:
    return np.triu_indices(rank)


def column_pairs(factor: Array) -> Array:
    """Return ``factor[:, r] · conj(factor[:, s])`` for all ``r ≤ s``: each row's share of a Gram matrix."""
    first, second = upper_triangle(factor.shape[1])
    return factor[:, first] * factor[:, second].conj()


def unpack_hermitian(triangles: Array, rank: int) -> Array:
    """Turn rows laid out as by `column_pairs` into a stack of Hermitian matrices."""
    first, second = upper_triangle(rank)
    matrices = np.empty((len(triangles), rank, rank), triangles.dtype)
    matrices[:, second, first] = triangles.conj()
    matrices[:, first, second] = triangles
    return matrices
