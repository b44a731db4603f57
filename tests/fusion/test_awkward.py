"""Default fits of `SDF` are right on data with a baseline, uneven weights, gaps and uneven uncertainties."""

import numpy as np
import pytest
from sklearn import clone

from sktensor_fusion import SDF, CoupledData, WeightedTensor
from sktensor_fusion.fusion import BlockTerms, Model, TuckerTerm
from tests.helpers import assert_never_rises, block_terms, dense, normal, random_factors, with_gaps

SHAPE = (20, 20, 20)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))]


def noisy(signal, noise, seed):
    return signal + noise * normal(signal.shape, seed=(seed, 5))


def rmse(fit, signal):
    return np.sqrt(np.mean((fit.model_.to_dense() - signal) ** 2))


def assert_right(estimator, X, truth):
    """The loss is within 1% of that from the true start."""
    losses = estimator.fit(X).loss_curve_
    assert_never_rises(losses)
    from_truth = clone(estimator).set_params(init=truth, solver="nls", max_iter=20, tol=0).fit(X)
    assert losses[-1] <= 1.01 * from_truth.loss_curve_[-1]


def test_a_baseline_and_one_missing_cell():
    signal = dense(random_factors(SHAPE, 3)) + 1000
    X = noisy(signal, 0.05, 0)
    X[0, 0, 0] = np.nan
    assert rmse(SDF(4, random_state=0).fit(X), signal) < 0.01


@pytest.mark.parametrize("seed", SEEDS)
def test_a_baseline_with_gaps(seed):
    signal = dense(random_factors(SHAPE, 3, seed=seed)) + 1000
    X = with_gaps(noisy(signal, 0.05, seed), 0.2, seed)
    assert rmse(SDF(4, random_state=0).fit(X), signal) < 0.012


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_that_span_ten_thousand(seed):
    first, *others = factors = random_factors(SHAPE, 5, seed=seed)
    signal = dense([first * np.geomspace(1, 1e-4, 5), *others])
    assert_right(SDF(5, random_state=0), with_gaps(noisy(signal, 1e-5, seed), 0.3, seed), factors)


@pytest.mark.parametrize("seed", SEEDS)
def test_uneven_uncertainties(seed):
    factors = random_factors(SHAPE, 4, seed=seed)
    deviations = np.broadcast_to(10 ** np.random.default_rng(seed).uniform(-2, 1, SHAPE[1:]), SHAPE)
    assert_right(
        SDF(4, random_state=0), WeightedTensor(noisy(dense(factors), deviations, seed), deviations**-2), factors
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_uneven_components_of_which_some_are_private(seed):
    factors = dict(zip("abcde", random_factors((20, 18, 16, 14, 10), 4, seed=seed), strict=True))
    components, rng, sets = {"abc": [1, 2, 3], "ade": [0, 2, 3]}, np.random.default_rng(seed), {}
    for axes, own in components.items():
        first, *others = (factors[axis][:, own] for axis in axes)
        signal = dense([first * rng.permutation([1, 0.03, 0.001]), *others])
        sets[axes] = with_gaps(noisy(signal, 1e-4, seed), 0.3, seed), tuple(axes)
    assert_right(SDF(4, components=components, random_state=0), CoupledData(sets), factors)


def test_a_tucker_term_under_a_baseline_with_gaps():
    signal = block_terms(SHAPE, [(3, 3, 3)]).to_dense()
    signal = signal / signal.std() + 1000
    sdf = SDF(4, model=Model(X=TuckerTerm("A", "B", "C")), random_state=0)
    assert rmse(sdf.fit(with_gaps(noisy(signal, 0.05, 0), 0.2)), signal) < 0.012


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_mixed_block_terms_with_gaps(seed):
    ranks = [(2, 2, 3), (3, 2, 2), (2, 3, 2)]
    signal = block_terms(SHAPE, ranks, seed=seed).to_dense()
    terms = [TuckerTerm(f"A{n}", f"B{n}", f"C{n}", ranks=own) for n, own in enumerate(ranks)]
    sdf = SDF(model=Model(X=BlockTerms(*terms)), random_state=0)
    assert rmse(sdf.fit(with_gaps(noisy(signal, 0.1, seed), 0.3, seed)), signal) < 0.04
