"""Models whose factors carry labels: tables that a user gives, and earlier fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktensor_fusion._foreign import is_instance
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel
from sktensor_fusion.models._profiles import ProfileModel
from sktensor_fusion.tensors._arguments import Index, arranged, indices_of
from sktensor_fusion.tensors._labels import Labels, labels_of
from sktensor_fusion.tensors._places import keys_of, places_in


def plain_model(name: str, given: Any, axes: Sequence[Index] = ()) -> Any:
    """Return a model with arrays in place of labelled factors, whose rows are then in the order of ``axes``.

    It can be a list of factors, a dict of them as from ``factor_tables``, ``(weights, factors)``, ``(core, factors)``
    or a list of those. Anything else comes back as it is, for the estimator to check.
    """
    if isinstance(given, dict) and given and all(map(indices_of, given.values())):
        has_names = set(given) == {axis.name for axis in axes}
        given = [given[axis.name] for axis in axes] if has_names else list(given.values())
    factors = _labelled_factors(given)
    if factors is None:
        is_nested = isinstance(given, list) and any(_labelled_factors(each) for each in given)
        return [plain_model(name, each, axes) for each in given] if is_nested else given
    head = None if factors is given else next(iter(given))
    # The columns of a Tucker model belong to its core, but those of a CP model to one another.
    components = None if head is not None and np.ndim(head) > 1 else shared_columns(factors)
    rows = axes if len(axes) == len(factors) else [None] * len(factors)
    plain = [
        as_floating(name, arranged(name, factor, axis, components)) for factor, axis in zip(factors, rows, strict=True)
    ]
    if factors is given:
        return plain
    head = None if head is None else as_floating(name, arranged(name, head, components))
    return TuckerModel(head, plain) if head is not None and head.ndim > 1 else (head, plain)


def factor_labels(given: Any) -> Labels | None:
    """Return the labels of the rows of a model's factors, if they have any."""
    factors = _labelled_factors(list(given.values()) if isinstance(given, dict) else given)
    if factors is None:
        return None
    labels: Labels = {}
    for axis, factor in enumerate(factors):
        name, own = next(iter((labels_of(factor) or {axis: None}).items()))
        labels[name if isinstance(name, str) and name not in labels else axis] = own
    return labels


def _labelled_factors(given: Any) -> Sequence[Any] | None:
    if not (isinstance(given, list | tuple) or _is_of_tensorly(given)):
        return None
    parts = list(given)
    factors = parts[1] if len(parts) == 2 and isinstance(parts[1], list | tuple) else given
    return factors if any(len(indices_of(each)) == 2 for each in factors) else None


def _is_of_tensorly(given: object) -> bool:
    return is_instance(given, "tensorly.cp_tensor", "CPTensor") or is_instance(
        given, "tensorly.tucker_tensor", "TuckerTensor"
    )


def shared_columns(factors: Sequence[Any]) -> Index | None:
    """Unless all columns have the same labels in some order, those say nothing of the components."""
    columns = [own[1].labels for own in map(indices_of, factors) if len(own) == 2 and own[1].labels is not None]
    is_shared = columns and all(len(each) == len(columns[0]) and set(each) == set(columns[0]) for each in columns)
    return Index("component", columns[0]) if is_shared else None


def earlier_places(earlier: Labels | None, axes: Sequence[Index]) -> list[Array | slice]:
    """Return, for each axis, the rows of an earlier fit's factor that go with the present labels.

    A start need not be right, so an axis with other labels than before is just left as it is.
    """
    places: list[Array | slice] = [slice(None)] * len(axes)
    for axis, (own, index) in enumerate(zip((earlier or {}).values(), axes, strict=False)):
        if own is not None and index.labels is not None and len(own) == len(index.labels):
            own_keys, keys = keys_of(own, index.labels)
            if set(own_keys) == set(keys) and len(set(keys)) == len(keys):
                places[axis] = places_in(own, index.labels, index.name)
    return places


def in_present_order(model: Any, earlier: Labels | None, axes: Sequence[Index]) -> Any:
    """Reorder the rows of a model that was fitted with the labels ``earlier``."""
    if len(model.shape) != len(axes):
        return model
    if isinstance(model, BlockTermModel):
        return BlockTermModel([in_present_order(term, earlier, axes) for term in model.terms])
    places = earlier_places(earlier, axes)
    if isinstance(model, ProfileModel):
        profiles = model.profiles
        for axis, own in enumerate(places[1:], 1):
            profiles = profiles[*[slice(None)] * axis, own]
        return ProfileModel(model.contributions[places[0]], profiles)
    return model._replace(factors=[factor[own] for factor, own in zip(model.factors, places, strict=True)])
