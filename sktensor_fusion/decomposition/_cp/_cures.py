"""The signs that a CP fit is stuck, from the cheapest to read to the dearest, and the cures to try."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sktensor_fusion._fit._starts import random_columns
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._optimize._driver import Run, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._search import CHEAP_WORK, Start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._cp._growth import Grower, can_grow, removal_costs
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._starts import fit_residual
from sktensor_fusion.kernels._products import khatri_rao_gram

_NEWTON = Stopping(20, 1e-5)
_REDUNDANT = 0.01
"""A component is redundant if the others can make up for all but this share of its energy."""
_SWOLLEN = 4
"""Components cancel, or grow in the gaps, if their energies add up to so many times the data's."""


class _Waste(NamedTuple):
    """What the factors alone say of components that could be put to better use."""

    least_missed: float
    """The least error that removing a component would add."""
    is_degenerate: bool
    """Whether some are redundant or swollen."""


def cp_cures(
    problem: CPProblem, run: Run, brief: Stopping, rng: np.random.Generator, untried: Iterable[Start] = ()
) -> Iterator[list[Array]]:
    """Yield starts that may lead below a run, as `Cures` asks. If it looks stuck, the ``untried`` come first."""
    is_polished = problem.work <= CHEAP_WORK and _takes_gauss_newton(problem)
    for start in _reseeded(problem, run, brief, rng, untried):
        yield _by_gauss_newton(problem, start, brief) if is_polished else start
    if is_polished and not run.converged:  # It may be only slow.
        yield _by_gauss_newton(problem, run.factors, brief)


def _reseeded(
    problem: CPProblem, run: Run, brief: Stopping, rng: np.random.Generator, untried: Iterable[Start]
) -> Iterator[list[Array]]:
    """Overfactor and prune the model, and then one grown anew. Large data needs clearer signs for each."""
    if not can_grow(problem) or (problem.order == 2 and problem.data.is_complete and problem.is_unconstrained):
        return  # The latter is an SVD, which has no local minima.
    is_cheap, error = problem.work <= CHEAP_WORK, run.loss * problem.total
    waste = _waste(problem, run.factors)
    if not (is_cheap or waste.is_degenerate or waste.least_missed < error):
        return  # No new component could gain as much as giving up an old one would cost.
    gain = _gain_of_one_more(problem, run.factors, rng)
    if gain <= _gain_by_chance(problem, error):
        return
    # The gain is an underestimate, since the old components have not adapted to the new one.
    is_promising = waste.is_degenerate or 2 * gain > waste.least_missed
    if not (is_cheap or is_promising):
        return
    yield from (start.factors for start in untried)
    grower = Grower(problem, brief, rng)
    yield grower.as_start(grower.overfactored(run.factors, 2))
    if waste.is_degenerate or gain > waste.least_missed or (is_cheap and (is_promising or gain > error / 4)):
        yield grower.as_start(grower.overfactored(grower.first(), 1))


def _waste(problem: CPProblem, factors: Factors) -> _Waste:
    """Read no data: take gaps and weights to be spread evenly in each slice."""
    data = problem.data
    weighted = [factor * np.sqrt(data.slice_density(n) / data.density)[:, None] for n, factor in enumerate(factors)]
    model = ModelData(weighted)
    equations = [model.normal_equations(weighted, axis) for axis in range(len(factors))]
    costs = data.density * removal_costs(weighted, equations).min(axis=0)
    energies = data.density * khatri_rao_gram(weighted).diagonal().real
    is_degenerate = np.any(costs < _REDUNDANT * energies) or energies.sum() > _SWOLLEN * problem.total
    return _Waste(float(costs.min()), bool(is_degenerate))


def _gain_of_one_more(problem: CPProblem, factors: Factors, rng: np.random.Generator) -> float:
    """Return how much of the residual one more component explains."""
    guess = [random_columns(problem.dtype, size, 1, rng) for size in problem.data.shape]
    return fit_residual(problem.data, factors, guess, 5)[1]


def _gain_by_chance(problem: CPProblem, error: float) -> float:
    """Return the most that a component explains of white noise, whose spectral norm is at most ``σ Σ √size``."""
    shape = problem.data.shape
    variance = error / max(problem.data.n_known - problem.rank * sum(shape), 1)
    return variance * sum(map(math.sqrt, shape)) ** 2


def _takes_gauss_newton(problem: CPProblem) -> bool:
    return not problem.groups and all(rules.is_box and not rules.chain for rules in problem.rules)


def _by_gauss_newton(problem: CPProblem, factors: Factors, brief: Stopping) -> list[Array]:
    """It crosses swamps in which sweeps and first-order steps take thousands of iterations."""
    return minimise(OnFactors(GaussNewton()), problem, factors, brief.at_most(*_NEWTON)).factors
