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


def expanded_start(problem: CPProblem, bases: Factors, small: Factors) -> list[Array]:
    """The factors of a core, taken back to full size and moved into the constraints."""
    expanded = [(basis @ factor).astype(problem.dtype) for basis, factor in zip(bases, small, strict=True)]
    return make_feasible(problem, expanded)


def random_start(problem: CPProblem, rng: np.random.Generator) -> list[Array]:
    """Independent normal columns, moved into the constraints."""
    factors = [random_columns(problem.dtype, size, problem.rank, rng) for size in problem.data.shape]
    return make_feasible(problem, factors)


def svd_start(problem: CPProblem, rng: np.random.Generator, bases: Factors | None = None) -> list[Array]:
    """Leading singular vectors of each unfolding, and least-squares scores for them."""
    if bases is None:
        vectors = [problem.data.subspace(axis, problem.rank, rng) for axis in range(1, len(problem.rules))]
    else:
        vectors = list(bases[1:])
    loadings = [padded(problem, fix_phase(each[:, : problem.rank]), rng) for each in vectors]
    if problem.order > 2:  # The singular vectors of a matrix are the answer already.
        loadings = _tilted(loadings)
    factors = _with_scores(problem, loadings)
    norms = column_norms(factors[0])
    if norms.min() <= 1e-8 * norms.max():
        # The span itself misses a component, as it can in data with exact zeros.
        factors = _with_scores(problem, _jittered(loadings, 0.1, rng))
    return make_feasible(problem, factors)


def _tilted(loadings: Factors) -> list[Array]:
    """With equal weights, singular vectors mix the components evenly: a saddle point, which a fixed tilt leaves."""
    rank = loadings[0].shape[1]
    draws = np.random.default_rng(0).uniform(-1, 1, (len(loadings), rank, rank))
    tilts = np.eye(rank) + 0.3 / np.sqrt(rank) * draws
    return [each @ tilt for each, tilt in zip(loadings, tilts, strict=True)]


def _jittered(loadings: Factors, size: float, rng: np.random.Generator) -> list[Array]:
    """Add a random column of norm ``size`` to each column."""
    dtype = np.promote_types(loadings[0].dtype, float)
    return [each + size * random_columns(dtype, len(each), each.shape[1], rng) for each in loadings]


def subspace_start(problem: CPProblem, bases: Factors, rng: np.random.Generator, lean: float = 0.0) -> list[Array]:
    """Random within the leading subspaces. With many gaps this succeeds far more often than a random start.

    ``lean`` adds the first singular vectors, which suits data whose components all have an offset.
    """
    loadings = []
    for basis in bases[1:]:
        mixing = random_columns(problem.dtype, basis.shape[1], problem.rank, rng)
        loadings.append(basis @ mixing + lean * basis[:, :1])
    return make_feasible(problem, _with_scores(problem, _jittered(loadings, 1e-3, rng)))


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
        signs = np.array(list(map(_better_sign, problem.rules, factors)))
        flipped = [factor * sign for factor, sign in zip(factors, signs, strict=True)]
        # An axis whose sign is free, if there is one, undoes the flips, so that the model stays the same.
        factors = problem.turn(flipped, signs.prod(axis=0))
        factors = problem.project(list(map(_fold, problem.rules, factors)))
    return problem.match_magnitude(factors)


def _pins(problem: CPProblem) -> dict[int, Array]:
    """Return the fixed entries of the axes that have any, with NaN for the free ones."""
    return {axis: rules.pinned for axis, rules in enumerate(problem.rules[: problem.order]) if rules.pinned is not None}


def _nonzero(divisor: Array) -> Array:
    return np.maximum(divisor, 1e-300)


