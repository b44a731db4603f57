"""Dask's local schedulers."""

import dask
import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import sktensor_fusion as sf
from sktensor_fusion import CPALS, CPD, LSCPD, SDF, CoupledData, PartitionedTensor, Tucker, WeightedTensor, io, metrics
from sktensor_fusion.constraints import Fixed
from sktensor_fusion.datasets import make_cp
from sktensor_fusion.exceptions import EmptySliceWarning
from tests.forms.blocks.cases import CHUNKS, NAMES, SHAPE, as_table, assert_same_fit, chunked, started
from tests.helpers import (
    as_sparse,
    assert_close,
    labelled,
    normal,
    planted,
    random_factors,
    scrambled,
    to_array,
    with_gaps,
)

pytestmark = pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")

X = planted(SHAPE, noise=0.1)
GAPPY = with_gaps(X)
GAPPY[:5, :15, :3], GAPPY[6:, 15:, 3:] = np.nan, X[6:, 15:, 3:]  # One block is empty, and one is complete.
SPARSE = np.nan_to_num(with_gaps(X, 0.7))
WEIGHTS = np.abs(normal(SHAPE[1:]))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("values", [X, GAPPY], ids=["complete", "gaps"])
@pytest.mark.parametrize("chunks", CHUNKS)
def test_arrays_give_the_results_of_memory(name, values, chunks):
    assert_same_fit(started(name), chunked(values, chunks), values)


