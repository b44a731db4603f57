"""A sum of terms over a graph, as an `Objective` in one vector of all its variables."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sktensor_fusion._fit._preconditioner import VariableGramian, variable_gramians
from sktensor_fusion._fit._terms import Term
from sktensor_fusion._optimize._objective import Box, Operator, Point
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._graph import Graph, Node, Values
from sktensor_fusion.kernels._equations import Gramian


class GraphObjective:
    def __init__(self, graph: Graph, terms: Sequence[Term], dtype: np.dtype, eps: float) -> None:
        self.graph, self.terms, self.dtype, self.eps = graph, [term for term in terms if term.weight], dtype, eps
        self._ends = np.cumsum([node.size for node in graph.variables])[:-1]
        self.box = Box.of([(node.rules, node.size) for node in graph.variables])

    def flatten(self, arrays: Factors) -> Array:
        return np.concatenate([array.ravel() for array in arrays], dtype=self.dtype)

    def unflatten(self, variables: Array) -> list[Array]:
        pieces = np.split(variables, self._ends)
        return [piece.reshape(node.shape) for piece, node in zip(pieces, self.graph.variables, strict=True)]

    def by_node(self, variables: Array) -> dict[Node, Array]:
        return dict(zip(self.graph.variables, self.unflatten(variables), strict=True))

    def values(self, variables: Array) -> dict[Node, Array]:
        return self.graph.evaluate(self.by_node(variables), self.dtype)

    def pull_back(self, values: Values, gradients: Sequence[Factors]) -> Array:
        """Turn each term's derivatives of half its value into a derivative of the loss."""
        pairs = (
            (node, 2 * term.weight * gradient)
            for term, own in zip(self.terms, gradients, strict=True)
            for node, gradient in zip(term.nodes, own, strict=True)
        )
        totals = self.graph.pull_back(values, pairs)
        return self.flatten([totals[node] if node in totals else np.zeros(node.shape) for node in self.graph.variables])

    def evaluate(self, variables: Array) -> Point:
        """A trial step may leave the domain of a structure. The loss is then infinite, and the step is cut."""
        with np.errstate(all="ignore"):
            try:
                values = self.values(variables)
                results = [term.evaluate([values[node] for node in term.nodes]) for term in self.terms]
                gradient = self.pull_back(values, [gradients for _, gradients in results])
                loss = sum(term.weight * value for term, (value, _) in zip(self.terms, results, strict=True))
                if math.isfinite(loss) and np.isfinite(gradient).all():
                    return Point(variables, loss, gradient)
            except np.linalg.LinAlgError:
                pass
        return Point(variables, math.inf, np.zeros_like(variables))

    def curvature(self, variables: Array) -> "GraphCurvature":
        return GraphCurvature(self, self.values(variables))


class GraphCurvature:
    """Equation 20 of Sorber, Van Barel and De Lathauwer (2015), preconditioned variable by variable."""

    def __init__(self, objective: GraphObjective, values: Values) -> None:
        self._objective, self._values = objective, values
        uses = [
            (node, local._replace(scale=2 * term.weight * local.scale))
            for term in objective.terms
            for node, local in zip(term.nodes, term.local_gramians([values[node] for node in term.nodes]), strict=True)
            if np.any(local.scale)
        ]
        self._variable_gramians = variable_gramians(objective.graph, values, uses, self.own_gramians())
        self.diagonal = np.concatenate([local.diagonal.ravel() for local in self._variable_gramians])

    def own_gramians(self) -> dict[Node, VariableGramian]:
        """Return better local Gramians for any variables than the terms' own approximations give."""
        return {}

    @cached_property
    def _gramians(self) -> list[Gramian]:
        return [term.gramian([self._values[node] for node in term.nodes]) for term in self._objective.terms]

    def product(self, direction: Array) -> Array:
        objective, values = self._objective, self._values
        changes = objective.graph.push_forward(values, objective.by_node(direction))
        images = [
            gramian([changes[node] if node in changes else np.zeros_like(values[node]) for node in term.nodes])
            for term, gramian in zip(objective.terms, self._gramians, strict=True)
        ]
        return objective.pull_back(values, images)

    def preconditioner(self, damping: float) -> Operator:
        objective, inverses = self._objective, [local.inverse(max(damping, 1e-10)) for local in self._variable_gramians]
        return lambda vector: objective.flatten(
            [inverse(part) for inverse, part in zip(inverses, objective.unflatten(vector), strict=True)]
        )

    def matrix(self) -> Array | None:
        return None