def _order_for_fixed_entries(problem: CPProblem, factors: Factors) -> Array:
    """Return the order of the components in which they are most like the fixed entries."""
    # Rows are places and columns are components. Without a reason to move, each stays where it is.
    agreement = 1e-9 * np.eye(problem.rank)
    for axis, pinned in _pins(problem).items():
        factor, values = factors[axis], np.nan_to_num(pinned)
        energies_where_fixed = ~np.isnan(pinned).T @ squared_magnitude(factor)
        directions = values / _nonzero(column_norms(values))
        agreement += squared_magnitude(directions.conj().T @ factor) / _nonzero(energies_where_fixed)
        # A column that is fixed only at zeros suits the component that is smallest there.
        is_all_zeros = column_norms(values) == 0
        agreement -= is_all_zeros[:, None] * energies_where_fixed / _nonzero(column_norms(factor) ** 2)
    _, order = linear_sum_assignment(agreement, maximize=True)
    return order


def _match_fixed_entries(problem: CPProblem, factors: Factors) -> list[Array]:
    """Give each component the place, scale and sign in which it best agrees with the fixed entries."""
    order = _order_for_fixed_entries(problem, factors)
    factors = [factor[:, order] for factor in factors]
    for axis, pinned in _pins(problem).items():
        values = np.nan_to_num(pinned)
        guess = np.where(np.isnan(pinned), 0, factors[axis])
        phases = np.sign(np.sum(guess.conj() * values, axis=0))
        gains = np.where(phases == 0, 1, phases * column_norms(values) / _nonzero(column_norms(guess)))
        factors[axis] = factors[axis] * gains
        # The axes that are free to do so undo the gains.
        factors = problem.turn(factors, np.sign(gains).conj())
        factors = problem.rescale(factors, 1 / np.abs(gains))
    return factors


def _better_sign(rules: AxisRules, factor: Array) -> Array:
    """Return -1 for the columns whose negatives lie nearer to the constraints, and 1 for the others."""
    if factor.dtype.kind == "c" or rules.chain:
        return np.ones(rules.rank)
    distance = column_norms(rules.project(factor) - factor)
    distance_if_flipped = column_norms(rules.project(-factor) + factor)
    return np.where(~rules.sign_free & (distance_if_flipped < distance), -1, 1)


def _fold(rules: AxisRules, factor: Array) -> Array:
    """Scale and reflect columns into the bounds, where clipping would flatten them."""
    if not rules.is_bounded:
        return factor
    lower, upper = np.broadcast_arrays(rules.lower, rules.upper)
    anchor = np.clip(0, lower, upper)  # The feasible point nearest to zero.
    to_far_bound = np.maximum(upper - anchor, anchor - lower)
    room = np.where(np.isfinite(upper - lower), to_far_bound, np.maximum(abs(anchor), 1))

    keeps_scale = rules.scale_free
    if rules.pinned is not None:  # Fixed entries have given such a column its scale already.
        keeps_scale = keeps_scale | np.nan_to_num(rules.pinned).any(axis=0)
    peaks = np.abs(factor).max(axis=0)
    offsets = np.where(keeps_scale, factor, factor / np.where(peaks > 0, peaks, 1) * room)
    if rules.projection is not None and not rules.projection._is_scale_free:
        offsets = offsets / _nonzero(np.abs(offsets).sum(axis=0))
    offsets = np.where(upper <= 0, -abs(offsets), offsets)
    return anchor + np.where(lower >= 0, abs(offsets), offsets)


def _in_unit(problem: CPProblem, model: CPModel, unit: float) -> CPModel:
    """Divide a model by the data's unit, in double precision."""
    norms = np.abs(model.weights) * np.prod([column_norms(factor) for factor in model.factors], axis=0, dtype=float)
    weights = model.weights.astype(np.promote_types(model.weights.dtype, float))
    return CPModel(weights / unit_of_start(norms, unit, problem.magnitude), model.factors)


def _as_variables(problem: CPProblem, factors: Factors) -> list[Array]:
    """Cast a model's factors to the problem's precision, and add that of its axis of length 1, if it has one."""
    variables = [factor.astype(problem.dtype) for factor in factors]
    if len(problem.rules) > problem.order:
        variables.append(np.ones((1, factors[0].shape[1]), problem.dtype))
    return variables


