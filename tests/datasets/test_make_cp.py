import numpy as np
import pytest

from sktensor_fusion.datasets import make_cp
from tests.helpers import DTYPES, assert_close, peak_memory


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


@pytest.mark.parametrize(
    "setting", [{"missing": 0.99}, {"noise": -1}, {"collinearity": 0.5}, {"fibre_axis": 3}, {"dtype": int}]
)
def test_bad_requests(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make_cp((5, 4, 2), 3, **setting)
