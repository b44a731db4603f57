"""Interrupts, threads, forks, memory, and installations that lack something."""

import _thread
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

import sktensor_fusion as sf
from sktensor_fusion import _capacity
from sktensor_fusion.kernels._threads import run_chunks, single_threaded_blas
from tests.helpers import as_sparse, assert_close, peak_memory, planted, with_gaps

X = planted(noise=0.05, nonnegative=True)
ITERATIVE = [
    sf.CPD,
    sf.CPALS,
    sf.RALS,
    sf.CPWOPT,
    sf.BTD,
    sf.Tucker,
    sf.ReceptorModel,
    sf.UpdatingCPD,
    sf.SDF,
    sf.LSCPD,
]


@pytest.fixture(autouse=True)
def _ctrl_c_is_heard():
    """A shell starts background jobs with it ignored, and the endless fits below would then never stop."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [*ITERATIVE, sf.PCWALS])
def test_ctrl_c_stops_a_fit_and_keeps_the_last(kind):
    estimator, y = kind(max_iter=5, random_state=0), X.sum(axis=(1, 2))
    scores, threads = estimator.fit(X, y).transform(X), threadpool_info()
    state = pickle.dumps(vars(estimator.set_params(max_iter=10**12, tol=0)))
    timer = threading.Timer(0.1, _thread.interrupt_main)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start() or estimator.fit(X[:, :5], y)
    finally:
        timer.cancel()
    assert pickle.dumps(vars(estimator)) == state
    assert threadpool_info() == threads
    np.testing.assert_array_equal(estimator.transform(X), scores)


def test_ctrl_c_leaves_no_chunk_running():
    begun, ended, caller = [], [], threading.get_ident()

    def work(chunk):
        if threading.get_ident() == caller:
            raise KeyboardInterrupt
        begun.append(chunk), threading.Event().wait(0.05), ended.append(chunk)

    with threadpool_limits(2), pytest.raises(KeyboardInterrupt):
        run_chunks(work, range(1000))
    assert begun == ended
    assert len(begun) < 999


INTERRUPTED_LOADING = """
import signal, sys, sktensor_fusion as sf
def interrupt(frame, event, argument):
    if event == "call" and frame.f_code.co_name == sys.argv[1] and "numba" in frame.f_code.co_filename:
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)
        print("held back")
signal.signal(signal.SIGINT, signal.default_int_handler)
X = sf.datasets.make_cp((8, 7, 6), 2, nonnegative=True, random_state=0)[0]
cp = sf.CPD(constraints="nonnegative", random_state=0)
try:
    sys.setprofile(interrupt), cp.fit(X)
except KeyboardInterrupt:
    print(hasattr(cp, "model_"), cp.fit(X).relative_error_ < 1e-4)
