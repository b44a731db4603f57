import datetime
import gzip
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from sktensor_fusion import ReceptorModel, WeightedTensor
from sktensor_fusion.io import from_dataframe, read_table, to_dataframe

LONG = "site,date,level\nMalmö,2024-01-15,1234.5\nOslo,2024-02-03,-3.25\nMalmö,2024-01-02,12\n"
DAYS = np.array(["2024-01-02", "2024-01-15", "2024-02-03"], "M8[us]")
CLEAN = xarray.DataArray(
    [[12, 1234.5, np.nan], [np.nan, np.nan, -3.25]],
    {"site": np.array(["Malmö", "Oslo"], object), "date": DAYS},
    name="level",
)
SEMICOLONS = LONG.replace(",", ";").replace(".", ",")
WIDE = "Date,Zn,Cu\n6/22/2001 0:00,1.5,0.00E+00\n6/1/2001 13:00,,4\n"
MATRIX = ",250,260\n300,1,2\n310.5,3,4\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "data.csv"


def read(path, content, *arguments, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, *arguments or (["site", "date"], "level"), **options)


def dated(format):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda found: pd.Timestamp(found[0]).strftime(format), LONG)


def labels(X):
    return [X.indexes[name].tolist() for name in X.dims]


VARIATIONS = {
    "clean": LONG,
    "mark": LONG.encode("utf-8-sig"),
    "Excel's Unicode text": LONG.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "CR": LONG.replace("\n", "\r"),
    "gzip": gzip.compress(LONG.encode(), mtime=0),
    "decomposed accent": LONG.replace("ö", "o\u0308", 1),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "thousands commas": LONG.replace("1234.5", '"1,234.5"'),
    "minus sign": LONG.replace("-3", "\u22123"),
    "bars": LONG.replace(",", " | "),
    "spaces": LONG.replace(",", "   "),
    "stated separator": "sep=~\n" + LONG.replace(",", "~"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', LONG),
    "titles": "Survey; part 2, final\nDate,1 May\n\n" + LONG,
    "remarks": "# site: all\n" + LONG.replace("Oslo", "# checked, twice\nOslo") + "\nSource: the lab\n",
    "letter case": LONG.replace("site,date,level", " SITE ,Date,Level"),
    "empty rows": LONG.replace("Oslo", " , , \n\n,,\nOslo"),
    "no-break space": LONG.replace("12\n", "12\u00a0\n"),
    "rows end in a comma": LONG.replace("\n", ",\n").replace("level,", "level"),
    "empty first column": re.sub(r"(?m)^(?=.)", ",", LONG),
    "R's row names": 'site date level\n"1" Malmö 2024-01-15 1234.5\n"2" Oslo 2024-02-03 -3.25\n"3" Malmö 2024-01-02 12',
    "a note of two lines": LONG.replace("\n", ',"a\nb"\n'),
    "two files joined": LONG.replace("Oslo", "site,date,level\nOslo"),
    "unknown": LONG + "Oslo,2024-01-02,N/A\nOslo,2024-01-15,\n",
} | {each: dated(each) for each in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", '"%B %d, %Y"')}


@pytest.mark.parametrize("name", VARIATIONS)
def test_ordinary_variations(name, path):
    xarray.testing.assert_identical(read(path, VARIATIONS[name]), CLEAN)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (dated("%y/%m/%d"), r"line 2: .*'24/01/15' could be 24 January 2015 .*'year-first'", {"dates": "year-first"}),
        (
            LONG + "Oslo,2024-01-02,<LOD\n",
            r"line 5: in column 'level', '<LOD' .*missing=\['<LOD'\]",
            {"missing": "<LOD"},
        ),
        (LONG + "Total,,1243.25\n", r"line 5: in column 'date', there is no label.*skip=\[5\]", {"skip": [5]}),
        (LONG + "Oslo,2024-02-31,1\n", "line 5: .*'2024-02-31' is not a date", {"skip": [5]}),
        (LONG + "Oslo,2024-02-03,-3.25\n", "lines 3 and 5 are both for site='Oslo'", {"aggregate": "mean"}),
        (LONG.replace("2024-01-15", "15/01/2024"), "line 2: .* may have swapped", {"dates": "day-first"}),
        (LONG.partition("\n")[2], "no column 'site'.*a list of names", {"header": ["site", "date", "level"]}),
        (LONG.replace(",", "~"), "no column 'site', only 'site~date~level'", {"separator": "~"}),
    ],
)
def test_the_option_that_a_message_names_works(content, message, options, path):
    with pytest.raises(ValueError, match=message):
        read(path, content)
    xarray.testing.assert_identical(read(path, content, **options), CLEAN)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "data.csv is empty"),
        ("site,date,level\n", {}, "no rows under its header"),
        (LONG.replace("-3.25", "-3,25"), {}, "line 3: there are 4 cells, but the header has 3"),
        (LONG.replace("-3.25", '"-3,25"'), {}, "line 3: .*'-3,25' is not written with the decimal mark '.'"),
        (LONG.replace("Oslo", '"Oslo'), {}, "line 3: a quotation mark is not closed"),
        (LONG.replace("12\n", "1e999\n"), {}, "line 4: .* not a finite number"),
        (LONG.replace("12\n", "1_2\n"), {}, "line 4: .* not a finite number"),
        (LONG.replace(",", " ").replace(" 2024-02-03", ""), {}, "line 3: there are only 2 of 3 cells"),
        (LONG.replace("level", "Level,LEVEL"), {"skip": [2, 3, 4]}, "no rows"),
        ("site,date,Level,LEVEL\na,1,2,3\n", {}, "2 columns that could be 'level'"),
        ("site,date,level\na,13/1/2024,1\na,1/13/2024,1\n", {}, "is not a date in the way that the others are"),
        ("site,date,level\na,2024-01-01 06:00Z,1\na,2024-01-02,1\n", {}, "line 3: .* has no time zone"),
        ("site,date,level\na,1,1\na,NA,1\n", {}, "line 3: .*'NA' is no label"),
        ("site,date,level\n1.1,a,1\n1.10,b,1\n", {}, "'1.10' and '1.1' are one number"),
        (LONG.encode() * 3 + b"Malm\xf6,", {}, "line 13: this is not in UTF-8"),
        (LONG, {"encoding": "ascii"}, "line 2: this is not in ascii"),
        (b"PAR1\x15\x04", {}, "is a Parquet"),
        (bytes(range(1, 30)), {}, "neither text nor a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), {}, "is damaged"),
        (LONG, {"sheet": "a"}, "not a workbook"),
        (LONG, {"skip": 2}, "skip must be a list"),
        (LONG, {"skip": ["notes"]}, "no column 'notes'"),
        (LONG, {"header": 0}, "header must be"),
        (LONG, {"header": 9}, "header is 9"),
        (LONG, {"dates": "dmy"}, "dates must be"),
        (LONG, {"dates": "%Y%j"}, "no axis has all its labels in that format"),
        (LONG, {"separator": ", "}, "separator must be"),
        (LONG, {"encoding": "ansi-ish"}, "encoding must be"),
        (LONG, {"missing": [None]}, "missing must be"),
    ],
)
def test_messages_name_the_cause(content, options, message, path):
    with pytest.raises(ValueError, match=message):
        read(path, content, **options)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (LONG.encode("cp1252"), "read as cp1252, which gives the label 'Malmö'", {"encoding": "cp1252"}),
        (LONG + "Oslo,2024-01-02\n", "line 5: there are only 2 of 3 cells", {"skip": [5]}),
        (LONG + "Total,2024-01-02,9\n", r"'Total' is read as a label.*skip=\[5\]", {"skip": [5]}),
        ("site,date,level\nMalmö,45306,1234.5\nOslo,45325,-3.25\nMalmö,45293,12", "'serial'", {"dates": "serial"}),
    ],
)
def test_the_option_that_a_warning_names_works(content, message, options, path):
    with pytest.warns(UserWarning, match=message):
        read(path, content)
    xarray.testing.assert_identical(read(path, content, **options), CLEAN)


