"""The estimators that run a solver from one start or several."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sktensor_fusion._estimator._base import TensorEstimator
from sktensor_fusion._optimize._driver import Problem, Solver, Stopping
from sktensor_fusion._optimize._restarts import Runs, Starter, run_from_each
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._parameters import DictParameters
from sktensor_fusion._typing import Seed
from sktensor_fusion._validation import check_flag, check_integer, check_number, check_option, is_integer, warn


class IterativeEstimator(DictParameters, TensorEstimator):
    """An estimator that runs a solver from one start or several."""

    init: Any
    n_init: int
    max_iter: int
    tol: float
    warm_start: bool
    n_jobs: int | None
    random_state: Seed
    verbose: int

    _named_starts: ClassVar[tuple[str, ...]] = "auto", "svd", "gevd", "random"

    def _check_parameters(self) -> None:
        check_integer("n_init", self.n_init)
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol)
        check_flag("warm_start", self.warm_start)
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, minimum=0)
        if isinstance(self.init, str):
            check_option("init", self.init, self._named_starts)
        if not (self.n_jobs is None or (is_integer(self.n_jobs) and self.n_jobs)):
            raise ValueError(f"n_jobs must be None or a nonzero integer; got {self.n_jobs!r}.")

    def _run(
        self,
        problem: Problem,
        solver: Solver,
        named: Callable[..., Start],
        given: Starter | None,
        rng: np.random.Generator,
    ) -> Runs:
        """Make ``n_init`` runs. ``named`` is a `Starter` once given a name, the solver and the stopping rule."""
        stopping = Stopping(self.max_iter, self.tol)
        starters = [given or partial(named, self.init, solver, stopping)]
        starters += [partial(named, "random", solver, stopping)] * (self.n_init - 1)
        runs = run_from_each(starters, problem, solver, stopping, rng, self.n_jobs, bool(self.verbose))
        if stopping.tol > 0 and not runs.best.run.converged:
            warn(
                f"{type(self).__name__} reached max_iter={stopping.max_iter} before meeting tol={stopping.tol:g}. "
                "Raise max_iter or tol; slow convergence can also mean that the rank is too high.",
                ConvergenceWarning,
            )
        elif stopping.tol > 0 and runs.is_in_doubt:
            warn(
                f"{type(self).__name__} may have stopped in a local minimum: its starts ended at different losses, and "
                f"only one at the lowest. Raise n_init (say to {max(10, 3 * self.n_init)}), or lower the ranks.",
                ConvergenceWarning,
            )
        return runs
