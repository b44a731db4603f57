"""The estimators inside scikit-learn's meta-estimators."""

from operator import methodcaller

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier, BaggingRegressor, StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, HalvingGridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from sktensor_fusion import (
    CPD,
    LSCPD,
    MultilinearClassifier,
    MultiwayScaler,
    ReceptorModel,
    TensorImputer,
    Tucker,
    WeightedTensor,
)
from sktensor_fusion.constraints import Smooth
from tests.helpers import as_incomplete, assert_close, dense, labelled, normal, random_factors, with_gaps

FACTORS = random_factors((60, 5, 4), 2)
X = dense(FACTORS) + 0.05 * normal((60, 5, 4))
Y = FACTORS[0] @ [1.0, -2.0]
FOLD = FunctionTransformer(methodcaller("reshape", -1, 5, 4))
forms = pytest.mark.parametrize(
    "form", [with_gaps, lambda X: as_incomplete(with_gaps(X)), lambda X: WeightedTensor(X, 2), labelled]
)


def cp(rank=2):
    return CPD(rank, alpha=1e-5, tol=1e-3, random_state=0)


def lscpd():
    return LSCPD(1, alpha=1e-3, tol=1e-3, random_state=0)


def test_every_decomposition_in_a_union(decomposition, plant):
    data = plant(noise=0.05)
    union = make_pipeline(MultiwayScaler(None), make_union(decomposition, cp(1))).set_output(transform="pandas")
    table = union.fit_transform(data)
    assert list(table.columns) == list(union[-1].get_feature_names_out())
    assert_close(table.to_numpy()[:, :-1], np.asarray(clone(decomposition).fit_transform(data)), 1e-6)


def test_names_pass_through_steps_whose_output_is_a_tensor():
    scaled = make_pipeline(MultiwayScaler(), TensorImputer(cp()), cp())
    table = make_union(scaled, cp(1)).set_output(transform="pandas").fit_transform(with_gaps(X))
    assert list(table.columns) == ["pipeline__cpd0", "pipeline__cpd1", "cpd__cpd0"]


def test_a_search_reaches_into_a_dict_of_constraints():
    constraints = {1: Smooth(0.1)}
    grid = {"constraints__1__strength": [1e3, 1e-9]}
    search = GridSearchCV(cp().set_params(constraints=constraints), grid, cv=2).fit(X)
    assert (search.best_estimator_.constraints[1].strength, constraints[1].strength) == (1e-9, 0.1)


@pytest.mark.slow
@forms
@pytest.mark.parametrize("kind", [GridSearchCV, HalvingGridSearchCV])
def test_searches(kind, form):
    options = {} if kind is GridSearchCV else {"min_resources": 30, "factor": 2, "random_state": 0}
    search = kind(make_pipeline(cp(), Ridge(1e-6)), {"cpd__n_components": [1, 2]}, cv=2, **options).fit(form(X), Y)
    assert search.best_params_ == {"cpd__n_components": 2}
    assert search.score(form(X), Y) > 0.99


@forms
def test_cross_validate_and_stacking(form):
    members = [
        ("cp", make_pipeline(cp(), Ridge(1e-6))),
        ("tucker", make_pipeline(Tucker(tol=1e-3, random_state=0), Ridge())),
    ]
    assert cross_validate(members[0][1], form(X), Y, cv=2, return_train_score=True)["test_score"].min() > 0.98
    assert StackingRegressor(members, cv=2).fit(form(X), Y).score(form(X), Y) > 0.98


@pytest.mark.slow
def test_supervised_estimators_in_ensembles():
    members = [("lscpd", lscpd()), ("cp", make_pipeline(cp(), Ridge(1e-6)))]
    for ensemble in (StackingRegressor(members, cv=2), VotingRegressor(members)):
        assert ensemble.fit(X, Y).score(X, Y) > 0.98
    members = [
        ("multilinear", MultilinearClassifier(random_state=0)),
        ("cp", make_pipeline(cp(), LogisticRegression())),
    ]
    assert StackingClassifier(members, cv=2).fit(X, Y > 0).score(X, Y > 0) > 0.9


def test_bagging_takes_flat_rows_that_are_folded_inside():
    rows, gappy = X.reshape(60, -1), with_gaps(X).reshape(60, -1)
    bagged = BaggingClassifier(make_pipeline(FOLD, cp(), LogisticRegression()), 3, random_state=0)
    assert bagged.fit(gappy, Y > 0).score(gappy, Y > 0) > 0.9
    assert BaggingRegressor(lscpd().set_params(shape=(5, 4)), 3, random_state=0).fit(rows, Y).score(rows, Y) > 0.98


@sklearn.config_context(enable_metadata_routing=True)
def test_metadata_is_routed():
    weights, groups = np.arange(60) % 3, np.arange(60) // 10
    spoilt = np.where(weights, Y, 100)
    regressor = lscpd().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
    pipeline, params = make_pipeline(MultiwayScaler(), regressor), {"sample_weight": weights, "groups": groups}
    weighted = make_scorer(r2_score).set_score_request(sample_weight=True)  # Older pipelines route none to score.
    for each, scoring in ((regressor, None), (pipeline, weighted)):
        assert (
            cross_validate(each, X, spoilt, cv=GroupKFold(2), scoring=scoring, params=params)["test_score"].min() > 0.98
        )

    classifier = MultilinearClassifier(random_state=0).set_fit_request(conditions=True)
    fitted = make_pipeline(MultiwayScaler(), classifier).fit(X, np.arange(60) % 2, conditions=groups)
    assert fitted[-1].conditions_.tolist() == list(range(6))

    absent = np.arange(60)[:, None] // 10 == [0, 1]
    receptor = ReceptorModel(tol=1e-3, random_state=0).set_fit_request(absent=True).set_transform_request(absent=True)
    pipeline = make_pipeline(MultiwayScaler(None), receptor)
    for scores in (pipeline.fit_transform(abs(X), absent=absent), pipeline.transform(abs(X), absent=absent)):
        assert scores.any()
        assert not scores[absent].any()
