"""A block term problem, of which Tucker's is the case with one term (Li, 2013, chapter 6)."""

import copy
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from sktensor_fusion._fit._cores import core_equations
from sktensor_fusion._fit._graph_objective import GraphObjective
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._room import require_room
from sktensor_fusion._fit._subproblem import update_factor
from sktensor_fusion._fit._terms import DataTerm
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._all_at_once import AllAtOnceSolver
from sktensor_fusion._optimize._driver import Step
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.constraints._base import signed_or_not
from sktensor_fusion.constraints._graph import Graph, Node, matrix_shape
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import khatri_rao_gram, without
from sktensor_fusion.models._block_terms import TuckerModel, term_inner_products
from sktensor_fusion.models._layout import TermLayout
from sktensor_fusion.models._maps import BlockTermMap


class TermsProblem:
    """Minimise the squared error plus ``alpha`` times the terms' squared norms, as a share of the data's.

    That ridge, unlike one on the arrays, does not depend on the basis in which a term is written. The variables
    are the arrays of a `TermLayout`. ``is_bounded`` marks nonnegative axes; if all are, so are the cores.
    """

    def __init__(self, data: TensorData, layout: TermLayout, is_bounded: Array, alpha: float = 0.0) -> None:
        require_room(data, int(layout.totals.min()), int(layout.totals[0]))
        self.data, self.layout, self.is_bounded, self.alpha, self.order = data, layout, is_bounded, alpha, layout.order
        self.rules = list(map(signed_or_not, data.shape, layout.totals.tolist(), is_bounded))
        self.rules.append(signed_or_not(1, layout.n_free, bool(is_bounded.all())))
        self.dtype, self.total = np.promote_types(data.dtype, float), data.sum_of_squares or 1.0
        self.magnitude, self.ridge = math.sqrt(self.total / data.density), alpha * data.density
        self.resolution, self.work = data.resolution, data.n_stored * int(layout.totals.max())
        self.is_in_memory = data.is_in_memory
        self.n_damped, self.degree = self.order, self.order + bool(layout.n_free)
        self.slots = list(range(self.degree))
        self._forget()

    @classmethod
    def unbounded(cls, data: TensorData, ranks: Array, alpha: float = 0.0) -> Self:
        """``ranks`` has a row for each term."""
        is_bounded = np.zeros(len(data.shape), bool)
        return cls(data, TermLayout.absorbing(ranks, is_bounded), is_bounded, alpha)

    @classmethod
    def tucker(cls, data: TensorData, ranks: Shape, alpha: float = 0.0) -> Self:
        return cls.unbounded(data, np.array([ranks]), alpha)

    def _forget(self) -> None:
        self._gathered: dict[int, tuple[Array, bytes, Array]] = {}
        self._latest: tuple[list[Array], NormalEquations] | None = None

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin.data = self.data.for_one_run()
        twin._forget()
        return twin

    def _as_cp(self, factors: Factors, axis: int) -> list[Array]:
        """Columns that have not changed stay the same array, so that the data can reuse its products with them."""
        for other, indices in enumerate(self.layout.fibres[axis].columns):
            source, key, _ = self._gathered.get(other, (None, b"", None))
            if other != axis and (source is not factors[other] or key != indices.tobytes()):
                self._gathered[other] = factors[other], indices.tobytes(), factors[other][:, indices]
        own = factors[axis] @ self.layout.mixing(factors[-1], axis)
        return [own if other == axis else self._gathered[other][2] for other in range(self.order)]

    def _fibre_equations(self, factors: Factors, slot: int) -> tuple[int, list[Array], NormalEquations]:
        """The cores share those of the last axis, which depend neither on them nor on that axis's factor."""
        axis = min(slot, self.order - 1)
        columns = self._as_cp(factors, axis)
        key = [self.layout.fibres[axis].of_entry, *without(columns, axis)]
        if self._latest is None or any(new is not old for new, old in zip(key, self._latest[0], strict=True)):
            self._latest = key, self.data.normal_equations(columns, axis)
        return axis, columns, self._latest[1]

    def equations(self, factors: Factors, slot: int) -> NormalEquations:
        axis, columns, equations = self._fibre_equations(factors, slot)
        if self.ridge:
            owners = self.layout.fibres[axis].owners
            within_terms = (owners == owners[:, None]) * khatri_rao_gram(without(columns, axis))
            equations = equations.shifted(self.ridge * within_terms)
        if slot == axis:
            return equations.through(self.layout.mixing(factors[-1], axis))
        return core_equations(self.layout, equations, factors[axis], axis)

    def update(self, equations: NormalEquations, factors: Factors, slot: int) -> Array:
        return update_factor(equations, factors[slot], self.rules[slot], AxisPenalty.none(self.rules[slot].rank))

    def error_from(self, equations: NormalEquations, factors: Factors, slot: int) -> float:
        axis, columns, equations = self._fibre_equations(factors, slot)
        return self.data.error_from(equations, columns, axis)

    def squared_error(self, terms: list[TuckerModel]) -> float:
        return BlockTermMap(self.order, len(terms)).squared_error(self.data, _listed(terms))

    def penalty(self, terms: list[TuckerModel]) -> float:
        return self.ridge * sum(term_inner_products([term], [term]).real.item() for term in terms)

    def loss(self, squared_error: float, factors: Factors) -> float:
        return (squared_error + (self.penalty(self.layout.terms(factors)) if self.ridge else 0)) / self.total

    def stack(self, terms: list[TuckerModel]) -> list[Array]:
        """Return the problem's arrays for these terms."""
        return [array.astype(self.dtype, copy=False) for array in self.layout.stack(terms)]

    def project(self, factors: Factors) -> list[Array]:
        return [rules.project(factor) for rules, factor in zip(self.rules, factors, strict=True)]

    def match_magnitude(self, factors: Factors) -> list[Array]:
        """Give the arrays of each term equal norms, and a model that does not fit yet the norm of the data."""
        terms, balanced = self.layout.terms(factors), []
        gain = self.magnitude / (math.sqrt(max(term_inner_products(terms, terms).sum().real, 0)) or self.magnitude)
        # That norm is only an estimate, and a small error in it would swamp the weak parts of a good fit.
        if 0.5 < gain < 2 and self.squared_error(terms) < self.total / 2:
            gain = 1.0
        for (core, own), absorber in zip(terms, self.layout.absorbers, strict=True):
            arrays = own if absorber is not None else [*own, core]
            norms = np.array([np.linalg.norm(array) or 1.0 for array in arrays])
            shared = (gain * norms.prod()) ** (1 / len(arrays))
            arrays = [*(array * (shared / norm) for array, norm in zip(arrays, norms, strict=True)), core]
            balanced.append(TuckerModel(arrays[self.order], arrays[: self.order]))
        return self.layout.stack(balanced)


