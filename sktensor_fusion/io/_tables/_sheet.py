"""One table of a file: its numbers, and its labels as they are spelled."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.io._tables._form import Form
from sktensor_fusion.io._tables._formulas import UNCOMPUTED
from sktensor_fusion.io._tables._grid import Grid
from sktensor_fusion.io._tables._header import Table, as_text, find_table, places_of, without_unit
from sktensor_fusion.io._tables._spelled import Spelled
from sktensor_fusion.tensors._labels import listed
from sktensor_fusion.tensors._spelling._numbers import (
    UNKNOWN,
    could_be_thousands,
    decimal_mark,
    is_number,
    number,
    parsed,
)

_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_TRUTH_VALUES = frozenset({"true", "false", "yes", "no", "t", "f", "y", "n"})


class Style(NamedTuple):
    """What the caller of `read_table` says about the files."""

    header: Any
    skipped_lines: frozenset[int]
    skipped_columns: list[str]
    missing: list[str | float]
    decimal: str | None
    text_axes: list[Any]


class Sheet(NamedTuple):
    name: str
    form: Form
    """With the layout that was found."""
    lines: list[int]
    labels: list[Spelled]
    """For each axis: of the rows, or of the columns if the axis runs across."""
    numbers: Array
    """A column for each of the value columns, or for the value and the weight."""
    units: dict[Any, str]
    """By the name of the axis or of the value."""
    unread: list[str]
    """The numeric columns of a list."""


def read_sheet(grid: Grid, form: Form, style: Style) -> Sheet:
    if style.skipped_lines:
        grid = grid.take([at for at, line in enumerate(grid.lines) if line not in style.skipped_lines])
    table = _without_columns(find_table(grid, style.header, form.names), style.skipped_columns)
    table = _with_row_labels(table, form, is_bare=style.header is None)
    form = form.laid_out([bool(places_of(name, table.header)) for name in form.axes], table.no_column)
    label_places = [table.place_of(name) for name in form.label_names]
    number_places = _number_places(table, form, label_places)
    form.refuse_misspelled_axis([without_unit(table.header[at])[0] for at in number_places], grid.name)
    _refuse_uncomputed(table, label_places + number_places)
    table, units = _with_units_taken(table, label_places, number_places)
    _warn_of_rows_commented_out(table, dict(zip(label_places, form.label_names, strict=True)).get(0), style)
    _warn_of_summary(table, label_places)

    cells = table.cells[:, number_places]
    mark = style.decimal or _decimal_mark(table.grid, cells)
    numbers = _numbers(table, number_places, mark, style.missing, form)
    labels = [_row_labels(table, place, mark) for place in label_places]
    named = dict(zip(form.label_names, label_places, strict=True))
    if form.across is not None:
        labels.insert(form.across, _column_labels(table, number_places, mark))
    elif not form.is_list:
        named[form.value] = number_places[0]
    _warn_of_guessed_encoding(grid, labels)
    others = [at for at, title in enumerate(table.header) if form.is_list and title and at not in label_places]
    unread = [table.header[at] for at in others if is_number(table.cells[0, at])]
    own_units = {name: units[at] for name, at in named.items() if units[at]}
    return Sheet(grid.name, form, table.grid.lines, labels, numbers, own_units, unread)


def _without_columns(table: Table, names: list[str]) -> Table:
    if not names:
        return table
    dropped = {at for name in names for at in places_of(name, table.header) or [table.place_of(name)]}
    kept = [at for at in range(len(table.header)) if at not in dropped]
    return Table(table.grid, [table.header[at] for at in kept], table.cells[:, kept])


def _with_row_labels(table: Table, form: Form, is_bare: bool) -> Table:
    """In a matrix, which has neither axis as a column, name the first column after the first axis."""
    is_matrix = len(form.axes) == 2 and not any(places_of(name, table.header) for name in form.axes)
    if not (is_matrix and (form.value is None or isinstance(form.value, list))):
        if is_bare:
            raise ValueError(
                f"header=None is for a matrix of nothing but values, with two axes. Name the {len(table.header)} "
                f"columns of {table.grid.name} by a list of strings as header, and use those names in axes and value."
            )
        return table
    if is_bare:
        return _numbered(table._replace(header=[str(at) for at in range(len(table.header))]), form.axes[0])
    if len(table.header) < 2:
        raise table.no_column(form.axes[0])
    corner, *titles = table.header
    is_value = any(places_of(name, table.header) == [0] for name in form.number_names)
    filled = [cell for cell in table.cells[:, 0] if as_text(cell).lower() not in UNKNOWN]
    is_like_the_others = corner and not any(map(is_number, titles)) and all(map(is_number, filled))
    if not (is_value or is_like_the_others):
        return table._replace(header=[str(form.axes[0]), *titles])
    if form.value is None:
        raise ValueError(
            f"{table.grid.name} has no column {form.axes[0]!r}, and its first, {corner!r}, could hold labels or "
            "values. For labels, name it in axes. If the rows have none, list the columns as value."
        )
    return _numbered(table, form.axes[0])


def _numbered(table: Table, name: Any) -> Table:
    row_numbers = np.arange(len(table.cells), dtype=float).astype(object)
    return Table(table.grid, [str(name), *table.header], np.column_stack([row_numbers, table.cells]))


def _number_places(table: Table, form: Form, label_places: list[int]) -> list[int]:
    if form.across is None or form.value is not None:
        places = [table.place_of(name) for name in form.number_names]
    else:
        # A first column with no name is the index that pandas or R wrote.
        places = [at for at, title in enumerate(table.header) if at not in label_places and (at or title)]
        if not places:
            raise table.no_column(form.axes[form.across])
    for at in places:
        if not table.header[at]:
            row = int(np.argmax(table.cells[:, at] != ""))
            problem = f"{table.cells[row, at]!r} is in a column with no header. Name it, or list the others as value."
            raise table.grid.error(row, problem)
    if len({*label_places, *places}) < len(label_places) + len(places):
        raise ValueError(f"axes, value and weight must be different columns of {table.grid.name}; got {form.names}.")
    return places


def _with_units_taken(table: Table, label_places: list[int], number_places: list[int]) -> tuple[Table, list[Any]]:
    """Return the unit of each column, from its header or from a row under that; and the rows that hold data."""
    units = [without_unit(title)[1] for title in table.header]
    used = label_places + number_places
    is_kept = table.cells[:, used[0]] != ""
    is_kept[~is_kept] = (table.cells[~is_kept][:, used] != "").any(axis=1)
    first = [as_text(cell) for cell in table.cells[0]]
    has_only_words = number_places and not any(is_number(first[at]) for at in number_places)
    if has_only_words and len(table.cells) > 1 and all(_is_no_label(table, at) for at in label_places):
        units = [cell.strip("()[]") or unit for cell, unit in zip(first, units, strict=True)]
        is_kept[0] = False
    if not is_kept.any():
        raise ValueError(f"{table.grid.name} has no rows under its header.")
    return (table if is_kept.all() else table.take(np.flatnonzero(is_kept))), units


def _is_no_label(table: Table, place: int) -> bool:
    """Tell whether a column's first cell is blank, in brackets, or a short word above a number, as nm is."""
    first, second = (as_text(cell) for cell in table.cells[:2, place])
    is_word_above_number = len(first) < 8 and not is_number(first) and is_number(second)
    return first in ("", "-") or without_unit(first)[0] == "" or (is_word_above_number and len(table.header) > 1)


