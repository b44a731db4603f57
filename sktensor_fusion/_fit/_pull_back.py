"""Finding variables for which a structured factor is close to a given matrix."""

import math
from collections.abc import Callable
from itertools import islice, permutations
from typing import NamedTuple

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
    variables = _guess(node, target, rng)
    value = Graph([node]).evaluate(variables, target.dtype)[node]
    can_improve = node.structure and variables and np.isfinite(value).all()
    if not can_improve or _is_copy(value, target):
        return variables, value
    is_column_wise = len(node.shape) == 2 and node.structure and node.structure._is_column_wise
    if is_column_wise and _agreement(value, target).min() > 0.8:
        target = target * _column_gains(target, value)  # The structure may have a scale of its own.
    return _refine(node, target, variables)


def _refine(node: Node, target: Array, variables: dict[Node, Array]) -> tuple[dict[Node, Array], Array]:
    """Take Gauss-Newton steps towards ``target``, for as long as each gains a twentieth."""
    graph = Graph([node])
    distance = QuadraticTerm([node], 1 / (sum_of_squares(target) or 1), centre=target)
    objective = GraphObjective(graph, [distance], target.dtype, float(np.finfo(float).eps))
    point = objective.evaluate(objective.flatten([variables[each] for each in graph.variables]))
    for better in islice(GaussNewton().descend(objective, point), 20):
        is_slow = better.loss > 0.95 * point.loss
        point = better
        if is_slow:
            break
    return objective.by_node(point.variables), objective.values(point.variables)[node]


def _guess(node: Node, target: Array, rng: np.random.Generator) -> dict[Node, Array]:
    """Pass ``target`` down through each structure's own ``guess``."""
    if node.constant is not None:
        return {}
    if node.structure is None:
        return {node: node.project(target)}
    parts = node.structure._unpack(np.asarray(node.structure.guess(target, rng), target.dtype))
    variables: dict[Node, Array] = {}
    for each, part in zip(node.inputs, parts, strict=True):
        variables |= _guess(each, part, rng)
    return variables


def _column_gains(source: Array, goal: Array) -> Array:
    """Return the multiple of each column of ``source`` that is nearest to that of ``goal``."""
    return np.sum(source.conj() * goal, axis=0) / np.maximum(column_norms(source) ** 2, 1e-300)


def _agreement(first: Array, second: Array) -> Array:
    """Return the cosine of each pair of columns, or 0 where it cannot be computed."""
    with np.errstate(all="ignore"):
        inner = np.abs(np.sum(first.conj() * second, axis=0))
        return np.nan_to_num(inner / column_norms(first) / column_norms(second), posinf=0)


def _is_copy(value: Array, target: Array) -> bool:
    return bool(np.abs(value - target).max() <= 1e-12 * np.abs(target).max())


class _Arrangement(NamedTuple):
    likeness: float
    """How well the structure reproduces the columns, so ordered and scaled."""
    order: Array
    gains: Array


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
    orders = _orders_to_try(structures, rank, rng)
    if len(orders) > 1 and all(each._is_linear for each in structures):
        return _arrange_linear(project, target, orders, rng)
    affordable = 24 if can_guess else 2  # Without a guess, each projection is a fit.
    tried = [_best_phases(project, target, order) for order in orders[:affordable]]
    best = max(tried, key=lambda each: each.likeness)
    return best.order, best.gains


def _orders_to_try(structures: list[Structure], rank: int, rng: np.random.Generator) -> list[Array]:
    if all(each._is_column_wise for each in structures) or rank > _MAX_ARRANGED_RANK:
        return [np.arange(rank)]
    if math.factorial(rank) <= _MAX_ORDERS:
        return [np.array(order) for order in permutations(range(rank))]
    return [rng.permutation(rank) for _ in range(_MAX_ORDERS)]


def _arrange_linear(
    project: Callable[[Array], Array], target: Array, orders: list[Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """A linear projection is known from each column in each place, so that trying an order needs no more of them."""
    rank = target.shape[1]
    places = np.arange(rank)
    norms = np.where(column_norms(target) > 1e-150, column_norms(target), 1)
    units = target / norms
    # Entry [a, p, b, q]: how much of column b in place q is in the projection of column a in place p.
    kept = np.array([[units.conj().T @ project(np.outer(unit, place)) for place in np.eye(rank)] for unit in units.T])
    mixture = rng.uniform(0.5, 1, (rank,))
    tried = [_linear_gains(kept[order, places][:, order, places].T, mixture, order) for order in orders]
    _, order, unit_gains = max(tried, key=lambda each: each.likeness)
    gains = unit_gains * np.linalg.norm(norms) / norms[order]
    sign = np.sign(np.sum(target[:, order] * gains) or 1)
    return order, gains * sign.conj()


def _linear_gains(form: Array, mixture: Array, order: Array) -> _Arrangement:
    """The share of a matrix that a linear structure keeps is this quadratic form in its unit columns' gains."""
    values, vectors = np.linalg.eigh(form)
    # Groups of columns that the structure does not tie together each have a leading eigenvector.
    is_leading = (values.clip(0) / max(values[-1], 1e-300)) ** 200
    gains = vectors @ (is_leading * mixture)
    largest = np.abs(gains).max()
    gains = np.where(np.abs(gains) > 1e-3 * largest, gains, largest or 1)
    gains = gains / np.linalg.norm(gains)
    return _Arrangement(real_inner(gains, form @ gains), order, gains)


def _best_phases(project: Callable[[Array], Array], target: Array, order: Array) -> _Arrangement:
    """Turn one column at a time to where the structure resembles the matrix most."""
    ordered = target[:, order]
    turns = np.exp(2j * np.pi * np.arange(12) / 12) if np.iscomplexobj(target) else np.array([1.0, -1.0])

    def likeness(phases: Array) -> float:
        return round(float(_agreement(project(ordered * phases), ordered).sum()), 9)

    phases = peak_phase(ordered).conj()
    for is_turned in np.eye(len(order), dtype=bool):
        phases = max((np.where(is_turned, turn * phases, phases) for turn in turns), key=likeness)
    return _Arrangement(likeness(phases), order, phases)
