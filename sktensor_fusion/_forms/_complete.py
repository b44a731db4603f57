"""What all complete data shares: with every cell known at weight 1, only the MTTKRP reads the data."""

from functools import cache

import numpy as np

from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._products import khatri_rao_gram, without


class CompleteData(TensorData):
    is_complete = True

    def slice_density(self, axis: int) -> Array:
        return np.ones(self.shape[axis])

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        return complete_equations(self, factors, axis)

    def gramian(self, factors: Factors) -> Gramian:
        return complete_gramian(factors)

    def gramian_matrix(self, factors: Factors) -> Array:
        return complete_gramian_matrix(factors)


def complete_equations(data: TensorData, factors: Factors, axis: int) -> NormalEquations:
    return NormalEquations(khatri_rao_gram(without(factors, axis)), data.mttkrp(factors, axis), data.eps)


def _gram_products(factors: Factors) -> Array:
    """Entry ``[n, m]`` is the entrywise product of the Gram matrices of all factors but ``n`` and ``m``."""
    grams = np.array([factor.T @ factor.conj() for factor in factors])
    return np.where(_is_other(len(factors)), grams, 1).prod(axis=2)


@cache
def _is_other(order: int) -> Array:
    n, m, k = np.indices((order,) * 3)
    return ((k != n) & (k != m))[..., None, None]


def complete_gramian(factors: Factors) -> Gramian:
    """Equation 26 of Sorber, Van Barel and De Lathauwer (2015), which needs only rank-by-rank products."""
    others, axes = _gram_products(factors), range(len(factors))
    own = others[axes, axes]
    others[axes, axes] = 0
    conjugates = [factor.conj() for factor in factors]

    def product(directions: Factors) -> list[Array]:
        overlaps = np.array([directions[n].T @ conjugates[n] for n in axes])
        mixed = (others * overlaps).sum(axis=1)
        return [directions[n] @ own[n] + factors[n] @ mixed[n] for n in axes]

    return product


def complete_gramian_matrix(factors: Factors) -> Array:
    rank, others = factors[0].shape[1], _gram_products(factors)
    ends = np.cumsum([0, *(factor.size for factor in factors)])
    matrix = np.zeros((ends[-1], ends[-1]), factors[0].dtype)
    for n, left in enumerate(factors):
        rows, indices = slice(ends[n], ends[n + 1]), np.arange(len(left))
        matrix[rows, rows].reshape(len(left), rank, len(left), rank)[indices, :, indices] = others[n, n].T
        for m, right in enumerate(factors[:n]):
            # Entry (i, r), (j, s) is left[i, s] · conj(right[j, r]) · others[s, r].
            cross = (left[:, None] * others[n, m].T)[:, :, None] * right.conj().T[:, :, None]
            columns = slice(ends[m], ends[m + 1])
            matrix[rows, columns] = cross.reshape(left.size, right.size)
            matrix[columns, rows] = matrix[rows, columns].conj().T
    return matrix
