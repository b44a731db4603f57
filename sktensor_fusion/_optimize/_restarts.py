"""Independent runs of one solver from several starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from sktensor_fusion._optimize._cures import minimise_with_cures
from sktensor_fusion._optimize._doubt import agree
from sktensor_fusion._optimize._driver import AnyProblem, Run, Solver, Stopping, minimise, progress
from sktensor_fusion._optimize._search import Start
from sktensor_fusion.kernels._threads import single_threaded_blas

Starter = Callable[[AnyProblem, np.random.Generator], Start]
_Result = TypeVar("_Result")


class Outcome(NamedTuple):
    start: Start
    run: Run


class Runs(NamedTuple):
    outcomes: list[Outcome]

    @property
    def best(self) -> Outcome:
        return min(self.outcomes, key=lambda outcome: outcome.run.loss)

    @property
    def is_in_doubt(self) -> bool:
        """Whether a search could not vouch for a loss as high as the best, and no second run has reached that."""
        sure_loss = min(outcome.start.sure_loss for outcome in self.outcomes)
        return self.best.run.loss > sure_loss and not agree(outcome.run.loss for outcome in self.outcomes)


def run_from_each(
    starters: Sequence[Starter[AnyProblem]],
    problem: AnyProblem,
    solver: Solver[AnyProblem],
    stopping: Stopping,
    rng: np.random.Generator,
    n_jobs: int | None,
    verbose: bool,
) -> Runs:
    # Each run has its seed before any begins, so the order in which they finish cannot matter.
    jobs = list(zip(starters, rng.integers(2**63, size=len(starters)), strict=True))
    if len(jobs) == 1:
        return Runs([_run(problem, solver, stopping, *jobs[0], verbose)])
    n_jobs = n_jobs if problem.is_in_memory else 1  # Each pass over blocks is parallel already.
    tasks = [(problem, solver, stopping, *job, False) for job in jobs]
    return Runs(in_parallel(_run, tasks, n_jobs, "runs", verbose, lambda outcome: outcome.run.loss))


def in_parallel(
    work: Callable[..., _Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    title: str,
    verbose: bool,
    loss: Callable[[_Result], float] | None = None,
) -> list[_Result]:
    results = []
    # Results are streamed only for the bar, since not every joblib backend can stream.
    with progress(title, len(tasks), verbose) as advance:
        for result in Parallel(n_jobs, return_as="generator" if verbose else "list")(delayed(work)(*t) for t in tasks):
            results.append(result)
            advance(loss(result) if loss else None)
    return results


def _run(
    problem: AnyProblem,
    solver: Solver[AnyProblem],
    stopping: Stopping,
    starter: Starter[AnyProblem],
    seed: int,
    verbose: bool,
) -> Outcome:
    problem, rng = problem.for_one_run(), np.random.default_rng(seed)
    with single_threaded_blas():
        start = starter(problem, rng)
        if start.cures is None:
            run = minimise(solver, problem, start.factors, stopping, verbose)
        else:
            run = minimise_with_cures(solver, problem, start.factors, stopping, start.cures, rng, verbose)
    return Outcome(start._replace(cures=None), run)  # They may hold data, which need not come back from a worker.