def test_a_code_page(path):
    assert read(path, "µg/m³ at 20 °C\nsite,date,level\na,1,2\n".encode("cp1252")).item() == 2
    towns = ["Екатеринбург", "Москва", "Нижний Новгород"]
    with pytest.warns(UserWarning, match="read as cp1251"):
        X = read(path, "\n".join(["site,date,level", *(f"{town},1,2" for town in towns)]).encode("cp1251"))
    assert labels(X)[0] == towns


def test_a_date_alone_can_be_ambiguous(path):
    text = "site,date,level\na,1/2/2024,1\n"
    with pytest.raises(ValueError, match=r"01 February 2024 \(dates='day-first'\) or 02 January 2024 \(dates='month"):
        read(path, text)
    assert read(path, text, dates="day-first")["date"] == np.datetime64("2024-02-01")
    assert read(path, text, dates="month-first")["date"] == np.datetime64("2024-01-02")
    assert read(path, text, dates="text")["date"] == "1/2/2024"
    xarray.testing.assert_identical(read(path, dated("%Y%m%d"), dates="%Y%m%d"), CLEAN)


@pytest.mark.parametrize(
    ("spelled", "expected"),
    [
        (["1/13/2024 1:05 PM", "1/13/2024"], ["2024-01-13 00:00:00", "2024-01-13 13:05:00"]),
        (["31.01.2024 24:00"], ["2024-02-01 00:00:00"]),
        (["2024-01-13T06:00+01:00"], ["2024-01-13 06:00:00+01:00"]),
        (
            ["2024-01-13T06:00+01:00", "2024-07-13T06:00+02:00"],
            ["2024-01-13 05:00:00+00:00", "2024-07-13 04:00:00+00:00"],
        ),
        (["10", "2.0", "-1"], ["-1", "2", "10"]),
        (["010", "007"], ["007", "010"]),
        (["2E1", "1E1"], ["1E1", "2E1"]),
        (["NO", "NA"], ["NO", "NA"]),
        (["none", "10", "2"], ["none", "10", "2"]),
        (["#10", "#2", "#3"], ["#2", "#3", "#10"]),
        (["1.2.10", "1.2.9"], ["1.2.9", "1.2.10"]),
    ],
)
def test_what_labels_become(spelled, expected, path):
    X = read(path, "site,date,level\n" + "".join(f"{label},a,1\n" for label in spelled))
    assert [str(label) for label in X.indexes["site"]] == expected


