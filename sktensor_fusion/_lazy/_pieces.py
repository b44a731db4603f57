"""Adding up what the blocks find."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._lazy._running import compute, in_tree
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._typing import Array, Shape

_ROOT = 32  # Fetching so many small results takes less time than another level of tasks.


class Piece(NamedTuple):
    """Part of an array that is zero elsewhere. ``start`` is its place on the leading axes."""

    start: Shape
    array: Array


def add(*parts: Any) -> Any:
    """Add numbers, arrays and pieces, or tuples of them place by place."""
    first = parts[0]
    if isinstance(first, Piece):
        starts = np.array([part.start for part in parts])
        stops, origin = starts + [part.array.shape[: starts.shape[1]] for part in parts], starts.min(axis=0)
        shape = *(stops.max(axis=0) - origin), *first.array.shape[len(origin) :]
        total = np.zeros(shape, np.result_type(*(part.array for part in parts), float))
        for start, stop, part in zip(starts - origin, stops - origin, parts, strict=True):
            total[*map(slice, start, stop)] += part.array
        return Piece(tuple(origin.tolist()), total)
    if isinstance(first, tuple | list):
        return [add(*each) for each in zip(*parts, strict=True)]
    return sum(parts[1:], first)


def whole(total: Any) -> Any:
    """Unwrap the sum over all blocks, whose pieces then cover their arrays."""
    if isinstance(total, Piece):
        return total.array
    return list(map(whole, total)) if isinstance(total, tuple | list) else total


def summed(parts: Sequence[Lazy], keep: Sequence[Lazy] = ()) -> tuple[Any, list[Lazy]]:
    """Add in a tree of fixed shape, so that the result does not depend on the workers. The root is done here."""
    values, kept = compute(in_tree(parts, add, _ROOT), keep)
    return whole(add(*values)), kept
