import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, nnls
from sklearn.pipeline import make_pipeline

from sktensor_fusion import ReceptorModel, WeightedTensor
from sktensor_fusion.constraints import Fixed, Smooth, Unimodal
from sktensor_fusion.decomposition._receptor._problem import volume
from sktensor_fusion.exceptions import EmptySliceWarning
from tests.helpers import as_incomplete, assert_close, assert_never_rises, normal, with_gaps

CONTRIBUTIONS = (normal((60, 3)) + 0.5).clip(0)
# A marker species for each source, and samples without it, make the sources unique.
SPECIES = np.hstack([np.eye(3), np.abs(normal((3, 3), seed=1))])
PROFILES = SPECIES[:, :, None] * np.exp(-((np.arange(8) - [[[2]], [[4]], [[5]]]) ** 2) / 8)
PROFILES /= PROFILES.sum(axis=(1, 2), keepdims=True)
CLEAN = np.tensordot(CONTRIBUTIONS, PROFILES, 1)
SIGMA = 1e-3 + 0.03 * CLEAN
NOISY = CLEAN + SIGMA * normal(CLEAN.shape, seed=2)
X = WeightedTensor.from_uncertainty(NOISY, SIGMA)


def partners(fit):
    return linear_sum_assignment(
        np.abs(PROFILES[:, None] - fit.profiles_ / fit.profiles_.sum((1, 2), keepdims=True)).sum((2, 3))
    )[1]


def test_sources_q_and_residuals():
    fit = ReceptorModel(3, random_state=0).fit(X)
    residuals = (NOISY - fit.model_.to_dense()) / SIGMA
    assert_close(fit.profiles_[partners(fit)], PROFILES, 0.05)
    assert_close(fit.profiles_.sum(axis=(1, 2)), np.ones(3))
    assert_close(fit.scaled_residuals(X), residuals)
    assert_never_rises(fit.loss_curve_)
    assert fit.q_ == pytest.approx(np.sum(residuals**2))
    assert fit.q_expected_ == 60 * 48 - 3 * (60 + 48)
    assert fit.q_ == pytest.approx(fit.q_expected_, rel=0.1)


def test_contributions_are_weighted_nonnegative_least_squares():
    fit, gaps = ReceptorModel(3, random_state=0).fit(X), with_gaps(NOISY)
    listed, expected = as_incomplete(gaps, SIGMA**-2), []
    for sample, sigma in zip(gaps, SIGMA, strict=True):
        known = ~np.isnan(sample)
        expected.append(nnls((fit.profiles_ / sigma)[:, known].T, (sample / sigma)[known])[0])
    assert_close(fit.transform(listed), np.array(expected), 1e-8)
    assert_close(fit.scaled_residuals(listed).to_dense(), (gaps - fit.inverse_transform(expected)) / SIGMA, 1e-6)


def test_the_fit_goes_on_until_the_determinant_settles():
    fit = ReceptorModel(3, init="random", tol=1e-3, random_state=0).fit(X)
    volumes = [
        volume(
            ReceptorModel(3, init="random", max_iter=fit.n_iter_ - back, tol=0, random_state=0).fit(X).contributions_
        )
        for back in (1, 0)
    ]
    assert abs(volumes[1] - volumes[0]) < 1e-3
    assert volume(np.array([[2.0, 1, 0], [0, 1, 0]])) == pytest.approx(0.5)


@pytest.mark.parametrize("source", range(3))
def test_absent_sources(source):
    absent = np.zeros((60, 3), bool)
    absent[:, 1] = CONTRIBUTIONS[:, source] == 0
    fit = ReceptorModel(3, random_state=0)
    scores = make_pipeline(fit).fit_transform(X, receptormodel__absent=absent)
    assert partners(fit)[source] == 1
    assert not scores[absent].any()
    assert not fit.contributions_[absent].any()
    assert_close(scores, fit.contributions_, 1e-4)
    assert not fit.transform(X[:2], absent=np.ones((2, 3), bool)).any()


