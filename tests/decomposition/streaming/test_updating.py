import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sktensor_fusion import CPALS, CPD, UpdatingCPD, WeightedTensor
from sktensor_fusion.constraints import Smooth
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import as_incomplete, as_sparse, assert_close, dense, normal, planted, random_factors, with_gaps

NOISY = planted((60, 9, 8), 3, noise=0.1)


def feed(stream, X, size=1):
    for start in range(0, len(X), size):
        stream.partial_fit(X[start : start + size])
    return stream


def match(stream, factors):
    return factor_match_score(factors[1:], stream.factors_[1:], consider_weights=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.EmptySliceWarning")
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize(
    "form", [np.asarray, as_sparse, with_gaps, lambda X: WeightedTensor(X, np.abs(normal(X.shape)))]
)
@pytest.mark.parametrize(("shape", "size"), [((40, 9, 8), 1), ((40, 5, 4, 6), 3), ((80, 12), 1)])
def test_any_form_and_order_from_the_first_slice(shape, size, form, dtype):
    X = planted(shape, 2, dtype=dtype)
    stream = feed(UpdatingCPD(window=15, random_state=0), form(X), size)
    assert stream.factors_[1].dtype == dtype
    assert stream.n_samples_seen_ == len(X)
    assert_close(stream.inverse_transform(stream.transform(X)), X, 0.02)
    assert_close(stream.model_.to_dense(), X[-15:], 0.05)


@pytest.mark.parametrize(("window", "forgetting"), [(None, 1), (12, 1), (None, 0.8), (12, 0.8)])
@pytest.mark.parametrize("size", [1, 5])
def test_an_update_minimises_the_objective_of_the_paper(window, forgetting, size):
    """Run to convergence, it is the batch fit of the old model and the new slices, each times its multiplier."""
    stream = UpdatingCPD(3, window=window, forgetting=forgetting, update_iter=60, cg_iter=60, tol=1e-14, random_state=0)
    old = stream.fit(NOISY[:20]).model_.to_dense()
    stack = np.concatenate([old, NOISY[20 : 20 + size]])[-(window or 0) :]
    expected = CPD(3, tol=1e-14, random_state=0).fit(stack * forgetting ** np.arange(len(stack))[::-1, None, None])
    stream.partial_fit(NOISY[20 : 20 + size])
    assert match(stream, expected.factors_) == pytest.approx(1, abs=1e-10)
    assert stream.loss_curve_[-1] == pytest.approx(expected.loss_curve_[-1])
    assert_close(
        stream.model_.to_dense(), expected.inverse_transform(expected.transform(stack))[-(window or size) :], 1e-5
    )


@pytest.mark.parametrize("rank", [2, 4, 6])
def test_the_experiment_of_the_paper_on_smaller_slices(rank):
    """The error is that to the noise-free window. Any fair model has nearly the same error to the noisy one."""
    rng, multipliers = np.random.default_rng(rank), 0.9 ** np.arange(30)[::-1, None, None]
    scores = np.vander(np.linspace(-1, 1, 100), 4) @ rng.normal(size=(4, rank))
    truth = dense([scores, *rng.normal(size=(2, 60, rank))])
    noise = rng.uniform(-0.5, 0.5, truth.shape)
    X = truth + 0.1 * noise * np.linalg.norm(truth) / np.linalg.norm(noise)

    def error(weighted):
        return np.linalg.norm(truth[70:] * multipliers - weighted)

    stream = UpdatingCPD(rank, window=30, forgetting=0.9, tol=1e-5, random_state=0).fit(X[:50])
    never_updated = error(stream.inverse_transform(stream.transform(X[70:])) * multipliers)
    updated = error(feed(stream, X[50:]).model_.to_dense() * multipliers)
    batch = CPALS(rank, init=stream.model_, extrapolate=True, max_iter=50, tol=0).fit(X[70:] * multipliers)
    assert updated < 1.15 * error(batch.model_.to_dense()) < never_updated


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"window": 40}, {"forgetting": 0.95}])
def test_the_state_does_not_grow_and_holds_no_slice(setting):
    X, stream = planted((200, 40, 30), noise=0.1), UpdatingCPD(random_state=0, **setting)
    sizes = [len(pickle.dumps(feed(stream, part))) for part in np.split(X, 4)]
    assert max(sizes) - min(sizes) < 20
    assert max(sizes) < X[0].nbytes


@pytest.mark.slow
def test_drifting_factors_are_tracked():
    rng, errors = np.random.default_rng(0), []
    stream, loadings = UpdatingCPD(3, forgetting=0.9, random_state=0), rng.normal(size=(2, 10, 3))
    for _ in range(600):
        loadings = 0.9999 * loadings + 0.014 * rng.normal(size=loadings.shape)
        errors += [
            *stream.partial_fit(
                dense([rng.normal(size=(1, 3)), *loadings]) + 0.1 * rng.normal(size=(10, 10))
            ).anomaly_scores_
        ]
    assert 0.1 < np.median(errors[500:]) < 1.1 * np.median(errors[50:150]) < 0.16


