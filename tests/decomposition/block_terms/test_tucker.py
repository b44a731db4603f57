import numpy as np
import pytest
import tensorly
from tensorly.decomposition import tucker

from sktensor_fusion import Tucker, WeightedTensor
from sktensor_fusion.exceptions import DegeneracyWarning, EmptySliceWarning
from sktensor_fusion.kernels._unfolding import multiply_axes, unfold
from tests.helpers import as_incomplete, as_sparse, assert_close, block_terms, normal, peak_memory, with_gaps


def noisy(shape=(12, 9, 8), ranks=(4, 3, 2), dtype=float, noise=0.05):
    X = block_terms(shape, [ranks], dtype).to_dense()
    return X + noise * X.std() * normal(shape, dtype, seed=5)


def truncated(X, axis, rank):
    basis = np.linalg.svd(unfold(X, axis))[0][:, :rank]
    return [basis @ basis.conj().T if n == axis else np.eye(size) for n, size in enumerate(X.shape)]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(12, 9, 8), (60, 4, 3)])
def test_the_direct_methods_follow_their_definitions(shape, dtype):
    X, ranks = normal(shape, dtype), (4, 3, 2)
    plain = sequential = X
    for axis, rank in enumerate(ranks):
        plain = multiply_axes(plain, truncated(X, axis, rank))
        sequential = multiply_axes(sequential, truncated(sequential, axis, rank))
    for solver, expected in (("hosvd", plain), ("sthosvd", sequential)):
        fit = Tucker(ranks, solver=solver).fit(X)
        # The closing solve for the scores can only improve on the projection of axis 0.
        assert fit.relative_error_ <= np.linalg.norm(X - expected) / np.linalg.norm(X) + 1e-12
        assert (fit.n_iter_, fit.converged_) == (1, True)
        for axis in (1, 2):
            assert_close(
                multiply_axes(fit.model_.to_dense(), truncated(expected, axis, ranks[axis])), fit.model_.to_dense()
            )


def test_randomised_subspaces_are_nearly_exact():
    X = noisy((300, 200, 5))
    errors = [Tucker((4, 3, 2), solver=s, random_state=0).fit(X).relative_error_ for s in ("randomized", "sthosvd")]
    assert errors[0] == pytest.approx(errors[1], rel=1e-5)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, as_sparse])
@pytest.mark.parametrize(
    ("shape", "ranks"), [((12, 9, 8), (4, 3, 2)), ((12, 9, 8), (6, 3, 2)), ((5, 6, 4, 7), (2, 6, 2, 3))]
)
def test_hooi_matches_tensorly(shape, ranks, form):
    X = noisy(shape, ranks, noise=0.5)
    fit = Tucker(ranks, tol=1e-13, random_state=0).fit(form(X))
    assert_close(tensorly.tucker_to_tensor(fit.model_), tensorly.tucker_to_tensor(tucker(X, ranks, tol=1e-13)), 1e-5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(6, 5, 4), (30, 3, 2), (7, 4)])
def test_the_full_hosvd_has_the_multilinear_singular_values(shape, dtype):
    X = normal(shape, dtype)
    fit = Tucker(None).fit(X)
    assert_close(fit.model_.to_dense(), X)
    for axis, values in enumerate(fit.singular_values_):
        assert_close(values, np.linalg.svd(unfold(X, axis))[1])
        assert_close(unfold(fit.core_, axis) @ unfold(fit.core_, axis).conj().T, np.diag(values**2))


def test_scores_are_on_the_scale_of_the_singular_values():
    fit = Tucker((4, 3, 2), random_state=0)
    assert_close(fit.fit_transform(noisy()), fit.factors_[0] * fit.singular_values_[0])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [4, 30])
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_multilinear_pca(count, dtype, alpha):
    X, fit = noisy((count, 9, 8), dtype=dtype), Tucker((None, 3, 2), alpha=alpha, random_state=0)
    scores = fit.fit_transform(X)
    cores = np.einsum("ijk,jp,kq->ipq", X, *(factor.conj() for factor in fit.factors_[1:])) / (1 + alpha)
    assert fit.ranks_ == (min(count, 6), 3, 2)
    assert_close(scores, cores.reshape(count, 6))
    assert_close(fit.inverse_transform(scores), fit.model_.to_dense())
    for twin in (X, as_sparse(X), WeightedTensor(X, 1 + 1e-12)):  # These take the general path.
        assert_close(fit.transform(twin), scores)
        assert fit.score(twin) == pytest.approx(fit.score(X))
        assert_close(fit.score_samples(twin), fit.score_samples(X))


