"""CP problems with structured factors, solved all at once through their variables."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sktensor_fusion._fit._graph_objective import GraphObjective
from sktensor_fusion._fit._graph_solver import graph_steps
from sktensor_fusion._fit._pull_back import arrange, fit_variables
from sktensor_fusion._fit._terms import ComponentRidgeTerm, DataTerm
from sktensor_fusion._optimize._all_at_once import AllAtOnceSolver
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Step, Stopping, minimise
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints import Conjugate
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Graph, Node, chain
from sktensor_fusion.constraints._resolve import sort_steps
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.models._maps import CPMap

_BRIEF = Stopping(50, 1e-4)


class Structured(AllAtOnceSolver[CPProblem]):
    """Unlike other solvers, it takes a start that need not have the structures."""

    def accepts(self, rules: AxisRules) -> bool:
        return rules.is_box

    def steps(self, problem: CPProblem, start: Factors) -> Iterator[Step]:
        nodes = factor_nodes(problem)
        return graph_steps(
            self.method,
            cp_objective(problem, nodes),
            nodes,
            impose_structures(problem, nodes, start, np.random.default_rng(0)),
        )


def cp_objective(problem: CPProblem, nodes: list[Node]) -> GraphObjective:
    terms = [
        DataTerm(nodes, 1 / problem.total, problem.data, CPMap(len(nodes))),
        ComponentRidgeTerm(nodes, bool(problem.alpha) / problem.total, problem.penalty),
    ]
    return GraphObjective(Graph(nodes), terms, problem.dtype, problem.data.eps)


def factor_nodes(problem: CPProblem) -> list[Node]:
    nodes = [_node(rules) for rules in problem.rules]
    for first, *others in problem.groups:
        for axis in others:
            shared = nodes[first]
            nodes[axis] = shared.through(Conjugate(), shared.shape) if axis in problem.conjugated else shared
    return nodes


def _node(rules: AxisRules) -> Node:
    if not rules.chain:
        return Node("", (rules.size, rules.rank), rules=rules)
    limits, structures, _ = sort_steps(rules.chain)
    return chain("", (rules.size, rules.rank), limits, structures)


def impose_structures(
    problem: CPProblem, nodes: list[Node], start: Factors, rng: np.random.Generator
) -> dict[Node, Array]:
    """Give the structured axes their structures one by one, each time refitting the axes that are still free."""
    fits = [fit_variables(node, factor, rng) for node, factor in zip(nodes, start, strict=True)]
    if all(np.linalg.norm(value - f) <= 1e-4 * np.linalg.norm(f) for (_, value), f in zip(fits, start, strict=True)):
        return {node: value for found, _ in fits for node, value in found.items()}
    rules = [AxisRules(r.size, r.rank) if node.structure else r for node, r in zip(nodes, problem.rules, strict=True)]
    factors = _refit(problem, rules, start)
    variables: dict[Node, Array] = {}
    for axis, node in enumerate(nodes):
        if node.structure:
            order, gains = arrange(node, factors[axis], rng)
            if all(each.has_interchangeable_columns for each in rules):
                factors = [factor[:, order] for factor in factors]
            found, value = fit_variables(node, factors[axis] * gains, rng)
            variables |= found
            rules[axis] = replace(rules[axis], pinned=value)
            factors = _refit(problem, rules, [*factors[:axis], value, *factors[axis + 1 :]])
    return variables | {node: factor for node, factor in zip(nodes, factors, strict=True) if node.is_variable}


def _refit(problem: CPProblem, rules: list[AxisRules], factors: Factors) -> list[Array]:
    if all(each.is_constant for each in rules):
        return list(factors)
    return minimise(Alternating(extrapolate=True), problem.with_rules(rules), factors, _BRIEF).factors