def from_model(problem: CPProblem, model: CPModel, unit: float) -> list[Array]:
    """Express a model of the data before it was divided by ``unit``. Feasible factors stay as they are."""
    model = _in_unit(problem, model, unit)
    factors = _as_variables(problem, model.factors)
    factors = problem.turn(factors, np.where(model.weights == 0, 1, np.sign(model.weights)))
    factors = problem.rescale(factors, np.abs(model.weights))
    projected = problem.project(factors)
    for before, after in zip(factors, projected, strict=True):
        if np.any(column_norms(after) < 1e-3 * column_norms(before)):  # Projection would wipe a column out.
            return make_feasible(problem, factors)
    return projected


def from_earlier_fit(problem: CPProblem, model: CPModel, unit: float, rng: np.random.Generator) -> list[Array]:
    """Like `from_model`, for a model that may have other samples or another rank."""
    if model.rank != problem.rank or model.shape[0] != problem.data.shape[0]:
        factors = _with_scores(problem, _as_variables(problem, model.factors[1:]))
        return make_feasible(problem, resized(problem, factors, rng))
    # A component that a penalty has removed would never return by itself, so it is replaced or revived.
    model = _in_unit(problem, model, unit)
    if all(rules.has_interchangeable_columns for rules in problem.rules):
        return resized(problem, from_model(problem, model, 1), rng)
    is_dead = np.abs(model.weights) <= 1e-9 * problem.magnitude
    weights = np.where(is_dead, 0.01 * problem.magnitude, model.weights)
    order = _order_for_fixed_entries(problem, model.factors)
    return from_model(problem, CPModel(weights[order], [factor[:, order] for factor in model.factors]), 1)


def resized(problem: CPProblem, factors: Factors, rng: np.random.Generator) -> list[Array]:
    """Bring a model to the problem's rank. The weakest components go, and new ones are fitted to the residual."""
    weights = np.prod([column_norms(factor) for factor in factors], axis=0)
    n_kept = min(problem.rank, np.sum(weights > 1e-9 * problem.magnitude))
    kept = np.sort(np.argsort(-weights, kind="stable")[:n_kept])
    old = [factor[:, kept] for factor in factors]
    if n_kept == problem.rank:
        return problem.project(old)
    new, _ = fit_residual(problem.data, old, residual_guess(problem.data, problem.rank - n_kept, rng), 4)
    # The constraints are stated for whole factors, but only the new columns need to be moved into them.
    feasible = make_feasible(problem, list(map(_beside, old, new)))
    new = [factor[:, n_kept:] for factor in feasible]
    return problem.balance(problem.project(list(map(_beside, old, new))))


def _beside(left: Array, right: Array) -> Array:
    return np.hstack([left, right])


def residual_guess(data: TensorData, count: int, rng: np.random.Generator) -> list[Array]:
    """Return random components from which to fit a residual, the first of them positive.

    That one is drawn to a broad component that is missing from counts. The others end on the largest spikes of noise.
    """
    guess = [random_columns(np.promote_types(data.dtype, float), size, count, rng) for size in data.shape]
    for columns in guess:
        columns[:, 0] = np.abs(columns[:, 0])
    return guess


def fit_residual(data: TensorData, old: Factors, new: Factors, sweeps: int) -> tuple[list[Array], float]:
    """Fit the components ``new`` to what ``old`` leaves unexplained. Return them, and how much they explain."""
    both = list(map(_beside, old, new))
    for axis in [*range(len(both))] * sweeps:
        residual = data.normal_equations(both, axis).remainder(old[axis])
        # The ridge keeps rows with few known cells, and columns that are alike, from growing wild.
        ridge = 0.1 * np.atleast_2d(residual.diagonal()).mean(axis=0)
        columns = residual.shifted(ridge).solve()
        both[axis] = _beside(old[axis], columns)
    n_old = old[0].shape[1]
    return [factor[:, n_old:] for factor in both], -residual.value(columns)
