"""Data in blocks, on two worker processes with one thread each."""

import pickle
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array
import numpy as np
from distributed import Client, LocalCluster, wait

from benchmarks.contenders import ours
from benchmarks.harness import Row, peak_bytes, per_sweep
from sktensor_fusion import CPALS, CPD, CPWOPT, CPModel, Tucker
from sktensor_fusion.kernels import cp_to_dense
from sktensor_fusion.metrics import factor_match_score


@contextmanager
def two_workers(memory_limit: str) -> Iterator[Client]:
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": memory_limit}
    with LocalCluster(**settings, **addresses) as cluster, Client(cluster) as client:
        yield client


def planted(shape: tuple[int, ...], rank: int, chunks: Any, missing: float = 0.0) -> tuple[Any, CPModel]:
    """Return a lazy tensor with 10% noise, and its model."""
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, rank)) for size in shape]

    def make(block_info: Any) -> np.ndarray:
        place = block_info[None]["array-location"]
        block, own = (
            cp_to_dense([f[slice(*ends)] for f, ends in zip(factors, place, strict=True)]),
            np.random.default_rng(place),
        )
        for piece in block:
            piece += own.normal(0, 0.1 * rank**0.5, piece.shape)
            piece[own.random(piece.shape) < missing] = np.nan
        return block

    chunks = dask.array.core.normalize_chunks(chunks, shape, dtype=float)
    return dask.array.map_blocks(make, chunks=chunks, meta=np.empty((0,) * len(shape))), CPModel(np.ones(rank), factors)


def from_disk() -> str:
    with tempfile.TemporaryDirectory() as folder, two_workers("1GB") as client:
        lazy, truth = planted((800, 800, 800), 10, 200)
        lazy.to_zarr(Path(folder, "x.zarr"), compressors=None)
        client.restart()
        X, began, workers = dask.array.from_zarr(Path(folder, "x.zarr")), time.perf_counter(), set(client.nthreads())
        fit = CPD(10, random_state=0).fit(X)
        seconds, peaks = time.perf_counter() - began, client.run(peak_bytes)
    score, gigabytes = factor_match_score(truth, fit.model_), [round(each / 1e9, 2) for each in peaks.values()]
    return (
        f"CPD of {X.nbytes / 1e9:.1f} GB in Zarr, rank 10, two workers of 1 GB: {seconds:.0f} s, FMS {score:.6f}\n"
        f"  peak memory of the workers {gigabytes} GB; restarted: {len(set(peaks) - workers)}"
    )


def persisted_sweep(chunks: Any) -> Row:
    with two_workers("4GB"):
        lazy, _ = planted((640, 640, 640), 20, chunks)
        wait(X := lazy.persist())
        start = list(np.random.default_rng(1).random((3, 640, 20)))
        fits = {
            "persisted": ours(CPALS(), X, start),
            "in memory": ours(CPALS(), lazy.compute(scheduler="threads"), start),
        }
        title = f"ALS sweep, {X.nbytes / 1e9:.1f} GB, rank 20, {X.npartitions} blocks of {X.chunksize}"
        return per_sweep(title, fits, lambda model: model[0][0])


def overhead() -> str:
    """The blocks are tiny, and the scheduler runs in this process. A sweep of 32 blocks has 96 tasks."""
    with two_workers("1GB"):
        wait(X := planted((32, 20, 20), 10, (1, -1, -1))[0].persist())
        fit, seconds = ours(CPALS(), X, [np.random.default_rng(1).random((size, 10)) for size in X.shape]), []
        for sweeps in 2, 2, 22:
            began = time.process_time()
            fit(sweeps)
            seconds.append(time.process_time() - began)
    return f"The client and the scheduler spend {(seconds[2] - seconds[1]) / 20 / 96 * 1e3:.1f} ms of CPU on a task"


def traffic() -> str:
    """Count the reads of each block and the bytes of the tasks and results, as the difference of two fits."""
    size, rank, lines = 200, 10, ["200³ in 8 blocks, rank 10, per iteration; the blocks' rows of one factor are 64 kB"]
    start = list(np.random.default_rng(1).normal(size=(3, size, rank)))
    with two_workers("4GB") as client:
        for kind, missing in (CPALS, 0), (CPD, 0), (Tucker, 0), (CPALS, 0.3), (CPWOPT, 0.3):
            wait(X := planted((size,) * 3, rank, size // 2, missing)[0].persist())
            counts = [_Counter(client, X).run(kind(rank, init=start, max_iter=steps, tol=0)) for steps in (4, 12)]
            passes, sent, received, moved = (counts[1] - counts[0]) / 8
            lines.append(
                f"  {kind.__name__:<7}{missing:>4.0%} missing: {passes:.2f} passes, {sent / 1e3:.0f} kB sent, "
                f"{received / 1e3:.0f} kB received, {moved / 1e3:.0f} kB left the workers"
            )
    return "\n".join(lines)


class _Counter:
    """Stands in for the client."""

    def __init__(self, client: Client, X: Any) -> None:
        self.client, self.X, self.counts = client, X, np.zeros(3)

    def get(self, graph: dict, keys: list, sync: bool) -> Any:
        large = {key for key, size in self.client.nbytes(summary=False).items() if size > self.X.nbytes / 16}
        self.counts[:2] += sum(bool(task.dependencies & large) for task in graph.values()) / 8, len(pickle.dumps(graph))
        wait(futures := self.client.get(graph, keys, sync=sync))
        return futures

    def gather(self, futures: list) -> list:
        values = self.client.gather(futures)
        self.counts[2] += len(pickle.dumps(values))
        return values

    def moved(self) -> int:
        return sum(self.client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())

    def run(self, estimator: Any) -> np.ndarray:
        before = self.moved()
        with mock.patch("sktensor_fusion._lazy._running._default_client", return_value=self):
            estimator.fit(self.X)
        return np.append(self.counts, self.moved() - before)
