"""The ways in which text labels can be read as a sequence: of numbers, of times, or as day2 and day10 are."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from sktensor_fusion.tensors._spelling._dates import DOUBTFUL_YEARS, complete, in_century, readings
from sktensor_fusion.tensors._spelling._numbers import could_be_codes, decimal_mark, number

# A hyphen after a letter or digit joins, as in s-1. Digits with several points, as in 1.2.10, are no decimal.
NUMBER = re.compile(r"((?:(?<![^\s_=(])-)?(?:(?<![\d.])\d{1,99}\.\d{1,99}(?!\.?\d)|\d{1,99}))")
_CLOCK = re.compile(r"(\d{1,4})(?::([0-5]\d))?(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])m)?")
_DURATION = re.compile(r"([+-]?\d{1,99}(?:\.\d+)?) ?([a-z]+)")
_MONTH_AND_NUMBER = re.compile(r"(?:(\d\d?)[-/. ]{0,2})?([a-z]+)(?:([-/.' ]{1,2})(\d\d?))?")
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")
_DAY = 86400


def _places(names: str) -> dict[str, int]:
    return {word: at for at, full in enumerate(names.split()) for word in (full, full[:3], full[:4], full[:5])}


_MONTHS = _places("january february march april may june july august september october november december")
_WEEKDAYS = _places("monday tuesday wednesday thursday friday saturday sunday")
_SECONDS_IN = {
    unit: seconds
    for units, seconds in [
        ("ms", 0.001),
        ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", _DAY),
        ("w wk wks week weeks", 7 * _DAY),
        ("mo month months", 30.4375 * _DAY),
        ("y yr yrs year years", 365.25 * _DAY),
    ]
    for unit in units.split()
}


class Ranking(NamedTuple):
    """One way to read some labels as a sequence."""

    keys: list[Any]
    """For each label, what it sorts by."""
    is_cyclic: bool = False
    """Whether the sequence may start anywhere, as a winter's months and a night's hours do."""

    @property
    def order(self) -> list[int]:
        return sorted(range(len(self.keys)), key=self.keys.__getitem__)


def rankings(labels: list[str]) -> list[Ranking]:
    """Return each way in which all the labels make one sequence, the likeliest first. Plain names have none."""
    lowered = [label.lower() for label in labels]
    kinds: list[Callable[[list[str]], list[Ranking]]]
    kinds = [_as_numbers, _as_clock_times, _as_durations, _as_calendar_names, _as_months_with_a_number, as_dates]
    for kind in kinds:
        if found := kind(lowered):
            return found
    return _as_numbered_stem(labels)


def stem(label: str) -> tuple[str, ...]:
    """Return the text around the numbers, without what may be their signs."""
    *before, last = NUMBER.split(label)[::2]
    return (*(part.rstrip("+-\u2212") for part in before), last)


def as_dates(labels: list[str]) -> list[Ranking]:
    found = []
    for times in complete(readings(labels)).values():
        earlier = [
            in_century(time, label, DOUBTFUL_YEARS.start - 100) for time, label in zip(times, labels, strict=True)
        ]
        found += [Ranking([_in_utc(time) for time in each]) for each in (times, earlier)]
    return found


def _in_utc(time: datetime.datetime) -> datetime.datetime:
    """Make times with and without a zone comparable."""
    return time if time.tzinfo else time.replace(tzinfo=datetime.UTC)


def _as_numbers(labels: list[str]) -> list[Ranking]:
    mark = decimal_mark(labels)
    if any(number(label, mark) is None for label in labels):
        return []
    decimals = Ranking([number(label, mark) for label in labels])
    if could_be_codes(labels):
        return [Ranking([tuple(map(int, label.split("."))) for label in labels]), decimals]
    return [decimals]


def _as_clock_times(labels: list[str]) -> list[Ranking]:
    """Hours past 24 show that they are durations, which do not come round again."""
    keys = []
    for label in labels:
        found = _CLOCK.fullmatch(label)
        if not found or not (found[2] or found[4]):
            return []
        hour, minute, second = (float(part or 0) for part in found.groups()[:3])
        if found[4]:
            hour = hour % 12 + 12 * (found[4] == "p")
        keys.append(3600 * hour + 60 * minute + second)
    return [Ranking(keys, is_cyclic=max(keys) <= _DAY)]


def _as_durations(labels: list[str]) -> list[Ranking]:
    keys = []
    for label in labels:
        found = _DURATION.fullmatch(label)
        if not found or found[2] not in _SECONDS_IN:
            return []
        keys.append(float(found[1]) * _SECONDS_IN[found[2]])
    return [Ranking(keys)]


def _as_calendar_names(labels: list[str]) -> list[Ranking]:
    for places in _MONTHS, _WEEKDAYS:
        if all(label in places for label in labels):
            return [Ranking([places[label] for label in labels], is_cyclic=True)]
    return []


def _as_months_with_a_number(labels: list[str]) -> list[Ranking]:
    """The number may be a year or a day. Spreadsheets write Jan-24 for the first, and 24-Jan for the second."""
    pairs, joints = [], set()
    for label in labels:
        found = _MONTH_AND_NUMBER.fullmatch(label)
        if not found or found[2] not in _MONTHS or bool(found[1]) == bool(found[4]):
            return []
        pairs.append((_MONTHS[found[2]], int(found[1] or found[4])))
        joints.add(found[3])
    as_years = Ranking([((year - DOUBTFUL_YEARS.start) % 100, month) for month, year in pairs])
    months, numbers = map(set, zip(*pairs, strict=True))
    if len(months) == 1:
        return [Ranking(pairs), as_years]
    if len(numbers) == 1 or max(numbers) > 31:
        return [as_years]
    as_days = Ranking(pairs, is_cyclic=True)
    return [as_days, as_years] if joints <= {None, " "} else [as_years, as_days]


def _as_numbered_stem(labels: list[str]) -> list[Ranking]:
    """Only one number may vary: of two, as in Q4 2023 and Q1 2024, either could lead."""
    if any(map(_INNER_COMMA.search, labels)):  # It is a decimal mark, or separates thousands.
        respelled = ([_INNER_COMMA.sub(mark, label) for label in labels] for mark in (".", ""))
        return [ranking for each in respelled for ranking in _as_numbered_stem(each)]
    first = stem(labels[0])
    if any(stem(label) != first for label in labels):
        return []
    columns = list(zip(*map(NUMBER.split, labels), strict=True))
    varying = [at for at in range(1, len(columns), 2) if len(set(zip(*columns[at - 1 : at + 1], strict=True))) > 1]
    if len(varying) != 1:
        return []
    (at,) = varying
    before, digits = columns[at - 1], list(columns[at])
    unsigned = _as_numbers(digits)
    signs = [-1 if text.endswith(("-", "\u2212")) else 1 for text in before]
    if -1 not in signs:
        return unsigned
    signed = Ranking([sign * float(text) for sign, text in zip(signs, digits, strict=True)])
    # Beside D7, the hyphen of D-7 is a sign. If all have one, as s-1 and s-2 do, it more likely joins.
    return [signed] if 1 in signs else [*unsigned, signed]
