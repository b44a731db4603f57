"""Recognising the objects of optional libraries, without importing those.

Only a program that has imported a library can hold one of its objects.
"""

import sys
from typing import Any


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