@pytest.mark.parametrize("text", ['a,1,"1,234"\n', "a;1;1.234\n", "a\t1\t1.234\na\t2\t987\n"])
def test_a_mark_before_three_digits_can_be_ambiguous(text, path):
    text = text[1].join(["site", "date", "level\n"]) + text
    with pytest.raises(ValueError, match=r"line 2: .* with decimal='.', and .* with decimal=','"):
        read(path, text)
    assert {read(path, text, decimal=mark).values[0, 0] for mark in ".,"} == {1.234, 1234}


def test_markers_of_missing_values(path):
    text = LONG + "Oslo,2024-01-02,-999.0\nOslo,2024-01-15,n.d.\n"
    for markers in [-999, "N.D."], ["-999", "n.d."]:
        xarray.testing.assert_identical(read(path, text, missing=markers), CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        "site,Wavelength (nm),Level [mV]\na,250,1\na,260,2\n",
        "site,wavelength,level\n,nm,mV\na,250,1\na,260,2\n",
    ],
)
def test_units_are_kept(text, path):
    X = read(path, text, ["site", "wavelength"], "level")
    assert X.values.tolist() == [[1, 2]]
    assert (X["wavelength"].attrs, X.attrs) == ({"units": "nm"}, {"units": "mV"})


def test_weights_and_counts(path):
    text = "a,b,v,w\nx,p,1,4\ny,q,2,9\n"
    X = read(path, text, ["a", "b"], "v", weight="w")
    assert isinstance(X, WeightedTensor)
    assert X.weights.tolist() == [[4, 0], [0, 9]]
    with pytest.raises(ValueError, match=r"data.csv, line 3: -9.0 is no weight"):
        read(path, text.replace("9", "-9"), ["a", "b"], "v", weight="w")
    assert read(path, text, ["a", "b"], "v", unlisted="zero").attrs == {"unlisted": "zero"}
    with pytest.warns(UserWarning, match="the rows are counted"):
        read(path, text, ["a", "b"])
    counts = read(path, "x\tp\ny\tq\nx\tp\n", ["a", "b"], header=["a", "b"])
    assert counts.values.tolist() == [[2, 0], [0, 1]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WIDE, {}),
        ("Date,1 May 2002\nSite,4\n" + WIDE.replace("Cu\n", "Cu\n,ng/m3,ng/m3\n"), {}),
        (WIDE.replace("Date", "Start of sample"), {}),
        ("," + WIDE.replace("\n6", "\n0,6"), {}),
        (WIDE.replace("\n", ",x\n"), {"skip": ["x"]}),
        (WIDE.replace("\n", ",x\n"), {"value": ["zn", "cu"]}),
    ],
)
def test_a_wide_table(text, options, path):
    X = read(path, text, ["date", "species"], **options)
    np.testing.assert_array_equal(X, [[np.nan, 4], [1.5, 0]])
    assert labels(X) == [[datetime.datetime(2001, 6, 1, 13), datetime.datetime(2001, 6, 22)], ["Zn", "Cu"]]


