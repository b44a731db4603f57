"""Running an all-at-once method on the variables of a graph."""

from collections.abc import Iterator
from typing import Any, Protocol

from sktensor_fusion._fit._graph_objective import GraphObjective
from sktensor_fusion._optimize._all_at_once import AllAtOnce, AllAtOnceSolver
from sktensor_fusion._optimize._driver import Problem, Step
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._graph import Node, Values


class GraphProblem(Problem, Protocol):
    def objective(self) -> GraphObjective: ...


class OnVariables(AllAtOnceSolver[Any]):
    """For a problem whose iterates are the variables of its graph."""

    def steps(self, problem: GraphProblem, start: Factors) -> Iterator[Step]:
        objective = problem.objective()
        return self.method.steps(objective, objective.flatten(start), objective.unflatten)


def graph_steps(method: AllAtOnce, objective: GraphObjective, nodes: list[Node], variables: Values) -> Iterator[Step]:
    """Descend on the variables under ``nodes``, which are the problem's factors."""

    def factors(vector: Array) -> list[Array]:
        values = objective.values(vector)
        return [values[node] for node in nodes]

    return method.steps(objective, objective.flatten([variables[node] for node in objective.graph.variables]), factors)
