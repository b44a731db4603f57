"""The ridge, L1 and smoothness terms of a CP objective.

Each depends on a component as a whole, not on how its scale is spread over the axes. With ``λ`` its weight,
``a`` its unit-norm column on an axis of length ``I``, ``N`` the order and ``s`` the norm that the data would
have with every cell known, a component adds to the relative squared error

- ``alpha · N · (λ / s) ** (2 / N)``, which is ``alpha · Σₙ ‖column n‖²`` for balanced factors of ``X / s``;
- ``2 · strength · (λ / s) · ‖a‖₁ / √I`` for `L1`;
- ``strength · (λ / s)² · ‖differences of a‖²`` for `Smooth`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.kernels._products import column_norms


class AxisPenalty(NamedTuple):
    """The terms ``ridge ‖a‖² + 2 l1 ‖a‖₁ + smooth aᴴ S a`` on one factor, with a coefficient per column.

    ``ridge`` can also be a Gram matrix that couples the columns.
    """

    ridge: Array
    l1: Array
    smooth: Array

    @classmethod
    def none(cls, rank: int) -> "AxisPenalty":
        return cls(*np.zeros((3, rank)))


class Penalty:
    """The penalty in the units of the squared error. ``order`` does not count an axis for the weights."""

    def __init__(self, rules: Sequence[AxisRules], alpha: float, order: int, magnitude: float, density: float) -> None:
        self._rules, self._order, self._magnitude, self._density = rules, order, magnitude, density
        self._ridge = alpha * order * density * magnitude ** (2 - 2 / order)
        self._l1 = [axis.l1 * density * magnitude / math.sqrt(axis.size) for axis in rules]
        self.is_zero = not (alpha or any(axis.l1 or axis.roughness is not None for axis in rules))

    def _terms(self, factors: Factors, norms: Array) -> Iterator[tuple[int | None, float, Array]]:
        """Yield each term's own axis, its power of the other axes' norms, and its value per component."""
        if self._ridge:
            yield None, 2 / self._order, self._ridge * np.prod(norms ** (2 / self._order), axis=0)
        for axis, (factor, rules) in enumerate(zip(factors, self._rules, strict=True)):
            if rules.l1:
                yield axis, 1, 2 * self._l1[axis] * np.abs(factor).sum(axis=0) * _others(norms, axis)
            if rules.roughness is not None:
                roughness = np.sum(factor.conj() * (rules.roughness @ factor), axis=0).real
                yield axis, 2, self._density * np.maximum(roughness, 0) * _others(norms, axis) ** 2

    def value(self, factors: Factors) -> float:
        if self.is_zero:
            return 0.0
        norms = np.array([column_norms(factor) for factor in factors])
        return float(sum(values.sum() for _, _, values in self._terms(factors, norms)))

    def on_axis(self, factors: Factors, axis: int) -> AxisPenalty:
        """Bound the penalty from above by a function of one factor that touches it at ``factors``.

        A power of at most 2 of a column's norm is concave in its square, so its tangent, a ridge, lies above it.
        """
        ridge = np.zeros(factors[0].shape[1])
        if self.is_zero:
            return AxisPenalty(ridge, ridge, ridge)
        # The floor keeps the ridge of a vanished column finite, and large enough to keep it at zero.
        norms = np.maximum([column_norms(factor) for factor in factors], 1e-30 * self._magnitude ** (1 / self._order))
        for owner, power, values in self._terms(factors, norms):
            if owner != axis:
                ridge += power / 2 * values / norms[axis] ** 2
        others = _others(norms, axis)
        return AxisPenalty(ridge, self._l1[axis] * others, self._density * others**2)


def _others(norms: Array, axis: int) -> Array:
    return norms[:axis].prod(axis=0) * norms[axis + 1 :].prod(axis=0)
