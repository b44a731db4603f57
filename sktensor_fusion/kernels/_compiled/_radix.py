"""A stable radix sort of keys that carry their original position in their low bits."""

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._compiled._jit import compiled
from sktensor_fusion.kernels._threads import MAX_CHUNKS, even_chunks, run_chunks

_BITS = 10


def radix_sort(packed: Array, lowest: int, highest: int) -> Array:
    """Sort unsigned numbers by their bits from ``lowest`` up to ``highest``. ``packed`` is overwritten.

    The top bits go first, so that the rest of the work is done within the cache, and in parallel.
    """
    result, split, ends = np.empty_like(packed), max(highest - _BITS, lowest), np.empty(2**_BITS, np.int64)
    _distribute(packed, result, split, ends)
    bounds = np.append(0, ends)
    run_chunks(
        lambda part: _finish(result, packed, bounds[part.start : part.stop + 1], lowest, split),
        even_chunks(len(ends), MAX_CHUNKS),
    )
    return result


@compiled
def _distribute(source: Array, target: Array, shift: int, places: Array) -> None:
    """Sort by one digit. ``places`` is left with the end of each digit's run."""
    mask, total = np.uint64(len(places) - 1), 0
    places[:] = 0
    for key in source:
        places[key >> np.uint64(shift) & mask] += 1
    for digit in range(len(places)):
        places[digit], total = total, total + places[digit]
    for key in source:
        own = key >> np.uint64(shift) & mask
        target[places[own]] = key
        places[own] += 1


@compiled
def _finish(keys: Array, spare: Array, bounds: Array, lowest: int, highest: int) -> None:
    places = np.empty(2**_BITS, np.int64)
    for run in range(len(bounds) - 1):
        own = keys[bounds[run] : bounds[run + 1]]
        source, target = own, spare[bounds[run] : bounds[run + 1]]
        for shift in range(lowest, highest, _BITS):
            _distribute(source, target, shift, places)
            source, target = target, source
        for index in range(len(own)):
            own[index] = source[index]
