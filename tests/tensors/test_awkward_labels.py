"""Inputs on which labels were once lost or misread, each with its right value."""

import datetime
from decimal import Decimal

import cftime
import dask.array
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import tensorly
import xarray
from sklearn.model_selection import cross_val_score

from sktensor_fusion import (
    BTD,
    CPD,
    LSCPD,
    PCWALS,
    SDF,
    CoupledData,
    MultiwayScaler,
    ReceptorModel,
    SparseTensor,
    TensorImputer,
    Tucker,
    UpdatingCPD,
    WeightedTensor,
    io,
    metrics,
    plotting,
)
from sktensor_fusion.constraints import Bounds, Fixed, Polynomial, Smooth, Unimodal
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.fusion import CP, Model
from tests.helpers import assert_close, dense, labelled, normal, planted, random_factors, scrambled, with_gaps

X = labelled(planted(nonnegative=True))
C = labelled(planted((20, 7, 1), noise=0.02, nonnegative=True))[:, :, 0].to_pandas().rename_axis(columns=None)
U = 0.1 + C.abs() * np.abs(normal(C.shape))


def texts(display):
    display.figure_.canvas.draw()
    return {text.get_text() for text in display.figure_.findobj(lambda artist: hasattr(artist, "get_text"))}


def test_two_frames_are_matched_and_name_the_results():
    expected = ReceptorModel(tol=1e-4, random_state=0).fit(WeightedTensor.from_uncertainty(C.values, U.values))
    fit = ReceptorModel(tol=1e-4, random_state=0).fit(WeightedTensor.from_uncertainty(C, U.iloc[::-1, ::-1]))
    assert fit.q_ == pytest.approx(expected.q_)
    assert fit.factor_tables()[1].index.equals(C.columns)
    assert {"g", "s20"} <= texts(plotting.ProfileDisplay.from_estimator(fit))
    assert_close(fit.transform(xarray.DataArray(C)[:, ::-1]), fit.transform(C.values))
    assert type(TensorImputer(CPD(tol=1e-2)).fit_transform(WeightedTensor(C, U))) is np.ndarray


def test_frames_whose_labels_differ_go_by_position_only_if_nothing_contradicts_it():
    for renamed in U.add_suffix("_unc"), U.rename(columns={"g": "G"}):
        with pytest.warns(LabelWarning, match="paired by position"):
            assert_close(WeightedTensor(C, renamed).weights, U.values)
    with pytest.raises(ValueError, match="weights has labels of axis 1, but not 'g'"):
        WeightedTensor(C, U.rename(columns={"g": "G"}).iloc[:, ::-1])
    assert_close(WeightedTensor(C[:5], U.assign(extra=1.0)).weights, U.values[:5])


def test_uncertainties_as_y_are_pointed_out():
    with pytest.warns(UserWarning, match="from_uncertainty"):
        ReceptorModel(tol=1e-3, random_state=0).fit(C, U)


@pytest.mark.parametrize("stored", [lambda X: X, lambda X: X.chunk(2)], ids=["dense", "dask"])
def test_counts_that_lack_a_label_have_zeros_there(stored):
    counts = np.round(3 * X).assign_attrs(unlisted="zero")
    counts[0, :3] = 0
    fit = CPD(random_state=0).fit(counts)
    assert_close(np.asarray(fit.transform(stored(counts[:1, 3:]))), fit.transform(counts)[:1])
    joined = CoupledData({"all": X, "counts": stored(counts[:1, 3:])})["counts"]
    assert_close(getattr(joined, "to_dense", lambda: joined)()[0], counts.values[0])
    regression = LSCPD(1, alpha=0.1, tol=1e-3, random_state=0).fit(counts, np.arange(8))
    assert_close(np.asarray(regression.predict(stored(counts[:1, 3:]))), regression.predict(counts)[:1])
    assert "unlisted" not in MultiwayScaler().fit_transform(counts).attrs


@pytest.mark.parametrize("kind", [CPD, SDF])
def test_a_fixed_frame_is_matched_and_names_the_components(kind):
    factors = random_factors((8, 7, 6), 2)
    known = pd.DataFrame(factors[0], X["sample"].values, ["salt", "soil"]).sort_index()
    fit = kind(constraints={"sample": Fixed(known)}, random_state=0).fit(labelled(dense(factors)))
    assert fit.relative_error_ < 1e-6
    assert all(table.columns.tolist() == ["salt", "soil"] for table in fit.factor_tables().values())
    assert {"salt", "soil"} <= texts(plotting.ComponentsDisplay.from_estimator(fit, components=["soil", 0]))


