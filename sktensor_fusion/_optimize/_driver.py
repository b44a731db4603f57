"""The one loop that owns stopping, history and progress. A solver only yields steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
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
    """False if the solver knows that it is not done, however small the decrease."""
    undamped_gains: Callable[[float], bool] | None = None
    """For a step that may have been held back: tells whether an undamped one would lower the loss by over so much."""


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


class Descent(Generic[AnyProblem]):
    """A run in progress, which can be paused, and taken further under another stopping rule."""

    def __init__(self, solver: Solver[AnyProblem], problem: AnyProblem, start: Factors) -> None:
        self._steps = solver.steps(problem, start)
        self._patience, self._resolution = solver.patience, problem.resolution
        self._latest = Step(math.inf, list(start))
        self._n_conclusive = 0
        """How many of the latest steps, in a row, count as evidence of convergence."""
        self.losses: list[float] = []

    def run(self, stopping: Stopping, advance: Callable[[float], None] = lambda loss: None) -> Run:
        """Step until it has converged, or has taken ``max_iter`` steps in all."""
        while not (converged := self._has_converged(stopping.tol)) and len(self.losses) < stopping.max_iter:
            self._latest = step = next(self._steps)
            self._n_conclusive = self._n_conclusive + 1 if step.is_conclusive else 0
            self.losses.append(step.loss)
            advance(step.loss)
        return Run(self._latest.factors, list(self.losses), converged)

    def follow(self, history: list[float]) -> None:
        """Count all steps so far as one, which comes after those of another run."""
        self.losses = [*history, self._latest.loss]
        self._n_conclusive = 0

    def _has_converged(self, tol: float) -> bool:
        """Whether the fit is exact, or the last steps gained next to nothing and an undamped one does no better."""
        step, recent = self._latest, self.losses[-self._patience - 1 :]
        if not tol > 0:
            return False
        if step.loss <= self._resolution:
            return True
        if self._n_conclusive < self._patience or len(recent) <= self._patience:
            return False
        if not all(before - after <= tol * after for before, after in pairwise(recent)):
            return False
        if step.undamped_gains and step.undamped_gains(tol * step.loss):
            self._n_conclusive = 0
            return False
        return True


def minimise(
    solver: Solver[AnyProblem], problem: AnyProblem, start: Factors, stopping: Stopping, verbose: bool = False
) -> Run:
    """Step until an undamped step gains at most ``tol`` of the loss, the fit is exact, or ``max_iter`` is reached."""
    with progress(solver.name, stopping.max_iter, verbose) as advance:
        return Descent(solver, problem, start).run(stopping, advance)
