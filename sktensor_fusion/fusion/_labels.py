"""Matching the arrays in a fusion model, its constraints and its start to the labels of the data."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from sktensor_fusion._fit._labelled_constraints import aligned_constraint, aligned_constraints
from sktensor_fusion._fit._labelled_models import shared_columns
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._validation import is_integer
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.constraints._resolve import as_constraints
from sktensor_fusion.fusion._language import BlockTerms, Factor, Model, Variable, describe
from sktensor_fusion.tensors._arguments import Index, are_related, arranged, indices_of
from sktensor_fusion.tensors._labels import listed
from sktensor_fusion.tensors._places import are_equal

AxisIndices: TypeAlias = Mapping[Hashable, Index]
"""By each axis's name in `CoupledData`. For one tensor that is its number, and the index has its name."""


def _key_of(axis: Any, axes: AxisIndices) -> Hashable | None:
    if is_integer(axis) and axis < 0:
        axis += len(axes)
    return next((key for key, index in axes.items() if axis in (key, index.name)), None)


def short_form_constraints(
    constraints: Any, axes: AxisIndices
) -> tuple[dict[Hashable, list[Constraint]], Index | None]:
    """Return each axis's constraints, in the order of its labels, and the names that they give the components."""
    if isinstance(constraints, Mapping):
        numbered: dict[int, list[Constraint]] = {}
        for axis, entry in constraints.items():
            if (key := _key_of(axis, axes)) is None:
                known = [index.name for index in axes.values()]
                raise ValueError(f"constraints names axis {axis!r}, but the axes are {known}.")
            numbered.setdefault(list(axes).index(key), []).extend(as_constraints(entry))
        constraints = numbered
    by_axis, components = aligned_constraints(constraints, list(axes.values()))
    return dict(zip(axes, by_axis, strict=True)), components


def aligned_starts(given: Mapping[Hashable, Any], axes: AxisIndices) -> dict[Hashable, Any]:
    """``given`` has factors or variables by name. One that is not named for an axis goes with that of its labels."""
    components, starts = shared_columns(list(given.values())), {}
    for name, value in given.items():
        key = _key_of(name, axes)
        rows = axes[key] if key is not None else _axis_of(value, axes.values())
        starts[name if key is None or name in axes else key] = arranged("init", value, rows, components)
    return starts


def _axis_of(value: Any, axes: Iterable[Index]) -> Index | None:
    return next((axis for own in indices_of(value)[:1] for axis in axes if are_related(own, axis)), None)


def aligned_model(model: Model, sets: Mapping[str, Sequence[Hashable]], axes: AxisIndices) -> Model:
    """Return a copy in which every labelled array that lies along an axis is in the order of that axis."""
    if all(index.labels is None for index in axes.values()):
        return model
    model = copy.deepcopy(model)
    own = model.factorizations
    if len(sets) == len(own) == 1:
        own = dict(zip(sets, own.values(), strict=True))
    aligner = _Aligner([factor for each in own.values() for _, factor in each._parts()])
    for name, each in own.items():
        for term in each.terms if isinstance(each, BlockTerms) else [each]:
            if len(term.factors) == len(sets.get(name, ())):  # Otherwise the compiler says what is wrong.
                pairs = zip(term.factors, sets[name], strict=True)
                term.factors = tuple(aligner.whole_factor(factor, axes[axis]) for factor, axis in pairs)
    return model


class _Aligner:
    def __init__(self, factors: list[Any]) -> None:
        self.variables = [each for each in _descriptions(factors) if isinstance(each, Variable)]
        self.first_axes: dict[Hashable, Index] = {}

    def whole_factor(self, factor: Any, axis: Index) -> Any:
        if isinstance(factor, str | Variable | Factor):
            key = factor.name if isinstance(factor, Variable) else factor
            _refuse_other_order(factor, self.first_axes.setdefault(key, axis), axis)
        return self.part(factor, axis)

    def part(self, factor: Any, axis: Index) -> Any:
        """Behind a structure an array need not lie along the axis, which only its labels can tell."""
        if isinstance(factor, list | tuple):
            return [self.part(each, axis) for each in factor]
        if isinstance(factor, Factor):
            factor.source = self.part(factor.source, axis)
            factor.steps = [self.constraint(step, axis) for step in factor.steps]
        elif isinstance(factor, str | Variable):
            name = factor if isinstance(factor, str) else factor.name
            for variable in (each for each in self.variables if each.name == name):
                variable.constraints = [self.constraint(each, axis) for each in variable.constraints]
                variable.init = self.array(f"The init of {name!r}", variable.init, axis)
        else:
            return self.array("A constant", factor, axis)
        return factor

    def constraint(self, constraint: Constraint, axis: Index) -> Constraint:
        arrays = (getattr(constraint, parameter) for parameter in constraint._along_axis)
        is_on_axis = constraint._follows_order or any(_axis_of(each, [axis]) for each in arrays)
        return aligned_constraint(constraint, axis) if is_on_axis else constraint

    def array(self, name: str, given: Any, axis: Index) -> Any:
        rows = indices_of(given)[:1]
        is_on_axis = rows and axis.labels is not None and len(given) == len(axis.labels)
        return as_floating(name, arranged(name, given, axis)) if is_on_axis or _axis_of(given, [axis]) else given


def _descriptions(factor: Any) -> Iterator[Variable | Factor]:
    if isinstance(factor, list | tuple):
        for part in factor:
            yield from _descriptions(part)
    elif isinstance(factor, Variable | Factor):
        yield factor
        yield from _descriptions(factor.source) if isinstance(factor, Factor) else ()


def _refuse_other_order(factor: Any, first: Index, second: Index) -> None:
    own, other = first.labels, second.labels
    if own is not None and other is not None and are_related(first, second) and not are_equal(own, other):
        raise ValueError(
            f"model gives the axes {first.name!r} and {second.name!r} one factor, {describe(factor)}, but their labels "
            f"differ: {listed(own)} against {listed(other)}. Reindex X so that they agree."
        )
