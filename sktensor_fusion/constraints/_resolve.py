"""From an estimator's ``constraints`` argument to checked rules for each axis."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from sktensor_fusion._typing import Shape
from sktensor_fusion._validation import check_axis, is_option
from sktensor_fusion.constraints._base import AxisRules, Constraint
from sktensor_fusion.constraints._box import NonNegative


def constraints_by_axis(constraints: Any, order: int) -> list[list[Constraint]]:
    """Return private copies, so that fitting never changes the user's objects."""
    by_axis: list[list[Constraint]] = [[] for _ in range(order)]
    given = constraints.items() if isinstance(constraints, Mapping) else ((n, constraints) for n in range(order))
    for axis, entry in given:
        items = entry if isinstance(entry, list | tuple) else [] if entry is None else [entry]
        by_axis[check_axis("constraints", axis, order)] += map(_as_constraint, items)
    return by_axis


def _as_constraint(item: Any) -> Constraint:
    if is_option(item, "nonnegative"):
        return NonNegative()
    if not isinstance(item, Constraint):
        raise ValueError(
            "constraints must be 'nonnegative', an instance from sktensor_fusion.constraints, a list of them "
            f"that all apply, or a dict from axes to those; got {item!r}."
        )
    item._check_parameters()
    return copy.copy(item)


def resolve(by_axis: list[list[Constraint]], shape: Shape, rank: int, is_complex: bool) -> list[AxisRules]:
    """Merge each axis's constraints, refusing those that cannot hold together."""
    merged = [AxisRules(size, rank) for size in shape]
    for axis, (constraints, rules) in enumerate(zip(by_axis, merged, strict=True)):
        try:
            for constraint in constraints:
                if is_complex and constraint._is_real_only:
                    raise ValueError(f"{constraint!r} needs real data, but X is complex")
                if not is_complex and any(map(np.iscomplexobj, constraint.get_params().values())):
                    raise ValueError(f"{type(constraint).__name__} is complex, but X is real; pass X as complex")
                constraint._restrict(rules)
            _check_together(rules)
        except ValueError as error:
            raise ValueError(f"constraints on axis {axis}: {error}.") from None
    return merged


def _check_together(rules: AxisRules) -> None:
    if np.any(rules.lower > rules.upper):
        raise ValueError("the bounds leave no value that an entry could take")
    if rules.pinned is not None and np.any((rules.pinned.real < rules.lower) | (rules.pinned.real > rules.upper)):
        raise ValueError("a Fixed value lies outside the bounds that NonNegative, Bounds or Simplex sets")
    if rules.projection is not None:
        rules.projection._check_rules(rules)
        if rules.l1 and rules.lower.min() < 0:
            raise ValueError(f"L1 combines with {rules.projection!r} only on a factor that is also NonNegative")
