"""The solver that places new samples in a fitted coupled model."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scoring import SampleSolver, View, mean_weight
from sktensor_fusion._fit._terms import DataTerm, L1Term, QuadraticTerm
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Node, Values
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.kernels._products import column_norms, without

Column = tuple[Node, int]


def sample_solver(
    problem: CoupledProblem, values: Values, sample_axes: Mapping[str, list[int]]
) -> tuple[SampleSolver, list[Column]]:
    """Return the solver, and the column that each score stands for.

    ``sample_axes`` gives the positions of the sample axis in the data sets that have it. The scores are the
    columns from which their sample factors are copied; a constant that is alike for all samples is no score,
    whereas one that varies is unknown for new samples, and so is solved for.
    """
    sets = {name: _as_cp(problem.sets[name], values, axes[0]) for name, axes in sample_axes.items()}
    leaves = _score_leaves(source for each in sets.values() for source in each.sources)
    columns = [(leaf, column) for leaf in leaves for column in range(leaf.shape[1])]
    views = {name: _view(problem.sets[name], sets[name], axes, values, columns) for name, axes in sample_axes.items()}
    penalty = _penalty(problem, values, columns)
    rules = _bounds(leaves)
    rules.l1 = float(penalty.l1.max())
    mean_scores = stack_columns(values, columns).mean(axis=0)
    return SampleSolver(views, rules, penalty, mean_scores), columns


def stack_columns(values: Values, columns: list[Column]) -> Array:
    return np.column_stack([values[leaf][:, column] for leaf, column in columns])


class _Components(NamedTuple):
    """A data set's model, written as a CP model."""

    sources: list[Column]
    """For each component, the column that its factor on the sample axis copies."""
    loadings: list[Array]
    """The factors of the other axes."""


def _as_cp(term: DataTerm, values: Values, sample_axis: int) -> _Components:
    arrays = [values[node] for node in term.nodes]
    carrier = 1 if sample_axis == 0 else 0  # Any other axis can carry the weights or the cores.
    copied = [node.column_sources() for node in term.nodes]
    sources = [copied[number][column] for number, column in term.model.cp_columns(arrays, carrier, sample_axis)]
    return _Components(sources, without(term.model.as_cp(arrays, carrier), sample_axis))


def _score_leaves(sources: Iterable[Column]) -> list[Node]:
    """Return the nodes whose columns are scores: those that differ between samples, or all if none does."""
    leaves = list(dict.fromkeys(leaf for leaf, _ in sources))
    varying = [leaf for leaf in leaves if leaf.constant is None or np.any(leaf.constant != leaf.constant[:1])]
    return varying or leaves


def _view(term: DataTerm, components: _Components, axes: list[int], values: Values, columns: list[Column]) -> View:
    selection = np.array([[source == column for source in components.sources] for column in columns], float)
    has_score = selection.any(axis=0)
    offset = np.where(has_score, 0, [values[leaf][:, column].mean() for leaf, column in components.sources])
    # In a symmetric data set a sample has a row and a column, but only its row is given.
    occurrences = sum(term.nodes[axis] is term.nodes[axes[0]] for axis in axes)
    return View(components.loadings, mean_weight(term.data), term.weight * occurrences, selection, offset)


def _bounds(leaves: list[Node]) -> AxisRules:
    """Return the rules of one new sample's scores."""
    own_rules = [leaf.rules or AxisRules(leaf.shape[0], leaf.shape[1]) for leaf in leaves]
    lowers, uppers = zip(*(each.for_new_rows(1).box for each in own_rules), strict=True)
    rules = AxisRules(1, sum(leaf.shape[1] for leaf in leaves))
    rules.tighten(np.hstack(lowers), np.hstack(uppers))
    return rules


def _penalty(problem: CoupledProblem, values: Values, columns: list[Column]) -> AxisPenalty:
    """Collect the ridges and L1 penalties on each score. Roughness does not apply to a sample on its own."""
    ridge, l1 = np.zeros(len(columns)), np.zeros(len(columns))
    for term in problem.penalties:
        node = term.nodes[0]
        for number, source in enumerate(node.column_sources()):
            if source not in columns:
                continue
            score = columns.index(source)
            if isinstance(term, L1Term):
                divisor = column_norms(values[node])[number] if term.per_norm else 1.0
                l1[score] += term.weight / (2 * max(divisor, 1e-100))
            elif isinstance(term, QuadraticTerm) and term.roughness is None:
                ridge[score] += term.weight * np.broadcast_to(term.scale, node.shape[-1:])[number]
    return AxisPenalty(ridge, l1, np.zeros(len(columns)))
