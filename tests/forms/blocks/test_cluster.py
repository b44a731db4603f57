"""Two worker processes on loopback."""

import os
import threading

import dask.array
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, wait
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sktensor_fusion import CPALS, CPD, LSCPD, MultiwayScaler, TensorImputer, UpdatingCPD
from sktensor_fusion._lazy import _pieces
from sktensor_fusion.kernels._threads import run_chunks
from sktensor_fusion.model_selection import rank_sweep
from tests.forms.blocks.cases import NAMES, SHAPE, as_table, assert_same_fit, chunked, started
from tests.helpers import assert_close, normal, planted, random_factors, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")

X = planted(SHAPE, noise=0.1)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_decompositions_give_the_results_of_memory(client, name):
    values = with_gaps(X) if name in ("RALS", "CPWOPT") else X
    assert_same_fit(started(name).set_params(max_iter=2), chunked(values, ((5, 9), (15, 9), (3, 14))).persist(), values)


@pytest.mark.slow
def test_the_other_estimators_and_entries(client):
    values, A = with_gaps(X), normal((60, 9, 8))
    assert_same_fit(started("CPWOPT").set_params(max_iter=2), as_table(values, shuffled=True), values)
    assert_close(
        MultiwayScaler(scale=1).fit_transform(chunked(values)).compute(), MultiwayScaler(scale=1).fit_transform(values)
    )
    imputer = TensorImputer(started("CPALS").set_params(max_iter=1))
    assert_close(imputer.fit_transform(chunked(values, "last")).compute(), imputer.fit_transform(values), 1e-8)
    stream = UpdatingCPD(random_state=0)
    assert_close(
        clone(stream).partial_fit(chunked(X, "samples")).factors_[1],
        stream.partial_fit(X[:3]).partial_fit(X[3:]).factors_[1],
        1e-8,
    )
    regressor, y = LSCPD(1, init=random_factors((9, 8), 1), max_iter=2, tol=0), A[:, 0, 0]
    assert_close(clone(regressor).fit(chunked(A, ((7, 53), 4, 8)), y).coef_, regressor.fit(A, y).coef_, 1e-8)


@pytest.mark.slow
def test_joblib_runs_restarts_sweeps_and_searches_there(client):
    restarts, search = (
        CPD(n_init=3, n_jobs=2, tol=1e-4, random_state=0),
        GridSearchCV(
            CPALS(max_iter=2, tol=0, init="random", random_state=0),
            {"n_components": [1, 2]},
            cv=2,
            n_jobs=2,
            refit=False,
        ),
    )
    options = {"cv": 2, "n_splits": 0, "n_init": 1, "random_state": 0}
    with joblib.parallel_config("dask"):
        found = restarts.fit(X).run_losses_, search.fit(chunked(X, "samples").persist()).cv_results_["mean_test_score"]
        table = rank_sweep(CPD(tol=1e-3), X, [1, 2], n_jobs=2, verbose=1, **options)
    assert_close(found[0], restarts.set_params(n_jobs=1).fit(X).run_losses_)
    assert_close(found[1], search.set_params(n_jobs=1).fit(X).cv_results_["mean_test_score"], 1e-8)
    pd.testing.assert_frame_equal(table, rank_sweep(CPD(tol=1e-3), X, [1, 2], **options))


def test_a_worker_uses_one_thread_even_if_blas_has_more(client):
    def with_two():
        from threadpoolctl import threadpool_limits

        with threadpool_limits(2):
            return len(set(run_chunks(lambda _: threading.Event().wait(0.01) or threading.get_ident(), range(4))))

    assert (client.submit(with_two).result(), with_two()) == (1, 2)


@pytest.mark.slow
def test_a_fit_outlives_a_worker(client, monkeypatch):
    values = np.tile(X, (4, 1, 1))
    data, estimator = dask.array.from_array(values, (14, -1, -1)).persist(), started("CPALS", values.shape)
    wait(data)
    passes, compute = [], _pieces.compute

    def compute_and_end_a_worker(*arguments):
        passes.append(compute(*arguments))
        if len(passes) == 3:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            os.kill(client.run(os.getpid, workers=[holder])[holder], 9)
        return passes[-1]

    monkeypatch.setattr(_pieces, "compute", compute_and_end_a_worker)
    found = estimator.fit(data).model_.to_dense()
    assert len(passes) > 10
    assert_close(found, estimator.fit(values).model_.to_dense(), 1e-8)
    client.wait_for_workers(2)
