"""Dates as text. pandas parses them; this decides what is a date, and keeps day and month in one order throughout."""

import re
from collections.abc import Sequence
from typing import Any

from sktensor_fusion._extras import optional

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}",
    r"\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d",  # Not 1.2.10, which is more often a code.
    rf"\d\d?[-/. ]{{0,2}}{_MONTH}[-/., ]{{0,2}}(?:\d{{4}}|\d\d)",
    rf"{_MONTH}[-. ]{{1,2}}(?:\d\d?[-, ]{{1,2}})?\d{{4}}",
    r"\d\d?/\d{4}",
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d(?::?\d\d)?))?"
_DATE = re.compile(rf"(?P<day>{'|'.join(_DAYS)})(?:(?:t|,? +)(?P<time>{_TIME}))?", re.IGNORECASE)

_CERTAIN = "%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%b %Y", "%B %Y", "%m %Y"
ORDERS = {
    "day-first": ("%d %m %Y", "%d %m %y"),
    "month-first": ("%m %d %Y", "%m %d %y"),
    "year-first": ("%y %m %d",),
}


def readings(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Return, for each of `ORDERS`, the time that each text spells or None. Empty unless most look like dates."""
    matches = [_DATE.fullmatch(text) for text in texts]
    if 2 * sum(map(bool, matches)) <= len(matches):
        return {}
    pandas = optional("pandas")
    spelled = list({match["day"] for match in matches if match})
    fields = [" ".join(re.findall(r"\d+|[a-z]+", day.lower().replace("sept ", "sep "))) for day in spelled]
    found: dict[str, list[Any]] = {}
    known: dict[tuple[Any, ...], Any] = {}
    for order, formats in ORDERS.items():
        days: dict[str, str] = {}
        for each in *_CERTAIN, *formats:
            attempt = pandas.to_datetime(fields, format=each, errors="coerce")
            days = {day: str(time.date()) for day, time in zip(spelled, attempt, strict=True) if time == time} | days
        keys = [(days.get(match["day"]), match["time"]) if match else (None, None) for match in matches]
        known |= {key: _moment(*key) for key in keys if key not in known}
        found[order] = [known[key] for key in keys]
    return found


def _moment(day: str | None, time: str | None) -> Any:
    if day is None:
        return None
    pandas = optional("pandas")
    time = (time or "00:00").upper().replace(",", ".")
    try:
        if time.startswith("24:00"):  # Monitors name an hour by its end.
            return pandas.Timestamp(f"{day} 00{time[2:]}") + pandas.Timedelta(days=1)
        return pandas.Timestamp(f"{day} {time}")
    except ValueError:
        return None


def complete(found: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Keep the readings in which every text is a date, and only one of those that agree."""
    kept: dict[str, list[Any]] = {}
    for order, times in found.items():
        if all(time is not None for time in times) and times not in kept.values():
            kept[order] = times
    return kept
