"""Warnings fire when they should and not otherwise, and following their advice cures the fit."""

import ast
import re

import dask.array
import numpy as np
import pytest
from sklearn.base import clone

from sktensor_fusion import (
    BTD,
    CPD,
    SDF,
    CoupledData,
    ReceptorModel,
    TensorImputer,
    Tucker,
    UpdatingCPD,
    WeightedTensor,
)
from sktensor_fusion._forms import _in_memory
from sktensor_fusion.decomposition._growth import extreme_cells
from sktensor_fusion.exceptions import DegeneracyWarning
from tests.helpers import dense, normal, planted, random_factors, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
BRIEF = {"max_iter": 100, "random_state": 0}


def advice(estimator, X, match, method="fit"):
    """Return the parameters that the one warning of a fit says to set."""
    with pytest.warns(DegeneracyWarning, match=match) as caught:
        getattr(estimator, method)(X)
    (message,) = [str(each.message) for each in caught if each.category is DegeneracyWarning]
    settings = re.findall(r"(?:Set|and) (\w+)=(\[.*\]|\(.*?\)|[\d.e-]*\d)", message)
    return {name: ast.literal_eval(value) for name, value in settings}


def with_a_blind_sample():
    """Sample 0 is known only in two cells where the components look alike, so its scores amplify the noise."""
    factors = [np.abs(factor) for factor in random_factors((15, 8, 6), 2)]
    factors[1][:2], factors[2][0] = [[1, 1], [1, 1.001]], 1
    truth = dense(factors)
    X = truth + 0.02 * normal(truth.shape)
    X[0] = np.nan
    X[0, :2, 0] = truth[0, :2, 0] + [0.5, -0.5]
    X[1:, :2, 0] = truth[1:, :2, 0]
    return X, truth


def spectra():
    """Fluorescence with no emission below the excitation, and with half the samples on a coarser grid."""
    rng, emission, excitation = np.random.default_rng(1), np.linspace(250, 500, 50), np.linspace(230, 400, 24)
    centres = rng.uniform(250, 350, 3)
    emitted = np.exp(-0.5 * ((emission[:, None] - centres - rng.uniform(40, 100, 3)) / rng.uniform(15, 35, 3)) ** 2)
    absorbed = np.exp(-0.5 * ((excitation[:, None] - centres) / rng.uniform(12, 30, 3)) ** 2)
    truth = dense([rng.uniform(size=(20, 3)), emitted, absorbed])
    X = truth + 0.02 * truth.std() * rng.normal(size=truth.shape)
    X[:, emission[:, None] < excitation + 10] = X[10:, ::2] = np.nan
    return X, truth


def worst_error(model, truth):
    return np.abs(model.to_dense() - truth).max() / np.abs(truth).max()


@pytest.mark.parametrize("estimator", [CPD(2), SDF(2), Tucker(2), BTD(2, ranks=1)], ids=repr)
def test_growth_in_the_gaps_and_its_cure(estimator):
    (X, truth), estimator = with_a_blind_sample(), clone(estimator).set_params(**BRIEF)
    settings = advice(estimator, X, "far larger in the gaps")
    assert worst_error(estimator.model_, truth) > 3
    assert worst_error(estimator.set_params(**settings).fit(X).model_, truth) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [CPD(3, constraints="nonnegative"), Tucker(3)], ids=repr)
def test_growth_in_the_scatter_triangle_and_its_cure(estimator):
    (X, truth), estimator = spectra(), clone(estimator).set_params(max_iter=300, random_state=0)
    settings = advice(estimator, X, "far larger in the gaps")
    assert worst_error(estimator.set_params(**settings).fit(X).model_, truth) < 0.1


def test_growth_of_a_source():
    X = np.outer(1 + np.arange(8), [1, 2, 1e-4, 3]) + 1e-5 * normal((8, 4))
    X[0] = np.nan, np.nan, 0.05, np.nan
    receptor = ReceptorModel(1, **BRIEF)
    settings = advice(receptor, X, "far larger in the gaps")
    assert receptor.set_params(**settings).fit(X).model_.to_dense().max() < 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        lambda X: X + 1000,
        lambda X: X * 1e200,
        lambda X: X * (1 + 1j),
        lambda X: X.astype(np.float32),
        lambda X: WeightedTensor(X, 1e6 * (1 + np.arange(6))),
        lambda X: dask.array.from_array(X, (8, 8, 3)),
    ],
    ids=["baseline", "huge", "complex", "single", "weighted", "blocks"],
)
def test_growth_in_any_form(form, request):
    rank = 3 if "baseline" in request.node.name else 2
    X = with_a_blind_sample()[0]
    assert advice(CPD(rank, **BRIEF), form(X), "far larger in the gaps")


def test_growth_in_listed_cells_and_through_the_imputer(monkeypatch):
    monkeypatch.setattr(_in_memory, "is_scarce", lambda *_: True)
    assert advice(TensorImputer(CPD(2, **BRIEF)), with_a_blind_sample()[0], "far larger in the gaps")


def test_a_ridge_that_is_too_weak_does_not_silence_it():
    assert advice(CPD(2, alpha=1e-10, **BRIEF), with_a_blind_sample()[0], "far larger in the gaps")["alpha"] > 1e-5


def test_the_data_set_that_grows_is_named():
    X, truth = with_a_blind_sample()
    data = CoupledData({"wild": (X, ("i", "j", "k")), "tame": (truth.sum(axis=0), ("j", "k"))})
    assert advice(SDF(2, **BRIEF), data, "The model of 'wild' is far larger")