FORMS = {
    "persisted": lambda: (chunked(GAPPY).persist(), GAPPY),
    "weights": lambda: (PartitionedTensor(chunked(GAPPY), WEIGHTS), WeightedTensor(GAPPY, WEIGHTS)),
    "integers": lambda: (chunked((10 * X).astype(np.int16)), (10 * X).astype(np.int16)),
    "huge": lambda: (chunked(X * 1e200), X * 1e200),
    "empty chunks": lambda: (chunked(X, ((0, 14), (4, 0, 20), -1)), X),
    "entries": lambda: (as_table(GAPPY), GAPPY),
    "shuffled entries": lambda: (as_table(GAPPY, shuffled=True), GAPPY),
    "sparse entries": lambda: (as_table(np.where(SPARSE, SPARSE, np.nan), unlisted="zero"), as_sparse(SPARSE)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CPD", "Tucker"])
@pytest.mark.parametrize("form", FORMS)
def test_other_forms(name, form):
    assert_same_fit(started(name).set_params(max_iter=2), *FORMS[form]())


@pytest.mark.parametrize(
    ("estimator", "values"),
    [
        (started("CPD", dtype=complex), planted(SHAPE, noise=0.1, dtype=complex)),
        (started("Tucker", dtype=complex), planted(SHAPE, noise=0.1, dtype=complex)),
        (started("CPD").set_params(solver="nls"), GAPPY),
        (started("CPD", (6, 5, 4)).set_params(solver="nls"), GAPPY[5:11, :5, :4]),
        (started("CPD", (9, 8)), X[:9, :8, 0]),
        (started("CPALS", (9, 8, 17, 3)), planted((9, 8, 17, 3), noise=0.1)),
        (started("CPD").set_params(constraints=dict(enumerate(map(Fixed, random_factors(SHAPE, 2))))), GAPPY),
    ],
)
def test_other_problems(estimator, values):
    assert_same_fit(
        estimator,
        dask.array.from_array(values, (4, 4, 9, 2)[: values.ndim] if values.size < 4000 else CHUNKS["tiles"]),
        values,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("values", [X, GAPPY], ids=["complete", "gaps"])
def test_default_starts_reach_the_same_fit(name, values):
    estimator = getattr(sf, name)(tol=1e-4, random_state=0, **{"ranks": 1} if name == "BTD" else {})
    assert estimator.fit(chunked(values, "last")).relative_error_ == pytest.approx(
        estimator.fit(values).relative_error_, 1e-3
    )


def test_the_start_copes_with_few_known_cells():
    values, truth = make_cp((60, 50, 40), 3, noise=0.1, missing=0.95, random_state=0)
    assert metrics.factor_match_score(truth, CPD(3, tol=1e-4, random_state=0).fit(as_table(values))) > 0.97


@pytest.mark.parametrize("ranks", [(None, 3, 2), 0.95, (2, None, None)])
def test_the_ranks_of_tucker(ranks):
    found, expected = (Tucker(ranks, random_state=0).fit(data) for data in (chunked(X), X))
    assert (found.ranks_, found.relative_error_) == (expected.ranks_, pytest.approx(expected.relative_error_, 1e-5))
    assert_close(found.transform(chunked(X)).compute(), found.transform(X), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [lambda: chunked(GAPPY, "samples"), lambda: as_table(X, unlisted="zero")], ids=["gaps", "sparse"]
)
def test_the_rank_is_chosen(data):
    with dask.config.set(scheduler="sync"):
        assert CPD("auto", tol=1e-4, random_state=0).fit(data()).n_components_ == 2


def counted(values, chunks):
    """Return a lazy array, and a list that grows whenever a block is read."""
    reads = []
    return dask.array.from_array(values, chunks).map_blocks(
        lambda block: reads.append(1) or block, meta=values[:0]
    ), reads


@pytest.mark.parametrize(
    ("name", "values", "passes"),
    [("CPALS", X, 1.5), ("Tucker", X, 1.5), ("CPD", X, 1), ("CPALS", GAPPY, 3), ("CPWOPT", GAPPY, 1)],
)
def test_passes_per_iteration(name, values, passes):
    data, reads = counted(np.tile(values, (2, 1, 1)), (14, -1, -1))
    start = CPD(init=random_factors(data.shape, 2), max_iter=1, tol=0).fit(data.compute() + 0.3).model_
    estimator, counts = started(name, data.shape).set_params(**{} if name == "Tucker" else {"init": start}), []
    for steps in 4, 6:
        reads.clear()
        estimator.set_params(max_iter=steps).fit(data)
        counts.append(len(reads) / data.npartitions)
    assert (counts[1] - counts[0]) / 2 == passes


@pytest.mark.slow
def test_results_are_lazy_and_outlast_a_new_fit():
    (data, reads), fit = counted(GAPPY, CHUNKS["tiles"]), CPD(random_state=0).fit(X)
    imputer, scaler = sf.TensorImputer(CPD(random_state=0)).fit(X), sf.MultiwayScaler().fit(X)
    lazy = [
        fit.transform(data),
        fit.inverse_transform(fit.transform(data)),
        imputer.transform(data),
        scaler.transform(data),
    ]
    expected = [
        fit.transform(GAPPY),
        fit.inverse_transform(fit.transform(GAPPY)),
        imputer.transform(GAPPY),
        scaler.transform(GAPPY),
    ]
    assert not reads
    for each in fit, imputer, scaler:
        each.fit(X[:, :3])
    for found, wanted in zip(dask.compute(*lazy), expected, strict=True):
        assert_close(found, wanted)
    single = fit.fit_transform(data.astype("f"))
    assert single.dtype == single.compute().dtype == fit.transform(data.astype("f")).dtype == np.float32


@pytest.mark.parametrize("setting", [{"scale": (1, 2)}, {"center": (0, 1), "scale": 0}])
@pytest.mark.parametrize("form", ["persisted", "weights", "entries"])
def test_the_scaler(setting, form):
    (blocks, whole), scaler = FORMS[form](), sf.MultiwayScaler(**setting)
    expected, found = to_array(scaler.fit_transform(whole)), scaler.fit_transform(blocks)
    assert type(found) is type(blocks)
    assert_close(np.asarray(to_array(found) if form != "persisted" else found), expected)


@pytest.mark.slow
def test_labels_pipelines_and_diagnostics(tmp_path):
    whole = labelled(GAPPY[:, 14:])
    dask.array.to_zarr(dask.array.from_array(whole.values, (5, 4, 9)), tmp_path / "x.zarr")
    lazy = whole.copy(data=dask.array.from_zarr(tmp_path / "x.zarr"))
    steps = make_pipeline(sf.MultiwayScaler(), sf.TensorImputer(CPD(tol=1e-4, random_state=0)))
    filled = steps.fit(lazy).transform(scrambled(lazy))
    assert filled.chunks
    xarray.testing.assert_allclose(filled.compute(), steps.transform(whole))
    fit = CPD(random_state=0).fit(whole)
    assert metrics.core_consistency(fit, lazy) == pytest.approx(metrics.core_consistency(fit, whole))
    assert_close(metrics.slice_residuals(fit, scrambled(lazy), "day"), metrics.slice_residuals(fit, whole, 2))
    weighted = PartitionedTensor(scrambled(lazy).drop_sel(antigen="e"), 1)
    assert_close(fit.transform(weighted).compute(), fit.transform(whole.drop_sel(antigen="e")))


@pytest.mark.parametrize("form", ["persisted", "weights", "entries"])
def test_cross_validation(form):
    estimator, folds = (
        CPALS(init=random_factors((7, *SHAPE[1:]), 2), max_iter=2, tol=0),
        KFold(2, shuffle=True, random_state=0),
    )
    blocks, whole = FORMS[form]()
    assert_close(cross_val_score(estimator, blocks, cv=folds), cross_val_score(estimator, whole, cv=folds), 1e-8)
    assert_close(to_array(PartitionedTensor(chunked(X))[[9, 0, 9, 5]]), X[[9, 0, 9, 5]], 0)


def test_coupled_data_can_mix_storage():
    def coupled(tensor):
        return CoupledData({"tensor": (tensor, ("a", "sample", "b")), "side": (X[0], ("sample", "b"))}, "sample")

    estimator = SDF(
        init=dict(zip(("a", "sample", "b"), random_factors(SHAPE, 2), strict=True)), max_iter=3, tol=0, random_state=0
    )
    assert_same_fit(estimator, coupled(chunked(GAPPY)), coupled(GAPPY))


@pytest.mark.parametrize(
    "setting", [{}, {"preconditioner": "block-jacobi"}, {"fit_intercept": False, "solver": "lbfgs"}]
)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_regression(setting, is_sparse):
    A = np.nan_to_num(with_gaps(normal((90, 18, 20)) + 3, 0.5))
    y, weights = np.tensordot(A, planted((18, 20, 2), 1), 2), np.arange(90.0) // 10
    blocks = (
        as_table(np.where(A, A, np.nan), unlisted="zero")
        if is_sparse
        else dask.array.from_array(A, ((10, 50, 30), 7, -1))
    )
    estimator = LSCPD(1, init=random_factors((2, 18, 20), 1), cg_iter=4, alpha=1e-4, max_iter=2, tol=0, **setting)
    expected = clone(estimator).fit(as_sparse(A) if is_sparse else A, y, weights).predict(A)
    assert_close(estimator.fit(blocks, y, weights).predict(blocks).compute(), expected, 1e-8)


def test_the_default_start_of_regression():
    A = normal((60, 4, 5))
    y = dask.array.from_array(np.tensordot(A, planted((4, 5), 1), 2))
    assert LSCPD(1, random_state=0).fit(chunked(A, (25, 4, 5)), y).score(chunked(A, (25, 4, 5)), y) == pytest.approx(1)


def test_a_stream_takes_one_block_after_another():
    stream, expected = (sf.UpdatingCPD(window=6, random_state=0) for _ in range(2))
    scores = stream.fit_transform(chunked(X, "samples"))
    expected.fit(X[:3]).partial_fit(X[3:])
    assert_close(scores.compute(), expected.transform(X))
    assert (stream.n_samples_seen_, len(stream.anomaly_scores_)) == (14, 14)
    spoilt = X.copy()
    spoilt[9, 2, 1] = np.inf
    with pytest.raises(
        ValueError, match=r"block that begins at cell \(3, 0, 0\): X contains infinity at cell \(6, 2, 1\)"
    ):
        stream.partial_fit(chunked(spoilt, "samples"))
    assert stream.n_samples_seen_ == 14


def test_tables_from_parquet(tmp_path):
    df = io.to_dataframe(labelled(GAPPY[:, 14:])).astype({"sample": str, "antigen": str}).assign(w=2.0, note="unused")
    dask.dataframe.from_pandas(df, npartitions=4).to_parquet(tmp_path / "long")
    table, axes = dask.dataframe.read_parquet(tmp_path / "long"), ["sample", "antigen", "day"]
    found, expected = (io.from_dataframe(each, axes, "level", weight="w", sort="text") for each in (table, df))
    assert_close(found.to_dense(), expected.to_dense(), 0)
    assert found.labels["sample"].tolist() == expected.labels["sample"].tolist()
    twice = dask.dataframe.from_pandas(pd.concat([df, df[:1]], ignore_index=True), npartitions=2)
    with pytest.raises(ValueError, match="are both for sample='s14'"):
        CPD().fit(io.from_dataframe(twice, axes, "level", sort="text"))
    assert_close(io.from_dataframe(twice, axes, "level", sort="text", aggregate="mean").to_dense(), expected.to_dense())


def test_an_empty_sample_is_named_by_its_own_number():
    values = X.copy()
    values[9] = np.nan
    with pytest.warns(EmptySliceWarning, match="axis 0 at index 9"):
        fit = started("CPALS").fit(chunked(values))
    with pytest.warns(EmptySliceWarning, match="axis 0 at index 9"):
        fit.transform(chunked(values)).compute()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sf.PCWALS().fit(chunked(X)), "needs it in memory"),
        (lambda: sf.ReceptorModel().fit(labelled(X[:, :5]).chunk()), "needs it in memory"),
        (lambda: Tucker(solver="hosvd").fit(chunked(X)), "needs it in memory"),
        (lambda: WeightedTensor(chunked(X), 1), "use PartitionedTensor"),
        (lambda: CPD().fit(chunked(X)[chunked(X)[:, 0, 0] > 0]), "compute_chunk_sizes"),
        (lambda: CPD().fit(dask.dataframe.from_dask_array(chunked(X)[0])), "from_dataframe"),
        (lambda: CPD().fit(chunked(X * np.nan)), "no observed cell"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(("aggregate", "expected"), [("first", 0), ("last", 2)])
def test_sorting_a_table_keeps_the_order_of_a_cells_rows(aggregate, expected):
    log = pd.DataFrame([(a, b, float(t)) for t in range(3) for a in range(5) for b in range(2)], columns=list("abv"))
    tensor = io.from_dataframe(dask.dataframe.from_pandas(log, npartitions=3), ["a", "b"], "v", aggregate=aggregate)
    np.testing.assert_array_equal(tensor.to_dense(), np.full((5, 2), expected))


def test_blocks_of_whole_samples_keep_the_size_of_the_chunks():
    assert PartitionedTensor(dask.array.ones((40, 16, 16), chunks=(10, 8, 16)))._slabs().chunks[0] == (5,) * 8


@pytest.mark.slow
def test_pydata_blocks_with_gaps_are_not_sparse():
    values = with_gaps(planted(SHAPE))
    data = dask.array.from_array(sparse.COO.from_numpy(values, fill_value=np.nan), chunks=-1, asarray=False)
    assert_close(np.asarray(sf.MultiwayScaler().fit_transform(data)), sf.MultiwayScaler().fit_transform(values))


def test_scores_of_unknown_length_are_refused():
    scores = dask.array.ones((4, 2), chunks=2)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        CPD().fit(planted()).inverse_transform(scores[scores[:, 0] > 0])
