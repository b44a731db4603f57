"""Values that stand for something else, such as −999 for a missing one, and would be fitted as if measured."""

import math
import re

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.tensors._container import Container, StoredTensor

_CODE = re.compile(r"-?(9{2,}(\.9*)?|8{3,}|32768|32767|65535)|-9|-?9\.9{2,}")
_HUGE, _MOST_CODES, _LEAST_VARIETY = 1e19, 4, 10
_SAMPLE = 2**14
_FAR = 10
"""How many times the range of the other values one that is no known code must lie outside it."""


def warn_of_sentinels(name: str, tensor: Container, most_cells: int = 2**22) -> None:
    """Look at up to ``most_cells`` cells, evenly spread. Data in blocks is not read for this."""
    if not isinstance(tensor, StoredTensor) or tensor.dtype.kind == "c" or not tensor.values.size:
        return
    values = _some(tensor.values, most_cells)
    extremes = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    if not (any(map(_is_code, extremes)) or _stands_out(extremes, _some(values, _SAMPLE))):
        return
    is_known = ~np.isnan(values) if tensor._weights is None else _some(tensor._weights, most_cells) > 0
    known = values[is_known]
    ends = [each for each in extremes if (known == each).any()]
    distinct = np.union1d(_some(known, _SAMPLE), np.array(ends, known.dtype))
    if found := _sentinels(distinct, [each for each in ends if each and np.count_nonzero(known == each) > 2]):
        warn(
            f"{name} has the value {' and '.join(f'{each:g}' for each in found)}, far outside its other values, and it "
            "is fitted like them. If it is a code for a missing value, replace it with NaN, or name it as "
            "missing in io.read_table.",
            UserWarning,
        )


def _some(array: Array, most: int) -> Array:
    if array.size <= most:
        return array
    step = array.size // most + 1
    while math.gcd(step, array.size) > 1:  # Or some indices of an axis would never be seen.
        step += 1
    return array.ravel("C")[::step] if array.flags.c_contiguous else array.flat[::step]


def _is_code(value: float) -> bool:
    return abs(value) >= _HUGE or bool(_CODE.fullmatch(f"{value:.7g}"))


def _stands_out(extremes: tuple[float, float], sample: Array) -> bool:
    """A quick test, which spares most data the passes that count its extremes."""
    least, greatest = extremes
    inner = sample[(least < sample) & (sample < greatest)]
    if not inner.size:
        return True
    low, high = float(inner.min()), float(inner.max())
    return _is_code(low) or _is_code(high) or max(low - least, greatest - high) > _FAR * (high - low)


def _sentinels(distinct: Array, recurring: list[float]) -> list[float]:
    """Return those among the sorted values that look like codes, or recur exactly, and lie far from the rest."""
    ends = np.union1d(distinct[:_MOST_CODES], distinct[-_MOST_CODES:]).astype(float)
    codes = [each for each in ends if _is_code(each)]
    rest = distinct[~np.isin(distinct, [*codes, *recurring])].astype(float)
    if len(rest) < 2 or np.abs(rest).max() >= _HUGE:
        return []
    low, high = rest[0], rest[-1]
    found = []
    for code in codes:
        gap, is_lone = max(low - code, code - high), code not in recurring
        is_against_the_sign = code < 0 and low > code / 10
        if is_against_the_sign or gap > (3 if is_lone else 1) * (high - low):
            found.append(code)
    if len(rest) >= _LEAST_VARIETY:
        found += [each for each in recurring if max(low - each, each - high) > _FAR * (high - low)]
    return sorted(set(map(float, found)))


def warn_if_zero_has_moved(name: str, tensor: Container) -> None:
    """xarray keeps attributes through arithmetic, so logged counts still say that unlisted cells are zero."""
    if not (tensor._notes.unlisted_is_zero and isinstance(tensor, StoredTensor)) or tensor._is_sparse:
        return
    values = tensor.values.real
    least = np.fmin.reduce(values, axis=None)
    is_shifted = least < 0 or (least % 1 != 0 and np.count_nonzero(values == least) > max(2, values.size / 20))
    if is_shifted and not np.any(values == 0):
        warn(
            f"{name} says that a label that it lacks stands for zeros, but it has no zero, and its least value is "
            f"{least:g}. If it was shifted or logged, new data would be filled wrongly: reindex the counts to all "
            "labels before that step, and delete attrs['unlisted'].",
            LabelWarning,
        )
