"""Labels in files, which are text until they all prove to be numbers or dates."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.tensors._spelling._dates import (
    DOUBTFUL_YEARS,
    ORDERS,
    complete,
    has_short_year,
    in_century,
    readings,
)
from sktensor_fusion.tensors._spelling._numbers import UNKNOWN, as_numeric_labels, could_be_codes

_SERIAL_DAYS = 10_000, 80_000
"""From 1927 to 2119, in a spreadsheet's count of days."""


class Spelling(NamedTuple):
    """What the caller of `read_table` says about the labels."""

    dates: str
    first_year: int | None
    text_axes: list[Any]
    is_mark_stated: bool


class Spelled(NamedTuple):
    """The labels of one axis in one file."""

    codes: Array
    """For each row or column, the place of its label in ``texts``."""
    texts: list[str]
    mark: str | None
    where: Callable[[int], str]
    """From a row or column to the opening of a message."""

    def first_with(self, text: int) -> int:
        return int(np.argmax(self.codes == text))

    def error(self, text: int, problem: str) -> ValueError:
        return ValueError(f"{self.where(self.first_with(text))} {problem}")


def _are_serial_days(numbers: list[Array] | None) -> bool:
    first, last = _SERIAL_DAYS
    return numbers is not None and all(first <= own.min() and own.max() <= last for own in numbers)


