from itertools import islice

import numpy as np
import pytest

from sktensor_fusion import CPALS, CPD
from sktensor_fusion.solvers import _all_at_once
from sktensor_fusion.solvers._all_at_once import CPObjective, flatten
from sktensor_fusion.solvers._gauss_newton import GaussNewton, dogleg
from sktensor_fusion.solvers._objective import Box, Point
from sktensor_fusion.solvers._proximal import l_curve_corner
from sktensor_fusion.solvers._quasi_newton import LBFGS, NonlinearCG
from tests.helpers import assert_close, assert_never_rises, make_problem, normal, planted, random_factors, with_gaps


@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, with_gaps])
def test_gradient_against_finite_differences(form, dtype, alpha):
    objective = CPObjective(make_problem(form(planted(dtype=dtype)), 3, alpha=alpha))
    here, direction = (flatten(random_factors((8, 7, 6), 3, dtype, seed)) for seed in (1, 2))
    ahead, behind = (objective.evaluate(here + step * direction).loss for step in (1e-6, -1e-6))
    assert np.vdot(objective.evaluate(here).gradient, direction).real == pytest.approx((ahead - behind) / 2e-6)
    curvature = objective.curvature(here)
    assert_close(curvature.matrix() @ direction, curvature.product(direction))


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_preconditioner_inverts_the_diagonal_blocks(dtype):
    objective = CPObjective(make_problem(planted(dtype=dtype), 3, alpha=0.1))
    curvature = objective.curvature(flatten(random_factors((8, 7, 6), 3, dtype, 1)))
    blocks, vector = curvature.matrix() * np.kron(np.eye(21), np.ones((3, 3))), normal(63, dtype)
    assert_close(curvature.diagonal, blocks.diagonal().real)
    assert_close(curvature.preconditioner(0.5)(blocks @ vector + 0.5 * curvature.diagonal * vector), vector)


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


@pytest.mark.parametrize("limit", [0, 300], ids=["conjugate gradients", "direct"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, with_gaps])
def test_gauss_newton_converges_superlinearly(form, dtype, limit, monkeypatch):
    monkeypatch.setattr(_all_at_once, "MAX_DIRECT_VARIABLES", limit)
    near = [f + 0.1 * normal(f.shape, dtype) for f in random_factors((8, 7, 6), 3, dtype)]
    cp = CPD(3, solver="nls", init=near).fit(form(planted(rank=3, dtype=dtype)))
    assert cp.relative_error_ < 1e-12
    assert cp.n_iter_ <= 10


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


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shape", "rank"), [((9, 8, 2), 4), ((3, 20, 7), 5), ((4, 3, 6, 5), 4), ((5, 4, 3), 1)])
def test_the_algebraic_start_is_exact(shape, rank, dtype):
    cp = CPALS(rank, init="gevd", max_iter=1, random_state=0).fit(planted(shape, rank, dtype=dtype))
    assert (cp.init_, cp.converged_) == ("gevd", True)


def test_the_algebraic_start_reports_its_fallback():
    assert CPALS(5, init="gevd", max_iter=1, tol=0, random_state=0).fit(planted((4, 4, 9), 5)).init_ == "svd"
