"""The one aligner: an argument that carries labels is put in the order of the labels that it meets.

Labels win over position. Where they cannot be matched but do not contradict the positions, those are used, with a
warning.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, cast

import numpy as np

from sktensor_fusion._foreign import is_dask_array, is_data_array, is_pandas
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._labels import labels_of, listed, notes_of
from sktensor_fusion.tensors._places import are_equal, places_in, share_a_label


class Index(NamedTuple):
    """One axis of anything that may have labels."""

    name: Hashable
    labels: Array | None
    may_count: bool = False
    """Whether the labels are a table's unnamed integers, which are often just the numbers of its rows."""
    is_default: bool = False
    """Whether they are those that pandas gives to rows that have none."""
    is_samples: bool = False


def indices_of(X: Any) -> list[Index]:
    """Return one for each axis, or none for a plain array."""
    labels = labels_of(X) or {}
    if not notes_of(X).is_table:
        return [Index(name, own) for name, own in labels.items()]
    indices = []
    for axis, ((name, own), size) in enumerate(zip(labels.items(), X.shape, strict=False)):
        if own is None:
            indices.append(Index(name, np.arange(size), True, True))
        else:
            indices.append(Index(name, own, axis == 0 and own.dtype.kind in "iu" and not isinstance(name, str)))
    return indices


def axes_of(tensor: Container) -> list[Index]:
    """Like `indices_of`, but an axis with no labels is there too, and goes by its number."""
    return indices_of(tensor) or [Index(axis, None) for axis in range(tensor.ndim)]


def sources(name: str, own: Index, wanted: Index, *, may_lack: bool = False) -> Array | None:
    """Return, for each wanted label, its place in the argument ``name``, or None if that is to be left as it is.

    With ``may_lack``, a label that the argument lacks has the place −1.
    """
    if own.labels is None or wanted.labels is None or are_equal(own.labels, wanted.labels):
        return None
    is_as_long = len(own.labels) == len(wanted.labels)
    if is_as_long and (own.may_count or wanted.may_count):
        return _of_row_numbers(name, own, wanted)
    if own.is_default or wanted.is_default:
        return None
    is_related = share_a_label(own.labels, wanted.labels)
    places = places_in(own.labels, wanted.labels, wanted.name) if is_related else np.full(len(wanted.labels), -1)
    is_found = places >= 0
    if is_found.all() or may_lack:
        return places
    if is_as_long and np.array_equal(places[is_found], np.flatnonzero(is_found)):
        warn(
            f"{name} has the labels {listed(own.labels[~is_found])} where {listed(wanted.labels[~is_found])} are "
            f"expected on axis {wanted.name!r}, so it is paired by position. Give it those labels, or pass an array.",
            LabelWarning,
        )
        return None
    if not is_related:  # It is broadcast, or refused for its shape.
        return None
    owner = "X's samples" if wanted.is_samples else f"axis {wanted.name!r}"
    raise ValueError(
        f"{name} has labels of {owner}, but not {listed(wanted.labels[~is_found])}. Give it all of them "
        "(in cross-validation, put it in the order of X before they are split), or pass a plain array."
    )


def _of_row_numbers(name: str, own: Index, wanted: Index) -> Array | None:
    """Splitting a series turns its default index into ordinary integers, which then look like labels."""
    first, second = cast(Array, own.labels), cast(Array, wanted.labels)
    if not share_a_label(first, second):
        return None
    is_default = own.is_default or wanted.is_default
    has_same_labels = len(set(first.tolist())) == len(first) and set(first.tolist()) == set(second.tolist())
    if not has_same_labels and (is_default or _numbers_rows_of(own, wanted) or _numbers_rows_of(wanted, own)):
        return None
    is_by_label = has_same_labels and not is_default
    warn(
        f"The index of {name}, {listed(first)}, could be row numbers or the labels of axis {wanted.name!r}, "
        f"{listed(second)}. It is paired by {'label' if is_by_label else 'position'}. For labels, give each index a "
        "name, as with rename_axis; for positions, pass an array.",
        LabelWarning,
    )
    return places_in(first, second, wanted.name) if is_by_label else None


