"""What holds for any fit, however far from convergence, on drawn orders, types, layouts and patterns of gaps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import sktensor_fusion as sf
from tests.helpers import DTYPES, assert_close, hidden_cells, normal, planted

KINDS = [sf.CPD, sf.CPALS, sf.RALS, sf.CPWOPT, sf.PCWALS, sf.BTD, sf.Tucker, sf.ReceptorModel, sf.UpdatingCPD, sf.SDF]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Of empty slices, degeneracy and asymmetry.


@st.composite
def tensors(draw, dtypes=DTYPES):
    shape = tuple(draw(st.lists(st.integers(1, 5), min_size=2, max_size=5)))
    dtype, seed = draw(st.sampled_from(dtypes)), draw(st.integers(0, 99))
    X = planted(shape, 2, dtype=dtype, seed=seed) + 0.3 * normal(shape, dtype, seed)
    # Hiding along some axes alone takes out whole fibres or slices.
    pattern = tuple(size if draw(st.booleans()) else 1 for size in shape)
    hidden = np.broadcast_to(hidden_cells(pattern, draw(st.sampled_from([0, 0.2, 0.6])), seed), shape).copy()
    hidden.flat[0] = False
    X[hidden] = np.nan
    axes = draw(st.permutations(range(X.ndim)))
    stored = np.repeat(X.transpose(axes), step := draw(st.integers(1, 2)), axis=-1).copy()[..., ::step]
    stored.flags.writeable = False
    return stored.transpose(np.argsort(axes))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=25)
@given(data=st.data(), rank=st.integers(1, 3), init=st.sampled_from(["auto", "svd", "random"]))
def test_a_fit_agrees_with_itself(kind, data, rank, init):
    X = data.draw(tensors(DTYPES[:2] if kind is sf.ReceptorModel else DTYPES))
    options = {"ranks": 1} if kind is sf.BTD and min(X.shape[1:]) * (X.ndim - 2) < 2 else {}
    estimator, known = kind(rank, init=init, max_iter=4, tol=0, random_state=0, **options), ~np.isnan(X)
    scores, tolerance = estimator.fit_transform(X), float(np.finfo(X.dtype).eps) ** 0.3
    assert scores.dtype == X.dtype
    assert np.isfinite(scores).all()
    rebuilt, size = estimator.inverse_transform(estimator.transform(X)), np.linalg.norm(X[known])
    assert (rebuilt.shape, rebuilt.dtype) == (X.shape, X.dtype)
    assert np.linalg.norm((rebuilt - estimator.inverse_transform(scores))[known]) <= tolerance * size
    error = np.linalg.norm((X - estimator.model_.to_dense())[known]) / size
    assert error == pytest.approx(estimator.relative_error_, abs=tolerance)
    assert error <= 1 + tolerance


@settings(max_examples=40)
@given(X=tensors(), center=st.sampled_from([None, 0]), scale=st.sampled_from([None, 1, -1]))
def test_the_scaler_can_be_undone(X, center, scale):
    scaler = sf.MultiwayScaler(center, scale=scale)
    scaled = scaler.fit_transform(X)
    np.testing.assert_array_equal(np.isfinite(scaled), ~np.isnan(X))
    assert_close(scaler.inverse_transform(scaled), X, 1e3 * np.finfo(X.dtype).eps)
    assert_close(clone(scaler).fit_transform(X.copy(order="C")), scaled, np.finfo(X.dtype).eps ** 0.5)


@pytest.mark.slow
@settings(max_examples=25)
@given(X=tensors(), rank=st.sampled_from([1, 3, "auto"]))
def test_the_imputer_fills_the_gaps_and_nothing_else(X, rank):
    filled = sf.TensorImputer(sf.CPD(rank, max_iter=4, tol=0, random_state=0)).fit_transform(X)
    assert filled.dtype == X.dtype
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])


@settings(max_examples=25)
@given(X=tensors(), rank=st.integers(1, 2), targets=st.sampled_from([(), (2,)]))
def test_predictions_are_the_coefficients_applied(X, rank, targets):
    X, y = np.nan_to_num(X), normal((len(X), *targets), X.dtype) + 3
    fit = sf.LSCPD(rank, alpha=1e-3, max_iter=4, tol=0, random_state=0).fit(X, y)
    expected = X.reshape(len(X), -1) @ fit.coef_.reshape(*targets, -1).T + fit.intercept_
    assert_close(fit.predict(X), expected, np.finfo(X.dtype).eps ** 0.5)
    assert expected.shape == y.shape
