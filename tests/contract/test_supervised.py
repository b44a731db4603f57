"""The contract of the estimators that need ``y``."""

import pickle

import numpy as np
import pytest
import xarray
from sklearn.base import clone, is_classifier
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks, estimator_html_repr

from sktensor_fusion import CPALS, MultiwayScaler, TensorImputer, WeightedTensor
from tests.helpers import as_incomplete, assert_close, normal, with_gaps

X = normal((60, 4, 3, 2))
LABELS = np.arange(60) % 3
X += 3 * normal((3, 4, 3, 2), seed=1)[LABELS]


def target(estimator):
    return LABELS if is_classifier(estimator) else X[:, 0, 0, 0] - 2 * X[:, 1, 2, 1] + 0.01 * normal(60, seed=2)


def output(estimator, data):
    return estimator.decision_function(data) if is_classifier(estimator) else estimator.predict(data)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.SkipTestWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore::scipy.sparse.SparseEfficiencyWarning",
    "ignore::sktensor_fusion.exceptions.UniquenessWarning",
)
def test_full_checks(supervised):
    results = estimator_checks.check_estimator(supervised, expected_failed_checks={"check_complex_data": "Supported."})
    assert sum(result["status"] == "passed" for result in results) > 40
    estimator_checks.check_dataframe_column_names_consistency(type(supervised).__name__, supervised)


@pytest.mark.slow
def test_layout_type_and_scale_do_not_matter(supervised):
    expected = output(clone(supervised).fit(X, target(supervised)), X)
    for twin in (np.asfortranarray(X), X.tolist(), xarray.DataArray(X), X * 1e200, X * 1e-200, X.astype(np.float32)):
        assert_close(output(clone(supervised).fit(twin, target(supervised)), twin), expected, 0.02)


def test_copies_and_single_samples(supervised):
    expected = output(supervised.fit(X, target(supervised)), X[:5])
    assert type(supervised).__name__ in estimator_html_repr(supervised)
    np.testing.assert_array_equal(output(pickle.loads(pickle.dumps(supervised)), X[:5]), expected)
    assert_close(output(supervised, X[[3]])[0], expected[3], 1e-6)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (with_gaps(X), "NaN at cell .*TensorImputer"),
        (as_incomplete(with_gaps(X)), "must be complete.*TensorImputer"),
        (WeightedTensor(X, 2.0), "no weights on its cells"),
        (X * np.inf, "infinity at cell"),
        (X[:50], r"y must have .*50"),
    ],
)
def test_a_refusal_changes_nothing(supervised, bad, message):
    state = pickle.dumps(supervised.fit(X, target(supervised)))
    with pytest.raises(ValueError, match=message):
        supervised.fit(bad, target(supervised))
    with pytest.raises(ValueError, match=r"\(60, 4, 3, 1\).*\(4, 3, 2\)"):
        supervised.predict(X[..., :1])
    assert pickle.dumps(supervised) == state


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*diverge")
def test_in_a_pipeline(supervised):
    imputer = TensorImputer(CPALS(alpha=1e-3, max_iter=20, random_state=0))
    pipeline = make_pipeline(MultiwayScaler(None, scale=1), imputer, supervised)
    assert cross_val_score(pipeline, with_gaps(X, 0.01), target(supervised), cv=3).mean() > 0.8
