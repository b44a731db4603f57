"""Every estimator reads every form of input alike, and refuses bad input without a trace."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sparse
import xarray
from sklearn.base import clone
from sklearn.utils import get_tags

from sktensor_fusion import WeightedTensor
from tests.helpers import as_incomplete, as_sparse, assert_close, hidden_cells, planted, to_array

X = planted(noise=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No sample of X has the cell")
@pytest.mark.parametrize(("shape", "share"), [((8, 7, 6), 0.3), ((30, 30, 30), 0.85)], ids=["dense", "entrywise"])
def test_all_ways_of_hiding_cells_give_one_fit(estimator, plant, shape, share):
    full, hidden = plant(shape, noise=0.05), hidden_cells(shape, share)
    gaps = np.where(hidden, np.nan, full)
    expected = clone(estimator).fit_transform(gaps)
    for form in [
        np.ma.masked_array(np.where(hidden, 0, full), hidden),
        np.ma.masked_array(np.where(hidden, 1000, full), hidden),
        np.ma.masked_array(np.where(hidden, np.inf, full), hidden),
        list(np.ma.masked_array(full, hidden)),
        WeightedTensor(np.where(hidden, 1e300, full), ~hidden),
        as_incomplete(gaps),
        as_incomplete(full, weights=1.0 * ~hidden),
        xarray.DataArray(gaps),
        sparse.COO.from_numpy(gaps, fill_value=np.nan),
    ]:
        assert_close(to_array(clone(estimator).fit_transform(form)), expected, 1e-12)


@pytest.mark.parametrize("form", [as_sparse, scipy.sparse.coo_array, sparse.COO.from_numpy, sparse.GCXS.from_numpy])
def test_sparse_input_is_the_dense_tensor(estimator, plant, form):
    zeros = plant(noise=0.05)
    zeros[np.abs(zeros) < 0.1] = 0
    if not get_tags(estimator).input_tags.sparse:
        with pytest.raises(ValueError, match=r"sparse.*CPD"):
            estimator.fit(form(zeros))
        return
    result = clone(estimator).fit_transform(form(zeros))
    result = result.todense() if hasattr(result, "todense") else to_array(result)
    assert_close(result, estimator.fit_transform(zeros), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert", [lambda X: X.astype(np.uint8), lambda X: X.astype(int), lambda X: X > 100, np.ndarray.tolist]
)
def test_integers_become_double(estimator, convert):
    data = convert(np.round(100 + 100 * X / np.abs(X).max()))
    result = clone(estimator).fit_transform(data)
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result, estimator.fit_transform(np.array(data, float)))


@pytest.mark.slow
def test_memory_layout_does_not_matter(estimator, tmp_path):
    np.save(tmp_path / "X.npy", X)
    expected = clone(estimator).fit_transform(X)
    for layout in [
        np.asfortranarray(X),
        np.ascontiguousarray(X.transpose(1, 2, 0)).transpose(2, 0, 1),
        np.repeat(X, 2, axis=1)[:, ::2],
        X[::-1].copy()[::-1],
        X.astype(">f8"),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
    ]:
        assert_close(clone(estimator).fit_transform(layout), expected, 1e-5)


def with_infinity():
    bad = X.copy()
    bad[1, 2, 3], bad[0, 0, 0] = -np.inf, np.nan
    return bad


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (with_infinity(), r"infinity at cell \(1, 2, 3\)"),
        (np.empty((8, 0, 6)), "Axis 1 .* is empty"),
        (np.empty((8, 7, 0)), "Axis 2 .* is empty"),
        (np.full((4, 3, 2), np.nan), "no observed cell"),
        (np.full((4, 3, 2), "a"), "must hold numbers"),
        ([np.ones((3, 2)), np.ones((4, 2))], r"sample 1 has \(4, 2\)"),
        (np.ones(5), "Reshape your data"),
    ],
)
def test_bad_data_is_refused_and_changes_nothing(estimator, bad, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(bad)
    assert not [name for name in vars(estimator) if name.endswith("_")]
    state = pickle.dumps(estimator.fit(X))
    with pytest.raises(ValueError, match=message):
        estimator.fit(bad)
    assert pickle.dumps(estimator) == state


def test_new_data_is_checked(estimator):
    estimator.fit(X)
    with pytest.raises(ValueError, match=r"\(8, 7, 4\).*\(7, 6\)"):
        estimator.transform(X[:, :, :4])
    with pytest.raises(ValueError, match=r"X\[None\]"):
        estimator.transform(X[0])
    with pytest.raises(ValueError, match=r"infinity at cell \(1, 2, 3\)"):
        estimator.transform(with_infinity())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_seeds_decide_everything(estimator, plant, seed):
    results = []
    for global_seed in (1, 2):
        np.random.seed(global_seed)  # noqa: NPY002
        before = pickle.dumps(np.random.get_state())  # noqa: NPY002
        wanted = {"random_state": seed(3), "init": "random"}
        estimator.set_params(**{name: value for name, value in wanted.items() if name in estimator.get_params()})
        results.append(estimator.fit_transform(plant(noise=0.05)))
        assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    np.testing.assert_array_equal(*results)


def test_nothing_is_printed(estimator, capfd):
    estimator.fit(X).transform(X)
    assert capfd.readouterr() == ("", "")
