"""`score` under bounds and L1, against leaving out each cell in turn."""

import dask.array
import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

from sktensor_fusion import BTD, CPD, SDF, CoupledData, ReceptorModel, UpdatingCPD, WeightedTensor
from sktensor_fusion._forms import _active_sets, _in_memory, _sparse
from sktensor_fusion.constraints import L1, Bounds, NonNegative, Simplex
from tests.helpers import as_incomplete, as_sparse, dense, hidden_cells, normal, random_factors, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::sktensor_fusion.exceptions.DegeneracyWarning"
)
BRIEF = {"max_iter": 30, "random_state": 0}


def mixtures(shape=(12, 5, 4), rank=3, noise=0.2, seed=0):
    """Half the scores are zero, so that noise decides which are held there."""
    scores, *loadings = random_factors(shape, rank, seed=seed)
    X = dense([scores.clip(0), *map(np.abs, loadings)])
    return X + noise * X.std() * normal(shape, seed=seed + 1)


def each_without_a_cell(X):
    """Return the known cells, and for each a copy of its sample that lacks it."""
    cells = np.nonzero(~np.isnan(X))
    samples = X[cells[0]]
    samples[np.arange(len(samples)), *cells[1:]] = np.nan
    return cells, samples


def r2(values, predictions, weights=1.0):
    return 1 - np.sum(weights * np.abs(values - predictions) ** 2) / np.sum(weights * np.abs(values) ** 2)


def by_transform(fit, X, weights=None):
    cells, samples = each_without_a_cell(X)
    if weights is not None:
        samples = WeightedTensor(samples, weights[cells[0]])
    predictions = fit.inverse_transform(fit.transform(samples))[np.arange(len(samples)), *cells[1:]]
    return r2(X[cells], predictions, 1.0 if weights is None else weights[cells])


def by_solver(solve, fit, X):
    design = np.einsum("jr,kr->jkr", *fit.factors_[1:])
    cells, samples = each_without_a_cell(X)
    scores = [solve(design[~np.isnan(sample)], sample[~np.isnan(sample)]) for sample in samples]
    return r2(X[cells], np.sum(design[cells[1:]] * scores, axis=1))


@pytest.mark.parametrize("seed", range(3))
def test_few_cells_for_each_score_against_scipy(seed):
    X = with_gaps(mixtures((60, 5, 4), 4, 0.05, seed), 0.5, seed)
    fit, enough = CPD(4, constraints="nonnegative", **BRIEF).fit(X), X[np.sum(~np.isnan(X), axis=(1, 2)) > 6]
    assert fit.score(enough) == pytest.approx(by_solver(lambda A, b: nnls(A, b)[0], fit, enough), abs=1e-7)


def test_l1_against_the_lasso():
    X = mixtures((6, 5, 4))
    fit = CPD(3, constraints={0: L1(0.02)}, **BRIEF).fit(X)
    l1, ridge = fit._scorer.solver.penalty.l1, fit._scorer.solver.penalty.ridge
    assert np.any(fit.transform(X) == 0)
    assert not ridge.any()

    def solve(A, b):
        return Lasso(1 / len(b), fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A / l1, b).coef_ / l1

    assert fit.score(X) == pytest.approx(by_solver(solve, fit, X), abs=1e-7)


