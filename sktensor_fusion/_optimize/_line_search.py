"""A line search for the strong Wolfe conditions, along a ray that bends at bounds."""

import math
from typing import NamedTuple

from sktensor_fusion._optimize._objective import Objective, Point
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import real_inner

_SUFFICIENT_DECREASE = 1e-4
_MAX_PROBES = 20


class Probe(NamedTuple):
    length: float
    slope: float
    point: Point


def line_search(objective: Objective, origin: Point, direction: Array, length: float, flatness: float) -> Probe | None:
    """Find a lower point where the slope has shrunk to ``flatness`` times the first, or else the lowest seen."""
    first = best = Probe(0.0, real_inner(origin.gradient, direction), origin)
    beyond = None  # A minimum lies between this and the best.
    for _ in range(_MAX_PROBES if first.slope < 0 else 0):
        straight = origin.variables + length * direction
        point = objective.evaluate(objective.box.project(straight))
        probe = Probe(length, real_inner(point.gradient, direction * (point.variables == straight)), point)
        promised = real_inner(origin.gradient, point.variables - origin.variables)
        if not point.loss < min(best.point.loss, origin.loss + _SUFFICIENT_DECREASE * promised):
            beyond = probe
            if -first.slope * length < objective.eps * origin.loss:
                break
        elif abs(probe.slope) <= -flatness * first.slope:
            return probe
        else:
            beyond, best = best if probe.slope * (length - best.length) > 0 else beyond, probe
        length = _extrapolate(first, best) if beyond is None else _interpolate(best, beyond)
    return None if best is first else best


def backtrack(objective: Objective, origin: Point, direction: Array, gain: float) -> Point | None:
    """Shorten a step until it lowers the loss by more than ``gain``, or its slope no longer promises that."""
    for _ in range(_MAX_PROBES):
        if not -real_inner(origin.gradient, direction) / 2 > gain:
            break
        point = objective.evaluate(objective.box.project(origin.variables + direction))
        if origin.loss - point.loss > gain:
            return point
        direction = direction / 4
    return None


def _extrapolate(first: Probe, best: Probe) -> float:
    """Go to where the slope would vanish if it were linear."""
    return best.length / max(1 - best.slope / first.slope, 0.2)


def _interpolate(near: Probe, far: Probe) -> float:
    """Return the minimiser of the cubic through both ends, kept away from them."""
    width = far.length - near.length
    start, end, rise = near.slope * width, far.slope * width, far.point.loss - near.point.loss
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    denominator = square + math.sqrt(max(square * square - 3 * cube * start, 0))
    share = -start / denominator if denominator > 0 else 0.1
    return near.length + min(max(share, 0.05), 0.9) * width
