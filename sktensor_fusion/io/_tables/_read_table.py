"""From CSV files and workbooks to tensors."""

import codecs
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._validation import check_option, is_integer, is_option
from sktensor_fusion.io._tables._form import check_form
from sktensor_fusion.io._tables._grid import Row, text_grid
from sktensor_fusion.io._tables._header import n_named
from sktensor_fusion.io._tables._order import SORTS
from sktensor_fusion.io._tables._sheet import Style, read_sheet
from sktensor_fusion.io._tables._sources import files_of, grids_of, sheets_to_stack
from sktensor_fusion.io._tables._spelled import Spelling
from sktensor_fusion.io._tables._stack import Samples, joined
from sktensor_fusion.tensors._spelling._dates import ORDERS


def read_table(
    path: Any,
    axes: Sequence[Any],
    value: Any = None,
    *,
    aggregate: Any = None,
    weight: Any = None,
    unlisted: str = "unknown",
    sort: str = "auto",
    text: Any = (),
    missing: Any = (),
    skip: Any = (),
    sheet: Any = None,
    header: Any = "auto",
    separator: str = "auto",
    decimal: str = "auto",
    dates: str = "auto",
    first_year: int | None = None,
    encoding: str = "auto",
) -> Any:
    """Read a CSV, text or Excel table as a labelled tensor, or stack one such table for each sample.

    The encoding, separator, decimal mark, header and spelling of dates are found from the content. Where that is
    ambiguous, the message names the option that settles it.

    Parameters
    ----------
    path : str or path; or a pattern such as ``"runs/*.csv"``, a list of files, or a dict from labels to files
        With the last three, the first axis is that of the files, which are labelled by their names or keys.
    axes : sequence of names
        Two or more, the samples first. Each is a column, in any letter case. In a wide table one is not, and its
        labels are the headers. If neither of two is, they name the rows and the columns of a matrix.
    value : column name or list of them, optional
        For a wide table it is a list, by default of all the other columns. Otherwise, without it, a cell is the number
        of its rows, and 0 if it has none.
    aggregate : str or callable, optional
        How to combine the rows of one cell, such as ``"mean"`` or ``"sum"``. By default they are refused.
    weight : column name, optional
        Multipliers of the squared residuals, in a long table.
    unlisted : {"unknown", "zero"}, default="unknown"
        What a cell with no row is. Counts usually need ``"zero"``.
    sort : {"auto", "natural", "text", "none"}, default="auto"
        ``"auto"`` sorts labels whose order is certain, such as numbers, dates, or day2 and day10, and leaves other text
        in the file's order. The others are as in `from_dataframe`. Text headers, and a list or dict of files or sheets,
        keep their own.
    text : name or list of names, optional
        Axes whose labels are to stay as they are spelled, such as the codes 1.10 or #3.
    missing : number, str or list of them, optional
        Values that mean unknown, such as ``-999`` or ``"<LOD"``, besides a blank, NA, N/A, NaN, null and None.
    skip : list of int and str, optional
        Lines to leave out, counted from 1, and columns to leave out, by name.
    sheet : str or list of str, optional
        Which sheet of a workbook, if it has several. A list, or ``"*"`` for all, is stacked as files are.
    header : "auto", int, list of str or None, default="auto"
        The header's line, counted from 1; or the columns' names, if the file has none; or None for a matrix of nothing
        but values.
    separator : str, default="auto"
        One character. ``" "`` stands for any number of spaces.
    decimal : {"auto", ".", ","}, default="auto"
        The other of the two, a space or an apostrophe may separate thousands.
    dates : {"auto", "day-first", "month-first", "year-first", "serial", "text"} or a format, default="auto"
        How labels such as 1/2/24 are meant. ``"serial"`` is a spreadsheet's count of days, ``"text"`` reads none as
        dates, and a format is like ``"%Y%m%d"``.
    first_year : int, optional
        The earliest year that two digits can mean. By default 70 is 1970, 29 is 2029, and 30 to 68 are refused.
    encoding : str, default="auto"
        Such as ``"cp1252"``. Unicode is recognised; a code page is guessed, with a warning if a label depends on it.

    Returns
    -------
    xarray.DataArray, WeightedTensor, IncompleteTensor or SparseTensor
        As from `from_dataframe`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "air.csv")
    ...     _ = path.write_text("Site 4\\n\\nDate;Fe;Cu\\n30.01.2024;1,5;0,25\\n02.02.2024;2;-999\\n")
    ...     X = read_table(path, ["date", "species"], missing=-999)
    >>> X.to_pandas()  # doctest: +NORMALIZE_WHITESPACE
    species      Fe    Cu
    date
    2024-01-30  1.5  0.25
    2024-02-02  2.0   NaN
    """
    optional("pandas")
    check_option("sort", sort, ("auto", *SORTS))
    form = check_form(axes, list(value) if isinstance(value, tuple) else value, weight, aggregate, unlisted, sort)
    spelling = _check_spelling(dates, first_year, text, form.axes, decimal)
    style = _check_style(header, skip, missing, decimal, spelling.text_axes)
    files = files_of(path)
    stacked_sheets = sheets_to_stack(files, sheet)
    samples = None
    if files.labels is not None:
        samples = Samples(files.labels, are_text=not isinstance(path, Mapping), are_ordered=not files.is_found)
    elif stacked_sheets is not None:
        samples = Samples(stacked_sheets, are_text=True, are_ordered=True)
    inner = form if samples is None else form._replace(axes=form.axes[1:])

    def merit(row: Row) -> int:
        if isinstance(style.header, list):
            return len(row) == len(style.header)
        return n_named(inner.names, row)

    read_text = partial(
        text_grid, encoding=_check_encoding(encoding), separator=_check_separator(separator), merit=merit
    )
    wanted = stacked_sheets or (None if sheet is None else [sheet])
    sheets = [read_sheet(grid, inner, style) for each in files.paths for grid in grids_of(each, wanted, read_text)]
    return joined(form, sheets, samples, spelling)


