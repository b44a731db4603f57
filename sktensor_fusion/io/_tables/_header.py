"""Finding a table among the titles, remarks and notes of a grid."""

import re
import unicodedata
from collections import Counter
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.io._tables._grid import Cell, Grid, Row
from sktensor_fusion.tensors._labels import listed
from sktensor_fusion.tensors._spelling._numbers import UNKNOWN, decimal_mark, is_number, number

_ROWS_TO_SEARCH = 300
_REMARK_SIGNS = "#", "```"
_UNIT = re.compile(r"(.*?) ?[(\[]([^()\[\]]+)[)\]]")


def as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell)
    return repr(cell).removesuffix(".0")


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def without_unit(header: str) -> tuple[str, str | None]:
    """Split "Wavelength (nm)"."""
    found = _UNIT.fullmatch(header) if len(header) < 200 else None
    return (found[1], found[2]) if found else (header, None)


def places_of(name: Any, header: list[str]) -> list[int]:
    """Return the columns of that name: exactly, or else in any letter case, or else before a unit."""
    wanted = as_text(name.strip() if isinstance(name, str) else str(name))
    exact = [at for at, own in enumerate(header) if own == wanted]
    similar = exact or [at for at, own in enumerate(header) if _loose(own) == _loose(wanted)]
    return similar or [at for at, own in enumerate(header) if _loose(without_unit(own)[0]) == _loose(wanted)]


def n_named(names: list[Any], row: Row) -> int:
    """Count the names that are in a row."""
    wanted = [_loose(name) for name in names if isinstance(name, str)]
    initials = {name[:1] for name in wanted}
    likely = [cell for cell in row if isinstance(cell, str) and cell[:1].casefold() in initials]  # Most are numbers.
    words = {_loose(each) for cell in likely for each in (cell, without_unit(cell)[0])}
    return sum(name in words for name in wanted)


class Table(NamedTuple):
    """A header, and a rectangle of cells under it."""

    grid: Grid
    """The rows of the rectangle, as they were in the file."""
    header: list[str]
    cells: Array

    def no_column(self, name: Any) -> ValueError:
        return ValueError(
            f"{self.grid.name} has no column {name!r}, only {listed(self.header, 12)}. Check the spelling. If that is "
            "not the header, pass header: its line number, or a list of names if the file has none."
        )

    def place_of(self, name: Any) -> int:
        places = places_of(name, self.header)
        if not places:
            raise self.no_column(name)
        if len(places) > 1:
            found = listed([self.header[at] for at in places])
            raise ValueError(f"{self.grid.name} has {len(places)} columns that could be {name!r}: {found}.")
        return places[0]

    def take(self, rows: Any) -> "Table":
        return Table(self.grid.take(rows), self.header, self.cells[rows])


def find_table(grid: Grid, header: Any, names: list[Any]) -> Table:
    """``header`` is `read_table`'s, and ``names`` are the columns that may be in it."""
    if not grid.rows:
        raise ValueError(f"{grid.name} is empty.")
    titles: Row
    if isinstance(header, list):
        titles, start = tuple(header), 0
    elif header is None:
        start = next((at for at in _full_rows(grid) if _is_numeric(grid.rows[at])), 0)
        titles = ("",) * max(map(len, grid.rows[start:]))
    else:
        at = _find_header(grid, names) if header == "auto" else _row_on_line(grid, header)
        titles, start = grid.rows[at], at + 1
    body = _without_notes(_without_remarks(grid, start, titles), len(titles))
    if not body.rows:
        raise ValueError(f"{grid.name} has no rows under its header.")
    if header is not None:
        _refuse_another_header(body, titles)
    return _rectangle(body, _completed([as_text(title) for title in titles], body, names))


def _without_remarks(grid: Grid, start: int, titles: Row) -> Grid:
    """Return the rows from ``start``, without remarks and repeats of the header."""
    body = grid._replace(rows=grid.rows[start:], lines=grid.lines[start:])
    openings = set(map(itemgetter(0), body.rows))  # Far fewer than the rows of a long table.
    if titles[0] not in openings and not any(str(cell).startswith(_REMARK_SIGNS) for cell in openings):
        return body
    return body.take([at for at, row in enumerate(body.rows) if row != titles and not _is_remark(row)])


