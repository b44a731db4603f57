"""Data of any forms, one after the other along axis 0."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import scipy.linalg

from sktensor_fusion._forms._complete import complete_equations, complete_gramian
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._subspace import exact_subspace


class StackedData(TensorData):
    def __init__(self, parts: Sequence[TensorData]) -> None:
        self.parts, ends = list(parts), np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        self.shape, self._rows = (ends[-1], *parts[0].shape[1:]), [slice(*pair) for pair in pairwise(ends)]
        self.dtype = min((part.dtype for part in parts), key=lambda dtype: np.finfo(dtype).bits)
        self.sum_of_squares = sum(part.sum_of_squares for part in parts)
        self.n_known, self.n_stored = sum(part.n_known for part in parts), sum(part.n_stored for part in parts)
        self.density = sum(part.density * part.shape[0] for part in parts) / ends[-1]
        self.is_complete = all(part.is_complete for part in parts)

    @property
    def resolution(self) -> float:
        return max(part.resolution for part in self.parts)

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin.parts = [part.for_one_run() for part in self.parts]
        return twin

    def _split(self, factors: Factors) -> list[tuple[TensorData, list[Array]]]:
        return [(part, [factors[0][rows], *factors[1:]]) for part, rows in zip(self.parts, self._rows, strict=True)]

    def slice_density(self, axis: int) -> Array:
        if axis == 0:
            return np.concatenate([part.slice_density(0) for part in self.parts])
        return np.sum([part.slice_density(axis) * part.shape[0] for part in self.parts], axis=0) / self.shape[0]

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        return _joined([part.mttkrp(own, axis) for part, own in self._split(factors)], axis)

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        if self.is_complete:
            return complete_equations(self, factors, axis)
        grams, rhs, eps = zip(*(part.normal_equations(own, axis) for part, own in self._split(factors)), strict=True)
        if axis == 0:
            grams = tuple(np.broadcast_to(gram, (*b.shape, b.shape[1])) for gram, b in zip(grams, rhs, strict=True))
        return NormalEquations(_joined(grams, axis), _joined(rhs, axis), max(eps))

    def squared_error(self, factors: Factors) -> float:
        return sum(part.squared_error(own) for part, own in self._split(factors))

    def error_and_gradient(self, factors: Factors) -> tuple[float, list[Array]]:
        if self.is_complete:
            return super().error_and_gradient(factors)
        errors, gradients = zip(*(part.error_and_gradient(own) for part, own in self._split(factors)), strict=True)
        return sum(errors), _joined_factors(gradients)

    def gramian(self, factors: Factors) -> Gramian:
        if self.is_complete:
            return complete_gramian(factors)
        products = [part.gramian(own) for part, own in self._split(factors)]
        return lambda directions: _joined_factors(
            [product(own) for product, (_, own) in zip(products, self._split(directions), strict=True)]
        )

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        """Take the leading directions of the parts' own subspaces, each weighted by the size of its part."""
        bases = [part.subspace(axis, count, rng) for part in self.parts]
        if axis == 0:  # Stacks are short where a start is sought, so nothing is cut from this axis.
            return scipy.linalg.block_diag(*bases)
        spread = np.hstack([basis * part.sum_of_squares**0.5 for basis, part in zip(bases, self.parts, strict=True)])
        return exact_subspace(spread, 0, min(count, *spread.shape))

    def with_unit_axis(self) -> TensorData:
        return StackedData([part.with_unit_axis() for part in self.parts])


def _joined(pieces: Sequence[Array], axis: int) -> Array:
    return np.concatenate(pieces) if axis == 0 else sum(pieces[1:], pieces[0])


def _joined_factors(by_part: Sequence[Factors]) -> list[Array]:
    return [_joined(pieces, axis) for axis, pieces in enumerate(zip(*by_part, strict=True))]
