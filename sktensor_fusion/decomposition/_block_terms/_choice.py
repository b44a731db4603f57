"""Which solver reaches the answer soonest on which block term problem."""

import numpy as np

from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._optimize._multilinear import Multilinear
from sktensor_fusion._optimize._proximal import Proximal
from sktensor_fusion._optimize._quasi_newton import LBFGS
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._block_terms._problem import AllTerms, TermsProblem
from sktensor_fusion.kernels._equations import NormalEquations

_MAX_FIBRES_FOR_ROW_SOLVES, _MAX_CORE_SOLVE = 24, 500


class ColumnProximal(Proximal):
    """``λ₀`` as the columns' mean curvature, but for each at most a few times its own.

    Otherwise a dominant column would freeze the weak ones.
    """

    def undecayed(self, problem: Multilinear, equations: NormalEquations, factors: Factors, axis: int) -> Array:
        curvatures = np.atleast_2d(equations.diagonal()).mean(axis=0)
        return np.minimum(curvatures.mean(), 4 * curvatures)


def best_terms_solver(problem: TermsProblem) -> Solver:
    """With gaps a sweep costs the square of the number of the cores' fibres, and always the cube of their size."""
    layout = problem.layout
    if not problem.data.is_complete and layout.count_fibres() > _MAX_FIBRES_FOR_ROW_SOLVES:
        return AllTerms(LBFGS())
    if layout.n_free > _MAX_CORE_SOLVE:
        return AllTerms(LBFGS())
    return Alternating(ColumnProximal([0.5]), extrapolate=True)
