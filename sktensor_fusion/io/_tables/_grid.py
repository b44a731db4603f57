"""A text file or a worksheet as rows of cells."""

import csv
import datetime
import io
import re
import statistics
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from sktensor_fusion._extras import optional
from sktensor_fusion.io._bytes import ZIP, is_workbook, refuse_other_kinds, unpacked, wide_encoding, zip_members
from sktensor_fusion.io._tables._formulas import UNCOMPUTED, uncomputed_cells
from sktensor_fusion.tensors._labels import listed
from sktensor_fusion.tensors._spelling._numbers import is_number

Cell: TypeAlias = str | float
"""Text without the white space around it. Only a worksheet has floats."""
Row: TypeAlias = tuple[Cell, ...]
"""Not a list: the garbage collector would go through a million of those again and again."""

_SEPARATORS = "\t", ";", ",", "|", " "
_LINES_TO_JUDGE_BY = 300
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


class Grid(NamedTuple):
    """The rows that are not empty."""

    name: str
    rows: list[Row]
    lines: list[int]
    """The number of each, from 1, as an editor or a spreadsheet shows it."""
    separator: str | None = None
    guessed_encoding: str | None = None

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.name}, line {self.lines[row]}: {problem}")

    def take(self, rows: Any) -> "Grid":
        """``rows`` are in ascending order."""
        if len(rows) == len(self.rows):
            return self
        return self._replace(rows=[self.rows[at] for at in rows], lines=[self.lines[at] for at in rows])


def is_filled(row: Row) -> bool:
    return row.count("") < len(row)


