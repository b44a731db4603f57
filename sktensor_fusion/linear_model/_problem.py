"""LS-CPD as a problem for the all-at-once methods (Boussé et al., 2017, section 3.2)."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Self

import numpy as np

from sktensor_fusion._fit._graph_objective import GraphCurvature, GraphObjective
from sktensor_fusion._fit._graph_solver import graph_steps
from sktensor_fusion._fit._preconditioner import VariableGramian, column_gramians
from sktensor_fusion._fit._terms import ComponentRidgeTerm, Term
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._all_at_once import AllAtOnce, AllAtOnceSolver
from sktensor_fusion._optimize._driver import Solver, Step
from sktensor_fusion._optimize._objective import Operator, Point
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Graph, Node, Values
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._structured import factor_nodes, impose_structures
from sktensor_fusion.kernels._equations import Gramian
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import column_norms
from sktensor_fusion.models._maps import CPMap, LocalGramian
from sktensor_fusion.systems._system import System

PRECONDITIONERS = "auto", "none", "jacobi", "block-jacobi"
_MAX_DIRECT_VARIABLES, _MAX_BLOCK = 500, 300


class SystemProblem:
    """The squared residual plus the ridge of CP, under the constraints of CP.

    ``make`` gives the CP problem, with those constraints, of any tensor shaped like the solution. `cp` is that of a
    stand-in with the norm that the solution is expected to have, which is all that the ridge needs to know.
    """

    def __init__(self, system: System, make: Callable[[TensorData], CPProblem]) -> None:
        self.system, self.make = system, make
        shape = (*system.design.shape, system.rhs.shape[1])
        self.cp = make(ModelData([np.full((size, 1), size**-0.5, system.dtype) for size in shape]))
        self.resolution, self.work = system.eps**1.6, system.design.n_stored * self.cp.rank
        self.is_in_memory = system.design.is_in_memory

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin.system = copy.copy(self.system)
        return twin

    def residual(self, factors: Factors) -> Array:
        return self.system.weights.apply(self.system.linearised(factors).image) - self.system.rhs

    def loss(self, factors: Factors) -> float:
        return self.cp.loss(sum_of_squares(self.residual(factors)), factors)


@dataclass
class SystemTerm(Term):
    problem: SystemProblem

    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        system, residual = self.problem.system, self.problem.residual(arrays)
        return sum_of_squares(residual), system.linearised(arrays).pull(system.weights.adjoint(residual))

    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        """Those of a matrix with orthonormal columns."""
        return CPMap(len(arrays)).local_gramians(arrays, [np.ones((1, 1))] * len(arrays))

    def gramian(self, arrays: Factors) -> Gramian:
        linearised, weights = self.problem.system.linearised(arrays), self.problem.system.weights
        return lambda changes: linearised.pull(weights.adjoint(weights.apply(linearised.push(changes))))


class SystemObjective(GraphObjective):
    def __init__(self, problem: SystemProblem, nodes: list[Node], preconditioner: str, solves_directly: bool) -> None:
        terms = [SystemTerm(nodes, 1.0, problem), ComponentRidgeTerm(nodes, bool(problem.cp.alpha), problem.cp.penalty)]
        super().__init__(Graph(nodes), terms, problem.system.dtype, problem.system.eps)
        self.problem, self.nodes, self.kind = problem, nodes, preconditioner
        is_small = sum(node.size for node in nodes) <= _MAX_DIRECT_VARIABLES
        self.is_direct = solves_directly and preconditioner == "auto" and is_small and all(n.is_variable for n in nodes)

    def evaluate(self, variables: Array) -> Point:
        """The loss needs only half the products, and after the last step nothing else is needed."""
        if self.problem.cp.is_structured:
            return super().evaluate(variables)
        values, evaluate = self.values(variables), super().evaluate
        with np.errstate(all="ignore"):
            loss = self.problem.loss([values[node] for node in self.nodes])
        return Point(variables, loss if np.isfinite(loss) else np.inf, lambda: evaluate(variables).gradient)

    def curvature(self, variables: Array) -> "SystemCurvature":
        return SystemCurvature(self, self.values(variables))


class SystemCurvature(GraphCurvature):
    """The preconditioners of section 3.2.3. A variable behind a structure keeps the general one."""

    def __init__(self, objective: SystemObjective, values: Values) -> None:
        self._system, factors = objective, [values[node] for node in objective.nodes]
        system, penalty = objective.problem.system, objective.problem.cp.penalty
        self._linearised, self._factors = system.linearised(factors), factors
        self._ridges = [penalty.on_axis(factors, axis).ridge for axis in range(len(factors))]
        super().__init__(objective, values)

    def own_gramians(self) -> dict[Node, VariableGramian]:
        objective, factors = self._system, self._factors
        is_whole = objective.kind == "block-jacobi" or (
            objective.kind == "auto" and max(map(len, factors[:-1])) <= _MAX_BLOCK
        )
        if self._matrix is not None:
            diagonals = objective.unflatten(self._matrix.diagonal().real)
            return {
                n: column_gramians(d.T, np.zeros(n.shape[1]))
                for n, d in zip(objective.graph.variables, diagonals, strict=True)
            }
        gramians = self._linearised.local_gramians(objective.problem.system.weights, is_whole)
        if gramians is None:
            return {}
        first = factors[0].T
        images = gramians[0] * first if gramians[0].ndim == 2 else (gramians[0] @ first[:, :, None])[:, :, 0]
        targets = np.sum(first.conj() * images, axis=1).real[:, None] * np.ones(len(factors[-1]))
        gramians = [*((local.T * column_norms(factors[-1]) ** 2).T for local in gramians), targets]
        totals: dict[Node, tuple[Array, Array]] = {}
        for node, local, ridge in zip(objective.nodes, gramians, self._ridges, strict=True):
            if node.structure and not objective.problem.cp.is_structured:  # The conjugate of a tied factor.
                node, local = node.inputs[0], local.conj()
            earlier = totals.get(node, (0, 0))
            totals[node] = earlier[0] + 2 * local, earlier[1] + 2 * ridge
        return {node: column_gramians(*total) for node, total in totals.items() if node.is_variable}

    def preconditioner(self, damping: float) -> Operator:
        return (lambda vector: vector) if self._system.kind == "none" else super().preconditioner(damping)

    def product(self, direction: Array) -> Array:
        return super().product(direction) if self._matrix is None else self._matrix @ direction

    def matrix(self) -> Array | None:
        return self._matrix

    @cached_property
    def _matrix(self) -> Array | None:
        objective = self._system
        matrix = self._linearised.gramian_matrix(objective.problem.system.weights) if objective.is_direct else None
        if matrix is None:
            return None
        matrix[np.diag_indices_from(matrix)] += np.repeat(self._ridges, list(map(len, self._factors)), axis=0).ravel()
        if len(objective.graph.variables) < len(objective.nodes):
            copies = np.block(
                [[np.eye(n.size, v.size) * (n is v) for v in objective.graph.variables] for n in objective.nodes]
            )
            matrix = copies.T @ matrix @ copies
        return 2 * matrix


class OnSystem(AllAtOnceSolver[SystemProblem]):
    def __init__(self, method: AllAtOnce, preconditioner: str = "auto") -> None:
        super().__init__(method)
        self.preconditioner = preconditioner

    def accepts(self, rules: AxisRules) -> bool:
        return rules.is_box

    def steps(self, problem: SystemProblem, start: Factors) -> Iterator[Step]:
        nodes = factor_nodes(problem.cp)
        if problem.cp.is_structured:
            variables = impose_structures(problem.make(ModelData(start)), nodes, start, np.random.default_rng(0))
        else:
            variables = dict(zip(nodes, problem.cp.balance(problem.cp.project(start)), strict=True))
        objective = SystemObjective(problem, nodes, self.preconditioner, self.name == "nls")
        return graph_steps(self.method, objective, nodes, variables)


class AsFound(Solver[SystemProblem]):
    """For the methods whose start is their answer."""

    patience = 0

    def __init__(self, name: str) -> None:
        self.name = name

    def accepts(self, rules: AxisRules) -> bool:
        return rules.is_box

    def steps(self, problem: SystemProblem, start: Factors) -> Iterator[Step]:
        return repeat(Step(problem.loss(start), list(start)))
