"""What the short form and the language both compile to, and how that is weighted into one loss."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp

from sktensor_fusion._fit._terms import DataTerm, L1Term, QuadraticTerm, SignedParts, Term
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints import L1, NonNegative, Smooth, UnitColumns
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Node, variable
from sktensor_fusion.constraints._penalties import PenaltyConstraint
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models._maps import ModelMap


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Say where in the model a mistake lies."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {str(error).rstrip('.')}.") from None


@dataclass
class Wiring:
    """The loss is ``Σ weight · mean squared residual`` over the data sets, as a share of that of the zero model."""

    data: dict[str, InputData]
    units: dict[str, Units]
    data_weights: Mapping[str, float]
    sets: dict[str, DataTerm] = field(default_factory=dict)
    penalties: list[Term] = field(default_factory=list)
    variables: dict[Any, Node] = field(default_factory=dict)
    factors: dict[Hashable, Node] = field(default_factory=dict)
    given: dict[Node, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Logarithms, since data sets of extreme magnitude have squares that overflow.
        self._log_weights = {
            name: math.log(weight * self.units[name].weight / self.data[name].n_known)
            + 2 * math.log(self.units[name].value)
            for name, weight in self.data_weights.items()
            if weight
        }
        totals = [
            log + math.log(total) for n, log in self._log_weights.items() if (total := self.data[n].sum_of_squares)
        ]
        self._log_total = float(logsumexp(totals)) if totals else 0.0
        self.is_complex = any(data.dtype.kind == "c" for data in self.data.values())

    def level(self, name: str) -> float:
        """The root mean square of a data set, in the units in which it is computed with."""
        data = self.data[name]
        return math.sqrt(data.sum_of_squares / (data.density * data.size)) or 1.0

    def relative(self, strength: float) -> float:
        """Turn a weight in the data's units into one in those of the loss."""
        return strength * math.exp(min(-self._log_total, 700))

    def add_set(self, name: str, nodes: list[Node], model: ModelMap) -> None:
        weight = math.exp(self._log_weights.get(name, -math.inf) - self._log_total)
        self.sets[name] = DataTerm(nodes, weight, self.data[name], model)

    def add_ridge(self, node: Node, weight: float) -> None:
        if weight:
            self.penalties.append(QuadraticTerm([node], weight))

    def add_ridges(self, alpha: float) -> None:
        """Put a ridge on every column whose scale is free, each in a unit of its own.

        The units of a component's columns must multiply to the level of its data set. Solving for their
        logarithms makes them follow the data's units, however the data sets are coupled.
        """
        equations: list[dict[tuple[Node, int], float]] = []
        levels = []
        for name, term in self.sets.items():
            for group in term.model.products([node.shape for node in term.nodes]):
                equations.append(defaultdict(float))
                levels.append(math.log(self.level(name) / term.model.gain))
                for number, columns in group:
                    for leaf, column in (term.nodes[number].column_sources()[each] for each in columns):
                        if leaf.is_scalable:
                            equations[-1][leaf, column if len(leaf.shape) < 3 else 0] += 1 / len(columns)
                        elif leaf.constant is not None:
                            levels[-1] -= math.log(np.abs(leaf.constant[..., column]).max() or 1) / len(columns)
        unknowns = list(dict.fromkeys(unknown for equation in equations for unknown in equation))
        matrix = np.array([[equation.get(unknown, 0) for unknown in unknowns] for equation in equations])
        logs = dict(zip(unknowns, np.linalg.lstsq(matrix, levels)[0], strict=True))
        for leaf in dict.fromkeys(leaf for leaf, _ in unknowns):
            own = np.array([logs.get((leaf, column), np.inf) for column in range(leaf.shape[-1])])
            scale = np.exp(-2 * own) / (leaf.size // len(own)) if len(leaf.shape) < 3 else math.exp(-2 * own[0])
            self.penalties.append(QuadraticTerm([leaf], alpha, scale=scale))

    def add_penalty(self, node: Node, penalty: PenaltyConstraint, weight: float, per_norm: bool = False) -> None:
        """With ``per_norm``, `L1` and `Smooth` see the columns over their norms."""
        if isinstance(penalty, L1):
            if node.is_variable and node.rules is None and not self.is_complex:
                node.structure, (shape,) = SignedParts()._bind(node.shape)
                node.inputs = [variable(node.name, shape, [NonNegative()])]
            magnitudes = node.inputs if isinstance(node.structure, SignedParts) else [node] * node.is_nonnegative
            self.penalties.append(L1Term([node, *magnitudes], weight, per_norm))
        elif isinstance(penalty, Smooth):
            if len(node.shape) != 2:
                raise ValueError(f"Smooth needs a matrix, but the shape is {node.shape}")
            rules = AxisRules(node.shape[0], node.shape[1])
            Smooth(1.0, penalty.order)._restrict(rules)
            seen = node.through(UnitColumns(), node.shape) if per_norm else node
            self.penalties += [] if rules.roughness is None else [QuadraticTerm([seen], weight, rules.roughness)]
        else:
            self.add_ridge(node, weight)

    def give(self, node: Node, value: Any) -> None:
        """Set a start."""
        value = np.asarray(value)
        if value.shape != node.shape or value.dtype.kind not in "biufc" or not np.isfinite(value).all():
            raise ValueError(
                f"init for {node.name!r} must be finite numbers of shape {node.shape}; got shape {value.shape}"
            )
        if value.dtype.kind == "c" and not self.is_complex:
            raise ValueError(f"init for {node.name!r} is complex, but X is real; pass X as complex")
        self.given[node] = value

    def problem(self) -> CoupledProblem:
        problem = CoupledProblem(self.sets, self.penalties)
        if not problem.graph.variables:
            raise ValueError("model has only constants, so there is nothing to fit.")
        return problem
