"""Starts, and a search that tries several briefly and keeps the best."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from sktensor_fusion._optimize._cures import Cures
from sktensor_fusion._optimize._driver import AnyProblem, Solver, Stopping, minimise
from sktensor_fusion._typing import Array, Shape

CHEAP_WORK = 2_000_000
"""Stored cells times rank, up to which a search can afford to run its trials nearly to convergence."""


_MAX_TRIALS = 6


class Start(NamedTuple):
    factors: list[Array]
    name: str
    core_shape: Shape | None = None
    """The shape of the compressed tensor on which the start was fitted, if it was."""
    settled_loss: float = math.inf
    """The loss at which its trial converged, if it did."""
    cures: Cures[Any] | None = None
    """How the run from here may leave a local minimum. Without any, its iterates are the solver's alone."""
    sure_loss: float = math.inf
    """A run from here that ends above this loss may be in a local minimum, since its search could not confirm it."""


def best_start(
    problem: AnyProblem,
    starts: Iterator[Start],
    solver: Solver[AnyProblem],
    stopping: Stopping,
    slack: float = 0.0,
    brief_trials: int = 2,
    enough: float = 0.0,
) -> Start:
    """Try starts until one has a loss of ``enough``, or two agree on the lowest so far, give or take ``slack``."""
    is_cheap = problem.work <= CHEAP_WORK
    stopping = stopping.at_most(100 if is_cheap else 3, 1e-5)
    tried: list[tuple[float, Start]] = []
    for start in islice(starts, _MAX_TRIALS if is_cheap else brief_trials):
        run = minimise(solver, problem, start.factors, stopping)
        start = start._replace(factors=run.factors, settled_loss=run.loss if run.converged else math.inf)
        tried = sorted([*tried, (run.loss, start)], key=lambda trial: trial[0])
        if run.loss < max(enough, 1e3 * problem.resolution) or (
            len(tried) > 1 and tried[1][0] <= (1 + 10 * stopping.tol) * tried[0][0] + slack
        ):
            break
    return tried[0][1]
