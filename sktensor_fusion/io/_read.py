"""Reading a tensor from a file, and the text formats of FROSTT and the Tensor Toolbox."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_option, check_shape, is_integer, is_option, warn
from sktensor_fusion.io._arrays import read_binary
from sktensor_fusion.io._files import PathLike, check_path
from sktensor_fusion.io._text import Fields
from sktensor_fusion.kernels._loading import loops
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.models import CPModel
from sktensor_fusion.tensors import IncompleteTensor, SparseTensor

NOTE = "# sktensor_fusion: shape={} index_base={} unlisted={} entries={}\n"
"""What a FROSTT file has no other place for."""
_NOTED = re.compile(rb"# sktensor_fusion: shape=(\d+(?:x\d+)+) index_base=([01]) unlisted=(zero|unknown) entries=(\d+)")
_MATRICES = "matrix", "facmatrix"
_STATED_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}
_MAX_ORDER = 64


def read_tensor(
    path: PathLike,
    *,
    variable: str | None = None,
    index_base: Any = "auto",
    shape: Any = None,
    unlisted: str = "auto",
    matrix_order: str = "auto",
) -> Any:
    """Read a ``.mat``, ``.npy`` or ``.npz`` file, a FROSTT ``.tns``, or text of the Tensor Toolbox, pyttb or GenTen.

    The content decides the format, the encoding and the compression. An error in text names the line.

    Parameters
    ----------
    path : str or path
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file, if it has several. The field of a struct is ``"data.X"``.
    index_base : "auto", 0, 1 or a sequence with one of those numbers for each axis, default="auto"
        The number from which the file counts. ``"auto"`` takes what the file states, or else 0 if an index is 0, and
        otherwise 1. In a file with no shape that is decided axis by axis, with a warning if they differ.
    shape : tuple of int, optional
        By default the file's own, or just enough for its largest indices.
    unlisted : {"auto", "zero", "unknown"}, default="auto"
        What the cells are that a list of entries leaves out. ``"auto"`` is zero, unless `write_tensor` noted otherwise.
    matrix_order : {"auto", "rows", "columns"}, default="auto"
        How a ``matrix`` file lists its values. With one to a line, pyttb goes by rows and MATLAB by columns, and
        nothing in the file tells which. ``"auto"`` is by rows, with a warning in that case.

    Returns
    -------
    SparseTensor, IncompleteTensor, array or CPModel
        One of the first two for a list of entries, an array for dense data, a model for ``ktensor``.
    """
    check_option("unlisted", unlisted, ("auto", "zero", "unknown"))
    check_option("matrix_order", matrix_order, ("auto", "rows", "columns"))
    if not isinstance(variable, str | None):
        raise ValueError(f"variable must be the name of an array in the file; got {variable!r}.")
    shape = None if shape is None else check_shape(shape)
    path = check_path(path)
    tensor = read_binary(path, variable)
    if tensor is None:
        fields = Fields(path)
        if variable is not None:
            raise ValueError(f"variable is {variable!r}, but {path.name} is text, which names none. Leave it out.")
        return _from_text(fields, index_base, shape, unlisted, matrix_order)
    _check_shape_of(tensor, shape, path.name)
    if unlisted == "unknown" and isinstance(tensor, SparseTensor):
        return IncompleteTensor(tensor.coords, tensor.values, tensor.shape)
    return tensor


def _from_text(fields: Fields, index_base: Any, shape: Shape | None, unlisted: str, matrix_order: str) -> Any:
    noted_shape, noted_base, count = None, None, None
    if note := _NOTED.search(fields.opening):
        noted_shape, noted_base, count = tuple(map(int, note[1].split(b"x"))), int(note[2]), int(note[4])
        unlisted = note[3].decode() if unlisted == "auto" else unlisted
    elif fields.opening.lower().startswith(b"%%matrixmarket"):
        raise ValueError(f"{fields.name} is a Matrix Market file. Read it with scipy.io.mmread.")
    elif not fields.n_left:
        raise ValueError(f"{fields.name} holds no numbers.")
    elif 0 in fields.words:
        kind, noted_base = _kind(fields)
        if kind == "matrix":
            return _checked_whole(fields, _lone_matrix(fields, matrix_order), shape)
        if kind != "sptensor":
            return _checked_whole(fields, _READERS[kind](fields), shape)
        noted_shape, (count,) = _shape(fields), fields.take_counts(1, "the number of entries", 0)
    elif fields.width() < 3 and fields.width(fields.width()) == fields.values[0] > 1:
        # Some tools put the order, perhaps the number of entries, and then the shape before FROSTT's lines.
        order, *counts = fields.take_counts(fields.width(), "the order and the number of entries", 0)
        noted_shape, count = tuple(fields.take_counts(order, "the shape")), counts[0] if counts else None
    base = noted_base if is_option(index_base, "auto") else index_base
    coords, values, shape, first = _entries(fields, count, shape or noted_shape, base)
    return _container(fields, first, coords, values, shape, unlisted == "unknown")


def _kind(fields: Fields) -> tuple[str, int | None]:
    kind, *options = (word.lower() for word in fields.take_words())
    if kind not in ("sptensor", *_READERS) or not set(options) <= set(_STATED_BASES):
        if not kind.isalpha() or options:
            fields.at = 0
            fields.refuse_words(len(fields.values))
        raise fields.error(0, f"{kind!r} is none of sptensor, {', '.join(_READERS)}. Begin a title or remark with #.")
    return kind, _STATED_BASES[options[0]] if options else None


def _shape(fields: Fields, order: int | None = None) -> Shape:
    (found,) = fields.take_counts(1, "the number of axes")
    if found != (order or found) or found > _MAX_ORDER:
        raise fields.error(fields.at - 1, f"expected {order or f'at most {_MAX_ORDER}'} axes; found {found}.")
    return tuple(fields.take_counts(found, "the shape"))


def _dense(fields: Fields) -> Array:
    shape = _shape(fields)
    return fields.take(math.prod(shape), "values").reshape(shape, order="F")


def _matrix(fields: Fields) -> Array:
    shape = _shape(fields, 2)
    return fields.take(math.prod(shape), "values").reshape(shape)


def _lone_matrix(fields: Fields, order: str) -> Array:
    """Unlike the factor of a model, it may be listed by columns."""
    shape = _shape(fields, 2)
    has_a_row_to_a_line = fields.width() == shape[1]
    values = fields.take(math.prod(shape), "values")
    by_rows, by_columns = values.reshape(shape), values.reshape(shape, order="F")
    if order == "auto" and not has_a_row_to_a_line and not np.array_equal(by_rows, by_columns, equal_nan=True):
        warn(
            f"{fields.name} does not show whether it lists its matrix by rows or by columns, and is read by rows. Pass "
            "matrix_order='columns' if MATLAB's export_data wrote it, or matrix_order='rows' if pyttb did.",
            UserWarning,
        )
    return by_columns if order == "columns" else by_rows


def _cp_model(fields: Fields) -> CPModel:
    shape, (rank,) = _shape(fields), fields.take_counts(1, "the rank")
    weights, factors = fields.take(rank, "weights"), []
    for axis, size in enumerate(shape):
        start = fields.at
        if " ".join(fields.take_words()).lower() not in _MATRICES:
            raise fields.error(start, f"expected the word 'matrix', and the factor of axis {axis}.")
        factors.append(_matrix(fields))
        if factors[-1].shape != (size, rank):
            raise fields.error(start, f"the factor of axis {axis} has shape {factors[-1].shape}, not {(size, rank)}.")
    return CPModel(weights, factors)


_READERS: dict[str, Callable[[Fields], Any]] = {"tensor": _dense, "ktensor": _cp_model} | dict.fromkeys(
    _MATRICES, _matrix
)


def _checked_whole(fields: Fields, tensor: Any, shape: Shape | None) -> Any:
    if fields.n_left:
        raise fields.error(fields.at, f"the file goes on after all that its shape {tensor.shape} holds.")
    _check_shape_of(tensor, shape, fields.name)
    return tensor


def _check_shape_of(tensor: Any, shape: Shape | None, name: str) -> None:
    if shape not in (None, tensor.shape):
        raise ValueError(f"shape is {shape}, but {name} holds a tensor of shape {tensor.shape}.")


def _entries(fields: Fields, count: int | None, shape: Shape | None, base: Any) -> tuple[Array, Array, Shape, int]:
    """Return the coordinates from 0, the values, the shape, and the field at which the entries begin."""
    first, width = fields.at, len(shape) + 1 if shape else fields.width()
    if not 3 <= width <= _MAX_ORDER:
        fields.refuse_words(first + width)
        raise fields.error(first, f"expected from 2 to {_MAX_ORDER - 1} indices and a value; found {width} numbers.")
    rows = fields.take_rows(width)
    if count not in (None, len(rows)):
        problem = f"the header promises {count} entries, but the file holds {len(rows)}."
        raise fields.error(first + min(count or 0, len(rows)) * width, problem)

    def refuse(bad: Array, axis: int, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise fields.error(first + row * width, f"index {rows[row, axis]:.17g} on axis {axis} {problem}")

    coords = _whole_indices(rows)
    if coords is None:
        bad = ~((rows >= 0) & (rows < 2**53) & (rows == np.floor(rows)))[:, :-1]
        axis = int(np.argmax(bad)) % (width - 1)
        refuse(bad[:, axis], axis, "is not a whole number from 0 up.")
    assert coords is not None
    lowest, highest = coords.min(axis=1, initial=1), coords.max(axis=1, initial=0)
    bases = _bases(base, lowest == 0, shape is not None, fields.name)
    shape = shape or tuple((highest + 1 - bases).clip(1).tolist())
    for axis, (start, size) in enumerate(zip(bases.tolist(), shape, strict=True)):
        if lowest[axis] < start or highest[axis] >= start + size:
            reason = "; an index of 0 shows that the file counts from 0" * (base is None and not start)
            bad = (coords[axis] < start) | (coords[axis] >= start + size)
            refuse(bad, axis, f"is outside {start} to {start + size - 1}{reason}. Check index_base and shape.")
    coords -= bases[:, None].astype(coords.dtype)
    return coords, rows[:, -1], shape, first


def _whole_indices(rows: Array) -> Array | None:
    for dtype, largest in (np.int32, 2**31 - 2), (np.int64, 2**53 - 1):
        coords = np.empty((rows.shape[1] - 1, len(rows)), dtype)
        if loops("_scan").whole_columns(rows, coords, largest):
            return coords
    return None


def _bases(given: Any, has_zero: Array, has_shape: bool, name: str) -> Array:
    if given is not None:
        bases = list(given) if np.iterable(given) else [given] * len(has_zero)
        if len(bases) != len(has_zero) or not all(is_integer(base) and base in (0, 1) for base in bases):
            raise ValueError(
                f"index_base must be 'auto', 0, 1, or one for each of {len(has_zero)} axes; got {given!r}."
            )
        return np.array(bases)
    if has_shape:
        return np.full(len(has_zero), 1 - has_zero.any())
    if has_zero.any() != has_zero.all():
        warn(
            f"{name} has an index 0 only on axes {np.flatnonzero(has_zero).tolist()}, so the others are taken to count "
            f"from 1. State index_base={tuple((1 - has_zero).tolist())}, or index_base=0 if all count from 0.",
            UserWarning,
        )
    return 1 - has_zero


def _container(fields: Fields, first: int, coords: Array, values: Array, shape: Shape, has_gaps: bool) -> Any:
    def field(row: Any) -> int:
        return first + int(row) * (len(shape) + 1)

    values = np.ascontiguousarray(values)
    if (bad := np.isinf(values) if has_gaps else ~np.isfinite(values)).any():
        advice = " If it and the unlisted cells are unknown, pass unlisted='unknown'." * bool(np.isnan(values[bad][0]))
        raise fields.error(field(np.argmax(bad)), f"the value is {values[bad][0]}.{advice}")
    if not has_gaps:
        return SparseTensor(coords, values, shape)
    order, is_first = sort_cells(coords, shape)
    if not is_first.all():
        earlier, again = order[np.argmin(is_first) - 1 :][:2]
        raise fields.error(field(again), f"this cell is listed on line {fields.line_number(field(earlier))} too.")
    return IncompleteTensor(coords, values, shape)
