"""The cures for a CP fit that is stuck, and which signs make each worth its cost."""

from collections.abc import Iterable, Iterator

import numpy as np

from sktensor_fusion._optimize._driver import Run, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._search import CHEAP_WORK, Start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._cp._growth import Grower, can_grow
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._signs import find_waste, gain_by_chance, gain_of_one_more

_NEWTON = Stopping(20, 1e-5)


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
    """Merge what is split; overfactor and prune the model, and then one grown anew. Large data needs clearer signs."""
    if not can_grow(problem) or (problem.order == 2 and problem.data.is_complete and problem.is_unconstrained):
        return  # The latter is an SVD, which has no local minima.
    is_cheap, error = problem.work <= CHEAP_WORK, run.loss * problem.total
    waste = find_waste(problem.data, run.factors, reads_data=is_cheap and not problem.data.is_complete)
    # No new component can gain more than the error. Small data is looked at unless that is far too little.
    if not (waste.is_degenerate or waste.least_missed < (10 if is_cheap else 1) * error):
        return
    gain = gain_of_one_more(problem.data, run.factors, rng)
    if gain <= gain_by_chance(problem.data, error, problem.rank * sum(problem.data.shape)):
        return
    # The gain is an underestimate, since the old components have not adapted to the new one.
    is_promising = waste.is_degenerate or 2 * gain > waste.least_missed
    if not (is_cheap or is_promising):
        return
    yield from (start.factors for start in untried)
    grower = Grower(problem, brief, rng)
    if waste.is_split and (fewer := grower.merged(run.factors)):
        yield grower.as_start(grower.grown(fewer, problem.rank))
    yield grower.as_start(grower.overfactored(run.factors, 2))
    is_clear = waste.is_degenerate or gain > waste.least_missed
    is_likely = is_promising or gain > error / 4
    if is_clear or (is_cheap and is_likely):
        yield grower.as_start(grower.overfactored(grower.first(), 1))


def _takes_gauss_newton(problem: CPProblem) -> bool:
    return not problem.groups and all(rules.is_box and not rules.chain for rules in problem.rules)


def _by_gauss_newton(problem: CPProblem, factors: Factors, brief: Stopping) -> list[Array]:
    """It crosses swamps in which sweeps and first-order steps take thousands of iterations."""
    return minimise(OnFactors(GaussNewton()), problem, factors, brief.at_most(*_NEWTON)).factors
