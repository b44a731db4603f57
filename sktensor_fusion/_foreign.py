"""Recognising the objects of optional libraries, without importing those.

Only a program that has imported a library can hold one of its objects.
"""

import sys
from numbers import Number
from typing import Any

import numpy as np


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Whether ``value`` is of one of the named classes of a module that may not be installed."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name, ()) for name in classes))


def is_data_array(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


def is_dataset(value: object) -> bool:
    return is_instance(value, "xarray", "Dataset")


def is_pandas(value: object) -> bool:
    return is_instance(value, "pandas", "DataFrame", "Series")


def is_dask_array(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: object) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def is_pydata_sparse(value: object) -> bool:
    return is_instance(value, "sparse", "SparseArray")


def inner_array(value: Any) -> Any:
    """Return the array that a DataArray wraps, and anything else as it is."""
    return value.data if is_data_array(value) else value


def is_table(value: object) -> bool:
    """Recognise a data frame or series in memory: one of pandas, or of any library that Narwhals knows."""
    if is_pandas(value):
        return True
    if isinstance(value, np.ndarray | list | tuple | Number) or value is None:
        return False
    import narwhals.dependencies  # It takes a while, and arrays never need it.

    return narwhals.dependencies.is_into_dataframe(value) or narwhals.dependencies.is_into_series(value)