def _refuse_uncomputed(table: Table, places: list[int]) -> None:
    if table.grid.separator is not None:
        return
    problem = "a formula was saved without its result. Open the workbook in a spreadsheet program, and save it again."
    if any(table.header[at] == UNCOMPUTED for at in places):
        raise ValueError(f"{table.grid.name}: in the header, {problem}")
    for row, column in np.argwhere(table.cells[:, places] == UNCOMPUTED):
        raise table.grid.error(row, f"in column {table.header[places[column]]!r}, {problem}")


def _warn_of_rows_commented_out(table: Table, first_axis: Any, style: Style) -> None:
    """A full row that begins with # may be a remark, or sample #3. If all do, they are data.

    ``first_axis`` is the name of the axis whose labels are in the first column, if any.
    """
    openings = table.cells[:, 0].tolist()
    distinct = set(openings)
    marked = {cell for cell in distinct if isinstance(cell, str) and cell[:1] == "#" and cell.lower() not in UNKNOWN}
    if not marked or marked == distinct or first_axis in style.text_axes:
        return
    rows = [at for at, cell in enumerate(openings) if cell in marked]
    lines = listed([table.grid.lines[at] for at in rows], 20)
    advice = f"If rows that begin with # are remarks, pass skip=[{lines}]."
    if first_axis is not None:
        advice += f" If these are labels, pass text=[{first_axis!r}]."
    warn(str(table.grid.error(rows[0], f"the row of {openings[rows[0]]!r} is read as data. {advice}")), UserWarning)


def _warn_of_summary(table: Table, label_places: list[int]) -> None:
    for at in label_places:
        earlier, last = table.cells[:-1, at], table.cells[-1, at]
        is_labelled = all(table.cells[-1, place] != "" for place in label_places)
        if is_labelled and _SUMMARY.fullmatch(as_text(last)) and last not in earlier:
            problem = (
                f"{last!r} is read as a label. If that row sums up the others, pass skip=[{table.grid.lines[-1]}]."
            )
            warn(str(table.grid.error(-1, problem)), UserWarning)


