"""UpdatingCPD on the experiment of Vandecappelle, Vervliet and De Lathauwer (2017), and on a long stream."""

import copy
import pickle
import time

import numpy as np

from benchmarks.contenders import ours, tensorly_als
from benchmarks.harness import timed
from sktensor_fusion import CPALS, CPD, UpdatingCPD
from sktensor_fusion.kernels import cp_to_dense, khatri_rao_gram

WINDOW, FORGETTING = 30, 0.9
MULTIPLIERS = FORGETTING ** np.arange(WINDOW)[::-1, None, None]


def distance(first: list[np.ndarray], second: list[np.ndarray]) -> float:
    """Between two CP models, neither of which is formed."""
    difference = [np.hstack([first[0], -second[0]]), *map(np.hstack, zip(first[1:], second[1:], strict=True))]
    return float(np.sqrt(khatri_rao_gram(difference).sum()))


def paper_experiment(rank: int) -> str:
    """Fifty updates after a batch fit of 50 slices. At every tenth, the window is also fitted and swept as a whole."""
    rng = np.random.default_rng(rank)
    scores = np.vander(np.linspace(-1, 1, 100), 4) @ rng.normal(size=(4, rank))
    loadings = list(rng.normal(size=(2, 1000, rank)))
    X = cp_to_dense([scores, *loadings])
    level = 0.1 * np.linalg.norm(X) / np.sqrt(X.size / 12)
    for each in X:
        each += level * rng.uniform(-0.5, 0.5, each.shape)

    stream = UpdatingCPD(rank, window=WINDOW, forgetting=FORGETTING, random_state=0).fit(X[:50])
    seconds: dict[str, list[float]] = {"update": [], "CPALS": [], "CPALS, a further sweep": [], "TensorLy": []}
    never_updated, ratios = copy.copy(stream), []
    for stop in range(51, 101):
        began = time.perf_counter()
        stream.partial_fit(X[stop - 1 : stop])
        seconds["update"].append(time.perf_counter() - began)
        if stop % 10 == 0:
            window = X[stop - WINDOW : stop] * MULTIPLIERS
            start = [stream.factors_[0] * stream.weights_ * MULTIPLIERS[:, 0], *stream.factors_[1:]]
            truth = [scores[stop - WINDOW : stop] * MULTIPLIERS[:, 0], *loadings]
            stale = [never_updated.transform(window), *never_updated.factors_[1:]]
            fits = [CPD(rank, init=init, random_state=0).fit(window) for init in (start, "auto")]
            weights, (first, *others) = min(fits, key=lambda fit: fit.relative_error_).model_
            ratios.append(
                np.array([distance(start, truth), distance(stale, truth)]) / distance([first * weights, *others], truth)
            )
            sweeps = ours(CPALS(), window, start)
            seconds["CPALS"].append(timed(sweeps, 1)[0])
            seconds["CPALS, a further sweep"].append((timed(sweeps, 9)[0] - seconds["CPALS"][-1]) / 8)
            seconds["TensorLy"].append(timed(tensorly_als(window, start), 1)[0])
            time.sleep(0.15)
    medians = {name: np.median(each) for name, each in seconds.items()}
    low, high = np.min(ratios, axis=0), np.max(ratios, axis=0)
    lines = [
        f"1000×1000 slices, rank {rank}: weighted error to the noise-free window {low[0]:.3f} to {high[0]:.3f} times a "
        f"batch fit's; with loadings that are never updated, {low[1]:.3f} to {high[1]:.3f}"
    ]
    lines += [f"  {name:<26}{1e3 * each:>9.1f} ms {each / medians['update']:>7.1f}x" for name, each in medians.items()]
    return "\n".join(lines)


def long_stream() -> str:
    """The factors take a random walk that replaces them entirely about every 10,000 slices."""
    lines = ["20,000 slices of 20×15 at rank 3, with drifting factors and noise 0.1: medians by quarter"]
    for setting in ({"window": 50}, {"forgetting": 0.95}, {}):
        rng, stream, quarters = np.random.default_rng(0), UpdatingCPD(3, random_state=0, **setting), []
        loadings, drift = rng.normal(size=(35, 3)), 1e-4 * bool(setting)  # With no forgetting, nothing can drift.
        for _ in range(4):
            records = []
            for _ in range(5000):
                loadings = (1 - drift) * loadings + np.sqrt(2 * drift) * rng.normal(size=loadings.shape)
                for part in (loadings[:20], loadings[20:]):
                    part *= np.sqrt(len(part)) / np.linalg.norm(part, axis=0)  # Keeps the task equally hard.
                piece = cp_to_dense([rng.normal(size=(1, 3)), loadings[:20], loadings[20:]]) + rng.normal(
                    0, 0.1, (20, 15)
                )
                began = time.perf_counter()
                stream.partial_fit(piece)
                records.append((stream.anomaly_scores_[0], 1e3 * (time.perf_counter() - began)))
            quarters.append("{:.4f}, {:.2f} ms, {} B".format(*np.nanmedian(records, axis=0), len(pickle.dumps(stream))))
        lines.append(
            f"  {setting or 'no window, no drift'}: residual, time and pickled size\n    {' | '.join(quarters)}"
        )
    return "\n".join(lines)
