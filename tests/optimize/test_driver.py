"""When a run may end, and what cures may do to it, on problems that are no tensors."""

from types import SimpleNamespace

import numpy as np
import pytest

from sktensor_fusion._optimize._all_at_once import AllAtOnceSolver
from sktensor_fusion._optimize._cures import minimise_with_cures
from sktensor_fusion._optimize._driver import Solver, Step, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._objective import Box, Point
from sktensor_fusion._optimize._quasi_newton import LBFGS
from tests.helpers import assert_never_rises

PROBLEM = SimpleNamespace(resolution=1e-30)


class Valley:
    """Least squares with a minimum of 1 at the origin, in a long and narrow valley."""

    box, eps = Box(), 1e-16
    hessian = np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]])
    diagonal = np.ones(2)

    def evaluate(self, z):
        return Point(z, 1 + z @ self.hessian @ z / 2, self.hessian @ z)

    def curvature(self, z):
        return self

    def matrix(self):
        return self.hessian

    def product(self, direction):
        return self.hessian @ direction

    def preconditioner(self, damping):
        return lambda vector: np.linalg.solve(self.hessian + damping * np.eye(2), vector)


class InValley(AllAtOnceSolver):
    def steps(self, problem, start):
        return self.method.steps(Valley(), start[0], lambda z: [z])


class GivesUp(LBFGS):
    def descend(self, objective, point):
        return iter(())


@pytest.mark.parametrize("method", [GaussNewton(), GivesUp()], ids=["damped", "given up"])
def test_a_step_that_was_held_back_does_not_end_a_run(method):
    run = minimise(InValley(method), PROBLEM, [np.array([1e4, -1e4])], Stopping(100, 1e-4))
    assert run.converged
    assert run.loss < 1.001  # From 2, of which the first damped steps gain a millionth.


class ToNearestWell(Solver):
    """There is a well at each integer, and the one at 3 is the deepest."""

    name = "wells"

    def steps(self, problem, start):
        x, well = start[0], np.round(start[0])
        while True:
            x = (x + well) / 2
            yield Step(float(1 + (well - 3) ** 2 + (x - well) ** 2), [x])


def neighbours(problem, run, brief, rng):
    return ([run.factors[0] + shift] for shift in (-1.4, 1.4))


def cured(start, stopping):
    return minimise_with_cures(ToNearestWell(), PROBLEM, [start], stopping, neighbours, np.random.default_rng(0))


def test_cures_are_kept_only_if_the_loss_falls():
    run = cured(0.3, Stopping(1000, 1e-10))
    assert run.converged
    assert run.loss == pytest.approx(1)
    assert_never_rises(run.losses)
    assert cured(3.3, Stopping(1000, 1e-10)) == minimise(ToNearestWell(), PROBLEM, [3.3], Stopping(1000, 1e-10))


@pytest.mark.parametrize("max_iter", [*range(1, 25), 150])
def test_cures_keep_the_meaning_of_max_iter_and_tol(max_iter):
    endless, limited = cured(0.3, Stopping(max_iter, 0)), cured(0.3, Stopping(max_iter, 1e-10))
    assert (len(endless.losses), endless.converged) == (max_iter, False)
    assert len(limited.losses) == max_iter or (limited.converged and len(limited.losses) < max_iter)
    assert endless.loss <= limited.loss
