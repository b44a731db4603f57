"""Writing FROSTT and Tensor Toolbox text files."""

import gzip
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np

from sktensor_fusion._foreign import is_instance
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_option, is_integer
from sktensor_fusion.io._files import PathLike, check_path, replacing
from sktensor_fusion.io._read import NOTE
from sktensor_fusion.models import CPModel
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel
from sktensor_fusion.models._cp import check_cp_model
from sktensor_fusion.models._profiles import ProfileModel
from sktensor_fusion.tensors import IncompleteTensor
from sktensor_fusion.tensors._container import StoredTensor
from sktensor_fusion.tensors._reading import check_tensor

_LINES_AT_ONCE = 2**16


def write_tensor(path: PathLike, X: Any, *, format: str = "auto", index_base: int = 1) -> None:
    """Write real data or a CP model as text, with every digit. A name that ends in ``.gz`` is gzipped.

    These formats have no place for labels, which are left out. The file is replaced whole or not at all.

    Parameters
    ----------
    path : str or path
    X : tensor without weights, CPModel, or TensorLy's CPTensor
    format : {"auto", "frostt", "toolbox"}, default="auto"
        ``"frostt"`` is a bare list of entries, and ``"toolbox"`` is what pyttb's and the Tensor Toolbox's
        ``import_data`` read. ``"auto"`` is the latter, except for sparse data in a file named ``.tns`` and for an
        `IncompleteTensor`.
    index_base : {0, 1}, default=1
        The number from which a list of entries counts.
    """
    check_option("format", format, ("auto", "frostt", "toolbox"))
    if not (is_integer(index_base) and index_base in (0, 1)):
        raise ValueError(f"index_base must be 0 or 1; got {index_base!r}.")
    name = check_path(path).name.lower()
    if isinstance(X, CPModel) or is_instance(X, "tensorly.cp_tensor", "CPTensor"):
        text = _of_model(check_cp_model("X", X), format)
    else:
        text = _of_tensor(_checked(X), format, name, index_base)
    with (
        replacing(path) as file,
        gzip.GzipFile("", "wb", 6, file, 0) if name.endswith(".gz") else nullcontext(file) as out,
    ):
        for part in text:
            out.write(part.encode())


def _checked(X: Any) -> StoredTensor:
    if isinstance(X, TuckerModel | BlockTermModel | ProfileModel):
        raise ValueError(f"These formats cannot hold a {type(X).__name__}; write its to_dense(), or use save.")
    if is_instance(X, "tensorly._factorized_tensor", "FactorizedTensor"):
        raise ValueError(f"These formats cannot hold a {type(X).__name__}; write its to_tensor().")
    tensor = check_tensor(X)._stored()
    if tensor._has_weights:
        raise ValueError("X has weights, which these formats cannot hold; use to_dataframe.")
    _refuse_complex(tensor.values)
    return tensor


def _refuse_complex(*arrays: Array) -> None:
    if any(map(np.iscomplexobj, arrays)):
        raise ValueError("X is complex, which these formats cannot hold; write its real and imaginary parts.")


def _of_model(model: CPModel, format: str) -> Iterator[str]:
    _refuse_complex(model.weights, *model.factors)
    if format == "frostt":
        raise ValueError("format 'frostt' cannot hold a CPModel; use 'toolbox'.")
    yield _header("ktensor", model.shape) + f"{model.rank}\n"
    yield from _lines(*model.weights[:, None])
    for factor in model.factors:
        yield _header("matrix", factor.shape)
        yield from _lines(*factor.T)


def _of_tensor(tensor: StoredTensor, format: str, name: str, base: int) -> Iterator[str]:
    is_incomplete = isinstance(tensor, IncompleteTensor)
    is_named_frostt = tensor._is_sparse and name.removesuffix(".gz").endswith(".tns")
    if format == "frostt" or (format == "auto" and (is_named_frostt or is_incomplete)):
        return _frostt(tensor, base)
    if is_incomplete:
        raise ValueError("In format 'toolbox' unlisted cells are zero. Use 'frostt', or write X.to_dense().")
    return _sptensor(tensor, base) if tensor._is_sparse else _dense(tensor)


def _frostt(tensor: StoredTensor, base: int) -> Iterator[str]:
    cells = tensor._known_cells()
    has_gaps = isinstance(tensor, IncompleteTensor) or len(cells.values) < tensor.values.size
    if not (has_gaps or tensor._is_sparse):
        cells = cells.take(cells.values != 0)
    yield NOTE.format("x".join(map(str, tensor.shape)), base, "unknown" if has_gaps else "zero", len(cells.values))
    yield from _lines(*(cells.coords + base), cells.values)


def _sptensor(tensor: StoredTensor, base: int) -> Iterator[str]:
    coords, values, *_ = tensor._known_cells()
    # Counting from 0 has to be stated only if no index shows it, and pyttb ignores the rest of this line.
    is_plain = base or (coords == 0).any()
    yield _header("sptensor" if is_plain else "sptensor indices-start-at-zero", tensor.shape)
    yield f"{len(values)}\n"
    yield from _lines(*(coords + base), values)


def _dense(tensor: StoredTensor) -> Iterator[str]:
    yield _header("tensor", tensor.shape)
    yield from _lines(tensor.values.ravel(order="F"))


def _header(kind: str, shape: Shape) -> str:
    return f"{kind}\n{len(shape)}\n{' '.join(map(str, shape))}\n"


def _lines(*columns: Array) -> Iterator[str]:
    line = " ".join(["%r"] * len(columns)) + "\n"
    for start in range(0, len(columns[0]), _LINES_AT_ONCE):
        rows = zip(*(column[start : start + _LINES_AT_ONCE].tolist() for column in columns), strict=True)
        yield "".join([line % row for row in rows])
