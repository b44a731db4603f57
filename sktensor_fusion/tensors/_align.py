"""Putting labelled data in the order of the training data, and tied axes in the order of one another."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sktensor_fusion._foreign import is_data_array, is_dataset, is_table
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import is_integer
from sktensor_fusion.tensors._arguments import Index, axes_of, sources
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._labels import AxisNote, Labels, axis_notes, labels_of, listed, notes_of, with_coordinate
from sktensor_fusion.tensors._places import are_equal, places_in, share_a_label, union


def align(X: Any, training: Labels | None, *, allow_absent: bool = True, samples: bool = False) -> Any:
    """Return ``X`` with the axes and labels of the training data. If either has none, they go by position.

    A label that ``X`` lacks becomes a slice of unknown cells, or of zeros if that is what its unlisted cells are. The
    sample axis can have another name, and keeps its own labels unless ``samples`` is set.
    """
    own = labels_of(X)
    if not (own and training):
        return X
    if is_table(X):
        _refuse_reordered_table(own, training, samples)
        return X
    names = _axes_in_order(list(own), list(training))
    X = X.transpose(*names) if is_data_array(X) else X._transposed([list(own).index(name) for name in names])
    for axis, (name, target) in enumerate(zip(names, training.values(), strict=True)):
        labels = own[name]
        if (axis == 0 and not samples) or target is None or labels is None or are_equal(labels, target):
            continue
        places = places_in(target, labels, name)
        if (places < 0).any():
            kinds = f" as {target.dtype}, not {labels.dtype}" * (target.dtype != labels.dtype)
            raise ValueError(
                f"X has labels on axis {name!r} that the training data did not: {listed(labels[places < 0])}. Its "
                f"labels were {listed(target)}{kinds}. Leave the new ones out, or fit again."
            )
        if len(labels) < len(target) and not (allow_absent or _lacks_only_zeros(X)):
            raise ValueError(f"X lacks {listed(target[places_in(labels, target, name) < 0])} on axis {name!r}.")
        X = relocated(X, name, places, target) if is_data_array(X) else X._relocated(axis, places, target)
    return X


def _axes_in_order(own: list[Hashable], training: list[Hashable]) -> list[Hashable]:
    """Return the names of the axes of new data, in the order of the training data's."""
    first, *rest = training
    others = [name for name in own if name not in rest]
    if len(others) == 1 and len(own) == len(training):
        return [*others, *rest]
    pairs = list(zip(own[1:], rest, strict=False))
    if len(own) == len(training) and all(a == b or is_integer(a) or is_integer(b) for a, b in pairs):
        return own  # An axis that goes by its number, as a data frame's can, contradicts no name.
    advice = f" For a single sample, pass X.expand_dims({first!r})." if set(own) == set(rest) else ""
    raise ValueError(f"X has the axes {tuple(own)}, but the training data had {tuple(training)}.{advice}")


def _lacks_only_zeros(X: Any) -> bool:
    return notes_of(X).unlisted_is_zero or (isinstance(X, Container) and X._is_sparse)


def relocated(array: Any, axis: Hashable, places: Array, target: Array) -> Any:
    """Move each index of an axis of a DataArray or Dataset to its place among the labels ``target``."""
    if len(places) == len(target):
        return array.isel({axis: np.argsort(places)})
    # xarray is given only the places, since it would not match every kind of label as we do.
    note, attributes = axis_notes({axis: array[axis]}).get(axis, AxisNote()), array[axis].attrs
    numbered = array.drop_vars([axis, *(note.levels or ())]).assign_coords({axis: places})
    parts = array.data_vars.values() if is_dataset(array) else [array]
    zeros = {part.name: 0 for part in parts if notes_of(part).unlisted_is_zero}
    widened = numbered.reindex({axis: np.arange(len(target))}, fill_value=zeros).drop_vars(axis)
    labelled = with_coordinate(widened, axis, target, note)
    labelled[axis].attrs.update(attributes)
    return labelled


def _refuse_reordered_table(own: Labels, training: Labels, samples: bool) -> None:
    """As in scikit-learn, a data frame is not rearranged."""
    for axis, (labels, target) in enumerate(zip(own.values(), training.values(), strict=False)):
        if labels is None or target is None or len(own) != len(training) or not (axis or samples):
            continue
        if len(labels) == len(target) and not are_equal(labels, target):
            raise ValueError(
                f"X has the {'columns' if axis else 'rows'} {listed(labels)}, but the training data had "
                f"{listed(target)}. Give them in that order."
            )


def tie_axes(tensor: Container, groups: Sequence[Shape]) -> Container:
    """Give the axes of each group, which are to share a factor, all the labels that any of them has, in one order."""
    for group in groups:
        indices = axes_of(tensor)
        labelled = {
            axis: own for axis in group if (own := indices[axis].labels) is not None and not indices[axis].is_default
        }
        joint = next(iter(labelled.values()), np.empty(0))
        for axis, own in list(labelled.items()):
            if share_a_label(joint, own):
                joint = union(joint, own, indices[axis].name)
            else:
                sources("The tied axis", indices[axis], Index(indices[group[0]].name, joint))  # It warns.
                del labelled[axis]
        for axis, own in labelled.items():
            if not are_equal(own, joint):
                tensor = tensor._relocated(axis, places_in(joint, own, indices[axis].name), joint)
        if len({tensor.shape[axis] for axis in group}) > 1:
            raise ValueError(f"symmetry ties the axes {group}, whose lengths differ: the shape is {tensor.shape}.")
    return tensor
