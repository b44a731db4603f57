"""Which label is which, whatever their types."""

import datetime
from collections.abc import Hashable

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.tensors._labels import joined, listed


class _Unknown:
    """The key of a label that is NaN, which would otherwise not equal itself."""


def are_equal(first: Array, second: Array) -> bool:
    if first is second or len(first) != len(second):
        return first is second
    if first.dtype == second.dtype and first.tolist() == second.tolist():
        return True
    own, other = keys_of(first, second)
    return own == other


def places_in(target: Array, labels: Array, axis: Hashable) -> Array:
    """Return the index in ``target`` of each label, or −1."""
    target_keys, keys = keys_of(target, labels)
    for each, own in (target, target_keys), (labels, keys):
        last = {key: index for index, key in enumerate(own)}
        if len(last) < len(own):
            repeated = each[[next(index for index, key in enumerate(own) if last[key] != index)]]
            raise ValueError(f"Axis {axis!r} has the label {listed(repeated)} twice, so it cannot be aligned.")
    places = {key: index for index, key in enumerate(target_keys)}
    return np.array([places.get(key, -1) for key in keys], int)


def share_a_label(first: Array, second: Array) -> bool:
    own, other = keys_of(first, second)
    return not set(own).isdisjoint(other)


def union(known: Array, own: Array, axis: Hashable) -> Array:
    """Append to ``known`` the labels that only ``own`` has."""
    new = own[:0] if are_equal(known, own) else own[places_in(known, own, axis) < 0]
    return joined(known, new) if len(new) else known


def keys_of(first: Array, second: Array) -> tuple[list[Hashable], list[Hashable]]:
    """Return for each label an object that equals that of the same label in the other array."""
    if first.dtype.kind == second.dtype.kind and first.dtype.kind in "mM":
        unit = np.result_type(first, second)
        return first.astype(unit).tolist(), second.astype(unit).tolist()
    own, other = _as_objects(first), _as_objects(second)
    if own and other and {_has_zone(own[0]), _has_zone(other[0])} == {True, False}:
        warn(
            "Times with a time zone are matched with times that have none, which are taken as UTC. Give both a zone, "
            "and if the training data had none, fit again.",
            LabelWarning,
        )
    return list(map(_key, own)), list(map(_key, other))


def _as_objects(labels: Array) -> list[Hashable]:
    """In finer units than microseconds, NumPy would give times as integers."""
    return (labels.astype(f"{labels.dtype.kind}8[us]") if labels.dtype.kind in "mM" else labels).tolist()


def _has_zone(label: Hashable) -> bool | None:
    return label.tzinfo is not None if isinstance(label, datetime.datetime) else None


def _key(label: Hashable) -> Hashable:
    if isinstance(label, str | int):
        return label
    if isinstance(label, float | datetime.datetime) and label != label:
        return _Unknown
    if isinstance(label, datetime.datetime):
        return label.astimezone(datetime.UTC).replace(tzinfo=None) if label.tzinfo else label
    if isinstance(label, datetime.date):
        return datetime.datetime.combine(label, datetime.time())
    return label