def test_samples_can_be_the_columns(path):
    X = read(path, "Taxon,s2,s1\nb,1,2\na,3,4\n", ["sample", "taxon"])
    assert (labels(X), X.values.tolist()) == ([["s2", "s1"], ["b", "a"]], [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        "Em/Ex" + MATRIX,
        "Emission" + MATRIX,
        "Slit,5\nEmission,300-310\n\n" + MATRIX,
        ",Excitation,\n" + MATRIX,
        "Emission and excitation\n" + MATRIX,
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX.replace(",", "\t").lstrip(),
        MATRIX.replace(",", "  "),
        ",260,250\n310.5,4,3\n300,2,1\n",
    ],
)
def test_a_matrix(text, path):
    X = read(path, text, ["emission", "excitation"])
    assert (labels(X), X.values.tolist()) == ([[300, 310.5], [250, 260]], [[1, 2], [3, 4]])


def test_notes_under_a_matrix(path):
    X = read(path, ",1,2,3\n5,1,1,1\n6,2,2,2\n\nSlit,5\nOperator,AB\n", ["a", "b"])
    assert labels(X) == [[5, 6], [1, 2, 3]]


def test_values_are_not_taken_for_labels(path):
    with pytest.raises(ValueError, match=r"line 1: this could be the header or .* header=1 .* header=None"):
        read(path, "0" + MATRIX, ["a", "b"])
    assert read(path, "0" + MATRIX, ["a", "b"], header=1).shape == (2, 2)
    assert read(path, "Title\n0" + MATRIX, ["a", "b"], header=None).values[:, 0].tolist() == [0, 300, 310.5]
    with pytest.raises(ValueError, match="could be the header"):
        read(path, "x,3,1\ny,2,5\n", ["a", "b"])
    with pytest.raises(ValueError, match="its first, 'Zn', could hold labels or values"):
        read(path, "Zn,Cu\n1,2\n3,4\n", ["a", "b"])
    assert read(path, "Zn,Cu\n1,2\n3,4\n", ["a", "b"], ["Zn", "Cu"]).values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="'Zn' occurs twice"):
        read(path, WIDE.replace("Cu", "Zn"), ["date", "species"])
    with pytest.raises(ValueError, match=r"pass skip=\['x'\]"):
        read(path, WIDE.replace("\n", ",x\n"), ["date", "species"])


def test_concentrations_and_uncertainties_fit_with_their_labels(tmp_path):
    rng = np.random.default_rng(0)
    days = pd.date_range("2005-06-01 06:00", periods=20, name="Date")
    table = pd.DataFrame(rng.random((20, 1)) * [1, 2, 3], days, ["Zn", "Cu", "SO4"])
    table.to_csv(tmp_path / "con.csv", date_format="%m/%d/%Y %H:%M")
    (0.1 * table).iloc[::-1, ::-1].to_csv(tmp_path / "unc.csv")
    C, U = (read_table(tmp_path / name, ["date", "species"]) for name in ("con.csv", "unc.csv"))
    X = WeightedTensor.from_uncertainty(C, U)
    np.testing.assert_allclose(X.weights, (0.1 * table) ** -2)
    samples, profiles = ReceptorModel(1, random_state=0).fit(X).factor_tables().values()
    assert (list(samples.index), list(profiles.index)) == (list(days), list(table))


STACK = ["sample", "emission", "excitation"]


