"""A problem of several data sets and penalties over one graph, and the method that suits it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from sktensor_fusion._fit._graph_objective import GraphObjective
from sktensor_fusion._fit._terms import DataTerm, Term
from sktensor_fusion._optimize._all_at_once import AllAtOnce
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._quasi_newton import LBFGS
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._graph import Graph, Node


class CoupledProblem:
    """Its iterates are lists with an array for each of ``graph.variables``."""

    def __init__(self, sets: dict[str, DataTerm], penalties: Sequence[Term]) -> None:
        self.sets, self.penalties = sets, penalties
        self.graph = Graph(node for term in (*sets.values(), *penalties) for node in term.nodes)
        self.dtype = np.result_type(float, *(term.data.dtype for term in sets.values()))
        self.resolution = max(term.data.resolution for term in sets.values())
        self.is_in_memory = all(term.data.is_in_memory for term in sets.values())
        self.is_structured = any(map(_ties_entries, self.graph.nodes))
        self.work = sum(term.data.n_stored * term.nodes[0].shape[1] for term in sets.values())

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin.sets = {name: replace(term, data=term.data.for_one_run()) for name, term in self.sets.items()}
        return twin

    def tempered(self) -> Self:
        """Return the problem on `TensorData.tempered` data sets, or itself if that changes none."""
        twin = copy.copy(self)
        twin.sets = {name: replace(term, data=term.data.tempered()) for name, term in self.sets.items()}
        is_unchanged = all(twin.sets[name].data is term.data for name, term in self.sets.items())
        return self if is_unchanged else twin

    def objective(self) -> GraphObjective:
        eps = max(term.data.eps for term in self.sets.values())
        return GraphObjective(self.graph, [*self.sets.values(), *self.penalties], self.dtype, eps)

    def values(self, variables: Factors) -> dict[Node, Array]:
        return self.graph.evaluate(dict(zip(self.graph.variables, variables, strict=True)), self.dtype)


def _ties_entries(node: Node) -> bool:
    """Whether the node has a structure that does more than select columns or set them side by side."""
    if not node.copies_columns:
        return node.structure is not None
    sources = node.column_sources()
    return len(set(sources)) < len(sources)


def best_coupled_method(problem: CoupledProblem) -> AllAtOnce:
    """With gaps each product with the Gramian is a pass over the data, which only stiff structures repay."""
    is_stiff = any(node.structure and not node.structure._is_linear for node in problem.graph.nodes)
    return GaussNewton() if is_stiff or all(term.data.is_complete for term in problem.sets.values()) else LBFGS()
