"""Giving a result back in the kind of object that the user passed."""

from typing import Any

import numpy as np
import scipy.sparse

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import inner_array, is_dask_array, is_data_array, is_dataset
from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._coupled import CoupledData
from sktensor_fusion.tensors._labels import as_data_array, labels_of, notes_of


def like_input(result: Container, X: Any) -> Any:
    """``result`` is a tensor that was derived, cell by cell, from ``X``."""
    if isinstance(X, Container):
        return as_users_hold(result)
    if result._is_sparse and scipy.sparse.issparse(X):
        coords, values, *_ = result._stored()._known_cells()
        return type(X)(scipy.sparse.coo_array((values, tuple(coords)), shape=result.shape))
    held = result._unwrapped() if result._is_in_memory or result._is_sparse else result._to_array()
    if isinstance(held, Container):
        return held
    if np.ma.isMaskedArray(X) and result._is_in_memory:
        return np.ma.masked_array(held, np.isnan(held))
    return labelled_like(held, X)


def as_users_hold(tensor: Container) -> Any:
    """Return a container as it is, and a dense tensor as an array or, if it has labels, a DataArray."""
    held = tensor._unwrapped()
    return held if isinstance(held, Container) else labelled_like(held, tensor)


def labelled_like(values: Array, X: Any) -> Any:
    """Give an array the labels, and whatever else describes it, of the data that it came from."""
    if is_data_array(X):
        return X.copy(deep=False, data=values)
    labels, notes = labels_of(X), notes_of(X)
    return as_data_array(values, labels, notes=notes) if labels and not notes.is_table else values


def lazy_like(result: Array, X: Any) -> Any:
    """Wrap a result that is known already, so that its type is that of a lazy one for ``X``."""
    if _holds_dask(X) and not is_dask_array(result):
        return optional("dask.array").from_array(result, chunks=-1, name=False)
    return result


def _holds_dask(X: Any) -> bool:
    if is_dataset(X):
        return any(map(_holds_dask, X.data_vars.values()))
    return X._is_dask if isinstance(X, Container | CoupledData) else is_dask_array(inner_array(X))


def with_unknown_unlisted(result: Any) -> Any:
    """For a result in which zero is no longer special, such as centred counts."""
    if is_data_array(result):
        result.attrs = {name: value for name, value in result.attrs.items() if name != "unlisted"}
    elif isinstance(result, Container):
        result._notes = result._notes._replace(unlisted_is_zero=False)
    return result
