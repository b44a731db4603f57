"""CP by alternating least squares."""

from typing import Any

from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._typing import Seed
from sktensor_fusion._validation import check_flag
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.kernels._units import Units


@with_shared_docs
class CPALS(CPEstimator):
    """CP decomposition by alternating least squares.

    Each sweep solves for the factors in turn, from axis 0 on. With gaps or weights, each row is the exact
    least-squares solution on its observed cells; nothing is imputed.

    Parameters
    ----------
    {rank}
    extrapolate : bool, default=False
        Start each sweep from a point ahead of the last, and fall back if that does not lower the loss.
        This often needs several times fewer sweeps. False gives the textbook iterates.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((30, 8, 6), 3, noise=0.1, random_state=0)
    >>> cp = CPALS(3, random_state=0).fit(X)
    >>> round(cp.relative_error_, 1), cp.transform(X[:5]).shape
    (0.1, (5, 3))
    """

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_components: int = 64,
        extrapolate: bool = False,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-8,
        alpha: float | str = 0.0,
        constraints: Any = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
        self.extrapolate = extrapolate
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.alpha = alpha
        self.constraints = constraints
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        check_flag("extrapolate", self.extrapolate)
        return Alternating(extrapolate=self.extrapolate)
