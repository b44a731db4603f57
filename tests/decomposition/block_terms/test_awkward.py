"""Default fits of Tucker and block terms on awkward data are right, or say that they may not be."""

import re
import warnings

import dask.array
import numpy as np
import pytest
from sklearn import clone

from sktensor_fusion import BTD, BlockTermModel, Tucker, TuckerModel, WeightedTensor
from tests.helpers import as_incomplete, as_sparse, assert_never_rises, block_terms, hidden_cells, normal, with_gaps

SHAPE = (20, 20, 20)
MATRIX_RANKS = [(1, 2, 2), (1, 3, 3), (1, 4, 4)]
GENERAL_RANKS = [(2, 2, 3), (3, 2, 2), (2, 3, 2)]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]


def terms_of(ranks, levels, seed, shape=SHAPE):
    """Terms with these standard deviations."""
    terms = block_terms(shape, ranks, seed=seed).terms
    pairs = zip(terms, levels, strict=True)
    return BlockTermModel([term._replace(core=term.core * level / term.to_dense().std()) for term, level in pairs])


def noisy(model, noise, seed):
    return model.to_dense() + noise * normal(model.shape, seed=(seed, 5))


def btd_for(truth, **settings):
    return BTD(len(truth.terms), ranks=[term.core.shape for term in truth.terms], random_state=0, **settings)


def assert_right(estimator, X, truth):
    """The loss is within 1% of that from the true start."""
    losses = estimator.fit(X).loss_curve_
    assert_never_rises(losses)
    assert losses[-1] <= 1.01 * clone(estimator).set_params(init=truth, max_iter=50, tol=0).fit(X).loss_curve_[-1]


def rmse(fit, signal):
    return np.sqrt(np.mean(np.abs(fit.model_.to_dense() - signal) ** 2))


@pytest.mark.parametrize("seed", SEEDS)
def test_tucker_under_a_baseline_with_gaps(seed):
    signal = terms_of([(3, 3, 3)], [1], seed).to_dense() + 1000
    X = with_gaps(signal + 0.05 * normal(SHAPE, seed=seed), 0.2, seed)
    assert rmse(Tucker(4, random_state=0).fit(X), signal) < 0.012


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["entries", "blocks", "complex"])
def test_tucker_under_a_baseline_in_other_forms(storage):
    shape, share = ((40, 30, 30), 0.85) if storage == "entries" else (SHAPE, 0.2)
    signal = block_terms(shape, [(3, 3, 3)], complex if storage == "complex" else float).to_dense()
    signal = signal / signal.std() + 1000
    X = with_gaps(signal + 0.05 * normal(shape), share)
    X = {"entries": as_incomplete, "blocks": lambda X: dask.array.from_array(X, 10), "complex": np.asarray}[storage](X)
    assert rmse(Tucker(4, random_state=0).fit(X), signal) < 0.02


def test_tucker_with_a_large_uneven_core_and_a_band_missing():
    core, factors = block_terms(SHAPE, [(5, 5, 5)]).terms[0]
    truth = TuckerModel(core, [factor * np.geomspace(1, 0.03, 5) for factor in factors])
    X, (rows, columns) = noisy(truth, 1e-4, 0), np.indices(SHAPE[1:])
    X[:, abs(rows - columns) < 3] = np.nan
    assert rmse(Tucker(5, random_state=0).fit(X), truth.to_dense()) < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_mixed_matrix_terms_with_gaps(seed):
    truth = terms_of(MATRIX_RANKS, [1, 1, 1], seed)
    assert_right(btd_for(truth), with_gaps(noisy(truth, 0.1, seed), 0.3, seed), truth)


@pytest.mark.parametrize("seed", SEEDS)
def test_mixed_general_terms(seed):
    truth = terms_of(GENERAL_RANKS, [1, 1, 1], seed)
    assert_right(btd_for(truth), noisy(truth, 0.1, seed), truth)


@pytest.mark.parametrize("share", [0, 0.3])
def test_terms_beside_a_dominant_one(share):
    truth = terms_of([*GENERAL_RANKS, (1, 1, 1)], [1, 1, 1, 1000], 0)
    assert_right(btd_for(truth), with_gaps(noisy(truth, 0.1, 0), share), truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_uneven_terms_with_uneven_uncertainties(seed):
    truth = terms_of(MATRIX_RANKS, [0.01, 1, 0.1], seed)
    deviations = np.broadcast_to(10 ** np.random.default_rng(seed).uniform(-4.5, -1.5, (20, 20, 1)), SHAPE)
    assert_right(btd_for(truth), WeightedTensor(noisy(truth, deviations, seed), deviations**-2), truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_most_cells_are_worthless_and_weighted_so(seed):
    truth = terms_of(MATRIX_RANKS, [1, 1, 1], seed)
    deviations = np.where(hidden_cells(SHAPE, 0.6, seed), 1e3, 0.05)
    assert_right(btd_for(truth), WeightedTensor(noisy(truth, deviations, seed), deviations**-2), truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_nonnegative_terms_of_sparse_counts(seed):
    rng, terms = np.random.default_rng(seed), []
    for _, length, _ in MATRIX_RANKS:
        factors = [rng.gamma(0.3, size=size) for size in [(50, 1), (40, length), (30, length)]]
        terms.append(TuckerModel(np.eye(length)[None], factors))
    truth = BlockTermModel(terms)
    counts = as_sparse(rng.poisson(truth.to_dense()).astype(float))
    assert_right(btd_for(truth, constraints="nonnegative"), counts, truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_terms_whose_ranks_add_up_to_more_than_the_axes(seed):
    """There is no algebraic start for all terms, but there is for two at a time."""
    truth = terms_of(GENERAL_RANKS, [1, 1, 1], seed, shape=(12, 6, 6))
    assert_right(btd_for(truth), noisy(truth, 0.02, seed), truth)


@pytest.mark.slow
def test_a_search_that_fails_says_so():
    """So many terms crowd so small a tensor that most searches miss them."""
    truth = terms_of([(2, 2, 2), (3, 3, 2), (2, 3, 3), (3, 2, 3)], [1] * 4, 0, shape=(7, 7, 7))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = btd_for(truth).fit(noisy(truth, 0.01, 0))
    expected = "local minimum.*Raise n_init" if fit.converged_ else "max_iter"
    assert rmse(fit, truth.to_dense()) < 0.01 or any(re.search(expected, str(each.message)) for each in caught)


def test_later_runs_are_searches_too():
    """From a single random start, these terms are hardly ever found."""
    truth = terms_of(GENERAL_RANKS, [1, 1, 1], 0)
    losses = btd_for(truth, n_init=3).fit(noisy(truth, 0.1, 0)).run_losses_
    assert losses.max() < 1.01 * losses.min()
