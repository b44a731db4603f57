"""Whether labels that have an order of their own, as numbers and times do, are in it."""

import datetime
import re
from typing import Any

from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._places import keys_of


def is_out_of_order(labels: Array) -> bool:
    """Text is only doubted if it is sorted as text, and the numbers in it call for another order."""
    if labels.dtype.kind in "iufmM":
        return not _is_monotone(labels.tolist())
    items = labels.tolist()
    if all(isinstance(item, datetime.date) for item in items):
        return not _is_monotone(keys_of(labels, labels)[0])
    if not all(isinstance(item, str) for item in items) or items != sorted(items):
        return False
    return not any(map(_is_monotone, _readings(items)))


def _readings(texts: list[str]) -> list[list[Any]]:
    """Return the keys by which the texts would sort, for each way of reading their numbers."""
    dates = [re.match(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2}\b)(.*)", text) for text in texts]
    if all(dates):
        parts = [(int(found[3]), int(found[1]), int(found[2]), _natural(found[4])) for found in dates if found]
        return [parts, [(year, second, first, rest) for year, first, second, rest in parts]]
    return [list(map(_natural, texts))]


def _natural(text: str) -> list[str | float]:
    pieces = re.split(r"(\d+(?:\.\d+)?)", text)
    return [float(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _is_monotone(keys: list[Any]) -> bool:
    known = [key for key in keys if key is not None and key == key]
    return known in (sorted(known), sorted(known, reverse=True))
