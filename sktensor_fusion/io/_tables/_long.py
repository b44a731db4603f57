"""A pandas frame in any layout as the columns of a long table."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._validation import warn
from sktensor_fusion.io._tables._columns import (
    column_of,
    has_column,
    no_column,
    numbers,
    stripped,
    with_numbers_restored,
)
from sktensor_fusion.io._tables._form import Form, as_headers
from sktensor_fusion.tensors._spelling._numbers import decimal_mark


def resolved(form: Form, df: Any) -> Form:
    """Find the layout, and the value columns of a wide table."""
    form = form.laid_out([has_column(df, name) for name in form.axes], partial(no_column, df))
    if form.across is None or form.value is not None:
        return form
    label_names = [stripped(name) for name in form.label_names]
    others = [name for name in df.columns if stripped(name) not in label_names]
    if not others:
        raise no_column(df, form.axes[form.across])
    form.refuse_misspelled_axis(others, "df")
    return form._replace(value=others)


def with_index_as_axis(form: Form, df: Any) -> Any:
    """Name the index of a matrix, which has neither axis as a column."""
    is_matrix = len(form.axes) == 2 and not any(has_column(df, name) for name in form.axes)
    may_be_wide = form.value is None or isinstance(form.value, list)
    if not (is_matrix and may_be_wide) or _only_counts(df.index):
        return df
    return df.set_axis(df.index.to_flat_index().rename(form.axes[0]))


def _only_counts(index: Any) -> bool:
    return index.name is None and index.equals(optional("pandas").RangeIndex(len(index)))


def repaired(form: Form, df: Any) -> Any:
    """Undo what ``read_csv`` makes of stray spaces and separators."""
    df = _unshifted(form, df).copy(deep=False)
    label_names = [stripped(name) for name in form.label_names]
    for place, name in enumerate(df.columns):
        if stripped(name) in label_names:
            df.isetitem(place, with_numbers_restored(df.iloc[:, place]))
    return df


def _unshifted(form: Form, df: Any) -> Any:
    """If rows end in a separator and the header does not, the first column becomes the index, and the last empty."""
    n_levels = df.index.nlevels
    is_unnamed = all(name is None for name in df.index.names)
    if not is_unnamed or _only_counts(df.index) or df.empty or df.iloc[:, -n_levels:].notna().any(axis=None):
        return df
    is_needed = stripped(df.columns[-1]) in [stripped(name) for name in form.names]
    could_number_rows = df.index.dtype.kind in "iu" and df.index.is_unique
    if is_needed and form.across is None and not could_number_rows:
        return df.iloc[:, :-n_levels].reset_index(allow_duplicates=True).set_axis(df.columns, axis=1)
    if is_needed or not could_number_rows:
        warn(
            f"Column {df.columns[-1]!r} is empty, and the index has no name. If the file's rows end in a separator, "
            "every column is under the wrong header: read it with index_col=False, or by read_table.",
            UserWarning,
        )
    return df


def long_columns(form: Form, df: Any, is_whole: bool = False) -> list[Any]:
    """Return them without the rows that are blank in all.

    Decimal commas are read only if the frame is the whole table, since a part may not show which mark is meant.
    """
    pandas = optional("pandas")
    columns = [column_of(df, name) for name in form.names]
    is_blank = np.logical_and.reduce([column.isna().to_numpy() for column in columns])
    if is_blank.any():
        columns = [column[~is_blank] for column in columns]
    labels, numeric = columns[: len(form.label_names)], columns[len(form.label_names) :]
    if form.is_list:
        return form.counted(labels)
    texts = chain.from_iterable(column for column in numeric if column.dtype.kind == "O")
    mark = decimal_mark(texts) if is_whole else None
    try:
        values = [numbers(column, mark) for column in numeric]
    except ValueError as error:
        if form.across is None:
            raise
        raise ValueError(f"{error} To leave a column out, list the others as value.{form.why_wide()}") from None
    if form.across is None:
        index = labels[0].index
        return labels + [
            pandas.Series(own, index, name=name) for own, name in zip(values, form.number_names, strict=True)
        ]
    headers = pandas.Index([stripped(name) for name in form.value], tupleize_cols=False)
    return form.lengthened(labels, as_headers(headers), np.column_stack(values))