"""


@pytest.mark.slow
@pytest.mark.parametrize("function", ["<module>", "load_overload"], ids=["import", "compilation"])
def test_ctrl_c_waits_until_numba_is_set_up(function):
    output = subprocess.check_output([sys.executable, "-c", INTERRUPTED_LOADING, function], text=True)
    assert output.splitlines() == ["held back", "False True"]


def fit_large(form):
    """Large enough for the pool of threads."""
    return sf.CPD(3, max_iter=2, tol=0, random_state=0).fit_transform(form(planted((90, 70, 60), 3, noise=0.1)))


def test_threads_share_data_and_a_fitted_estimator(estimator, plant):
    data = plant(noise=0.05)
    expected = estimator.fit(data).transform(data)
    jobs = [lambda: clone(estimator).fit(data).transform(data), lambda: estimator.transform(data)] * 2
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda job: job(), jobs):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_large_fits_in_threads_and_after_a_fork():
    forms = [np.asarray, as_sparse, with_gaps]
    with threadpool_limits(2):
        expected = list(map(fit_large, forms))
        with multiprocessing.get_context("fork").Pool(1) as children:
            np.testing.assert_equal(children.map_async(fit_large, forms).get(120), expected)
        with ThreadPoolExecutor(3) as pool:
            for found, own in zip(pool.map(fit_large, forms), expected, strict=True):
                # BLAS regains its threads when the first fit ends, and rounds otherwise.
                assert_close(found, own, 1e-9)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_a_child_forked_during_a_fit_regains_its_threads():
    def threads_of_a_child():
        with multiprocessing.get_context("fork").Pool(1) as children:
            return children.apply_async(threadpool_info).get(60)

    with threadpool_limits(2):
        before = threadpool_info()
        with single_threaded_blas(), ThreadPoolExecutor(1) as pool:
            found = pool.submit(threads_of_a_child).result()
    assert sorted(each["num_threads"] for each in found if each["user_api"] == "blas") == sorted(
        each["num_threads"] for each in before if each["user_api"] == "blas"
    )


SHAPE, COORDS = (10**5,) * 3, np.tile(np.arange(20), (3, 1))
SCARCE, SPARSE = (kind(COORDS, np.ones(20), SHAPE) for kind in (sf.IncompleteTensor, sf.SparseTensor))
ONES = [np.ones((size, 1)) for size in SHAPE]
TOO_LARGE = {
    "rank": lambda: sf.CPD(10**7).fit(X),
    "rank with gaps": lambda: sf.CPWOPT(3000).fit(SCARCE),
    "stream": lambda: sf.UpdatingCPD(10**7).partial_fit(X),
    "fusion": lambda: sf.SDF(10**7).fit(X),
    "regression": lambda: sf.LSCPD(10**7).fit(X, np.arange(8)),
    "block terms": lambda: sf.BTD(ranks=(10**4,) * 3).fit(SPARSE),
    "many terms": lambda: sf.BTD(10**6).fit(X),
    "long axis": lambda: sf.SDF().fit(sf.SparseTensor(COORDS, np.ones(20), (10**12, 20, 20))),
    "long stream": lambda: sf.UpdatingCPD().fit(sf.SparseTensor(COORDS, np.ones(20), (10**12, 20, 20))),
    "broadcast view": lambda: sf.CPD().fit(np.broadcast_to(1.0, SHAPE)),
    "core": lambda: sf.Tucker(None).fit(SPARSE),
    "profiles": lambda: sf.ReceptorModel(1000).fit(SCARCE),
    "means": lambda: sf.MultiwayScaler().fit(sf.IncompleteTensor(COORDS, np.ones(20), (20, 10**7, 10**7))),
    "imputer": lambda: sf.TensorImputer().fit_transform(SCARCE),
    "container": SPARSE.to_dense,
    "CP model": sf.CPModel(np.ones(1), ONES).to_dense,
    "Tucker model": sf.TuckerModel(np.ones((1, 1, 1)), ONES).to_dense,
    "Khatri-Rao": lambda: sf.kernels.khatri_rao(ONES),
    "generated": lambda: sf.datasets.make_cp(SHAPE, 2),
    "generated entries": lambda: sf.datasets.make_cp(SHAPE, 2, missing=0.5, incomplete=True),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_what_cannot_fit_is_refused_before_any_work(name):
    def refused():
        with pytest.raises(MemoryError, match=r"would need at least [\d.]+ [GTPE]B, and there is"):
            TOO_LARGE[name]()

    assert peak_memory(refused) < 30e6


def test_the_limit_of_a_container_counts(tmp_path, monkeypatch):
    (tmp_path / "none").write_text("max\n"), (tmp_path / "some").write_text("1000000\n")
    monkeypatch.setattr(_capacity, "_CONTAINER_LIMITS", [tmp_path / name for name in ("none", "some", "absent")])
    assert _capacity.capacity.__wrapped__() == 10**6


@pytest.mark.slow
def test_a_bare_installation_that_cannot_be_written_to(tmp_path):
    """A file stands where each cache would go, which stops even the root user."""
    package = shutil.copytree(Path(sf.__file__).parent, tmp_path / "sktensor_fusion", ignore=lambda *_: ["__pycache__"])
    for path in (package / "kernels" / "_compiled" / "__pycache__", tmp_path / "home"):
        path.touch()
    script = f"""
import sys
class Absent:
    def find_spec(name, *_):
        if name in ("pandas", "xarray", "matplotlib", "dask", "distributed"):
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Absent)
import sktensor_fusion as sf
assert sf.__file__.startswith({str(tmp_path)!r}) and "numba" not in sys.modules
cp = sf.CPALS(1).fit(sf.SparseTensor([[0], [1], [2]], [5.0], (3, 3, 3)))
print(round(cp.weights_[0]))
for call in (cp.factor_tables, lambda: sf.plotting.ComponentsDisplay.from_estimator(cp)):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    environment = (
        os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home")) | {"NUMBA_CACHE_DIR": ""}
    )
    lines = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    ).splitlines()
    assert lines[0] == "5"
    assert ["extra 'labels'" in lines[1], "extra 'plot'" in lines[2]] == [True, True]
    assert not list(tmp_path.rglob("*.nbi"))
