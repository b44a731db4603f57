"""CP by weighted all-at-once optimisation."""

from typing import Any

from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion._typing import Seed
from sktensor_fusion._validation import check_option
from sktensor_fusion.decomposition._cp._choice import all_at_once
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.kernels._units import Units


@with_shared_docs
class CPWOPT(CPEstimator):
    """CP decomposition by first-order optimisation of all factors at once, over the observed cells.

    This is the method of Acar, Dunlavy, Kolda and Mørup (2011), with a preconditioner. Their dense or sparse
    form is chosen from the share of known cells; in the sparse form an iteration is one pass over those.
    Of the constraints, it takes `NonNegative`, `Bounds` and `Fixed`, and structures.

    Parameters
    ----------
    {rank}
    solver : {"lbfgs", "ncg"}, default="lbfgs"
        Limited-memory BFGS, or the paper's nonlinear conjugate gradients.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sktensor_fusion.datasets import make_cp
    >>> from sktensor_fusion.metrics import factor_match_score
    >>> X, truth = make_cp((30, 20, 10), 3, missing=0.7, random_state=0)
    >>> round(factor_match_score(truth, CPWOPT(3, random_state=0).fit(X).model_), 4)
    1.0
    """

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_components: int = 64,
        solver: str = "lbfgs",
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
        self.solver = solver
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
        check_option("solver", self.solver, ("lbfgs", "ncg"))
        return all_at_once(ALL_AT_ONCE[self.solver](), problem)