def test_one_matrix_file_for_each_sample(tmp_path):
    (tmp_path / "s10.csv").write_text(MATRIX)
    (tmp_path / "s2.csv").write_text("Run 2\n;260,0;250\n310,5;40;30\n300;20;10\n")
    (tmp_path / "s1.csv").write_text(",260\n300,7\n")
    X = read_table(tmp_path / "*.csv", STACK)
    assert labels(X) == [["s1", "s2", "s10"], [300, 310.5], [250, 260]]
    np.testing.assert_array_equal(X, [[[np.nan, 7], [np.nan, np.nan]], [[10, 20], [30, 40]], [[1, 2], [3, 4]]])
    paths = [tmp_path / "s10.csv", tmp_path / "s2.csv"]
    xarray.testing.assert_identical(read_table(paths, STACK), X[[2, 1]])
    assert labels(read_table(dict(zip([9, 4], paths, strict=True)), STACK))[0] == [9, 4]
    (tmp_path / "s1.csv").write_text(MATRIX.replace("310.5", "310.4"))
    with pytest.warns(UserWarning, match=r"On axis 'emission', s10.csv has 310.5, which s1.csv lacks"):
        read_table(tmp_path / "*.csv", STACK)
    (tmp_path / "s2.csv").write_text(MATRIX.replace("4", "OVER"))
    with pytest.raises(ValueError, match=r"s2.csv, line 3: in column '260', 'OVER'"):
        read_table(tmp_path / "*.csv", STACK)


def test_one_long_file_for_each_sample(tmp_path):
    for folder, day in ("b", "1/2/2024"), ("a", "13/2/2024"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "run.txt").write_text(f"day\tlevel (mV)\n{day}\t5\n")
    X = read_table(tmp_path / "*" / "run.txt", ["site", "day"], "level")
    assert labels(X) == [["a", "b"], [datetime.datetime(2024, 2, 1), datetime.datetime(2024, 2, 13)]]
    (tmp_path / "a" / "run.txt").write_text("day\tlevel (V)\n13/2/2024\t5\n")
    with pytest.raises(ValueError, match=r"'level' is in V in .* but in mV in"):
        read_table(tmp_path / "*" / "run.txt", ["site", "day"], "level")


def test_paths_that_lead_to_no_table(tmp_path):
    for absent in "*.csv", "a.csv":
        with pytest.raises(FileNotFoundError):
            read_table(tmp_path / absent, STACK)
    for given_path, message in (tmp_path, "pass a pattern"), ([], "no file names"), (pd.DataFrame(), "from_dataframe"):
        with pytest.raises(ValueError, match=message):
            read_table(given_path, STACK)


def write_workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_a_workbook(tmp_path):
    path = tmp_path / "data.xlsx"
    rows = [["Survey"], [], [None, "Site", "Date", "Level"], [None, "Oslo", datetime.date(2024, 2, 3), "-3,25"]]
    rows += [[None, "Malmö", datetime.datetime(2024, 1, 15), 1234.5], [None, "Malmö", "2024-01-02", 12]]
    write_workbook(path, {"Read me": [["About"], ["the data"]], "Data": rows})
    xarray.testing.assert_identical(read_table(path, ["site", "date"], "level"), CLEAN[::-1])
    CLEAN.to_dataframe().to_excel(path)  # It merges the cells of each site.
    xarray.testing.assert_identical(read_table(path, ["site", "date"], "level"), CLEAN)


def test_the_sheets_of_a_workbook(tmp_path):
    path = tmp_path / "data.xlsx"
    write_workbook(
        path, {name: [[None, 250, 260], [300, at, 2], [310, 3, "x" if at else 4]] for at, name in enumerate("ba")}
    )
    with pytest.raises(ValueError, match=r"has the sheets 'b', 'a'\. Say which"):
        read_table(path, STACK[1:])
    with pytest.raises(ValueError, match="no sheet 'c'"):
        read_table(path, STACK[1:], sheet="c")
    with pytest.raises(ValueError, match="sheet 'a', line 3: in column '260', 'x'"):
        read_table(path, STACK[1:], sheet="a")
    X = read_table(path, STACK, sheet="*", missing="x")
    assert labels(X) == [["b", "a"], [300, 310], [250, 260]]
    np.testing.assert_array_equal(X, [[[0, 2], [3, 4]], [[1, 2], [3, np.nan]]])


@given(
    st.dictionaries(
        st.tuples(st.sampled_from(["a b", "c,d", "e;f", 'g"', "é"]), st.integers(-3, 12)),
        st.floats(allow_nan=False, allow_infinity=False),
        min_size=1,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]),
)
def test_what_pandas_writes_is_read_to_the_last_digit(path, cells, style):
    df = pd.DataFrame([("z", 0, 0.5), *((*cell, value) for cell, value in cells.items())], columns=["a", "b", "v"])
    df.to_csv(path, sep=style[0], decimal=style[1], index=False)
    xarray.testing.assert_identical(read_table(path, ["a", "b"], "v", sort="text"), from_dataframe(df, ["a", "b"], "v"))