def test_growth_in_a_stream():
    X, truth = with_a_blind_sample()
    stream = UpdatingCPD(2, random_state=0)
    assert not advice(stream, X, "far larger in the gaps.*use CPD")  # It has no alpha to set.
    advice(stream.fit(X[1:]), X[:1], "far larger in the gaps.*Lower n_components", "partial_fit")
    lower = UpdatingCPD(1, random_state=0).fit(X[1:]).partial_fit(X[:1])
    assert np.abs(lower.model_.to_dense()).max() < truth.max()


@pytest.mark.parametrize("estimator", [CPD(2), SDF(2), Tucker(2)], ids=repr)
def test_a_high_peak_that_the_other_cells_determine_is_no_growth(estimator):
    factors = [np.abs(factor) for factor in random_factors((10, 9, 8), 2)]
    for factor in factors:
        factor[0, 0] = 8
    truth = dense(factors)
    X = truth + 0.05 * normal(truth.shape)
    X[0, 0, 0] = np.nan
    assert truth.max() > 3 * np.nanmax(X)
    assert worst_error(clone(estimator).set_params(**BRIEF).fit(X).model_, truth) < 0.01


@pytest.mark.parametrize("shape", [(30, 20), (12, 10, 8), (6, 5, 4, 7)])
def test_the_search_for_extremes_comes_near_them(shape):
    for seed in range(10):
        factors = random_factors(shape, 4, seed=seed)
        (cells, values), whole = extreme_cells(factors), dense(factors)
        np.testing.assert_allclose(values, whole[tuple(cells)])
        assert np.abs(values).max() > 0.8 * np.abs(whole).max()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [CPD(2), SDF(2), BTD(ranks=1)], ids=repr)
@pytest.mark.parametrize("alpha", [0, 1e-9])
def test_cancelling_and_its_cure(estimator, alpha):
    border = np.zeros((2, 2, 2))
    border[1, 0, 0] = border[0, 1, 0] = border[0, 0, 1] = 1
    estimator = clone(estimator).set_params(alpha=alpha, random_state=0)
    estimator.set_params(**advice(estimator, border, "diverge and cancel")).fit(border)
    assert estimator.weights_.max() < 3
    assert estimator.relative_error_ < 0.1


def mostly_negative():
    """One nonnegative pattern, in cells of its own. No nonnegative component can help with the others."""
    X = -np.abs(normal((10, 6, 5)))
    X[:5, :3, :2] = 5 * planted((5, 3, 2), 1, nonnegative=True)
    return X


@pytest.mark.parametrize(
    ("estimator", "X"),
    [
        (CPD(4, alpha=0.05), with_gaps(planted((10, 9, 8), 2, noise=0.1))),
        (SDF(4, alpha=0.05), planted((10, 9, 8), 2, noise=0.1)),
        (CPD(2, constraints="nonnegative"), mostly_negative()),
        (ReceptorModel(2), mostly_negative()),
    ],
    ids=["ridge", "fusion", "bounds", "receptor"],
)
def test_a_dead_component_and_its_cure(estimator, X):
    estimator = clone(estimator).set_params(random_state=0)
    settings = advice(estimator, X, "have vanished")
    rank, error = estimator.n_components, estimator.relative_error_
    assert settings["n_components"] < rank
    assert estimator.set_params(**settings).fit(X).relative_error_ == pytest.approx(error, rel=1e-2)


def test_a_dead_term_and_its_cure():
    X, terms = mostly_negative(), [(np.ones((1, 1, 1)), [np.eye(n)[:, [at]] for n in (10, 6, 5)]) for at in (0, 4)]
    terms[1][1][0][:] = 0
    btd = BTD(2, ranks=1, constraints="nonnegative", init=terms)
    assert advice(btd, X, r"Components \[1\] have vanished") == {"n_components": 1, "ranks": [(1, 1, 1)]}


@pytest.mark.parametrize("estimator", [CPD, SDF, UpdatingCPD])
def test_a_model_that_is_all_dead(estimator):
    X = -np.abs(planted(noise=0.1))
    assert not advice(estimator(2, constraints="nonnegative", random_state=0), X, "All components have vanished.*signs")


def test_a_dead_component_of_a_stream():
    X = np.tile(mostly_negative()[:5], (6, 1, 1))
    stream = UpdatingCPD(2, window=20, constraints="nonnegative", random_state=0).partial_fit(X[:5])
    assert advice(stream, X[5:], "have vanished", "partial_fit") == {"n_components": 1}
    stream.set_params(n_components=1).partial_fit(X)


def test_components_that_were_not_needed_are_no_news():
    CPD(4, alpha="auto", random_state=0).fit(with_gaps(planted((10, 9, 8), 2, noise=0.5)))
    assert CPD(2, random_state=0).fit(np.zeros((4, 3, 2))).weights_.max() == 0


def test_a_component_that_only_one_data_set_lacks_is_alive():
    factors = random_factors((10, 9, 8), 3)
    side = factors[0][:, :2] @ normal((2, 5))
    data = CoupledData({"X": (dense(factors) + 0.1 * normal((10, 9, 8)), ("i", "j", "k")), "side": (side, ("i", "l"))})
    assert SDF(3, alpha=0.01, random_state=0).fit(data).weights_["side"].min() < 0.1
