"""A CP model as data. Everything about it follows from products of factors, so it is never formed."""

import numpy as np

from sktensor_fusion._forms._complete import CompleteData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._products import khatri_rao_gram, without


class ModelData(CompleteData):
    def __init__(self, factors: Factors) -> None:
        self.factors, self.shape, self.dtype = list(factors), tuple(map(len, factors)), np.result_type(*factors)
        self.n_known, self.n_stored = self.size, sum(self.shape) * factors[0].shape[1]
        self.sum_of_squares = max(float(khatri_rao_gram(factors).sum().real), 0.0)

    @classmethod
    def zeros(cls, shape: Shape, dtype: np.dtype) -> "ModelData":
        """The error of a model of these is its squared norm."""
        return cls([np.zeros((size, 1), dtype) for size in shape])

    @property
    def resolution(self) -> float:
        return 16 * self.eps  # The error is a difference of sums.

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        pairs = zip(without(self.factors, axis), without(factors, axis), strict=True)
        return self.factors[axis] @ np.prod([own.T @ other.conj() for own, other in pairs], axis=0)

    def squared_error(self, factors: Factors) -> float:
        return max(self.sum_of_squares + self.normal_equations(factors, 0).value(factors[0]), 0.0)

    def sample_norms(self) -> Array:
        squares = np.sum(self.factors[0] @ khatri_rao_gram(self.factors[1:]) * self.factors[0].conj(), axis=1)
        return np.sqrt(squares.real.clip(0))

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        basis, part = np.linalg.qr(self.factors[axis])
        gram = part @ khatri_rao_gram(without(self.factors, axis)) @ part.conj().T
        return basis @ np.linalg.eigh(gram)[1][:, ::-1][:, :count]

    def with_unit_axis(self) -> "ModelData":
        return ModelData([*self.factors, np.ones((1, self.factors[0].shape[1]))])
