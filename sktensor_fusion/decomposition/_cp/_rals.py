"""CP by regularised alternating least squares."""

from typing import Any

from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._optimize._proximal import check_proximal
from sktensor_fusion._typing import Seed
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.kernels._units import Units


@with_shared_docs
class RALS(CPEstimator):
    """CP decomposition by alternating least squares with a fading proximal term.

    Each update minimises the error plus ``λ ‖A − A_previous‖²`` (Li, 2013, chapter 4). The term keeps the
    subproblems well conditioned, which shortens swamps. Unlike a ridge it does not move the solution.

    Parameters
    ----------
    {rank}
    {proximal}
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((10, 9, 8), 3, random_state=0)
    >>> RALS(3, decay=(0.65, 0.75, 0.85), random_state=0).fit(X).relative_error_ < 1e-10
    True
    """

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_components: int = 64,
        proximal: float | str = "auto",
        decay: Any = 0.85,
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
        self.proximal = proximal
        self.decay = decay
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
        return Alternating(check_proximal(self.proximal, self.decay, problem.order, units))
