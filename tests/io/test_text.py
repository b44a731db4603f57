import bz2
import gzip
import io
import lzma
import pickle
import re
import warnings
import zipfile

import numpy as np
import pytest
import pyttb
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sktensor_fusion import CPModel, IncompleteTensor, SparseTensor, WeightedTensor
from sktensor_fusion.io import read_tensor, write_tensor
from tests.helpers import as_incomplete, as_sparse, normal, peak_memory, random_factors, to_array


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return file.getvalue()


FROSTT = "1 1 1 1.5\n2 3 1 -2\n1 2 2 3e-1\n"
CELLS = np.array([[[1.5, 0], [0, 0.3], [0, 0]], [[0, 0], [0, 0], [-2, 0]]])
FILES = {
    FROSTT: CELLS,
    "0 0 0 1.5\n1 2 0 -2\n0 1 1 .3\n": CELLS,
    "sptensor\n3\n2 3 2\n3\n" + FROSTT: CELLS,
    "3\n2 3 2\n" + FROSTT: CELLS,
    "3 3\n2 3 2\n" + FROSTT: CELLS,
    "1.0e+00 1.0e+00 1.0e+00 1.5D+00\n2 3 1 -1\n1 2 2 +0.3\n2 3 1 -1\n": CELLS,
    "sptensor indices-start-at-zero\n2\n2 2\n1\n1 1 5\n": [[0, 0], [0, 5]],
    "sptensor\n2\n2 2\n1\n1 1 5\n": [[5, 0], [0, 0]],
    "tensor\n2\n2 3\n1\n2\n3\n4\nNaN\n6\n": [[1, 3, np.nan], [2, 4, 6]],
    "matrix\n2\n2 3\n1 2 3\n4 5 6\n": [[1, 2, 3], [4, 5, 6]],
    "ktensor\n2\n2 1\n2\n1 10\nfacmatrix\n2\n2 2\n1 2\n3 4\nmatrix\n2\n1 2\n1 1\n": [[21], [43]],
}
VARIATIONS = {
    "clean": str.encode,
    "comments": lambda text: ("// one\n% two\n" + text.replace("\n", " # café\n#\n")).encode("latin-1"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "tabs": lambda text: text.replace(" ", "\t ").encode(),
    "typeset": lambda text: text.replace(" -", "\u00a0\u2212").encode(),
    "no last line feed": lambda text: text.strip().encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": lambda text: zipped({"data/": "", "data/x.tns": text, "__MACOSX/._x.tns": "?"}),
    "NA": lambda text: text.replace("NaN", "NA").encode(),
} | {
    name: lambda text, name=name: text.encode(name)
    for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "data.tns"


def read(path, content, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tensor(path, **options)


@pytest.mark.parametrize("variation", VARIATIONS)
def test_every_format_in_every_variation(variation, path):
    for text, expected in FILES.items():
        np.testing.assert_array_equal(to_array(read(path, VARIATIONS[variation](text))), expected)


def test_the_base_the_shape_and_the_meaning_can_be_stated(path):
    assert read(path, FROSTT, index_base=0).shape == (3, 4, 3)
    assert read(path, FROSTT, shape=(5, 5, 5)).shape == (5, 5, 5)
    np.testing.assert_array_equal(read(path, FROSTT, unlisted="unknown").to_dense(), np.where(CELLS, CELLS, np.nan))
    mixed = "1 1 0 1.5\n2 3 0 -2\n1 2 1 0.3\n"
    with pytest.warns(UserWarning, match=r"index_base=\(1, 1, 0\)"):
        np.testing.assert_array_equal(read(path, mixed).to_dense(), CELLS)
    np.testing.assert_array_equal(read(path, mixed, index_base=(1, 1, 0)).to_dense(), CELLS)
    assert read(path, "1 1 1\n5000000000 2 1\n").coords.tolist() == [[0, 4999999999], [0, 1]]


def test_na_is_an_unknown_value(path):
    X = read(path, "1 1 5\n1 2 NA\n2 2 7\n", unlisted="unknown")
    np.testing.assert_array_equal(X.to_dense(), [[5, np.nan], [np.nan, 7]])


def test_a_matrix_with_one_value_to_a_line_is_ambiguous(path):
    from_matlab = "matrix\n2\n2 3\n1\n4\n2\n5\n3\n6\n"
    with pytest.warns(UserWarning, match="matrix_order='columns' if MATLAB"):
        assert read(path, from_matlab).tolist() == [[1, 4, 2], [5, 3, 6]]
    assert read(path, from_matlab, matrix_order="columns").tolist() == [[1, 2, 3], [4, 5, 6]]
    pyttb.export_data(np.array([[1.0, 2, 3], [4, 5, 6]]), str(path))
    assert read_tensor(path, matrix_order="rows").tolist() == [[1, 2, 3], [4, 5, 6]]
    assert read(path, "matrix\n2\n1 2\n1\n2\n").tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# only this\n", {}, "holds no numbers"),
        ("# c\n\n1 1 1 2\n1 2 3\n", {}, "line 4: expected 3 indices and a value; found 3"),
        ("1 1 2\r\n1 2 2,5\r\n", {}, "line 2: '2,5' is not a number. Write numbers with a decimal point"),
        ("%%MatrixMarket matrix coordinate real general\n3 4 1\n1 1 5\n", {}, "scipy.io.mmread"),
        ("# sktensor_fusion: shape=2x2 index_base=1 unlisted=zero entries=2\n1 1 0.", {}, "promises 2 entries"),
        ("1,1,1,2.5\n", {}, "line 1: .* Separate the numbers by spaces"),
        ("i j value\n1 1 1\n", {}, "line 1: 'i' is not a number"),
        ("1 1 1\n1 1.5 1\n", {}, "line 2: index 1.5 on axis 1 is not a whole number"),
        ("1 1 1\n-1 1 1\n", {}, "line 2: index -1 on axis 0"),
        ("1 1 1\n0 1 1\n", {"index_base": 1}, "line 2: index 0 on axis 0 is outside 1 to 1"),
        ("1 1 1\n1 2 nan\n", {}, "line 2: the value is nan.*unlisted='unknown'"),
        ("1 1 1\n2 2 1\n1 1 3\n", {"unlisted": "unknown"}, "line 3: this cell is listed on line 1 too"),
        ("sptensor\n2\n2 2\n2\n0 0 1\n2 1 1\n", {}, "line 6: index 2 on axis 0 is outside 0 to 1"),
        ("sptensor\n2\n2 2\n1\n1 1 1\n2 1 1\n", {}, "line 6: the header promises 1 entries, but the file holds 2"),
        ("list\n2\n2 2\n", {}, "line 1: 'list' is none of"),
        ("matrix\n2\n4 2 1\n", {}, "line 3: expected the shape, which is 2 numbers; found 3"),
        ("tensor\n2\n1 2\n1\n2\n3\n", {}, "line 6: the file goes on"),
        ("ktensor\n2\n1 1\n1\n1\nmatrix\n2\n1 2\n1 1\n", {}, r"line 6: the factor of axis 0 has shape \(1, 2\)"),
        (gzip.compress(FROSTT.encode(), mtime=0)[:-9], {}, "incomplete gzip"),
        (bz2.compress(FROSTT.encode())[:-9], {}, "incomplete bzip2"),
        (zipped({"a.tns": FROSTT})[:-9], {}, "incomplete zip"),
        (zipped({"a.tns": FROSTT, "b.tns": FROSTT}), {}, "zip archive of 2 files"),
        (zipped({"xl/workbook.xml": ""}), {}, "is a workbook. Read it with read_table"),
        (pickle.dumps([1.0], 4), {}, "is a pickle"),
        (b"\x89HDF\r\n\x1a\n", {}, "is an HDF5"),
        ("<!DOCTYPE html>\n", {}, "is an HTML"),
        ("1 1 1\n1 2 NA\n", {}, "line 2: the value is nan.*unlisted='unknown'"),
        ("1 1 1\n1 2 ?\n", {}, "line 2: '.' is not a number. Write an unknown value as NaN"),
        (FROSTT, {"variable": "X"}, "is text, which names none"),
        (FROSTT, {"index_base": 2}, "index_base must be"),
    ],
)
def test_errors_name_the_line_and_the_cause(text, options, message, path):
    with pytest.raises(ValueError, match=message):
        read(path, text, **options)


@pytest.mark.parametrize(
    "text",
    [
        "tensor\n3\n99999 99999 99999\n1\n",
        "sptensor\n2\n2 2\n99999999999\n1 1 1\n",
        "ktensor\n2\n9 9\n99999999999\n1\n",
    ],
)
def test_a_header_that_promises_too_much_allocates_nothing(text, path):
    def attempt():
        with pytest.raises(ValueError, match="promises"):
            read(path, text)

    attempt()
    assert peak_memory(attempt) < 1e6


@pytest.mark.slow
def test_a_long_file_is_read_in_parts(path):
    rng = np.random.default_rng(0)
    X = SparseTensor(
        rng.integers(900, size=(3, 300_000)),
        rng.normal(size=300_000) * 10.0 ** rng.integers(-30, 30, 300_000),
        (900,) * 3,
    )
    write_tensor(path, X)
    head, *lines = path.read_text().splitlines(keepends=True)
    again = read(path, "".join([head, *reversed(lines)]))
    assert np.array_equal(again.coords, X.coords)
    assert np.array_equal(again.values, X.values)
    assert np.all(np.diff(np.ravel_multi_index(again.coords, X.shape)) > 0)
    with pytest.raises(ValueError, match="line 250002: 'x'"):
        read(path, "".join([head, *lines[:250_000], "x\n", *lines[250_000:]]))


@given(
    st.lists(
        st.from_regex(r"[+-]?([0-9]{1,22}\.?[0-9]{0,22}|\.[0-9]{1,35})([eE][+-]?[0-9]{1,3})?", fullmatch=True),
        min_size=1,
        max_size=5,
    )
)
def test_numbers_are_rounded_as_by_python(path, numbers):
    numbers += ["9007199254740993", "1e23", "8.5e-324", "1.7976931348623157e308", "0.500000000000000166533453693773481"]
    assert read(path, f"tensor\n1\n{len(numbers)}\n{' '.join(numbers)}").tolist() == list(map(float, numbers))


VALUES = st.floats(allow_infinity=False) | st.just(0.0)


@given(
    arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=4, max_side=4), elements=VALUES),
    st.sampled_from([np.array, as_incomplete, lambda X: as_sparse(np.nan_to_num(X))]),
    st.sampled_from(["auto", "frostt"]),
    st.sampled_from(["x.tns", "x.tns.gz", "x.txt"]),
    st.integers(0, 1),
)
def test_round_trips(path, values, form, format, name, base):
    X = form(values)
    write_tensor(path.with_name(name), X, format=format, index_base=base)
    again = read_tensor(path.with_name(name))
    np.testing.assert_array_equal(to_array(again), to_array(X))
    assert type(again) is type(X) or (format == "frostt" and form is np.array)


