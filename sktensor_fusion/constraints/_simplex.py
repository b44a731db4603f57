"""Proportions."""

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_option
from sktensor_fusion.constraints._base import AxisRules, Projection


class Simplex(Projection):
    """Entries are nonnegative and sum to 1.

    Parameters
    ----------
    along : {"columns", "rows"}, default="columns"
        With ``"columns"`` each component is a distribution over the axis. With ``"rows"`` each index, such as
        a sample, is a mixture of the components.
    """

    _is_scale_free = False
    _weighs_rows = True

    def __init__(self, along: str = "columns") -> None:
        self.along = along
        self._check_parameters()

    @property
    def _is_row_wise(self) -> bool:
        return self.along == "rows"

    def _check_parameters(self) -> None:
        check_option("Simplex's along", self.along, ("columns", "rows"))

    def _restrict(self, rules: AxisRules) -> None:
        super()._restrict(rules)
        rules.tighten(lower=0.0)

    def _check_rules(self, rules: AxisRules) -> None:
        least, most = (bound.sum(axis=int(self._is_row_wise)) for bound in rules.box)
        if least.max() > 1 + 1e-9 or most.min() < 1 - 1e-9:
            raise ValueError(f"the bounds and fixed entries do not let the {self.along} sum to 1, as Simplex needs")

    def _project(self, target: Array, metric: Array, rules: AxisRules) -> Array:
        arrays = target, metric, *rules.box
        return _project_columns(*(a.T for a in arrays)).T if self._is_row_wise else _project_columns(*arrays)


def _project_columns(target: Array, metric: Array, lower: Array, upper: Array) -> Array:
    """The solution is ``clip(target + shift / metric)``, whose sum is piecewise linear in the shift."""
    upper = np.minimum(upper, 2)
    knots = np.sort(np.vstack([(lower - target) * metric, (upper - target) * metric]), axis=0)

    def at(knot: Array) -> Array:
        return np.clip(target + np.take_along_axis(knots, knot[None], 0) / metric, lower, upper)

    low, high = np.zeros(target.shape[1], int), np.full(target.shape[1], len(knots) - 1)
    for _ in range(len(knots).bit_length()):
        middle = (low + high) // 2
        short = at(middle).sum(axis=0) <= 1
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    below = at(low)
    rise = at(high) - below
    share = (1 - below.sum(axis=0)) / np.maximum(rise.sum(axis=0), 1e-300)
    return np.clip(below + share.clip(0, 1) * rise, lower, upper)
