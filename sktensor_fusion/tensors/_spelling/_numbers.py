"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterable

import numpy as np

from sktensor_fusion._typing import Array

UNKNOWN = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"})
"""What stands for no value everywhere, in lower case."""

_TYPESET = str.maketrans("\u2212\u2013\uff0d\uff0e\u00a0\u2009\u202f\u2019", "---.   '")
_OTHER = {".": ",", ",": "."}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{_OTHER[mark]} '])\d{{3}}((?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")


_SPELLINGS = {mark: _spelling(mark) for mark in _OTHER}


def number(text: str, mark: str | None) -> float | None:
    """Return what the text spells with that decimal mark, if anything. With no mark known, no comma is read."""
    if mark is None:
        return None if "," in text else number(text, ".")
    if not text.isascii():
        text = text.translate(_TYPESET)
    if not _SPELLINGS[mark].fullmatch(text):
        return None
    for separator in _OTHER[mark], " ", "'":
        text = text.replace(separator, "")
    return float(text.replace(mark, "."))


def is_number(cell: str | float) -> bool:
    """Tell whether it is one with either mark."""
    return not isinstance(cell, str) or number(cell, ".") is not None or number(cell, ",") is not None


def could_be_thousands(text: str) -> bool:
    """Tell 1,234 and 1.234, which are numbers with either mark, from 0,123 and 1.23."""
    return bool(_THOUSANDS.fullmatch(text.translate(_TYPESET)))


def could_be_codes(texts: list[str]) -> bool:
    """Tell 1.9 and 1.10, where a final zero seems to count, from decimals such as 1.90 and 1.10, or 0.5 and 0.10."""
    if not all(re.fullmatch(r"[1-9]\d{0,17}\.[1-9]\d{0,17}", text) for text in texts):
        return False
    fractions = [text.partition(".")[2] for text in texts]
    shortest = min(map(len, fractions), default=0)
    return any(fraction.endswith("0") and len(fraction) > shortest for fraction in fractions)


def decimal_mark(cells: Iterable[object]) -> str | None:
    """Return the mark of the first text that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark in _OTHER if number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def parsed(cells: Array, mark: str | None) -> Array:
    """Return the numbers in a vector of text and floats, with NaN for whatever is none."""
    try:
        text = "\t".join(cells)
        if re.fullmatch(rf"[0-9eE+\-\t{mark or '.'}]*", text):  # Nearly always, and many times faster.
            return np.array(text.replace(",", ".").split("\t"), float).reshape(len(cells))
    except (TypeError, ValueError):
        pass
    return np.array([number(cell, mark) if isinstance(cell, str) else cell for cell in cells], float)


def as_numeric_labels(texts: Iterable[str], mark: str | None) -> list[int | float] | None:
    """Return the labels as numbers, unless one is text or a code such as 007 or 1E5."""
    labels: list[int | float] = []
    for typed in texts:
        text = typed.translate(_TYPESET)
        if re.fullmatch(r"[+-]?(0|(?!0)\d{1,18})", text):
            labels.append(int(text))
            continue
        found = re.fullmatch(r"[+-]?(?:0|(?!0)\d+)?([.,])\d+(?:[eE][+-]?\d+)?|[+-]?\d[eE][+-]\d+", text)
        if not found:
            return None
        own_mark = found[1] or "."
        is_doubtful = own_mark != (mark or ".") and could_be_thousands(text)
        if is_doubtful or (own_mark, mark) == (",", "."):
            return None
        value = float(text.replace(",", "."))
        labels.append(int(value) if value.is_integer() and abs(value) < 2**53 else value)
    return labels
