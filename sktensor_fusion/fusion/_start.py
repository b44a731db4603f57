"""A start for a coupled problem: each data set in turn is decomposed, with the factors found so far held fixed."""

from collections.abc import Iterator, Sequence
from itertools import chain, repeat

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._fit._graph_solver import OnVariables
from sktensor_fusion._fit._pull_back import fit_variables
from sktensor_fusion._fit._starts import guarding_ridge
from sktensor_fusion._fit._terms import DataTerm, SignedParts
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._optimize._search import CHEAP_WORK, Start, best_start
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Node, Values
from sktensor_fusion.decomposition._block_terms._algebraic import block_term_subspaces
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import named_start, searched_start
from sktensor_fusion.decomposition._cp._structured import impose_structures
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.kernels._products import column_norms
from sktensor_fusion.models._maps import CPMap, LocalGramian


def coupled_start(
    name: str,
    solver: OnVariables,
    stopping: Stopping,
    problem: CoupledProblem,
    rng: np.random.Generator,
    given: Values | None = None,
) -> Start:
    """``given`` holds the values of any nodes that the user or an earlier fit supplies."""
    names = chain([name], repeat("random"))
    starts = (Start(_Builder(problem, each, stopping, rng).build(given or {}), each) for each in names)
    if name != "auto" or given or problem.work > CHEAP_WORK:
        return next(starts)
    # Structures can approach a smooth truth ever more closely, so tiny losses would never agree.
    return best_start(problem, starts, solver, stopping, slack=1e-5)


def _is_plain(node: Node) -> bool:
    """Whether the node can take any values, so that its columns can be filled in one by one."""
    return node.is_variable or isinstance(node.structure, SignedParts)


