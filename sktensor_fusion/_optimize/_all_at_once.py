"""The base of the methods that move all variables at once, as one vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from sktensor_fusion._optimize._driver import AnyProblem, Solver, Step
from sktensor_fusion._optimize._line_search import backtrack
from sktensor_fusion._optimize._objective import Objective, Point
from sktensor_fusion._typing import Array

NO_DAMPING = 1e-10
"""Just enough to solve with a singular matrix."""


class AllAtOnce(ABC):
    """A method that sees only an `Objective`. Users can choose it once it is listed in `ALL_AT_ONCE`."""

    name: str
    patience: int = 1
    """How many small decreases in a row mean convergence."""

    def steps(self, objective: Objective, start: Array, arrays: Callable[[Array], list[Array]]) -> Iterator[Step]:
        """Descend without end. ``arrays`` turns the variables into the problem's arrays."""
        origin = objective.evaluate(start)
        if not np.isfinite(origin.loss):
            raise ValueError("The start lies where a structure is not defined. Give its variable another init.")
        walk = _Walk(self, objective, origin)
        while True:
            point = walk.advance()
            yield Step(point.loss, arrays(point.variables), undamped_gains=walk.release)

    def undamped_direction(self, objective: Objective, point: Point) -> Array:
        """Return the step to the minimum of the method's local model, with nothing that holds it back."""
        free = objective.box.movable(point.variables, -point.gradient)
        precondition = objective.curvature(point.variables).preconditioner(NO_DAMPING)
        return -precondition(point.gradient * free) * free

    @abstractmethod
    def descend(self, objective: Objective, point: Point) -> Iterator[Point]:
        """Yield ever better points, until rounding hides any further descent."""


class _Walk:
    """The points of a method. Where it stalls or gives up, an undamped step decides whether that is the end."""

    def __init__(self, method: AllAtOnce, objective: Objective, origin: Point) -> None:
        self._method, self._objective, self._point = method, objective, origin
        self._ahead = method.descend(objective, origin)
        self._is_over = False

    def advance(self) -> Point:
        """Go to the next point, or stay at the last one."""
        following = next(self._ahead, None)
        if following is None and self.release(0.0):
            following = next(self._ahead)
        self._is_over = following is None
        self._point = following or self._point
        return self._point

    def release(self, amount: float) -> bool:
        """Tell whether an undamped step gains more than ``amount``. If so, the method starts afresh from there."""
        if self._is_over:
            return False
        objective, point = self._objective, self._point
        direction = self._method.undamped_direction(objective, point)
        found = backtrack(objective, point, direction, max(amount, 100 * objective.eps * point.loss))
        if found:
            self._ahead = chain([found], self._method.descend(objective, found))
        return found is not None


class AllAtOnceSolver(Solver[AnyProblem]):
    """A solver that writes its kind of problem as an `Objective`, and applies an all-at-once method to it."""

    def __init__(self, method: AllAtOnce) -> None:
        self.method, self.name, self.patience = method, method.name, method.patience
