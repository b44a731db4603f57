"""Data held as dense arrays, complete or weighted. The work is done by BLAS."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from sktensor_fusion._forms._active_sets import dense_left_out_errors, sample_portions
from sktensor_fusion._forms._complete import CompleteData
from sktensor_fusion._forms._holdout import FOLDS, as_held_out, hold_out_cells
from sktensor_fusion._forms._leverage import left_out_residual, leverage_factors
from sktensor_fusion._forms._partial import PartialData, start_weights
from sktensor_fusion._forms._protocol import Extent, HeldOut, InputData, Solutions, TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._mttkrp import DimensionTree
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import (
    column_pairs,
    cp_change,
    cp_to_dense,
    portions,
    real_inner,
    squared_magnitude,
    unpack_hermitian,
    without,
)
from sktensor_fusion.kernels._subspace import dense_subspace, mlsvd
from sktensor_fusion.kernels._unfolding import Projector
from sktensor_fusion.tensors._cells import Cells


class DenseData(CompleteData, InputData):
    """A complete array, which is read where it lies."""

    is_dense = True

    def __init__(self, values: Array, total: float | None = None) -> None:
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.n_known = self.n_stored = values.size
        self.sum_of_squares = sum_of_squares(values) if total is None else total
        self._tree, self._projector = DimensionTree(values), Projector(values)

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin._tree, twin._projector = DimensionTree(self.values), Projector(self.values)
        return twin

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        return self._tree.mttkrp(factors, axis)

    def error_and_gradient(self, factors: Factors) -> tuple[float, list[Array]]:
        error, gradient = super().error_and_gradient(factors)
        if error > self.eps * self.sum_of_squares:
            return error, gradient
        # So near an exact fit, only the residual itself still holds the gradient's digits.
        axis = int(np.argmax(self.shape))
        values, gradient = np.moveaxis(self.values, axis, 0), [np.zeros_like(factor) for factor in factors]
        for part in portions(len(values), values[0].size):
            own = [factors[axis][part], *without(factors, axis)]
            totals = [gradient[axis][part], *without(gradient, axis)]
            for total, share in zip(totals, _adjoint(cp_to_dense(own) - values[part], own), strict=True):
                total += share
        return error, gradient

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        return dense_subspace(self.values, axis, count, rng)

    def project(self, bases: Mapping[int, Array]) -> Array:
        return self._projector.project(bases)

    def compress(self, ranks: Sequence[int], rng: np.random.Generator) -> tuple[Array, list[Array]]:
        # Two spare directions keep a weak or collinear component that noise has pushed down the spectrum.
        core, bases = mlsvd(self.values, [rank + 2 for rank in ranks], rng)
        return core, list(bases.values())

    def with_unit_axis(self) -> TensorData:
        return DenseData(self.values[..., None])

    def residual(self, factors: Factors) -> TensorData:
        return DenseData(_less_model(self.values, factors))

    def sample_errors(self, factors: Factors, inverse_gram: Array | None = None) -> Array:
        return _sample_errors(self.values, None, factors, inverse_gram, self.eps)

    def left_out_errors(self, factors: Factors, solutions: Solutions) -> Array:
        errors = np.empty(self.shape[0])
        for part in sample_portions(factors[0]):
            own, sets = [factors[0][part], *factors[1:]], solutions[part].active_sets()
            errors[part] = dense_left_out_errors(self.values[part], None, own, sets, self.eps)
        return errors

    def extent(self) -> Extent:
        return Extent.of(self.values)

    def holdouts(self, rng: np.random.Generator) -> Iterator[tuple[TensorData, HeldOut]]:
        coords = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        return hold_out_cells(Cells(coords, self.values.ravel(), None, self.shape), rng, WeightedData.from_cells)

    def one_holdout(self, rng: np.random.Generator) -> tuple[TensorData, HeldOut]:
        return _masked_at_random(self.values, 1, rng)


class WeightedData(PartialData):
    """C-ordered values and weights. Both are 0 in the unknown cells."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, self.weights, self.shape, self.dtype = values, weights, values.shape, values.dtype
        self.n_known, self.n_stored = int(np.count_nonzero(weights)), values.size
        self.density = float(weights.mean(dtype=float))
        self._is_mask = np.count_nonzero(weights == 1) == self.n_known
        self._weighted = values if self._is_mask else values * weights
        self.sum_of_squares = sum_of_squares(values if self._is_mask else values * np.sqrt(weights))
        self._start_trees()

    @classmethod
    def from_cells(cls, cells: Cells) -> Self:
        return cls(*cells.to_arrays())

    def _start_trees(self) -> None:
        self._value_tree, self._weight_tree = DimensionTree(self._weighted), DimensionTree(self.weights)
        self._pairs: dict[int, tuple[Array, Array]] = {}

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin._start_trees()
        return twin

    def cells(self) -> Cells:
        known = self.weights > 0
        weights = None if self._is_mask else self.weights[known]
        return Cells(np.array(np.nonzero(known), np.int32), self.values[known], weights, self.shape)

    def one_holdout(self, rng: np.random.Generator) -> tuple[TensorData, HeldOut]:
        return _masked_at_random(self.values, self.weights, rng)

    def _slice_density(self, axis: int) -> Array:
        return self.weights.mean(axis=tuple(without(range(len(self.shape)), axis)), dtype=float)

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        return self._value_tree.mttkrp(factors, axis)

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        self._require_grams(axis, factors[0].shape[1])
        # The Gram matrices are an MTTKRP too: of the weights, with the products of pairs of columns.
        for other, factor in enumerate(factors):
            if other not in self._pairs or self._pairs[other][0] is not factor:
                self._pairs[other] = factor, column_pairs(factor.conj())
        triangles = self._weight_tree.mttkrp([self._pairs[other][1] for other in range(len(factors))], axis)
        grams = unpack_hermitian(
            triangles.astype(np.promote_types(triangles.dtype, float), copy=False), factors[0].shape[1]
        )
        return NormalEquations(grams, self.mttkrp(factors, axis), self.eps)

    def error_and_gradient(self, factors: Factors) -> tuple[float, list[Array]]:
        residual = self._dense(factors)
        error = 0.0
        for part in portions(len(residual), residual[0].size):
            plain = residual[part] - self.values[part]
            error += real_inner(plain, np.multiply(plain, self.weights[part], out=residual[part]))
        return error, _adjoint(residual, factors)

    def gramian(self, factors: Factors) -> Gramian:
        def product(directions: Factors) -> list[Array]:
            change = self._dense(cp_change(factors, directions))
            change *= self.weights
            return _adjoint(change, factors)

        return product

    def _dense_weights(self) -> Array:
        return self.weights

    def _dense(self, factors: Factors) -> Array:
        return cp_to_dense([factor.astype(self.dtype, copy=False) for factor in factors])

    @cached_property
    def _start(self) -> tuple[Array, float]:
        if self._is_mask:
            return self.values, self.density
        weights, share = start_weights(self.weights, self.n_known, self.size)
        return self.values * weights, share

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        return dense_subspace(self._start[0], axis, count, rng, self._start[1])

    def project(self, bases: Mapping[int, Array]) -> Array:
        return Projector(self._weighted).project(bases)

    def with_unit_axis(self) -> TensorData:
        return WeightedData(self.values[..., None], self.weights[..., None])

    def residual(self, factors: Factors) -> TensorData:
        values = _less_model(self.values, factors)
        values *= self.weights > 0
        return WeightedData(values, self.weights)

    def tempered(self) -> TensorData:
        return self if self._is_mask else super().tempered()

    def sample_errors(self, factors: Factors, inverse_gram: Array | None = None) -> Array:
        return _sample_errors(self.values, self.weights, factors, inverse_gram, self.eps)

    def left_out_errors(self, factors: Factors, solutions: Solutions) -> Array:
        return dense_left_out_errors(self.values, self.weights, factors, solutions.active_sets(), self.eps)

    def extent(self) -> Extent:
        parts = portions(len(self.values), self.values[0].size)
        return Extent.around(Extent.of(self.values[part][self.weights[part] > 0]) for part in parts)


