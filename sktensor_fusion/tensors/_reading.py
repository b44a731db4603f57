"""Reading whatever a user passes as one tensor in memory."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._foreign import (
    is_dask_array,
    is_dask_frame,
    is_data_array,
    is_dataset,
    is_instance,
    is_pydata_sparse,
    is_table,
)
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_shape
from sktensor_fusion.kernels._passes import has_infinity
from sktensor_fusion.tensors._checks import refuse_infinity
from sktensor_fusion.tensors._container import Container, Splittable
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._labels import labels_of, notes_of
from sktensor_fusion.tensors._listed import IncompleteTensor, SparseTensor


def check_tensor(X: Any) -> Container:
    """Return ``X`` as a container in memory, without copying it if possible."""
    if isinstance(X, Container):
        return X if X._is_in_memory else X._stored()
    if isinstance(X, Splittable) or is_dataset(X):
        raise ValueError("X holds several data sets, which only SDF takes, alone or as TensorImputer(SDF()).")
    if is_dask_frame(X):
        raise ValueError(
            "X is a Dask DataFrame. Pass a long one through io.from_dataframe, or a wide one's to_dask_array(True)."
        )
    if is_dask_array(X):
        refuse_blocks()
    if is_instance(X, "polars", "LazyFrame"):
        raise ValueError("X is a LazyFrame; call its collect() first.")
    if is_data_array(X) or is_table(X):
        return check_tensor(X.data if is_data_array(X) else _table_values(X))._described(labels_of(X), notes_of(X))
    if scipy.sparse.issparse(X):
        listed = X.tocoo()
        return SparseTensor(listed.coords, listed.data, X.shape)
    if isinstance(X, Mapping):
        raise ValueError("X is a dict. For several data sets, pass CoupledData(X) to SDF.")
    if is_pydata_sparse(X):
        return _from_pydata(X)
    array = _as_array(X)
    if has_infinity(array):
        refuse_infinity("X", array)
    return DenseTensor(array)


def refuse_blocks() -> NoReturn:
    raise ValueError(
        "X comes in blocks, but this needs it in memory; compute it first. CPD, CPALS, RALS, CPWOPT, UpdatingCPD, "
        "BTD, Tucker with solver 'hooi' or 'randomized', SDF and LSCPD read blocks."
    )


def _table_values(table: Any) -> Any:
    """A frame of sparse columns stays sparse, if what they leave out is zero."""
    dtypes = list(table.dtypes) if is_instance(table, "pandas", "DataFrame") else []
    if dtypes and all(is_instance(dtype, "pandas", "SparseDtype") and dtype.fill_value == 0 for dtype in dtypes):
        return table.sparse.to_coo()
    return as_floating("X", table)


def _from_pydata(X: Any) -> IncompleteTensor | SparseTensor:
    X = X.asformat("coo")
    if np.isnan(X.fill_value):
        return IncompleteTensor(X.coords, X.data, X.shape)
    if X.fill_value != 0:
        raise ValueError(f"X has fill_value {X.fill_value}; use 0, or NaN if its unlisted cells are unknown.")
    return SparseTensor(X.coords, X.data, X.shape)


def _as_array(X: Any) -> Array:
    if isinstance(X, list | tuple):
        for number, sample in enumerate(X):
            if np.shape(sample) != np.shape(X[0]):
                raise ValueError(
                    f"X's samples must have one shape, but sample 0 has {np.shape(X[0])} and sample {number} has "
                    f"{np.shape(sample)}. Pad them with NaN or, if they are different data sets, use CoupledData."
                )
        X = np.ma.array(X) if any(map(np.ma.is_masked, X)) else np.asarray(X)
    plain = np.asarray(X)
    if 0 in plain.strides:
        require_dense(plain.shape, plain.dtype, "A broadcast view is copied; pass it as a Dask array.")
    if plain.dtype == object and not plain.ndim and len(getattr(X, "shape", ())) > 1:
        raise ValueError(
            f"X is a {type(X).__module__}.{type(X).__name__}, which NumPy cannot read. Pass its values as an array, "
            "or as SparseTensor(coords, values, shape)."
        )
    if plain.ndim > 2 or (plain.ndim == 2 and (plain.dtype.kind == "c" or np.ma.isMaskedArray(X))):
        check_shape(plain.shape)
        return as_floating("X", X if np.ma.isMaskedArray(X) else plain)
    # Matrices and mistakes get the handling and the wording that scikit-learn's users know.
    if plain.dtype.kind in "US":
        plain = plain.astype(object)  # It may spell numbers.
    if plain.ndim == 2 and plain.dtype.kind not in "biuf":
        plain = as_floating("X", plain)
    return check_array(plain, dtype=[np.float64, np.float32], ensure_all_finite=False, input_name="X")