@given(
    st.sampled_from(list(FILES)),
    st.integers(0, 70),
    st.integers(0, 4),
    st.binary(max_size=3) | st.text("019 .-e,#\n", max_size=4).map(str.encode),
)
def test_damaged_text_is_read_or_refused_by_line(path, text, start, length, inserted):
    damaged = text.encode()[:start] + inserted + text.encode()[start + length :]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = read(path, damaged)
    except ValueError as error:
        assert re.match(r"data.tns(, line \d+: | holds no| is a damaged)", str(error))  # noqa: PT017
    else:
        assert isinstance(result, SparseTensor | np.ndarray | CPModel)


@pytest.mark.parametrize(
    "X",
    [normal((3, 4)), normal((3, 4, 2)), as_sparse(CELLS), CPModel(np.array([2.0, 0.1]), random_factors((3, 4, 2), 2))],
)
def test_pyttb_reads_what_is_written_and_writes_what_is_read(X, path):
    write_tensor(path, X, format="toolbox")
    theirs = pyttb.import_data(str(path))
    np.testing.assert_allclose(theirs.double(), to_array(X), rtol=1e-14)
    pyttb.export_data(theirs, str(path))
    np.testing.assert_array_equal(to_array(read_tensor(path)), to_array(X))


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (WeightedTensor(CELLS, 2), {}, "has weights"),
        (CELLS * 1j, {}, "is complex"),
        (IncompleteTensor([[0], [0]], [1], (2, 2)), {"format": "toolbox"}, "unlisted cells are zero"),
    ],
)
def test_nothing_is_written_that_would_be_misread(X, options, message, path):
    path.write_text(FROSTT)
    with pytest.raises(ValueError, match=message):
        write_tensor(path, X, **options)
    assert path.read_text() == FROSTT
