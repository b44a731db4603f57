"""A stream stays right, or comes right again, when some slices are wildly wrong."""

import pickle

import numpy as np
import pytest

from sktensor_fusion import UpdatingCPD, io
from sktensor_fusion.decomposition._streaming import _feed
from tests.helpers import assert_close, dense, normal, random_factors, with_gaps

KINDS = {
    "window": ({"window": 20}, np.asarray),
    "forgetting": ({"forgetting": 0.9}, np.asarray),
    "gaps": ({"window": 20}, with_gaps),
    "nonnegative": ({"window": 20, "constraints": "nonnegative"}, np.asarray),
    "auto": ({"window": 20, "n_components": "auto"}, np.asarray),
}


def stream_of(kind, count, seed=0):
    settings, form = KINDS[kind]
    factors = random_factors((count, 15, 12), 3, seed=seed)
    truth = dense([np.abs(factor) for factor in factors] if "constraints" in settings else factors)
    X = form(truth + 0.05 * truth.std() * normal(truth.shape, seed=seed + 50))
    return UpdatingCPD(**{"n_components": 3, "random_state": 0} | settings), X, truth


def feed(stream, X, size=1):
    for start in range(0, len(X), size):
        stream.partial_fit(X[start : start + size])
    return stream


def error(stream, truth):
    """How much of noise-free slices the loadings miss. It is about 0.01 if nothing ever went wrong."""
    return np.linalg.norm(stream.inverse_transform(stream.transform(truth)) - truth) / np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("cells", "size"), [((3, 4), 100), ((3, 4), 1e8), ((...,), 100)])
def test_a_bad_slice_does_no_harm(kind, cells, size):
    stream, X, truth = stream_of(kind, 36)
    X[30][cells] = size * normal(X[30].shape)[cells]
    assert feed(stream, X[:31]).anomaly_scores_[0] > 1
    assert error(feed(stream, X[31:]), truth) < 0.03


@pytest.mark.parametrize("window", [None, 20])
def test_only_the_bad_slice_of_a_batch_is_damped(window):
    stream, X, truth = stream_of("window", 40)
    X[34, 3, 4] = 1e4
    multipliers = feed(stream.set_params(window=window), X, 10)._stream.memory.multipliers
    assert np.flatnonzero(multipliers[-10:] < 1).tolist() == [4]
    assert error(stream, truth) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model is far larger in the gaps")  # So it is, while the spikes count.
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [slice(2, 3), slice(25, 40)], ids=["among the first", "stuck"])
@pytest.mark.parametrize("seed", range(2))
def test_what_could_not_be_damped_is_gone_soon_after_it_has_left(kind, bad, seed):
    stream, X, truth = stream_of(kind, bad.stop + 20 + 15, seed)
    X[bad, 3, 4] = 1e4
    assert error(feed(stream, X), truth) < 0.04
    assert stream.n_samples_seen_ == len(X)
    assert stream.model_.shape[0] == (stream.window or 1)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("size", [1, 5, 20])
def test_a_spike_in_the_batch_fit(size):
    stream, X, truth = stream_of("window", 60)
    X[15, 3, 4] = X[16, 5, 6] = 1e4
    assert error(stream.fit(X[:20]), truth) > 0.2
    assert error(feed(stream, X[20:], size), truth) < 0.02


def test_a_loud_change_that_lasts_is_followed():
    stream, X, _ = stream_of("window", 30)
    _, later, truth = stream_of("window", 45, seed=1)
    assert error(feed(feed(stream, X), 100 * later), truth) < 0.03


def test_ordinary_slices_are_not_damped_and_a_fading_signal_keeps_its_stream(monkeypatch):
    stream, X, _ = stream_of("window", 80)
    X[30:] *= 0.05
    guarded = feed(pickle.loads(pickle.dumps(stream)), X)
    assert guarded._stream.peak is None  # A rival was tried.
    monkeypatch.setattr(_feed, "damping", lambda *_: None)
    monkeypatch.setattr("sktensor_fusion.decomposition._streaming._shocks._challenged", lambda stream, *_: stream)
    assert_close(guarded.model_.to_dense(), feed(stream, X).model_.to_dense())


def test_a_stream_that_is_saved_during_a_trial_resumes_exactly(tmp_path):
    stream, X, _ = stream_of("window", 40)
    X[2, 3, 4] = 1e4
    assert feed(stream, X[:25])._stream.rival is not None
    io.save(stream, tmp_path / "stream.npz")
    resumed = feed(io.load(tmp_path / "stream.npz"), X[25:])
    np.testing.assert_array_equal(resumed.model_.to_dense(), feed(stream, X[25:]).model_.to_dense())