def test_labelled_bounds_are_matched_to_one_another():
    lower = pd.DataFrame({"low": 0.0, "high": 5.0}, X["antigen"].values)
    fit = CPD(constraints={"antigen": Bounds(lower, (lower + 1).iloc[::-1, ::-1])}, max_iter=2, tol=0, alpha=1e-3)
    assert np.all((fit.fit(X).factors_[1] >= lower.values) & (fit.factors_[1] <= lower.values + 1))


DAYS = {
    "zoned": pd.date_range("2026-03-26", periods=6, tz="Europe/Oslo"),
    "repeated hour": pd.date_range("2026-10-25", periods=6, freq="h", tz="Europe/Oslo"),
    "calendar": [cftime.Datetime360Day(2026, 2, day) for day in range(25, 31)],
    "decimal": [Decimal(day) / 10 for day in range(6)],
    "period": pd.period_range("2026-01", periods=6, freq="M"),
    "interval": pd.interval_range(0, 6),
}


@pytest.mark.parametrize("name", DAYS)
def test_labels_of_any_kind_are_kept_matched_drawn_and_saved(name, tmp_path):
    data = X.assign_coords(day=DAYS[name])
    scaler = MultiwayScaler().fit(data)
    assert list(scaler.axis_labels_["day"]) == list(DAYS[name])
    found = scaler.transform(data.isel(day=[5, 4, 3, 1, 0]))
    assert list(found.indexes["day"]) == list(DAYS[name])
    assert_close(found.values, np.where(np.arange(6) == 2, np.nan, scaler.transform(X.values)))
    fit = CPD(random_state=0).fit(data)
    assert "day" in texts(plotting.ComponentsDisplay.from_estimator(fit))
    io.save(fit, tmp_path / "fit")
    assert_close(io.load(tmp_path / "fit").transform(data[:, :, ::-1]), fit.transform(X.values))


def test_times_are_matched_across_their_types():
    days = pd.date_range("2026-01-01", periods=6)
    fit = CPD(random_state=0).fit(X.assign_coords(day=days))
    expected = fit.transform(X.values)
    assert_close(fit.transform(X.assign_coords(day=[day.date() for day in days])[:, :, ::-1]), expected)
    with pytest.warns(LabelWarning, match="taken as UTC"):
        assert_close(fit.transform(X.assign_coords(day=days.tz_localize("UTC").tz_convert("Asia/Tokyo"))), expected)


def test_stacked_levels_and_units_reach_tables_and_plots():
    data = xarray.DataArray(X.values[:, :6].reshape(8, 2, 3, 6), dims=("sample", "site", "depth", "day"))
    data = data.assign_coords(site=["b", "a"], depth=[5, 1, 3], day=("day", range(6), {"units": "d"}))
    stacked = data.stack(place=("site", "depth"))
    fit = CPD(random_state=0).fit(stacked)
    tables = fit.factor_tables()
    assert (tables["place"].index.names, tables["day"].attrs) == (["site", "depth"], {"units": "d"})
    assert {"day (d)", "b, 5"} <= texts(plotting.ComponentsDisplay.from_estimator(fit))
    filled = TensorImputer(CPD(random_state=0)).fit(stacked).transform(stacked[:, 1:, :0:-1])
    xarray.testing.assert_allclose(filled, stacked, atol=1e-6)
    assert filled["day"].attrs == {"units": "d"}


def test_tied_axes_are_joined_by_label():
    scores, shared = normal(6), 1 + np.abs(normal(5, seed=1))
    labels = {"trial": range(6), "i": list("abcde"), "j": list("abcde")}
    whole = xarray.DataArray(np.einsum("t,i,j->tij", scores, shared, shared), labels)
    pairs = whole.where(whole.i < whole.j)[:, :-1, 1:]
    fit = PCWALS(1, symmetry=(("i", "j"),), random_state=0).fit(pairs)
    assert_close(fit.model_.to_dense(), whole.values, 1e-6)
    assert_close(fit.transform(pairs), fit.transform(whole), 1e-6)
    assert PCWALS(1, random_state=0).fit(whole[:, :, ::-1]).symmetry_ == ((1, 2),)
    with pytest.raises(ValueError, match="one factor, A, but their labels differ"):
        SDF(1, model=Model(X=CP("T", "A", "A"))).fit(whole[:, :, ::-1])


