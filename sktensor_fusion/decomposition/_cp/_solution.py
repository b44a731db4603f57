"""From a solver's last iterate to the model that users see: one scale, sign and order out of the many."""

from typing import NamedTuple

import numpy as np

from sktensor_fusion._fit._scoring import ONLY, Observed, SampleSolver, View, mean_weight
from sktensor_fusion._fit._subproblem import fill_empty
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array, Factors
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
    filled = [fill_empty(*each) for each in zip(factors, problem.rules, densities, strict=True)]
    gains = _standard_gains(problem, filled)
    # The stand-ins for rows with no data are no part of the optimisation, so the penalty does not see them.
    solved, factors = ([factor * gain for factor, gain in zip(each, gains, strict=True)] for each in (factors, filled))
    rules, loadings = problem.rules[0], problem.without_unit_axis(factors)[1:]
    view = View(loadings, mean_weight(data))
    solver = SampleSolver({ONLY: view}, rules.for_new_rows(1), problem.penalty.on_axis(solved, 0), factors[0][0])
    scores, equations = solver.solve_training({ONLY: Observed(data, True)})
    if rules.holds_for_new_rows and not rules.is_tied:
        factors[0], solved[0] = scores, np.where(densities[0][:, None] > 0, scores, solved[0])
    error = data.error_from(equations, [factors[0], *loadings], 0)
    model, order = _in_order(problem, _normalise(problem, factors))
    solver, scores = solver.permuted(order), scores[:, order]
    return Solution(model, solver, scores, error, problem.loss(error, solved))


def standard_model(problem: CPProblem, factors: Factors) -> CPModel:
    """Standardise factors that have no samples to solve for."""
    factors = problem.settle(factors)
    gains = _standard_gains(problem, factors)
    return _in_order(problem, _normalise(problem, list(map(np.multiply, factors, gains))))[0]


def _in_order(problem: CPProblem, model: CPModel) -> tuple[CPModel, Array]:
    if not all(axis.has_interchangeable_columns for axis in problem.rules):
        return model, np.arange(problem.rank)
    order = _descending(model, problem.data.eps)
    weights = np.sort(np.abs(model.weights))[::-1] * np.sign(model.weights[order])
    return CPModel(weights, [factor[:, order] for factor in model.factors]), order


def _standard_gains(problem: CPProblem, factors: Factors) -> list[Array]:
    """Return what gives columns unit norm and a positive peak. The first axis that may take the rest takes it."""
    norms = np.array([column_norms(factor) for factor in factors])
    # Far below the least weight at which a ridge lets a component stand, it is only on its way to zero.
    least = max(1e-15, 1e-3 * problem.alpha ** (problem.order / (2 * problem.order - 2)))
    is_alive = norms.prod(axis=0) > least * problem.magnitude
    norms = np.where(problem.scale_free & (norms > 0), norms, 1)
    phases = np.where(problem.sign_free, [peak_phase(factor) for factor in factors], 1)
    carriers = problem.scale_free & (problem.scale_free.cumsum(axis=0) == 1)
    gains = np.where(problem.scale_free, is_alive, 1) * np.where(carriers, norms.prod(axis=0), 1)
    return problem.turn(list(gains / (norms * phases)), phases.prod(axis=0))


def _normalise(problem: CPProblem, factors: Factors) -> CPModel:
    """Move the scale into weights. A vanished component gets weight 0, and feasible columns as placeholders."""
    weights = factors[-1][0] if len(factors) > problem.order else np.ones(problem.rank)
    columns = []
    for factor, rules in zip(factors[: problem.order], problem.rules, strict=False):
        norms = np.where(rules.scale_free, column_norms(factor), 1)
        weights = weights * norms
        if not norms.all() and rules.chain:
            norms = np.where(norms > 0, norms, 1)
        elif not norms.all():
            guesses = (rules.project(np.full_like(factor, sign)) for sign in (1, -1))
            factor = np.where(norms > 0, factor, max(guesses, key=lambda guess: column_norms(guess).min()))
            norms = np.where(rules.scale_free & factor.any(axis=0), column_norms(factor), 1)
        columns.append(factor / norms if rules.scale_free.any() else factor)
    return CPModel(weights if np.iscomplex(weights).any() else weights.real, columns)


def _descending(model: CPModel, eps: float) -> Array:
    """Order by the size of the weights. Weights that differ only by rounding are ordered by their columns instead."""
    order = np.argsort(-np.abs(model.weights), kind="stable")
    ranked = np.abs(model.weights[order])
    groups = np.cumsum(np.append(0, ranked[:-1] - ranked[1:] > eps**0.65 * ranked[:-1]))
    keys = sum(np.cos(np.arange(len(factor))) @ np.abs(factor) for factor in model.factors)
    return order[np.lexsort((np.asarray(keys)[order], groups))]
