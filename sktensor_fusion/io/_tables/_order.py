"""The order of text labels."""

import re
from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.io._tables._dates import complete, readings
from sktensor_fusion.io._tables._numbers import decimal_mark, number

SORTS = "natural", "text", "none"

# A hyphen after a letter or digit joins, as in s-1. Digits with several points, as in 1.2.10, are no decimal.
_NUMBER = re.compile(r"((?:(?<![^\s_=(])-)?(?:(?<![\d.])\d{1,99}\.\d{1,99}(?!\.?\d)|\d{1,99}))")
_CLOCK = re.compile(r"(\d\d?)(?::(\d\d))?(?::(\d\d))? ?([ap])m", re.IGNORECASE)
_CALENDARS = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
)


def natural_order(name: Any, labels: list[str]) -> Array:
    """Return the permutation that puts day2 before day10, and numbers, dates, months and weekdays in sequence."""
    orders = _orders_by_meaning(labels) or [_order_by([_natural_key(label) for label in labels])]
    if any(order != orders[0] for order in orders):
        raise ValueError(
            f"Column {name!r} holds dates such as {labels[-1]!r}, whose order depends on whether the day or the month "
            "is first. Convert it, as by pandas.to_datetime(..., dayfirst=True)."
        )
    return np.array(orders[0])


def warn_if_unnatural(name: Any, labels: list[str]) -> None:
    """``labels`` are sorted as text. Only those that differ in nothing but their numbers are taken for a sequence."""
    sequences = [[labels[at] for at in order] for order in _orders_by_meaning(labels)]
    if not sequences:
        families = defaultdict(list)
        for label in labels:
            families[tuple(_NUMBER.split(label)[::2])].append(label)
        sequences = [sorted(family, key=_natural_key) for family in families.values() if len(family) > 1]
    for sequence in sequences:
        for earlier, later in pairwise(sequence):
            if later < earlier:
                warn(
                    f"The labels of {name!r} are sorted as text, so {later!r} comes before {earlier!r}. Pass "
                    "sort='natural' for their natural order, or sort='text' to keep this one.",
                    UserWarning,
                )
                return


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
    return [_order_by([time.to_datetime64() for time in times]) for times in complete(readings(labels)).values()]


def _time_of_day(label: str) -> tuple[str, int, str, str]:
    hour, minute, second, half = _CLOCK.findall(label)[0]
    return half.lower(), int(hour) % 12, minute, second