def test_row_numbers_are_not_taken_for_labels():
    data = labelled(normal((60, 3, 2))).assign_coords(sample=np.arange(1, 61))
    y, regression = data.values[:, 0, 0], LSCPD(1, random_state=0)
    assert_close(cross_val_score(regression, data, pd.Series(y)), cross_val_score(regression, data, y))
    backwards = pd.Series(y, np.arange(1, 61))[::-1]
    with pytest.warns(LabelWarning, match="could be row numbers.*paired by label"):
        assert regression.fit(data, backwards).relative_error_ < 1e-8
    assert regression.fit(data, backwards.rename_axis("sample")).relative_error_ < 1e-8
    with pytest.warns(LabelWarning, match="paired by position"):
        assert regression.fit(data.assign_coords(sample=np.arange(60)[::-1]), pd.Series(y)).relative_error_ < 1e-8


@pytest.mark.parametrize("constraint", [Unimodal(), Smooth(), Polynomial(2)], ids=repr)
@pytest.mark.parametrize(
    "labels",
    [[f"day{n}" for n in range(7, 13)], [f"{month}/15/2024" for month in range(7, 13)], [1.0, 5, 10, 50, 100, 500]],
)
def test_a_constraint_on_order_warns_of_labels_out_of_order(constraint, labels):
    fit, data = CPD(constraints={"day": constraint}, max_iter=1, tol=0, alpha=1e-3), X.assign_coords(day=labels)
    fit.fit(data)
    with pytest.warns(LabelWarning, match="not in their natural one"):
        fit.fit(data.sel(day=sorted(labels, key=str)))


def test_fits_of_other_samples_are_pointed_out():
    data = planted((60, 7, 6), noise=0.01, nonnegative=True)
    first, second = (CPD(random_state=0).fit(half) for half in (data[:30], data[30:]))
    for compare in metrics.match_components, plotting.ComparisonDisplay.from_estimator:
        with pytest.warns(LabelWarning, match=r"axes=\[1, 2\]"):
            compare(first, second)
    assert metrics.match_components(first, second, axes=[1, 2]).congruence.min() > 0.999


