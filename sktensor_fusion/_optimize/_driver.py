"""The one loop that owns stopping, history and progress. A solver only yields steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules


class Problem(Protocol):
    resolution: float
    """The loss of a fit that is exact to rounding."""
    work: int
    """Stored cells times rank: roughly the cost of an iteration."""
    is_in_memory: bool

    def for_one_run(self) -> Self:
        """Return the same problem with caches of its own."""


AnyProblem = TypeVar("AnyProblem", bound=Problem)


class Step(NamedTuple):
    loss: float
    factors: list[Array]
    is_conclusive: bool = True
    """False if the solver held itself back, so that a small decrease says nothing about convergence."""


class Solver(ABC, Generic[AnyProblem]):
    name: str
    patience: int = 1
    """How many small decreases in a row mean convergence."""

    def accepts(self, rules: AxisRules) -> bool:
        return True

    @abstractmethod
    def steps(self, problem: AnyProblem, start: Factors) -> Iterator[Step]:
        """Yield feasible iterates without end, from a feasible start. The loss never rises."""


class Stopping(NamedTuple):
    max_iter: int
    tol: float

    def at_most(self, max_iter: int, tol: float) -> "Stopping":
        """Return the rule for a preliminary fit, which never works harder than the fit itself."""
        return Stopping(min(self.max_iter, max_iter), max(self.tol, tol))


class Run(NamedTuple):
    factors: list[Array]
    losses: list[float]
    converged: bool

    @property
    def loss(self) -> float:
        return self.losses[-1]


@contextmanager
def progress(title: str, total: int | None, verbose: bool) -> Iterator[Callable[[float | None], None]]:
    """Yield a function that advances a bar by one step and shows that step's loss, if any."""
    if not verbose:
        yield lambda loss: None
        return
    from tqdm.auto import tqdm  # Slow to import.

    with tqdm(desc=title, total=total) as bar:

        def advance(loss: float | None) -> None:
            if loss is not None:
                bar.set_postfix(loss=f"{loss:.6g}", refresh=False)
            bar.update()

        yield advance


def minimise(
    solver: Solver[AnyProblem], problem: AnyProblem, start: Factors, stopping: Stopping, verbose: bool = False
) -> Run:
    """Step until the relative decrease is at most ``tol``, the fit is exact, or ``max_iter`` is reached."""
    losses: list[float] = []
    previous, small_steps, converged = math.inf, 0, False
    with progress(solver.name, stopping.max_iter, verbose) as advance:
        for step in islice(solver.steps(problem, start), stopping.max_iter):
            losses.append(step.loss)
            advance(step.loss)
            is_small = step.is_conclusive and previous - step.loss <= stopping.tol * step.loss
            previous, small_steps = step.loss, small_steps + 1 if is_small else 0
            converged = stopping.tol > 0 and (small_steps >= solver.patience or step.loss <= problem.resolution)
            if converged:
                break
    return Run(step.factors, losses, converged)
