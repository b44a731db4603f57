"""What a file holds, told by its first bytes: its compression, its kind and its Unicode encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sktensor_fusion._capacity import require_memory

ZIP = b"PK\x03\x04"
_PIECE = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_KINDS = {
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file. Open it with xarray or h5py.",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Arrow file. Read it with pandas or Polars, and use from_dataframe.",
    rb"\x80[\x02-\x05]": "a pickle, which could run any code. Save the data with numpy.save instead.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with Zstandard, 7-Zip or RAR. Unpack it first.",
    rb"(?s).{257}ustar(\x0000|  \0)": "a tar archive. Unpack it first.",
    rb"%PDF-": "a PDF document. Export the data as CSV.",
    rb"MATLAB \d\.\d MAT-file|\x93NUMPY": "a file of arrays. Read it, unpacked, with read_tensor.",
    rb"\xd0\xcf\x11\xe0": "an Office document. Read a workbook with read_table.",
    rb"version https://git-lfs": "only a Git LFS pointer. Fetch the data with git lfs pull.",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "an HTML or XML page. Download the data again, or save it as CSV.",
}


def zip_members(source: Any, name: str) -> list[str]:
    """Return the files in a ZIP archive, without those that macOS adds."""
    try:
        with zipfile.ZipFile(source) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ValueError(f"{name} is a damaged or incomplete zip file: {error}") from None
    return [each for each in members if not each.endswith(("/", ".DS_Store")) and not each.startswith("__MACOSX/")]


def is_workbook(members: list[str]) -> bool:
    """Tell the archives that Excel and LibreOffice write from others."""
    return not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}.isdisjoint(members)


def unpacked(data: bytes, name: str) -> bytes:
    """Undo gzip, bzip2 or xz, or take the one file out of a ZIP archive."""
    if data.startswith(b"\x1f\x8b"):
        return _read_all(gzip.open, data, name, "gzip")
    if re.match(rb"BZh\d(1AY&SY|\x17rE8P)", data):
        return _read_all(bz2.open, data, name, "bzip2")
    if data.startswith(b"\xfd7zXZ"):
        return _read_all(lzma.open, data, name, "xz")
    if data.startswith(ZIP):
        member = _only_member(zip_members(io.BytesIO(data), name), name)
        return _read_all(lambda file: zipfile.ZipFile(file).open(member), data, name, "zip")
    return data


def _only_member(members: list[str], name: str) -> str:
    if is_workbook(members):
        raise ValueError(f"{name} is a workbook. Read it with read_table.")
    if "manifest.json" in members:
        raise ValueError(f"{name} seems to be a saved estimator. Read it with load.")
    if len(members) != 1:
        raise ValueError(f"{name} is a zip archive of {len(members)} files, such as {members[:3]}. Unpack it first.")
    return members[0]


def _read_all(opener: Callable[[Any], Any], data: bytes, name: str, kind: str) -> bytes:
    """Read in pieces, since a small file can hold more than the memory does."""
    content = io.BytesIO()
    try:
        with opener(io.BytesIO(data)) as file:
            while piece := file.read(_PIECE):
                content.write(piece)
                require_memory(content.tell(), np.dtype("u2"), f"Reading {name}", "Unpack it, and split it.")
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} is a damaged or incomplete {kind} file: {error}") from None
    except RuntimeError as error:  # A password, or a method that Python lacks.
        raise ValueError(f"{name} cannot be unpacked here ({error}). Unpack it first.") from None
    return content.getvalue()


def refuse_other_kinds(opening: bytes, name: str) -> None:
    """Say what a file is, if it is of a known kind that is not lines of data."""
    for signature, description in _OTHER_KINDS.items():
        if re.match(signature, opening):
            raise ValueError(f"{name} is {description}")


def wide_encoding(data: bytes) -> str | None:
    """Return the name of the form of UTF-16 or UTF-32 that the text is in, if any."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:4].count(0) == 2 and data[0] != data[1]:  # With no mark, every other byte of plain letters is 0.
        return "utf-16-le" if data[0] else "utf-16-be"
    return None