@given(
    st.sampled_from([(LONG, ["site", "date"], "level"), (WIDE, ["date", "species"]), (MATRIX, ["a", "b"])]),
    st.integers(0, 70),
    st.integers(0, 12),
    st.binary(max_size=3) | st.text('019 .-,;"#\n\t', max_size=4).map(str.encode),
)
def test_a_damaged_table_is_read_or_refused_by_name(path, case, start, length, inserted):
    text, *arguments = case
    damaged = text.encode()[:start] + inserted + text.encode()[start + length :]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            X = read(path, damaged, *arguments)
    except ValueError as error:
        assert "data.csv" in str(error)  # noqa: PT017
    else:
        assert X.ndim == 2


def test_the_units_of_an_axis_stay_with_a_container(path):
    X = read(path, "a,b (nm),v,w\nx,250,1,4\n", ["a", "b"], "v", weight="w")
    assert to_dataframe(X).attrs == {"units": {"b": "nm"}}


def column(spelled):
    return "site,date,level\n" + "".join(f"{label},a,{at}\n" for at, label in enumerate(spelled))


@pytest.mark.parametrize(
    "spelled",
    [
        "Jan-24 Feb-24 Mar-24 Apr-24 May-24",
        "D-14 D-7 D0 D7 D14",
        "15min 30min 1h 2h 4h 1d",
        "1:00 10:00 25:00 100:00",
        "day1 day2 day10",
        "0.125mM 0.25mM 0.5mM 1mM",
    ],
)
def test_a_certain_order_does_not_depend_on_the_rows(spelled, path):
    header, *rows = column(spelled.split()).splitlines()
    for seed in range(3):
        X = read(path, "\n".join([header, *np.random.default_rng(seed).permutation(rows)]))
        assert (labels(X)[0], X.values.ravel().tolist()) == (spelled.split(), list(range(len(rows))))


@pytest.mark.parametrize(
    "spelled",
    [
        "pre during post",
        "Nov Dec Jan Feb",
        "Sunday Monday Tuesday",
        "Nov-23 Dec-23 Jan-24",
        "Jan-15 Feb-01 Mar-10",
        "22:00 23:00 0:00 1:00",
        "D-14 D-7 D-1",
        "Q3_2023 Q4_2023 Q1_2024",
        "screening D-7 D0 EOT",
        "500nM 1uM 10uM",
    ],
)
def test_other_text_keeps_the_order_of_the_file(spelled, path):
    assert labels(read(path, column(spelled.split())))[0] == spelled.split()


def test_a_label_that_the_first_series_lacks_finds_its_place(path):
    text = "site,date,level\nb,pre,1\nb,post,3\na,pre,4\na,during,5\na,post,6\n"
    X = read(path, text)
    assert labels(X) == [["b", "a"], ["pre", "during", "post"]]
    np.testing.assert_array_equal(X, [[1, np.nan, 3], [4, 5, 6]])
    assert labels(read(path, text + "c,post,7\nc,pre,8\n"))[1] == ["pre", "post", "during"]
    assert labels(read(path, text, sort="natural")) == [["a", "b"], ["during", "post", "pre"]]


def test_a_row_that_may_be_commented_out(path):
    text = LONG + "#Oslo,2024-01-02,300\n"
    with pytest.warns(UserWarning, match=r"line 5: the row of '#Oslo' .*skip=\[5\].*text=\['site'\]"):
        read(path, text)
    xarray.testing.assert_identical(read(path, text, skip=[5]), CLEAN)
    assert labels(read(path, text, text="site"))[0] == ["Malmö", "Oslo", "#Oslo"]


def test_codes_that_look_like_decimals(path):
    codes = ["1.9", "1.10", "1.11"]
    with pytest.raises(ValueError, match=r"line 3: .*'1.10' could be a code.*text=\['site'\].*decimal='.'"):
        read(path, column(codes))
    assert labels(read(path, column(codes), text=["site"]))[0] == codes
    assert labels(read(path, column(codes), decimal="."))[0] == [1.1, 1.11, 1.9]
    assert labels(read(path, column(["1.90", "1.10"])))[0] == [1.1, 1.9]
    assert labels(read(path, column(["0.5", "0.10"])))[0] == [0.1, 0.5]
    with pytest.raises(ValueError, match="text must list some of the axes"):
        read(path, LONG, text=["level"])


