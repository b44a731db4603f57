"""The solver that places new samples in a fitted coupled model."""

from collections.abc import Mapping

import numpy as np

from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scoring import SampleSolver, View, mean_weight
from sktensor_fusion._fit._terms import L1Term, QuadraticTerm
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
    sources, loadings = {}, {}
    for name, (axis, *_) in sample_axes.items():
        term = problem.sets[name]
        arrays, carrier = [values[node] for node in term.nodes], int(axis == 0)
        copied = [node.column_sources() for node in term.nodes]
        sources[name] = [copied[number][column] for number, column in term.model.cp_columns(arrays, carrier, axis)]
        loadings[name] = without(term.model.as_cp(arrays, carrier), axis)
    leaves = dict.fromkeys(leaf for listed in sources.values() for leaf, _ in listed)
    free = [leaf for leaf in leaves if leaf.constant is None or np.any(leaf.constant != leaf.constant[:1])] or list(
        leaves
    )
    columns = [(leaf, column) for leaf in free for column in range(leaf.shape[1])]

    views = {}
    for name, axes in sample_axes.items():
        term = problem.sets[name]
        selection = np.array([[source == column for source in sources[name]] for column in columns], float)
        offset = np.where(selection.any(axis=0), 0, [values[leaf][:, column].mean() for leaf, column in sources[name]])
        # In a symmetric data set a sample has a row and a column, but only its row is given.
        occurrences = sum(term.nodes[axis] is term.nodes[axes[0]] for axis in axes)
        views[name] = View(loadings[name], mean_weight(term.data), term.weight * occurrences, selection, offset)

    rules = AxisRules(1, len(columns))
    boxes = [(leaf.rules or AxisRules(leaf.shape[0], leaf.shape[1])).for_new_rows(1).box for leaf in free]
    rules.tighten(*(np.hstack(side) for side in zip(*boxes, strict=True)))
    penalty = _penalty(problem, values, columns)
    rules.l1 = float(penalty.l1.max())
    return SampleSolver(views, rules, penalty, stack_columns(values, columns).mean(axis=0)), columns


def stack_columns(values: Values, columns: list[Column]) -> Array:
    return np.column_stack([values[leaf][:, column] for leaf, column in columns])


def _penalty(problem: CoupledProblem, values: Values, columns: list[Column]) -> AxisPenalty:
    ridge, l1 = np.zeros(len(columns)), np.zeros(len(columns))
    for term in problem.penalties:
        node = term.nodes[0]
        for number, source in enumerate(node.column_sources()):
            if source in columns and isinstance(term, L1Term):
                divisor = column_norms(values[node])[number] if term.per_norm else 1.0
                l1[columns.index(source)] += term.weight / (2 * max(divisor, 1e-100))
            elif source in columns and isinstance(term, QuadraticTerm) and term.roughness is None:
                ridge[columns.index(source)] += term.weight * np.broadcast_to(term.scale, node.shape[-1:])[number]
    return AxisPenalty(ridge, l1, np.zeros(len(columns)))
