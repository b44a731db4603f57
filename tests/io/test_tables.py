from io import StringIO

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sktensor_fusion import IncompleteTensor, SparseTensor, WeightedTensor
from sktensor_fusion.io import from_dataframe, to_dataframe
from tests.helpers import labelled, planted, with_gaps

CSV = "mouse,day,mass\nb,1,21.5\na,7,20.25\na,1,19\n"
CLEAN = xarray.DataArray(
    [[19, 20.25], [21.5, np.nan]], {"mouse": np.array(["a", "b"], object), "day": [1, 7]}, name="mass"
)


def read(text, reading=None, **options):
    return from_dataframe(pd.read_csv(StringIO(text), **reading or {}), ["mouse", "day"], "mass", **options)


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        (CSV, {}),
        (CSV, {"index_col": [0, 1]}),
        (CSV, {"dtype": {"mass": str, "mouse": "category"}}),
        (CSV, {"dtype_backend": "numpy_nullable"}),
        (CSV.replace(",", " , "), {}),
        (CSV.replace("b,", " b ,"), {}),
        (CSV.replace("a,7", "a ,7"), {"dtype": {"mouse": "category"}}),
        (CSV + ",,\n,,\n", {}),
        (CSV + " , , \n", {}),
        (CSV.replace(",7,", ",7\u00a0,").replace("19", "19\u00a0"), {}),
        (CSV.replace("\n", ",\n").replace("mass,", "mass"), {}),
        (CSV.replace("\n", ",,\n").replace("mass,,", "mass"), {}),
        (CSV.replace(",", ";").replace(".", ","), {"sep": ";"}),
        (CSV + "b,7, \n", {}),
        (CSV + "b,7,NA\n", {"dtype_backend": "numpy_nullable"}),
    ],
)
def test_ordinary_variations(text, reading):
    X = read(text, reading)
    xarray.testing.assert_identical(X, CLEAN)
    assert X["day"].dtype == int


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("20.25", '"20,25"'), "Column 'mass', row 1: '20,25' has a decimal mark.*decimal=','"),
        ('mouse,day,mass\na,1,"1,234"\n', "row 0: '1,234' has a decimal mark that is in doubt"),
        (CSV.replace("19", "<LOD"), "Column 'mass', row 2: '<LOD' is text.*na_values"),
        (CSV.replace("19", "inf"), "row 2: inf is not finite"),
        (CSV + "b,1,3\n", "Rows 0, 3 are both for mouse='b', day=1.*aggregate"),
        (CSV + ",1,3\n", "Column 'mouse', row 3: .* is no label"),
        (CSV.replace(",", ";"), "no column 'mouse'.*sep=';'"),
        (CSV.replace("mass", "Mass"), "no column 'mass', only 'mouse', 'day', 'Mass'"),
        ("mouse,day,mass\n", "no rows"),
    ],
)
def test_messages_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_aggregates_leave_blank_cells_unknown():
    text = CSV + "b,1,0.5\nb,1,\nb,7,\n"
    np.testing.assert_array_equal(read(text, aggregate="sum")[1], [22, np.nan])
    np.testing.assert_array_equal(read(text, aggregate=lambda values: values.min())[1], [0.5, np.nan])
    with pytest.raises(ValueError, match="aggregate must"):
        read(text, aggregate="nonsense")


def test_the_form_follows_the_density():
    df = pd.DataFrame({"a": range(200), "b": range(200), "v": 2.0, "w": 3.0})
    assert isinstance(from_dataframe(df, ["a", "b"], "v"), IncompleteTensor)
    assert isinstance(from_dataframe(df, ["a", "b"], "v", unlisted="zero"), SparseTensor)
    assert from_dataframe(df[:2], ["a", "b"], "v", unlisted="zero").values.tolist() == [[2, 0], [0, 2]]
    for part, kind in (df, IncompleteTensor), (df[:5], WeightedTensor):
        X = from_dataframe(part, ["a", "b"], "v", weight="w")
        assert isinstance(X, kind)
        pd.testing.assert_frame_equal(to_dataframe(X, value="v", weight="w"), part)


