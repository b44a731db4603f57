import numpy as np
import pytest

from sktensor_fusion import CPALS, CPD
from sktensor_fusion.decomposition._cp import _objective
from sktensor_fusion.decomposition._cp._objective import CPObjective, flatten
from tests.helpers import assert_close, make_problem, normal, planted, random_factors, with_gaps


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


@pytest.mark.parametrize("limit", [0, 300], ids=["conjugate gradients", "direct"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, with_gaps])
def test_gauss_newton_converges_superlinearly(form, dtype, limit, monkeypatch):
    monkeypatch.setattr(_objective, "MAX_DIRECT_VARIABLES", limit)
    near = [f + 0.1 * normal(f.shape, dtype) for f in random_factors((8, 7, 6), 3, dtype)]
    cp = CPD(3, solver="nls", init=near).fit(form(planted(rank=3, dtype=dtype)))
    assert cp.relative_error_ < 1e-12
    assert cp.n_iter_ <= 10


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shape", "rank"), [((9, 8, 2), 4), ((3, 20, 7), 5), ((4, 3, 6, 5), 4), ((5, 4, 3), 1)])
def test_the_algebraic_start_is_exact(shape, rank, dtype):
    cp = CPALS(rank, init="gevd", max_iter=1, random_state=0).fit(planted(shape, rank, dtype=dtype))
    assert (cp.init_, cp.converged_) == ("gevd", True)


def test_the_algebraic_start_reports_its_fallback():
    assert CPALS(5, init="gevd", max_iter=1, tol=0, random_state=0).fit(planted((4, 4, 9), 5)).init_ == "svd"
