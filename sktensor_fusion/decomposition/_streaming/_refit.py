"""The CP problem of an update, and its thorough solution for when a step or two would not do."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Run, Solver, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._search import Start, best_start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules, signed_or_not
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import candidates
from sktensor_fusion.decomposition._cp._starts import make_feasible, resized
from sktensor_fusion.kernels._products import column_norms, unit_columns

THOROUGH = Stopping(50, 1e-4)
# A column that keeps less of its norm than this under the constraints mostly has the wrong sign.
_KEPT_BY_PROJECTION = 0.7


class Refit(NamedTuple):
    """A run whose components have the order and the signs of its start."""

    run: Run
    sources: Array
    """The start's column that each leading component continues. Any further components are new."""


def stacked_problem(data: TensorData, rank: int, n_past: int, is_bounded: Array, alpha: float = 0.0) -> CPProblem:
    """Return the problem of data whose first ``n_past`` slices summarise the past."""
    rules = [signed_or_not(size, rank, bounded) for size, bounded in zip(data.shape, is_bounded, strict=True)]
    if is_bounded[0]:
        # The rows that summarise the past are mixtures of scores, so they have no sign to keep.
        is_past = np.arange(data.shape[0]) < n_past
        lower = np.where(is_past, -np.inf, 0)
        rules[0] = AxisRules(data.shape[0], rank, lower[:, None])
    return CPProblem(data, rules, alpha)


def refit(
    problem: CPProblem, start: Factors, rng: np.random.Generator, *, try_afresh: bool, stopping: Stopping = THOROUGH
) -> Refit:
    """Fit to convergence from ``start``, which may have another rank. With ``try_afresh``, new starts compete."""
    solver: Solver = Alternating(extrapolate=True)
    if problem.data.is_complete and problem.is_unconstrained:
        solver = OnFactors(GaussNewton())

    starts = iter([Start(_adapted(problem, start, rng), "warm")])
    if try_afresh:
        starts = chain(starts, candidates(problem, rng))
    best = best_start(problem, starts, solver, stopping.at_most(10, 1e-3))
    run = minimise(solver, problem, best.factors, stopping)
    return _lined_up(problem, run, start)


def _adapted(problem: CPProblem, start: Factors, rng: np.random.Generator) -> list[Array]:
    """Give ``start`` the problem's rank, and make it meet the constraints."""
    factors = list(start)
    if factors[0].shape[1] != problem.rank:
        factors = resized(problem, factors, rng)
    norms = np.array([column_norms(factor) for factor in factors])
    kept = np.array([column_norms(factor) for factor in problem.project(factors)])
    if np.any(kept < _KEPT_BY_PROJECTION * norms):
        factors = make_feasible(problem, factors)
    return problem.project(factors)


def _lined_up(problem: CPProblem, run: Run, start: Factors) -> Refit:
    """Reorder and turn the components of ``run`` so that their loadings resemble those of ``start``."""
    overlaps = [old.conj().T @ unit_columns(new) for old, new in zip(start[1:], run.factors[1:], strict=True)]
    congruence = np.abs(np.prod(overlaps, axis=0))
    sources, matched = linear_sum_assignment(congruence, maximize=True)
    unmatched = np.setdiff1d(np.arange(problem.rank), matched)
    order = np.append(matched, unmatched)

    phases = np.ones((problem.order, problem.rank), problem.dtype)
    phases[1:, : len(matched)] = np.sign([overlap[sources, matched] for overlap in overlaps])
    phases = np.where(problem.sign_free & (phases != 0), phases, 1)
    turned = [factor[:, order] / phase for factor, phase in zip(run.factors, phases, strict=True)]
    factors = problem.turn(turned, phases.prod(axis=0))
    return Refit(run._replace(factors=factors), sources)
