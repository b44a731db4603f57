"""Which solver reaches the answer soonest on which problem."""

from sktensor_fusion.solvers._all_at_once import AllAtOnce
from sktensor_fusion.solvers._alternating import Alternating
from sktensor_fusion.solvers._driver import Solver
from sktensor_fusion.solvers._gauss_newton import GaussNewton
from sktensor_fusion.solvers._problem import CPProblem
from sktensor_fusion.solvers._proximal import RelativeProximal
from sktensor_fusion.solvers._quasi_newton import LBFGS
from sktensor_fusion.solvers._structured_cp import Structured
from sktensor_fusion.tensors._dense import DenseData

_MAX_RANK_FOR_ROW_SOLVES = 12


def is_plain(problem: CPProblem) -> bool:
    """Whether the data is dense and complete, and the factors are unconstrained."""
    return isinstance(problem.data, DenseData) and problem.is_unconstrained


def for_structures(solver: Solver, problem: CPProblem) -> Solver:
    """Let an all-at-once method work through the variables of any structures."""
    is_structured = any(rules.chain for rules in problem.rules)
    return Structured(solver) if is_structured and isinstance(solver, AllAtOnce) else solver


def best_solver(problem: CPProblem) -> Solver:
    if any(rules.chain for rules in problem.rules):
        return Structured(GaussNewton())
    # Only on complete data does a Gauss-Newton step read the data no more often than a sweep does.
    if is_plain(problem) and not problem.alpha:
        return GaussNewton()
    # With gaps a sweep costs the square of the rank, and a gradient only the rank.
    if not problem.data.is_complete and problem.is_unconstrained and problem.rank > _MAX_RANK_FOR_ROW_SOLVES:
        return LBFGS()
    # Exact bounded solves on poor early factors zero out parts of components, which ends in worse minima.
    if any(rules.is_bounded for rules in problem.rules):
        return Alternating(RelativeProximal([0.5]), extrapolate=True)
    return Alternating(extrapolate=True)
