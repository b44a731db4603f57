"""From data frames to tensors, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_data_array, is_instance
from sktensor_fusion._validation import check_option, is_option, warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.io._tables._form import check_form
from sktensor_fusion.io._tables._long import long_columns, repaired, resolved, with_index_as_axis
from sktensor_fusion.io._tables._order import SORTS
from sktensor_fusion.io._tables._other_frames import as_pandas
from sktensor_fusion.io._tables._partitions import from_partitions
from sktensor_fusion.tensors._labels import as_index, labels_of, notes_of
from sktensor_fusion.tensors._reading import check_tensor


def from_dataframe(
    df: Any,
    axes: Sequence[Any],
    value: Any = None,
    *,
    aggregate: Any = None,
    weight: Any = None,
    unlisted: str = "unknown",
    sort: str = "auto",
) -> Any:
    """Turn a long table, a wide one or a list of events into a labelled tensor.

    White space around labels and column names is dropped, and so are blank rows.

    Parameters
    ----------
    df : data frame of pandas, Polars, PyArrow, Dask or another library that Narwhals knows
    axes : sequence of names
        Two or more, the samples first. Each is a column or a level of the index. In a wide table one is neither, and
        its labels are the headers. If neither of two is, they name the index and the headers.
    value : column name or list of them, optional
        Numbers, or text that spells them. A blank is an unknown cell. For a wide table it is a list, by default of all
        the other columns. Otherwise, without it, a cell is the number of its rows, and 0 if it has none.
    aggregate : str or callable, optional
        How to combine the rows of one cell, such as ``"mean"`` or ``"sum"``. By default they are refused.
    weight : column name, optional
        Multipliers of the squared residuals, such as ``1 / uncertainty ** 2``.
    unlisted : {"unknown", "zero"}, default="unknown"
        What a cell with no row is. Counts usually need ``"zero"``.
    sort : {"auto", "natural", "text", "none"}, default="auto"
        The order of labels. ``"natural"`` has day2 before day10, and text that spells dates in the order of time.
        ``"text"`` is the order of ``groupby``, and ``"auto"`` is the same, with a warning where it is not natural.
        ``"none"`` is the order in the table. Categories and text headers always keep their own.

    Returns
    -------
    xarray.DataArray, with NaN in the gaps, or WeightedTensor with ``weight``
    IncompleteTensor, instead, if there are over 20,000 cells and under a fifth are known
    SparseTensor, instead of that, with ``unlisted="zero"``
    PartitionedTensor, for a Dask DataFrame

    Examples
    --------
    >>> import pandas as pd
    >>> df = pd.DataFrame({"mouse": ["b", "a", "a"], "day": [1, 1, 7], "mass": [21.0, 19.5, 20.5]})
    >>> from_dataframe(df, axes=["mouse", "day"], value="mass").to_pandas()  # doctest: +NORMALIZE_WHITESPACE
    day       1     7
    mouse
    a      19.5  20.5
    b      21.0   NaN
    """
    pandas = optional("pandas")
    check_option("sort", sort, ("auto", *SORTS))
    form = check_form(axes, value, weight, aggregate, unlisted, sort)
    if is_instance(df, "dask.dataframe", "DataFrame"):
        return from_partitions(df, resolved(form, df._meta))
    if not isinstance(df, pandas.DataFrame):
        df = as_pandas(df, None if value is None else form.names)
    df = with_index_as_axis(form, df)
    form = resolved(form, df)
    df = repaired(form, df)
    columns = long_columns(form, df, is_whole=True)
    if not len(columns[0]):
        raise ValueError("df has no rows.")
    unread = [name for name, dtype in df.dtypes.items() if dtype.kind in "iuf" and name not in form.axes]
    form.warn_if_value_is_forgotten(columns[: len(form.axes)], unread)
    n_expected = len(df) if form.across is None else len(df) * len(form.value)
    if is_option(df.attrs.get("unlisted"), "zero") and not form.is_sparse:
        warn(
            "df.attrs says that cells with no row are zero, but they are read as unknown. Pass unlisted='zero', or "
            "delete df.attrs['unlisted'] if they are unknown.",
            LabelWarning,
        )
    units = df.attrs.get("units")
    units = units if isinstance(units, dict) else {}
    return form.tensor(columns, units, had_blank_rows=len(columns[0]) < n_expected)


def to_dataframe(X: Any, *, value: Any = None, weight: Any = "weight") -> Any:
    """Return a long table with a row for each known cell, or for each listed one of sparse data.

    Parameters
    ----------
    X : tensor
        Axes with no name become ``axis_0``, ``axis_1``, …, and indices with no label their numbers. Text labels become
        categorical, which keeps their order.
    value : column name, optional
        By default the name of a DataArray, or ``"value"``.
    weight : column name, default="weight"
        Only if ``X`` has weights.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs`` hold any ``"units"``, by column, and ``"unlisted": "zero"`` for sparse data and counts. Then an
        unknown cell has a row too, with NaN.
    """
    pandas, tensor = optional("pandas"), check_tensor(X)
    labels = labels_of(X) or dict.fromkeys(range(tensor.ndim))
    stored, notes = tensor._stored(), notes_of(X)
    coords, values, weights, _ = stored._known_cells()
    if is_data_array(X) and notes.unlisted_is_zero and not stored._is_sparse:
        dense = stored.to_dense()
        coords, values = np.indices(dense.shape).reshape(dense.ndim, -1), dense.ravel()
    columns = {}
    for axis, ((name, own), codes) in enumerate(zip(labels.items(), coords, strict=True)):
        index = as_index(own, None, tensor.shape[axis])
        is_text = own is not None and own.dtype == object and index.is_unique and not index.hasnans
        column = pandas.Categorical.from_codes(codes, index.to_flat_index()) if is_text else index[codes]
        columns[f"axis_{axis}" if name == axis else name] = column
    value = (getattr(X, "name", None) if labels_of(X) else None) or "value" if value is None else value
    numbers = [(value, values)] + ([] if weights is None else [(weight, weights)])
    for name, own in numbers:
        if name in columns:
            raise ValueError(f"There would be two columns named {name!r}; pass another name as value or weight.")
        columns[name] = own
    df = pandas.DataFrame(columns)
    units = {name: note.units for name, note in notes.axes.items() if note.units}
    if is_data_array(X) and X.attrs.get("units"):
        units[value] = X.attrs["units"]
    if units:
        df.attrs["units"] = units
    if notes.unlisted_is_zero or stored._is_sparse:
        df.attrs["unlisted"] = "zero"
    return df
