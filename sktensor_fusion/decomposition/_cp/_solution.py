"""From a solver's last iterate to the model that users see: one scale, sign and order out of the many."""

from typing import NamedTuple

import numpy as np

from sktensor_fusion._fit._scoring import ONLY, Observed, SampleSolver, View, mean_weight
from sktensor_fusion._fit._subproblem import fill_empty
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.kernels._products import column_norms, peak_phase
from sktensor_fusion.models import CPModel


class Solution(NamedTuple):
    """In the units of the problem's data."""

    model: CPModel
    sample_solver: SampleSolver
    scores: Array
    squared_error: float
    loss: float


def finish(problem: CPProblem, data: InputData, factors: Factors) -> Solution:
    """Standardise the factors, and solve for the scores exactly as for new samples."""
    factors = problem.settle(factors)
    densities = [problem.slice_density(axis) for axis in range(len(factors))]
    filled = list(map(fill_empty, factors, problem.rules, densities))
    gains = _standard_gains(problem, filled)
    filled = _scaled(filled, gains)
    # The stand-ins for rows with no data are no part of the optimisation, so the penalty does not see them.
    penalised = _scaled(factors, gains)

    sample_rules = problem.rules[0]
    loadings = problem.without_unit_axis(filled)[1:]
    views = {ONLY: View(loadings, mean_weight(data))}
    solver = SampleSolver(views, sample_rules.for_new_rows(1), problem.penalty.on_axis(penalised, 0), filled[0][0])
    scores, equations = solver.solve_training({ONLY: Observed(data, True)})
    if sample_rules.holds_for_new_rows and not sample_rules.is_tied:
        # The scores obey all that the first factor must, and fit at least as well, so they take its place.
        has_data = densities[0][:, None] > 0
        filled[0] = scores
        penalised[0] = np.where(has_data, scores, penalised[0])

    error = data.error_from(equations, [filled[0], *loadings], 0)
    model, order = _in_order(problem, _normalise(problem, filled))
    return Solution(model, solver.permuted(order), scores[:, order], error, problem.loss(error, penalised))


def standard_model(problem: CPProblem, factors: Factors) -> CPModel:
    """Standardise factors that have no samples to solve for."""
    factors = problem.settle(factors)
    factors = _scaled(factors, _standard_gains(problem, factors))
    model, _ = _in_order(problem, _normalise(problem, factors))
    return model


def _scaled(factors: Factors, gains: list[Array]) -> list[Array]:
    return [factor * gain for factor, gain in zip(factors, gains, strict=True)]


def _in_order(problem: CPProblem, model: CPModel) -> tuple[CPModel, Array]:
    """Put the largest component first, unless a constraint gives each its place. Return the order too."""
    if not all(axis.has_interchangeable_columns for axis in problem.rules):
        return model, np.arange(problem.rank)
    order = _descending(model, problem.data.eps)
    # Sizes that differ only by rounding may be out of order, so they are sorted on their own.
    sizes = np.sort(np.abs(model.weights))[::-1]
    weights = sizes * np.sign(model.weights[order])
    return CPModel(weights, [factor[:, order] for factor in model.factors]), order


def _standard_gains(problem: CPProblem, factors: Factors) -> list[Array]:
    """Return what gives columns unit norm and a positive peak. The first axis that may take the rest takes it."""
    norms = np.array([column_norms(factor) for factor in factors])
    is_alive = norms.prod(axis=0) > _least_weight(problem)
    # What is taken out of each column, by axis and component: 1 wherever a constraint forbids the change.
    scales = np.where(problem.scale_free & (norms > 0), norms, 1)
    phases = np.where(problem.sign_free, [peak_phase(factor) for factor in factors], 1)

    is_carrier = problem.scale_free & (problem.scale_free.cumsum(axis=0) == 1)
    carried = np.where(is_carrier, scales.prod(axis=0), 1)
    kept = np.where(problem.scale_free, is_alive, 1)
    gains = kept * carried / (scales * phases)
    return problem.turn(list(gains), phases.prod(axis=0))


def _least_weight(problem: CPProblem) -> float:
    """Far below the least weight at which a ridge lets a component stand, it is only on its way to zero."""
    standing = problem.alpha ** (problem.order / (2 * problem.order - 2))
    return max(1e-15, 1e-3 * standing) * problem.magnitude


def _normalise(problem: CPProblem, factors: Factors) -> CPModel:
    """Move the scale into weights. A vanished component gets weight 0."""
    weights = np.ones(problem.rank)
    if len(factors) > problem.order:  # The factor of the axis of length 1 holds weights already.
        weights = factors[-1][0]
    unit_factors = []
    for factor, rules in zip(factors[: problem.order], problem.rules, strict=False):
        norms = np.where(rules.scale_free, column_norms(factor), 1)
        weights = weights * norms
        unit_factors.append(_unit_columns(factor, norms, rules))
    if not np.iscomplex(weights).any():
        weights = weights.real
    return CPModel(weights, unit_factors)


def _unit_columns(factor: Array, norms: Array, rules: AxisRules) -> Array:
    """Divide columns by their norms. One of zeros gives way to a feasible placeholder, unless it has a structure."""
    if not rules.scale_free.any():
        return factor
    if norms.all() or rules.chain:
        return factor / np.where(norms > 0, norms, 1)
    constants = [rules.project(np.full_like(factor, sign)) for sign in (1, -1)]
    placeholders = max(constants, key=lambda columns: column_norms(columns).min())
    factor = np.where(norms > 0, factor, placeholders)
    can_scale = rules.scale_free & factor.any(axis=0)
    return factor / np.where(can_scale, column_norms(factor), 1)


def _descending(model: CPModel, eps: float) -> Array:
    """Order by the size of the weights. Weights that differ only by rounding are ordered by their columns instead."""
    order = np.argsort(-np.abs(model.weights), kind="stable")
    sizes = np.abs(model.weights[order])
    is_clearly_smaller = sizes[:-1] - sizes[1:] > eps**0.65 * sizes[:-1]
    ties = np.cumsum(np.append(0, is_clearly_smaller))
    # Any number will do that tells components apart, and ignores their signs.
    fingerprints = np.sum([np.cos(np.arange(len(factor))) @ np.abs(factor) for factor in model.factors], axis=0)
    return order[np.lexsort((fingerprints[order], ties))]