def _as_list(items: Any) -> list[Any]:
    if items is None:
        return []
    return list(items) if np.iterable(items) and not isinstance(items, str) else [items]


def _check_style(header: Any, skip: Any, missing: Any, decimal: str, text_axes: list[Any]) -> Style:
    check_option("decimal", decimal, ("auto", ".", ","))
    if not (header is None or is_option(header, "auto") or (is_integer(header) and header >= 1)):
        names = [] if isinstance(header, str) else _as_list(header)
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(f"header must be 'auto', a line number from 1, a list of names, or None; got {header!r}.")
        header = names
    skipped = _as_list(skip)
    lines = frozenset(item for item in skipped if is_integer(item) and item >= 1)
    columns = [item for item in skipped if isinstance(item, str)]
    # In other readers, a bare number is how many lines to skip.
    if is_integer(skip) or not all(isinstance(item, str) or (is_integer(item) and item in lines) for item in skipped):
        raise ValueError(f"skip must be a list of line numbers, from 1, and of column names; got {skip!r}.")
    markers = _as_list(missing)
    if isinstance(missing, Mapping) or not all(isinstance(marker, str | Real) for marker in markers):
        raise ValueError(f"missing must be a number, a word, or a list of them; got {missing!r}.")
    return Style(header, lines, columns, markers, None if decimal == "auto" else decimal, text_axes)


def _check_spelling(dates: Any, first_year: Any, text: Any, axes: list[Any], decimal: Any) -> Spelling:
    if not isinstance(dates, str) or not ("%" in dates or dates in ("auto", "text", "serial", *ORDERS)):
        orders = ", ".join(map(repr, [*ORDERS, "serial"]))
        raise ValueError(f"dates must be 'auto', {orders}, 'text', or a format such as '%Y%m%d'; got {dates!r}.")
    if first_year is not None and not (is_integer(first_year) and 1000 <= first_year <= 9000):
        raise ValueError(f"first_year must be a year of four digits, such as 1930; got {first_year!r}.")
    text_axes = _as_list(text)
    if not all(name in axes for name in text_axes):
        raise ValueError(f"text must list some of the axes {axes}; got {text!r}.")
    return Spelling(dates, first_year, text_axes, is_mark_stated=not is_option(decimal, "auto"))


def _check_separator(separator: Any) -> str | None:
    if is_option(separator, "auto"):
        return None
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"separator must be 'auto' or one character, such as ';' or ' '; got {separator!r}.")
    return separator


def _check_encoding(encoding: Any) -> str | None:
    if is_option(encoding, "auto"):
        return None
    try:
        return codecs.lookup(encoding).name
    except (LookupError, TypeError):
        raise ValueError(f"encoding must be 'auto' or a name such as 'cp1252'; got {encoding!r}.") from None
