"""Which files and sheets are to be read, and their labels if they are stacked."""

import errno
import glob
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion.io._files import check_path
from sktensor_fusion.io._tables._grid import Grid, open_workbook, sheet_grid
from sktensor_fusion.tensors._labels import listed

_COMPRESSED = ".gz", ".bz2", ".xz", ".zip"


class Files(NamedTuple):
    paths: list[Path]
    labels: list[Any] | None = None
    """One for each, if they are stacked."""
    is_found: bool = False
    """Whether a pattern found them, so that they have no order of their own."""


def files_of(path: Any) -> Files:
    if isinstance(path, str | os.PathLike):
        one = check_path(path)
        if one.is_dir():
            raise ValueError(f"{one} is a folder. To stack its files, pass a pattern such as {str(one / '*.csv')!r}.")
        if one.exists() or not set("*?") & set(str(one)):
            return Files([one])
        pattern = str(one).replace("[", "[[]")  # Brackets are common in folders' names.
        matches = map(Path, sorted(glob.glob(pattern, recursive=True)))
        paths = [each for each in matches if each.is_file() and not each.name.startswith("~$")]  # Excel's lock files.
        if not paths:
            raise FileNotFoundError(errno.ENOENT, "No file matches the pattern", str(one))
        return Files(paths, _names(paths), is_found=True)
    if not np.iterable(path) or isinstance(path, bytes) or hasattr(path, "read") or hasattr(path, "columns"):
        advice = " For a data frame, use from_dataframe." * hasattr(path, "columns")
        raise ValueError(
            f"path must be a file name, a pattern, or a list or dict of names; got {type(path).__name__}.{advice}"
        )
    paths = [check_path(each) for each in (path.values() if isinstance(path, Mapping) else path)]
    if not paths:
        raise ValueError("path holds no file names.")
    return Files(paths, list(path) if isinstance(path, Mapping) else _names(paths))


def _names(paths: list[Path]) -> list[str]:
    """Name the files by their stems or, if those repeat, by their folders."""
    stems = [Path(path.stem).stem if path.suffix.lower() in _COMPRESSED else path.stem for path in paths]
    folders = [path.parent.name for path in paths]
    for names in stems, folders, [f"{folder}/{stem}" for folder, stem in zip(folders, stems, strict=True)]:
        if len(set(names)) == len(names):
            return names
    repeated = next(stem for stem in stems if stems.count(stem) > 1)
    raise ValueError(f"Several files are named {repeated!r}. Pass a dict from each sample's label to its file.")


def sheets_to_stack(files: Files, sheet: Any) -> list[str] | None:
    """Return their names, if ``sheet`` asks for several."""
    if sheet is None or (isinstance(sheet, str) and sheet != "*"):
        return None
    if files.labels is not None:
        raise ValueError("path and sheet both name several tables, but only one axis can be stacked.")
    (path,) = files.paths
    if sheet == "*":
        return _filled_sheets(_workbook(path, sheet), path)
    names = list(sheet) if np.iterable(sheet) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"sheet must be a sheet's name, a list of different names, or '*'; got {sheet!r}.")
    return names


def grids_of(path: Path, sheets: list[str] | None, read_text: Callable[[Path], Grid]) -> Iterator[Grid]:
    """Yield those sheets, or else the only table of the file."""
    book = _workbook(path, sheets)
    if book is None:
        yield read_text(path)
        return
    if sheets is None:
        sheets = _filled_sheets(book, path)
        if len(sheets) > 1:
            raise ValueError(
                f"{path.name} has the sheets {listed(sheets, 12)}. Say which to read, as with sheet={sheets[0]!r}, or "
                "stack them with sheet='*'."
            )
    for sheet in sheets:
        yield sheet_grid(book, sheet, path)


def _workbook(path: Path, sheet: Any) -> Any:
    book = open_workbook(path)
    if book is None and sheet is not None:
        path.stat()  # A file that is absent says so.
        raise ValueError(f"sheet is given, but {path.name} is not a workbook. Leave it out.")
    return book


def _filled_sheets(book: Any, path: Path) -> list[str]:
    kinds = optional("python_calamine")
    shown = [
        each.name
        for each in book.sheets_metadata
        if each.typ == kinds.SheetTypeEnum.WorkSheet and each.visible == kinds.SheetVisibleEnum.Visible
    ]
    if not shown:
        raise ValueError(f"{path.name} shows no worksheet. Name a hidden one as sheet.")
    if len(shown) == 1:
        return shown
    return [name for name in shown if _has_a_table(sheet_grid(book, name, path))] or shown[:1]


def _has_a_table(grid: Grid) -> bool:
    """Tell it from a sheet that is empty, or holds lines of prose."""
    return sum(len(row) - row.count("") > 1 for row in grid.rows) > 1
