"""The rules that every decomposition follows, whatever its model."""

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sktensor_fusion import ReceptorModel, Tucker, WeightedTensor
from sktensor_fusion.exceptions import EmptySliceWarning
from tests.helpers import (
    as_incomplete,
    as_sparse,
    assert_close,
    assert_never_rises,
    normal,
    peak_memory,
    planted,
    with_gaps,
)

X, NOISY = planted(), planted(noise=0.1)
unsettled = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::sktensor_fusion.exceptions.DegeneracyWarning"
)


def with_rank(decomposition, rank):
    return decomposition.set_params(**{"ranks" if isinstance(decomposition, Tucker) else "n_components": rank})


def test_fitted_attributes(decomposition):
    fit = decomposition.fit(NOISY)
    rebuilt = fit.model_.to_dense()
    assert fit.converged_
    assert fit.n_iter_ == len(fit.loss_curve_)
    assert fit.relative_error_ == pytest.approx(np.linalg.norm(NOISY - rebuilt) / np.linalg.norm(NOISY))
    assert fit.loss_curve_[-1] == pytest.approx(fit.relative_error_**2)
    assert_close(fit.inverse_transform(fit.transform(NOISY)), rebuilt)
    assert_close(fit.model_.at([[0, 7], [1, 2], [5, 0]]), rebuilt[[0, 7], [1, 2], [5, 0]])


@unsettled
def test_error_is_over_observed_cells_and_never_rises(decomposition):
    gaps = with_gaps(X + 5, 0.5)
    fit = decomposition.fit(gaps)
    assert fit.relative_error_ == pytest.approx(
        np.sqrt(np.nansum((gaps - fit.model_.to_dense()) ** 2) / np.nansum(gaps**2))
    )
    assert_never_rises(fit.loss_curve_)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shape", "share"), [((8, 7, 6), 0.3), ((24, 30, 30), 0.85)], ids=["dense", "entrywise"])
def test_scores_are_least_squares_and_score_leaves_cells_out(signed, dtype, shape, share):
    fit = signed.fit(planted(shape, noise=0.1, dtype=dtype))
    new, weights = with_gaps(planted(shape, noise=0.3, dtype=dtype), share), np.abs(normal(shape)) + 0.1
    design = fit.inverse_transform(np.eye(2)).reshape(2, -1).T
    scores, error, total = [], 0, 0
    for sample, weight in zip(new.reshape(len(new), -1), weights.reshape(len(new), -1), strict=True):
        known = ~np.isnan(sample)
        A, b = design[known] * np.sqrt(weight[known, None]), sample[known] * np.sqrt(weight[known])
        scores.append(np.linalg.lstsq(A, b)[0])
        error += sum(
            abs(b[c] - A[c] @ np.linalg.lstsq(np.delete(A, c, 0), np.delete(b, c))[0]) ** 2 for c in range(len(b))
        )
        total += np.sum(np.abs(b) ** 2)
    assert_close(fit.transform(WeightedTensor(new, weights)), np.array(scores))
    assert fit.score(WeightedTensor(new, weights)) == pytest.approx(1 - error / total, rel=1e-9)


def test_underdetermined_sample_gets_least_norm_scores(signed):
    fit, sample = signed.fit(X), np.full((1, 7, 6), np.nan)
    sample[0, 2, 3] = 1.5
    row = fit.inverse_transform(np.eye(2))[:, 2, 3]
    assert_close(fit.transform(sample)[0], 1.5 * row / (row @ row))
    assert fit.score(sample) == pytest.approx(0)


def test_a_weight_counts_like_repeated_samples(decomposition, plant):
    noisy, counts = plant(noise=0.1), np.array([1, 3, 1, 2, 1, 1, 4, 1])
    decomposition.set_params(tol=1e-13)
    weighted = clone(decomposition).fit(WeightedTensor(noisy, counts[:, None, None]))
    repeated = decomposition.fit(np.repeat(noisy, counts, axis=0))
    assert_close(np.repeat(weighted.model_.to_dense(), counts, axis=0), repeated.model_.to_dense(), 1e-5)


def test_samples_without_weights_get_the_typical_one(ridged):
    weighted = WeightedTensor.from_uncertainty(NOISY, 1e-3)
    fit = ridged.set_params(alpha=1e-2).fit(weighted)
    assert_close(fit.transform(NOISY), fit.transform(weighted))
    assert fit.score(NOISY) == pytest.approx(fit.score(weighted))


def test_empty_slices(decomposition, plant):
    gaps = plant()
    gaps[:, 3] = np.nan
    with pytest.warns(EmptySliceWarning, match="axis 1 at index 3"):
        scores = decomposition.fit_transform(gaps)
    expected = gaps.copy()
    expected[:, 3] = np.nanmean(gaps, axis=(1, 2) if isinstance(decomposition, ReceptorModel) else 1, keepdims=True)[
        :, 0
    ]
    assert_close(decomposition.model_.to_dense(), expected, 1e-8)
    gaps[5] = np.nan
    with pytest.warns(EmptySliceWarning, match="axis 0 at index 5"):
        assert_close(decomposition.transform(gaps)[5], scores.mean(axis=0))


def test_the_fallback_for_empty_slices_does_not_raise_a_penalised_loss(ridged):
    gaps = NOISY + 3
    gaps[2], gaps[:, 3] = np.nan, np.nan
    with pytest.warns(EmptySliceWarning):
        assert_never_rises(ridged.set_params(alpha=0.01).fit(gaps).loss_curve_)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")
