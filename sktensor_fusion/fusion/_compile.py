"""Turning a `Model` into nodes. Shapes flow from the data and the ranks back to the variables."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from sktensor_fusion._capacity import require_memory
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Shape
from sktensor_fusion._validation import check_integer
from sktensor_fusion.constraints import Columns, Structure
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.constraints._combinations import Tiling
from sktensor_fusion.constraints._graph import Node, matrix_shape, variable
from sktensor_fusion.constraints._penalties import PenaltyConstraint
from sktensor_fusion.constraints._resolve import check_field, sort_steps
from sktensor_fusion.constraints._structure import Combination, Hint
from sktensor_fusion.fusion._language import CP, Factor, Model, TuckerTerm, Variable, describe
from sktensor_fusion.fusion._wiring import Wiring, blaming
from sktensor_fusion.models._maps import BlockTermMap, CPMap, ModelMap


def compile_model(
    model: Model, axes: Mapping[str, Sequence[Hashable]], rank: int, alpha: float, wiring: Wiring
) -> None:
    factorizations = model.factorizations
    if len(axes) == len(factorizations) == 1:
        factorizations = dict(zip(axes, factorizations.values(), strict=True))
    if set(factorizations) != set(axes):
        raise ValueError(f"model factorizes the data sets {list(factorizations)}, but X has {list(axes)}.")
    compiler = _Compiler(wiring, rank, [factor for each in factorizations.values() for _, factor in each._parts()])
    compiled = {}
    while waiting := [name for name in axes if name not in compiled]:
        # Stated ranks go first, since they may settle those of the data sets that share their variables.
        name = next((name for name in waiting if compiler.states_ranks(factorizations[name])), waiting[0])
        with blaming(f"Data set {name!r}"):
            compiled[name] = compiler.factorization(name, factorizations[name], axes[name])
    for name in axes:
        wiring.add_set(name, *compiled[name])
    if alpha:
        wiring.add_ridges(alpha)


class _Compiler:
    def __init__(self, wiring: Wiring, rank: int, factors: list[Any]) -> None:
        self.wiring, self.rank = wiring, rank
        self.declared: dict[str, Variable] = {}
        self.built: dict[Factor, Node] = {}
        self.declare(factors)

    def declare(self, factor: Any) -> None:
        is_declaration = isinstance(factor, Variable) and (
            factor.constraints or factor.shape or factor.init is not None
        )
        if is_declaration and self.declared.setdefault(factor.name, factor) is not factor:
            raise ValueError(f"model declares variable {factor.name!r} twice; reuse one Variable, or its name.")
        for part in (
            factor if isinstance(factor, list | tuple) else [factor.source] if isinstance(factor, Factor) else []
        ):
            self.declare(part)

    def states_ranks(self, each: Any) -> bool:
        with blaming("model"):
            if isinstance(each, CP):
                return bool(each.rank or any(self.hint(factor)[1] for _, factor in each._parts()))
            return all(
                term.ranks or self.shape(term.core) for term in ([each] if isinstance(each, TuckerTerm) else each.terms)
            )

    def factorization(self, name: str, each: Any, axes: Sequence[Hashable]) -> tuple[list[Node], ModelMap]:
        order, gain = len(axes), 1 / self.wiring.units[name].value
        if isinstance(each, CP):
            weights = [] if each.weights is None else [each.weights]
            rank = self.width([*each.factors, *weights]) if each.rank is None else each.rank
            nodes = self.factors(name, each.factors, axes, [rank] * order)
            return nodes + [self.part("weights", w, (rank,)) for w in weights], CPMap(order, bool(weights), gain)
        terms, nodes = [each] if isinstance(each, TuckerTerm) else each.terms, []
        for number, term in enumerate(terms):
            core = f"{name}.core{number if len(terms) > 1 else ''}" if term.core is None else term.core
            known = term.ranks or self.shape(core) or [None] * len(term.factors)
            if not isinstance(known, Sequence) or len(known) != len(term.factors):
                raise ValueError(f"the ranks {known} do not fit {len(term.factors)} factors")
            ranks = [
                self.width([factor]) if rank is None else rank for rank, factor in zip(known, term.factors, strict=True)
            ]
            nodes += [*self.factors(name, term.factors, axes, ranks), self.part("core", core, tuple(ranks))]
        return nodes, BlockTermMap(order, len(terms), gain)

    def factors(self, name: str, factors: Sequence[Any], axes: Sequence[Hashable], ranks: Sequence[int]) -> list[Node]:
        if len(factors) != len(axes):
            raise ValueError(f"it has the axes {tuple(axes)}, but its factorization has {len(factors)} factors")
        nodes = []
        for factor, axis, size, rank in zip(factors, axes, self.wiring.data[name].shape, ranks, strict=True):
            check_integer("rank", rank)
            require_memory(
                int(rank) * (size + int(rank)), np.dtype(float), f"A factor of rank {rank}", "Lower the rank."
            )
            nodes.append(self.part(f"axis {axis!r}", factor, (size, int(rank))))
            if isinstance(factor, str | Variable):
                self.wiring.factors.setdefault(nodes[-1].name, nodes[-1])
        return nodes

    def part(self, role: str, factor: Any, shape: Shape) -> Node:
        with blaming(f"{role}, factor {describe(factor)}"):
            return self.build(factor, shape)

    def width(self, factors: Sequence[Any]) -> int:
        """A number of columns that is stated wins. Otherwise each open one is ``n_components``."""
        stated = [self.hint(factor)[1] for factor in factors]
        return next(filter(None, stated), 0) or max(self.hint(factor, self.rank)[1] or self.rank for factor in factors)

    def shape(self, factor: Any) -> tuple[int | None, ...] | None:
        """What is known of the shape of a variable or a constant."""
        if not isinstance(factor, str | Variable):
            return np.shape(factor) if isinstance(factor, np.ndarray) else None
        name = factor if isinstance(factor, str) else factor.name
        if name in self.wiring.variables:
            return self.wiring.variables[name].shape
        declared = self.declared.get(name, Variable(name))
        return declared.shape if declared.init is None else np.shape(declared.init)

    def hint(self, factor: Any, default: int | None = None) -> Hint:
        if isinstance(factor, list | tuple):
            structure, parts = self.tiling(factor)
            rows = structure._rows([self.tile_hint(part, structure, default) for part in parts])
            widths = [sum(filter(None, (hint[1] for hint in row))) for row in rows if all(hint[1] for hint in row)]
            return None, next(iter(widths), None)
        if isinstance(factor, Factor):
            if factor in self.built:
                return matrix_shape(self.built[factor].shape)
            structures = [step for step in factor.steps if isinstance(step, Structure)]
            hints = [self.hint(part, default) for part in self.inputs(factor.source, structures)]
            for structure in structures:
                hints = [structure._hint(hints)]
            return hints[0]
        shape = self.shape(factor) or (None,)
        return shape[0] if len(shape) == 2 else None, shape[-1] or default

    def tile_hint(self, part: Any, tiling: Tiling, default: int | None = None) -> Hint:
        """Side by side, a number or a vector is one column."""
        is_column = not isinstance(part, str | Variable | Factor | list | tuple) and np.ndim(part) < 2
        return (None, 1) if is_column and (len(tiling.row_lengths) == 1 or np.ndim(part)) else self.hint(part, default)

    @staticmethod
    def tiling(factor: Sequence[Any]) -> tuple[Tiling, list[Any]]:
        if not factor:
            raise ValueError("a list of sub-factors is empty")
        rows = factor if all(isinstance(row, list | tuple) for row in factor) else [factor]
        return Tiling([len(row) for row in rows]), [part for row in rows for part in row]

    @staticmethod
    def inputs(source: Any, structures: Sequence[Any]) -> list[Any]:
        if not (structures and isinstance(structures[0], Combination)):
            return [source]
        if not isinstance(source, list | tuple) or len(source) < 2:
            raise ValueError(f"{structures[0]!r} takes a list of inputs")
        return list(source)

    def build(self, factor: Any, shape: Shape) -> Node:
        if isinstance(factor, list | tuple):
            tiling, parts = self.tiling(factor)
            return self.apply(tiling, parts, [self.tile_hint(part, tiling) for part in parts], shape)
        if isinstance(factor, str | Variable):
            node = self.variable(getattr(factor, "name", str(factor)), shape)
        elif isinstance(factor, Factor):
            node = self.built.get(factor) or self.chain(factor.source, factor.steps, shape)
            self.built[factor] = node
            if factor.name and self.wiring.factors.setdefault(factor.name, node) is not node:
                raise ValueError(f"two different factors are named {factor.name!r}")
        else:
            return self.constant(factor, shape)
        if node.shape != shape:
            raise ValueError(f"{describe(factor)} has shape {node.shape} where it is first used, but {shape} is needed")
        return node

    def chain(self, source: Any, steps: Sequence[Any], shape: Shape) -> Node:
        if not steps:
            return self.build(source, shape)
        *earlier, last = steps
        check_field(last, self.wiring.is_complex)
        if isinstance(last, PenaltyConstraint):
            node = self.chain(source, earlier, shape)
            self.penalise(node, last)
            return node
        if not isinstance(last, Structure):
            sort_steps([last])
            raise ValueError(
                f"{type(last).__name__} belongs to a variable: write Variable(name, {type(last).__name__}(...))"
            )
        parts = self.inputs(Factor(source, *earlier) if earlier else source, [last])
        return self.apply(
            last, parts, [self.hint(part, self.rank if isinstance(last, Columns) else None) for part in parts], shape
        )

    def apply(self, structure: Structure, parts: list[Any], hints: list[Hint], shape: Shape) -> Node:
        bound, shapes = structure._bind(shape, hints)
        return Node(describe(parts), shape, bound, [self.build(*pair) for pair in zip(parts, shapes, strict=True)])

    def variable(self, name: str, shape: Shape) -> Node:
        if name not in self.wiring.variables:
            declared, known = self.declared.get(name, Variable(name)), self.shape(name)
            if known and (len(known) != len(shape) or any(a and a != b for a, b in zip(known, shape, strict=False))):
                raise ValueError(f"variable {name!r} has shape {tuple(known)}, but {shape} is needed")
            limits, structures, penalties = sort_steps(declared.constraints)
            if structures:
                raise ValueError(f"{structures[0]!r} makes a factor: write Factor({name!r}, {structures[0]!r})")
            for limit in limits:
                check_field(limit, self.wiring.is_complex)
            node = self.wiring.variables[name] = variable(name, shape, limits)
            for penalty in penalties:
                self.penalise(node, penalty)
            if declared.init is not None:
                self.wiring.give(node, declared.init)
        return self.wiring.variables[name]

    def penalise(self, node: Node, penalty: PenaltyConstraint) -> None:
        self.wiring.add_penalty(node, penalty, self.wiring.relative(penalty.strength / math.prod(node.shape)))

    def constant(self, value: Any, shape: Shape) -> Node:
        if isinstance(value, Constraint):
            raise ValueError(f"{value!r} needs something to act on: write Factor(name, ...) or Variable(name, ...)")
        array = as_floating("a constant", value)
        if array.ndim and array.shape != shape and (*array.shape, 1) != shape:
            raise ValueError(f"a constant has shape {array.shape}, but {shape} is needed")
        if not np.isfinite(array).all() or (array.dtype.kind == "c" and not self.wiring.is_complex):
            raise ValueError("a constant must be finite, and real unless X is complex")
        return Node("constant", shape, constant=array.reshape(shape).copy() if array.ndim else np.full(shape, array))