def test_text_labels_keep_their_order():
    X = labelled(with_gaps(planted().astype("f"))).sortby("day")
    again = from_dataframe(to_dataframe(X), X.dims, "level")
    xarray.testing.assert_identical(again, X)
    assert again.dtype == X.dtype
    assert list(to_dataframe(np.ones((2, 2)))) == ["axis_0", "axis_1", "value"]


NAMES = st.text("abé1", min_size=1, max_size=2)


@given(
    st.dictionaries(
        st.tuples(NAMES, st.integers(-3, 3), st.dates()),
        arrays.from_dtype(np.dtype(float), allow_nan=False, allow_infinity=False),
        min_size=1,
    )
)
def test_round_trips(cells):
    df = pd.DataFrame([(*cell, value) for cell, value in cells.items()], columns=["a", "b", "c", "v"])
    back = to_dataframe(from_dataframe(df, ["a", "b", "c"], "v"), value="v")
    assert {tuple(row[:3]): row[3] for row in back.itertuples(index=False)} == cells


@pytest.mark.parametrize(
    ("text", "message"),
    [(CSV + "B,7,1\n", "look-alike labels 'B' and 'b'"), (CSV.replace(",7,", ',"7,5",'), "'day' has decimal commas")],
)
def test_doubtful_labels_are_kept_with_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text).count() == text.count("\n") - 1


def test_numeric_labels_stay_numbers_after_a_row_of_spaces():
    text = "mouse,day,mass\na,10,3\n , , \na,1,1\na,2,2\n"
    assert read(text)["day"].values.tolist() == [1, 2, 10]
    as_text = read(text.replace(" , , \n", ""), {"dtype": {"day": str}}, sort="text")
    assert as_text["day"].values.tolist() == ["1", "10", "2"]


def test_shifted_columns_that_could_be_meant_get_a_warning():
    with pytest.warns(UserWarning, match="index_col=False"):
        read("mouse,day,mass\n7,1,5,\n8,1,6,\n")


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1,5", "1.234,5", "\u22123,5", "1.234"], [1.5, 1234.5, -3.5, 1234]),
        (["1,234", "\u22123.5", "1 234.5", "1.234"], [1234, -3.5, 1234.5, 1.234]),
        (["1.234", "2", "3", "4"], [1.234, 2, 3, 4]),
    ],
)
def test_values_as_people_spell_them(texts, expected):
    df = pd.DataFrame({"a": 0, "b": range(4), "v": texts})
    assert from_dataframe(df, ["a", "b"], "v").values.tolist() == [expected]


def labels_in_order(labels, **options):
    df = pd.DataFrame({"a": 0, "b": labels, "v": np.arange(len(labels))})
    X = from_dataframe(df, ["a", "b"], "v", **options)
    assert [labels[int(at)] for at in X.values[0]] == X["b"].values.tolist()
    return X["b"].values.tolist()


@pytest.mark.parametrize(
    "natural",
    [
        [f"day{n}" for n in range(1, 13)],
        ["baseline", "week 2", "week 10"],
        ["12/20/2023", "1/15/2024", "2/1/2024", "10/3/2024"],
        ["31 Jan 2024", "2 Feb 2024"],
        ["-2", "-1", "0.25", "0.5", "10"],
        ["dose 0.25", "dose 0.5", "dose 2", "dose 10"],
        ["s-1", "s-2", "s-10"],
        ["v1.2.9", "v1.2.10"],
        ["Jan", "Feb", "Mar"],
        ["9:00", "10:00"],
        ["Dec-23", "Jan-24", "Feb-24"],
        ["15-Jan", "1-Feb"],
        ["D-14", "D-7", "D0", "D7", "D14"],
        ["15min", "1h", "1d"],
        ["12:30 AM", "9:00 AM", "1:00 PM"],
    ],
)
def test_labels_out_of_their_natural_order(natural):
    labels = natural[::-1]
    with pytest.warns(UserWarning, match="sorted as text.*sort='natural'"):
        assert labels_in_order(labels) == sorted(labels)
    assert labels_in_order(labels, sort="text") == sorted(labels)
    assert labels_in_order(labels, sort="natural") == natural
    assert labels_in_order(labels, sort="none") == labels


