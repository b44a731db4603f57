import numpy as np
import pytest
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator
from tensorly.datasets import load_IL2data

from sktensor_fusion import CPD, TensorImputer, UpdatingCPD
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.metrics import tensor_completion_score
from tests.helpers import assert_close, planted, with_gaps


def test_new_samples_are_filled_and_observed_cells_untouched():
    full = planted((30, 8, 7), 3, noise=0.01)
    gaps = with_gaps(full, 0.4)
    filled = TensorImputer(random_state=0).fit(gaps[:20]).transform(gaps[20:])
    hidden = np.isnan(gaps[20:])
    np.testing.assert_array_equal(filled[~hidden], gaps[20:][~hidden])
    assert tensor_completion_score(full[20:], filled, hidden) < 0.02


def test_empty_slices_get_the_average_slice():
    gaps = planted()
    gaps[:, 3] = np.nan
    with pytest.warns(EmptySliceWarning, match="axis 1 at index 3"):
        imputer = TensorImputer(CPD(), random_state=0).fit(gaps)
    assert_close(imputer.transform(gaps)[:, 3], np.nanmean(gaps, axis=1), 1e-8)
    with pytest.warns(EmptySliceWarning, match="axis 0 at index 0"):
        assert_close(imputer.transform(np.full((1, 7, 6), np.nan))[0], imputer.transform(gaps).mean(axis=0), 1e-8)


@pytest.mark.slow
def test_the_default_beats_nearest_neighbours_on_real_data():
    full = load_IL2data().tensor
    gaps = with_gaps(full)
    neighbours = KNNImputer(keep_empty_features=True).fit_transform(gaps.reshape(len(gaps), -1)).reshape(gaps.shape)
    ours = TensorImputer(random_state=0).fit_transform(gaps)
    assert 2 * tensor_completion_score(full, ours, np.isnan(gaps)) < tensor_completion_score(
        full, neighbours, np.isnan(gaps)
    )


def test_the_estimator_is_cloned_and_can_be_searched():
    imputer = TensorImputer(CPD(random_state=0))
    search = GridSearchCV(imputer, {"estimator__n_components": [1, 2]}, cv=2).fit(with_gaps(planted((12, 7, 6))))
    assert search.best_estimator_.estimator_.n_components_ == 2
    assert not hasattr(imputer.fit(planted()).estimator, "model_")


@pytest.mark.parametrize("estimator", ["cp", CPD, KNNImputer()])
def test_other_estimators_are_refused(estimator):
    with pytest.raises(ValueError, match="must be a decomposition"):
        TensorImputer(estimator).fit(planted())


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.SkipTestWarning", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
def test_the_default_passes_the_checks_of_scikit_learn():
    results = check_estimator(
        TensorImputer(random_state=0), expected_failed_checks={"check_complex_data": "Supported."}
    )
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, UpdatingCPD(2, window=20)])
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_partial_fit(estimator, first):
    full = planted((60, 9, 8))
    gaps, imputer = with_gaps(full), TensorImputer(estimator, random_state=0)
    getattr(imputer, first)(gaps[:10])
    for index in range(10, 50):
        imputer.partial_fit(gaps[[index]])
    assert imputer.estimator_.n_samples_seen_ == 50
    assert_close(imputer.transform(gaps[50:]), full[50:], 1e-3)


def test_partial_fit_needs_an_estimator_that_has_it_and_follows_its_parameters():
    assert not hasattr(TensorImputer(CPD()), "partial_fit")
    imputer = TensorImputer(UpdatingCPD(), random_state=0).partial_fit(planted())
    assert imputer.set_params(estimator__n_components=1).partial_fit(planted()).estimator_.n_components_ == 1
