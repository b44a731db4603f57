"""scikit-learn's own checks, and their twins for tensors, which those checks never pass."""

import copy
import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks, estimator_html_repr

import sktensor_fusion
from sktensor_fusion import CPALS, MultiwayScaler, ReceptorModel, TensorImputer, WeightedTensor
from tests.contract.conftest import ESTIMATORS, SUPERVISED
from tests.helpers import as_incomplete, assert_close, planted, to_array, with_gaps

X = with_gaps(planted((12, 7, 6), noise=0.05), 0.1)
# The checks feed random numbers, to which no low-rank model need converge.
on_noise = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::sktensor_fusion.exceptions.DegeneracyWarning"
)


def test_every_public_estimator_is_in_the_suite():
    public = (getattr(sktensor_fusion, name) for name in sktensor_fusion.__all__)
    assert {each for each in public if hasattr(each, "fit")} == {type(each) for each in ESTIMATORS + SUPERVISED}


@pytest.mark.slow
@on_noise
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.SkipTestWarning", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.EmptySliceWarning")
def test_full_checks(estimator):
    results = estimator_checks.check_estimator(
        estimator, expected_failed_checks={"check_complex_data": "Complex data is supported."}
    )
    assert sum(result["status"] == "passed" for result in results) > 40


@on_noise
def test_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.slow
@on_noise
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
    ],
)
def test_named_output(decomposition, check):
    check(type(decomposition).__name__, decomposition)


def test_unfitted(estimator):
    for method in ("transform", "inverse_transform", "score", "score_samples"):
        if hasattr(estimator, method):
            with pytest.raises(NotFittedError):
                getattr(estimator, method)(X)


def test_fit_changes_neither_parameters_nor_data(estimator):
    data, before = X.copy(), repr(estimator.get_params())
    data.flags.writeable = False
    assert estimator.fit(data) is estimator
    assert not np.shares_memory(estimator.transform(data), data)
    assert repr(estimator.get_params()) == before
    assert (estimator.n_features_in_, estimator.sample_shape_) == (7, (7, 6))


def test_refit_forgets(estimator):
    expected = clone(estimator).fit_transform(X)
    np.testing.assert_array_equal(estimator.fit(planted((5, 4, 3, 3))).fit_transform(X), expected)


def test_fit_transform_is_fit_then_transform(estimator):
    assert_close(clone(estimator).fit_transform(X), estimator.fit(X).transform(X))


def test_samples_are_transformed_independently(estimator):
    whole = estimator.fit(X).transform(X)
    state = pickle.dumps(estimator)
    assert_close(np.concatenate([estimator.transform(X[[i]]) for i in range(len(X))]), whole)
    assert_close(estimator.transform(X[::-1]), whole[::-1])
    assert pickle.dumps(estimator) == state


def test_copies_and_displays(estimator):
    assert type(estimator).__name__ in estimator_html_repr(estimator)
    expected = estimator.fit(X).transform(X)
    assert type(estimator).__name__ in estimator_html_repr(estimator)
    for twin in (pickle.loads(pickle.dumps(estimator)), copy.deepcopy(estimator)):
        np.testing.assert_array_equal(twin.transform(X), expected)


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_incomplete, np.ma.masked_invalid, lambda X: WeightedTensor(X, 1.0)])
def test_cross_validation_splits_every_form(decomposition, form):
    pipeline, y = make_pipeline(MultiwayScaler(None, scale=1), decomposition, Ridge()), np.nanmean(X, axis=(1, 2))
    assert_close(cross_val_score(pipeline, form(X), y, cv=2), cross_val_score(pipeline, X, y, cv=2), 1e-8)


def test_pandas_output_passes_over_tensor_steps():
    pipeline = make_pipeline(MultiwayScaler(), TensorImputer(CPALS(random_state=0)), CPALS(random_state=0))
    assert list(pipeline.set_output(transform="pandas").fit_transform(X).columns) == ["cpals0", "cpals1"]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("form", [np.asarray, with_gaps, lambda X: as_incomplete(with_gaps(X))])
def test_precision_is_kept(estimator, dtype, form):
    data = form(planted(noise=0.05, dtype=dtype))
    if isinstance(estimator, ReceptorModel) and data.dtype.kind == "c":
        with pytest.raises(ValueError, match=r"complex.*use CPD"):
            estimator.fit(data)
        return
    assert to_array(estimator.fit_transform(data)).dtype == to_array(estimator.transform(data)).dtype == dtype
