"""What is known so far of a graph's values, while a start is being put together."""

import numpy as np

from sktensor_fusion._fit._pull_back import fit_variables
from sktensor_fusion._fit._terms import SignedParts
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Graph, Node, Values


def _is_plain(node: Node) -> bool:
    """Whether the node can take any values, so that its columns can be filled in one by one."""
    return node.is_variable or isinstance(node.structure, SignedParts)


class KnownValues:
    """NaN marks an entry that is still *open*. Once an entry has a value, it keeps it."""

    def __init__(self, graph: Graph, dtype: np.dtype, rng: np.random.Generator) -> None:
        self.graph, self.dtype, self.rng = graph, dtype, rng
        self._plain = {node: self._all_open(node) for node in graph.nodes if _is_plain(node)}
        for node, value in self._plain.items():
            if node.rules and node.rules.pinned is not None:
                value[...] = node.rules.pinned.reshape(node.shape)

    def _all_open(self, node: Node) -> Array:
        return np.full(node.shape, np.nan, self.dtype)

    def value(self, node: Node) -> Array:
        """Return the node's value. A structure that mixes its entries is all open as long as any of them is."""
        if node in self._plain:
            return self._plain[node]
        if node.structure is None:
            return np.asarray(node.constant, self.dtype)
        inputs = [self.value(each) for each in node.inputs]
        if not node.copies_columns and any(np.isnan(each).any() for each in inputs):
            return self._all_open(node)
        return np.asarray(node.structure.expand(node.structure._pack(inputs)), self.dtype)

    def count_open(self, node: Node) -> int:
        return int(np.isnan(self.value(node)).sum())

    def is_open(self, node: Node) -> bool:
        return self.count_open(node) > 0

    def is_open_structure(self, node: Node) -> bool:
        """Whether the node is open and can only be settled whole, by fitting the variables under it."""
        return self.is_open(node) and not node.copies_columns and not _is_plain(node)

    def blank_columns(self, node: Node) -> Array:
        """Tell which columns have no known entry."""
        return np.all(np.isnan(self.value(node)), axis=0)

    def rules(self, node: Node) -> AxisRules:
        """Return the rules of a CP factor that keeps the node's known entries, and its signs."""
        value = self.value(node)
        rules = AxisRules(node.shape[0], node.shape[1])
        if not np.isnan(value).all():
            rules.pinned = value
        is_nonnegative = np.array([leaf.is_nonnegative for leaf, _ in node.column_sources()])
        needs_bound = is_nonnegative & np.isnan(value).any(axis=0)
        if needs_bound.any():
            rules.tighten(lower=np.where(needs_bound, 0, -np.inf)[None])
        return rules

    def assign(self, node: Node, target: Array) -> None:
        """Fill in what is open under ``node``, so that it is close to ``target``. NaN there stays open, if it can."""
        target = np.asarray(target, self.dtype)
        if node in self._plain:
            current = self._plain[node]
            self._plain[node] = np.where(np.isnan(current), node.project(target), current)
        elif node.copies_columns:
            self._assign_to_sources(node, target)
        elif self.is_open(node):
            filled = np.where(np.isnan(target), self.rng.normal(size=node.shape), target)
            variables, _ = fit_variables(node, filled, self.rng)
            for variable, value in variables.items():
                self.assign(variable, value)

    def _assign_to_sources(self, node: Node, target: Array) -> None:
        sources = node.column_sources()
        for leaf in dict.fromkeys(leaf for leaf, _ in sources):
            part = self._all_open(leaf)
            for (owner, column), values in zip(sources, target.T, strict=True):
                if owner is leaf:
                    part[:, column] = values
            self.assign(leaf, part)

    def adopt(self, variables: Values) -> None:
        """Take those of the variables that belong to this graph."""
        for node, value in variables.items():
            if node in self._plain:
                self.assign(node, value)

    def variables(self) -> list[Array]:
        """Return a feasible value for each of the graph's variables. What is still open becomes 0."""
        values = {node: node.project(np.nan_to_num(value)) for node, value in self._plain.items()}
        for node in self._plain:
            if node.structure:
                parts, _ = fit_variables(node, values[node], self.rng)
                values |= parts
        return [values[node] for node in self.graph.variables]
