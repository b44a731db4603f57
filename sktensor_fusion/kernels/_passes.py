"""Single passes over an array of any size, on threads and with no temporary of that size."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import PORTION_CELLS, portions, real_inner
from sktensor_fusion.kernels._threads import chunks_for_cells, run_chunks

_Item = TypeVar("_Item")


def sum_of_squares(array: Array) -> float:
    """Return ``Σ |array|²``, accumulated in double precision."""

    def add_up(parts: Iterator[Array]) -> float:
        total = 0.0
        with np.errstate(all="ignore"):
            for part in parts:
                part = part.astype(np.promote_types(part.dtype, float), copy=False)
                if math.isnan(total := total + real_inner(part, part)):
                    break
        return total

    return sum(_scan(array, add_up))


def is_finite(array: Array) -> bool:
    return all(_scan(array, lambda parts: all(np.isfinite(part).all() for part in parts)))


def has_infinity(array: Array) -> bool:
    return any(_scan(array, lambda parts: any(np.isinf(part).any() for part in parts)))


def _scan(array: Array, work: Callable[[Iterator[Array]], _Item]) -> list[_Item]:
    """Give each thread's ``work`` its share of the cells, a portion at a time."""
    flat = array.ravel(order="K")
    if flat.size <= PORTION_CELLS:
        return [work(iter([flat]))]
    shares = [flat[chunk] for chunk in chunks_for_cells(flat.size, flat.size)]
    return run_chunks(lambda share: work(share[part] for part in portions(share.size, 1)), shares)
