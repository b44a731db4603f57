"""The further rules for decompositions whose model is CP."""

import copy
from itertools import combinations

import numpy as np
import pytest
import tensorly
from sklearn.base import clone

from sktensor_fusion import WeightedTensor
from sktensor_fusion.constraints import Fixed
from sktensor_fusion.datasets import make_cp
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import as_sparse, assert_close, assert_never_rises, dense, planted, random_factors, with_gaps

X, NOISY = planted(), planted(noise=0.1)


@pytest.mark.parametrize("data", [NOISY, planted(noise=0.1, dtype=complex), np.zeros((4, 3, 2))])
def test_normal_form(cp, data):
    scores = cp.fit_transform(data)
    weights, factors = cp.model_
    assert weights.dtype == float
    assert weights[0] >= weights[1] >= 0
    assert_close(np.linalg.norm(np.vstack(factors), axis=0), np.full(2, np.sqrt(3)))
    for factor in factors[1:]:
        assert_close(factor[np.abs(factor).argmax(axis=0), [0, 1]], np.abs(factor).max(axis=0))
    assert_close(scores, cp.factors_[0] * cp.weights_)
    assert_close(tensorly.cp_to_tensor(cp.model_), cp.model_.to_dense())


@pytest.mark.parametrize("data", [NOISY, make_cp((8, 7, 6), 2, random_state=0)[0]], ids=["noisy", "tied weights"])
def test_seeds_that_reach_one_optimum_agree_in_order_and_sign(cp, data):
    first, *others = (clone(cp).set_params(init="random", tol=1e-12, random_state=seed).fit(data) for seed in range(4))
    for other in others:
        assert_close(np.vstack(other.factors_), np.vstack(first.factors_), 1e-4)


def test_a_matrix_gives_its_svd(cp):
    matrix = planted((9, 6), 4)
    cp.set_params(init="random", tol=1e-14).fit(matrix)
    assert_close(cp.weights_, np.linalg.svd(matrix)[1][:2], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"alpha": 1e-2}, {"constraints": {0: "nonnegative"}}])
@pytest.mark.parametrize("form", [np.asarray, with_gaps, as_sparse])
@pytest.mark.parametrize(("dtype", "scale"), [("d", 1e250), ("d", 1e-250), ("d", 1e9), ("f", 1e30), ("f", 1e-30)])
def test_scaling_the_data_scales_only_the_weights(cp, dtype, scale, form, setting):
    first, *loadings = random_factors((8, 7, 6), 2)
    data = dense([np.abs(first), *loadings]) + NOISY - X
    plain = clone(cp.set_params(**setting)).fit(form(data.astype(dtype)))
    scaled = cp.fit(form((data * scale).astype(dtype)))
    tolerance = 1e-4 if dtype == "d" else 1e-2
    assert_close(np.vstack(scaled.factors_), np.vstack(plain.factors_), tolerance)
    assert_close(scaled.weights_.astype(float) / scale, plain.weights_, tolerance)
    assert scaled.score(form((data * scale).astype(dtype))) == pytest.approx(plain.score(form(data)), abs=tolerance)


def test_alpha_depends_on_neither_size_nor_the_unit_of_weights(cp):
    cp.set_params(alpha=0.02, tol=1e-13)
    expected = clone(cp).fit(NOISY).model_.to_dense()
    assert np.linalg.norm(expected) < 0.98 * np.linalg.norm(NOISY)
    assert_close(clone(cp).fit(np.tile(NOISY, (3, 2, 1))).model_.to_dense()[:8, :7], expected, 1e-5)
    assert_close(cp.fit(WeightedTensor(NOISY, 1e200)).model_.to_dense(), expected, 1e-5)


