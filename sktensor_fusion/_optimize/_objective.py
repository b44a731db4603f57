"""What the all-at-once methods ask of a problem, whatever its model.

The variables are one real or complex vector. Inner products are real, and the gradient of a complex problem
is ``2 ∂f/∂z̄``, so each method is the real one applied to the real and imaginary parts.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules

Operator = Callable[[Array], Array]


class Point:
    """The gradient can be given as a function, which is then called only if a method goes on from here."""

    def __init__(self, variables: Array, loss: float, gradient: Array | Callable[[], Array]) -> None:
        self.variables, self.loss, self._gradient = variables, loss, gradient

    @cached_property
    def gradient(self) -> Array:
        return self._gradient() if callable(self._gradient) else self._gradient


class Box(NamedTuple):
    """Bounds on real variables, and the variables that never move."""

    lower: Array | None = None
    upper: Array | None = None
    fixed: Array | None = None

    @classmethod
    def of(cls, parts: Sequence[tuple[AxisRules | None, int]]) -> "Box":
        """Join the boxes of consecutive parts of the variables, each given by its rules and its size."""
        if all(rules is None or (not rules.is_bounded and rules.pinned is None) for rules, _ in parts):
            return cls()
        boxes = [(rules or AxisRules(size, 1)).box for rules, size in parts]
        lower, upper = (np.concatenate([box[side].ravel() for box in boxes]) for side in (0, 1))
        if any(rules and rules.is_bounded for rules, _ in parts):
            return cls(lower, upper, lower == upper)
        return cls(fixed=lower == upper)

    def project(self, variables: Array) -> Array:
        return variables if self.lower is None else variables.clip(self.lower, self.upper)

    def movable(self, variables: Array, direction: Array) -> Array:
        """Tell which variables can follow ``direction``."""
        movable = np.ones(len(variables), bool) if self.fixed is None else ~self.fixed
        if self.lower is None or self.upper is None:
            return movable
        return movable & ((variables > self.lower) | (direction > 0)) & ((variables < self.upper) | (direction < 0))


class Curvature(Protocol):
    """The Gauss-Newton approximation ``B`` to the Hessian at one point."""

    diagonal: Array
    """A positive estimate of the diagonal of ``B``."""

    def product(self, direction: Array) -> Array: ...

    def preconditioner(self, damping: float) -> Operator:
        """Return a cheap, positive definite approximation to the inverse of ``B + damping · diagonal``."""

    def matrix(self) -> Array | None:
        """Return ``B``, if the problem is small enough for a direct solve to pay."""


class Objective(Protocol):
    box: Box
    eps: float
    """The relative accuracy of the loss."""

    def evaluate(self, variables: Array) -> Point: ...

    def curvature(self, variables: Array) -> Curvature: ...
