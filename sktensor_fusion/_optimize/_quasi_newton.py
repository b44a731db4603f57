"""L-BFGS and nonlinear conjugate gradients, both preconditioned and projected onto bounds."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from sktensor_fusion._optimize._all_at_once import AllAtOnce
from sktensor_fusion._optimize._line_search import line_search
from sktensor_fusion._optimize._objective import Objective, Operator, Point
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import real_inner

_DAMPING = 1e-2


def _on_free_variables(objective: Objective, point: Point) -> tuple[Array, Operator]:
    """Return which variables may move downhill, and the preconditioner restricted to them."""
    free = objective.box.movable(point.variables, -point.gradient)
    precondition = objective.curvature(point.variables).preconditioner(_DAMPING)
    return free, lambda vector: precondition(vector * free) * free


def _feasible(objective: Objective, point: Point, direction: Array) -> Array:
    return direction * objective.box.movable(point.variables, direction)


class LBFGS(AllAtOnce):
    name, patience, memory = "lbfgs", 3, 10

    def descend(self, objective: Objective, point: Point) -> Iterator[Point]:
        history: deque[tuple[Array, Array]] = deque(maxlen=self.memory)
        while True:
            free, precondition = _on_free_variables(objective, point)
            pairs = list(history) if free.all() else [(step * free, change * free) for step, change in history]
            direction = -_inverse_hessian_product(pairs, precondition, point.gradient * free)
            found = line_search(objective, point, _feasible(objective, point, direction), 1.0 if pairs else 0.3, 0.9)
            if found:
                history.append((found.point.variables - point.variables, found.point.gradient - point.gradient))
                point = found.point
                yield point
            elif history:
                history.clear()
            else:
                return


def _inverse_hessian_product(pairs: list[tuple[Array, Array]], precondition: Operator, vector: Array) -> Array:
    """The two-loop recursion over pairs of a step and the change of gradient that it caused."""
    usable = [(step, change, real_inner(step, change)) for step, change in pairs]
    usable = [pair for pair in usable if pair[2] > 1e-250]
    coefficients = []
    for step, change, curvature in reversed(usable):
        coefficients.append(real_inner(step, vector) / curvature)
        vector = vector - coefficients[-1] * change
    vector = precondition(vector)
    if usable:
        _, change, curvature = usable[-1]
        vector *= curvature / real_inner(change, precondition(change))
    for step, change, curvature in usable:
        vector += (coefficients.pop() - real_inner(change, vector) / curvature) * step
    return vector


class NonlinearCG(AllAtOnce):
    """With the Hestenes-Stiefel update, as in Acar, Dunlavy, Kolda and Mørup (2011)."""

    name, patience = "ncg", 3

    def descend(self, objective: Objective, point: Point) -> Iterator[Point]:
        direction, change, length = np.zeros_like(point.gradient), np.zeros_like(point.gradient), 0.3
        while True:
            free, precondition = _on_free_variables(objective, point)
            downhill, curvature = -precondition(point.gradient), real_inner(direction, change)
            carried = max(-real_inner(downhill, change) / curvature, 0) if curvature > 0 else 0
            direction = _feasible(objective, point, downhill + carried * direction * free)
            found = line_search(objective, point, direction, length, 0.1)
            if found:
                change, point, length = found.point.gradient - point.gradient, found.point, found.length
                yield point
            elif carried:
                change, length = np.zeros_like(change), 0.3
            else:
                return