@pytest.mark.parametrize("constraints", [None, {0: "nonnegative"}])
def test_order_and_sign_hold_in_batches_of_any_size(constraints):
    first, *loadings = random_factors((40, 9, 8), 3)
    X, stream = dense([np.abs(first), *loadings]), UpdatingCPD(3, constraints=constraints, random_state=0)
    earlier = stream.partial_fit(X[:1]).partial_fit(X[1:6]).factors_
    for batch in np.split(X[6:] + 0.01 * normal(X[6:].shape), [2, 3, 20, 21]):
        for old, new in zip(earlier[1:], stream.partial_fit(batch).factors_[1:], strict=True):
            assert np.sum(old * new, axis=0).min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_nonnegativity(size):
    factors = [factor.clip(0) for factor in random_factors((90, 12, 10), 3)]
    X = dense(factors) + 0.01 * normal((90, 12, 10))
    stream = feed(UpdatingCPD(3, window=30, constraints="nonnegative", random_state=0), X, size)
    assert [factor.min() for factor in stream.factors_] == [0, 0, 0]
    assert stream.transform(-X).min() == 0
    assert match(stream, factors) > 0.999


def episode(seed, size, count=150, shape=(20, 15)):
    """Two components throughout, and a third of this size in slices 50 to 89."""
    factors = random_factors((count, *shape), 3, seed=seed)
    factors[0][:, 2] *= size * (np.abs(np.arange(count) - 69.5) < 20)
    return dense(factors) + 0.1 * normal((count, *shape), seed=seed + 100), factors


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"window": 30}, {"window": 30, "forgetting": 0.9}, {"forgetting": 0.92}])
@pytest.mark.parametrize(("size", "form", "batch"), [(1, np.asarray, 1), (0.1, np.asarray, 1), (0.3, with_gaps, 10)])
@pytest.mark.parametrize("seed", range(2))
def test_a_component_is_picked_up_and_dropped(seed, size, form, batch, setting):
    (X, factors), stream, ranks = episode(seed, size), UpdatingCPD("auto", random_state=0, **setting), {}
    for stop in range(batch, 151, batch):
        ranks[stop] = stream.partial_fit(form(X)[stop - batch : stop]).n_components_
        if stop == 90:
            assert match(stream, factors) > 0.95
    assert {ranks[stop] for stop in ranks if 30 <= stop <= 50 or stop >= 130} == {2}
    assert {ranks[stop] for stop in ranks if 70 <= stop <= 100} == {3}


def test_a_small_trend_is_not_hidden_by_a_component_that_fits_noise():
    (X, factors), stream = episode(0, 0.03, 90, (100, 100)), UpdatingCPD(3, min_share=0, random_state=0)
    assert match(feed(stream, X), factors) > 0.95


def test_the_rank_can_be_changed_between_calls():
    truth, stream = random_factors((60, 9, 8), 3), feed(UpdatingCPD(window=20, random_state=0), NOISY[:20])
    old = stream.factors_[1]
    assert match(feed(stream.set_params(n_components=3), NOISY[20:50]), truth) > 0.99
    assert np.sum(old * stream.factors_[1][:, :2], axis=0).min() > 0.7
    kept = stream.factors_[1][:, np.sort(np.argsort(stream.weights_)[1:])]
    assert np.sum(kept * stream.set_params(n_components=2).partial_fit(NOISY[50:51]).factors_[1], axis=0).min() > 0.9


def test_the_window_can_be_changed_between_calls():
    stream = feed(UpdatingCPD(3, random_state=0), NOISY[:20])
    assert feed(stream.set_params(window=10), NOISY[20:40]).model_.shape[0] == 10
    assert stream.set_params(window=None).partial_fit(NOISY[40:43]).model_.shape[0] == 3
    assert stream.set_params(n_components="auto").partial_fit(NOISY[43:]).model_.shape[0] == 17


def test_anomaly_scores_are_the_residuals_before_the_update():
    stream, batch = UpdatingCPD(3, random_state=0).partial_fit(NOISY[:30]), with_gaps(NOISY[30:40])
    assert np.isnan(stream.anomaly_scores_).all()
    batch[4], batch[7] = normal((9, 8)), np.nan
    expected = -stream.score_samples(batch)
    with pytest.warns(EmptySliceWarning, match="index 7"):
        assert_close(stream.partial_fit(as_incomplete(batch)).anomaly_scores_, expected)
    assert np.nanargmax(stream.anomaly_scores_) == 4


@pytest.mark.parametrize("as_given", [lambda fit: fit, lambda fit: fit.model_, lambda fit: tuple(fit.model_)])
def test_continuing_from_a_model(as_given):
    fit = CPD(3, tol=1e-13, random_state=0).fit(NOISY[:40] * 1e100)
    continued = feed(UpdatingCPD(3, window=30, init=as_given(fit)), NOISY[40:] * 1e100)
    assert continued.n_samples_seen_ == 60
    assert_close(continued.factors_[1], fit.factors_[1], 0.1)
    assert_close(continued.model_.to_dense(), planted((60, 9, 8), 3)[30:] * 1e100, 0.03)