@pytest.mark.parametrize("gaps", [{"missing": 0.8}, {"missing": 0.3, "fibre_axis": 1}, {"dtype": complex}])
def test_defaults_recover_planted_factors(cp, gaps):
    for seed in range(3):
        data, truth = make_cp((20, 20, 20), 3, random_state=seed, **gaps)
        assert factor_match_score(truth, cp.set_params(n_components=3).fit(data).model_) > 0.999


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("axes", [axes for count in (1, 2, 3) for axes in combinations(range(3), count)])
def test_any_axes_can_be_fixed(cp, axes, dtype):
    known = random_factors((8, 7, 6), 2, dtype)
    data = planted(noise=0.05, dtype=dtype) * -7
    cp.set_params(constraints={axis: Fixed(known[axis]) for axis in axes}).fit(data)
    for axis in axes:
        np.testing.assert_array_equal(cp.factors_[axis], known[axis])
    assert cp.relative_error_ == pytest.approx(np.linalg.norm(data - cp.model_.to_dense()) / np.linalg.norm(data))
    assert cp.relative_error_ < np.linalg.norm(data + 7 * dense(known)) / np.linalg.norm(data)
    assert_never_rises(cp.loss_curve_)
    assert_close(cp.inverse_transform(cp.transform(data)), cp.model_.to_dense(), 0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_diverging_components_are_reported(cp):
    border = np.zeros((2, 2, 2))
    border[1, 0, 0] = border[0, 1, 0] = border[0, 0, 1] = 1
    with pytest.warns(DegeneracyWarning, match="diverge and cancel.*alpha.*lower the rank"):
        cp.fit(border)
    assert cp.set_params(alpha=1e-3).fit(border).weights_[0] < 3


@pytest.mark.parametrize(
    "wrap", [list, lambda factors: (None, factors), lambda f: tensorly.cp_tensor.CPTensor((np.ones(2), f))]
)
def test_a_given_start_is_used_and_left_alone(cp, wrap):
    factors = random_factors((8, 7, 6), 2)
    before = copy.deepcopy(factors)
    cp.set_params(init=wrap(factors), max_iter=1, tol=0).fit(X)
    assert cp.relative_error_ < 1e-10
    np.testing.assert_array_equal(np.vstack(factors), np.vstack(before))


def test_warm_start(cp):
    error = cp.set_params(warm_start=True).fit(NOISY).relative_error_
    cold = cp.n_iter_
    assert (cp.fit(NOISY).init_, cp.relative_error_) == ("warm", pytest.approx(error))
    assert cp.n_iter_ <= cold
    assert cp.fit(NOISY[:6]).relative_error_ < 0.15
    assert cp.set_params(n_components=1).fit(NOISY).relative_error_ > 2 * error
    assert cp.set_params(n_components=2).fit(NOISY).relative_error_ == pytest.approx(error)
    with pytest.raises(ValueError, match="warm_start"):
        cp.fit(NOISY[:, :5])


def test_warm_start_revives_what_a_ridge_removed(cp):
    with pytest.warns(DegeneracyWarning, match="vanished"):
        assert not cp.set_params(alpha=10, warm_start=True).fit(NOISY).weights_.any()
    assert cp.set_params(alpha=0).fit(NOISY).relative_error_ < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("init", ["auto", "svd"])
@pytest.mark.parametrize("shape", [(8, 7, 6), (3, 4, 2, 5, 6)])
def test_equal_weights_are_no_trap(cp, shape, init):
    for seed in range(4):
        assert cp.set_params(init=init).fit(make_cp(shape, 2, random_state=seed)[0]).relative_error_ < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_fixed_entries_work_in_any_unit(cp, unit):
    known = unit * random_factors((8, 7, 6), 2)[0]
    cp.set_params(constraints={0: Fixed(known, mask=np.arange(8)[:, None] < 5)}).fit(X)
    assert_close(cp.factors_[0], known, 1e-8)


def test_automatic_rank(cp):
    cp.set_params(n_components="auto").fit(planted((20, 15, 15), 3, noise=0.1))
    assert (cp.n_components_, cp.alpha_) == (3, 0)
    assert max(cp.selection_["n_components"]) > 3
