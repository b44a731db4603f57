from itertools import islice

import numpy as np
import pytest

from sktensor_fusion._optimize._gauss_newton import GaussNewton, dogleg
from sktensor_fusion._optimize._objective import Box, Point
from sktensor_fusion._optimize._proximal import l_curve_corner
from sktensor_fusion._optimize._quasi_newton import LBFGS, NonlinearCG
from tests.helpers import assert_close, assert_never_rises, normal


class Rosenbrock:
    """A least-squares problem that has nothing to do with tensors, as its own curvature."""

    eps = 1e-16

    def __init__(self, box):
        self.box = box

    def evaluate(self, z):
        residual = np.array([10 * (z[1] - z[0] ** 2), 1 - z[0]])
        return Point(z, residual @ residual / 2, residual @ self.curvature(z).jacobian)

    def curvature(self, z):
        twin = Rosenbrock(self.box)
        twin.jacobian = np.array([[-20 * z[0], 10], [-1, 0]])
        twin.diagonal = twin.matrix().diagonal()
        return twin

    def matrix(self):
        return self.jacobian.T @ self.jacobian

    def product(self, direction):
        return self.matrix() @ direction

    def preconditioner(self, damping):
        return lambda vector: vector / self.diagonal


@pytest.mark.parametrize("solver", [GaussNewton(), LBFGS(), NonlinearCG()], ids=lambda solver: solver.name)
@pytest.mark.parametrize(("box", "best"), [(Box(), [1, 1]), (Box(np.full(2, -2), np.full(2, 0.5)), [0.5, 0.25])])
def test_methods_work_on_any_objective(solver, box, best):
    objective = Rosenbrock(box)
    points = list(islice(solver.descend(objective, objective.evaluate(np.array([-1.2, 0.4]))), 200))
    assert_close(points[-1].variables, best, 1e-6)
    assert_never_rises([point.loss for point in points])


@pytest.mark.parametrize("radius", [0.5, 3.0, 100.0])
def test_dogleg_stops_at_the_radius(radius):
    cauchy, newton, metric = np.array([1.0, 0.5]), np.array([4.0, -1.0]), np.array([1.0, 4.0])
    assert np.sqrt(metric @ dogleg(cauchy, newton, radius, metric) ** 2) == pytest.approx(min(radius, np.sqrt(20)))


def test_the_corner_of_the_l_curve_is_where_it_bends_most():
    singular = np.geomspace(1, 1e-5, 30)
    data = singular + 1e-3 * normal(30)
    shifts = np.geomspace(1e-10, 1, 2000)[:, None]
    steps = singular * data / (singular**2 + shifts)
    x, y = np.log(np.sum((singular * steps - data) ** 2, axis=1) + 1e-5), np.log(np.sum(steps**2, axis=1))
    dx, dy = np.gradient(x), np.gradient(y)
    corner = shifts[np.argmax((dx * np.gradient(dy) - dy * np.gradient(dx)) / (dx**2 + dy**2) ** 1.5), 0]
    assert 0.5 < l_curve_corner(singular**2, (singular * data) ** 2, data @ data + 1e-5) / corner < 2
