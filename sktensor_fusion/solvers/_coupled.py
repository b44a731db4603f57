"""A problem of several data sets and penalties over one graph, and its solver."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._graph import Graph, Node
from sktensor_fusion.solvers._all_at_once import AllAtOnce
from sktensor_fusion.solvers._driver import Solver, Step
from sktensor_fusion.solvers._gauss_newton import GaussNewton
from sktensor_fusion.solvers._graph_objective import GraphObjective
from sktensor_fusion.solvers._quasi_newton import LBFGS
from sktensor_fusion.solvers._terms import DataTerm, Term


class CoupledProblem:
    """Its iterates are lists with an array for each of ``graph.variables``."""

    def __init__(self, sets: dict[str, DataTerm], penalties: Sequence[Term], alpha: float) -> None:
        self.sets, self.penalties, self.alpha = sets, penalties, alpha
        self.graph = Graph(node for term in (*sets.values(), *penalties) for node in term.nodes)
        self.dtype = np.result_type(float, *(term.data.dtype for term in sets.values()))
        self.resolution = max(term.data.resolution for term in sets.values())
        self.work = sum(term.data.n_stored * term.nodes[0].shape[1] for term in sets.values())

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin.sets = {name: replace(term, data=term.data.for_one_run()) for name, term in self.sets.items()}
        return twin

    def objective(self) -> GraphObjective:
        eps = max(term.data.eps for term in self.sets.values())
        return GraphObjective(self.graph, [*self.sets.values(), *self.penalties], self.dtype, eps)

    def values(self, variables: Factors) -> dict[Node, Array]:
        return self.graph.evaluate(dict(zip(self.graph.variables, variables, strict=True)), self.dtype)

    def best_method(self) -> AllAtOnce:
        """With gaps each product with the Gramian is a pass over the data, which only stiff structures repay."""
        is_stiff = any(node.structure and not node.structure._is_linear for node in self.graph.nodes)
        return GaussNewton() if is_stiff or all(term.data.is_complete for term in self.sets.values()) else LBFGS()


@dataclass
class Coupled(Solver[CoupledProblem]):
    method: AllAtOnce

    def __post_init__(self) -> None:
        self.name, self.patience = self.method.name, self.method.patience

    def steps(self, problem: CoupledProblem, start: Factors) -> Iterator[Step]:
        objective = problem.objective()
        for point in self.method.points(objective, objective.flatten(start)):
            yield Step(point.loss, objective.unflatten(point.variables))