class Axis:
    """The labels of one axis in all the files, which are judged together."""

    def __init__(self, name: Any, parts: list[Spelled], spelling: Spelling) -> None:
        self._spelling = spelling
        self._is_text = name in spelling.text_axes
        self._name = name
        self._parts = parts
        self._texts = list(dict.fromkeys(text for part in parts for text in part.texts))

    def has_format(self, dates: str) -> bool:
        """Tell whether ``dates`` is a format, or "serial", and fits all the labels."""
        if self._is_text:
            return False
        if dates == "serial":
            return _are_serial_days(self._numbers())
        return "%" in dates and not self._in_format(dates).hasnans

    def typed(self) -> Any:
        """Return a pandas index with the label of each row, or column, of each file in turn."""
        pandas, dates = optional("pandas"), self._spelling.dates
        numbers = None if self._is_text or self.has_format(dates) else self._numbers()
        if numbers is not None:
            if dates == "auto" and "date" in str(self._name).lower() and _are_serial_days(numbers):
                problem = "may be a spreadsheet's number for a day. Pass dates='serial' if so, or else dates='text'."
                warn(str(self._error(self._texts[0], problem)), UserWarning)
            return pandas.Index(np.concatenate(numbers))
        times = None if self._is_text else self._times(dates)
        distinct = pandas.Index(self._texts, object) if times is None else times
        places = {text: at for at, text in enumerate(self._texts)}
        codes = [np.array([places[text] for text in part.texts])[part.codes] for part in self._parts]
        return distinct.take(np.concatenate(codes))

    def _error(self, text: str, problem: str) -> ValueError:
        part = next(part for part in self._parts if text in part.texts)
        return part.error(part.texts.index(text), f"{text!r} {problem}")

    def _numbers(self) -> list[Array] | None:
        found = []
        for part in self._parts:
            known = [text for text in part.texts if text.lower() not in UNKNOWN]
            numbers = as_numeric_labels(known, part.mark)
            if not numbers:
                return None
            found.append(numbers)
        for part, numbers in zip(self._parts, found, strict=True):
            for text in part.texts:
                if text.lower() in UNKNOWN - {"none"}:  # A dose of none is a label.
                    raise self._error(text, "is no label, among numbers. Fill it in, or pass its line as skip.")
            if len(numbers) < len(part.texts):
                return None
            self._refuse_merged_codes(part.texts, numbers)
        self._refuse_possible_codes()
        return [np.array(numbers)[part.codes] for part, numbers in zip(self._parts, found, strict=True)]

    def _refuse_merged_codes(self, texts: list[str], numbers: list[int | float]) -> None:
        """Plots 1.1 and 1.10 would become one. Days 7 and 7.0 are one."""
        seen: dict[float, str] = {}
        for text, value in zip(texts, numbers, strict=True):
            if isinstance(value, float) and seen.setdefault(value, text) != text:
                advice = f"Spell them alike, or pass text=[{self._name!r}] if they are codes."
                raise self._error(text, f"and {seen[value]!r} are one number. {advice}")

    def _refuse_possible_codes(self) -> None:
        if could_be_codes(self._texts) and not self._spelling.is_mark_stated:
            text = max((text for text in self._texts if text.endswith("0")), key=len)
            advice = f"Pass text=[{self._name!r}] for codes, or decimal='.' for numbers."
            raise self._error(text, f"could be a code, or the number {float(text)}. {advice}")

    def _in_format(self, dates: str) -> Any:
        if dates == "serial":
            seconds = [round(86400 * float(text.replace(",", "."))) for text in self._texts]
            return optional("pandas").Index(np.datetime64("1899-12-30", "us") + np.array(seconds, "m8[s]"))
        return optional("pandas").to_datetime(self._texts, format=dates, errors="coerce")

    def _times(self, dates: str) -> Any:
        if self.has_format(dates):
            times = self._in_format(dates)
            return optional("pandas").Index(self._in_their_century(list(times))) if "%y" in dates else times
        found = {} if dates == "text" else readings(self._texts)
        most_dates = max((sum(time is not None for time in times) for times in found.values()), default=0)
        if 2 * most_dates <= len(self._texts) and not self._are_in_both_orders(found):
            return None
        if dates in ORDERS:
            found = {dates: found[dates]}
        else:
            self._refuse_half_converted()
        possible = complete(found)
        if not possible:
            raise self._no_date(found)
        if len(possible) > 1:
            raise self._ambiguity(possible)
        return self._in_one_zone(self._in_their_century(*possible.values()))

    def _in_their_century(self, times: list[Any]) -> list[Any]:
        pairs = list(zip(times, self._texts, strict=True))
        if self._spelling.first_year is not None:
            return [in_century(time, text, self._spelling.first_year) for time, text in pairs]
        for time, text in pairs:
            if time.year in DOUBTFUL_YEARS and has_short_year(time, text):
                advice = "Pass first_year, the earliest year that two digits can mean, such as 1930 or 2000."
                raise self._error(text, f"could be in {time.year - 100} or in {time.year}. {advice}")
        return times

    def _refuse_half_converted(self) -> None:
        """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
        for part in self._parts:
            converted = next((text for text in part.texts if re.match(r"\d{4}-", text)), None)
            left = next((text for text in part.texts if re.match(r"\d\d?[-/.]\d\d?[-/.]", text)), None)
            if converted and left:
                raise self._error(
                    left,
                    f"is spelled unlike {converted!r}, where a spreadsheet may have swapped the day and the month. If "
                    "both are right, pass dates='day-first' or dates='month-first'.",
                )

    def _are_in_both_orders(self, found: dict[str, list[Any]]) -> bool:
        return bool(found) and all(any(time is not None for time in each) for each in zip(*found.values(), strict=True))

    def _no_date(self, found: dict[str, list[Any]]) -> ValueError:
        likeliest = min(found.values(), key=lambda times: sum(time is None for time in times))
        text = next(text for text, time in zip(self._texts, likeliest, strict=True) if time is None)
        return self._error(
            text,
            "is not a date in the way that the others are, or that dates says. Correct it, pass its line as skip, or "
            "keep the labels as they are with dates='text'.",
        )

    def _ambiguity(self, possible: dict[str, list[Any]]) -> ValueError:
        first, second, *_ = possible.values()
        at = next(at for at in range(len(first)) if first[at] != second[at])
        options = " or ".join(f"{times[at]:%d %B %Y} (dates={order!r})" for order, times in possible.items())
        return self._error(self._texts[at], f"could be {options}, and no other date settles it. Pass one.")

    def _in_one_zone(self, times: list[Any]) -> Any:
        """Offsets that differ, as over a change to summer time, name no zone, and become UTC."""
        offsets = [time.utcoffset() for time in times]
        if None in offsets and len(set(offsets)) > 1:
            raise self._error(
                self._texts[offsets.index(None)], "has no time zone, but others have. Give all or none one."
            )
        return optional("pandas").to_datetime(times, utc=len(set(offsets)) > 1)
