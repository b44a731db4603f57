"""Which solver reaches the answer soonest on which CP problem."""

from sktensor_fusion._optimize._all_at_once import AllAtOnce
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._proximal import RelativeProximal
from sktensor_fusion._optimize._quasi_newton import LBFGS
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._structured import Structured

_MAX_RANK_FOR_ROW_SOLVES = 12


def is_plain(problem: CPProblem) -> bool:
    """Whether the data is dense and complete, and the factors are unconstrained."""
    return problem.data.is_dense and problem.is_unconstrained


def all_at_once(method: AllAtOnce, problem: CPProblem) -> Solver:
    """Apply a method to the factors or, if there are structures, to the variables behind them."""
    return Structured(method) if problem.is_structured else OnFactors(method)


def best_solver(problem: CPProblem) -> Solver:
    if problem.is_structured:
        return Structured(GaussNewton())
    # Only on complete data does a Gauss-Newton step read the data no more often than a sweep does.
    if is_plain(problem) and not problem.alpha:
        return OnFactors(GaussNewton())
    # With gaps a sweep costs the square of the rank, and a gradient only the rank.
    if not problem.data.is_complete and problem.is_unconstrained and problem.rank > _MAX_RANK_FOR_ROW_SOLVES:
        return OnFactors(LBFGS())
    # Exact bounded solves on poor early factors zero out parts of components, which ends in worse minima.
    if any(rules.is_bounded for rules in problem.rules):
        return Alternating(RelativeProximal([0.5]), extrapolate=True)
    return Alternating(extrapolate=True)
