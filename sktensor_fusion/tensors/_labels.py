"""The names of a tensor's axes and of their indices."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_data_array, is_instance, is_pandas, is_table
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import is_option

if TYPE_CHECKING:
    import pandas

Labels: TypeAlias = dict[Hashable, Array | None]
"""From each axis's name, in order, to a label for each of its indices if they have any."""


class AxisNote(NamedTuple):
    """What is known of an axis beside its labels."""

    units: str | None = None
    levels: tuple[Hashable, ...] | None = None
    """The names of the parts of each label, on a stacked axis."""


class Notes(NamedTuple):
    """What describes a tensor beside its labels."""

    axes: Mapping[Hashable, AxisNote] = {}
    unlisted_is_zero: bool = False
    """Whether a label that it lacks stands for zeros, as in a table of counts, even if it is stored densely."""
    is_table: bool = False
    """Whether its labels are a data frame's. As in scikit-learn, what is made of it is then a plain array."""


class Labelled:
    """The base of this package's tensors."""

    labels: Labels | None = None
    _notes: Notes = Notes()


def labels_of(X: Any) -> Labels | None:
    """Return those of a container, a DataArray, a data frame or a series."""
    if isinstance(X, Labelled):
        return X.labels
    if is_data_array(X):
        return {name: as_label_array(X[name]) if name in X.coords else None for name in X.dims}
    if is_pandas(X):
        own = (None if is_default_index(each) else as_label_array(each) for each in X.axes)
        return dict(zip(_axis_names(X), own, strict=True))
    if is_table(X) and len(getattr(X, "shape", ())) == 2:
        import narwhals  # It takes a while, and arrays never need it.

        return {0: None, 1: as_label_array(narwhals.from_native(X).columns)}
    return None


def notes_of(X: Any) -> Notes:
    if isinstance(X, Labelled):
        return X._notes
    if is_data_array(X):
        axes = axis_notes({name: X[name] for name in X.dims if name in X.coords})
        return Notes(axes, unlisted_is_zero=is_option(X.attrs.get("unlisted"), "zero"))
    axes = axis_notes(dict(zip(_axis_names(X), X.axes, strict=True))) if is_pandas(X) else {}
    return Notes(axes, is_table=is_table(X))


def axis_notes(labels: Mapping[Hashable, Any]) -> dict[Hashable, AxisNote]:
    """Read what xarray's coordinates and pandas's indices say beside the labels."""
    notes = {}
    for name, own in labels.items():
        units = None
        if is_data_array(own):
            units, own = own.attrs.get("units"), own.to_index()
        levels = tuple(own.names) if is_instance(own, "pandas", "MultiIndex") else None
        if units or levels:
            notes[name] = AxisNote(units and str(units), levels)
    return notes


def _axis_names(table: Any) -> list[Hashable]:
    """An axis of a data frame that has no name of its own goes by its number."""
    names = [each.name for each in table.axes]
    return [name if isinstance(name, str) and names.count(name) == 1 else axis for axis, name in enumerate(names)]


def is_default_index(index: Any) -> bool:
    """Recognise the index that pandas gives to rows that have no labels."""
    return is_instance(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)


def as_label_array(labels: Any) -> Array:
    """Text and mixtures are kept as Python objects, so that no label is cut short or turned into text."""
    if is_data_array(labels) and labels.ndim == 1:
        labels = labels.to_index()  # Its values would have lost their time zone.
    if isinstance(labels, list | tuple) and len({type(label) for label in labels} - {int, float}) > 0:
        is_native = all(isinstance(label, np.number | np.datetime64 | np.timedelta64) for label in labels)
        return np.array(labels) if is_native else np.fromiter(labels, object, len(labels))
    array = np.array(labels)
    return array.astype(object) if array.dtype.kind in "UT" else array


def check_labels(labels: Any, shape: Shape) -> Labels | None:
    if labels is None:
        return None
    if not isinstance(labels, Mapping) or len(labels) != len(shape):
        raise ValueError(f"labels must be a dict from each of the {len(shape)} axes' names to its labels or None.")
    checked = {name: None if own is None else as_label_array(own) for name, own in labels.items()}
    for (name, own), size in zip(checked.items(), shape, strict=True):
        if own is not None and own.shape != (size,):
            raise ValueError(f"labels of axis {name!r} have shape {own.shape}, but the axis has length {size}.")
    return checked


def sample_labels(labels: Labels | None) -> Array | None:
    return next(iter(labels.values())) if labels else None


def replaced(labels: Labels | None, axis: int, own: Array | None) -> Labels | None:
    """Give an axis other labels."""
    return labels and labels | {list(labels)[axis]: own}


def selected(labels: Labels | None, axis: int, chosen: Array | slice) -> Labels | None:
    own = list(labels.values())[axis] if labels else None
    return labels if own is None else replaced(labels, axis, own[chosen])


def in_order(labels: Labels | None, order: Sequence[int]) -> Labels | None:
    return labels and dict(list(labels.items())[axis] for axis in order)


def joined(first: Array, second: Array) -> Array:
    kinds = {first.dtype.kind, second.dtype.kind}
    return np.concatenate([first, second], dtype=None if len(kinds) == 1 or kinds <= set("iuf") else object)


def listed(labels: Array | Sequence[Hashable], most: int = 5) -> str:
    shown = [repr(str(each)) if isinstance(each, str) else str(each) for each in labels[:most]]
    return ", ".join(shown) + f" and {len(labels) - most} more" * (len(labels) > most)


def as_index(labels: Array | None, name: Hashable, size: int, note: AxisNote | None = None) -> "pandas.Index":
    if labels is None:
        return optional("pandas").RangeIndex(size, name=name)
    if note and note.levels:
        return optional("pandas").MultiIndex.from_tuples(labels, names=note.levels)
    return optional("pandas").Index(labels, name=name)


def as_data_array(values: Any, labels: Labels, name: Hashable = None, notes: Notes | None = None) -> Any:
    notes = notes or Notes()
    attributes = {"unlisted": "zero"} if notes.unlisted_is_zero else {}
    array = optional("xarray").DataArray(values, dims=list(labels), name=name, attrs=attributes)
    for axis, own in labels.items():
        array = array if own is None else with_coordinate(array, axis, own, notes.axes.get(axis, AxisNote()))
    return array


def with_coordinate(array: Any, axis: Hashable, labels: Array, note: AxisNote) -> Any:
    """Label an axis of a DataArray or Dataset."""
    if note.levels and all(isinstance(level, str) for level in note.levels):
        stacked = as_index(labels, axis, len(labels), note)
        return array.assign_coords(optional("xarray").Coordinates.from_pandas_multiindex(stacked, axis))
    is_zoned = len(labels) and is_instance(labels[0], "pandas", "Timestamp")
    own = as_index(labels, axis, len(labels)) if is_zoned else labels
    return array.assign_coords({axis: (axis, own, {"units": note.units} if note.units else {})})
