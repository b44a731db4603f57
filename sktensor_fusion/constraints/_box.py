"""Constraints on single entries."""

from typing import Any

import numpy as np

from sktensor_fusion._foreign import is_data_array, is_table
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules, Limit


class NonNegative(Limit):
    """No entry is negative. Entries at the bound are exactly zero. ``"nonnegative"`` is short for this."""

    def _restrict(self, rules: AxisRules) -> None:
        rules.tighten(lower=0.0)


class Bounds(Limit):
    """Each entry lies between two bounds.

    Parameters
    ----------
    lower, upper : float or array that broadcasts to (size, rank), optional
        Unbounded by default. They apply to ``factors_``; the components' weights stay free.
    """

    _along_axis = _by_component = "lower", "upper"

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = lower
        self.upper = upper
        self._check_parameters()

    def _arrays(self) -> list[Array]:
        given = ("lower", self.lower, -np.inf), ("upper", self.upper, np.inf)
        return [np.atleast_2d(as_floating(name, none if bound is None else bound)) for name, bound, none in given]

    @property
    def _sets_rank(self) -> bool:
        return any(bound.shape[1] > 1 for bound in self._arrays())

    def _check_parameters(self) -> None:
        lower, upper = self._arrays()
        is_real = "c" not in (lower.dtype.kind, upper.dtype.kind)
        # Labelled bounds can be compared only once they are in the order of the data.
        has_labels = any(is_table(bound) or is_data_array(bound) for bound in (self.lower, self.upper))
        if not (
            is_real and np.all(lower < np.inf) and np.all(upper > -np.inf) and (has_labels or np.all(lower <= upper))
        ):
            raise ValueError(f"Bounds needs real numbers with lower <= upper; got {self.lower} and {self.upper}.")

    def _restrict(self, rules: AxisRules) -> None:
        for bound in self._arrays():
            if bound.ndim > 2 or len(bound) not in (1, rules.size) or bound.shape[1] not in (1, rules.rank):
                raise ValueError(
                    f"Bounds do not broadcast to a factor of shape {rules.size, rules.rank}; a vector has a bound per "
                    "component, and vector[:, None] one per index"
                )
        rules.tighten(*self._arrays())


class Fixed(Limit):
    """A known factor, or known entries of it, which come back bit for bit.

    Components keep the order of its columns.

    Parameters
    ----------
    values : array of shape (size, rank)
        NaN marks an entry that is free. The rows of a data frame are matched to the labels of the axis, and its
        columns name the components.
    mask : boolean array that broadcasts to (size, rank), optional
        True for the entries that are fixed. By default, all that are not NaN.
    """

    _is_real_only = False
    _along_axis = _by_component = "values", "mask"

    def __init__(self, values: Any, mask: Any = None) -> None:
        self.values = values
        self.mask = mask
        self._check_parameters()

    @property
    def _sets_rank(self) -> bool:
        return True

    def _pinned(self) -> Array:
        values = as_floating("values", self.values)
        return values if self.mask is None else np.where(self.mask, values, np.nan)

    def _check_parameters(self) -> None:
        shape, mask = np.shape(self.values), np.asarray(True if self.mask is None else self.mask)
        if len(shape) != 2:
            raise ValueError(f"Fixed needs values of shape (size, rank); got shape {shape}.")
        if mask.dtype != bool or mask.shape not in ((), shape, shape[1:], (1, shape[1]), (shape[0], 1)):
            raise ValueError(f"Fixed needs a boolean mask for shape {shape}; got {mask.dtype} of shape {mask.shape}.")
        if np.isinf(self._pinned()).any():
            raise ValueError("Fixed got an infinite value; use a number, or NaN for a free entry.")

    def _restrict(self, rules: AxisRules) -> None:
        pinned = self._pinned()
        if pinned.shape != (rules.size, rules.rank):
            raise ValueError(
                f"Fixed has shape {pinned.shape}, but the axis's length and n_components need {rules.size, rules.rank}"
            )
        if rules.pinned is not None:
            if np.any(np.abs(pinned - rules.pinned) > 0):
                raise ValueError("two Fixed constraints give one entry different values")
            pinned = np.where(np.isnan(pinned), rules.pinned, pinned)
        rules.pinned = pinned.astype(np.promote_types(pinned.dtype, float))
