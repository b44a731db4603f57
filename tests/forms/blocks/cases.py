"""Estimators that go through the same steps on any storage of the data, and that storage."""

import dask.array
import dask.dataframe
import numpy as np

from sktensor_fusion import BTD, CPALS, CPD, CPWOPT, RALS, SDF, Tucker, io
from tests.helpers import as_incomplete, assert_close, block_terms, random_factors, to_array

SHAPE = (14, 24, 17)
CHUNKS = {"tiles": ((5, 1, 8), (15, 9), (3, 14)), "samples": ((3, 11), -1, -1), "last": (-1, -1, (16, 1))}


def started(name, shape=SHAPE, dtype=float):
    factors, steps = random_factors(shape, 2, dtype, seed=5), {"max_iter": 4, "tol": 0}
    return {
        "CPD": lambda: CPD(init=factors, **steps),
        "CPALS": lambda: CPALS(init=factors, **steps),
        "RALS": lambda: RALS(init=factors, **steps),
        "CPWOPT": lambda: CPWOPT(init=factors, **steps),
        "SDF": lambda: SDF(init=factors, random_state=0, **steps),
        "BTD": lambda: BTD(init=block_terms(shape, [(1, 2, 2)] * 2, dtype), **steps),
        "Tucker": lambda: Tucker(2, init=block_terms(shape, [(2, 2, 2)], dtype).terms[0], **steps),
    }[name]()


NAMES = "CPD", "CPALS", "RALS", "CPWOPT", "SDF", "BTD", "Tucker"


def chunked(X, chunks="tiles"):
    return dask.array.from_array(X, CHUNKS.get(chunks, chunks))


def as_table(X, shuffled=False, **options):
    """Partitions of entries, which cut through samples."""
    df = io.to_dataframe(as_incomplete(X) if shuffled else X)
    return io.from_dataframe(dask.dataframe.from_pandas(df, npartitions=3), list(df)[:-1], "value", **options)


def assert_same_fit(estimator, blocks, whole, tolerance=1e-8):
    def results(data):
        fit = estimator.fit(data)
        found = [fit.model_.to_dense(), fit.loss_curve_, fit.transform(data), fit.score(data), fit.score_samples(data)]
        return list(map(np.asarray, found))

    for found, expected in zip(results(blocks), results(whole), strict=True):
        assert_close(to_array(found), expected, tolerance)