def _numbers_rows_of(rows: Index, labelled: Index) -> bool:
    """Whether one index is what is left of the row numbers of data that was sorted by the other's labels."""
    numbers, labels = cast(Array, rows.labels), cast(Array, labelled.labels)
    if not rows.may_count or labelled.may_count or labels.dtype.kind not in "iuf":
        return False
    return np.array_equal(np.argsort(numbers), np.argsort(labels)) and bool(np.all(numbers <= labels))


def arranged(name: str, given: Any, *wanted: Index | None) -> Any:
    """Put each axis of an argument, from the first on, in the order of the labels that are wanted there.

    A DataArray is first transposed, if its axes have those names. What has no labels comes back as it is.
    """
    if is_data_array(given):
        named = [index.name if index and index.name in given.dims else None for index in wanted[: given.ndim]]
        others = iter([dim for dim in given.dims if dim not in named])
        given = given.transpose(*[next(others) if dim is None else dim for dim in named], ...)
    for axis, (own, target) in enumerate(zip(indices_of(given), wanted, strict=False)):
        places = None if target is None else sources(name, own, target)
        if places is not None:
            given = _selected(given, axis, places)
    return given


def _selected(given: Any, axis: int, places: Array) -> Any:
    if isinstance(given, Container):
        return given._taken(places, axis)
    if is_pandas(given):
        return given.take(places, axis=axis)
    if is_data_array(given):
        return given.isel({given.dims[axis]: places})
    import narwhals  # It takes a while, and arrays never need it.

    return narwhals.from_native(given)[:, places.tolist()].to_native()  # Only its columns have labels.


def along_samples(name: str, given: Any, X: Any) -> Any:
    """Put an argument with an item for each sample in the order of the samples of ``X``."""
    return arranged(name, given, *(index._replace(is_samples=True) for index in indices_of(X)[:1]))


def per_cell(name: str, numbers: Any, values: Any) -> Any:
    """Line up with ``values`` an argument that has a number for each cell, or is broadcast to them.

    A label that one DataArray lacks of another's gets NaN, which is enough for cells that are unknown.
    """
    own, wanted = indices_of(numbers), indices_of(values)
    if not own or not wanted or len(own) > len(wanted):
        return numbers
    is_named = is_data_array(numbers) and is_data_array(values)
    if is_named and not set(numbers.dims) <= set(values.dims):
        raise ValueError(f"{name} has the axes {numbers.dims}, but values has {values.dims}.")
    array = numbers.data if is_data_array(numbers) else as_floating(name, numbers)
    partners = _partners(own, wanted)
    for axis, partner in enumerate(partners):
        may_lack = is_named and _lacks_only_gaps(own[axis], wanted[partner], values)
        places = sources(name, own[axis], wanted[partner], may_lack=may_lack)
        if places is not None:
            array = np.moveaxis(array, axis, -1)[..., places]
            array = np.moveaxis(array if places.min() >= 0 else np.where(places < 0, np.nan, array), -1, axis)
    spread = tuple(slice(None) if axis in partners else None for axis in range(len(wanted)))
    return array.transpose(np.argsort(partners).tolist())[spread]


def _lacks_only_gaps(own: Index, wanted: Index, values: Any) -> bool:
    """Dask's values are not read to find out. A known one then shows by its weight of NaN."""
    if own.labels is None or wanted.labels is None or not share_a_label(own.labels, wanted.labels):
        return False
    if are_equal(own.labels, wanted.labels) or is_dask_array(values.data):
        return True
    lacking = places_in(own.labels, wanted.labels, wanted.name) < 0
    return bool(values.isel({wanted.name: lacking}).isnull().all())


def _partners(own: list[Index], wanted: list[Index]) -> list[int]:
    """Pair axes by name, or else as NumPy broadcasts them, unless only other axes have their labels."""
    broadcast = list(range(len(wanted) - len(own), len(wanted)))
    partners = []
    for index, usual in zip(own, broadcast, strict=True):
        named = [n for n, each in enumerate(wanted) if isinstance(index.name, str) and each.name == index.name]
        related = [n for n, each in enumerate(wanted) if are_related(index, each)]
        partners.append([*named, *([] if usual in related else related), usual][0])
    return partners if len(set(partners)) == len(partners) else broadcast


def are_related(first: Index, second: Index) -> bool:
    if first.labels is None or second.labels is None or first.may_count or second.may_count:
        return False
    return share_a_label(first.labels, second.labels)
