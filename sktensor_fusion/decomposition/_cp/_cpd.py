"""CP with the compression, start and solver chosen for the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Stopping
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion._optimize._proximal import RelativeProximal
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Seed
from sktensor_fusion._validation import check_option
from sktensor_fusion.decomposition._cp._choice import all_at_once, best_solver, is_plain
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import compressed_start, named_start, searched_start
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.kernels._units import Units

_ALTERNATING: dict[str, Callable[[], Solver]] = {
    "als": lambda: Alternating(extrapolate=True),
    "rals": lambda: Alternating(RelativeProximal([0.85])),
}


@with_shared_docs
class CPD(CPEstimator):
    """CP decomposition that chooses its own compression, start and solver.

    Complete dense data without constraints is compressed by the multilinear SVD. The small core is fitted
    from an algebraic start and others, until two agree, and the best fit is refined on the original. Other
    data gets the same search without compression. ``solver_``, ``init_`` and ``core_shape_`` tell what was chosen.

    Parameters
    ----------
    {rank}
    solver : {"auto", "als", "rals", "nls", "lbfgs", "ncg"}, default="auto"
        ``"auto"`` is Gauss-Newton (``"nls"``) for complete dense data with no constraint or ridge, ``"lbfgs"`` for
        unconstrained ranks above 12 with gaps or weights, an extrapolated ``"rals"`` under bounds, and otherwise
        ``"als"``, which here extrapolates too.
        ``"nls"``, ``"lbfgs"`` and ``"ncg"`` take only the constraints `NonNegative`, `Bounds` and `Fixed`,
        and structures, which only they take; for those ``"auto"`` is ``"nls"``.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((20, 15, 10), 3, noise=0.1, random_state=0)
    >>> cp = CPD(3, random_state=0).fit(X)
    >>> cp.solver_, cp.core_shape_
    ('nls', (5, 5, 5))
    >>> CPD("auto", random_state=0).fit(X).n_components_
    3
    """

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_components: int = 64,
        solver: str = "auto",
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
        check_option("solver", self.solver, ("auto", *_ALTERNATING, *ALL_AT_ONCE))
        if self.solver in ALL_AT_ONCE:
            return all_at_once(ALL_AT_ONCE[self.solver](), problem)
        return best_solver(problem) if self.solver == "auto" else _ALTERNATING[self.solver]()

    @staticmethod
    def _named_start(
        name: str, solver: Solver, stopping: Stopping, problem: CPProblem, rng: np.random.Generator
    ) -> Start:
        if is_plain(problem) and problem.order > 2:
            return compressed_start(problem, name, stopping, rng)
        if name == "auto":
            return searched_start(problem, solver, stopping, rng)
        return named_start(problem, name, rng)
