"""Dates as text. Unlike a parser that guesses at each alone, this keeps day and month in one order throughout."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}",
    r"\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d",  # Not 1.2.10, which is more often a code.
    rf"\d\d?[-/. ]{{0,2}}{_MONTH}[-/., ]{{0,2}}(?:\d{{4}}|\d\d)",
    rf"{_MONTH}[-. ]{{1,2}}(?:\d\d?[-, ]{{1,2}})?\d{{4}}",
    r"\d\d?/\d{4}",
)
_TIME = (
    r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)(?: ?(?P<half>[ap])m)?"
    r"(?: ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?))?"
)
_DATE = re.compile(rf"(?P<day>{'|'.join(_DAYS)})(?:(?:t|,? +){_TIME})?", re.IGNORECASE)

_CERTAIN = "%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%b %Y", "%B %Y", "%m %Y"
ORDERS = {
    "day-first": ("%d %m %Y", "%d %m %y"),
    "month-first": ("%m %d %Y", "%m %d %y"),
    "year-first": ("%y %m %d",),
}
DOUBTFUL_YEARS = range(2030, 2069)
"""What `strptime` makes of the years 30 to 68, which in data are at least as likely to be a century earlier."""


def readings(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Return, for each of `ORDERS`, the time that each text spells or None. Empty unless most look like dates."""
    matches = [_DATE.fullmatch(text) for text in texts]
    if 2 * sum(map(bool, matches)) <= len(matches):
        return {}
    days = {spelled: _days(spelled) for spelled in {match["day"] for match in matches if match}}
    return {order: [match and _moment(days[match["day"]][order], match) for match in matches] for order in ORDERS}


def _days(spelled: str) -> dict[str, str | None]:
    """Return it in ISO 8601 for each of `ORDERS`."""
    words = re.findall(r"\d+|[a-z]+", spelled.lower())
    fields = " ".join("sep" if word == "sept" else word for word in words)
    certain = _in_any_format(fields, _CERTAIN)
    return {order: certain or _in_any_format(fields, formats) for order, formats in ORDERS.items()}


def _in_any_format(fields: str, formats: Sequence[str]) -> str | None:
    for each in formats:
        with suppress(ValueError):
            return datetime.strptime(fields, each).date().isoformat()
    return None


def _moment(day: str | None, match: re.Match[str]) -> datetime | None:
    if day is None:
        return None
    hour = int(match["hour"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    zone = (match["zone"] or "").upper().replace("UTC", "Z")
    if hour > 24:  # Monitors name an hour by its end, up to 24:00.
        return None
    try:
        return datetime.fromisoformat(f"{day}T00{match['rest'] or ':00'}{zone}") + timedelta(hours=hour)
    except (ValueError, OverflowError):
        return None


def complete(found: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Keep the readings in which every text is a date, and only one of those that agree."""
    kept: dict[str, list[Any]] = {}
    for order, times in found.items():
        if all(time is not None for time in times) and times not in kept.values():
            kept[order] = times
    return kept


def has_short_year(time: datetime, text: str) -> bool:
    return str(time.year) not in text


def in_century(time: datetime, text: str, first_year: int) -> datetime:
    """If the text has two digits for the year, move the time into the hundred years from ``first_year``."""
    if not has_short_year(time, text):
        return time
    return time.replace(year=first_year + (time.year - first_year) % 100)
