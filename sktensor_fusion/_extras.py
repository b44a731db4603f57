"""Optional dependencies, imported on first need."""

import importlib
from typing import Any

_EXTRAS = {
    "pandas": "labels",
    "xarray": "labels",
    "charset_normalizer": "labels",
    "python_calamine": "labels",
    "h5py": "hdf5",
    "matplotlib": "plot",
    "dask": "dask",
    "cloudpickle": "dask",
}


def optional(module: str) -> Any:
    """Import a module, or say which extra brings it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        if package not in _EXTRAS:  # Such as cftime, which only its own labels in a saved file need.
            raise ModuleNotFoundError(f"This needs {package}: pip install {package}.", name=package) from None
        extra = _EXTRAS[package]
        raise ModuleNotFoundError(
            f'This needs {package}, which comes with the extra {extra!r}: in a clone, pip install ".[{extra}]".',
            name=package,
        ) from None
