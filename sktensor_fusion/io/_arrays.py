"""MATLAB's and NumPy's binary files. Nothing in them is ever unpickled."""

import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.io._bytes import ZIP, zip_members
from sktensor_fusion.models import CPModel
from sktensor_fusion.tensors import SparseTensor

_NUMERIC_CLASSES = re.compile(rb"double|single|logical|u?int\d+")


class FileVariable(NamedTuple):
    """Something in a file, described before it is read."""

    name: str
    shape: Shape
    read: Callable[[], Any]
    flaw: str | None = None
    """Why it is no tensor."""


def read_binary(path: Path, variable: str | None) -> Any:
    """Return an array, a SparseTensor or a CPModel; or None if the file is in none of these formats."""
    lister = _lister(path)
    if lister is None:
        return None
    with _blaming_the_file(path):
        variables = list(lister(path))
    chosen = _chosen(variables, variable, path.name)
    with _blaming_the_file(path):
        return chosen.read()


def _lister(path: Path) -> Callable[[Path], Iterator[FileVariable]] | None:
    if not path.is_file():  # A pipe can be read only once.
        return None
    with path.open("rb") as file:
        opening = file.read(128)
    if opening.startswith(b"\x93NUMPY"):
        return _in_npy
    if opening.startswith(ZIP):
        members = zip_members(path, path.name)
        return _in_npz if all(member.endswith(".npy") for member in members) else None
    if opening[124:] in (b"\0\2IM", b"\2\0MI"):
        return _in_hdf5_mat
    # Version 4 has no signature, but begins with a small number. Some tools name text files .mat too.
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0" in opening[:4] and opening[:2] != b"\xff\xfe"
    if is_version_4 or opening[124:] in (b"\0\1IM", b"\1\0MI"):
        return _in_mat
    return None


@contextmanager
def _blaming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Damage can surface as almost anything.
        raise ValueError(f"{path.name} is damaged or incomplete ({error}).") from error


def _chosen(variables: list[FileVariable], wanted: str | None, file: str) -> FileVariable:
    usable = [each for each in variables if each.flaw is None]
    offer = ", ".join(f"{each.name!r} of shape {each.shape}" for each in usable)
    if wanted is None and len(usable) > 1:
        largest = max(usable, key=lambda each: np.prod(each.shape))
        raise ValueError(f"{file} holds {offer}. Say which to read, as with variable={largest.name!r}.")
    if wanted is None and usable:
        return usable[0]
    for each in variables:
        if wanted in (None, each.name):
            if each.flaw is not None:
                raise ValueError(f"{file}: {each.name!r} {each.flaw}")
            return each
    if not usable:
        raise ValueError(f"{file} holds no array of numbers.")
    raise ValueError(f"{file} has no variable {wanted!r}, only {offer}.")


def _flaw(dtype: np.dtype) -> str | None:
    if dtype.hasobject:
        return "holds Python objects, whose unpickling could run any code. Save it as an array of numbers."
    if dtype.kind not in "biufc":
        return f"holds items of dtype {dtype}, not numbers."
    return None


def _described(name: str, file: Any, read: Callable[[], Array]) -> FileVariable:
    """Read only the header of an array in NumPy's format."""
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return FileVariable(name, shape, read, _flaw(dtype))


def _in_npy(path: Path) -> Iterator[FileVariable]:
    def read() -> Array:
        # Mapping it first refuses a header that promises more than the file holds.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False))

    with path.open("rb") as file:
        yield _described(path.stem, file, read)


def _in_npz(path: Path) -> Iterator[FileVariable]:
    def read(member: str) -> Array:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[member]

    with zipfile.ZipFile(path) as archive:
        for member in zip_members(path, path.name):
            with archive.open(member) as file:
                yield _described(member.removesuffix(".npy"), file, partial(read, member))


def _in_mat(path: Path) -> Iterator[FileVariable]:
    from scipy.io import loadmat  # It would slow down the import of the package.

    with path.open("rb") as file:
        contents = loadmat(file, spmatrix=False)
    for name, content in contents.items():
        if not name.startswith("__"):
            yield from _within(name, content)


