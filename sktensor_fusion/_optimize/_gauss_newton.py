"""The one Gauss-Newton method: a dogleg trust region for any `Objective`.

Lengths are measured in the norm of the Gramian's diagonal, so the units of the variables do not matter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sktensor_fusion._optimize._all_at_once import NO_DAMPING, AllAtOnce
from sktensor_fusion._optimize._objective import Box, Curvature, Objective, Operator, Point
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import real_inner

_MAX_REJECTIONS = 25
_MAX_BOUND_ROUNDS = 4


@dataclass
class GaussNewton(AllAtOnce):
    cg_iter: int = 50
    cg_tol: float = 1e-2

    name, patience = "nls", 2

    def descend(self, objective: Objective, point: Point) -> Iterator[Point]:
        # A tensor model's Gramian is singular, and nearly so in more directions within a swamp. Undamped, those
        # would dominate the Gauss-Newton step and leave the dogleg with little more than steepest descent.
        radius, damping = math.inf, 1e-2
        while True:
            curvature = objective.curvature(point.variables)
            free = objective.box.movable(point.variables, -point.gradient)
            cauchy = _cauchy_step(curvature, point.gradient * free)
            if not cauchy.any():
                return
            newton = self._newton_step(curvature, point, objective.box, free, damping)
            for _ in range(_MAX_REJECTIONS):
                proposal = dogleg(cauchy, newton, radius, curvature.diagonal)
                length = math.sqrt(real_inner(proposal, curvature.diagonal * proposal))
                variables = objective.box.project(point.variables + proposal)
                step = variables - point.variables
                promised = -real_inner(step, point.gradient + curvature.product(step) / 2)
                following = objective.evaluate(variables) if promised > 0 else point
                quality = (point.loss - following.loss) / promised if promised > 0 else -1
                if quality > 0.6:
                    radius, damping = max(radius, 3 * length), max(damping / 4, 1e-13)
                elif not quality > 0.25:
                    radius, damping = length / 2 if quality > 0 else length / 3, min(damping * 3, 1.0)
                if quality > 0 or 0 < promised < objective.eps * point.loss:
                    break
            if not quality > 0:
                return
            point = following
            yield point

    def undamped_direction(self, objective: Objective, point: Point) -> Array:
        free = objective.box.movable(point.variables, -point.gradient)
        return self._newton_step(objective.curvature(point.variables), point, objective.box, free, NO_DAMPING)

    def _newton_step(self, curvature: Curvature, point: Point, box: Box, free: Array, damping: float) -> Array:
        """Minimise the damped quadratic model. A variable that crosses a bound is held there, and the rest redone."""
        matrix, precondition = curvature.matrix(), None
        held = np.zeros_like(point.gradient)
        shift = damping * curvature.diagonal
        for _ in range(_MAX_BOUND_ROUNDS):
            rhs = -(point.gradient + curvature.product(held) if held.any() else point.gradient) * free
            step = None if matrix is None else _solve_directly(matrix, shift, rhs, free)
            if step is None:
                precondition = precondition or curvature.preconditioner(damping)
                step = self._solve_iteratively(curvature, precondition, shift, rhs, free)
            reached = point.variables + step
            inside = box.project(reached)
            crossed = inside != reached
            if not crossed.any():
                break
            # The full step is kept, so that the projection lands such a variable exactly on its bound.
            held, free = np.where(crossed, (inside - point.variables) * (1 + 1e-12), held), free & ~crossed
        return held + step * free

    def _solve_iteratively(
        self, curvature: Curvature, precondition: Operator, shift: Array, rhs: Array, free: Array
    ) -> Array:
        """Preconditioned conjugate gradients on the free variables."""
        solution, residual = np.zeros_like(rhs), rhs
        direction = precondition(residual) * free
        size = first_size = real_inner(residual, direction)
        for _ in range(self.cg_iter):
            image = (curvature.product(direction) + shift * direction) * free
            bend = real_inner(direction, image)
            if not bend > 0:
                break
            solution, residual = solution + size / bend * direction, residual - size / bend * image
            preconditioned = precondition(residual) * free
            size, previous = real_inner(residual, preconditioned), size
            if size <= self.cg_tol**2 * first_size:
                break
            direction = preconditioned + size / previous * direction
        return solution


def _solve_directly(matrix: Array, shift: Array, rhs: Array, free: Array) -> Array | None:
    """Return None if rounding has made the damped matrix indefinite."""
    damped = matrix.copy() if free.all() else matrix * free * free[:, None]
    damped.flat[:: len(damped) + 1] += shift
    # The transpose is in Fortran order, which LAPACK factorises in place; it is also the conjugate.
    posv = lapack.zposv if "c" in (damped.dtype.kind, rhs.dtype.kind) else lapack.dposv
    _, solution, failed = posv(damped.T, rhs.conj(), lower=True, overwrite_a=True)
    return None if failed else solution.conj()


def _cauchy_step(curvature: Curvature, gradient: Array) -> Array:
    """Minimise the quadratic model along the direction of steepest descent."""
    direction = -gradient / curvature.diagonal
    bend = real_inner(direction, curvature.product(direction))
    return direction * (-real_inner(gradient, direction) / bend if bend > 0 else 0)


def dogleg(cauchy: Array, newton: Array, radius: float, metric: Array) -> Array:
    """Follow the path from 0 through ``cauchy`` to ``newton`` until its length in ``metric`` reaches ``radius``."""
    if real_inner(newton, metric * newton) <= radius**2:
        return newton
    reached = real_inner(cauchy, metric * cauchy)
    if reached >= radius**2:
        return cauchy * (radius / math.sqrt(reached))
    leg = newton - cauchy
    square, cross = real_inner(leg, metric * leg), real_inner(cauchy, metric * leg)
    return cauchy + leg * ((math.sqrt(cross**2 + square * (radius**2 - reached)) - cross) / square)
