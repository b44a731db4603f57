"""A CP problem: data, constraints and penalties, and the freedom of scale and sign that they leave."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from sktensor_fusion._fit._penalty import Penalty
from sktensor_fusion._fit._room import require_room
from sktensor_fusion._fit._subproblem import update_factor
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import column_norms, khatri_rao_gram


class CPProblem:
    """Minimise the loss: squared error plus penalty, as a share of the data's sum of squares.

    The variables are the factors, which also hold the components' weights. If the constraints fix the scale
    of some component on every axis, the data gets a last axis of length 1, whose factor holds the weights.
    """

    groups: Sequence[Shape] = ()
    """Axes that share a factor."""
    conjugated: Collection[int] = ()
    """Those among them that have its conjugate."""

    def __init__(self, data: TensorData, rules: Sequence[AxisRules], alpha: float = 0.0) -> None:
        self.order, self.rank, self.alpha = len(rules), rules[0].rank, alpha
        require_room(data, self.rank, self.rank)
        self.data, self.rules = data, list(rules)
        if not np.any([axis.scale_free for axis in rules], axis=0).all():
            self.data = data.with_unit_axis()
            self.rules.append(AxisRules(1, self.rank))
            if any(axis.is_bounded or (axis.projection and not axis.projection._is_sign_free) for axis in rules):
                self.rules[-1].tighten(lower=0.0)  # A negative weight would turn an inequality around.
        self.dtype = np.promote_types(data.dtype, float)
        self.total = data.sum_of_squares or 1.0
        self.magnitude = math.sqrt(self.total / data.density)
        self.penalty = Penalty(self.rules, alpha, self.order, self.magnitude, data.density)
        self.scale_free = np.array([axis.scale_free for axis in self.rules])
        self.sign_free = np.array([axis.sign_free for axis in self.rules])
        self.resolution, self.work = data.resolution, data.n_stored * self.rank
        self.is_in_memory = data.is_in_memory
        self.is_structured = any(axis.chain for axis in self.rules)
        self.is_unconstrained = all(axis.is_free for axis in self.rules)
        self.slots, self.n_damped = _slots(self.rules), len(self.rules)
        self.degree = int(self.scale_free.sum(axis=0).max())

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin.data = self.data.for_one_run()
        return twin

    def with_rules(self, rules: Sequence[AxisRules]) -> Self:
        """Return a problem with other rules for the same factors, fit for the alternating solver only."""
        twin = copy.copy(self)
        twin.rules, twin.slots = list(rules), _slots(rules)
        return twin

    def slice_density(self, axis: int) -> Array:
        """Return how much data each row of a factor has."""
        return self.data.slice_density(axis)

    def equations(self, factors: Factors, slot: int) -> NormalEquations:
        return self.data.normal_equations(factors, slot)

    def update(self, equations: NormalEquations, factors: Factors, slot: int) -> Array:
        return update_factor(equations, factors[slot], self.rules[slot], self.penalty.on_axis(factors, slot))

    def error_from(self, equations: NormalEquations, factors: Factors, slot: int) -> float:
        return self.data.error_from(equations, factors, slot)

    def loss(self, squared_error: float, factors: Factors) -> float:
        return (squared_error + self.penalty.value(factors)) / self.total

    def without_unit_axis(self, factors: Factors) -> list[Array]:
        """Return factors of the same model for the data as it was given."""
        return list(factors) if len(factors) == self.order else [*factors[:-2], factors[-2] * factors[-1]]

    def project(self, factors: Factors) -> list[Array]:
        return [rules.project(factor) for rules, factor in zip(self.rules, factors, strict=True)]

    def rescale(self, factors: Factors, gains: Array | float) -> list[Array]:
        """Multiply each component by a nonnegative gain, spread evenly over the columns that may take it."""
        shares = np.asarray(gains) ** (1 / self.scale_free.sum(axis=0))
        return [factor * np.where(free, shares, 1) for factor, free in zip(factors, self.scale_free, strict=True)]

    def balance(self, factors: Factors) -> list[Array]:
        """Give the columns of each component equal norms, as far as constraints allow. The model is unchanged."""
        norms = np.where(self.scale_free, [column_norms(factor) for factor in factors], 1)
        norms[:, ~norms.all(axis=0)] = 1
        return self.rescale([factor / norm for factor, norm in zip(factors, norms, strict=True)], norms.prod(axis=0))

    def match_magnitude(self, factors: Factors) -> list[Array]:
        """Balance the factors, and scale the model to the norm of the data."""
        factors = self.balance(factors)
        norm = math.sqrt(max(khatri_rao_gram(factors).sum().real, 0))
        return self.rescale(factors, self.magnitude / norm) if norm else factors

    def turn(self, factors: Factors, phases: Array) -> list[Array]:
        """Multiply each component by a number of modulus 1, in the first column that may take it, if any."""
        carriers = self.sign_free & (self.sign_free.cumsum(axis=0) == 1)
        return [factor * np.where(carries, phases, 1) for factor, carries in zip(factors, carriers, strict=True)]

    def settle(self, factors: Factors) -> list[Array]:
        """Choose among factors that give the same model. Any rotation does for a matrix, so take that of its SVD."""
        if not (self.order == 2 and self.is_unconstrained and self.rank <= min(self.data.shape)):
            return list(factors)
        (left_basis, left_part), (right_basis, right_part) = map(np.linalg.qr, factors)
        u, values, vh = np.linalg.svd(left_part @ right_part.T)
        return [left_basis @ u * values, right_basis @ vh.T]


def _slots(rules: Sequence[AxisRules]) -> list[int]:
    # If all factors are constant, one of them still has to give the loss.
    return [axis for axis, each in enumerate(rules) if not each.is_constant] or [0]