def _refuse_another_header(body: Grid, titles: Row) -> None:
    """Skipping it, as other messages would advise, would leave the rows after it under the wrong names."""
    openings = {title for title in titles if not is_number(title)}
    for at in [at for at, row in enumerate(body.rows) if row[0] in openings]:
        if _is_another_header(body, at, titles):
            raise body.error(
                at,
                "this seems to be another header, with other columns or another order of them. Give all the rows the "
                "columns of the first, or save each table as a file of its own.",
            )


def _is_another_header(body: Grid, at: int, titles: Row) -> bool:
    row = body.rows[at]
    own, first = ([_loose(as_text(cell)) for cell in each[: _extent(each)]] for each in (row, titles))
    if own == first or len(own) < 2 or not UNKNOWN.isdisjoint(own[1:]):
        return False
    if sorted(own) == sorted(first):
        return True
    if at == 0 or own[0] != first[0]:  # The first row may hold units.
        return False
    if _is_numeric(titles):
        return own[0] != "" or body.lines[at] > body.lines[at - 1] + 1
    return not any(map(is_number, row)) and any(map(is_number, body.rows[at - 1]))


def _row_on_line(grid: Grid, line: int) -> int:
    if line not in grid.lines:
        raise ValueError(f"header is {line}, but that line of {grid.name} is empty or absent. Lines count from 1.")
    return grid.lines.index(line)


def _extent(row: Row) -> int:
    """Return the length without the empty cells at the end."""
    return next(len(row) - at for at, cell in enumerate(reversed(row)) if cell != "")


def _is_numeric(row: Row) -> bool:
    """Tell whether most of the cells after the first are numbers."""
    cells = [cell for cell in row[1:] if cell != ""]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _is_remark(row: Row) -> bool:
    first = row[0]
    if not isinstance(first, str) or not first.startswith(_REMARK_SIGNS):
        return False
    return _extent(row) == 1 or ((first == "#" or first.startswith("# ")) and not _is_numeric(row))


def _full_rows(grid: Grid) -> list[int]:
    """Return the first rows that are as long as those which hold most of the cells."""
    extents = [_extent(row) for row in grid.rows[:_ROWS_TO_SEARCH]]
    counts = Counter(extent for row, extent in zip(grid.rows, extents, strict=False) if not _is_remark(row))
    usual = max(counts, key=lambda extent: (extent > 1, extent * counts[extent], extent), default=1)
    return [at for at, extent in enumerate(extents) if extent >= usual]


def _find_header(grid: Grid, names: list[Any]) -> int:
    """Take the row with most of the names, or else the first of full length."""
    rows, full = grid.rows[:_ROWS_TO_SEARCH], _full_rows(grid)
    first_numeric = next((at for at in full if _is_numeric(rows[at])), len(rows))

    def merit(at: int) -> tuple[int, int]:
        count, extent = n_named(names, rows[at]), _extent(rows[at])
        if not count:
            return 0, 0
        # One name alone can also be in a line such as "Date, 1 May" above the table, or be a label within it.
        is_long = at in full or (at == 0 and extent > 2 and not _is_numeric(rows[at]))
        is_label = at > first_numeric and _is_numeric(rows[at])
        return (count, extent) if count > 1 or (is_long and not is_label) else (0, 0)

    best = max(range(len(rows)), key=merit)
    if merit(best)[0]:
        return best
    first = next((at for at in full if not _is_remark(rows[at])), 0)
    if _lacks_a_corner(grid, first - 1):
        return first - 1
    if _could_be_data(rows[first], rows[first + 1 :]):
        raise grid.error(
            first,
            f"this could be the header or the first row of data. Pass header={grid.lines[first]} if it holds labels; "
            "otherwise a list of the columns' names, or header=None for nothing but values.",
        )
    return first


