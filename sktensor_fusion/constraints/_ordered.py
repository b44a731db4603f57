"""Constraints on how a column rises and falls."""

from abc import abstractmethod

import numpy as np
from scipy.optimize import isotonic_regression

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_flag
from sktensor_fusion.constraints._base import AxisRules, Projection
from sktensor_fusion.kernels._loading import loops


class _Ordered(Projection):
    _weighs_rows = True

    @property
    def _follows_order(self) -> bool:
        return True

    def _check_rules(self, rules: AxisRules) -> None:
        if rules.pinned is not None or len(rules.lower) > 1 or len(rules.upper) > 1:
            raise ValueError(f"{self!r} does not combine with Fixed, or with Bounds that vary along the axis")

    def _project(self, target: Array, metric: Array, rules: AxisRules) -> Array:
        columns = zip(target.T, metric.T, rules.box[0][0], rules.box[1][0], strict=True)
        return np.column_stack([self._fit_column(*column) for column in columns])

    @abstractmethod
    def _fit_column(self, target: Array, weights: Array, lower: float, upper: float) -> Array: ...


class Monotone(_Ordered):
    """Each column never falls, or never rises.

    Parameters
    ----------
    increasing : bool, default=True
    """

    def __init__(self, increasing: bool = True) -> None:
        self.increasing = increasing
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_flag("Monotone's increasing", self.increasing)

    def _fit_column(self, target: Array, weights: Array, lower: float, upper: float) -> Array:
        return isotonic_regression(target, weights=weights, increasing=self.increasing).x.clip(lower, upper)


class Unimodal(_Ordered):
    """Each column rises to one peak and then falls. Add `NonNegative` for a spectrum or an elution profile."""

    def _fit_column(self, target: Array, weights: Array, lower: float, upper: float) -> Array:
        return loops("_isotonic").unimodal_regression(target, weights, lower, upper)
