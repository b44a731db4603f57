import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from sktensor_fusion import CPD, PCWALS, WeightedTensor
from sktensor_fusion.constraints import Fixed, Smooth
from sktensor_fusion.exceptions import AsymmetryWarning, EmptySliceWarning
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import as_incomplete, as_sparse, assert_close, assert_never_rises, dense, normal, with_gaps

EXAMPLES = {"3.1": ("aac", (17, 17, 18), 17), "3.4": ("aaac", (8, 8, 8, 5), 5), "3.5": ("abab", (12, 13, 12, 13), 12)}


def tied(pattern, shape, rank=2, dtype=float, seed=0):
    """Axes with the same letter get the same factor."""
    return [normal((size, rank), dtype, (seed, ord(letter))) for letter, size in zip(pattern, shape, strict=True)]


def mirrored_noise(shape, dtype=float, seed=1):
    noise = normal(shape, dtype, seed)
    return noise + noise.swapaxes(1, 2)


def assert_tied(fit):
    for first, *others in fit.symmetry_:
        for axis in others:
            np.testing.assert_array_equal(fit.factors_[axis], fit.factors_[first])


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("setting", [{}, {"solver": "pcw", "init": "random"}], ids=["default", "sweeps alone"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*diverge")
def test_the_examples_of_the_thesis(example, setting):
    pattern, shape, rank = EXAMPLES[example]
    sweeps = []
    for seed in range(20):
        X = dense(tied(pattern, shape, rank, seed=seed))
        fit = PCWALS(rank, random_state=seed, **setting).fit(X)
        is_solved = np.sum((X - fit.model_.to_dense()) ** 2) < 1e-10
        sweeps.append(np.argmax(fit.loss_curve_ * np.sum(X**2) < 1e-10) + 1 if is_solved else np.inf)
    assert np.isfinite(sweeps).sum() >= 18
    assert np.median(sweeps) <= 260


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize(
    "form", [np.asarray, with_gaps, as_sparse, lambda X: WeightedTensor(X, np.abs(normal(X.shape)))]
)
@pytest.mark.parametrize(
    ("pattern", "shape", "groups"),
    [
        ("caa", (7, 6, 6), ((1, 2),)),
        ("aca", (6, 6, 6), ((0, 2),)),
        ("abab", (5, 4, 5, 4), ((0, 2), (1, 3))),
        ("caad", (5, 4, 4, 3), ((1, 2),)),
        ("aaa", (6, 6, 6), ((0, 1, 2),)),
        ("aaaa", (5, 5, 5, 5), ((0, 1, 2, 3),)),
    ],
)
def test_any_grouping_in_any_form(pattern, shape, groups, form, dtype):
    truth = np.array([3.0, -2.0], dtype), tied(pattern, shape, dtype=dtype)
    X = dense([truth[1][0] * truth[0], *truth[1][1:]])
    fit = PCWALS(random_state=0)
    scores, tolerance = fit.fit_transform(form(X)), 2e-3 if dtype is np.float32 else 1e-6
    assert fit.symmetry_ == groups
    assert_tied(fit)
    assert scores.dtype == fit.factors_[0].dtype == dtype
    assert abs(fit.weights_[0]) > abs(fit.weights_[1])
    assert_close(np.linalg.norm(np.vstack(fit.factors_), axis=0), np.full(2, np.sqrt(len(shape))), 1e-6)
    assert_close(fit.model_.to_dense(), X, tolerance)
    assert_close(fit.inverse_transform(scores), X, tolerance)


def test_weights_can_be_negative():
    factors = tied("aaaa", (5,) * 4)
    assert sorted(np.sign(PCWALS(random_state=0).fit(dense([factors[0] * [1, -1], *factors[1:]])).weights_)) == [-1, 1]


def test_a_matrix_gives_its_eigenvalues():
    matrix = mirrored_noise((1, 6, 6))[0]
    values = np.linalg.eigvalsh(matrix)
    assert_close(PCWALS(3, tol=1e-13, random_state=0).fit(matrix).weights_, values[np.argsort(-abs(values))[:3]], 1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_noisy_data_gets_the_least_squares_fit(dtype):
    X = dense(tied("caa", (9, 6, 6), 3, dtype)) + 0.2 * mirrored_noise((9, 6, 6), dtype)
    fit, sweeps = (PCWALS(3, solver=solver, tol=1e-12, random_state=0).fit(X) for solver in ("auto", "pcw"))
    assert_never_rises(fit.loss_curve_)
    assert_never_rises(sweeps.loss_curve_)
    assert fit.relative_error_ == pytest.approx(CPD(3, tol=1e-12, random_state=0).fit(X).relative_error_, rel=1e-8)
    assert fit.relative_error_ < sweeps.relative_error_ < 1.05 * fit.relative_error_


@pytest.mark.parametrize("form", [np.asarray, as_sparse, as_incomplete, lambda X: WeightedTensor(X, 2.0)])
@pytest.mark.parametrize("solver", ["auto", "nls"])
def test_asymmetry_is_measured_and_ignored(form, solver):
    X, odd = dense(tied("caa", (7, 6, 6))), normal((7, 6, 6))
    odd -= odd.swapaxes(1, 2).copy()
    skewed = form(X + 0.25 * odd * np.linalg.norm(X) / np.linalg.norm(odd))
    with pytest.warns(AsymmetryWarning, match="not symmetric as stated.* 1 and 2.* 0.25 times"):
        fit = PCWALS(symmetry=((1, 2),), solver=solver, tol=1e-14, random_state=0).fit(skewed)
    assert_close(fit.model_.to_dense(), X, 1e-6)
    with pytest.warns(AsymmetryWarning, match="no factors are tied.* 0.25 times"):
        assert PCWALS(random_state=0).fit(skewed).symmetry_ == ()


def test_one_triangle_is_enough():
    X = dense(tied("caa", (10, 8, 8)))
    upper = np.where(np.tri(8, k=-1, dtype=bool), np.nan, X)
    assert_close(PCWALS(symmetry=[[1, -1]], random_state=0).fit(upper).model_.to_dense(), X, 1e-6)
    with pytest.warns(AsymmetryWarning, match="no cell has a known mirror image"):
        PCWALS(1, random_state=0).fit(upper)


def test_an_index_needs_data_on_only_one_tied_axis():
    X = dense(tied("caa", (7, 6, 6)))
    gaps = X.copy()
    gaps[:, 2] = np.nan
    assert_close(PCWALS(random_state=0).fit(gaps).model_.to_dense(), X, 1e-6)
    gaps[:, :, 2] = np.nan
    with pytest.warns(EmptySliceWarning, match="index 2"):
        assert_tied(PCWALS(random_state=0).fit(gaps))


def test_constraints_hold_for_the_whole_group():
    factors = [factor.clip(0) for factor in tied("caa", (9, 7, 7))]
    X = dense(factors) + 0.01 * mirrored_noise((9, 7, 7))
    fit = PCWALS(constraints={2: "nonnegative"}, alpha=1e-6, random_state=0).fit(X)
    assert fit.factors_[1].min() == 0
    assert factor_match_score(factors, fit.model_) > 0.98
    fixed = PCWALS(constraints={1: Fixed(factors[1])}, random_state=0).fit(X)
    np.testing.assert_array_equal(fixed.factors_[2], factors[1])
    assert fixed.relative_error_ < 0.05


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_and_seed_change_only_the_weights(scale):
    X = dense(tied("caa", (9, 6, 6))) + 0.05 * mirrored_noise((9, 6, 6))
    plain, scaled = PCWALS(random_state=0).fit(X), PCWALS(init="random", n_init=3, random_state=1).fit(X * scale)
    assert_close(np.vstack(scaled.factors_), np.vstack(plain.factors_), 1e-4)
    assert_close(scaled.weights_ / scale, plain.weights_, 1e-4)


def test_warm_start():
    X, fit = dense(tied("caa", (9, 6, 6), 3)), PCWALS(warm_start=True, random_state=0)
    assert fit.fit(X).relative_error_ > 0.01
    assert (fit.set_params(n_components=3).fit(X[:7]).init_, fit.relative_error_ < 1e-8) == ("warm", True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*diverge")
def test_score_finds_the_rank_although_the_noise_is_mirrored():
    for seed in range(3):
        X = dense(tied("caa", (60, 7, 7), seed=seed)) + 0.2 * mirrored_noise((60, 7, 7), seed=seed)
        search = GridSearchCV(PCWALS(max_iter=30, random_state=0), {"n_components": [1, 2, 3, 4]}, cv=2).fit(X)
        assert search.best_params_ == {"n_components": 2}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"symmetry": (1, 2)}, r"such as \(\(-2, -1\),\)"),
        ({"symmetry": ((0, 1),)}, "lengths differ"),
        ({"symmetry": ((1, 3),)}, "axis 3"),
        ({"symmetry": ((1, 2), (2, 1))}, "twice"),
        ({"solver": "pcw", "n_components": 8}, "'pcw' needs"),
        ({"n_components": "auto"}, "n_components must be an integer"),
        ({"constraints": Smooth()}, "SDF"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(ValueError, match=message):
        PCWALS(**setting).fit(dense(tied("caa", (7, 6, 6))))


@pytest.mark.slow
def test_mixed_signs_at_even_order_with_gaps():
    for seed in range(6):
        X = dense([normal((6, 3), seed=seed) * [2, -1.5, 1], *[normal((6, 3), seed=seed)] * 3])
        assert PCWALS(3, random_state=0).fit(with_gaps(X, 0.2)).relative_error_ < 1e-8
