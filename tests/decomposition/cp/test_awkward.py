"""Default fits of data with a baseline, uneven weights or uneven uncertainties are as good as from the true start."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sktensor_fusion import CPALS, CPD, CPWOPT, PCWALS, RALS, CPModel, ReceptorModel, SparseTensor, WeightedTensor
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._cures import minimise_with_cures
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion.datasets import make_cp
from sktensor_fusion.decomposition._cp._cures import cp_cures
from sktensor_fusion.decomposition._cp._starts import from_model
from sktensor_fusion.impute import TensorImputer
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import assert_never_rises, dense, make_problem, normal, random_factors, with_gaps

SHAPE = 20, 20, 20
SEEDS = [100, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(101, 108))]


def assert_right(estimator, X, truth):
    best = CPD(truth.rank, init=truth, constraints=estimator.constraints, solver="als").fit(X)
    assert estimator.fit(X).converged_
    assert estimator.relative_error_**2 < 1.01 * best.relative_error_**2
    assert_never_rises(estimator.loss_curve_)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("kind", [CPD, CPWOPT, CPALS, RALS])
def test_a_baseline(kind, missing, seed):
    X, truth = make_cp(SHAPE, 3, baseline=1000, noise=0.05, missing=missing, random_state=seed)
    assert_right(kind(4, random_state=seed), X, truth)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("span", [1e2, 1e4])
def test_uneven_weights_with_gaps(span, seed):
    weights = np.geomspace(1, 1 / span, 5)
    X, truth = make_cp(SHAPE, 5, weights=weights, noise=0.1 / span, missing=0.3, random_state=seed)
    assert_right(CPD(5, random_state=seed), X, truth)


@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.parametrize("kind", [CPALS, CPWOPT])
def test_three_components_that_share_the_work_of_two_are_merged(kind, seed):
    rng = np.random.default_rng(seed)
    truth = CPModel(np.geomspace(1, 1e-3, 4), list(rng.normal(size=(3, 20, 4))))
    assert_right(kind(4, random_state=0), rng.normal(truth.to_dense(), 5e-5), truth)


@pytest.mark.parametrize("seed", [5, 14])  # The best start has a split component, or one that lies in the gaps.
def test_a_wasted_component_is_seen_although_the_residual_is_tiny(seed):
    rng = np.random.default_rng(seed)
    factors = [factor / np.sqrt(np.mean(factor**2, axis=0)) for factor in rng.normal(size=(3, 20, 4))]
    truth = CPModel(np.geomspace(1, 1e-4, 4), factors)
    X = rng.normal(truth.to_dense(), 5e-6)
    X[rng.random(SHAPE) < 0.3] = np.nan
    assert_right(CPD(4, random_state=seed), X, truth)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("gaps", [{"gaps": "band"}, {"gaps": "blocks"}, {"fibre_axis": 0}], ids=str)
def test_gaps_in_patterns(gaps, seed):
    X, truth = make_cp(SHAPE, 3, weights=[1, 0.3, 0.1], baseline=10, noise=0.01, missing=0.3, random_state=seed, **gaps)
    assert_right(CPD(4, random_state=seed), X, truth)


@pytest.mark.parametrize("seed", [50, 82, *SEEDS])  # In the first two, the algebraic and spectral starts both fail.
def test_uneven_uncertainties(seed):
    signal, truth = make_cp(SHAPE, 4, random_state=seed)
    rng = np.random.default_rng((seed, 1))
    deviations = np.broadcast_to(signal.std() * 10 ** rng.uniform(-2, 1, SHAPE[1:]), SHAPE)
    assert_right(CPD(4, random_state=seed), WeightedTensor(rng.normal(signal, deviations), deviations**-2), truth)


@pytest.mark.slow
def test_a_baseline_in_data_too_large_for_a_long_search():
    weights = np.geomspace(1, 0.01, 5)
    X, truth = make_cp((90, 80, 70), 5, weights=weights, baseline=100, noise=1e-3, missing=0.3, random_state=100)
    assert_right(CPD(6, random_state=0), X, truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 103))
def test_sparse_counts_lose_no_component(seed):
    rng, shape = np.random.default_rng(seed), (1000, 800, 600)
    factors = [rng.gamma(0.1, size=(size, 10)) + 1e-4 for size in shape]
    factors = [factor / factor.sum(axis=0) for factor in factors]
    counts = rng.multinomial(500_000, rng.dirichlet(np.full(10, 5)))
    coords = [np.concatenate([rng.choice(len(f), n, p=f[:, r]) for r, n in enumerate(counts)]) for f in factors]
    X, truth = SparseTensor(coords, np.ones(counts.sum()), shape), CPModel(counts * 1.0, factors)
    cp = CPD(10, constraints="nonnegative", random_state=seed)
    best = factor_match_score(truth, clone(cp).set_params(init=truth).fit(X).model_)
    assert factor_match_score(truth, cp.fit(X).model_) > best - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_tied_factors_under_a_baseline(seed):
    first, shared, _ = random_factors((12, 12, 12), 3, seed=seed)
    signal = dense([first * [1, 0.3, 0.1], shared, shared]) + 100
    X = with_gaps(signal + 0.01 * normal(signal.shape, seed=seed), 0.3, seed)
    with pytest.warns(UserWarning, match="not symmetric as stated"):
        fit = PCWALS(4, symmetry=((1, 2),), random_state=seed).fit(X)
    assert np.std(fit.model_.to_dense() - signal) < 0.005


@pytest.mark.parametrize("seed", SEEDS)
def test_weak_sources_of_a_receptor_model(seed):
    rng = np.random.default_rng(seed)
    contributions, profiles = rng.gamma(0.5, size=(80, 5)), rng.gamma(0.3, size=(5, 20))
    signal = contributions * np.geomspace(1, 1e-2, 5) @ profiles
    deviations = 0.02 * signal + 1e-4
    X = WeightedTensor.from_uncertainty(with_gaps(rng.normal(signal, deviations), 0.2, seed), deviations)
    best = ReceptorModel(5, init=(contributions * np.geomspace(1, 1e-2, 5), profiles), max_iter=300, tol=0).fit(X)
    assert ReceptorModel(5, max_iter=500, tol=0, random_state=seed).fit(X).q_ < 1.01 * best.q_


@pytest.mark.parametrize("constraints", [None, "nonnegative"])
@pytest.mark.parametrize("fault", ["dead", "duplicated"])
def test_a_wasted_component_is_put_to_use(fault, constraints):
    X, truth = make_cp((12, 11, 10), 3, noise=0.01, nonnegative=bool(constraints), random_state=0)
    problem, solver, stopping = make_problem(X, 3, constraints), Alternating(), Stopping(200, 1e-8)
    start = [factor[:, [0, 1, 1]] * [1, 1, fault != "dead"] for factor in from_model(problem, truth, 1)]
    cured = minimise_with_cures(solver, problem, start, stopping, cp_cures, np.random.default_rng(0))
    assert minimise(solver, problem, start, stopping.at_most(5, 0)).loss > 1e-3
    assert cured.loss < 1e-4
    assert_never_rises(cured.losses)


def test_a_right_fit_of_noisy_data_is_offered_no_cure():
    X, truth = make_cp(SHAPE, 3, noise=0.3, missing=0.3, random_state=0)
    problem, stopping = make_problem(X, 3), Stopping(100, 1e-8)
    run = minimise(Alternating(), problem, from_model(problem, truth, 1), stopping)
    assert not list(cp_cures(problem, run, stopping, np.random.default_rng(0)))


def test_a_proximal_term_that_freezes_weak_components_does_not_pass_for_convergence():
    X, truth = make_cp(SHAPE, 2, baseline=1e4, noise=0.05, random_state=0)
    wrong = [np.column_stack([normal((20, 2), seed=n) * 1e-3, f[:, 2]]) for n, f in enumerate(truth.factors)]
    with pytest.warns(ConvergenceWarning):
        fit = RALS(3, init=CPModel(truth.weights, wrong), decay=1, max_iter=60, tol=1e-6).fit(X)
    assert not fit.converged_


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CPD, CPALS, RALS, CPWOPT, ReceptorModel])
def test_the_cap_of_the_automatic_rank_warns_and_can_be_raised(kind):
    X, _ = make_cp((40, 20) if kind is ReceptorModel else (12, 11, 10), 3, noise=0.01, nonnegative=True, random_state=0)
    estimator = kind("auto", max_components=2, tol=1e-4, random_state=0)
    with pytest.warns(ConvergenceWarning, match=r"max_components=2.*say to 4"):
        assert estimator.fit(X).n_components_ == 2
    assert estimator.selection_["n_components"].max() == 2
    assert estimator.set_params(max_components=4).fit(X).n_components_ == 3
    assert estimator.set_params(n_components=3, max_components=1).fit(X).n_components_ == 3
    with pytest.raises(ValueError, match="max_components"):
        estimator.set_params(max_components=0).fit(X)


def test_the_imputer_takes_a_cap_through_its_estimator():
    X, _ = make_cp((12, 11, 10), 3, noise=0.01, missing=0.2, random_state=0)
    imputer = TensorImputer(CPD("auto", alpha="auto", max_components=2, random_state=0))
    with pytest.warns(ConvergenceWarning, match="in a TensorImputer, on its estimator"):
        imputer.fit(X)
    assert imputer.set_params(estimator__max_components=4).fit(X).estimator_.n_components_ == 3
