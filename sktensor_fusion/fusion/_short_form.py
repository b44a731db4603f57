"""The short form: a CP model of each data set, with one factor for each axis name."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from sktensor_fusion._fit._scoring import SampleSolver
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints import L1, L2, Columns, NonNegative, Smooth
from sktensor_fusion.constraints._base import AxisRules, Constraint
from sktensor_fusion.constraints._graph import Graph, Node, Values, chain, variable
from sktensor_fusion.constraints._resolve import check_field, note_structures, sort_steps
from sktensor_fusion.fusion._wiring import Wiring, blaming
from sktensor_fusion.kernels._products import column_norms, peak_phase
from sktensor_fusion.models import CPModel
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel
from sktensor_fusion.models._maps import CPMap
from sktensor_fusion.tensors import CoupledData

FusedModel: TypeAlias = CPModel | TuckerModel | BlockTermModel


@dataclass
class NormalForm:
    factors: dict[Hashable, Array]
    models: Mapping[str, FusedModel]
    divisors: dict[Hashable, Array] = field(default_factory=dict)
    """What each axis's node was divided by, before its columns were put in ``order``."""
    order: Array | None = None
    score_units: Array | None = None


class ShortForm:
    """Each data set is divided by its root mean square, so that the variables have no units."""

    def __init__(
        self,
        data: CoupledData,
        rank: int,
        constraints: Mapping[Hashable, list[Constraint]],
        components: Any,
        alpha: float,
        wiring: Wiring,
    ) -> None:
        self.axes, self.sample_mode, self.rank, self.wiring = data.axes, data.sample_mode, rank, wiring
        self.components = self._check_components(components)
        self.rules: dict[Hashable, AxisRules] = {}
        self.carriers: dict[str, Hashable] = {}
        for axis, listed in constraints.items():
            users = ", ".join(repr(name) for name, axes in self.axes.items() if axis in axes)
            with blaming(f"constraints on axis {axis!r} of {users}"):
                self._add_factor(axis, data.sizes[axis], listed, alpha)
        for name in self.axes:
            self._add_set(name, alpha)

    def _check_components(self, components: Any) -> dict[str, Array]:
        if not isinstance(components or {}, Mapping) or not set(components or {}) <= set(self.axes):
            raise ValueError(f"components must be a dict with keys among {list(self.axes)}; got {components!r}.")
        chosen = {name: np.unique((components or {}).get(name, range(self.rank))) for name in self.axes}
        for name, columns in chosen.items():
            if columns.dtype.kind not in "iu" or columns.min() < 0 or columns.max() >= self.rank:
                raise ValueError(
                    f"components of {name!r} must be numbers from 0 to {self.rank - 1}; got {components[name]!r}."
                )
        return chosen

    def _add_factor(self, axis: Hashable, size: int, constraints: list[Constraint], alpha: float) -> None:
        for constraint in constraints:
            check_field(constraint, self.wiring.is_complex)
        limits, structures, penalties = sort_steps(constraints)
        node = self.wiring.factors[axis] = chain(str(axis), (size, self.rank), limits, structures)
        self.wiring.variables |= {each.name: each for each in Graph([node]).variables}
        rules = self.rules[axis] = node.rules or AxisRules(size, self.rank)
        if structures:
            note_structures(rules, constraints)
        self.wiring.add_ridge(node, alpha / size * rules.scale_free.all())
        for penalty in penalties:
            if isinstance(penalty, L2) and not alpha:
                raise ValueError("the other factors would cancel L2 by growing; set alpha above 0 as well")
            # L1 and Smooth see unit columns, so that no other factor can cancel them by growing.
            divisor = np.sqrt(size) / 2 if isinstance(penalty, L1) else 1 if isinstance(penalty, Smooth) else size
            self.wiring.add_penalty(node, penalty, penalty.strength / divisor / self.rank, per_norm=True)

    def _add_set(self, name: str, alpha: float) -> None:
        axes, columns = self.axes[name], self.components[name]
        nodes = [self.wiring.factors[axis] for axis in axes]
        if len(columns) < self.rank:
            selected = {node: node.through(Columns(columns), (node.shape[0], len(columns))) for node in nodes}
            nodes = [selected[node] for node in nodes]
        # An axis that nothing else uses can hold the weights itself, as every axis of a lone tensor can.
        uses = [axis for each in self.axes.values() for axis in each]
        is_bounded = all(self.rules[axis].is_bounded for axis in axes)
        for axis in axes:
            rules = self.rules[axis]
            if uses.count(axis) == 1 and not rules.chain and np.all(rules.scale_free & (rules.sign_free | is_bounded)):
                self.carriers.setdefault(name, axis)
        if name not in self.carriers:
            nodes.append(variable(f"{name}.weights", columns.shape, [NonNegative()] * is_bounded))
            self.wiring.variables[nodes[-1].name] = nodes[-1]
            self.wiring.add_ridge(nodes[-1], alpha * all(self.rules[axis].scale_free.all() for axis in axes))
        self.wiring.add_set(name, nodes, CPMap(len(axes), name not in self.carriers, self.wiring.level(name)))

    def holds_weights(self, node: Node) -> bool:
        carriers = [self.wiring.factors[axis] for axis in self.carriers.values()]
        return node in carriers or any(
            node is term.nodes[-1] and None in term.model.axes for term in self.wiring.sets.values()
        )

    def give(self, axis: Hashable, factor: Array) -> None:
        """Start from a factor's directions. Its scale, like the weights, is found from the data."""
        self.wiring.give(self.wiring.factors[axis], factor)
        given = self.wiring.given.pop(self.wiring.factors[axis])
        peaks = np.abs(given).max(axis=0)
        if axis not in self.carriers.values() and peaks.all():
            self.wiring.given[self.wiring.factors[axis]] = given / np.where(self.rules[axis].scale_free, peaks, 1)

    def normal_form(self, values: Values) -> NormalForm:
        """Unit columns with a positive peak, and the components in order of their share of the loss."""
        divisors = {}
        for axis, node in self.wiring.factors.items():
            norms, rules = column_norms(values[node]), self.rules[axis]
            divisors[axis] = np.where(rules.scale_free & (norms > 0), norms, 1) * np.where(
                rules.sign_free, peak_phase(values[node]), 1
            )
        # A data set's weights are made positive through an axis that no earlier data set has, if one can take a sign.
        seen: set[Hashable] = set()
        for name, axes in self.axes.items():
            free = [a for a in axes if a not in seen and axes.count(a) == 1 and self.rules[a].sign_free.all()]
            for axis in sorted(free, key=lambda axis: axis != self.sample_mode)[:1]:
                phases = np.sign(self._weights(name, values, divisors))
                divisors[axis] = divisors[axis] / np.where(phases == 0, 1, phases)
            seen.update(axes)
        weights = {name: self._weights(name, values, divisors) for name in self.axes}
        order = np.arange(self.rank)
        is_shared = all(len(columns) == self.rank for columns in self.components.values())
        if is_shared and all(rules.has_interchangeable_columns for rules in self.rules.values()):
            shares = [
                term.weight * term.data.density * np.abs(weights[name]) ** 2 for name, term in self.wiring.sets.items()
            ]
            order = np.argsort(-np.sum(shares, axis=0), kind="stable")
        weights = {name: np.real_if_close(each) * self.wiring.units[name].value for name, each in weights.items()}
        factors = {axis: (values[node] / divisors[axis])[:, order] for axis, node in self.wiring.factors.items()}
        models = {
            name: CPModel(weights[name][order], [factors[axis] for axis in axes]) for name, axes in self.axes.items()
        }
        sizes = np.hypot.reduce([np.abs(weights[name]) for name, axes in self.axes.items() if self.sample_mode in axes])
        score_units = (
            np.where(self.rules[self.sample_mode].scale_free & (sizes > 0), sizes, 1) / divisors[self.sample_mode]
        )
        return NormalForm(factors, models, divisors, order, score_units[order])

    def normal_scores(self, solver: SampleSolver, form: NormalForm) -> tuple[SampleSolver, Array]:
        """Return a solver for the scores of the normal form, and what they are multiplied by for the user."""
        assert form.order is not None
        assert form.score_units is not None
        sizes = np.abs(form.score_units)
        gains = np.where(self.rules[self.sample_mode].scale_free, sizes / sizes.max(), 1)
        return solver.permuted(form.order).rescaled(gains), form.score_units / gains

    def _weights(self, name: str, values: Values, divisors: dict[Hashable, Array]) -> Array:
        term, weights = self.wiring.sets[name], np.zeros(self.rank, complex if self.wiring.is_complex else float)
        weights[self.components[name]] = term.model.gain * (1 if name in self.carriers else values[term.nodes[-1]])
        is_alive = np.all([values[self.wiring.factors[axis]].any(axis=0) for axis in self.axes[name]], axis=0)
        return weights * is_alive * np.prod([divisors[axis] for axis in self.axes[name]], axis=0)