@pytest.mark.parametrize("dates", ["auto", "%m/%d/%y"])
def test_a_year_of_two_digits_can_be_ambiguous(dates, path):
    text = column(["1/31/65", "1/31/70", "1/31/05"])
    with pytest.raises(ValueError, match=r"'1/31/65' could be in 1965 or in 2065\. Pass first_year"):
        read(path, text, dates=dates)
    assert read(path, text, dates=dates, first_year=1950).indexes["site"].year.tolist() == [1965, 1970, 2005]
    assert read(path, text, dates=dates, first_year=2000).indexes["site"].year.tolist() == [2005, 2065, 2070]
    assert read(path, column(["1/31/2065"]), first_year=1950).indexes["site"].year == 2065
    with pytest.raises(ValueError, match="first_year must be"):
        read(path, text, first_year=65)


def test_a_mistyped_axis_does_not_make_a_table_wide(path):
    with pytest.raises(ValueError, match=r"no column 'days', but has 'Day'.*as value"):
        read(path, "mouse,Day,mass\n1,1,20\n2,7,21\n", ["mouse", "days"])
    with pytest.raises(ValueError, match="no column 'days', but has 'Day'"):
        from_dataframe(pd.read_csv(path), ["mouse", "days"])
    assert read_table(path, ["mouse", "days"], ["day", "mass"]).shape == (2, 2)
    assert read(path, "mouse,before,day7\n1,1,20\n", ["mouse", "day"]).shape == (1, 2)


@pytest.mark.parametrize(
    "text",
    [
        "s,Fe,Zn\na,1,2\nb,3,4\n\ns,Zn,Fe\nc,5,6\n",
        "s,Fe,Zn\na,1,2\nb,3,4\n\nZn,s,Fe\n5,c,6\n",
        "s,Fe,Zn\na,1,2\nb,3,4\n\ns,Cu,Pb\nc,5,6\n",
        "s,250,260\na,1,2\nb,3,4\n\ns,260,250\nc,5,6\n",
        ",250,260\n300,1,2\n310,3,4\n\n,270,280\n320,5,6\n",
    ],
)
def test_another_header_is_not_to_be_skipped(text, path):
    with pytest.raises(ValueError, match="line 5: this seems to be another header") as caught:
        read(path, text, ["s", "species"])
    assert "skip" not in str(caught.value)


@pytest.mark.parametrize(("cell", "advice"), [("10%", "plain number"), ("TRUE", "1 and 0"), ("<0.5", "a bound")])
def test_a_value_is_not_to_be_called_missing(cell, advice, path):
    for arguments in (["site", "date"], "level"), (["site", "date", "quantity"],):
        with pytest.raises(ValueError, match=advice) as caught:
            read(path, f"site,date,level\na,1,{cell}\n", *arguments)
        assert "missing=" not in str(caught.value)


def test_a_list_with_no_header_needs_names(path):
    with pytest.raises(ValueError, match=r"Name the 3 columns of data.csv by a list of strings as header"):
        read(path, "p1\tt6\tp8\np3\tt1\tp7\n", [0, 1, 2], header=None)


def test_formulas_with_no_result(tmp_path):
    path = tmp_path / "data.xlsx"
    write_workbook(path, {"Data": [["s", "Fe", "Zn"], ["a", 1, "=B2*2"], ["b", 2, 4], ["=A2", "=B2+B3"]]})
    with pytest.raises(ValueError, match="line 2: in column 'Zn', a formula was saved without its result"):
        read_table(path, ["s", "species"])
    assert read_table(path, ["s", "species"], ["Fe"], skip=[4]).values.tolist() == [[1], [2]]
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as saved:
        for name in source.namelist():
            saved.writestr(name, re.sub(rb"(B2\*2</f>)<v ?(/>|></v>)", rb"\1<v>2</v>", source.read(name)))
    assert read_table(tmp_path / "saved.xlsx", ["s", "species"], skip=[4]).values.tolist() == [[1, 2], [2, 4]]


def test_durations_in_a_workbook(tmp_path):
    rows = [[datetime.timedelta(hours=25), 3], [datetime.time(1), 1], [datetime.timedelta(hours=10), 2]]
    write_workbook(tmp_path / "data.xlsx", {"Data": [["time", "Fe"], *rows]})
    assert labels(read_table(tmp_path / "data.xlsx", ["time", "species"]))[0] == ["01:00:00", "10:00:00", "25:00:00"]
