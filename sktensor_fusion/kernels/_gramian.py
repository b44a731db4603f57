"""The Gauss-Newton matrix of a CP model on dense data with weights, without forming the Jacobian."""

from itertools import combinations, pairwise

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._products import khatri_rao, without


def weighted_gramian_matrix(weights: Array, factors: Factors) -> Array:
    """Return ``Jᴴ W J``, acting on the factors' entries in C order. It costs about as much as a few sweeps."""
    rank, order = factors[0].shape[1], len(factors)
    # Entry (r, s) of a row is conj(row[r]) · row[s].
    outers = [(factor.conj()[:, :, None] * factor[:, None]).reshape(len(factor), -1) for factor in factors]
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(factor.size for factor in factors)]))]
    matrix = np.zeros((spans[-1].stop,) * 2, np.result_type(*factors))
    for n, m in combinations(range(order), 2):
        left, right = factors[n], factors[m]
        by_pair = np.moveaxis(weights, (n, m), (0, 1)).reshape(len(left) * len(right), -1)
        others = khatri_rao(without(outers, n, m) or [np.ones((1, rank * rank))])
        shared = (by_pair @ others).reshape(len(left), len(right), rank, rank)
        # Entry (i, r), (j, s) is left[i, s] · conj(right[j, r]) · shared[i, j, r, s].
        cross = shared * left[:, None, None, :] * right.conj()[:, :, None]
        matrix[spans[n], spans[m]] = cross.transpose(0, 2, 1, 3).reshape(left.size, right.size)
        matrix[spans[m], spans[n]] = matrix[spans[n], spans[m]].conj().T
        if m == n + 1:
            _set_row_grams(matrix[spans[m], spans[m]], np.einsum("ijrs,irs->jrs", shared, _square(outers[n], rank)))
        if m == 1:
            _set_row_grams(matrix[spans[0], spans[0]], np.einsum("ijrs,jrs->irs", shared, _square(outers[1], rank)))
    return matrix


def _square(rows: Array, rank: int) -> Array:
    return rows.reshape(-1, rank, rank)


def _set_row_grams(part: Array, grams: Array) -> None:
    """The rows of one factor share no cell, so their part of the matrix is block diagonal."""
    size, rank, _ = grams.shape
    indices = np.arange(size)
    part.reshape(size, rank, size, rank)[indices, :, indices] = grams