def test_total_mass():
    mass = CONTRIBUTIONS @ [2.0, 5.0, 3.0]
    plain, fit = ReceptorModel(3, random_state=0).fit(X), ReceptorModel(3, random_state=0)
    scores = fit.fit_transform(X, total_mass=np.where(np.arange(60) < 5, np.nan, mass))
    assert_close(fit.mass_coefficients_[partners(fit)], np.array([2.0, 5.0, 3.0]), 0.03)
    assert_close(scores.sum(axis=1), mass, 0.03)
    assert_close(fit.transform(X), fit.contributions_)
    assert_close(fit.inverse_transform(scores), plain.model_.to_dense())
    with pytest.warns(UserWarning, match="does not rise with sources"):
        fit.fit(X, total_mass=plain.contributions_ @ [2.0, 5.0, -1.0])


@pytest.mark.parametrize("axis", [1, 2])
def test_smoothness_acts_along_its_axis_and_bridges_a_gap(axis):
    values = np.where(np.arange(8) == 3, np.nan, NOISY)
    data, truth = (each if axis == 2 else each.swapaxes(1, 2) for each in (values, CLEAN))
    errors = []
    for constraints in (None, {axis: Smooth(0.01)}):
        with pytest.warns(EmptySliceWarning, match=f"axis {axis} at index 3"):
            fit = ReceptorModel(3, constraints=constraints, tol=1e-5, random_state=0).fit(data)
        errors.append(np.linalg.norm(fit.model_.to_dense() - truth))
    assert errors[1] < errors[0] / 5


def test_known_contributions_set_the_scale():
    fit = ReceptorModel(3, constraints={0: Fixed(7 * CONTRIBUTIONS)}, random_state=0).fit(X)
    np.testing.assert_array_equal(fit.contributions_, 7 * CONTRIBUTIONS)
    assert_close(fit.profiles_, PROFILES / 7, 0.03)


def test_starts_and_automatic_rank():
    fit = ReceptorModel("auto", random_state=0).fit(X)
    assert fit.n_components_ == 3
    again = ReceptorModel(3, init=fit.model_, warm_start=True).fit(X)
    assert (again.init_, again.q_) == ("given", pytest.approx(fit.q_))
    assert again.fit(X[:40]).init_ == "warm"


@pytest.mark.parametrize(
    ("setting", "arguments", "message"),
    [
        ({}, {"absent": np.zeros((60, 2))}, "absent must be boolean"),
        ({}, {"absent": np.zeros((60, 3), bool)}, r"shape \(60, 2\)"),
        ({"n_components": "auto"}, {"absent": np.zeros((60, 2), bool)}, "With absent, n_components"),
        ({}, {"total_mass": np.ones(59)}, "each of the 60 samples"),
        ({"n_components": 3, "constraints": {0: Fixed(CONTRIBUTIONS)}}, {"total_mass": np.ones(60)}, "would rescale"),
        ({"init": PROFILES}, {}, r"tuple \(contributions, profiles\)"),
        ({"constraints": {2: Unimodal()}}, {}, "axis 2: a profile takes only Smooth"),
    ],
)
def test_refusals(setting, arguments, message):
    with pytest.raises(ValueError, match=message):
        ReceptorModel(**setting).fit(X, **arguments)


def test_single_precision_converges():
    assert ReceptorModel(3, random_state=0).fit(NOISY.astype(np.float32)).n_iter_ < 200


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0], [2, 0, 1]])
def test_a_warm_start_finds_which_source_is_absent(order):
    fit = ReceptorModel(3, warm_start=True, random_state=0).fit(X)
    assert fit.fit(X, absent=CONTRIBUTIONS[:, order] == 0).q_ < 1.1 * fit.q_expected_


def test_empty_samples_count_for_nothing():
    gaps, mass = np.where(np.arange(60)[:, None, None] < 10, np.nan, NOISY), CONTRIBUTIONS @ [2.0, 5.0, 3.0]
    with pytest.warns(EmptySliceWarning):
        fit = ReceptorModel(3, random_state=0).fit(WeightedTensor.from_uncertainty(gaps, SIGMA), total_mass=mass)
    rest = ReceptorModel(3, random_state=0).fit(X[10:], total_mass=mass[10:])
    assert_close(np.sort(fit.mass_coefficients_), np.sort(rest.mass_coefficients_), 1e-3)
    assert fit.q_expected_ == rest.q_expected_
