"""Formulas that were saved without their results, as libraries that write workbooks leave them."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

UNCOMPUTED = "=(no result)"
"""What stands in the cell of one. The workbook's reader gives a blank, which would pass for an unknown value."""


def uncomputed_cells(path: Path, sheet: str) -> list[tuple[int, int]]:
    """Return their rows and columns, from 0. Only the format .xlsx is searched."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        member = _member_of(archive, sheet)
        content = archive.read(member) if member else b""
    if not re.search(rb"[<:]f[ >/]", content):  # Most sheets have no formula, and need not be parsed again.
        return []
    cells = ElementTree.fromstring(content).iterfind(".//{*}c[@r]")
    return [_place(cell.attrib["r"]) for cell in cells if _is_uncomputed(cell)]


def _member_of(archive: zipfile.ZipFile, sheet: str) -> str | None:
    members = archive.namelist()
    indices = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not set(indices) <= set(members):
        return None
    book, links = (ElementTree.fromstring(archive.read(each)) for each in indices)
    entries = [each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet]
    ids = [value for entry in entries for key, value in entry.items() if key.endswith("}id")]
    targets = [link.attrib["Target"] for link in links if link.get("Id") in ids]
    return next((each for each in members for target in targets if target in (f"/{each}", each[len("xl/") :])), None)


def _is_uncomputed(cell: ElementTree.Element) -> bool:
    if cell.find("{*}f") is None:
        return False
    result = cell.findtext("{*}v")
    is_empty_text = result is not None and cell.get("t") == "str"
    return not result and not is_empty_text


def _place(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    column = 0
    for letter in letters.upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(reference[len(letters) :]) - 1, column - 1
