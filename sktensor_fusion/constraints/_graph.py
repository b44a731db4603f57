"""Variables, constants and the structures between them, with the chain rule through all of it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.constraints._base import AxisRules, Constraint
from sktensor_fusion.constraints._structure import Structure


@dataclass(eq=False)
class Node:
    """A constant, a structure applied to other nodes, or else a variable."""

    name: str
    shape: Shape
    structure: Structure | None = None
    inputs: list["Node"] = field(default_factory=list)
    constant: Array | None = None
    rules: AxisRules | None = None
    """A variable's bounds and fixed entries, for it seen as a matrix: see `matrix_shape`."""

    @property
    def is_variable(self) -> bool:
        return self.structure is None and self.constant is None

    @property
    def is_nonnegative(self) -> bool:
        return self.rules is not None and bool(self.rules.lower.min() >= 0)

    @property
    def is_scalable(self) -> bool:
        """Whether the node can take any positive multiple of its value."""
        if self.structure is None:
            return self.constant is None and (self.rules is None or bool(self.rules.scale_free.all()))
        return self.structure._is_scalable and any(each.is_scalable for each in self.inputs)

    @property
    def copies_columns(self) -> bool:
        """Whether each column is a copy of a column of its inputs."""
        return self.structure is not None and self.structure._column_sources() is not None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def through(self, structure: Structure, shape: Shape) -> "Node":
        """Return the node of this shape that a structure makes of this one."""
        return Node(self.name, shape, structure._bind(shape, [matrix_shape(self.shape)])[0], [self])

    def project(self, value: Array) -> Array:
        return (
            value
            if self.rules is None
            else self.rules.project(value.reshape(matrix_shape(self.shape))).reshape(self.shape)
        )

    def column_sources(self) -> list[tuple["Node", int]]:
        """Follow each column of a matrix back through the structures that only copy columns."""
        copies = self.structure._column_sources() if self.structure else None
        if copies is None:
            return [(self, column) for column in range(self.shape[-1])]
        inner = [each.column_sources() for each in self.inputs]
        return [inner[part][column] for part, column in copies]


Values = Mapping[Node, Array]


def matrix_shape(shape: Shape) -> tuple[int, int]:
    return math.prod(shape[:-1]), shape[-1]


def variable(name: str, shape: Shape, limits: Iterable[Constraint] = ()) -> Node:
    """``limits`` are `NonNegative`, `Bounds` and `Fixed`."""
    rules = AxisRules(*matrix_shape(shape))
    for limit in limits:
        limit._restrict(rules)
    rules.check()
    return Node(name, shape, rules=None if rules.is_free else rules)


def chain(name: str, shape: Shape, limits: Sequence[Constraint], structures: Sequence[Structure]) -> Node:
    """Return the node of this shape that ``structures``, in their order, make of new variables within ``limits``."""
    if not structures:
        return variable(name, shape, limits)
    bound, shapes = structures[-1]._bind(shape)
    names = [name] if len(shapes) == 1 else [f"{name}.{part}" for part in range(len(shapes))]
    return Node(name, shape, bound, [chain(n, s, limits, structures[:-1]) for n, s in zip(names, shapes, strict=True)])


class Graph:
    """The nodes that some outputs depend on. Changes and gradients that are zero are left out of their dicts."""

    def __init__(self, outputs: Iterable[Node]) -> None:
        self.nodes: list[Node] = []
        for output in outputs:
            self._add(output)
        self.variables = [node for node in self.nodes if node.is_variable]
        self._maps = [(node, node.structure) for node in self.nodes if node.structure]

    def _add(self, node: Node) -> None:
        if node not in self.nodes:
            for each in node.inputs:
                self._add(each)
            self.nodes.append(node)

    def evaluate(self, variables: Values, dtype: np.dtype) -> dict[Node, Array]:
        values = {node: node.constant.astype(dtype, copy=False) for node in self.nodes if node.constant is not None}
        values.update(variables)
        for node, structure in self._maps:
            values[node] = np.asarray(structure.expand(_argument(node, structure, values)), dtype)
            if values[node].shape != node.shape:
                raise ValueError(
                    f"{structure!r}.expand gave shape {values[node].shape}, not {node.shape}; try check_structure."
                )
        return values

    def push_forward(self, values: Values, changes: Values) -> dict[Node, Array]:
        """Return the change of each node for these changes of the variables."""
        changes = dict(changes)
        for node, structure in self._maps:
            if any(each in changes for each in node.inputs):
                parts = [changes[each] if each in changes else np.zeros_like(values[each]) for each in node.inputs]
                change = structure.jacobian_product(_argument(node, structure, values), structure._pack(parts))
                changes[node] = np.asarray(change, values[node].dtype)
        return changes

    def pull_back(self, values: Values, gradients: Iterable[tuple[Node, Array]]) -> dict[Node, Array]:
        """Add up gradients with respect to any nodes, and carry them back to the variables."""
        totals: dict[Node, Array] = {}

        def add(pairs: Iterable[tuple[Node, Array]]) -> None:
            for node, gradient in pairs:
                totals[node] = totals[node] + gradient if node in totals else gradient

        add(gradients)
        for node, structure in reversed(self._maps):
            if node in totals:
                gradient = structure.adjoint(_argument(node, structure, values), totals[node])
                add(zip(node.inputs, structure._unpack(gradient), strict=True))
        return totals


def _argument(node: Node, structure: Structure, values: Values) -> Array:
    return structure._pack([values[each] for each in node.inputs])
