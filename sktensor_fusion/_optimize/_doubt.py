"""Whether a minimum can be taken for the lowest: only if none can be much lower, or if two searches end there."""

import math
from collections.abc import Iterable
from itertools import islice

from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._optimize._search import Start

AGREEMENT = 1e-3
"""Losses that differ by less than this share count as the same minimum."""


def agree(losses: Iterable[float], elsewhere: float = 0.0) -> bool:
    """Whether the lowest loss was reached twice. ``elsewhere`` is any loss that all share, and that these leave out."""
    lowest, *others = sorted(losses)
    return bool(others) and others[0] - lowest <= AGREEMENT * (lowest + elsewhere)


def confirmed_start(
    searches: Iterable[tuple[Start, Run]], most: int, enough: float, elsewhere: float = 0.0
) -> tuple[Start, bool]:
    """Draw independent searches until one has a loss of ``enough``, or two `agree`.

    Return where the best of them ended, and whether either happened.
    """
    losses: list[float] = []
    for start, run in islice(searches, most):
        if run.loss < min(losses, default=math.inf) or not losses:
            best = start._replace(factors=run.factors)
        losses.append(run.loss)
        if run.loss <= enough or agree(losses, elsewhere):
            return best, True
    return best, False