@pytest.mark.parametrize(
    ("by_name", "by_number"),
    [
        *(
            (kind(constraints={"day": "nonnegative"}), kind(constraints={2: "nonnegative"}))
            for kind in (CPD, BTD, SDF, UpdatingCPD)
        ),
        (ReceptorModel(constraints={"day": Smooth()}), ReceptorModel(constraints={2: Smooth()})),
        (LSCPD(1, alpha=0.1, constraints={"day": "nonnegative"}), LSCPD(1, alpha=0.1, constraints={1: "nonnegative"})),
        (MultiwayScaler("sample", scale=["day", 1]), MultiwayScaler(0, scale=[2, 1])),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")
def test_axes_can_be_named(by_name, by_number):
    options = {"random_state": 0, "max_iter": 3, "tol": 0} if "tol" in by_name.get_params() else {}
    found, expected = (each.set_params(**options).fit_transform(X, np.arange(8.0)) for each in (by_name, by_number))
    assert_close(np.asarray(found), np.asarray(expected), 0)
    with pytest.raises(ValueError, match=r"names axis 'day'"):
        by_name.fit(X.rename(day="hour"), np.arange(8.0))


@pytest.mark.parametrize("kind", [CPD, Tucker, ReceptorModel, SDF])
def test_a_warm_start_follows_the_labels(kind):
    fit = kind(warm_start=True, tol=1e-12, random_state=0).fit(X).set_params(max_iter=1, tol=0)
    assert fit.fit(scrambled(X).transpose(*X.dims)).relative_error_ < 1e-5


def test_components_can_be_named(tmp_path):
    fit = CPD(random_state=0).fit(X).name_components(["US$ 5% to 10$", "soil"]).name_components({"soil": "dust"})
    io.save(fit, tmp_path / "fit")
    scores = io.load(tmp_path / "fit").set_output(transform="pandas").transform(X)
    assert scores.columns.tolist() == ["US$ 5% to 10$", "dust"]
    assert_close(fit.inverse_transform(scores.iloc[:, ::-1]), X.values, 1e-8)
    assert r"US\$ 5% to 10\$" in texts(plotting.ComponentsDisplay.from_estimator(fit))
    assert fit.fit(X).component_names_ is None
    with pytest.raises(ValueError, match="2 different strings"):
        fit.name_components(["a", "a"])
    terms = BTD(max_iter=2, tol=0, alpha=1e-3, random_state=0).fit(X).name_components(["a", "b"])
    assert terms.factor_tables()["day"].columns.tolist() == ["a 0", "a 1", "b 0", "b 1"]
    assert r"\$ to \$" in texts(plotting.ProfileDisplay.from_estimator(terms, names=["$ to $", "^_"]))


@pytest.mark.parametrize("step", [MultiwayScaler(), TensorImputer(CPD(random_state=0))], ids=repr)
def test_the_global_output_setting_applies_only_to_matrices(step):
    gappy = with_gaps(X.values, 0.1)
    with sklearn.config_context(transform_output="pandas"):
        tensor, matrix = step.fit_transform(gappy), step.fit_transform(C)
    assert_close(tensor, step.fit_transform(gappy))
    assert matrix.index.equals(C.index)
    assert matrix.columns.equals(C.columns)


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.astype("Float64"),
        lambda frame: frame.astype(object).where(frame.notna(), pd.NA),
        lambda frame: frame.astype({"g": pd.SparseDtype(float, 0)}),
        lambda frame: frame.map(Decimal),
        lambda frame: pl.DataFrame(frame.to_dict("list")).fill_nan(None),
    ],
)
def test_frames_of_any_kind_are_read(form):
    gappy = C.mask(normal(C.shape) > 1.5)
    assert_close(WeightedTensor(form(gappy), 1).to_dense(), gappy.values)
    fit = CPD(1, random_state=0).fit(form(gappy))
    assert_close(fit.transform(form(gappy)), CPD(1, random_state=0).fit_transform(gappy.values), 1e-6)
    assert fit.factor_tables()[1].index.equals(C.columns)


def test_polars_frames_are_matched_and_sparse_frames_stay_sparse():
    values, weights = (pl.DataFrame(frame.to_dict("list")) for frame in (C, U))
    assert_close(WeightedTensor(values, weights[:, ::-1]).weights, U.values)
    sparse = C.where(C > 0.5, 0).astype(pd.SparseDtype(float, 0))
    assert isinstance(MultiwayScaler(None).fit_transform(sparse), SparseTensor)


def test_bfloat16_is_read():
    values = X.values.astype(ml_dtypes.bfloat16)
    for data in values, dask.array.from_array(values):
        assert_close(
            CPD(random_state=0).fit(data).weights_, CPD(random_state=0).fit(values.astype(float)).weights_, 1e-6
        )


@pytest.mark.parametrize("read", [CPD(1).fit, lambda values: WeightedTensor(values, 1)])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (C.assign(when=pd.Timestamp("2026-01-01")), "Column 'when'.*dates"),
        (C.assign(when=pd.Timestamp("2026-01-01", tz="UTC")), "Column 'when'.*Timestamp"),
        (C.assign(site="north"), "Column 'site'.*'north'"),
        (pl.DataFrame({"when": [datetime.date(2026, 1, 1)], "x": [1.0]}), "Column 'when'.*dates"),
        (np.ones((3, 2), "m8[s]"), "durations"),
        (np.array([[np.timedelta64(1, "s"), 1.0]] * 2, object).reshape(2, 2, 1), "must hold numbers"),
    ],
)
def test_what_is_not_a_number_does_not_become_one(read, values, message):
    with pytest.raises(ValueError, match=message):
        read(values)


def test_text_that_spells_numbers_is_pointed_out():
    with pytest.warns(UserWarning, match="Column 'id' of X holds text"):
        CPD(1).fit(C.assign(id="007"))


