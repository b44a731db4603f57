"""The algebraic solution of a linear system whose solution has rank 1 (Boussé et al., 2017, algorithm 1).

All solutions are ``Σ cₗ Fₗ`` for a basis ``F``. The one of rank 1 has no nonzero 2×2 minor in any unfolding, which is
a linear condition on ``c cᵀ``. The matrix of that condition is huge, but only its Gram matrix is needed.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.systems._system import System

MAX_BYTES = 2**31


class NotApplicableError(ValueError):
    pass


def rank_one_solution(system: System, symmetric: Sequence[Shape], max_bytes: int = MAX_BYTES) -> Array:
    """Return a tensor with these groups of ``symmetric`` axes. It has norm 1 if the system is homogeneous."""
    shape, itemsize = system.design.shape, system.dtype.itemsize
    size = math.prod(shape)
    check_memory(3 * size * max(size, system.design.n_rows) * itemsize, max_bytes)
    matrix = np.zeros((system.design.n_rows, size), system.dtype)
    matrix[:, slice(None) if system.design.cells is None else np.ravel_multi_index(system.design.cells, shape)] = (
        system.matrix()
    )
    identity = np.eye(size).reshape(size, *shape)
    swaps = [(identity - identity.swapaxes(a + 1, b + 1)).reshape(size, -1) for g in symmetric for a, b in pairwise(g)]
    basis = _solution_space(np.vstack([matrix, *swaps]), system.rhs[:, 0], system.eps)

    unknowns = math.comb(len(basis) + 1, 2)
    conditions = math.comb(size + 1, 2) - math.prod(math.comb(length + 1, 2) for length in shape)
    if unknowns - 1 > conditions:
        most = (math.isqrt(8 * min(conditions + 1, math.isqrt(max_bytes // (4 * itemsize))) + 1) - 1) // 2
        raise NotApplicableError(f"it needs at least {len(basis) - most} more independent equations")
    check_memory(4 * unknowns**2 * itemsize, max_bytes)
    solution = basis[0] if len(basis) == 1 else _rank_one_member(basis.reshape(-1, *shape)) @ basis
    image = matrix @ solution
    gain = np.vdot(image, system.rhs[:, 0]) / (np.vdot(image, image) or 1) + system.is_homogeneous
    return (gain * solution).reshape(shape)


def check_memory(needed: int, allowed: int) -> None:
    if needed > allowed:
        raise NotApplicableError(
            f"it would need {needed / 2**30:.3g} GiB of memory, and its limit is {allowed / 2**30:g}"
        )


def _solution_space(matrix: Array, rhs: Array, eps: float) -> Array:
    """Return orthonormal rows that span the null space and a least-squares solution. Later equations equal zero."""
    left, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int(np.sum(values > 100 * eps * values[0]))
    particular = (left[: len(rhs), :rank].conj().T @ rhs / values[:rank]) @ right[:rank].conj()
    if not particular.any():
        return right[min(rank, len(right) - 1) :].conj()
    return np.vstack([particular / np.linalg.norm(particular), right[rank:].conj()])


def _rank_one_member(basis: Array) -> Array:
    """Return the coefficients, of norm 1, of the combination whose minors are least."""
    count = len(basis)
    first, second = np.triu_indices(count)
    scales = np.where(first == second, 0.5**0.5, 1)
    # The sum of the squared minors of x is Σₙ ⟨x ⊗ x, (1 − Sₙ) x ⊗ x⟩, where Sₙ swaps the copies' indices on axis n.
    gram = (basis.ndim - 1) * np.eye(len(first), dtype=basis.dtype)
    for axis in range(1, basis.ndim):
        unfolded = np.moveaxis(basis, axis, 1).reshape(count, basis.shape[axis], -1)
        unfolded = unfolded.mT if unfolded.shape[1] > unfolded.shape[2] else unfolded  # The minors are the same.
        overlaps = np.einsum("kap,ibp->kiab", unfolded.conj(), unfolded, optimize=True)
        for k in range(count):
            swapped = np.tensordot(overlaps[k:], overlaps[k], ((2, 3), (2, 1)))
            gram[first == k] -= (swapped + swapped.mT)[:, first, second] * scales * scales[first == k, None]
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=(0, 1), overwrite_a=True)
    if values[1] < 1e-12:
        raise NotApplicableError("the equations leave more than one solution that it cannot tell apart")
    outer = np.zeros((count, count), basis.dtype)
    outer[first, second] = outer[second, first] = vectors[:, 0] / scales
    return np.linalg.svd(outer)[0][:, 0]