def _listed(terms: list[TuckerModel]) -> list[Array]:
    """Return the arrays of a `BlockTermMap`."""
    return [array for core, factors in terms for array in (*factors, core)]


class AllTerms(AllAtOnceSolver[TermsProblem]):
    def steps(self, problem: TermsProblem, start: Factors) -> Iterator[Step]:
        layout, order, terms = problem.layout, problem.order, problem.layout.terms(problem.match_magnitude(start))
        groups = [_nodes(problem, term, absorber) for term, absorber in zip(terms, layout.absorbers, strict=True)]
        nodes, zeros = [node for group in groups for node in group], ModelData.zeros(problem.data.shape, problem.dtype)
        parts = [DataTerm(nodes, 1 / problem.total, problem.data, BlockTermMap(order, len(terms)))]
        parts += [DataTerm(group, problem.ridge / problem.total, zeros, BlockTermMap(order, 1)) for group in groups]
        objective = GraphObjective(Graph(nodes), parts, problem.dtype, problem.data.eps)
        variables = [array for node, array in zip(nodes, _listed(terms), strict=True) if node.is_variable]

        def stacked(vector: Array) -> list[Array]:
            values = objective.values(vector)
            found = [TuckerModel(values[core], [values[node] for node in factors]) for *factors, core in groups]
            return layout.stack(found)

        return self.method.steps(objective, objective.flatten(variables), stacked)


def _nodes(problem: TermsProblem, term: TuckerModel, absorber: int | None) -> list[Node]:
    nodes = [
        Node("", array.shape, rules=signed_or_not(*matrix_shape(array.shape), rules.is_bounded))
        for array, rules in zip(_listed([term]), problem.rules, strict=True)
    ]
    return nodes if absorber is None else [*nodes[:-1], Node("", term.core.shape, constant=term.core)]
