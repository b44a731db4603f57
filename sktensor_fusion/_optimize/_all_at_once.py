"""The base of the methods that move all variables at once, as one vector."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from sktensor_fusion._optimize._driver import AnyProblem, Solver
from sktensor_fusion._optimize._objective import Objective, Point
from sktensor_fusion._typing import Array


class AllAtOnce(ABC):
    """A method that sees only an `Objective`. Users can choose it once it is listed in `ALL_AT_ONCE`."""

    name: str
    patience: int = 1
    """How many small decreases in a row mean convergence."""

    def points(self, objective: Objective, start: Array) -> Iterator[Point]:
        """Descend, and then stay at the last point for ever."""
        point = origin = objective.evaluate(start)
        if not np.isfinite(origin.loss):
            raise ValueError("The start lies where a structure is not defined. Give its variable another init.")
        for point in self.descend(objective, origin):
            yield point
        yield from repeat(point)

    @abstractmethod
    def descend(self, objective: Objective, point: Point) -> Iterator[Point]:
        """Yield ever better points, until rounding hides any further descent."""


class AllAtOnceSolver(Solver[AnyProblem]):
    """A solver that writes its kind of problem as an `Objective`, and applies an all-at-once method to it."""

    def __init__(self, method: AllAtOnce) -> None:
        self.method, self.name, self.patience = method, method.name, method.patience