def _less_model(values: Array, factors: Factors) -> Array:
    """Subtract a few components at a time, since the Khatri-Rao product of many can be larger than the tensor."""
    residual = values.copy(order="C")
    for part in portions(factors[0].shape[1], 1, cells=64):
        residual -= cp_to_dense([factor[:, part] for factor in factors])
    return residual


def _masked_at_random(values: Array, weights: Array | int, rng: np.random.Generator) -> tuple[TensorData, HeldOut]:
    is_kept, weights = (
        rng.integers(FOLDS, size=values.shape, dtype=np.uint8) > 0,
        np.broadcast_to(weights, values.shape),
    )
    held = np.nonzero(~is_kept & (weights > 0))
    train = WeightedData(
        np.ascontiguousarray(values * is_kept), np.ascontiguousarray(weights * is_kept, values.real.dtype)
    )
    return train, as_held_out(Cells(np.array(held, np.int32), values[held], weights[held], values.shape))


def _adjoint(cells: Array, factors: Factors) -> list[Array]:
    tree = DimensionTree(cells)
    return [tree.mttkrp(factors, axis).astype(factor.dtype) for axis, factor in enumerate(factors)]


def _sample_errors(
    values: Array, weights: Array | None, factors: Factors, inverse_gram: Array | None, eps: float
) -> Array:
    """Sum the residuals, a few samples at a time."""
    levers = None if inverse_gram is None else leverage_factors(factors, inverse_gram)
    shared = cp_to_dense(levers).real if levers and len(levers[0]) == 1 else None
    errors = np.empty(len(values))
    for part in portions(len(values), values[0].size, cells=2**19):
        weight = 1.0 if weights is None else weights[part]
        model = cp_to_dense([factors[0][part], *factors[1:]])
        if levers is None:
            residual = np.subtract(values[part], model, out=model)
        else:
            leverage = cp_to_dense([levers[0][part], *levers[1:]]).real if shared is None else shared
            residual = left_out_residual(values[part], model, weight * leverage, eps)
        errors[part] = (weight * squared_magnitude(residual)).reshape(len(model), -1).sum(axis=1)
    return errors
