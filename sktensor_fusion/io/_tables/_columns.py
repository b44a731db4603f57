"""The columns of a data frame, checked and cleaned."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.io._tables._order import natural_order, warn_if_unnatural
from sktensor_fusion.tensors._labels import as_label_array, listed
from sktensor_fusion.tensors._spelling._numbers import as_numeric_labels, is_number, number

Place: TypeAlias = Callable[[Sequence[Any]], str]
"""From the index of some rows to words that say where they are."""


def in_frame(rows: Sequence[Any]) -> str:
    if len(rows) == 1:
        return f"row {rows[0]}"
    if rows[0] == rows[1]:
        return f"Two rows with the index {listed(rows[:1])}"
    return f"Rows {listed(rows)}"


def refusal(column: Any, bad: Array, problem: str, place: Place = in_frame) -> ValueError:
    row = int(np.argmax(bad))
    others = f" ({bad.sum() - 1} more rows are like it)" * bool(bad.sum() > 1)
    where = place(column.index[row : row + 1])
    return ValueError(f"Column {column.name!r}, {where}{others}: {listed([column.iloc[row]])} {problem}")


def stripped(item: Any) -> Any:
    return item.strip().strip("\ufeff") if isinstance(item, str) else item


def has_column(df: Any, name: Any) -> bool:
    """A level of the index counts too."""
    return stripped(name) in [stripped(own) for own in df.columns] or name in df.index.names


def no_column(df: Any, name: Any) -> ValueError:
    joined = re.search(r"[;\t|,]", str(df.columns[0])) if len(df.columns) == 1 else None
    advice = "Check the spelling, and skip any lines above the header."
    if joined:
        advice = f"Read the file with sep={joined[0]!r}."
    return ValueError(f"df has no column {name!r}, only {listed(list(df.columns), 12)}. {advice}")


def column_of(df: Any, name: Any) -> Any:
    """Return it with white space dropped, and blanks as missing."""
    pandas = optional("pandas")
    places = [place for place, own in enumerate(df.columns) if stripped(own) == stripped(name)]
    if len(places) > 1:
        raise ValueError(f"df has {len(places)} columns named {name!r}.")
    if not places and name not in df.index.names:
        raise no_column(df, name)
    column = df.iloc[:, places[0]] if places else pandas.Series(df.index.get_level_values(name), df.index)
    if isinstance(column.dtype, pandas.CategoricalDtype):
        tidy = pandas.Index([None if (each := stripped(item)) == "" else each for item in column.cat.categories])
        if not tidy.equals(column.cat.categories):
            column = column.astype(object).map(stripped).astype(pandas.CategoricalDtype(tidy.dropna().unique()))
    elif pandas.api.types.is_string_dtype(column.dtype):
        codes, distinct = pandas.factorize(column)
        tidy = as_label_array([None if (each := stripped(item)) == "" else each for item in distinct] + [None])
        column = pandas.Series(tidy[codes], column.index, object)
    return column.rename(name)


def with_numbers_restored(column: Any) -> Any:
    """Undo what a cell of spaces, or a no-break space, does to numeric labels: ``read_csv`` leaves them all as text."""
    pandas = optional("pandas")
    if not pandas.api.types.is_string_dtype(column.dtype):
        return column
    codes, distinct = pandas.factorize(column)
    if not all(isinstance(item, str) for item in distinct):
        return column
    if not any(item.isspace() or item.strip(" \t") != item.strip() for item in distinct):
        return column
    filled = [item for item in distinct if item.strip()]
    labels = as_numeric_labels([item.strip() for item in filled], ".")
    if not labels:
        return column
    lookup = dict(zip(filled, labels, strict=True))
    restored = pandas.array([lookup.get(item) for item in distinct]).take(codes, allow_fill=True)
    return pandas.Series(restored, column.index, name=column.name)


def numbers(column: Any, mark: str | None = None) -> Array:
    """Text is read with that decimal mark."""
    if column.dtype.kind in "mM":
        raise ValueError(f"Column {column.name!r} holds times, not numbers.")
    if column.dtype.kind not in "biufc":
        column = _from_objects(column.astype(object), mark)
    own = getattr(column.dtype, "numpy_dtype", column.dtype)
    is_floating = isinstance(own, np.dtype) and own.char in "fdFD"
    values = column.to_numpy(own if is_floating else float, na_value=np.nan)
    if np.isinf(values).any():
        raise refusal(column, np.isinf(values), "is not finite. Use a number, or a blank if it is unknown.")
    return values


def _from_objects(column: Any, mark: str | None) -> Any:
    pandas = optional("pandas")

    def spelled(item: Any) -> Any:
        found = number(item, mark) if isinstance(item, str) else None
        return item if found is None else found

    converted = pandas.to_numeric(column, errors="coerce")
    if mark == "," or converted.count() < column.count():
        column = pandas.Series([spelled(item) for item in column], column.index, object, column.name)
        converted = pandas.to_numeric(column, errors="coerce")
        _refuse_text(column, (converted.isna() & column.notna()).to_numpy())
    # Unlike to_numeric, float keeps the last digit.
    return converted if converted.dtype.kind == "c" else column.where(column.notna(), np.nan).astype(float)


def _refuse_text(column: Any, is_unread: Array) -> None:
    is_misspelled = np.array([isinstance(item, str) and is_number(item) for item in column], bool)
    if is_misspelled.any():
        advice = "Read the file with read_table, and pass decimal=',' or decimal='.'."
        raise refusal(column, is_misspelled, f"has a decimal mark that is in doubt. {advice}")
    if is_unread.any():
        advice = "Correct it, or read the file with na_values=[...] for words that mean unknown."
        raise refusal(column, is_unread, f"is text, not a number. {advice}")


def coded(column: Any, sort: str, had_blank_rows: bool = False) -> tuple[Array, Array]:
    """Return each row's index on the axis, and the labels."""
    pandas = optional("pandas")
    if (is_blank := column.isna().to_numpy()).any():
        problem = (
            "is no label. Fill it in or drop the row; if the label is NA or None, read with keep_default_na=False."
        )
        raise refusal(column, is_blank, problem)
    is_categorical = isinstance(column.dtype, pandas.CategoricalDtype)
    codes, distinct = pandas.factorize(column, sort=is_categorical or sort != "none")
    labels = as_label_array(distinct)
    if had_blank_rows and labels.dtype.kind == "f" and np.all((labels == np.floor(labels)) & (np.abs(labels) < 2**53)):
        labels = labels.astype(int)  # The blanks turned integers into floats.
    texts = [label for label in labels if isinstance(label, str)]
    _warn_of_look_alikes(column.name, texts)
    if is_categorical or len(texts) < len(labels):
        return codes, labels
    if sort == "natural":
        order = natural_order(column.name, texts)
        return np.argsort(order)[codes], labels[order]
    if sort == "auto" and not _warned_of_decimal_commas(column.name, texts):
        warn_if_unnatural(column.name, texts)
    return codes, labels


def _warn_of_look_alikes(name: Any, labels: list[str]) -> None:
    """They may be meant, as Co and CO are, so they are kept as they are."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(" ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split()), label)
        if twin != label:
            warn(
                f"Column {name!r} has the look-alike labels {twin!a} and {label!a}, which are kept apart.", UserWarning
            )
            return


def _warned_of_decimal_commas(name: Any, labels: list[str]) -> bool:
    if all(re.fullmatch(r"-?\d+(,\d+)?", label) for label in labels) and any("," in label for label in labels):
        warn(f"Column {name!r} has decimal commas, so it is sorted as text. Read it with decimal=','.", UserWarning)
        return True
    return False