def test_large_cores_need_no_gram_matrix():
    X, fit = normal((20, 100, 100)), Tucker((None, 60, 60), max_iter=2, tol=0, random_state=0)
    assert peak_memory(lambda: fit.fit(X).score(X)) < 10 * X.nbytes


@pytest.mark.parametrize("ranks", [(4, 3, 2), (None, 3, 2), (5, 7, 6), (None, 7, 6)])
@pytest.mark.parametrize("form", [np.asarray, as_incomplete])
def test_gaps_are_filled(ranks, form):
    X = noisy((50, 12, 11), (ranks[0] or 6, *ranks[1:]), noise=0)
    fit, gaps = Tucker(ranks, random_state=0), form(with_gaps(X))
    assert_close(fit.inverse_transform(fit.fit_transform(gaps)), X, 1e-7)
    assert_close(fit.model_.to_dense(), X, 1e-7)
    assert_close(fit.inverse_transform(fit.transform(gaps)), X, 1e-7)


def test_an_empty_sample_gets_the_mean_core():
    X = noisy()
    X[3] = np.nan
    with pytest.warns(EmptySliceWarning):
        scores = Tucker((None, 3, 2), random_state=0).fit_transform(X)
    assert_close(scores[3], np.delete(scores, 3, 0).mean(axis=0))


@pytest.mark.parametrize("form", [np.asarray, with_gaps, as_sparse])
def test_ranks_by_explained_variance(form):
    X = form(noisy((20, 15, 12), (6, 4, 3), noise=0.02))
    assert Tucker(0.999, random_state=0).fit(X).ranks_ == (6, 4, 3)
    assert Tucker((None, 0.999, 0.999), random_state=0).fit(X).ranks_ == (12, 4, 3)
    fit = Tucker(0.7, random_state=0).fit(X)
    assert 0.7 <= 1 - fit.relative_error_**2 < 0.9


def test_starts():
    X = noisy()
    fit = Tucker((4, 3, 2), warm_start=True, random_state=0).fit(X)
    for init in (fit.model_, fit.factors_, tucker(X, (4, 3, 2))):
        again = Tucker((4, 3, 2), init=init).fit(X)
        assert (again.init_, again.relative_error_) == ("given", pytest.approx(fit.relative_error_))
    assert fit.fit(X[:9]).init_ == "warm"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"ranks": (2, 2)}, "each of X's 3 axes"),
        ({"ranks": 1.0}, "share of variance"),
        ({"ranks": (0.9, 0.8, 2)}, "must be the same"),
        ({"ranks": (7, 3, 2)}, "product of the other ranks, 6"),
        ({"ranks": (None, 10, None)}, "its length, 9"),
        ({"solver": "als"}, "solver must be one of"),
        ({"solver": "hosvd"}, "needs complete data.*'hooi'"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(ValueError, match=message):
        Tucker(**setting).fit(with_gaps(noisy()))


def test_a_share_out_of_reach_is_reported():
    with pytest.warns(UserWarning, match="none explain 0.999"):
        Tucker((2, 0.999, 0.999), random_state=0).fit(noisy())


@pytest.mark.slow
def test_most_cells_hidden():
    for seed in range(12):
        X = block_terms((20, 20, 20), [(3, 3, 3)], seed=seed).to_dense()
        assert_close(Tucker(3, random_state=seed).fit(with_gaps(X, 0.8, seed)).model_.to_dense(), X, 1e-6)


def test_a_model_that_grows_in_the_gaps_is_reported():
    with pytest.warns(DegeneracyWarning, match="far larger in the gaps"):
        Tucker(1, init=[np.array([[0.01], [1]])] * 2).fit([[0.01, 1], [1, np.nan]])
