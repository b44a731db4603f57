"""Data that is zero outside a list of entries. Time and memory follow the entries and the axis lengths."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from sktensor_fusion._forms._active_sets import (
    ActiveSets,
    dense_left_out_errors,
    listed_left_out_errors,
    sample_portions,
)
from sktensor_fusion._forms._complete import CompleteData, complete_gramian
from sktensor_fusion._forms._holdout import FOLDS
from sktensor_fusion._forms._leverage import (
    high_leverage_grid,
    inflated_energies,
    inflated_gram,
    left_out_residual,
    leverage_at,
    zero_inflation,
)
from sktensor_fusion._forms._protocol import HeldOut, InputData, Solutions, TensorData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._entries import Entries
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import khatri_rao_gram, squared_magnitude, without
from sktensor_fusion.kernels._subspace import entry_subspace
from sktensor_fusion.tensors._cells import Cells

# The cells of a grid on which zeros are left out exactly: in a sample if all share it, and otherwise in all together.
_MIN_GRID_CELLS = 2**18
_MIN_DENSE_CELLS = 2**22


class SparseData(CompleteData, InputData):
    def __init__(self, coords: Array, values: Array, shape: Shape) -> None:
        self.coords, self.values, self.shape, self.dtype = coords, values, shape, values.dtype
        self.n_known, self.n_stored, self.sum_of_squares = self.size, len(values), sum_of_squares(values)
        self._entries = Entries(coords, values, shape)

    @property
    def resolution(self) -> float:
        # The error on the zeros is a difference of two sums.
        return max(super().resolution, 16 * float(np.finfo(float).eps))

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        return self._entries.mttkrp(factors, axis)

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        return entry_subspace(self.coords, self.values, self.shape, axis, count, rng, 1.0)

    def with_unit_axis(self) -> "SparseData":
        return SparseData(np.pad(self.coords, ((0, 1), (0, 0))), self.values, (*self.shape, 1))

    def sample_errors(self, factors: Factors, inverse_gram: Array | None = None) -> Array:
        """Count all cells as zeros, in closed form, and then correct the listed ones."""
        if inverse_gram is not None and inverse_gram.ndim == 3:  # From coupled data with gaps.
            return self._errors_by_sample(factors, ActiveSets.unbounded(inverse_gram))
        model = self._entries.model_values(factors)
        if inverse_gram is None:
            zeros_gram, residual, inflation = khatri_rao_gram(factors[1:]), self.values - model, np.ones(1)
        else:
            grid = high_leverage_grid(factors[1:], max(_MIN_GRID_CELLS, len(self.values)))
            zeros_gram = inflated_gram(factors[1:], inverse_gram, grid, self.eps)
            leverage = leverage_at(self._entries, factors, inverse_gram)
            residual = left_out_residual(self.values, model, leverage, self.eps)
            inflation = np.where(_inside(self.coords[1:], grid), zero_inflation(leverage, self.eps), 1 + 2 * leverage)
        as_zeros = np.sum(factors[0] @ zeros_gram * factors[0].conj(), axis=1).real
        correction = squared_magnitude(residual) - inflation * squared_magnitude(model)
        return np.maximum(as_zeros + np.bincount(self.coords[0], correction, self.shape[0]), 0)

    def left_out_errors(self, factors: Factors, solutions: Solutions) -> Array:
        errors = np.empty(self.shape[0])
        for part in sample_portions(factors[0]):
            own, sets = [factors[0][part], *factors[1:]], solutions[part].active_sets()
            errors[part] = self._samples(part)._errors_by_sample(own, sets)
        return errors

    def _samples(self, part: slice) -> "SparseData":
        start, stop, _ = part.indices(self.shape[0])
        if stop - start == self.shape[0]:
            return self
        is_inside = (start <= self.coords[0]) & (self.coords[0] < stop)
        coords = self.coords.compress(is_inside, axis=1)
        coords[0] -= start
        return SparseData(coords, self.values[is_inside], (stop - start, *self.shape[1:]))

    def _errors_by_sample(self, factors: Factors, sets: ActiveSets) -> Array:
        """Return leave-one-out errors where each sample has leverages of its own.

        They are exact for the listed cells, and for the zeros on a grid of the highest leverages, which is made dense.
        """
        n_samples = self.shape[0]
        grid = high_leverage_grid(factors[1:], max(max(_MIN_DENSE_CELLS, len(self.values)) // n_samples, 1))
        on_grid = [factors[0], *(loading[chosen] for loading, chosen in zip(factors[1:], grid, strict=True))]
        is_on_grid = _inside(self.coords[1:], grid)
        samples, *others = self.coords[:, is_on_grid]
        places = [(np.cumsum(chosen) - 1)[indices] for chosen, indices in zip(grid, others, strict=True)]
        values = np.zeros([len(factor) for factor in on_grid], self.dtype)
        values[samples, *places] = self.values[is_on_grid]
        errors = dense_left_out_errors(values, None, on_grid, sets, self.eps)
        if values.size == self.size:
            return errors

        cells = Cells(self.coords.compress(~is_on_grid, axis=1), self.values[~is_on_grid], None, self.shape)
        entries = Entries(cells.coords, cells.values, self.shape)
        inflation = 1 + 2 * leverage_at(entries, factors, sets.inverse_gram)
        listed = np.bincount(cells.coords[0], inflation * squared_magnitude(entries.model_values(factors)), n_samples)
        zeros = inflated_energies(factors, sets.inverse_gram) - inflated_energies(on_grid, sets.inverse_gram) - listed
        return errors + listed_left_out_errors(cells, entries, factors, sets, self.eps) + zeros.clip(0)

    def holdouts(self, rng: np.random.Generator) -> Iterator[tuple[TensorData, HeldOut]]:
        """Hold out a random grid, zeros and all, as in bi-cross-validation (Owen and Perry, 2009).

        A tenth of the cells chosen one by one would be too many to list.
        """
        long_axes = sum(size > 1 for size in self.shape)
        for _ in range(FOLDS if long_axes > 1 else 0):
            counts = [max(1, int(size * FOLDS ** (-1 / long_axes))) for size in self.shape]
            grid = [rng.permutation(size) < count for size, count in zip(self.shape, counts, strict=True)]
            held = _inside(self.coords, grid)
            train, test = (SparseData(self.coords[:, part], self.values[part], self.shape) for part in (~held, held))
            error = partial(_error_within, test, grid)
            yield SparseOutsideGrid(train, grid), HeldOut(error, test.sum_of_squares, len(test.values))


class SparseOutsideGrid(TensorData):
    """Sparse data in which a grid of cells, given by a mask per axis, is unknown.

    Each quantity is that of the data with zeros in the grid, less that of those zeros.
    """

    def __init__(self, zeroed: SparseData, grid: list[Array]) -> None:
        self._zeroed, self._grid = zeroed, grid
        self.shape, self.dtype, self.sum_of_squares = zeroed.shape, zeroed.dtype, zeroed.sum_of_squares
        self.n_stored = zeroed.n_stored
        self.density = 1 - math.prod(float(mask.mean()) for mask in grid)
        self.n_known = zeroed.size - math.prod(int(mask.sum()) for mask in grid)

    @property
    def resolution(self) -> float:
        return self._zeroed.resolution

    def slice_density(self, axis: int) -> Array:
        return 1 - self._grid[axis] * math.prod(float(mask.mean()) for mask in without(self._grid, axis))

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        return self._zeroed.mttkrp(factors, axis)

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        whole = self._zeroed.normal_equations(factors, axis)
        unknown = khatri_rao_gram(without(_within(factors, self._grid), axis))
        return whole._replace(gram=whole.gram - self._grid[axis][:, None, None] * unknown)

    def squared_error(self, factors: Factors) -> float:
        unknown = float(khatri_rao_gram(_within(factors, self._grid)).sum().real)
        return max(self._zeroed.squared_error(factors) - unknown, 0.0)

    def gramian(self, factors: Factors) -> Gramian:
        whole, unknown = complete_gramian(factors), complete_gramian(_within(factors, self._grid))

        def product(directions: Factors) -> list[Array]:
            excess = _within(unknown(_within(directions, self._grid)), self._grid)
            return [total - part for total, part in zip(whole(directions), excess, strict=True)]

        return product

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        return self._zeroed.subspace(axis, count, rng)

    def with_unit_axis(self) -> TensorData:
        return SparseOutsideGrid(self._zeroed.with_unit_axis(), [*self._grid, np.ones(1, bool)])


def _error_within(data: SparseData, grid: list[Array], factors: Factors) -> float:
    return data.squared_error(_within(factors, grid))


def _inside(coords: Array, grid: list[Array]) -> Array:
    return np.all([mask[indices] for mask, indices in zip(grid, coords, strict=True)], axis=0)


def _within(factors: Factors, grid: list[Array]) -> list[Array]:
    return [factor * mask[:, None] for factor, mask in zip(factors, grid, strict=True)]