@pytest.mark.parametrize(("codes", "cells"), [([-999], 1), ([9999.9, -888], 2), ([1e30], 1), ([-1234.5], 3)])
def test_a_sentinel_is_pointed_out(codes, cells):
    data, scaler = X.values.copy(), MultiwayScaler().fit(X.values)
    data.flat[:cells] = np.resize(codes, cells)
    for read in MultiwayScaler().fit, scaler.transform, lambda data: scaler.transform(WeightedTensor(data, 2)):
        with pytest.warns(UserWarning, match=f"value {min(codes):g}.*NaN".replace("+", r"\+")):
            read(data)
    scaler.transform(WeightedTensor(data, np.arange(data.size).reshape(data.shape) >= cells))


@pytest.mark.parametrize(
    "values",
    [np.arange(1000.0), np.arange(1000) % 2, np.append(np.zeros(900), 1e3 + np.arange(100)), 1e25 * normal(1000)],
)
def test_ordinary_extremes_are_no_sentinels(values):
    assert MultiwayScaler().fit(values.reshape(10, 10, 10)).n_samples_seen_ == 10


def test_a_negative_code_is_found_beside_wide_data_and_in_targets():
    wide = np.linspace(-5, 1500, 1000)
    wide[7] = -999
    with pytest.warns(UserWarning, match="X has the value -999"):
        MultiwayScaler().fit(wide.reshape(10, 10, 10))
    with pytest.warns(UserWarning, match="y has the value -999"):
        LSCPD(1, alpha=0.1, max_iter=1, tol=0).fit(X, wide[:8])
    LSCPD(1, alpha=0.1, max_iter=1, tol=0).fit(X, wide[:8], sample_weight=wide[:8] != -999)  # It is not fitted.
    MultiwayScaler().fit(np.append(np.arange(999) % 40, 99).reshape(10, 10, 10))


def test_a_code_is_found_behind_another_value_that_recurs():
    values = np.linspace(0, 1, 1000)
    values[:3], values[3] = 5000, 999
    with pytest.warns(UserWarning, match="X has the value 999 and 5000"):
        MultiwayScaler().fit(values.reshape(10, 10, 10))


def test_counts_whose_zeros_cannot_be_filled_in_say_so():
    counts = np.round(3 * X).assign_attrs(unlisted="zero")
    for moved in np.log10(counts + 1e-3), np.log(counts + 2), counts - 0.25:
        with pytest.warns(LabelWarning, match="shifted or logged"):
            MultiwayScaler().fit(moved.assign_attrs(counts.attrs))
    scaler = MultiwayScaler().fit(np.log1p(counts).assign_attrs(counts.attrs))
    with pytest.warns(LabelWarning, match="no weights for them"):
        assert np.isnan(scaler.transform(WeightedTensor(counts[:, 1:], 2)).to_dense()[:, 0]).all()


def test_integer_labels_that_are_shifted_are_no_row_numbers():
    spectra = C.set_axis(range(250, 320, 10), axis=1)
    with pytest.raises(ValueError, match="not 250"):
        WeightedTensor(spectra, U.set_axis(range(260, 330, 10), axis=1))
    with pytest.warns(LabelWarning, match="could be row numbers"):
        LSCPD(1, alpha=0.1, max_iter=1, tol=0).fit(X.assign_coords(sample=range(8)), pd.Series(normal(8), range(1, 9)))


def test_data_arrays_of_uncertainties_name_the_label_that_they_lack():
    values, sigma = xarray.DataArray(C), xarray.DataArray(U)
    with pytest.warns(LabelWarning, match="paired by position"):
        WeightedTensor.from_uncertainty(values, xarray.DataArray(U.add_suffix("_unc")))
    with pytest.raises(ValueError, match="but not 'g'"):
        WeightedTensor.from_uncertainty(values, sigma[:, 1:])
    assert not WeightedTensor.from_uncertainty(values.where(values.dim_1 != "g"), sigma[:, 1:]).weights[:, 0].any()


def test_a_frame_is_checked_without_a_warning_against_any_labelled_fit():
    fit = CPD(1, random_state=0).fit(WeightedTensor(C, U))
    assert_close(fit.transform(C), fit.transform(C.values))
    with pytest.raises(ValueError, match="Give them in that order"):
        fit.transform(C.iloc[:, ::-1])


def test_a_start_of_tensorly_is_taken_as_it_is():
    start = tensorly.cp_tensor.CPTensor(CPD(random_state=0).fit(X).model_)
    assert CPD(init=start, max_iter=1, tol=0).fit(X).relative_error_ < 1e-8
