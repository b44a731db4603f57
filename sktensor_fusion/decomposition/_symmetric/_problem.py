"""CP problems in which groups of axes share a factor (Li, 2013, chapter 5)."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.kernels._products import (
    column_norms,
    peak_phase,
    without,
)


class SymmetricProblem(CPProblem):
    """A tied factor cannot take a component's scale or sign, so an untied axis or the axis of weights does.

    ``is_symmetric`` tells whether the data itself has the symmetry.
    """

    def __init__(
        self,
        groups: Sequence[Shape],
        is_symmetric: bool,
        data: TensorData,
        rules: Sequence[AxisRules],
        alpha: float,
        conjugated: Collection[int] = (),
    ) -> None:
        self.groups, self.is_symmetric, self._own_rules = groups, is_symmetric, rules
        self.conjugated = conjugated
        tied = {axis for group in groups for axis in group}
        marked = [replace(r, is_tied=True, keeps_scaled_columns=False) if n in tied else r for n, r in enumerate(rules)]
        super().__init__(data, marked, alpha)
        self.has_constraints, self.is_unconstrained = not self.is_unconstrained, False
        self.slots = [axis for axis in self.slots if axis not in tied]

    def slice_density(self, axis: int) -> Array:
        group = next((group for group in self.groups if axis in group), (axis,))
        return np.mean([self.data.slice_density(member) for member in group], axis=0)

    def _compensated(self, factors: Factors, gains: Array) -> list[Array]:
        return self.rescale(self.turn(factors, np.where(gains == 0, 1, np.sign(gains))), np.abs(gains))

    def _for_axis(self, array: Array, axis: int) -> Array:
        return array.conj() if axis in self.conjugated else array

    def _with_shared(self, factors: Factors, group: Shape, shared: Array) -> list[Array]:
        return [self._for_axis(shared, axis) if axis in group else factor for axis, factor in enumerate(factors)]

    def project(self, factors: Factors) -> list[Array]:
        """Each group takes the factor of its last axis. What the others' columns have along it goes to the weights."""
        factors = super().project(factors)
        for group in self.groups:
            tied = self._with_shared(factors, group, self._for_axis(factors[group[-1]], group[-1]))
            squares = np.maximum(column_norms(tied[group[0]]) ** 2, 1e-300)
            gains = np.prod([np.sum(tied[n].conj() * factors[n], axis=0) / squares for n in group[:-1]], axis=0)
            factors = self._compensated(tied, gains)
        return factors

    def settle(self, factors: Factors) -> list[Array]:
        """Give tied columns unit norm and a positive peak, where their constraints allow."""
        factors = list(factors)
        is_matrix = len(factors) == 3 and self.groups == ((0, 1),) and len(factors[2]) == 1
        if is_matrix and not self.has_constraints and self.rank <= len(factors[0]) and self.dtype.kind != "c":
            basis, part = np.linalg.qr(factors[0])
            values, vectors = np.linalg.eigh(part * factors[2] @ part.T)
            factors = [basis @ vectors] * 2 + [values[None]]
        for group in self.groups:
            shared, rules = factors[group[0]], self._own_rules[group[0]]
            norms = np.where(rules.scale_free & shared.any(axis=0), column_norms(shared), 1)
            divisors = norms * np.where(rules.sign_free & self.sign_free.any(axis=0), peak_phase(shared), 1)
            gains = np.prod([self._for_axis(divisors, axis) for axis in group], axis=0)
            factors = self._compensated(self._with_shared(factors, group, shared / divisors), gains)
        return factors

    @property
    def takes_column_steps(self) -> bool:
        """The step inverts the Khatri-Rao product of the other axes, which needs it to have full column rank."""
        if not self.data.is_complete or self.has_constraints or self.alpha:
            return False
        for group in self.groups:
            others = without(range(self.order), *group)
            rows = [self.data.shape[axis] for axis in others if not self.rules[axis].is_tied]
            # Repeating a factor d times gives only as many distinct rows as there are multisets of d indices.
            rows += [math.comb(self.data.shape[g[0]] + len(g) - 1, len(g)) for g in self.groups if g != group]
            if math.prod(rows) < self.rank or (len(others) > 1 and not isinstance(self.data, DenseData)):
                return False
        return True
