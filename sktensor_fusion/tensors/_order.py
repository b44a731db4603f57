"""The order that labels have of their own, as numbers, times and text such as day2 do."""

import datetime
import re
from collections import defaultdict
from itertools import pairwise
from typing import Any

from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._places import keys_of
from sktensor_fusion.tensors._spelling._dates import complete, readings
from sktensor_fusion.tensors._spelling._numbers import decimal_mark, number

# A hyphen after a letter or digit joins, as in s-1. Digits with several points, as in 1.2.10, are no decimal.
_NUMBER = re.compile(r"((?:(?<![^\s_=(])-)?(?:(?<![\d.])\d{1,99}\.\d{1,99}(?!\.?\d)|\d{1,99}))")
_CLOCK = re.compile(r"(\d\d?)(?::(\d\d))?(?::(\d\d))? ?([ap])m", re.IGNORECASE)
_CALENDARS = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
)


def is_out_of_order(labels: Array) -> bool:
    """Text is only doubted if it is sorted as text, and the numbers in it call for another order."""
    if labels.dtype.kind in "iufmM":
        return not _is_monotone(labels.tolist())
    items = labels.tolist()
    if all(isinstance(item, datetime.date) for item in items):
        return not _is_monotone(keys_of(labels, labels)[0])
    if not all(isinstance(item, str) for item in items) or items != sorted(items):
        return False
    is_reversed = list(reversed(range(len(items)))) in natural_orders(items)
    return not is_reversed and misplaced_pair(items) is not None


def natural_orders(labels: list[str]) -> list[list[int]]:
    """Return the permutation that puts day2 before day10, or several if the labels are dates such as 1/2/2024."""
    return _orders_by_meaning(labels) or [_order_by([_natural_key(label) for label in labels])]


def misplaced_pair(labels: list[str]) -> tuple[str, str] | None:
    """Return two labels, in their natural order, that sorting as text reverses.

    Only numbers, times, and labels that differ in nothing but their numbers are taken for a sequence.
    """
    sequences = [[labels[at] for at in order] for order in _orders_by_meaning(labels)]
    if not sequences:
        families = defaultdict(list)
        for label in labels:
            families[tuple(_NUMBER.split(label)[::2])].append(label)
        sequences = [sorted(family, key=_natural_key) for family in families.values() if len(family) > 1]
    pairs = (pair for sequence in sequences for pair in pairwise(sequence))
    return next(((earlier, later) for earlier, later in pairs if later < earlier), None)


def _natural_key(label: str) -> tuple[list[Any], str]:
    parts: list[Any] = _NUMBER.split(label.casefold())
    parts[1::2] = [float(part) if "." in part else int(part) for part in parts[1::2]]
    return parts, label


def _order_by(keys: list[Any]) -> list[int]:
    return sorted(range(len(keys)), key=keys.__getitem__)


def _orders_by_meaning(labels: list[str]) -> list[list[int]]:
    """Return an order for each way in which all the labels can be read as numbers or times."""
    mark = decimal_mark(labels)
    if all(number(label, mark) is not None for label in labels):
        return [_order_by([number(label, mark) for label in labels])]
    if all(map(_CLOCK.fullmatch, labels)):
        return [_order_by([_time_of_day(label) for label in labels])]
    for calendar in _CALENDARS:
        places = {word: at for at, full in enumerate(calendar.split()) for word in (full, full[:3], full[:4])}
        if all(label.lower() in places for label in labels):
            return [_order_by([places[label.lower()] for label in labels])]
    return [_order_by([_in_utc(time) for time in times]) for times in complete(readings(labels)).values()]


def _time_of_day(label: str) -> tuple[str, int, str, str]:
    hour, minute, second, half = _CLOCK.findall(label)[0]
    return half.lower(), int(hour) % 12, minute, second


def _in_utc(time: datetime.datetime) -> datetime.datetime:
    """Make times with and without a zone comparable."""
    return time if time.tzinfo else time.replace(tzinfo=datetime.UTC)


def _is_monotone(keys: list[Any]) -> bool:
    known = [key for key in keys if key is not None and key == key]
    return known in (sorted(known), sorted(known, reverse=True))