class _Builder:
    def __init__(self, problem: CoupledProblem, name: str, stopping: Stopping, rng: np.random.Generator) -> None:
        self.problem, self.name, self.rng = problem, name, rng
        self.brief = stopping.at_most(50 if problem.work <= CHEAP_WORK else 5, 1e-4)
        # NaN marks what is not known yet.
        self.known = {
            node: np.full(node.shape, np.nan, problem.dtype) for node in problem.graph.nodes if _is_plain(node)
        }
        for node, value in self.known.items():
            if node.rules and node.rules.pinned is not None:
                value[...] = node.rules.pinned.reshape(node.shape)

    def build(self, given: Values) -> list[Array]:
        for node, value in given.items():
            self.assign(node, value)
        # Tensors come first, because unlike matrices they determine their components.
        terms = sorted(
            self.problem.sets.values(),
            key=lambda t: (not t.weight, t.model.order < 3, -t.weight * t.data.sum_of_squares),
        )
        # A data set leaves open the components that it lacks, and the second occurrence of a factor.
        tried: dict[int, int] = {}
        for _ in range(2):
            for number, term in enumerate(terms):
                for _ in term.nodes:
                    unknown = sum(np.isnan(self.value(node)).sum() for node in term.nodes)
                    if unknown and tried.get(number) != unknown:
                        tried[number] = unknown
                        (self.decompose if isinstance(term.model, CPMap) else self.project)(term)
        variables = {node: node.project(np.nan_to_num(value)) for node, value in self.known.items()}
        for node in [node for node in variables if node.structure]:
            variables |= fit_variables(node, variables[node], self.rng)[0]
        return [variables[node] for node in self.problem.graph.variables]

    def value(self, node: Node) -> Array:
        if node in self.known:
            return self.known[node]
        if node.structure is None:
            return np.asarray(node.constant, self.problem.dtype)
        inputs = [self.value(each) for each in node.inputs]
        if not node.copies_columns and any(np.isnan(each).any() for each in inputs):
            return np.full(node.shape, np.nan, self.problem.dtype)
        return np.asarray(node.structure.expand(node.structure._pack(inputs)), self.problem.dtype)

    def is_open(self, *nodes: Node) -> bool:
        return any(np.isnan(self.value(node)).any() for node in nodes)

    def assign(self, node: Node, target: Array) -> None:
        """Fill in what is not known yet under ``node``, so that it is close to ``target``."""
        target, sources = np.asarray(target, self.problem.dtype), node.column_sources()
        if node in self.known:
            self.known[node] = np.where(np.isnan(self.known[node]), node.project(target), self.known[node])
        elif node.copies_columns:
            for leaf in dict.fromkeys(leaf for leaf, _ in sources):
                part = np.full(leaf.shape, np.nan, target.dtype)
                for (owner, column), values in zip(sources, target.T, strict=True):
                    if owner is leaf:
                        part[:, column] = values
                self.assign(leaf, part)
        elif self.is_open(node):
            self.adopt(
                fit_variables(node, np.where(np.isnan(target), self.rng.normal(size=node.shape), target), self.rng)[0]
            )

    def adopt(self, variables: Values) -> None:
        for node, value in variables.items():
            self.assign(node, value)

    def decompose(self, term: DataTerm) -> None:
        nodes, data = term.nodes[: term.model.order], term.data
        rules = [self.rules(node) for node in nodes]
        cp, solver = CPProblem(data, rules, guarding_ridge(data)), Alternating(extrapolate=True)
        if sum(not each.is_constant for each in rules) < 2:  # The problem is linear, and needs no search.
            ones = [np.ones((size, cp.rank), cp.dtype) for size in cp.data.shape]
            factors = minimise(solver, cp, cp.match_magnitude(cp.project(ones)), self.brief).factors
        elif self.name == "auto":
            factors = searched_start(cp, solver, self.brief, self.rng).factors
        else:
            start = named_start(cp, self.name, self.rng)
            factors = minimise(solver, cp, start.factors, self.brief).factors
        order = self.shared_first(term, rules, factors)
        factors = [factor[:, order] for factor in cp.balance(factors)]
        scaled, weights = self.share_scale(term, cp, factors)
        if any(map(self.is_open_structure, nodes)):
            self.impose(nodes, cp, [*map(np.nan_to_num, scaled), *factors[len(nodes) :]])
        else:
            self.commit(term, scaled, weights)

    def is_open_structure(self, node: Node) -> bool:
        return self.is_open(node) and not node.copies_columns and not _is_plain(node)

    def impose(self, nodes: Sequence[Node], cp: CPProblem, factors: list[Array]) -> None:
        """Settle only the structured factors. The others are fitted to them in the next round."""
        own = [Node("", factor.shape, rules=rules) for factor, rules in zip(factors, cp.rules, strict=True)]
        for axis, node in enumerate(nodes):
            own[axis] = node if self.is_open_structure(node) else own[axis]
        variables = impose_structures(cp, own, factors, self.rng)
        self.adopt({node: value for node, value in variables.items() if node in self.known})

    def commit(self, term: DataTerm, factors: list[Array], weights: Array) -> None:
        """Settle the factors in turn. After one that occurs again, the rest wait for the next round."""
        nodes = term.nodes[: term.model.order]
        columns = [
            source for node in nodes for source in dict.fromkeys(node.column_sources()) if self.is_open(source[0])
        ]
        for node, factor in zip(nodes, factors, strict=True):
            self.assign(node, factor)
            if any(columns.count(each) > 1 for each in node.column_sources()):
                return
        if term.model.axes[-1] is None:
            self.assign(
                term.nodes[-1], np.where(np.isnan([factor[0] for factor in factors]).any(axis=0), np.nan, weights)
            )

    def rules(self, node: Node) -> AxisRules:
        value, rules = self.value(node), AxisRules(node.shape[0], node.shape[1])
        is_open = np.isnan(value).any(axis=0)
        rules.pinned = None if np.isnan(value).all() else value
        is_nonnegative = np.array([leaf.is_nonnegative for leaf, _ in node.column_sources()])
        if np.any(is_open & is_nonnegative):
            rules.tighten(lower=np.where(is_open & is_nonnegative, 0, -np.inf)[None])
        return rules

    def share_scale(self, term: DataTerm, cp: CPProblem, factors: list[Array]) -> tuple[list[Array], Array]:
        """Give equal root mean squares to the columns that are still open, the weights among them.

        Those of a component that has vanished stay open, as NaN.
        """
        order = term.model.order
        is_open = np.array([np.isnan(self.value(node)).all(axis=0) for node in term.nodes[:order]])
        levels = np.where(is_open, [column_norms(f) / np.sqrt(len(f)) for f in factors[:order]], 1)
        total = levels.prod(axis=0) * (factors[-1][0] if len(factors) > order else 1) / term.model.gain
        is_vanished = np.prod([column_norms(factor) for factor in factors], axis=0) <= 1e-6 * cp.magnitude
        weights = self.value(term.nodes[-1]) if len(term.nodes) > order else np.ones(cp.rank)
        total = total / np.where(np.isnan(weights) | (weights == 0), 1, weights)
        share = np.abs(total) ** (1 / np.maximum(is_open.sum(axis=0) + np.isnan(weights), 1))
        gains = np.where(is_open, share / np.where(levels > 0, levels, 1), 1)
        if not np.isnan(weights).all():  # Then the first open column takes the sign.
            gains = np.where(is_open & (is_open.cumsum(axis=0) == 1), gains * np.sign(total), gains)
        gains = np.where(is_open & is_vanished, np.nan, gains)
        return [factor * gain for factor, gain in zip(factors, gains, strict=False)], share * np.sign(total)

    def shared_first(self, term: DataTerm, rules: list[AxisRules], factors: list[Array]) -> Array:
        """Put the components that other data sets also show into the columns that those share."""
        rank = rules[0].rank
        affinity, order = np.zeros((rank, rank)), np.arange(rank)
        for node, factor in zip(term.nodes[: len(rules)], factors, strict=False):
            for other, axis, used in self.other_uses(term, node):
                basis = other.data.subspace(axis, other.nodes[0].shape[1], self.rng)
                affinity += np.outer(
                    used, column_norms(basis.conj().T @ factor) / np.maximum(column_norms(factor), 1e-300)
                )
        loose = np.flatnonzero(
            np.all([np.isnan(self.value(node)).all(axis=0) for node in term.nodes[: len(rules)]], axis=0)
        )
        if affinity.any():
            order[loose] = loose[linear_sum_assignment(affinity[np.ix_(loose, loose)], maximize=True)[1]]
        return order

    def other_uses(self, term: DataTerm, node: Node) -> Iterator[tuple[DataTerm, int, Array]]:
        """Yield the other data sets' axes that use some, but not all, of the node's columns."""
        for other in self.problem.sets.values():
            for axis, each in zip(other.model.axes, other.nodes, strict=True):
                if other is not term and axis is not None:
                    used = np.array([source in each.column_sources() for source in node.column_sources()])
                    if used.any() and not used.all():
                        yield other, axis, used

    def project(self, term: DataTerm) -> None:
        """Block terms: factors from the singular subspaces, and the cores in turn by projection onto them."""
        cores = [number for number, axis in enumerate(term.model.axes) if axis is None]
        data, ranks = term.data, np.array([term.nodes[number].shape for number in cores])
        core, bases = data.compress([int(ranks.sum(axis=0).max())] * len(data.shape), self.rng)
        found = (
            None
            if core is None or len(cores) == 1 or self.name == "random"
            else block_term_subspaces(core, ranks, self.rng)
        )
        level = (data.sum_of_squares / data.density / data.size / term.model.gain**2) ** (0.5 / (len(bases) + 1)) or 1
        for axis, (basis, ends) in enumerate(zip(bases, ranks.cumsum(axis=0).T, strict=True)):
            columns = basis[:, : ends[-1]] if found is None else basis @ found[axis]
            if columns.shape[1] < ends[-1] or (found is None and (len(cores) > 1 or self.name == "random")):
                columns = columns @ self.rng.standard_normal((columns.shape[1], ends[-1])) / np.sqrt(ends[-1])
            nodes = [node for node, own in zip(term.nodes, term.model.axes, strict=True) if own == axis]
            for node, part in zip(nodes, np.hsplit(columns * np.sqrt(len(basis)) * level, ends[:-1]), strict=True):
                self.assign(node, part)
        arrays = [np.nan_to_num(self.value(node)) for node in term.nodes]
        for number in cores * (1 if len(cores) == 1 else 10):
            gradients, gramians = term.evaluate(arrays)[1], term.local_gramians(arrays)
            inverse = LocalGramian(-1 / gramians[number].scale, [np.linalg.pinv(g) for g in gramians[number].grams])
            arrays[number] = arrays[number] + inverse.apply(gradients[number])
        for number in cores:
            self.assign(term.nodes[number], arrays[number])
