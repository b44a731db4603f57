"""Finding variables for which a structured factor is close to a given matrix."""

import math
from collections.abc import Callable
from itertools import islice, permutations

import numpy as np

from sktensor_fusion._fit._graph_objective import GraphObjective
from sktensor_fusion._fit._terms import QuadraticTerm
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._graph import Graph, Node
from sktensor_fusion.constraints._structure import Structure
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import column_norms, peak_phase, real_inner

_MAX_ORDERS = 720
_MAX_ARRANGED_RANK = 8


def fit_variables(node: Node, target: Array, rng: np.random.Generator) -> tuple[dict[Node, Array], Array]:
    """Return the variables under ``node``, and its value, close to ``target`` but for the scale of its columns."""
    graph = Graph([node])
    variables = _guess(node, target, rng)
    value = graph.evaluate(variables, target.dtype)[node]
    if not node.structure or not variables or not np.isfinite(value).all():
        return variables, value
    if _is_copy(value, target):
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
    """Return the cosine of each pair of columns, or 0 where it cannot be computed."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            np.abs(np.sum(first.conj() * second, axis=0)) / column_norms(first) / column_norms(second), posinf=0
        )


def _is_copy(value: Array, target: Array) -> bool:
    return bool(np.abs(value - target).max() <= 1e-12 * np.abs(target).max())


def arrange(node: Node, target: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the order and gains with which a CP factor, which has neither of its own, best takes the structure."""
    rank, graph = target.shape[1], Graph([node])

    structures = [each.structure for each in graph.nodes if each.structure]
    can_guess = all(type(each).guess is not Structure.guess for each in structures)

    def project(matrix: Array) -> Array:
        with np.errstate(all="ignore"):
            if not can_guess:
                return np.nan_to_num(fit_variables(node, matrix, rng)[1])
            return np.nan_to_num(graph.evaluate(_guess(node, matrix, rng), matrix.dtype)[node])

    if _is_copy(project(target), target):
        return np.arange(rank), np.ones(rank)
    norms, slots = np.where(column_norms(target) > 1e-150, column_norms(target), 1), np.arange(rank)
    orders = [slots]
    if not all(each._is_column_wise for each in structures) and rank <= _MAX_ARRANGED_RANK:
        is_few = math.factorial(rank) <= _MAX_ORDERS
        orders = (
            [np.array(o) for o in permutations(slots)]
            if is_few
            else [rng.permutation(rank) for _ in range(_MAX_ORDERS)]
        )
    if len(orders) > 1 and all(each._is_linear for each in structures):
        units = target / norms
        kept = np.array([[units.conj().T @ project(np.outer(unit, slot)) for slot in np.eye(rank)] for unit in units.T])
        mixture = rng.uniform(0.5, 1, (rank,))
        choices = ((*_linear_gains(kept[order, slots][:, order, slots].T, mixture), order) for order in orders)
        _, gains, order = max(choices, key=lambda choice: choice[0])
        gains = gains * np.linalg.norm(norms) / norms[order]
        return order, gains * np.sign(np.sum(target[:, order] * gains) or 1).conj()
    choices = ((*_best_phases(project, target[:, order]), order) for order in orders[: 24 if can_guess else 2])
    _, gains, order = max(choices, key=lambda choice: choice[0])
    return order, gains


def _linear_gains(form: Array, mixture: Array) -> tuple[float, Array]:
    """The share of a matrix that a linear structure keeps is this quadratic form in its unit columns' gains."""
    values, vectors = np.linalg.eigh(form)
    # Groups of columns that the structure does not tie together each have a leading eigenvector.
    gains = vectors @ ((values.clip(0) / max(values[-1], 1e-300)) ** 200 * mixture)
    gains = np.where(np.abs(gains) > 1e-3 * np.abs(gains).max(), gains, np.abs(gains).max() or 1)
    gains = gains / np.linalg.norm(gains)
    return real_inner(gains, form @ gains), gains


def _best_phases(project: Callable[[Array], Array], target: Array) -> tuple[float, Array]:
    """Turn one column at a time to where the structure resembles the matrix most."""
    peaks = peak_phase(target).conj()
    turns = np.exp(2j * np.pi * np.arange(12) / 12) if np.iscomplexobj(target) else np.array([1.0, -1.0])

    def likeness(phases: Array) -> float:
        return round(float(_agreement(project(target * phases), target).sum()), 9)

    for column in np.eye(len(peaks), dtype=bool):
        peaks = max((np.where(column, turn * peaks, peaks) for turn in turns), key=likeness)
    return likeness(peaks), peaks