def _within(name: str, content: Any) -> Iterator[FileVariable]:
    """Yield a MATLAB variable, or the fields and cells that it holds under the names that MATLAB gives them."""
    if not isinstance(content, np.ndarray) and not scipy.sparse.issparse(content):
        return
    toolbox_reader = _TOOLBOX.get(getattr(content, "classname", ""))
    if toolbox_reader:
        tensor = toolbox_reader(content.flat[0])
        yield FileVariable(name, tensor.shape, lambda: tensor)
    elif scipy.sparse.issparse(content):
        yield FileVariable(name, content.shape, partial(_from_sparse, content))
    elif type(content).__name__ == "MatlabOpaque":
        flaw = "is an object, such as a table, that only MATLAB can read. Save its numbers as an array."
        yield FileVariable(name, (), lambda: None, flaw)
    elif content.dtype.names:
        for number, record in enumerate(content.ravel(order="F"), 1):
            prefix = name if content.size == 1 else f"{name}({number})"
            for field in content.dtype.names:
                yield from _within(f"{prefix}.{field}", record[field])
    elif content.dtype.hasobject:
        for number, cell in enumerate(content.ravel(order="F"), 1):
            yield from _within(f"{name}{{{number}}}", cell)
    elif content.size:
        yield FileVariable(name, content.shape, partial(_floating, content), _flaw(content.dtype))


def _floating(array: Array) -> Array:
    """MATLAB stores whole doubles as small integers, whose arithmetic would wrap around."""
    return array if array.dtype.kind in "fc" else array.astype(float)


def _from_sparse(matrix: Any) -> SparseTensor:
    entries = matrix.tocoo()
    return SparseTensor(np.array(entries.coords), entries.data, entries.shape)


def _toolbox_shape(fields: Any) -> Shape:
    return tuple(int(size) for size in fields["size"].flat)


def _toolbox_dense(fields: Any) -> Array:
    return _floating(fields["data"]).reshape(_toolbox_shape(fields), order="F")


def _toolbox_sparse(fields: Any) -> SparseTensor:
    shape = _toolbox_shape(fields)
    coords = fields["subs"].reshape(-1, len(shape)).T.astype(np.int64) - 1
    return SparseTensor(coords, fields["vals"].ravel(), shape)


def _toolbox_model(fields: Any) -> CPModel:
    return CPModel(_floating(fields["lambda"]).ravel(), [_floating(factor) for factor in fields["u"].flat])


_TOOLBOX: dict[str, Callable[[Any], Any]] = {
    "tensor": _toolbox_dense,
    "sptensor": _toolbox_sparse,
    "ktensor": _toolbox_model,
}


def _in_hdf5_mat(path: Path) -> Iterator[FileVariable]:
    """Version 7.3 is HDF5, with the axes in reverse."""
    h5py = optional("h5py")

    def read(key: str) -> Array:
        with h5py.File(path, "r") as file:
            array = file[key][()].T
        return array["real"] + 1j * array["imag"] if array.dtype.names else _floating(array)

    def within(group: Any) -> Iterator[FileVariable]:
        for key in group:
            # A link could lead to another file. MATLAB keeps the contents of cells under #refs#.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            node = group[key]
            name = node.name[1:].replace("/", ".")
            kind = bytes(node.attrs.get("MATLAB_class", b""))
            if kind == b"struct" and isinstance(node, h5py.Group):
                yield from within(node)
            elif isinstance(node, h5py.Dataset) and _NUMERIC_CLASSES.fullmatch(kind):
                if "MATLAB_empty" not in node.attrs:
                    yield FileVariable(name, node.shape[::-1], partial(read, node.name))
            else:
                flaw = "is not a dense array of numbers, and nothing else is read from version 7.3. Save it with -v7."
                yield FileVariable(name, (), lambda: None, flaw)

    with h5py.File(path, "r") as file:
        yield from within(file)