def test_names_that_are_no_sequence_get_no_warning():
    labels = ["124-Trimethylbenzene", "23-Dimethylbutane", "Zn", "pH", "s01", "s10"]
    assert labels_in_order(labels) == labels


def test_ambiguous_dates_are_not_put_in_order():
    with pytest.raises(ValueError, match="whether the day or the month is first"):
        labels_in_order(["1/2/2024", "2/1/2024"], sort="natural")
    with pytest.raises(ValueError, match="or on the century"):
        labels_in_order(["1/31/65", "1/31/70"], sort="natural")


WIDE = pd.DataFrame({"site": ["b", "a", "a"], "day": [1, 1, 2], "Zn": [1.0, 2, np.nan], "Cu": [4, 5, 6]})


def test_wide_tables():
    X = from_dataframe(WIDE, ["site", "day", "metal"])
    assert X["metal"].values.tolist() == ["Zn", "Cu"]
    np.testing.assert_array_equal(X, [[[2, 5], [np.nan, 6]], [[1, 4], [np.nan, np.nan]]])
    chosen = from_dataframe(WIDE.assign(note="x"), ["metal", "site", "day"], ["Cu", "Zn"])
    xarray.testing.assert_identical(chosen, X.transpose("metal", ...)[::-1])
    np.testing.assert_array_equal(from_dataframe(WIDE, ["site", "metal"], ["Cu"], aggregate="sum"), [[11], [4]])
    matrix = from_dataframe(pd.DataFrame([[1, 2], [3, 4]], ["y", "x"], [300, 250]), ["sample", "nm"])
    assert matrix.to_pandas().to_dict() == {250: {"x": 4, "y": 2}, 300: {"x": 3, "y": 1}}


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((["site", "day"], ["Zn", "Cu"]), {}, "Add a name for it"),
        ((["site", "dya"],), {}, "No column is named 'dya'"),
        ((["day", "metal"],), {}, "Column 'site', row 0 .* list the others as value"),
        ((["place", "metal"],), {}, "no column 'place'"),
        ((["site", "metal"], ["Fe"]), {}, "no column 'Fe'"),
        ((["site", "metal"], ["Zn"]), {"weight": "Cu"}, "weight needs one column"),
        ((["site", "day"],), {"aggregate": "mean"}, "can only be counted"),
        ((["site", "day"], "Zn"), {"sort": True}, "sort must be"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        from_dataframe(WIDE, *arguments, **options)


def test_rows_are_counted_if_there_is_no_value():
    events = pd.DataFrame({"user": list("abaa"), "item": list("xyxy")})
    X = from_dataframe(events, ["user", "item"])
    assert X.values.tolist() == [[2, 1], [0, 1]]
    assert X.attrs == {"unlisted": "zero"}
    assert isinstance(from_dataframe(pd.DataFrame({"a": range(200), "b": range(200)}), ["a", "b"]), SparseTensor)
    with pytest.warns(UserWarning, match="Pass value='Cu'"):
        from_dataframe(WIDE, ["site", "day"])
    assert from_dataframe(WIDE, ["site", "day"], aggregate="count").sum() == 3


def test_dense_counts_say_what_is_unlisted():
    assert read(CSV, unlisted="zero").attrs == {"unlisted": "zero"}
    assert read(CSV).attrs == {}


TYPED = pd.DataFrame(
    {
        "time": pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo", unit="us")[[2, 0, 1]],
        "dose": pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
        "id": [2**60 + 1, 2**60, 2**60],
        "v": [1.0, np.nan, 3],
    }
)


def as_polars(df):
    return pl.from_pandas(df).with_columns(pl.col("dose").cast(pl.String).cast(pl.Enum(["low", "high"])))


@pytest.mark.parametrize("convert", [as_polars, lambda df: as_polars(df).lazy(), pa.Table.from_pandas])
def test_other_libraries_give_what_pandas_does(convert):
    for arguments in (["time", "dose", "id"], "v"), (["time", "dose", "id", "kind"],):
        X = from_dataframe(convert(TYPED), *arguments)
        xarray.testing.assert_identical(X, from_dataframe(TYPED, *arguments))
    assert X["dose"].values.tolist() == ["low", "high"]
    assert [str(time) for time in X.indexes["time"][::2]] == ["2024-03-30 00:00:00+01:00", "2024-04-01 00:00:00+02:00"]
    with pytest.raises(ValueError, match="no column 'V', only 'time'"):
        from_dataframe(convert(TYPED), ["time", "dose"], "V")


def test_a_blank_row_of_polars_leaves_long_identifiers_whole():
    df = pl.DataFrame({"id": [2**60 + 1, None, 2**60], "b": ["x", None, "x"], "v": [1, None, 2]})
    assert from_dataframe(df, ["id", "b"], "v")["id"].values.tolist() == [2**60, 2**60 + 1]
    with pytest.raises(ValueError, match=r"got str\. To read a file, use read_table"):
        from_dataframe("table.csv", ["id", "b"], "v")


@pytest.mark.parametrize("arguments", [(["site", "day", "metal"],), (["day", "site"], None)])
def test_dask_takes_wide_tables_and_lists(arguments):
    df = WIDE if len(arguments) == 1 else WIDE[["day", "site"]].iloc[[0, 2, 1, 2]].reset_index(drop=True)
    found = from_dataframe(dask.dataframe.from_pandas(df, npartitions=2), *arguments)
    np.testing.assert_array_equal(found.to_dense(), from_dataframe(df, *arguments))


@pytest.mark.parametrize("parts", [[[0, 1, 2, 3]], [[0, 1], [2, 3]], [[3, 0], [2, 1]], [[3], [2], [0], [1]]])
def test_the_order_of_categories_does_not_depend_on_the_partitions(parts):
    df = pd.DataFrame({"mouse": list("dbbd"), "dose": ["mid", "low", "high", "top"], "v": [1.0, 2, 3, 4]})
    table = dask.dataframe.from_map(df.take, parts, meta=df[:0])
    stated = pd.CategoricalDtype(["low", "mid", "high", "top"])
    for dtype in "category", stated:
        types = {"mouse": "category", "dose": dtype}
        found = from_dataframe(table.astype(types), ["mouse", "dose"], "v")
        expected = from_dataframe(df.astype(types), ["mouse", "dose"], "v")
        assert [own.tolist() for own in found.labels.values()] == [own.tolist() for own in expected.indexes.values()]
        np.testing.assert_array_equal(found.to_dense(), expected)


def test_zeros_gaps_and_units_survive_a_long_table():
    X = read(CSV + "c,1,\n", unlisted="zero").assign_attrs(units="g")
    X["day"].attrs["units"] = "d"
    df = to_dataframe(X)
    xarray.testing.assert_identical(from_dataframe(df, X.dims, "mass", unlisted="zero"), X)
    assert np.isnan(X[2, 0])
    counts = to_dataframe(SparseTensor([[0, 1], [0, 1]], [1, 2], (2, 2)))
    with pytest.warns(UserWarning, match="Pass unlisted='zero'"):
        from_dataframe(counts, ["axis_0", "axis_1"], "value")


def test_a_zone_reaches_the_coordinate():
    assert str(from_dataframe(TYPED, ["time", "dose"], "v").indexes["time"].tz) == "Europe/Oslo"
