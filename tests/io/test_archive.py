import datetime
import decimal
import json
import os
import pickle
import zipfile
import zoneinfo

import cftime
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import sktensor_fusion
from sktensor_fusion import CPD, LSCPD, SDF, UpdatingCPD, constraints
from sktensor_fusion.io import _schema, load, save
from tests.helpers import assert_close, labelled, planted
from tests.io.zoo import SAVED, ZOO, X, assert_gives_what_it_gave, fitted, results


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "model.sktf"


def reloaded(estimator, path, **options):
    save(estimator, path)
    return load(path, **options)


def rewrite_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", ZOO)
def test_a_round_trip_changes_nothing(name, path):
    estimator = fitted(name)
    twin, written = reloaded(estimator, path), path.read_bytes()
    assert (repr(twin), vars(twin).keys()) == (repr(estimator), vars(estimator).keys())
    save(twin, path)
    assert path.read_bytes() == written
    np.testing.assert_allclose(results(name, twin, X), results(name, estimator, X), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/*.sktf")), ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_files_of_every_version_give_what_they_gave(file):
    estimator = load(file)
    assert_gives_what_it_gave(estimator, file)
    assert vars(estimator).keys() == vars(fitted(file.stem)).keys()


def test_every_estimator_has_a_file_of_the_present_version():
    kinds = {type(load(file)).__name__ for file in (SAVED / f"v{_schema.VERSION}").glob("*.sktf")}
    public = {name for name in sktensor_fusion.__all__ if hasattr(getattr(sktensor_fusion, name), "fit")}
    assert kinds == public | {"Pipeline"} == set(_schema.ESTIMATORS)


def test_a_resumed_stream_is_one_never_stopped(path):
    data, stream = planted((30, 7, 6), noise=0.1), UpdatingCPD("auto", forgetting=0.9, random_state=0)
    resumed = UpdatingCPD(**stream.get_params())
    for index in range(len(data)):
        resumed = reloaded(resumed.partial_fit(data[[index]]), path)
        np.testing.assert_allclose(resumed.factors_[1], stream.partial_fit(data[[index]]).factors_[1], atol=1e-12)


def test_a_loaded_model_of_the_language_can_be_fitted_again(path):
    estimator = fitted("SDF-language")
    assert reloaded(estimator, path).fit(ZOO["SDF"][1](X)).relative_error_ == estimator.relative_error_


LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.complex_numbers(),
    st.text(),
    st.dates(),
    st.datetimes().map(lambda time: time.replace(fold=0)),
    st.timedeltas(),
    st.floats(width=32).map(np.float32),
    arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0, max_side=3)),
)


@pytest.mark.slow
@given(
    st.recursive(
        LEAVES, lambda s: st.lists(s) | st.tuples(s, s) | st.dictionaries(st.integers() | st.text(), s), max_leaves=6
    )
)
def test_any_plain_parameter_comes_back(path, value):
    assert repr(reloaded(CPD(init=value), path).init) == repr(value)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2026-03-27", periods=6),
        pd.date_range("2026-03-27", periods=6, tz="Europe/Oslo"),
        pd.period_range("2026-01", periods=6, freq="M"),
        pd.interval_range(0, 6),
        [datetime.date(2026, 1, day) for day in range(1, 7)],
        [("a", number) for number in range(6)],
        [("a", day) for day in pd.date_range("2026-03-27", periods=6, tz="Europe/Oslo")],
        [cftime.Datetime360Day(2026, 2, day) for day in range(25, 31)],
        [decimal.Decimal(number) / 10 for number in range(6)],
        ["é", 1, 2.5, "", "x", "y"],
    ],
)
def test_labels_come_back(labels, path):
    data = sktensor_fusion.WeightedTensor(X, 1, labels={"sample": None, "antigen": None, "day": labels})
    fit = CPD(random_state=0).fit(data)
    pd.testing.assert_frame_equal(reloaded(fit, path).factor_tables()["day"], fit.factor_tables()["day"])


@pytest.mark.parametrize(
    "label",
    [
        cftime.DatetimeNoLeap(1, 2, 28, 6, 30, 1, 5),
        cftime.DatetimeGregorian(1500, 2, 29),
        cftime.datetime(2026, 2, 30, calendar="360_day"),
        decimal.Decimal("0.10"),
        datetime.datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=zoneinfo.ZoneInfo("Europe/Oslo")),
        pd.Timestamp("2026-07-01 12:00", tz="Europe/Oslo"),
        ("a", pd.Timedelta(1, "ns"), pd.NaT, pd.NA),
    ],
    ids=repr,
)
def test_a_label_keeps_its_class_its_calendar_and_its_zone(label, path):
    assert repr(reloaded(CPD(init=[label]), path).init) == repr([label])


@pytest.mark.parametrize(
    "seed", [np.random.default_rng(1), np.random.RandomState(1), np.random.Generator(np.random.SFC64(1))]
)
def test_generators_keep_their_state(seed, path):
    assert reloaded(CPD(random_state=seed), path).random_state.random() == seed.random()


def test_settings_models_and_foreign_values(path):
    with sklearn.config_context(enable_metadata_routing=True):
        regressor = reloaded(LSCPD().set_fit_request(sample_weight="w"), path)
        assert regressor.get_metadata_routing().fit.requests == {"sample_weight": "w"}
    fit = CPD(init=tensorly.random.random_cp(X.shape, 2, random_state=0)).set_output(transform="pandas")
    assert reloaded(fit, path).fit_transform(labelled(X)).index[0] == "s8"
    assert_close(reloaded(fit.fit(X).model_, path).to_dense(), fit.model_.to_dense(), 0)
    mapped = reloaded(CPD(constraints=constraints.LinearMap(scipy.sparse.eye_array(3))), path)
    assert_close(next(iter(mapped.constraints.get_params().values())).toarray(), np.eye(3))


class Scaled(constraints.Structure):
    def __init__(self, gain=1.0):
        self.gain = gain

    def expand(self, z):
        return self.gain * z

    def jacobian_product(self, z, dz):
        return self.gain * dz

    adjoint = jacobian_product


def test_code_of_the_user_is_saved_by_name(path):
    fit = SDF(constraints={1: Scaled(2.0), 2: constraints.Entrywise(np.sinh, np.cosh)}, tol=1e-2, random_state=0).fit(X)
    twin = reloaded(fit, path, custom=[Scaled, np.sinh, np.cosh])
    assert twin.fit(X).relative_error_ == fit.relative_error_
    with pytest.raises(ValueError, match=r"uses Scaled.*in custom"):
        load(path)


@pytest.mark.parametrize(
    ("refused", "message"),
    [
        (CPD(constraints=constraints.Entrywise(lambda z: z, np.ones_like)), r"CPD.constraints.\w+ holds the function"),
        (make_pipeline(CPD(), Ridge()), "holds a Ridge, which cannot be saved"),
        (Ridge(), "estimator must be"),
    ],
)
def test_a_refusal_leaves_the_old_file(refused, message, path):
    save(CPD(7), path)
    with pytest.raises(ValueError, match=message):
        save(refused, path)
    assert load(path).n_components == 7


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fail(descriptor):
        raise KeyboardInterrupt

    save(CPD(7), tmp_path / "model")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(KeyboardInterrupt):
        save(CPD(8), tmp_path / "model")
    assert [load(file).n_components for file in tmp_path.iterdir()] == [7]


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_is_refused_unless_it_changes_nothing(path, place, byte):
    original = (SAVED / "v1" / "UpdatingCPD.sktf").read_bytes()
    at = int(place * len(original))
    save(load(SAVED / "v1" / "UpdatingCPD.sktf"), path)
    expected = path.read_bytes()
    for damaged in original[:at], original[:at] + bytes([byte]) + original[at + 1 :]:
        path.write_bytes(damaged)
        try:
            save(load(path), path)
        except ValueError as error:
            assert "is damaged" in str(error)  # noqa: PT017
        else:
            assert path.read_bytes() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.update(version=99), "version 99.*Upgrade"),
        (lambda manifest: manifest["content"].update(type="builtins.print"), "damaged"),
        (lambda manifest: manifest["content"]["state"].update(transform=1), "replace the method"),
    ],
)
def test_newer_and_foreign_content_is_refused(change, message, path):
    save(CPD(), path)
    rewrite_manifest(path, change)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_pickle_is_refused(path):
    path.write_bytes(pickle.dumps(CPD()))
    with pytest.raises(ValueError, match="not written by save"):
        load(path)