@pytest.mark.parametrize("form", [np.asarray, as_sparse, with_gaps])
@pytest.mark.parametrize(("constant", "rank"), [(3.0, 2), (0.0, 2), (None, 5)])
def test_too_many_components_still_fit_exactly(decomposition, plant, constant, rank, form):
    data = plant() if constant is None else np.full((8, 7, 6), constant)
    fit = with_rank(decomposition, rank).fit(form(data))
    assert all(np.isfinite(factor).all() for factor in fit.factors_)
    assert fit.relative_error_ < 1e-6
    assert np.isfinite(fit.score(form(data)))


@pytest.mark.slow
@unsettled
@pytest.mark.parametrize("init", ["auto", "svd", "gevd", "random"])
@pytest.mark.parametrize(
    ("shape", "rank"), [((9, 8, 2), 4), ((8, 1, 6), 2), ((1, 7, 6), 2), ((3, 4, 2, 5, 6), 2), ((6, 5), 3)]
)
def test_awkward_shapes_with_every_start(decomposition, plant, shape, rank, init):
    init = "svd" if init == "gevd" and isinstance(decomposition, Tucker) else init  # One term needs no pencil.
    # Any one random start may end in a swamp.
    with_rank(decomposition, rank).set_params(init=init, n_init=4 if init == "random" else 1)
    fit = decomposition.fit(plant(shape, rank, repeats=1))
    assert fit.model_.to_dense().shape == shape
    assert fit.relative_error_ < 0.01


@unsettled
@pytest.mark.parametrize("data", [NOISY, with_gaps(NOISY)], ids=["complete", "gaps"])
@pytest.mark.parametrize("setting", [{"alpha": 0.01}, {"constraints": "nonnegative"}])
def test_an_unfinished_fit_ends_with_the_solve_of_transform(decomposition, data, setting):
    setting = {name: value for name, value in setting.items() if name in decomposition.get_params()}
    scores = decomposition.set_params(max_iter=3, **setting).fit_transform(np.abs(data))
    assert_close(decomposition.transform(np.abs(data)), scores)
    assert_close(decomposition.inverse_transform(scores), decomposition.model_.to_dense())


def test_stopping(decomposition):
    with_rank(decomposition, 3).set_params(init="random")
    assert decomposition.set_params(tol=0, max_iter=150).fit(X[:, :, :1]).n_iter_ == 150
    with pytest.warns(ConvergenceWarning, match="max_iter=1 ") as caught:
        with_rank(decomposition, 2).set_params(tol=1e-8, max_iter=1).fit(NOISY)
    assert not decomposition.converged_
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_restarts_do_not_depend_on_n_jobs(decomposition):
    serial = clone(decomposition.set_params(n_init=3)).fit(with_gaps(NOISY))
    with parallel_config("threading"):
        decomposition.set_params(n_jobs=2).fit(with_gaps(NOISY))
    np.testing.assert_array_equal(decomposition.run_losses_, serial.run_losses_)
    np.testing.assert_array_equal(decomposition.model_.to_dense(), serial.model_.to_dense())
    assert serial.loss_curve_[-1] == serial.run_losses_.min()


@pytest.mark.parametrize("setting", [{}, {"n_init": 2}])
def test_progress_bar(decomposition, capsys, setting):
    decomposition.set_params(verbose=1, **setting).fit(NOISY)
    assert "loss=" in capsys.readouterr().err


def test_a_sample_of_noise_stands_out(decomposition, plant):
    spoilt = plant((20, 7, 6), noise=0.05)
    spoilt[4] = spoilt.std() * normal((7, 6))
    fit = decomposition.fit(spoilt)
    assert_close(fit.score_samples(spoilt), -np.sqrt(np.mean((spoilt - fit.model_.to_dense()) ** 2, axis=(1, 2))))
    assert np.argmin(fit.score_samples(as_incomplete(with_gaps(spoilt)))) == 4


@pytest.mark.slow
@unsettled
@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize(("shape", "rank"), [((60, 2, 60), 3), ((4, 300, 300), 20)])
def test_memory_is_a_small_multiple_of_the_input(decomposition, shape, rank, init):
    data = planted(shape, rank, noise=0.1)
    # A profile is as large as a sample, so more sources than samples would outweigh the data by themselves.
    rank = 1 if isinstance(decomposition, ReceptorModel) else rank
    with_rank(decomposition, rank).set_params(max_iter=3, init=init).fit(data)
    assert peak_memory(lambda: decomposition.inverse_transform(decomposition.fit_transform(data))) < 6 * data.nbytes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", 0),
        ("n_components", 2.5),
        ("n_components", True),
        ("n_init", 0),
        ("max_iter", 0),
        ("tol", -1),
        ("alpha", np.nan),
        ("alpha", "best"),
        ("init", "pca"),
        ("init", 3),
        ("init", [np.ones((8, 2)), np.ones((7, 2))]),
        ("init", [np.ones((8, 3)), np.ones((7, 3)), np.ones((6, 3))]),
        ("init", [np.ones((8, 2)), np.ones((7, 2)), np.full((6, 2), np.nan)]),
        ("constraints", "positive"),
        ("constraints", {3: "nonnegative"}),
        ("warm_start", "yes"),
        ("n_jobs", 0),
        ("random_state", "seed"),
        ("verbose", -1),
    ],
)
def test_bad_parameters_are_named(decomposition, name, value):
    name = "ranks" if name == "n_components" and isinstance(decomposition, Tucker) else name
    with pytest.raises(ValueError, match=name):
        decomposition.set_params(**{name: value}).fit(X)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e30])
def test_a_warm_start_survives_a_change_of_units(decomposition, plant, scale):
    X = plant(noise=0.05)
    if "warm_start" in decomposition.get_params():
        decomposition.set_params(warm_start=True)
    error = decomposition.fit(X).relative_error_
    assert decomposition.fit(X * scale).relative_error_ == pytest.approx(error, rel=1e-3)
