"""A CP problem as an `Objective` in one vector, for the all-at-once methods."""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from sktensor_fusion._optimize._all_at_once import AllAtOnceSolver
from sktensor_fusion._optimize._driver import Step
from sktensor_fusion._optimize._objective import Box, Operator, Point
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.kernels._equations import Gramian
from sktensor_fusion.kernels._products import without

MAX_DIRECT_VARIABLES = 300
_MIN_LAZY_CELLS = 2**19


class OnFactors(AllAtOnceSolver[CPProblem]):
    """An all-at-once method whose variables are the factors themselves."""

    def accepts(self, rules: AxisRules) -> bool:
        return rules.is_box and not rules.chain

    def steps(self, problem: CPProblem, start: Factors) -> Iterator[Step]:
        objective = CPObjective(problem)
        return self.method.steps(objective, flatten(problem.balance(start)), objective.unflatten)


def flatten(factors: Factors) -> Array:
    return np.concatenate(factors).ravel()


class CPObjective:
    def __init__(self, problem: CPProblem) -> None:
        self.problem, self.eps = problem, problem.data.eps
        self._rows = [slice(*ends) for ends in pairwise(np.cumsum((0, *problem.data.shape)).tolist())]
        self.box = Box.of([(rules, rules.size * rules.rank) for rules in problem.rules])
        densities = [problem.data.slice_density(axis) for axis in range(len(self._rows))]
        self.densities = np.concatenate([np.where(each > 0, each, each.max()) for each in densities])[:, None]

    def unflatten(self, variables: Array) -> list[Array]:
        stacked = variables.reshape(-1, self.problem.rank)
        return [stacked[rows] for rows in self._rows]

    def ridges(self, factors: Factors) -> list[Array]:
        return [self.problem.penalty.on_axis(factors, axis).ridge for axis in range(len(factors))]

    def evaluate(self, variables: Array) -> Point:
        factors, data = self.unflatten(variables), self.problem.data
        # The loss needs only half the products.
        if data.is_complete and data.is_in_memory and data.n_stored >= _MIN_LAZY_CELLS:
            loss = self.problem.loss(data.error_from(data.normal_equations(factors, 0), factors, 0), factors)
            return Point(variables, loss, lambda: self._error_and_gradient(factors)[1])
        error, gradient = self._error_and_gradient(factors)
        return Point(variables, self.problem.loss(error, factors), gradient)

    def _error_and_gradient(self, factors: Factors) -> tuple[float, Array]:
        error, gradient = self.problem.data.error_and_gradient(factors)
        if self.problem.alpha:
            gradient = [g + ridge * f for g, ridge, f in zip(gradient, self.ridges(factors), factors, strict=True)]
        return error, flatten(gradient) * (2 / self.problem.total)

    def curvature(self, variables: Array) -> "CPCurvature":
        return CPCurvature(self, self.unflatten(variables))


class CPCurvature:
    """The exact Gramian, with a block-Jacobi preconditioner that takes gaps to be spread evenly in each slice."""

    def __init__(self, objective: CPObjective, factors: list[Array]) -> None:
        self._objective, self._factors, self._data = objective, factors, objective.problem.data
        self._unit = 2 / objective.problem.total
        grams = [factor.T @ factor.conj() for factor in factors]
        self._local_gramians = np.array([reduce(np.multiply, without(grams, axis)) for axis in range(len(factors))])
        diagonals, self._ridge = np.einsum("nrr->nr", self._local_gramians), np.zeros(1)
        if objective.problem.alpha:
            ridges = np.array(objective.ridges(factors))
            self._ridge = np.repeat(ridges, self._data.shape, axis=0).ravel()
            diagonals += ridges / self._data.density
        # A vanished component has no curvature; any positive number serves, as it has no gradient either.
        diagonals += diagonals.real <= 1e-200
        self._roots = np.sqrt(diagonals.real)
        self.diagonal = (self._unit * diagonals.real.repeat(self._data.shape, axis=0) * objective.densities).ravel()

    @cached_property
    def _gramian(self) -> Gramian:
        return self._data.gramian(self._factors)

    def product(self, direction: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ direction
        return self._unit * (flatten(self._gramian(self._objective.unflatten(direction))) + self._ridge * direction)

    def preconditioner(self, damping: float) -> Operator:
        scales = self._roots[:, :, None] * self._roots[:, None, :]
        shift = max(damping, 1e-12) * np.eye(self._roots.shape[1])
        inverses = np.linalg.inv(self._local_gramians / scales + shift) / (scales * self._unit)

        def apply(vector: Array) -> Array:
            parts = map(np.matmul, self._objective.unflatten(vector), inverses)
            return (np.concatenate(list(parts)) / self._objective.densities).ravel()

        return apply

    def matrix(self) -> Array | None:
        return self._matrix

    @cached_property
    def _matrix(self) -> Array | None:
        matrix = self._data.gramian_matrix(self._factors) if len(self.diagonal) <= MAX_DIRECT_VARIABLES else None
        if matrix is not None:
            matrix.flat[:: len(matrix) + 1] += self._ridge
            matrix *= self._unit
        return matrix
