"""Finding variables for which a structured factor is close to a given matrix."""

from itertools import islice, permutations

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._graph import Graph, Node
from sktensor_fusion.kernels._products import column_norms, sum_of_squares
from sktensor_fusion.solvers._gauss_newton import GaussNewton
from sktensor_fusion.solvers._graph_objective import GraphObjective
from sktensor_fusion.solvers._terms import QuadraticTerm

_MAX_ARRANGEMENTS = 720
_MAX_ARRANGED_RANK = 8


def fit_variables(node: Node, target: Array, rng: np.random.Generator) -> tuple[dict[Node, Array], Array]:
    """Return the variables under ``node``, and its value, close to ``target`` but for the scale of its columns."""
    graph = Graph([node])
    variables = _guess(node, target, rng)
    value = graph.evaluate(variables, target.dtype)[node]
    if not node.structure or not variables or not np.isfinite(value).all():
        return variables, value
    if _is_scaled_copy(value, target):
        return variables, value
    if len(node.shape) == 2 and node.structure._is_column_wise and _agreement(value, target).min() > 0.8:
        target = target * _column_gains(target, value)  # The structure may have a scale of its own.
    term = QuadraticTerm([node], 1 / (sum_of_squares(target) or 1), centre=target)
    objective = GraphObjective(graph, [term], target.dtype, float(np.finfo(float).eps))
    point = objective.evaluate(objective.flatten([variables[each] for each in graph.variables]))
    for better in islice(GaussNewton().descend(objective, point), 20):
        point, is_slow = better, better.loss > 0.95 * point.loss
        if is_slow:
            break
    return objective.by_node(point.variables), objective.values(point.variables)[node]


def _guess(node: Node, target: Array, rng: np.random.Generator) -> dict[Node, Array]:
    if node.constant is not None:
        return {}
    if node.structure is None:
        return {node: node.project(target)}
    parts = node.structure._unpack(np.asarray(node.structure.guess(target, rng), target.dtype))
    guesses = [_guess(each, part, rng) for each, part in zip(node.inputs, parts, strict=True)]
    return {variable: value for each in guesses for variable, value in each.items()}


def _column_gains(source: Array, goal: Array) -> Array:
    return np.sum(source.conj() * goal, axis=0) / np.maximum(column_norms(source) ** 2, 1e-300)


def _agreement(first: Array, second: Array) -> Array:
    return np.abs(np.sum(first.conj() * second, axis=0)) / np.maximum(
        column_norms(first) * column_norms(second), 1e-300
    )


def _is_scaled_copy(value: Array, target: Array) -> bool:
    return bool(np.abs(value - target).max() <= 1e-12 * np.abs(target).max())


def arrange(node: Node, target: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the order and gains with which a CP factor, which has neither of its own, best takes the structure."""
    rank, graph = target.shape[1], Graph([node])

    def project(matrix: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(graph.evaluate(_guess(node, matrix, rng), matrix.dtype)[node])

    structures = [each.structure for each in graph.nodes if each.structure]
    if _is_scaled_copy(project(target), target):
        return np.arange(rank), np.ones(rank)
    norms = np.where(target.any(axis=0), column_norms(target), 1)
    if (
        all(each._is_column_wise for each in structures)
        or rank > _MAX_ARRANGED_RANK
        or not all(each._is_linear for each in structures)
    ):
        peaks = np.sign(target[np.abs(target).argmax(axis=0), np.arange(rank)])
        return np.arange(rank), np.where(peaks == 0, 1, peaks).conj()
    # The share of a matrix that a linear structure keeps is a quadratic form in the columns' gains.
    units = target / norms
    kept = np.array([[units.conj().T @ project(np.outer(unit, slot)) for slot in np.eye(rank)] for unit in units.T])
    slots = np.arange(rank)
    orders = permutations(slots) if rank <= 6 else (rng.permutation(rank) for _ in range(_MAX_ARRANGEMENTS))
    forms = ((np.array(order), np.linalg.eigh(kept[order, slots][:, order, slots].T)) for order in orders)
    # Zeros alone leave the gains free, and the columns are then judged one by one.
    is_mask = all(each._keeps_scaled_columns for each in structures)
    order, (_, vectors) = max(forms, key=lambda form: form[1][0].sum() if is_mask else form[1][0][-1])
    gains = np.ones(rank) if is_mask else vectors[:, -1] * np.sqrt(np.sum(norms**2)) / norms[order]
    return order, gains * np.sign(np.sum(target[:, order] * gains) or 1).conj()