def _decimal_mark(grid: Grid, cells: Array) -> str | None:
    """Return None if no number shows it. A point is then taken as decimal, unless there is cause for doubt."""
    mark = decimal_mark(cells.flat)
    if mark or grid.separator in (",", None):
        return mark
    # Semicolons go with decimal commas; and 987 beside 1.234 is how whole numbers would look.
    if grid.separator == ";" or any(cell.isdecimal() and cell != "0" for cell in cells.flat):
        for (row, _), cell in np.ndenumerate(cells):
            if "." in cell and could_be_thousands(cell):
                raise grid.error(row, _ambiguity(cell))
    return None


def _ambiguity(text: str) -> str:
    return f"{text!r} is {number(text, '.'):.7g} with decimal='.', and {number(text, ',')} with decimal=','. Pass one."


def _numbers(table: Table, places: list[int], mark: str | None, missing: list[str | float], form: Form) -> Array:
    cells = table.cells[:, places].ravel()
    is_filled = cells != ""
    numbers = np.full(len(cells), np.nan)
    numbers[is_filled] = parsed(cells[is_filled], mark)
    words = UNKNOWN | {marker.strip().lower() for marker in missing if isinstance(marker, str)}
    for at in np.flatnonzero(is_filled & ~np.isfinite(numbers)):
        if as_text(cells[at]).lower() in words:
            continue
        row, column = divmod(int(at), len(places))
        title = table.header[places[column]]
        advice = _how_to_write(cells[at]) or (
            f"Correct it, or pass missing=[{cells[at]!r}] if it means unknown, or skip=[{table.grid.lines[row]}]."
        )
        if form.across is not None and np.isnan(numbers[column :: len(places)]).all():
            advice = f"{_how_to_write(cells[at])} To leave the column out, pass skip=[{title!r}].{form.why_wide()}"
        raise table.grid.error(row, f"in column {title!r}, {_problem(cells[at], mark, advice.lstrip())}")
    sentinels = parsed(np.array(missing, object), mark)
    numbers[np.isin(numbers, sentinels) | np.isinf(numbers)] = np.nan
    return numbers.reshape(len(table.cells), len(places))


def _how_to_write(cell: Any) -> str:
    """Return advice for a cell that holds a value, which would be lost if it were called missing."""
    text = as_text(cell)
    if text.lower() in _TRUTH_VALUES:
        return "Write true and false as 1 and 0."
    if text.startswith(("<", ">", "\u2264", "\u2265")) and any(map(str.isdigit, text)):
        return "It is a bound, and calling it unknown would bias a fit. Write the number that is to stand for it."
    if any(map(str.isdigit, text)) and not text.startswith("#"):  # Not a spreadsheet's #DIV/0!.
        return "Write it as a plain number, with any unit, such as %, in the header."
    return ""


def _problem(cell: Any, mark: str | None, advice: str) -> str:
    text = as_text(cell)
    if not is_number(text) or number(text, mark) is not None:
        return f"{text[:60]!r} is not a finite number. {advice}"
    if mark is None:
        return _ambiguity(text)
    return f"{text!r} is not written with the decimal mark {mark!r}. Spell all numbers alike, or check decimal."


def _row_labels(table: Table, place: int, mark: str | None) -> Spelled:
    codes, distinct = optional("pandas").factorize(table.cells[:, place])
    where = partial(_in_column, table.grid.name, table.grid.lines, table.header[place])
    labels = Spelled(codes, [as_text(cell) for cell in distinct], mark, where)
    if "" in labels.texts:
        at = labels.texts.index("")
        line = table.grid.lines[labels.first_with(at)]
        raise labels.error(at, f"there is no label. Fill it in, or pass skip=[{line}] if the row holds no data.")
    return labels


def _in_column(name: str, lines: Sequence[int], title: str, row: int) -> str:
    return f"{name}, line {lines[row]}: in column {title!r},"


def _column_labels(table: Table, places: list[int], mark: str | None) -> Spelled:
    titles, name = [table.header[at] for at in places], table.grid.name
    return Spelled(np.arange(len(titles)), titles, mark, lambda _: f"{name}: in the header,")


def _warn_of_guessed_encoding(grid: Grid, labels: list[Spelled]) -> None:
    """A wrong guess matters only if it reaches a label."""
    if grid.guessed_encoding is None:
        return
    example = next((text for own in labels for text in own.texts if not text.isascii()), None)
    if example:
        warn(
            f"{grid.name} is not in UTF-8, and is read as {grid.guessed_encoding}, which gives the label {example!r}. "
            f"Pass encoding={grid.guessed_encoding!r} if that is right, or else the right encoding.",
            UserWarning,
        )
