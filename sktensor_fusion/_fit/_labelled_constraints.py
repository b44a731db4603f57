"""Constraints whose arrays carry labels, and constraints that rely on the order of the labels."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._validation import warn
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.constraints._box import Fixed
from sktensor_fusion.constraints._resolve import constraints_by_axis
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.tensors._arguments import Index, are_related, arranged, indices_of
from sktensor_fusion.tensors._labels import listed
from sktensor_fusion.tensors._order import is_out_of_order


def aligned_constraints(constraints: Any, axes: Sequence[Index]) -> tuple[list[list[Constraint]], Index | None]:
    """Return each axis's constraints, in the order of its labels, and the names that they give the components."""
    by_axis = constraints_by_axis(constraints, [axis.name for axis in axes])
    components = component_names([each for listed in by_axis for each in listed])
    order = components or _first_columns(each for listed in by_axis for each in listed)
    return [
        [aligned_constraint(each, axis, order) for each in listed] for listed, axis in zip(by_axis, axes, strict=True)
    ], components


def component_names(constraints: Iterable[Constraint]) -> Index | None:
    """Return the labels of the columns of the first `Fixed` that has any."""
    return next(filter(None, (columns_of(each.values) for each in constraints if isinstance(each, Fixed))), None)


def _first_columns(constraints: Iterable[Constraint]) -> Index | None:
    """Bounds name no components, which may be reordered, but their columns must still agree with one another."""
    tables = (getattr(each, parameter) for each in constraints for parameter in each._by_component)
    return next(filter(None, map(columns_of, tables)), None)


def columns_of(table: Any) -> Index | None:
    """Return the labels of the columns of a table that has one for each component, if they are more than counts."""
    columns = indices_of(table)[1:]
    if not columns or columns[0].labels is None or columns[0].is_default:
        return None
    return Index("component", columns[0].labels)


def aligned_constraint(constraint: Constraint, axis: Index, components: Index | None = None) -> Constraint:
    if constraint._follows_order:
        warn_if_out_of_order(type(constraint).__name__, axis)
    aligned, components = copy.copy(constraint), components or _first_columns([constraint])
    for parameter in constraint._along_axis:
        given, name = getattr(constraint, parameter), f"{type(constraint).__name__}'s {parameter}"
        own = indices_of(given)
        if not own:
            continue
        if parameter not in constraint._by_component:
            given = arranged(name, given, axis)
        elif len(own) == 2:
            given = arranged(name, given, axis, components)
        elif are_related(own[0], axis):  # A series with the labels of the axis is a column.
            given = np.asarray(arranged(name, given, axis))[:, None]
        else:
            given = arranged(name, given, components)
        is_mask = np.asarray(given).dtype == bool
        setattr(aligned, parameter, np.asarray(given) if is_mask else as_floating(name, given))
    return aligned


def warn_if_out_of_order(name: str, axis: Index) -> None:
    if axis.labels is not None and not axis.may_count and is_out_of_order(axis.labels):
        warn(
            f"{name} takes the indices of axis {axis.name!r} in their order, but their labels are not in their "
            f"natural one: {listed(axis.labels, 8)}. Sort X along that axis, or give it numbers or dates as labels.",
            LabelWarning,
        )
