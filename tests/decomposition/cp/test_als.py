import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from sktensor_fusion import CPALS, RALS
from sktensor_fusion.datasets import make_cp
from sktensor_fusion.kernels import khatri_rao
from tests.helpers import assert_close, dense, planted, random_factors, with_gaps

# Example 6.2 in chapter 4 of Li (2013).
SWAMP = dense(np.array([[[1, 2, 3], [2, 1, 2]], [[2, 1, 1], [-1, 3, 1]], [[3, 1, 2], [1, 2, -1]]], float))
SWAMP_START = list(
    np.array(
        [
            [[0.1679, 0.7127], [0.9787, 0.5005]],
            [[0.4711, 0.682], [0.0596, 0.0424]],
            [[0.0714, 0.0967], [0.5216, 0.8181]],
        ]
    )
)


def sweeps_out_of_the_swamp(estimator, max_iter):
    estimator.set_params(init=SWAMP_START, max_iter=max_iter, tol=0).fit(SWAMP)
    return 1 + np.flatnonzero(estimator.loss_curve_ * np.sum(SWAMP**2) < 1e-5)[0]


@pytest.mark.slow
def test_the_swamp_of_the_thesis():
    assert sweeps_out_of_the_swamp(RALS(2, proximal=1.0, decay=0.85), 60) == 53
    assert sweeps_out_of_the_swamp(CPALS(2), 28_000) == pytest.approx(27_322, rel=0.01)


@pytest.mark.parametrize(
    ("estimator", "most"), [(RALS(), 100), (RALS(proximal="lcurve"), 100), (CPALS(extrapolate=True), 1000)]
)
def test_defaults_leave_the_swamp(estimator, most):
    assert sweeps_out_of_the_swamp(estimator, most) < most


@pytest.mark.parametrize("shape", [(8, 7, 6), (5, 4, 6, 3)])
def test_iterates_match_tensorly(shape):
    X, start = planted(shape, 3, noise=0.2), random_factors(shape, 3, seed=1)
    _, errors = parafac(X, 3, init=CPTensor((None, list(start))), n_iter_max=6, tol=1e-300, return_errors=True)
    assert_close(np.sqrt(CPALS(3, init=start, max_iter=7, tol=0).fit(X).loss_curve_[:6]), errors)


@pytest.mark.parametrize("proximal", [0.0, 2.0])
def test_sweeps_with_gaps_solve_each_row_exactly(proximal):
    X, start, decays = with_gaps(planted(noise=0.2)), random_factors((8, 7, 6), 2, seed=1), (0.5, 0.7, 0.9)
    factors, losses = [factor.copy() for factor in start], []
    for sweep in range(3):
        for axis, factor in enumerate(factors):
            design, root = khatri_rao(factors[:axis] + factors[axis + 1 :]), np.sqrt(proximal * decays[axis] ** sweep)
            for row, cells in zip(factor, np.moveaxis(X, axis, 0).reshape(len(factor), -1), strict=True):
                known = ~np.isnan(cells)
                row[:] = np.linalg.lstsq(
                    np.vstack([design[known], root * np.eye(2)]), np.append(cells[known], root * row)
                )[0]
        losses.append(np.nansum((X - dense(factors)) ** 2) / np.nansum(X**2))
    estimator = RALS(proximal=proximal, decay=decays) if proximal else CPALS()
    assert_close(estimator.set_params(init=start, max_iter=4, tol=0).fit(X).loss_curve_[:3], losses)


@pytest.mark.parametrize("proximal", ["auto", "lcurve"])
def test_automatic_proximal_terms_ignore_the_scale(proximal):
    rals = RALS(proximal=proximal, init=SWAMP_START, max_iter=20, tol=0)
    assert_close(rals.fit(1e-6 * SWAMP).loss_curve_, rals.fit(1e6 * SWAMP).loss_curve_, 1e-6)


def test_a_large_proximal_term_is_not_mistaken_for_convergence():
    assert RALS(proximal=1e14, init="random", random_state=0).fit(planted()).relative_error_ < 1e-10
    with pytest.warns(ConvergenceWarning):
        RALS(proximal=1e14, decay=1, init="random", random_state=0).fit(planted())


@pytest.mark.parametrize("setting", [{"decay": 1.5}, {"decay": (0.5, 0.5)}, {"proximal": -1}, {"proximal": "gcv"}])
def test_bad_proximal_terms(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        RALS(**setting).fit(planted())


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::sktensor_fusion.exceptions.DegeneracyWarning"
)
def test_a_grid_search_without_labels_finds_the_rank():
    search = GridSearchCV(CPALS(max_iter=100, random_state=0), {"n_components": range(1, 8)})
    problems = (make_cp((40, 12, 10), 3, noise=0.2, random_state=seed)[0] for seed in range(10))
    assert sum(search.fit(X).best_params_["n_components"] == 3 for X in problems) == 10
