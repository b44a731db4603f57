"""What the alternating loop asks of a problem, whatever its model."""

from typing import Protocol

from sktensor_fusion._optimize._driver import Problem
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._equations import NormalEquations


class Multilinear(Problem, Protocol):
    """A problem that is linear least squares in each of its arrays, given the others."""

    slots: list[int]
    """The places in the list of arrays that a sweep updates, in order."""
    n_damped: int
    """How many of the arrays, from the first on, take a proximal term."""
    degree: int
    """How many arrays share the scale of the model."""

    def equations(self, factors: Factors, slot: int) -> NormalEquations: ...

    def update(self, equations: NormalEquations, factors: Factors, slot: int) -> Array:
        """Return a feasible array that is no worse than the present one."""

    def error_from(self, equations: NormalEquations, factors: Factors, slot: int) -> float:
        """Return the squared error, given the latest `equations`."""

    def loss(self, squared_error: float, factors: Factors) -> float: ...

    def project(self, factors: Factors) -> list[Array]: ...

    def match_magnitude(self, factors: Factors) -> list[Array]: ...
