"""Long tables, with a row for each cell."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_dask_frame, is_instance
from sktensor_fusion._forms._in_memory import is_scarce
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_option
from sktensor_fusion.io._columns import LongForm, coded
from sktensor_fusion.io._partitions import from_partitions
from sktensor_fusion.tensors import WeightedTensor
from sktensor_fusion.tensors._labels import as_data_array, as_index, labels_of, table_labels
from sktensor_fusion.tensors._reading import check_tensor


def from_dataframe(
    df: Any, axes: Sequence[Any], value: Any, *, aggregate: Any = None, weight: Any = None, unlisted: str = "unknown"
) -> Any:
    """Turn a long table into a labelled tensor.

    Labels are sorted, as by ``groupby``; those of a categorical column follow its categories. White space around
    labels and column names is dropped, and so are blank rows.

    Parameters
    ----------
    df : pandas or Dask DataFrame
    axes : sequence of column names
        Two or more, the samples first. They can also be levels of the index.
    value : column name
        Numbers, or text that spells them. A blank is an unknown cell.
    aggregate : str or callable, optional
        How to combine the rows of one cell, such as ``"mean"`` or ``"sum"``. By default they are refused.
    weight : column name, optional
        Multipliers of the squared residuals, such as ``1 / uncertainty ** 2``.
    unlisted : {"unknown", "zero"}, default="unknown"
        What a cell with no row is. Counts usually need ``"zero"``.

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
    check_option("unlisted", unlisted, ("unknown", "zero"))
    if not (isinstance(df, pandas.DataFrame) or is_instance(df, "dask.dataframe", "DataFrame")):
        raise ValueError(f"df must be a pandas or Dask DataFrame; got {type(df).__name__}.")
    if isinstance(axes, str) or not np.iterable(axes) or len(axes := list(axes)) < 2:
        raise ValueError(f"axes must be a list of two or more column names; got {axes!r}.")
    if weight is not None and (aggregate is not None or unlisted == "zero"):
        raise ValueError(
            "weight goes with neither aggregate nor unlisted='zero'; give each cell one row and one weight."
        )
    form = LongForm(list(axes), value, weight, aggregate, unlisted)
    if any(form.names.count(name) > 1 for name in form.names):
        raise ValueError(f"axes, value and weight must be different columns; got {form.names}.")
    if is_dask_frame(df):
        return from_partitions(df, form)
    columns = form.columns(df)
    if not len(columns[0]):
        raise ValueError("df has no rows.")
    codes, indices = zip(*(coded(column, len(column) < len(df)) for column in columns[: len(axes)]), strict=True)
    labels, shape = dict(zip(axes, indices, strict=True)), tuple(map(len, indices))
    coords, values, weights = form.cells(columns, np.array(codes), list(indices))
    if is_scarce(len(values) if unlisted == "zero" else int(np.count_nonzero(~np.isnan(values))), math.prod(shape)):
        return form.listed(coords, values, weights, shape, labels)

    def scattered(numbers: Array) -> Array:
        dense = np.full(shape, np.nan if unlisted == "unknown" else 0, numbers.dtype)
        dense[tuple(coords)] = numbers
        return dense

    if weights is None:
        return as_data_array(scattered(values), labels, value)
    return WeightedTensor(scattered(values), scattered(weights), labels=labels)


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
    """
    pandas, tensor = optional("pandas"), check_tensor(X)
    labels = labels_of(X) or table_labels(X) or dict.fromkeys(range(tensor.ndim))
    coords, values, weights, _ = tensor._stored()._known_cells()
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
    return pandas.DataFrame(columns)
