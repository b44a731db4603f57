"""The order that labels have of their own, as numbers, times and text such as day2 do."""

import datetime
from collections import defaultdict
from itertools import pairwise
from typing import Any

from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._places import keys_of
from sktensor_fusion.tensors._spelling._sequences import NUMBER, Ranking, as_dates, rankings, stem


def is_out_of_order(labels: Array) -> bool:
    """Text is doubted if it makes a sequence, or a part of it does, and is in order in no way of reading that."""
    if labels.dtype.kind in "iufmM":
        return not _is_monotone(labels.tolist())
    items = labels.tolist()
    if all(isinstance(item, datetime.date) for item in items):
        return not _is_monotone(keys_of(labels, labels)[0])
    if not all(isinstance(item, str) for item in items):
        return False
    is_sorted_as_text = items == sorted(items)
    if found := rankings(items):
        return not any(_is_in_sequence(each, is_sorted_as_text) for each in found)
    return any(_is_family_out_of_order(family, is_sorted_as_text) for family in _families(items))


def certain_order(labels: list[str]) -> list[int] | None:
    """Return the permutation that sorts the labels, if they make a sequence in just one way."""
    found = rankings(labels)
    if not found or any(each.is_cyclic or each.order != found[0].order for each in found):
        return None
    return _likeliest_order(labels, found)


def natural_orders(labels: list[str]) -> list[list[int]]:
    """Return the permutation that puts day2 before day10, or several if the labels are dates such as 1/2/2024."""
    return [each.order for each in as_dates(labels)] or [_likeliest_order(labels, rankings(labels))]


def misplaced_pair(labels: list[str]) -> tuple[str, str] | None:
    """Return two labels, in their natural order, that sorting as text reverses.

    Only numbers, times, and labels that differ in nothing but their numbers are taken for a sequence.
    """
    groups = [labels] if rankings(labels) else _families(labels)
    sequences = ([group[at] for at in order] for group in groups for order in natural_orders(group))
    pairs = (pair for sequence in sequences for pair in pairwise(sequence))
    return next(((earlier, later) for earlier, later in pairs if later < earlier), None)


def _likeliest_order(labels: list[str], found: list[Ranking]) -> list[int]:
    """The spelling settles a tie, as between 60min and 1h, so that the order given does not."""
    keys = found[0].keys if found else [_natural_key(label) for label in labels]
    return Ranking(list(zip(keys, labels, strict=True))).order


def _natural_key(label: str) -> list[Any]:
    parts: list[Any] = NUMBER.split(label.casefold())
    parts[1::2] = [float(part) if "." in part else int(part) for part in parts[1::2]]
    return parts


def _families(labels: list[str]) -> list[list[str]]:
    """Group the labels that differ in nothing but their numbers."""
    families = defaultdict(list)
    for label in labels:
        families[stem(label)].append(label)
    return [family for family in families.values() if len(family) > 1]


def _is_family_out_of_order(family: list[str], is_sorted_as_text: bool) -> bool:
    found = rankings(family)
    if not found:
        return is_sorted_as_text and misplaced_pair(family) is not None
    if is_sorted_as_text:  # Then week 10, week 2 is no countdown.
        return all(each.keys != sorted(each.keys) for each in found)
    return not any(_is_in_sequence(each, is_sorted_as_text) for each in found)


def _is_in_sequence(ranking: Ranking, is_sorted_as_text: bool) -> bool:
    """A cycle may come round once, unless the alphabet explains that, as it does Dec, Jan, Nov."""
    keys = ranking.keys
    if _is_monotone(keys):
        return True
    n_returns = sum(later < earlier for earlier, later in pairwise([*keys, keys[0]]))
    return ranking.is_cyclic and n_returns == 1 and not is_sorted_as_text


def _is_monotone(keys: list[Any]) -> bool:
    known = [key for key in keys if key is not None and key == key]
    return known in (sorted(known), sorted(known, reverse=True))
