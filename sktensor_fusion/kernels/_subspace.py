"""Leading left singular vectors of a tensor's unfoldings."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._loading import loops
from sktensor_fusion.kernels._products import squared_magnitude, without
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.kernels._threads import even_chunks, run_chunks
from sktensor_fusion.kernels._unfolding import multiply_axis, unfold, unfolding_inner

_OVERSAMPLING = 5
_MIN_COMPILED_ENTRIES = 2**17
_MAX_SHORT_AXIS = 256  # Up to here the Gram matrix, in one pass over the data, beats six passes with few columns.


def dense_subspace(tensor: Array, axis: int, count: int, rng: np.random.Generator, known_share: float = 1.0) -> Array:
    """Return up to ``count`` leading left singular vectors of the unfolding along ``axis``.

    If only a ``known_share`` of the cells was kept and the rest set to zero, the unfolding's Gram matrix
    shrinks by that share squared, but its diagonal only by that share. The excess is removed.
    """
    size = tensor.shape[axis]
    excess = np.zeros(size)
    if known_share < 1:
        others = tuple(without(range(tensor.ndim), axis))
        excess = (1 - known_share) * squared_magnitude(tensor).sum(axis=others, dtype=float)
    if size <= max(8 * (count + _OVERSAMPLING), _MAX_SHORT_AXIS) and size * size <= max(tensor.size, 4096):
        return _leading(unfolding_inner(tensor, tensor, axis) - np.diag(excess), count)
    if known_share == 1 and count <= tensor.size // size <= 8 * (count + _OVERSAMPLING):
        return exact_subspace(tensor, axis, count)

    def apply(basis: Array) -> Array:
        image = unfolding_inner(tensor, multiply_axis(tensor, basis.conj().T, axis), axis)
        return image - excess[:, None] * basis

    return _leading_by_krylov(apply, _random_vectors(size, count, rng), count, 3 if known_share == 1 else 5)


def exact_subspace(tensor: Array, axis: int, count: int) -> Array:
    """Like `dense_subspace`, from the smaller Gram matrix of the unfolding, however long the axis is."""
    if tensor.shape[axis] ** 2 <= tensor.size or count * tensor.shape[axis] > tensor.size:
        return _leading(unfolding_inner(tensor, tensor, axis), count)
    tall = unfold(tensor, axis)
    return np.linalg.qr(tall @ _leading(unfolding_inner(tall, tall, 1).conj(), count))[0]


def improved_subspace(tensor: Array, axis: int, basis: Array) -> Array:
    """Like `exact_subspace`, given a ``basis`` that is nearly right. The result captures at least as much as it."""
    if min(len(basis), tensor.size // len(basis)) <= max(64, 4 * basis.shape[1]):
        return exact_subspace(tensor, axis, basis.shape[1])
    matrix = unfold(tensor, axis)

    def apply(vectors: Array) -> Array:
        return matrix @ (vectors.conj().T.astype(matrix.dtype) @ matrix).conj().T

    return _leading_by_krylov(apply, basis, basis.shape[1], 2)


def mlsvd(
    tensor: Array, sizes: Sequence[int | None], rng: np.random.Generator | None
) -> tuple[Array, dict[int, Array]]:
    """Return a core with axes of at most ``sizes``, and the orthonormal bases that expand it. None keeps an axis.

    Each axis is truncated before the next is looked at, so only the first reads the whole tensor (Vannieuwenhoven,
    Vandebril and Meerbergen, 2012). That is the shortest of those that shrink tenfold, whose Gram matrix is the
    cheapest, or else the longest. Given ``rng``, long axes use randomised subspaces.
    """
    bases, shape = {}, tensor.shape
    shrinks = [10 * (size or length) <= length for size, length in zip(sizes, shape, strict=True)]
    for axis in sorted(range(tensor.ndim), key=lambda n: (0, shape[n]) if shrinks[n] else (1, -shape[n])):
        if size := sizes[axis]:
            count = min(size, tensor.size // tensor.shape[axis])
            bases[axis] = dense_subspace(tensor, axis, count, rng) if rng else exact_subspace(tensor, axis, count)
            tensor = multiply_axis(tensor, bases[axis].conj().T, axis)
    return np.ascontiguousarray(tensor, np.promote_types(tensor.dtype, float)), dict(sorted(bases.items()))


def entry_subspace(
    coords: Array, values: Array, shape: Shape, axis: int, count: int, rng: np.random.Generator, known_share: float
) -> Array:
    """Like `dense_subspace`, for a tensor that is zero outside ``coords``."""
    size = shape[axis]
    order, is_first = sort_cells(without(list(coords), axis), tuple(without(shape, axis)))
    # An entry that is alone in its fibre adds only to the diagonal.
    is_alone = is_first & np.append(is_first[1:], True)
    alone, order, is_first = order[is_alone], order[~is_alone], is_first[~is_alone]
    excess = (1 - known_share) * np.bincount(coords[axis], squared_magnitude(values), size)
    excess -= np.bincount(coords[axis][alone], squared_magnitude(values[alone]), size)
    pointers = np.append(np.flatnonzero(is_first), len(order))
    data = values[order].astype(np.result_type(values, float), copy=False)
    fibres = scipy.sparse.csr_array((data, coords[axis][order], pointers), shape=(len(pointers) - 1, size))
    if size <= 1000 and np.sum(np.diff(pointers) ** 2.0) <= 100 * len(values):
        return _leading(_sparse_gram(fibres) - np.diag(excess), count)
    # Chunks bound the temporary, which has a row per fibre, and there may be nearly as many as entries.
    parts = [fibres[part] for part in even_chunks(fibres.shape[0], len(order) / max(2**17, 4 * size))]

    def apply(basis: Array) -> Array:
        conjugate = np.ascontiguousarray(basis.conj())
        return sum(run_chunks(lambda part: part.T @ (part @ conjugate).conj(), parts), -excess[:, None] * basis)

    return _leading_by_krylov(apply, _random_vectors(size, count, rng), count, 3 if known_share == 1 else 6)


def _sparse_gram(matrix: scipy.sparse.csr_array) -> Array:
    """Return ``matrixᵀ conj(matrix)`` as an array."""
    if matrix.nnz < _MIN_COMPILED_ENTRIES:
        return (matrix.T @ matrix.conj(copy=False)).toarray()
    add_row_products = loops("_entry_loops").add_row_products

    def half(rows: slice) -> Array:
        out = np.zeros((matrix.shape[1],) * 2, matrix.dtype)
        add_row_products(matrix.indptr[rows.start : rows.stop + 1], matrix.indices, matrix.data, out)
        return out

    pairs = np.sum(run_chunks(half, even_chunks(matrix.shape[0], 4)), axis=0)
    return pairs + pairs.conj().T + np.diag(np.bincount(matrix.indices, squared_magnitude(matrix.data), len(pairs)))


def _leading(hermitian: Array, count: int) -> Array:
    size = len(hermitian)
    if size > max(64, 4 * count):
        vectors = scipy.linalg.eigh(hermitian, subset_by_index=(size - count, size - 1), check_finite=False)[1]
        if vectors.shape[1] == count:  # LAPACK can return too few where eigenvalues coincide.
            return vectors[:, ::-1]
    return np.linalg.eigh(hermitian)[1][:, ::-1][:, :count]


def _random_vectors(size: int, count: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((size, min(size, count + _OVERSAMPLING)))


def _leading_by_krylov(apply: Callable[[Array], Array], latest: Array, count: int, depth: int) -> Array:
    """Approximate a Hermitian operator's leading eigenvectors from ``depth`` products, beginning with ``latest``."""
    size = len(latest)
    basis = images = np.empty((size, 0))
    while depth and basis.shape[1] < size:
        # Householder QR of the whole keeps the basis orthonormal even when the operator has low rank.
        latest = np.linalg.qr(np.hstack([basis, latest]))[0][:, basis.shape[1] :]
        basis, latest = np.hstack([basis, latest]), apply(latest)
        images, depth = np.hstack([images, latest]), depth - 1
    return basis @ _leading(basis.conj().T @ images, count)