def open_workbook(path: Path) -> Any:
    """Return None if the content is not that of a workbook, whatever the name says."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        opening = file.read(4)
        if opening != _OLD_OFFICE and not (opening == ZIP and is_workbook(zip_members(file, path.name))):
            return None
        calamine = optional("python_calamine")
        file.seek(0)
        try:
            return calamine.CalamineWorkbook.from_filelike(file)
        except calamine.CalamineError as error:
            raise ValueError(f"{path.name} is damaged, has a password, or is no workbook ({error}).") from None


def sheet_grid(book: Any, sheet: str, path: Path) -> Grid:
    file = path.name
    if sheet not in book.sheet_names:
        raise ValueError(f"{file} has no sheet {sheet!r}, only {listed(book.sheet_names, 12)}.")
    try:
        content = book.get_sheet_by_name(sheet)
    except optional("python_calamine").CalamineError as error:
        raise ValueError(f"{file} is damaged ({error}).") from None
    rows = [[_cell(item) for item in row] for row in content.to_python(skip_empty_area=False)]
    rows = _with_formulas_marked(rows, uncomputed_cells(path, sheet))
    for (top, left), (bottom, _) in content.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1]:  # A label that is merged downwards belongs to each of its rows.
            if left < len(row):
                row[left] = rows[top][left]
    grid = Grid(f"{file}, sheet {sheet!r}", list(map(tuple, rows)), list(range(1, len(rows) + 1)))
    return grid.take([at for at, row in enumerate(grid.rows) if is_filled(row)])


def _with_formulas_marked(rows: list[list[Cell]], places: list[tuple[int, int]]) -> list[list[Cell]]:
    """They may lie beyond the cells that have values."""
    if not places:
        return rows
    height, width = (max(each) + 1 for each in zip(*places, strict=True))
    width = max([width, *map(len, rows)])
    rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (height - len(rows))]
    for row, column in places:
        rows[row][column] = UNCOMPUTED
    return rows


def _cell(item: Any) -> Cell:
    if isinstance(item, datetime.timedelta) and item.days >= 0:  # As the spreadsheet shows it: 25:00:00.
        hours, rest = divmod(item, datetime.timedelta(hours=1))
        return f"{hours:02}{str(rest).removeprefix('0')}"
    if isinstance(item, datetime.date | datetime.time):
        return item.isoformat()
    return float(item) if isinstance(item, int | float) else str(item).strip()


def text_grid(path: Path, encoding: str | None, separator: str | None, merit: Callable[[Row], int]) -> Grid:
    """``merit`` says how well a row would do as the header, which is the best sign of the right separator."""
    data = unpacked(path.read_bytes(), path.name)
    refuse_other_kinds(data[:1000], path.name)
    text, guess = _decoded(data, encoding, path.name)
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:1000])) > 2:
        raise ValueError(f"{path.name} is neither text nor a workbook. Export it as CSV.")
    text = text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):  # Excel's convention.
        separator, lines[0] = separator or stated[1], "\n"
    separator = separator or max(_SEPARATORS, key=lambda each: _plausibility(lines, each, merit))
    rows, numbers = _records(lines, separator, path.name)
    return Grid(path.name, rows, numbers, separator, guess)


def _decoded(data: bytes, encoding: str | None, name: str) -> tuple[str, str | None]:
    """Return the text, and its encoding if that is only a guess."""
    stated = encoding or wide_encoding(data)
    try:
        return data.decode(stated or "utf-8"), None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if stated or _is_mostly_utf8(data):
            raise ValueError(
                f"{name}, line {line}: this is not in {stated or 'UTF-8, as other lines are'}. Correct it and save the "
                "file as UTF-8, or pass the right encoding, such as encoding='cp1252'."
            ) from None
    guess = _code_page(data)
    return data.decode(guess, "replace"), guess


def _is_mostly_utf8(data: bytes) -> bool:
    letters = re.findall(r"[^\0-\x7f]", data.decode(errors="replace"))
    return 4 * letters.count("\ufffd") < len(letters)


def _code_page(data: bytes) -> str:
    """A table has few words to judge by, so only the pages that Windows saves in are tried."""
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"  # Lone signs and accents, as in µg/m³, pass for anything with the detector.
    pages = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1253", "cp1254"]
    cells = dict.fromkeys(cell for cell in re.split(rb"[\r\n\t,;]", data) if not cell.isascii())
    words = b" ".join(islice(cells, 1000))
    best = optional("charset_normalizer").from_bytes(words, cp_isolation=pages).best()
    return "cp1252" if best is None else best.encoding


def _plausibility(lines: list[str], separator: str, merit: Callable[[Row], int]) -> tuple[int, int, int]:
    """`csv.Sniffer` goes by how regularly a character occurs, which titles and decimal commas defeat."""
    filled = islice((line for line in lines if not line.isspace()), _LINES_TO_JUDGE_BY)
    try:
        rows: list[Row] = [tuple(map(str.strip, next(_reader([line], separator)))) for line in filled]
    except csv.Error:
        return 0, 0, 0
    split = [row for row in rows if len(row) > 1]
    n_numbers = sum(is_number(cell) for row in split for cell in row[:8])
    # A title can hold the names too, but only the header is split like the lines under it.
    usual = statistics.mode(map(len, rows[len(rows) // 2 :])) if rows else 1
    headers = [row for row in split if usual > 1 and abs(len(row) - usual) <= 1]
    return max(map(merit, headers), default=0), n_numbers, len(split)


def _reader(lines: list[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _may_be_padded(text: str, separator: str) -> bool:
    """Stripping every cell is slow, and needless in a file with no white space but its separators and line ends."""
    signs = set('" \t\v\f\x1c\x1d\x1e\x1f') - {separator}  # Quotes can hold those too.
    return not text.isascii() or any(sign in text for sign in signs)


def _records(lines: list[str], separator: str, name: str) -> tuple[list[Row], list[int]]:
    """Return the rows that are not empty, and the line on which each starts."""
    rows: list[Row] = []
    numbers = []
    may_be_padded = _may_be_padded("".join(lines), separator)
    reader, start = _reader(lines, separator), 0
    try:
        for cells in reader:
            end = reader.line_num
            if end > start + 1:  # A stray quote would swallow the lines after it.
                list(_reader(lines[start:end], separator, strict=True))
            row = tuple(map(str.strip, cells) if may_be_padded else cells)
            if any(row):
                rows.append(row)
                numbers.append(start + 1)
            start = end
    except csv.Error as error:
        raise ValueError(f"{name}, line {start + 1}: a quotation mark is not closed ({error}).") from None
    return rows, numbers
