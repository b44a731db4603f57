"""A text file as lines of numbers, whatever its compression, encoding and line ends."""

import re
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.io._bytes import refuse_other_kinds, unpacked, wide_encoding
from sktensor_fusion.kernels._loading import loops
from sktensor_fusion.kernels._threads import run_chunks

_CHUNK_BYTES, _MAX_WORDS = 2**20, 1000
_LINE_FEED = re.compile(b"\n")
_NUMBER = re.compile(rb"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_UNKNOWN = b"na", b"n/a", b"<na>", b"null", b"none", b"missing"


class Fields:
    """The fields of a file, in order, with NaN for the `words`. ``at`` is the next field to be taken."""

    def __init__(self, path: Path) -> None:
        self.name, text = path.name, _as_utf8(path)
        self.opening, self.at = bytes(text[:1000]), 0
        refuse_other_kinds(self.opening, self.name)
        line_ends = (_LINE_FEED.search(text, at) for at in range(0, len(text), _CHUNK_BYTES))
        ends = sorted({0, len(text), *(found.end() for found in line_ends if found)})
        values, widths, words = zip(*run_chunks(partial(_scanned, text), list(pairwise(ends))), strict=True)
        offsets = np.cumsum([0, *map(len, values)]).tolist()
        self.words = {
            at + offset: word for own, offset in zip(words, offsets, strict=False) for at, word in own.items()
        }
        self.values, self._widths = np.concatenate(values), np.concatenate(widths)
        self._ends = np.cumsum(self._widths)

    @property
    def n_left(self) -> int:
        return len(self.values) - self.at

    def _line(self, field: int) -> int:
        return int(np.searchsorted(self._ends, min(field, len(self.values) - 1), "right"))

    def error(self, field: int, problem: str) -> ValueError:
        return ValueError(f"{self.name}, line {self.line_number(field)}: {problem}")

    def line_number(self, field: int) -> int:
        return self._line(field) + 1

    def width(self, ahead: int = 0) -> int:
        """Return how many fields are left on the line, from ``ahead`` fields on."""
        return int(self._ends[self._line(self.at + ahead)]) - self.at - ahead if self.n_left > ahead else 0

    def take_words(self) -> list[str]:
        words = [self.words.get(at, f"{self.values[at]:g}") for at in range(self.at, self.at + self.width())]
        self.at += len(words)
        return words

    def take(self, count: int, what: str) -> Array:
        """Return the next numbers, on any number of lines."""
        self.refuse_words(self.at + count)
        if count > self.n_left:
            raise self.error(
                len(self.values), f"the file ends after {self.n_left} of the {count} {what} that it promises."
            )
        self.at += count
        return self.values[self.at - count : self.at]

    def take_counts(self, count: int, what: str, minimum: int = 1) -> list[int]:
        """Return a line of whole numbers."""
        self.refuse_words(self.at + self.width())
        if self.width() != count:
            raise self.error(
                self.at, f"expected {what}, which is {count} number{'s' * (count > 1)}; found {self.width()}."
            )
        numbers = self.take(count, what)
        if not np.all((numbers >= minimum) & (numbers < 2**53) & (numbers == np.floor(numbers))):
            raise self.error(self.at - 1, f"{what} must be whole and at least {minimum}; found {numbers.tolist()}.")
        return [int(number) for number in numbers]

    def take_rows(self, width: int) -> Array:
        """Return all the remaining lines."""
        first = self._line(self.at) if self.n_left else len(self._widths)
        widths = self._widths[first:]
        wrong = np.flatnonzero((widths != width) & (widths != 0))
        self.refuse_words(int(self._ends[first + wrong[0]]) if len(wrong) else len(self.values))
        if len(wrong):
            problem = f"expected {width - 1} indices and a value; found {widths[wrong[0]]} numbers."
            raise self.error(int(self._ends[first + wrong[0]]) - 1, problem)
        return self.take(self.n_left, "numbers").reshape(-1, width)

    def refuse_words(self, stop: int) -> None:
        at = min((at for at in self.words if self.at <= at < stop), default=None)
        if at is None:
            return
        word, advice = self.words[at], "Begin a title or remark with #."
        if re.fullmatch(r"[+-]?\d*,\d+([eE].*)?", word):
            advice = "Write numbers with a decimal point, and no other separator."
        elif re.search(r"[,;|\"']", word):
            advice = "Separate the numbers by spaces or tabs, without quotes; for a CSV file, use read_table."
        elif "\0" in word or "\ufffd" in word:
            advice = "The file is damaged, or is not text."
        elif at > 0 and self._line(at - 1) == self._line(at):  # It follows a number, so it is no title.
            advice = "Write an unknown value as NaN or NA, and begin a remark with #."
        raise self.error(at, f"{word[:40]!r} is not a number. {advice}")


def _as_utf8(path: Path) -> bytes | memoryview:
    """Return the text with a last line feed. Bytes of other code pages can only be in comments, and are left alone."""
    raw = np.fromfile(path, np.uint8)  # Unlike bytes, a large array gets large pages of memory, which is faster.
    if len(raw) and raw[-1] == ord("\n") and raw[:4].all() and raw.max() < 128:
        return raw.data
    data = unpacked(raw.tobytes(), path.name)
    if encoding := wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    if not data.isascii():
        for typed, plain in ("\ufeff", b""), ("\u00a0", b" "), ("\u2212", b"-"):
            data = data.replace(typed.encode(), plain)
    return data if data.endswith(b"\n") else data.removesuffix(b"\x1a") + b"\n"


def _scanned(text: bytes | memoryview, span: tuple[int, int]) -> tuple[Array, Array, dict[int, str]]:
    scan, powers = loops("_scan").scan, loops("_scan").powers_of_ten()
    words: dict[int, str] = {}
    start, size = span[0], span[1] - span[0]
    values, widths, unread = np.empty(size // 2 + 1), np.empty(size, np.int64), np.empty((size // 2 + 1, 3), np.int64)
    n_values, n_lines, n_unread = scan(
        np.frombuffer(memoryview(text).toreadonly(), np.uint8, size, start), powers, values, widths, unread
    )
    for at, begin, end in unread[:n_unread].tolist():
        field = bytes(text[start + begin : start + end])
        if _NUMBER.fullmatch(field):
            values[at] = float(field.lower().replace(b"d", b"e"))  # Fortran writes 1.0D+00.
        elif field.lower() not in _UNKNOWN and len(words) < _MAX_WORDS:
            # No format has that many words, so one of them is refused before a later one matters.
            words[at] = field.decode(errors="replace")
    return values[:n_values].copy(), widths[:n_lines].copy(), words
