"""Recognising and checking whatever a user passes as ``X``."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import as_floating, check_shape
from sktensor_fusion.kernels._passes import has_infinity
from sktensor_fusion.tensors._checks import is_dask, refuse_infinity
from sktensor_fusion.tensors._containers import Container, IncompleteTensor, SparseTensor, WeightedTensor
from sktensor_fusion.tensors._labels import is_data_array

if TYPE_CHECKING:
    from sktensor_fusion.tensors._partitioned import PartitionedTensor

MAX_WHOLE_MAP = 2**24
"""The cells up to which a memory map is treated as any array. joblib passes ordinary data around as such maps."""

Tensor: TypeAlias = Array | IncompleteTensor | SparseTensor | WeightedTensor
"""Checked input. In an array, NaN is unknown."""
AnyTensor: TypeAlias = "Tensor | PartitionedTensor"


def check_any_tensor(X: Any) -> AnyTensor:
    """Like `check_tensor`, but data that is to be read block by block is left unread."""
    from sktensor_fusion.tensors._partitioned import PartitionedTensor  # Its blocks are checked by this module.

    return X if isinstance(X, PartitionedTensor) else PartitionedTensor(X) if comes_in_blocks(X) else check_tensor(X)


def comes_in_blocks(X: Any) -> bool:
    data = X.data if is_data_array(X) else X
    is_large_map = isinstance(data, np.memmap) and data.filename is not None and data.size > MAX_WHOLE_MAP
    return is_large_map or is_partitioned(X) or (is_dask(data) and not hasattr(data, "iloc"))


def is_partitioned(X: Any) -> bool:
    return isinstance(X, Container) and hasattr(X, "chunks")


def is_sparse(tensor: AnyTensor) -> bool:
    return isinstance(tensor, SparseTensor) or (is_partitioned(tensor) and vars(tensor)["_nature"].is_sparse)


def has_weights(tensor: AnyTensor) -> bool:
    return getattr(tensor, "weights", None) is not None or (
        is_partitioned(tensor) and vars(tensor)["_nature"].has_weights
    )


def check_tensor(X: Any) -> Tensor:
    """Return ``X`` as a floating-point array or a container, without copying it if possible."""
    if isinstance(X, Container) and not (is_partitioned(X) or is_coupled(X)):
        return cast(Tensor, X)
    if is_coupled(X):
        raise ValueError("X holds several data sets, which only SDF takes, alone or as TensorImputer(SDF()).")
    if is_dask(X) and hasattr(X, "iloc"):
        raise ValueError(
            "X is a Dask DataFrame. Pass a long one through io.from_dataframe, or a wide one's to_dask_array(True)."
        )
    if is_dask(X) or is_partitioned(X):
        raise ValueError(
            "X comes in blocks, but this needs it in memory; compute it first. CPD, CPALS, RALS, CPWOPT, UpdatingCPD, "
            "BTD, Tucker with solver 'hooi' or 'randomized', SDF and LSCPD read blocks."
        )
    if isinstance(X, Mapping) and not scipy.sparse.issparse(X):
        raise ValueError("X is a dict. For several data sets, pass CoupledData(X) to SDF.")
    if is_data_array(X):
        return check_tensor(X.data)
    if scipy.sparse.issparse(X):
        listed = X.tocoo()
        return SparseTensor(listed.coords, listed.data, X.shape)
    # Only a program that has imported PyData's package can hold one of its arrays.
    if isinstance(X, getattr(sys.modules.get("sparse"), "SparseArray", ())):
        return _from_pydata(X)
    array = _as_array(X)
    if has_infinity(array):
        refuse_infinity("X", array)
    return array


def is_coupled(X: Any) -> bool:
    """Recognise `CoupledData` and an xarray Dataset."""
    return hasattr(X, "_lineage") or hasattr(type(X), "data_vars")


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
    if plain.dtype == object and not plain.ndim and hasattr(X, "shape") and len(X.shape) > 1:
        raise ValueError(
            f"X is a {type(X).__module__}.{type(X).__name__}, which NumPy cannot read. Pass its values as an array, "
            "or as SparseTensor(coords, values, shape)."
        )
    if plain.ndim > 2 or (plain.ndim == 2 and (plain.dtype.kind == "c" or np.ma.isMaskedArray(X))):
        check_shape(plain.shape)
        return as_floating("X", X if np.ma.isMaskedArray(X) else plain)
    # Matrices and mistakes get the handling and the wording that scikit-learn's users know.
    table = X if hasattr(X, "iloc") else plain
    return check_array(table, dtype=[np.float64, np.float32], ensure_all_finite=False, input_name="X")
