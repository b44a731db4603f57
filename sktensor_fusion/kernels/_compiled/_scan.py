"""Reading decimal numbers from text, rounded exactly as ``float`` would."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._compiled._jit import compiled_exactly

_RANGE, _DIGITS = 250, 15
_TAB, _LF, _CR, _SPACE, _HASH, _PERCENT, _PLUS, _MINUS, _POINT, _SLASH, _ZERO, _NINE, _E = b"\t\n\r #%+-./09e"


@cache
def powers_of_ten() -> Array:
    """Each is the sum of two doubles."""
    exact = [Fraction(10) ** exponent for exponent in range(-_RANGE, _RANGE + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


@compiled_exactly
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """Dekker's product, as a rounded result and its error."""
    a_high, b_high = a * 134217729.0, b * 134217729.0
    a_high, b_high = a_high - (a_high - a), b_high - (b_high - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


@compiled_exactly
def _rounded(head: int, tail: int, n_tail: int, exponent: int, powers: Array) -> float:
    """Return ``(head · 10^n_tail + tail) · 10^exponent``, or NaN if twice the precision cannot tell its rounding."""
    if n_tail == 0 and abs(exponent) <= 22:  # Both operands are exact.
        return head * powers[_RANGE + exponent, 0] if exponent >= 0 else head / powers[_RANGE - exponent, 0]
    if n_tail > _DIGITS or abs(exponent) > _RANGE:
        return np.nan
    shifted, low = _exact_product(float(head), powers[_RANGE + n_tail, 0])
    high = shifted + tail
    low += (shifted - high) + tail
    value, error = _exact_product(high, powers[_RANGE + exponent, 0])
    error += high * powers[_RANGE + exponent, 1] + low * powers[_RANGE + exponent, 0]
    doubt = value * 2.0**-90
    return value + error if value + (error - doubt) == value + (error + doubt) else np.nan


@compiled_exactly
def scan(text: Array, powers: Array, values: Array, widths: Array, unread: Array) -> tuple[int, int, int]:
    """Split ``text``, which must end with a line feed, at white space. ``#``, ``%`` and ``//`` begin comments.

    It fills ``values`` with the fields, ``widths`` with their number on each line, and ``unread`` with the index, start
    and end of each field that is no plain decimal number. It returns how much of each was filled.
    """
    n_values = n_lines = n_unread = line_start = at = 0
    while at < len(text):
        byte = text[at]
        if byte == _LF or (byte == _CR and text[at + 1] != _LF):
            widths[n_lines], line_start = n_values - line_start, n_values
            n_lines += 1
        if byte == _SPACE or _TAB <= byte <= _CR:
            at += 1
            continue
        if byte in (_HASH, _PERCENT) or (byte == _SLASH and text[at + 1] == _SLASH):
            while text[at] != _LF and text[at] != _CR:
                at += 1
            continue
        start, head, tail, n_tail, point = at, 0, 0, 0, -1
        first = at = at + (byte in (_PLUS, _MINUS))
        while True:
            digit: Any = np.int64(text[np.uint64(at)]) - _ZERO  # An unsigned index is not checked for wrapping.
            if not 0 <= digit <= 9:
                if digit != _POINT - _ZERO or point >= 0:
                    break
                point = at
            elif head < 10 ** (_DIGITS - 1):
                head = 10 * head + digit
            else:
                tail, n_tail = 10 * tail + digit, n_tail + 1
            at += 1
        is_number, exponent = at - first > (point >= 0), point + 1 - at if point >= 0 else 0
        if text[at] | 32 == _E:
            sign, power = -1 if text[at + 1] == _MINUS else 1, 0
            first = at = at + 1 + (text[at + 1] in (_PLUS, _MINUS))
            while _ZERO <= text[at] <= _NINE:
                power, at = min(10 * power + (text[at] - _ZERO), 10**9), at + 1
            is_number, exponent = is_number and at > first, exponent + sign * power
        while not (text[at] == _SPACE or _TAB <= text[at] <= _CR or text[at] == _HASH):
            is_number, at = False, at + 1
        value = float(head) if exponent == n_tail == 0 else _rounded(head, tail, n_tail, exponent, powers)
        if not is_number or np.isnan(value):
            unread[n_unread, 0], unread[n_unread, 1], unread[n_unread, 2] = n_values, start, at
            n_unread, value = n_unread + 1, np.nan
        values[n_values] = -value if byte == _MINUS else value
        n_values += 1
    return n_values, n_lines, n_unread


@compiled_exactly
def whole_columns(rows: Array, columns: Array, largest: int) -> bool:
    """Fill ``columns`` with the first columns of ``rows``, if all those hold whole numbers from 0 to ``largest``."""
    for row in range(len(rows)):
        for column in range(len(columns)):
            number = rows[row, column]
            if not (0 <= number <= largest and number == int(number)):
                return False
            columns[column, row] = int(number)
    return True
