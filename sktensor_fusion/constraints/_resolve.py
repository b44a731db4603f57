"""From an estimator's ``constraints`` argument to checked rules for each axis."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, KnownAxes, Shape
from sktensor_fusion._validation import check_axis, is_option
from sktensor_fusion.constraints._base import AxisRules, Constraint, Limit, Projection
from sktensor_fusion.constraints._box import NonNegative
from sktensor_fusion.constraints._graph import chain
from sktensor_fusion.constraints._penalties import PenaltyConstraint
from sktensor_fusion.constraints._structure import Structure


def constraints_by_axis(constraints: Any, axes: KnownAxes) -> list[list[Constraint]]:
    """Return private copies, so that fitting never changes the user's objects."""
    order = axes if isinstance(axes, int) else len(axes)
    by_axis: list[list[Constraint]] = [[] for _ in range(order)]
    given = constraints.items() if isinstance(constraints, Mapping) else ((n, constraints) for n in range(order))
    for axis, entry in given:
        by_axis[check_axis("constraints", axis, axes)] += as_constraints(entry)
    return by_axis


def shared_within(by_axis: list[list[Constraint]], groups: Sequence[Shape]) -> list[list[Constraint]]:
    """Give each tied axis the constraints of its whole group."""
    members = {axis: group for group in groups for axis in group}
    return [[each for n in members.get(axis, [axis]) for each in by_axis[n]] for axis in range(len(by_axis))]


def nonnegative_axes(constraints: Any, axes: KnownAxes, is_complex: bool, advice: str) -> Array:
    """Check the constraints of an estimator that takes no other kind."""
    by_axis = constraints_by_axis(constraints, axes)
    for constraint in (constraint for listed in by_axis for constraint in listed):
        if not isinstance(constraint, NonNegative):
            raise ValueError(f"constraints can only be 'nonnegative' here; got {constraint!r}. {advice}")
        check_field(constraint, is_complex)
    return np.array([bool(listed) for listed in by_axis])


def as_constraints(entry: Any) -> list[Constraint]:
    return [
        _as_constraint(item)
        for item in (entry if isinstance(entry, list | tuple) else [] if entry is None else [entry])
    ]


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
    # Some constraints can be projections or structures. They are structures if anything else has to be.
    has_structure = any(
        isinstance(each, Structure) and not isinstance(each, Projection) for listed in by_axis for each in listed
    )
    for axis, (constraints, rules) in enumerate(zip(by_axis, merged, strict=True)):
        try:
            for constraint in constraints:
                check_field(constraint, is_complex)
            if has_structure and any(isinstance(each, Structure) for each in constraints):
                _as_chain(constraints, rules)
                continue
            for constraint in constraints:
                constraint._restrict(rules)
            rules.check()
        except ValueError as error:
            raise ValueError(f"constraints on axis {axis}: {error}.") from None
    return merged


def check_field(constraint: Constraint, is_complex: bool) -> None:
    if is_complex and constraint._is_real_only:
        raise ValueError(f"{constraint!r} needs real data, but X is complex")
    if not is_complex and any(map(np.iscomplexobj, constraint.get_params().values())):
        raise ValueError(f"{type(constraint).__name__} is complex, but X is real; pass X as complex")


class SortedConstraints(NamedTuple):
    limits: list[Constraint]
    structures: list[Structure]
    penalties: list[PenaltyConstraint]


def sort_steps(constraints: Sequence[Constraint]) -> SortedConstraints:
    """Sort the constraints on a factor that is to be fitted through its variable."""
    steps = SortedConstraints([], [], [])
    for each in constraints:
        if isinstance(each, Structure):
            steps.structures.append(each)
        elif isinstance(each, PenaltyConstraint):
            steps.penalties.append(each)
        elif not isinstance(each, Limit):
            raise ValueError(f"{each!r} works only in CPD, CPALS and RALS, and not beside a structure")
        elif steps.structures:
            raise ValueError(
                f"{type(each).__name__} can bound only the variable of {steps.structures[0]!r}; list it first"
            )
        else:
            steps.limits.append(each)
    return steps


def _as_chain(constraints: list[Constraint], rules: AxisRules) -> None:
    limits, structures, penalties = sort_steps(constraints)
    if penalties:
        raise ValueError(f"{penalties[0]!r} combines with a structure only in SDF")
    chain("", (rules.size, rules.rank), limits, structures)
    note_structures(rules, constraints)


def note_structures(rules: AxisRules, constraints: list[Constraint]) -> None:
    """Record what freedom of scale and order the structures leave."""
    limits, structures, _ = sort_steps(constraints)
    rules.chain = constraints
    rules.keeps_scaled_columns = not limits and all(each._keeps_scaled_columns for each in structures)
    rules.is_column_wise = all(each._is_column_wise for each in structures) and not any(e._sets_rank for e in limits)
