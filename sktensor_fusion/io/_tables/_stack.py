"""The tables of one or more files, joined by label into a tensor."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._validation import warn
from sktensor_fusion.io._tables._form import Form, as_headers
from sktensor_fusion.io._tables._order import in_certain_or_listed_order
from sktensor_fusion.io._tables._sheet import Sheet
from sktensor_fusion.io._tables._spelled import Axis, Spelled, Spelling
from sktensor_fusion.tensors._labels import listed

_LINES_PER_FILE = 2**40
"""A row's index is its file's number times this, plus its line."""


class Samples(NamedTuple):
    """The labels of stacked files or sheets."""

    labels: list[Any]
    are_text: bool
    """Whether they are names, which may spell numbers or dates."""
    are_ordered: bool


def joined(form: Form, sheets: list[Sheet], samples: Samples | None, spelling: Spelling) -> Any:
    pandas = optional("pandas")
    inner, dates = _common_form(sheets), spelling.dates
    axes = [Axis(name, [sheet.labels[axis] for sheet in sheets], spelling) for axis, name in enumerate(inner.axes)]
    names = [Axis(form.axes[0], [_spelled(samples.labels)], spelling)] if samples and samples.are_text else []
    if ("%" in dates or dates == "serial") and not any(axis.has_format(dates) for axis in axes + names):
        raise ValueError(f"dates is {dates!r}, but no axis has all its labels in that format.")
    labels = [_by_sheet(inner, sheets, axis, own.typed()) for axis, own in enumerate(axes)]
    parts = [_long_columns(sheet, number, [own[number] for own in labels]) for number, sheet in enumerate(sheets)]
    columns = [pandas.concat(pieces) for pieces in zip(*parts, strict=True)]
    across = inner.across
    if samples is not None:
        labelled = _sample_labels(samples, names)
        index = columns[0].index
        columns.insert(0, pandas.Series(labelled.take(index // _LINES_PER_FILE), index, name=form.axes[0]))
    if samples is not None and across is not None:
        across += 1
        if form.unlisted == "unknown":
            _warn_of_other_labels(sheets, labels)
    form = form._replace(across=across, place=partial(_place, [sheet.name for sheet in sheets]))
    if form.sort == "auto":
        # What is left to sort is numbers, times, and the names of files that a pattern found.
        form = form._replace(sort="natural")
        n_axes = len(form.axes)
        in_files = range(n_axes - len(inner.axes), n_axes)
        text_axes = [axis for axis in in_files if axis != across and columns[axis].dtype.kind == "O"]
        columns[:n_axes] = in_certain_or_listed_order(columns[:n_axes], text_axes)
    form.warn_if_value_is_forgotten(columns[: len(form.axes)], sheets[0].unread)
    return form.tensor(columns, _common_units(sheets))


def _common_form(sheets: list[Sheet]) -> Form:
    """Return the layout that all the sheets have."""
    first = sheets[0]
    for sheet in sheets:
        if sheet.form.across != first.form.across:
            raise ValueError(
                f"{first.name} has the columns {listed(first.form.label_names)} for its labels, but {sheet.name} has "
                f"{listed(sheet.form.label_names)}. Stacked tables must have one layout."
            )
    return first.form


def _spelled(names: list[str]) -> Spelled:
    return Spelled(np.arange(len(names)), names, ".", lambda _: "Among the names of the files or sheets,")


def _sample_labels(samples: Samples, names: list[Axis]) -> Any:
    """Return an array of pandas, which is categorical if the samples are to keep their order."""
    pandas = optional("pandas")
    as_given = pandas.Index(samples.labels, tupleize_cols=False)
    labels = names[0].typed() if names else as_given
    if not labels.is_unique:  # Such as 1 and 1.0.
        labels = as_given
    return pandas.Categorical.from_codes(range(len(labels)), labels) if samples.are_ordered else labels.array


def _by_sheet(form: Form, sheets: list[Sheet], axis: int, labels: Any) -> list[Any]:
    """Split the labels that all the sheets have on an axis."""
    joint = as_headers(labels) if axis == form.across else labels.array
    ends = np.cumsum([len(sheet.labels[axis].codes) for sheet in sheets])
    return [joint[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _long_columns(sheet: Sheet, number: int, labels: list[Any]) -> list[Any]:
    pandas, form = optional("pandas"), sheet.form
    index = pandas.Index(number * _LINES_PER_FILE + np.array(sheet.lines, np.int64))
    down = [own for axis, own in enumerate(labels) if axis != form.across]
    columns = [pandas.Series(own, index, name=name) for own, name in zip(down, form.label_names, strict=True)]
    if form.is_list:
        return form.counted(columns)
    if form.across is None:
        pairs = zip(sheet.numbers.T, form.number_names, strict=True)
        return columns + [pandas.Series(own, index, name=name) for own, name in pairs]
    headers = labels[form.across]
    repeated = pandas.Index(headers).duplicated()
    if repeated.any() and form.aggregate is None:
        spelled, at = sheet.labels[form.across], int(np.argmax(repeated))
        raise spelled.error(at, f"{spelled.texts[at]!r} occurs twice. Rename one, or pass aggregate='mean' or 'sum'.")
    return form.lengthened(columns, headers, sheet.numbers)


def _place(names: list[str], rows: Sequence[int]) -> str:
    lines = " and ".join(str(row % _LINES_PER_FILE) for row in rows)
    return f"{names[rows[0] // _LINES_PER_FILE]}, line{'s' * (len(rows) > 1)} {lines}"


def _warn_of_other_labels(sheets: list[Sheet], labels: list[list[Any]]) -> None:
    """Grids that are meant to be one, but differ by a rounding or a spelling, would leave each file mostly gaps.

    A file that only lacks some of the labels of another is no cause for doubt.
    """
    for name, per_sheet in zip(sheets[0].form.axes, labels, strict=True):
        sets = [set(own) for own in per_sheet]
        fullest = max(range(len(sets)), key=lambda at: len(sets[at]))
        for sheet, own in zip(sheets, per_sheet, strict=True):
            if extra := [label for label in dict.fromkeys(own) if label not in sets[fullest]]:
                warn(
                    f"On axis {name!r}, {sheet.name} has {listed(extra)}, which {sheets[fullest].name} lacks, and the "
                    "reverse. Labels are matched exactly, and a file's absent cells are unknown.",
                    UserWarning,
                )
                return


def _common_units(sheets: list[Sheet]) -> dict[Any, str]:
    first_with: dict[Any, Sheet] = {}
    for sheet in sheets:
        for name, unit in sheet.units.items():
            other = first_with.setdefault(name, sheet)
            if other.units[name] != unit:
                raise ValueError(
                    f"{name!r} is in {other.units[name]} in {other.name}, but in {unit} in {sheet.name}. Convert one."
                )
    return {name: sheet.units[name] for name, sheet in first_with.items()}
