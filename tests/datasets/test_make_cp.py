import numpy as np
import pytest

from sktensor_fusion.datasets import make_cp
from tests.helpers import DTYPES, assert_close, peak_memory, to_array


@pytest.mark.parametrize("dtype", DTYPES)
def test_noise_and_collinearity_are_exact(dtype):
    X, truth = make_cp((9, 8, 7), 3, noise=0.2, collinearity=0.9, dtype=dtype, random_state=0)
    assert X.dtype == dtype
    assert np.linalg.norm(X - truth.to_dense()) / np.linalg.norm(truth.to_dense()) == pytest.approx(0.2, rel=1e-5)
    for factor in truth.factors:
        assert_close(factor.conj().T @ factor, 0.9 + 0.1 * np.eye(3), 1e-5)


@pytest.mark.parametrize("incomplete", [False, True])
@pytest.mark.parametrize(("fibre_axis", "missing", "count"), [(None, 0.98, 980), (None, 0.29, 290), (1, 0.85, 850)])
def test_gaps_are_counted_and_leave_every_slice_a_cell(fibre_axis, missing, count, incomplete):
    X, truth = make_cp((10, 10, 10), 2, missing=missing, fibre_axis=fibre_axis, incomplete=incomplete, random_state=0)
    X = X.to_dense() if incomplete else X
    hidden = np.isnan(X)
    assert hidden.sum() == count
    assert not any(hidden.all(axis=axes).any() for axes in [(0, 1), (0, 2), (1, 2)])
    assert np.all(hidden == hidden[:, :1]) == (fibre_axis == 1)
    assert_close(X[~hidden], truth.to_dense()[~hidden])


def test_a_huge_problem_is_never_formed():
    assert peak_memory(lambda: make_cp((10_000,) * 3, 3, noise=0.1, missing=1 - 1e-7, incomplete=True)) < 30e6


def test_nonnegative_factors():
    assert make_cp((5, 4, 3), 2, nonnegative=True, random_state=0)[0].min() >= 0


@pytest.mark.parametrize("incomplete", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_baseline_is_the_last_component_and_sets_no_noise_level(dtype, incomplete):
    settings = {"weights": [3, 0.5], "noise": 0.1, "dtype": dtype, "incomplete": incomplete, "random_state": 0}
    (plain, signal), (X, truth) = (make_cp((9, 8, 7), 2, baseline=baseline, **settings) for baseline in (0, 50))
    constant = 50 * np.linalg.norm(signal.to_dense()) / np.sqrt(9 * 8 * 7)
    assert signal.weights.tolist() == truth.weights[:2].tolist() == [3, 0.5]
    assert X.dtype == truth.to_dense().dtype == dtype
    assert_close(to_array(X), to_array(plain) + constant, 1e-5)
    assert_close(truth.to_dense(), signal.to_dense() + constant, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_outliers_have_their_share_and_size(dtype):
    X, truth = make_cp((10, 10, 10), 2, outliers=0.05, outlier_size=30, dtype=dtype, random_state=0)
    errors = (X - truth.to_dense()) / np.sqrt(np.mean(np.abs(truth.to_dense()) ** 2))
    gross = errors[np.abs(errors) > 1e-3]
    assert len(gross) == 50
    assert 15 <= np.abs(gross).min() < np.abs(gross).max() <= 45
    assert gross.real.min() < 0 < gross.real.max()


@pytest.mark.parametrize("incomplete", [False, True])
def test_gaps_in_a_band_and_in_blocks(incomplete):
    def hidden(**settings):
        return np.isnan(to_array(make_cp((10, 10, 10), 2, incomplete=incomplete, random_state=0, **settings)[0]))

    band = np.abs(np.subtract.outer(range(10), range(10))) <= 1
    assert np.all(hidden(missing=0.28, gaps="band") == band)
    assert np.all(hidden(missing=0.28, gaps="band", fibre_axis=2) == band[:, :, None])
    shares = hidden(missing=0.4, gaps="blocks").reshape(5, 2, 5, 2, 5, 2).mean(axis=(1, 3, 5))
    assert np.sum(shares == 1) == 50
    assert np.sum(shares == 0) == 75


@pytest.mark.parametrize(
    "setting",
    [
        {"missing": 0.99},
        {"missing": 0.9, "gaps": "band"},
        {"noise": -1},
        {"collinearity": 0.5},
        {"fibre_axis": 3},
        {"dtype": int},
        {"weights": [1, 2]},
        {"weights": [1, 0, 2]},
        {"weights": "abc"},
        {"baseline": np.nan},
        {"outliers": 2},
        {"gaps": "stripes"},
    ],
)
def test_bad_requests(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make_cp((5, 4, 2), 3, **setting)
