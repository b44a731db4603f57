"""Frames of Polars, PyArrow and whatever else Narwhals knows, as pandas frames."""

import os
from typing import Any

from sktensor_fusion._extras import optional
from sktensor_fusion.io._tables._columns import stripped


def as_pandas(df: Any, wanted: list[Any] | None) -> Any:
    """Convert the columns that are wanted, or all. A library's own conversion would need PyArrow."""
    import narwhals.stable.v2 as narwhals

    frame = narwhals.from_native(df, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        advice = " To read a file, use read_table." * isinstance(df, str | os.PathLike)
        raise ValueError(f"df must be a data frame, as of pandas, Polars or Dask; got {type(df).__name__}.{advice}")
    names = frame.collect_schema().names()
    if wanted is not None and set(map(stripped, wanted)) <= set(map(stripped, names)):
        names = [name for name in names if stripped(name) in map(stripped, wanted)]
    chosen = frame.select(names)
    table = chosen.collect() if isinstance(chosen, narwhals.LazyFrame) else chosen
    return optional("pandas").DataFrame({name: _converted(table[name], narwhals) for name in names})


def _converted(column: Any, narwhals: Any) -> Any:
    pandas, dtype = optional("pandas"), column.dtype
    if isinstance(dtype, narwhals.Enum):
        return pandas.Categorical(column.to_list(), dtype.categories)
    if narwhals.is_ordered_categorical(column):
        return pandas.Categorical(column.to_list(), column.cat.get_categories().to_list())
    if isinstance(dtype, narwhals.Datetime) and dtype.time_zone:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pandas.DatetimeIndex(in_utc.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    if dtype.is_integer() and column.null_count():  # As floats, long identifiers would lose digits.
        return pandas.array(column.to_list())
    if dtype.is_integer() or dtype.is_float() or dtype in (narwhals.Datetime, narwhals.Date, narwhals.Duration):
        return column.to_numpy()
    return pandas.Series(column.to_list(), dtype=object)