ESTIMATORS = {
    "nonnegative": CPD(3, constraints="nonnegative", **BRIEF),
    "ridge": CPD(3, constraints="nonnegative", alpha=1e-2, **BRIEF),
    "bounds": CPD(3, constraints={0: Bounds(-0.2, 0.5)}, **BRIEF),
    "l1": CPD(3, constraints={0: L1(0.02)}, **BRIEF),
    "nonnegative l1": CPD(3, constraints={0: [NonNegative(), L1(0.02)]}, **BRIEF),
    "simplex": CPD(3, constraints={0: Simplex("rows")}, **BRIEF),
    "capped simplex": CPD(3, constraints={0: [Simplex("rows"), Bounds(0, 0.5)]}, **BRIEF),
    "terms": BTD(2, constraints="nonnegative", **BRIEF),
    "receptor": ReceptorModel(3, **BRIEF),
    "fusion": SDF(3, constraints="nonnegative", **BRIEF),
    "stream": UpdatingCPD(3, constraints="nonnegative", **BRIEF),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_and_form(name, monkeypatch):
    X = mixtures()
    X[np.abs(X) < 0.3] = 0
    fit, gaps, weights = ESTIMATORS[name].fit(X), with_gaps(X), 0.1 + normal(X.shape) ** 2
    of_complete, of_gaps = (
        pytest.approx(by_transform(fit, X), abs=1e-8),
        pytest.approx(by_transform(fit, gaps), abs=1e-8),
    )
    assert fit.score(X) == of_complete
    assert fit.score(as_sparse(X)) == of_complete
    assert fit.score(gaps) == of_gaps
    assert fit.score(WeightedTensor(gaps, weights)) == pytest.approx(by_transform(fit, gaps, weights), abs=1e-8)
    assert fit.score(gaps.astype(np.float32)) == pytest.approx(of_gaps.expected, abs=1e-3)
    if name != "receptor":
        assert fit.score(dask.array.from_array(X, (5, 3, 4))) == of_complete
        assert fit.score(dask.array.from_array(gaps, (5, 3, 4))) == of_gaps

    monkeypatch.setattr(_active_sets, "_INVERSE_ENTRIES", 50)
    assert fit.score(X) == of_complete
    assert fit.score(as_sparse(X)) == of_complete
    monkeypatch.setattr(_in_memory, "is_scarce", lambda *_: True)
    assert fit.score(as_incomplete(gaps)) == of_gaps


def test_cells_that_change_the_active_set_matter(monkeypatch):
    X = with_gaps(mixtures())
    fit = CPD(3, constraints="nonnegative", **BRIEF).fit(X)
    exact = fit.score(X)
    monkeypatch.setattr(_active_sets, "_NEGLIGIBLE_LEVERAGE", 1)
    assert abs(fit.score(X) - exact) > 1e-4


def test_a_cell_that_alone_sees_a_component_does_not_predict_itself():
    loadings = np.array([[1.0, 0], [2, 0], [3, 0], [1, 1]])
    X = np.abs(normal((9, 2))) @ loadings.T
    fit = CPD(2, constraints="nonnegative", init=[np.abs(normal((9, 2))), loadings], **BRIEF).fit(X)
    assert fit.score(X) == pytest.approx(by_transform(fit, X), abs=1e-8)
    assert fit.score(X) < 0.99


def test_complex_scores_under_l1():
    X = dense(random_factors((5, 4, 3), 2, complex)) + 0.3 * normal((5, 4, 3), complex)
    fit = CPD(2, constraints={0: L1(0.05)}, **BRIEF).fit(X)
    assert fit.score(X) == pytest.approx(by_transform(fit, X), abs=1e-8)


@pytest.mark.parametrize("constraints", [None, "nonnegative"])
@pytest.mark.parametrize("form", [np.asarray, as_sparse])
def test_coupled_data(form, constraints):
    X = mixtures()
    side = with_gaps(X.sum(axis=2) + normal((12, 5)))

    def coupled(X, side):
        return CoupledData({"X": (X, ("sample", "j", "k")), "side": (side, ("sample", "l"))})

    fit = SDF(3, constraints=constraints, data_weights={"side": 0.3}, **BRIEF).fit(coupled(X, side))
    scores = fit.data_scores(coupled(form(X), side))
    cells, samples = each_without_a_cell(X)
    rebuilt = fit.inverse_transform(fit.transform(coupled(samples, side[cells[0]])))["X"]
    assert scores["X"] == pytest.approx(r2(X[cells], rebuilt[np.arange(len(samples)), *cells[1:]]), abs=1e-8)
    cells, samples = each_without_a_cell(side)
    rebuilt = fit.inverse_transform(fit.transform(coupled(X[cells[0]], samples)))["side"]
    assert scores["side"] == pytest.approx(r2(side[cells], rebuilt[np.arange(len(samples)), cells[1]]), abs=1e-8)


@pytest.mark.parametrize(("dtype", "constraint"), [(float, NonNegative()), (complex, L1(1e-3))])
def test_zeros_beyond_the_grid_of_sparse_data_are_right_to_first_order(monkeypatch, dtype, constraint):
    shape = 6, 20, 15
    X = normal(shape, dtype) * hidden_cells(shape, 0.3)
    fit = CPD(3, constraints={0: constraint}, **BRIEF).fit(X)
    exact, in_sample = fit.score(X), 1 - fit.relative_error_**2
    monkeypatch.setattr(_sparse, "_MIN_DENSE_CELLS", 1)
    assert 0 < abs(fit.score(as_sparse(X)) - exact) < 0.02 * (in_sample - exact)