def _lacks_a_corner(grid: Grid, at: int) -> bool:
    """R, and some instruments, write no cell above the labels of the rows."""
    if at < 0 or at + 2 >= len(grid.rows) or grid.separator not in ("\t", " "):
        return False
    header, first, second = grid.rows[at : at + 3]
    is_data = first[0] != "" and is_number(first[0]) == is_number(second[0]) and _is_numeric(first)
    return is_data and _extent(header) == _extent(first) - 1 > 1


def _could_be_data(row: Row, below: list[Row]) -> bool:
    """Numbers are a header if the corner is blank, is text above numbers, or is text before a sequence."""
    left = min(next(at for at, cell in enumerate(each) if cell != "") for each in [row, *below])
    corner, others = row[left], row[left + 1 : _extent(row)]
    if corner == "" or not _is_numeric(row[left:]):
        return False
    if is_number(corner):
        return True
    if below and len(below[0]) > left and is_number(below[0][left]):
        return False
    return not _is_sequence(others) or all(_is_sequence(each[left + 1 : _extent(each)]) for each in below[:3])


def _is_sequence(cells: Row) -> bool:
    mark = decimal_mark(cells)
    steps = np.diff(np.array([number(cell, mark) if isinstance(cell, str) else cell for cell in cells], float))
    return len(cells) > 3 and bool((steps > 0).all() or (steps < 0).all())


def _without_notes(body: Grid, width: int) -> Grid:
    """Drop what follows the table: lone cells of text, or short lines of text after a gap under numbered rows."""
    end = len(body.rows)
    while end and _extent(body.rows[end - 1]) == 1:
        end -= 1
    for at in range(max(end, 1), len(body.rows)):
        if len(body.rows[at]) == 1 or body.lines[at] > body.lines[at - 1] + 1:
            body = body.take(range(at))
            break
    if not body.rows or body.lines[-1] - body.lines[0] < len(body.lines):  # There is no gap.
        return body
    for at, (before, line) in enumerate(pairwise(body.lines), 1):
        if line > before + 1 and not is_number(body.rows[at][0]):
            is_numbered = at > 1 and all(is_number(row[0]) for row in body.rows[:at])
            are_notes = all(_extent(row) <= 2 < width - 1 and not is_number(row[0]) for row in body.rows[at:])
            return body.take(range(at)) if is_numbered and are_notes else body
    return body


def _completed(header: list[str], body: Grid, names: list[Any]) -> list[str]:
    """Line the header up with the rows."""
    if header[0] == "#" and body.separator == " ":  # NumPy writes it as a remark.
        return header[1:]
    header = [header[0].removeprefix("# "), *header[1:]]
    if body.separator not in ("\t", " ") or not any(header):
        return header
    length = _extent(tuple(header))
    if max(map(_extent, body.rows)) != length + 1 or any(len(row) <= length for row in body.rows):
        return header
    is_numbered = all(row[0] == str(at) for at, row in enumerate(body.rows, 1))
    count = n_named(names, tuple(header))
    if (header[0] and not count) or (is_numbered and count > 1):
        return ["", *header[:length]]
    return header


def _rectangle(body: Grid, header: list[str]) -> Table:
    width = len(header)
    n_titled = _extent(tuple(header)) if any(header) else width
    rows, short = list(body.rows), []
    for at, row in enumerate(rows):
        if len(row) == width:
            continue
        if _extent(row) > width:
            advice = "Put quotes around a cell that holds the separator, or pass separator or header."
            raise body.error(at, f"there are {_extent(row)} cells, but the header has {width}. {advice}")
        if len(row) < n_titled:
            short.append(at)
        rows[at] = (row + ("",) * width)[:width]
    if short:
        problem = f"there are only {len(body.rows[short[0]])} of {n_titled} cells"
        advice = f"Fill them in, or pass skip=[{body.lines[short[0]]}]."
        if body.separator == " ":
            raise body.error(short[0], f"{problem}, and spaces do not show which are absent. {advice}")
        warn(str(body.error(short[0], f"{problem}; the last are taken to be blank. {advice}")), UserWarning)
    cells = np.fromiter(chain.from_iterable(rows), object, len(rows) * width).reshape(len(rows), width)
    used = [at for at, title in enumerate(header) if title or (cells[:, at] != "").any()]
    return Table(body, [header[at] for at in used], cells[:, used])
