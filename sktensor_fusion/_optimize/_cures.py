"""A way out of local minima, for any model: its family proposes cures, and one is kept only if the loss falls."""

from collections.abc import Callable, Iterator

import numpy as np

from sktensor_fusion._optimize._driver import AnyProblem, Descent, Run, Solver, Stopping, progress
from sktensor_fusion._typing import Array, Factors

Cures = Callable[[AnyProblem, Run, Stopping, np.random.Generator], Iterator[list[Array]]]
"""Looks at a run, and yields a few feasible starts that may lead lower, or none if it sees no sign of trouble.

Starts are drawn one at a time, and no more once one has helped. Any fit made to prepare them keeps to the `Stopping`.
"""

_PAUSE = Stopping(100, 1e-5)
"""When a run is looked at: once it has nearly settled, or has been slow to."""
_LEAST_GAIN = 1e-4
"""The share of the loss that a cure must remove. Less may be only the same minimum, approached more closely."""
_NEWS = 0.01
"""The share by which the loss must fall after a look, for another to be worth its cost."""
_MAX_LOOKS = 12
_STRIDE = 5
"""Enough steps to tell a pace, or that a run has settled."""


def minimise_with_cures(
    solver: Solver[AnyProblem],
    problem: AnyProblem,
    start: Factors,
    stopping: Stopping,
    cures: Cures[AnyProblem],
    rng: np.random.Generator,
    verbose: bool = False,
) -> Run:
    """Like `minimise`, with pauses in which cures are tried.

    A cure that is kept counts as one step, and the others leave no trace. So the losses never rise, there are at
    most ``max_iter`` of them, and with a ``tol`` of 0 exactly so many.
    """
    brief = stopping.at_most(*_PAUSE)
    descent = Descent(solver, problem, start)
    with progress(solver.name, stopping.max_iter, verbose) as advance:
        run = descent.run(brief, advance)
        for _ in range(_MAX_LOOKS):
            if len(run.losses) == stopping.max_iter or run.loss <= 1e3 * problem.resolution:
                break
            if cured := _first_to_help(solver, problem, run, cures(problem, run, brief, rng), brief):
                descent = cured
                descent.follow(run.losses)
                advance(descent.losses[-1])
                run = descent.run(stopping.at_most(len(descent.losses) + _STRIDE, brief.tol), advance)
                continue
            seen, run = run, descent.run(stopping, advance)
            if run.loss > (1 - _NEWS) * seen.loss:
                return run
        return descent.run(stopping, advance)


def _first_to_help(
    solver: Solver[AnyProblem], problem: AnyProblem, run: Run, starts: Iterator[list[Array]], brief: Stopping
) -> Descent[AnyProblem] | None:
    """Return the descent from the first start that gets clearly below the run, if one does."""
    goal = (1 - _LEAST_GAIN) * run.loss
    for start in starts:
        trial = Descent(solver, problem, start)
        if _reaches(trial, goal, brief):
            return trial
    return None


def _reaches(trial: Descent[AnyProblem], goal: float, brief: Stopping) -> bool:
    """Run a trial until it settles, or until its pace shows that it will not reach ``goal`` in the steps left."""
    run = trial.run(brief.at_most(_STRIDE, 0))
    while not run.converged and len(run.losses) < brief.max_iter:
        before, run = run.loss, trial.run(brief.at_most(len(run.losses) + _STRIDE, 0))
        pace = (before - run.loss) / _STRIDE
        if run.loss - pace * (brief.max_iter - len(run.losses)) > goal:
            break
    return run.loss < goal
