"""A list of known cells."""

from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._passes import sum_of_squares


class Cells(NamedTuple):
    """No weights mean that all are 1."""

    coords: Array
    values: Array
    weights: Array | None
    shape: Shape

    def take(self, chosen: Array) -> "Cells":
        weights = None if self.weights is None else self.weights[chosen]
        return Cells(self.coords[:, chosen], self.values[chosen], weights, self.shape)

    def to_arrays(self) -> tuple[Array, Array]:
        """Return dense values and weights, both 0 in the unknown cells."""
        values, weights = np.zeros(self.shape, self.values.dtype), np.zeros(self.shape, self.values.real.dtype)
        values[tuple(self.coords)] = self.values
        weights[tuple(self.coords)] = 1 if self.weights is None else self.weights
        return values, weights

    def weigh(self, residuals: Array) -> float:
        """Return ``Σ w |residual|²``."""
        return sum_of_squares(residuals if self.weights is None else residuals * np.sqrt(self.weights, dtype=float))
