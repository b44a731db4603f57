"""Starting points: random, spectral, or an earlier model."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._fit._starts import fix_phase, random_columns, unit_of_start
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.kernels._products import column_norms, squared_magnitude
from sktensor_fusion.models import CPModel


def padded(problem: CPProblem, columns: Array, rng: np.random.Generator) -> Array:
    """Add random columns up to the rank."""
    return np.hstack([columns, random_columns(problem.dtype, len(columns), problem.rank - columns.shape[1], rng)])


def random_start(problem: CPProblem, rng: np.random.Generator) -> list[Array]:
    return make_feasible(
        problem, [random_columns(problem.dtype, size, problem.rank, rng) for size in problem.data.shape]
    )


def svd_start(problem: CPProblem, rng: np.random.Generator, bases: Factors | None = None) -> list[Array]:
    """Leading singular vectors of each unfolding, and least-squares scores for them."""
    axes = range(1, len(problem.rules))
    vectors = [problem.data.subspace(axis, problem.rank, rng) for axis in axes] if bases is None else bases[1:]
    # With equal weights, singular vectors mix the components evenly, which is a saddle point. A fixed tilt within
    # their span leaves it. A matrix needs none: its singular vectors are the answer.
    tilts = np.random.default_rng(0).uniform(-1, 1, (len(vectors), problem.rank, problem.rank))
    tilts = np.eye(problem.rank) + (problem.order > 2) * 0.3 / np.sqrt(problem.rank) * tilts
    loadings = [padded(problem, fix_phase(v[:, : problem.rank]), rng) @ t for v, t in zip(vectors, tilts, strict=True)]
    factors = _with_scores(problem, loadings)
    norms = column_norms(factors[0])
    if norms.min() <= 1e-8 * norms.max():
        # The span itself misses a component, as it can in data with exact zeros.
        loadings = [each + 0.1 * random_columns(problem.dtype, len(each), problem.rank, rng) for each in loadings]
        factors = _with_scores(problem, loadings)
    return make_feasible(problem, factors)


def subspace_start(problem: CPProblem, bases: Factors, rng: np.random.Generator, lean: float = 0.0) -> list[Array]:
    """Random within the leading subspaces. With many gaps this succeeds far more often than a random start.

    ``lean`` adds the first singular vectors, which suits data whose components all have an offset.
    """
    mixed = [b @ random_columns(problem.dtype, b.shape[1], problem.rank, rng) + lean * b[:, :1] for b in bases[1:]]
    loadings = [each + 1e-3 * random_columns(problem.dtype, len(each), problem.rank, rng) for each in mixed]
    return make_feasible(problem, _with_scores(problem, loadings))


def _with_scores(problem: CPProblem, loadings: Factors) -> list[Array]:
    """Complete the factors of the axes after the first with least-squares scores."""
    factors = [np.zeros((problem.data.shape[0], loadings[0].shape[1]), problem.dtype), *loadings]
    equations = problem.data.normal_equations(factors, 0)
    # A slight ridge keeps samples with few known cells from getting wild scores.
    factors[0] = equations.shifted(1e-3 * np.mean(equations.diagonal())).solve()
    return factors


def make_feasible(problem: CPProblem, factors: Factors) -> list[Array]:
    """Move an unconstrained guess into the constraints, keeping its columns distinct and nonzero."""
    if not problem.is_unconstrained:
        factors = _match_fixed_entries(problem, factors)
        signs = np.array([_better_sign(rules, factor) for rules, factor in zip(problem.rules, factors, strict=True)])
        turned = problem.turn([f * sign for f, sign in zip(factors, signs, strict=True)], signs.prod(axis=0))
        factors = problem.project([_fold(rules, f) for rules, f in zip(problem.rules, turned, strict=True)])
    return problem.match_magnitude(factors)


def _pins(problem: CPProblem) -> dict[int, Array]:
    return {axis: rules.pinned for axis, rules in enumerate(problem.rules[: problem.order]) if rules.pinned is not None}


def _order_for_fixed_entries(problem: CPProblem, factors: Factors) -> Array:
    pins, agreement = _pins(problem), 1e-9 * np.eye(problem.rank)
    for axis, pinned in pins.items():
        values, energies = np.nan_to_num(pinned), ~np.isnan(pinned).T @ squared_magnitude(factors[axis])
        units = values / np.maximum(column_norms(values), 1e-300)
        agreement += squared_magnitude(units.conj().T @ factors[axis]) / np.maximum(energies, 1e-300)
        # A column that is fixed only at zeros suits the component that is smallest there.
        agreement -= (
            (column_norms(values) == 0)[:, None] * energies / np.maximum(column_norms(factors[axis]) ** 2, 1e-300)
        )
    return linear_sum_assignment(agreement, maximize=True)[1]


def _match_fixed_entries(problem: CPProblem, factors: Factors) -> list[Array]:
    """Give each component the place, scale and sign in which it best agrees with the fixed entries."""
    order = _order_for_fixed_entries(problem, factors)
    factors = [factor[:, order] for factor in factors]
    for axis, pinned in _pins(problem).items():
        values, guess = np.nan_to_num(pinned), np.where(np.isnan(pinned), 0, factors[axis])
        phases = np.sign(np.sum(guess.conj() * values, axis=0))
        gains = np.where(phases == 0, 1, phases * column_norms(values) / np.maximum(column_norms(guess), 1e-300))
        factors[axis] = factors[axis] * gains
        factors = problem.rescale(problem.turn(factors, np.sign(gains).conj()), 1 / np.abs(gains))
    return factors


def _better_sign(rules: AxisRules, factor: Array) -> Array:
    if factor.dtype.kind == "c" or rules.chain:
        return np.ones(rules.rank)
    kept, flipped = (column_norms(rules.project(guess) - guess) for guess in (factor, -factor))
    return np.where(~rules.sign_free & (flipped < kept), -1, 1)


def _fold(rules: AxisRules, factor: Array) -> Array:
    """Scale and reflect columns into the bounds, where clipping would flatten them."""
    if not rules.is_bounded:
        return factor
    lower, upper = np.broadcast_arrays(rules.lower, rules.upper)
    anchor = np.clip(0, lower, upper)
    room = np.where(np.isfinite(upper - lower), np.maximum(upper - anchor, anchor - lower), np.maximum(abs(anchor), 1))
    peaks = np.abs(factor).max(axis=0)
    has_scale = rules.scale_free if rules.pinned is None else rules.scale_free | np.nan_to_num(rules.pinned).any(axis=0)
    relative = np.where(has_scale, factor, factor / np.where(peaks > 0, peaks, 1) * room)
    if rules.projection is not None and not rules.projection._is_scale_free:
        relative = relative / np.maximum(np.abs(relative).sum(axis=0), 1e-300)
    return anchor + np.where(lower >= 0, abs(relative), np.where(upper <= 0, -abs(relative), relative))


def _in_unit(problem: CPProblem, model: CPModel, unit: float) -> CPModel:
    norms = np.abs(model.weights) * np.prod([column_norms(factor) for factor in model.factors], axis=0, dtype=float)
    weights = model.weights.astype(np.promote_types(model.weights.dtype, float))
    return CPModel(weights / unit_of_start(norms, unit, problem.magnitude), model.factors)


def from_model(problem: CPProblem, model: CPModel, unit: float) -> list[Array]:
    """Express a model of the data before it was divided by ``unit``. Feasible factors stay as they are."""
    model = _in_unit(problem, model, unit)
    factors = [factor.astype(problem.dtype) for factor in model.factors]
    factors += [np.ones((1, problem.rank), problem.dtype)] * (len(problem.rules) - problem.order)
    factors = problem.turn(factors, np.where(model.weights == 0, 1, np.sign(model.weights)))
    factors = problem.rescale(factors, np.abs(model.weights))
    projected = problem.project(factors)
    is_spoilt = any(np.any(column_norms(p) < 1e-3 * column_norms(f)) for p, f in zip(projected, factors, strict=True))
    return make_feasible(problem, factors) if is_spoilt else projected


def from_earlier_fit(problem: CPProblem, model: CPModel, unit: float, rng: np.random.Generator) -> list[Array]:
    """Like `from_model`, for a model that may have other samples or another rank."""
    if model.rank == problem.rank and model.shape[0] == problem.data.shape[0]:
        # A component that a penalty has removed would never return by itself.
        model = _in_unit(problem, model, unit)
        is_dead = np.abs(model.weights) <= 1e-9 * problem.magnitude
        if all(rules.has_interchangeable_columns for rules in problem.rules):
            return resized(problem, from_model(problem, model, 1), rng)
        weights = np.where(is_dead, 0.01 * problem.magnitude, model.weights)
        order = _order_for_fixed_entries(problem, model.factors)
        return from_model(problem, CPModel(weights[order], [factor[:, order] for factor in model.factors]), 1)
    loadings = [factor.astype(problem.dtype) for factor in model.factors[1:]]
    loadings += [np.ones((1, model.rank), problem.dtype)] * (len(problem.rules) - problem.order)
    return make_feasible(problem, resized(problem, _with_scores(problem, loadings), rng))


def resized(problem: CPProblem, factors: Factors, rng: np.random.Generator) -> list[Array]:
    """Bring a model to the problem's rank. The weakest components go, and new ones are fitted to the residual."""
    weights = np.prod([column_norms(factor) for factor in factors], axis=0)
    kept = np.argsort(-weights, kind="stable")[: min(problem.rank, np.sum(weights > 1e-9 * problem.magnitude))]
    old = [factor[:, np.sort(kept)] for factor in factors]
    if len(kept) == problem.rank:
        return problem.project(old)
    new = [random_columns(problem.dtype, len(factor), problem.rank - len(kept), rng) for factor in old]
    grown = make_feasible(problem, list(map(_beside, old, fit_residual(problem.data, old, new, 4)[0])))
    return problem.balance(problem.project([_beside(a, b[:, len(kept) :]) for a, b in zip(old, grown, strict=True)]))


def _beside(left: Array, right: Array) -> Array:
    return np.hstack([left, right])


def fit_residual(data: TensorData, old: Factors, new: Factors, sweeps: int) -> tuple[list[Array], float]:
    """Fit the components ``new`` to what ``old`` leaves unexplained. Return them, and how much they explain."""
    both = list(map(_beside, old, new))
    for axis in [*range(len(both))] * sweeps:
        residual = data.normal_equations(both, axis).remainder(old[axis])
        columns = residual.shifted(0.1 * np.atleast_2d(residual.diagonal()).mean(axis=0)).solve()
        both[axis] = _beside(old[axis], columns)
    return [factor[:, old[0].shape[1] :] for factor in both], -residual.value(columns)
