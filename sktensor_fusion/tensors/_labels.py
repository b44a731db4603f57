"""The names of a tensor's axes and of their indices."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_data_array, is_pandas
from sktensor_fusion._typing import Array, Shape

Labels: TypeAlias = dict[Any, Array | None]
"""From each axis's name, in order, to a label for each of its indices if they have any."""


class Labelled:
    """The base of this package's tensors."""

    labels: Labels | None = None


def labels_of(X: Any) -> Labels | None:
    """Return those of a DataArray or a container."""
    if is_data_array(X):
        return {name: as_label_array(X[name].values) if name in X.coords else None for name in X.dims}
    return X.labels if isinstance(X, Labelled) else None


def table_labels(X: Any) -> Labels | None:
    """Return those of a pandas series or data frame. An index that only counts from 0 has none."""
    if not is_pandas(X):
        return None
    names = [each.name for each in X.axes]
    names = [name if isinstance(name, str) and names.count(name) == 1 else axis for axis, name in enumerate(names)]
    counts = [(getattr(each, "start", None), getattr(each, "step", None)) == (0, 1) for each in X.axes]
    return {
        name: None if plain else as_label_array(own) for name, own, plain in zip(names, X.axes, counts, strict=True)
    }


def as_label_array(labels: Any) -> Array:
    """Text and mixtures are kept as Python objects, so that no label is cut short or turned into text."""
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


def listed(labels: Any, most: int = 5) -> str:
    shown = [repr(str(each)) if isinstance(each, str) else str(each) for each in labels[:most]]
    return ", ".join(shown) + f" and {len(labels) - most} more" * (len(labels) > most)


def are_equal(first: Array, second: Array) -> bool:
    return first is second or (len(first) == len(second) and _keys(first, second) == _keys(second, first))


def places_in(target: Array, labels: Array, axis: Hashable) -> Array:
    """Return the index in ``target`` of each label, or −1."""
    for each in target, labels:
        keys = _keys(each, each)
        if len(set(keys)) < len(keys):
            last = {key: index for index, key in enumerate(keys)}
            repeated = each[[next(index for index, key in enumerate(keys) if last[key] != index)]]
            raise ValueError(f"Axis {axis!r} has the label {listed(repeated)} twice, so it cannot be aligned.")
    places = {key: index for index, key in enumerate(_keys(target, labels))}
    return np.array([places.get(key, -1) for key in _keys(labels, target)], int)


def _keys(labels: Array, other: Array) -> list[Any]:
    """Times compare equal as Python objects only if they have one unit."""
    is_time = labels.dtype.kind == other.dtype.kind and labels.dtype.kind in "mM"
    return (labels.astype(np.result_type(labels, other)) if is_time else labels).tolist()


def as_index(labels: Array | None, name: Any, size: int) -> Any:
    pandas = optional("pandas")
    return pandas.RangeIndex(size, name=name) if labels is None else pandas.Index(labels, name=name)


def as_data_array(values: Any, labels: Labels, name: Hashable = None) -> Any:
    coords = {axis: own for axis, own in labels.items() if own is not None}
    return optional("xarray").DataArray(values, coords, list(labels), name)
