"""The one reader of numbers. What is not a number never becomes one unnoticed."""

import datetime
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from numbers import Complex, Real
from typing import Any

import numpy as np

from sktensor_fusion._foreign import is_instance, is_pandas, is_table
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn

_KINDS = {"M": "dates", "m": "durations", "U": "text", "S": "text", "T": "text"}


def as_floating(name: str, values: Any) -> Array:
    """Keep single and double precision, real or complex; turn other numbers into double precision.

    Masked cells, None and pandas's NA become NaN.
    """
    if is_table(values):
        return _of_table(name, values)
    array = np.asarray(values)
    if array.dtype.char in "fdFD":
        array = array.astype(array.dtype.char, copy=False)  # Native byte order.
    elif array.dtype.kind == "O":
        array = _of_objects(name, array)
    elif array.dtype.kind == "c":
        array = array.astype(complex)
    elif array.dtype.kind in "biuf" or (array.dtype.kind == "V" and np.can_cast(array.dtype, float)):  # As bfloat16.
        array = array.astype(float)
    else:
        raise ValueError(
            f"{name} must hold numbers; got {_KINDS.get(array.dtype.kind, 'values')} of dtype {array.dtype}."
        )
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.is_masked(values) else array


def _of_objects(name: str, array: Array) -> Array:
    kinds = set(map(type, array.flat))
    if not all(issubclass(kind, Complex | Decimal) and kind is not np.timedelta64 for kind in kinds):
        array = np.fromiter((_number(name, item) for item in array.flat), object, array.size).reshape(array.shape)
    if any(issubclass(kind, str | bytes) for kind in kinds):
        warn(
            f"{name} holds text, which is read as the numbers that it spells. Labels belong in the index.", UserWarning
        )
    is_complex = any(issubclass(kind, Complex) and not issubclass(kind, Real) for kind in kinds)
    return array.astype(complex if is_complex else float)


def _number(name: str, item: object) -> object:
    if item is None or is_instance(item, "pandas.api.typing", "NAType"):
        return np.nan
    if isinstance(item, str | bytes):
        with suppress(ValueError):
            return float(item)
    elif not isinstance(item, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64):
        return item
    raise ValueError(f"{name} must hold numbers, or NaN where one is unknown; got {item!r}.")


def _of_table(name: str, table: Any) -> Array:
    if is_pandas(table):
        dtypes = [table.dtype] if table.ndim == 1 else list(table.dtypes)
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
            return as_floating(name, table.to_numpy())
    columns = _columns(table)
    try:
        numbers = [as_floating(f"Column {label!r} of {name}", column) for label, column in columns]
    except ValueError as error:
        advice = "Leave it out or, if it labels the rows, make it the index; io.from_dataframe does that for any frame."
        raise ValueError(f"{error} {advice}") from None
    is_series = len(getattr(table, "shape", ())) < 2  # An Arrow array has no shape.
    return numbers[0] if is_series else np.column_stack(numbers or [np.empty((len(table), 0))])


def _columns(table: Any) -> list[tuple[Hashable, Array]]:
    if is_pandas(table):
        return [
            (label, np.asarray(column)) for label, column in (table.to_frame() if table.ndim == 1 else table).items()
        ]
    import narwhals  # It takes a while, and arrays never need it.

    found = narwhals.from_native(table, allow_series=True)
    frame = found.to_frame() if isinstance(found, narwhals.Series) else found
    return [(column.name, column.to_numpy()) for column in frame.iter_columns()]
