"""The part of a coupled start that one data set with a CP model gives."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._fit._starts import guarding_ridge
from sktensor_fusion._fit._terms import DataTerm
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._cures import minimise_with_cures
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._optimize._search import CHEAP_WORK
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.constraints._graph import Node
from sktensor_fusion.decomposition._block_terms._compression import grown
from sktensor_fusion.decomposition._cp._cures import cp_cures
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import named_start, searched_start
from sktensor_fusion.decomposition._cp._structured import impose_structures
from sktensor_fusion.fusion._known import KnownValues
from sktensor_fusion.kernels._products import column_norms

_GUARDED_NOISE = 0.01
"""The share of the sum of squares, left as noise, that `guarding_ridge` suits."""
_MAX_GUARDS = 3


def settle_cp(term: DataTerm, others: Sequence[DataTerm], known: KnownValues, name: str, brief: Stopping) -> None:
    """Decompose the data set with what is known held fixed, and add what that finds to ``known``."""
    nodes = _factor_nodes(term)
    cp, factors = _guarded_fit(term.data, [known.rules(node) for node in nodes], name, brief, known.rng)
    order = _shared_first(term, others, known, factors, brief)
    factors = [factor[:, order] for factor in cp.balance(factors)]
    scaled, weights = _share_scale(term, known, factors, cp.magnitude)
    if any(map(known.is_open_structure, nodes)):
        _settle_structures(nodes, known, cp, [*map(np.nan_to_num, scaled), *factors[cp.order :]])
    else:
        _settle_factors(term, known, scaled, weights)


def _factor_nodes(term: DataTerm) -> Sequence[Node]:
    return term.nodes[: term.model.order]


def _has_weights(term: DataTerm) -> bool:
    return len(term.nodes) > term.model.order


def _guarded_fit(
    data: TensorData, rules: list[AxisRules], name: str, brief: Stopping, rng: np.random.Generator
) -> tuple[CPProblem, list[Array]]:
    """Fit with a ridge, since a data set may not determine its model alone.

    The ridge suits a noisy fit. If the fit proves far better, the ridge may be all that hides weak components, so
    it is lowered to match.
    """
    noise = _GUARDED_NOISE
    for _ in range(_MAX_GUARDS):
        cp = CPProblem(data, rules, guarding_ridge(data) * noise / _GUARDED_NOISE)
        factors = _decompose(cp, name, brief, rng)
        if not cp.alpha:
            break
        error = cp.data.squared_error(factors) / cp.total
        if error > noise / 10:
            break
        noise = error / 100
    return cp, factors


def _decompose(cp: CPProblem, name: str, brief: Stopping, rng: np.random.Generator) -> list[Array]:
    solver = Alternating(extrapolate=True)
    n_open_axes = sum(not rules.is_constant for rules in cp.rules[: cp.order])
    if n_open_axes < 2:  # The problem is linear, and needs no search.
        ones = [np.ones((size, cp.rank), cp.dtype) for size in cp.data.shape]
        return minimise(solver, cp, cp.match_magnitude(cp.project(ones)), brief).factors
    if name == "auto":
        start = searched_start(cp, solver, brief, rng)
        if cp.work > CHEAP_WORK and any(rules.pinned is not None for rules in cp.rules):
            return start.factors  # The cures set known columns aside, so they seldom repay their cost here.
        return minimise_with_cures(solver, cp, start.factors, brief, start.cures or cp_cures, rng).factors
    return minimise(solver, cp, named_start(cp, name, rng).factors, brief).factors


def _shared_first(
    term: DataTerm, others: Sequence[DataTerm], known: KnownValues, factors: list[Array], brief: Stopping
) -> Array:
    """Return the order that puts the components that other data sets also show into the columns that those share."""
    nodes = _factor_nodes(term)
    rank = factors[0].shape[1]
    order = np.arange(rank)
    movable = np.flatnonzero(np.all([known.blank_columns(node) for node in nodes], axis=0))
    if len(movable) < 2:
        return order
    affinity = np.zeros((rank, rank))  # Of each column, for each component.
    for node, factor in zip(nodes, factors, strict=False):
        for other, axis, is_used in _partial_uses(node, others):
            basis = _span(other, axis, brief, known.rng)
            share_in_span = column_norms(basis.conj().T @ factor) / np.maximum(column_norms(factor), 1e-300)
            affinity += np.outer(is_used, share_in_span)
    if affinity.any():
        _, chosen = linear_sum_assignment(affinity[np.ix_(movable, movable)], maximize=True)
        order[movable] = movable[chosen]
    return order


def _span(term: DataTerm, axis: int, brief: Stopping, rng: np.random.Generator) -> Array:
    """Return an orthonormal basis of what a data set shows on one axis, its weak components included."""
    data, rank = term.data, term.nodes[0].shape[1]
    if data.is_complete or data.n_stored * rank > CHEAP_WORK:
        return data.subspace(axis, rank, rng)
    return grown(data.tempered(), (rank,) * len(data.shape), brief, rng).factors[axis]


def _partial_uses(node: Node, others: Sequence[DataTerm]) -> Iterator[tuple[DataTerm, int, Array]]:
    """Yield the other data sets' axes that use some, but not all, of the node's columns, and which those are."""
    for other in others:
        for axis, theirs in zip(other.model.axes, other.nodes, strict=True):
            if axis is None:
                continue
            is_used = np.array([source in theirs.column_sources() for source in node.column_sources()])
            if is_used.any() and not is_used.all():
                yield other, axis, is_used


def _share_scale(
    term: DataTerm, known: KnownValues, factors: list[Array], magnitude: float
) -> tuple[list[Array], Array]:
    """Return factors and weights in which the open columns of a component have equal root mean squares.

    Those of a component that has vanished stay open, as NaN.
    """
    order, rank = term.model.order, factors[0].shape[1]
    is_open = np.array([known.blank_columns(node) for node in _factor_nodes(term)])
    levels = np.where(is_open, [column_norms(factor) / np.sqrt(len(factor)) for factor in factors[:order]], 1)

    # What the open columns of each component must multiply to.
    product = levels.prod(axis=0)
    if len(factors) > order:  # The CP problem has its weights on an axis of their own.
        product = product * factors[-1][0]
    weights = known.value(term.nodes[-1]) if _has_weights(term) else np.ones(rank)
    is_weight_open = np.isnan(weights)
    product = product / term.model.gain / np.where(is_weight_open | (weights == 0), 1, weights)

    n_sharing = np.maximum(is_open.sum(axis=0) + is_weight_open, 1)
    share = np.abs(product) ** (1 / n_sharing)
    gains = np.where(is_open, share / np.where(levels > 0, levels, 1), 1)
    if not is_weight_open.all():  # Then the first open column takes the sign.
        is_first_open = is_open & (is_open.cumsum(axis=0) == 1)
        gains = np.where(is_first_open, gains * np.sign(product), gains)
    has_vanished = np.prod([column_norms(factor) for factor in factors], axis=0) <= 1e-9 * magnitude
    gains = np.where(is_open & has_vanished, np.nan, gains)
    scaled = [factor * gain for factor, gain in zip(factors, gains, strict=False)]
    return scaled, share * np.sign(product)


def _settle_structures(nodes: Sequence[Node], known: KnownValues, cp: CPProblem, factors: list[Array]) -> None:
    """Settle only the structured factors. The others are fitted to them in the next turn."""
    stand_ins = [Node("", factor.shape, rules=rules) for factor, rules in zip(factors, cp.rules, strict=True)]
    for axis, node in enumerate(nodes):
        if known.is_open_structure(node):
            stand_ins[axis] = node
    known.adopt(impose_structures(cp, stand_ins, factors, known.rng))


def _settle_factors(term: DataTerm, known: KnownValues, factors: list[Array], weights: Array) -> None:
    """Settle the factors in order. After one that occurs again, the rest wait for the next turn."""
    nodes = _factor_nodes(term)
    open_columns = [
        (leaf, column) for node in nodes for leaf, column in dict.fromkeys(node.column_sources()) if known.is_open(leaf)
    ]
    for node, factor in zip(nodes, factors, strict=True):
        known.assign(node, factor)
        if any(open_columns.count(source) > 1 for source in node.column_sources()):
            return
    if _has_weights(term):
        has_vanished = np.isnan([factor[0] for factor in factors]).any(axis=0)
        known.assign(term.nodes[-1], np.where(has_vanished, np.nan, weights))