def test_the_units_of_values_and_weights_do_not_matter():
    plain = feed(UpdatingCPD(3, forgetting=0.9, random_state=0).fit(NOISY[:20]), NOISY[20:], 2)
    scaled = clone(plain).fit(WeightedTensor(NOISY[:20] * 1e-200, 1e6))
    feed(feed(scaled, WeightedTensor(NOISY[20:40] * 1e-200, 1e6), 2), NOISY[40:] * 1e-200, 2)
    assert_close(scaled.factors_[1], plain.factors_[1], 1e-3)
    assert_close(scaled.anomaly_scores_ * 1e200, plain.anomaly_scores_, 1e-3)


@pytest.mark.slow
def test_a_resumed_stream_is_one_never_stopped():
    X, stream = episode(0, 1)[0][30:70], UpdatingCPD("auto", window=10, random_state=np.random.default_rng(0))
    unbroken = feed(pickle.loads(pickle.dumps(stream)), X)
    for index in range(len(X)):
        stream = pickle.loads(pickle.dumps(stream)).partial_fit(X[[index]])
    np.testing.assert_array_equal(stream.model_.to_dense(), unbroken.model_.to_dense())


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (NOISY[:2, :, :4], r"\(2, 9, 4\).*\(9, 8\)"),
        (NOISY[0], r"X\[None\]"),
        (NOISY[:2] * np.inf, "infinity"),
        (NOISY[:2] * 1j, "complex"),
        (np.concatenate([NOISY[:9], NOISY[:1] * 1e200]), "overflow"),
    ],
)
def test_a_refused_batch_changes_nothing(batch, message):
    stream = feed(UpdatingCPD("auto", random_state=0), NOISY[:8], 4)
    state = pickle.dumps(stream)
    with pytest.raises(ValueError, match=message):
        stream.partial_fit(batch)
    assert pickle.dumps(stream) == state


def test_a_stream_can_begin_with_zeros():
    stream = feed(UpdatingCPD(3, window=20, random_state=0), np.concatenate([0 * NOISY[:15], 1e-200 * NOISY]))
    assert match(stream, random_factors((60, 9, 8), 3)) > 0.99


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"window": 0}, "window"),
        ({"forgetting": 0}, "window=1"),
        ({"forgetting": 1.1}, "forgetting"),
        ({"update_iter": 0}, "update_iter"),
        ({"cg_iter": 0.5}, "cg_iter"),
        ({"max_components": 0}, "max_components"),
        ({"min_share": 2}, "min_share"),
        ({"constraints": Smooth()}, "only be 'nonnegative'"),
        ({"init": CPD()}, "not fitted"),
        ({"init": random_factors((5, 9, 8), 3)}, "3 components"),
        ({"init": random_factors((5, 9, 7), 2)}, r"\(5, 9, 7\)"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(ValueError, match=message):
        UpdatingCPD(**setting).partial_fit(NOISY)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.EmptySliceWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore:The model is far larger in the gaps")  # So it is, for a few early slices.
def test_a_start_on_single_slices_that_are_mostly_gaps(seed):
    X = with_gaps(planted((150, 20, 15), 3, noise=0.1, seed=seed), 0.8, seed)
    assert match(feed(UpdatingCPD(3, random_state=0), X), random_factors(X.shape, 3, seed=seed)) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("spike", [100, 1e4])
def test_the_components_of_an_outlier_go_with_it(spike):
    X = planted((170, 20, 15), 3, noise=0.1)
    X[40, 3, 3] = spike
    assert feed(UpdatingCPD("auto", window=20, random_state=0), X).n_components_ == 3


@pytest.mark.slow
def test_a_stream_of_vectors_drops_a_component():
    scores, loadings = random_factors((130, 30), 4)
    scores[70:, 3] = 0
    X, stream = scores @ loadings.T + 0.1 * normal((130, 30)), UpdatingCPD("auto", window=20, random_state=0)
    assert (feed(stream, X[:70]).n_components_, feed(stream, X[70:]).n_components_) == (4, 3)


def test_neither_a_baseline_nor_an_outage_drops_components():
    X = planted((80, 20, 15), 3, noise=0.1) + 100
    stream = feed(UpdatingCPD("auto", window=20, init=CPD(4, random_state=0).fit(X[:30]), random_state=0), X[30:])
    with pytest.warns(EmptySliceWarning):
        assert feed(stream, np.full((30, 20, 15), np.nan)).n_components_ == 4


def test_fit_from_a_model_with_a_window():
    model = CPD(3, random_state=0).fit(NOISY).model_
    assert match(UpdatingCPD(3, window=30, init=model).fit(NOISY), model.factors) > 0.99


def test_an_automatic_rank_says_when_it_is_held_at_its_cap():
    stream = UpdatingCPD("auto", max_components=2, window=10, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_components=2"):
        assert feed(stream, NOISY[:20]).n_components_ == 2
    assert feed(stream.set_params(max_components=4), NOISY[20:]).n_components_ == 3
