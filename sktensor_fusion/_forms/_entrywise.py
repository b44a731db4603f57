"""Data with few known cells, held as a list. The work is done by the compiled loops."""

import math
from typing import Self

import numpy as np

from sktensor_fusion._forms._active_sets import listed_left_out_errors
from sktensor_fusion._forms._leverage import left_out_residual, leverage_at
from sktensor_fusion._forms._partial import PartialData, start_weights
from sktensor_fusion._forms._protocol import Extent, Solutions, TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._entries import Entries
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.kernels._subspace import entry_subspace
from sktensor_fusion.tensors._cells import Cells


class EntryData(PartialData):
    def __init__(self, cells: Cells) -> None:
        coords, values, weights, self.shape = self._cells = cells
        self.dtype, self.n_known, self.n_stored = values.dtype, len(values), len(values)
        self.density = (len(values) if weights is None else float(weights.sum(dtype=float))) / self.size
        self.sum_of_squares = cells.weigh(values)
        self._entries = Entries(coords, values, self.shape, weights)

    @classmethod
    def from_cells(cls, cells: Cells) -> Self:
        return cls(cells)

    def cells(self) -> Cells:
        return self._cells

    def _slice_density(self, axis: int) -> Array:
        totals = np.bincount(self._cells.coords[axis], self._cells.weights, self.shape[axis])
        return totals / (math.prod(map(float, self.shape)) / self.shape[axis])

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        return self._entries.mttkrp(factors, axis)

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        self._require_grams(axis, factors[0].shape[1])
        return NormalEquations(*self._entries.normal_equations(factors, axis), float(np.finfo(float).eps))

    def error_and_gradient(self, factors: Factors) -> tuple[float, list[Array]]:
        return self._entries.error_and_gradient(factors)

    def gramian(self, factors: Factors) -> Gramian:
        return lambda directions: self._entries.gramian_product(factors, directions)

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        coords, values, weights, _ = self._cells
        share = self.density
        if weights is not None:
            weights, share = start_weights(weights, self.n_known, self.size)
            values = values * weights
        return entry_subspace(coords, values, self.shape, axis, count, rng, share)

    def with_unit_axis(self) -> TensorData:
        coords = np.pad(self._cells.coords, ((0, 1), (0, 0)))
        return EntryData(self._cells._replace(coords=coords, shape=(*self.shape, 1)))

    def left_out_errors(self, factors: Factors, solutions: Solutions) -> Array:
        return listed_left_out_errors(self._cells, self._entries, factors, solutions.active_sets(), self.eps)

    def extent(self) -> Extent:
        return Extent.of(self._cells.values)

    def residual(self, factors: Factors) -> TensorData:
        values = self._cells.values - self._entries.model_values(factors)
        return EntryData(self._cells._replace(values=values.astype(self.dtype, copy=False)))

    def sample_errors(self, factors: Factors, inverse_gram: Array | None = None) -> Array:
        coords, values, weights, _ = self._cells
        weight = 1.0 if weights is None else weights
        model = self._entries.model_values(factors)
        if inverse_gram is None:
            residual = values - model
        else:
            leverage = weight * leverage_at(self._entries, factors, inverse_gram)
            residual = left_out_residual(values, model, leverage, self.eps)
        return np.bincount(coords[0], weight * squared_magnitude(residual), self.shape[0])
