"""Means and scales of a tensor's fibres and slices, over its known cells, for dense and listed data alike."""

import math
from collections.abc import Iterable

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import squared_magnitude, without
from sktensor_fusion.kernels._units import in_precision_of
from sktensor_fusion.tensors._container import StoredTensor
from sktensor_fusion.tensors._moments import Moments

_MAX_SCALING_ROUNDS = 200


class CellValues:
    """A tensor's values in double precision, to be replaced with transformed ones.

    A statistic has the tensor's order, with length 1 on each axis that it was taken over.
    """

    def __init__(self, tensor: StoredTensor) -> None:
        self._tensor, self.shape, self._known = tensor, tensor.shape, tensor._known()
        self.spread, self.along = tensor._spread, tensor._along
        self._weight_unit, self._weights = np.float64(1), self._known
        if tensor._weights is not None:
            self._weight_unit = np.float64(tensor._weights.max(initial=0) or 1)
            self._weights = tensor._weights / self._weight_unit
        self.values = np.where(self._known, tensor.values, np.float64(0))

    def weight(self, kept: Iterable[int]) -> Array:
        """Return the total weight at each combination of indices of the ``kept`` axes."""
        kept = list(kept)
        totals = self._tensor._summed(self._weights, kept)
        if self._tensor._is_sparse:
            return np.full(totals.shape, math.prod(map(float, without(self.shape, *kept))))
        return totals

    def _mean(self, cells: Array, kept: list[int]) -> Array:
        totals = self.weight(kept)
        return self._tensor._summed(self._weights * cells, kept) / np.where(totals > 0, totals, 1)

    def mean_across(self, axis: int) -> Array:
        """Return each fibre's mean, and 0 for one with no known cell."""
        return self._mean(self.values, without(range(len(self.shape)), axis))

    def moments(self, uncentred: Array) -> Moments:
        """Summarise `values` over the samples."""
        cells, total, spread = self._tensor._sample_sums()
        weight_of_zeros = float(self.shape[0] * self._tensor._is_sparse)
        listed = total(self._weights).astype(float)
        weight = np.maximum(listed, weight_of_zeros)
        divisor = np.where(weight > 0, weight, 1)
        mean = total(self._weights * self.values) / divisor

        peak = np.abs(uncentred).max(initial=0, where=self._known) or 1.0  # Divided out, so that no square overflows.

        def squares(values: Array) -> Array:
            return total(self._weights * squared_magnitude(values * self._known / peak))

        about_mean = squares(self.values - spread(mean)) + (weight - listed) * squared_magnitude(mean / peak)
        deviation = peak * np.sqrt(about_mean / divisor)
        level = peak * np.sqrt(squares(uncentred) / divisor)
        return Moments(self.shape[1:], cells, weight * self._weight_unit, mean, deviation, level, weight_of_zeros)

    def root_mean_square(self, cells: Array, axis: int) -> Array:
        peak = np.abs(cells).max(initial=0, where=self._known) or 1.0  # Divided out, so that squares cannot overflow.
        return peak * np.sqrt(self._mean(squared_magnitude(cells * self._known / peak), [axis]).ravel())

    def scales(self, axes: list[int], uncentred: Array, noise: float) -> dict[int, Array]:
        """Return divisors that give every slice of ``axes`` a root mean square of 1.

        A slice that centring has left with no more than the share ``noise`` of its size keeps the divisor 1.
        """
        scales, cells = {axis: np.ones(self.shape[axis]) for axis in axes}, self.values
        varies = {n: self.root_mean_square(cells, n) > noise * self.root_mean_square(uncentred, n) for n in axes}
        for round_number in range(_MAX_SCALING_ROUNDS if len(axes) > 1 else 1):
            change = 0.0
            for axis in (axis for axis in axes if varies[axis].any()):
                step = self.root_mean_square(cells, axis)
                # With a constant slice the axes would push the level back and forth, so it is set at the end.
                step = np.where(varies[axis], step / (np.median(step[varies[axis]]) if round_number else 1), 1)
                scales[axis], cells = scales[axis] * step, cells / self.along(step, axis)
                change = max(change, np.abs(step - 1).max())
            if change < 1e-10:
                break
        if len(axes) > 1 and varies[axes[0]].any():
            scales[axes[0]][varies[axes[0]]] *= np.median(self.root_mean_square(cells, axes[0])[varies[axes[0]]])
        return scales

    def rebuilt(self) -> StoredTensor:
        """Return the tensor with `values`, in its own precision, and with unknown cells as NaN."""
        values = np.where(self._known, self.values, np.nan)
        return self._tensor._with_values(in_precision_of(self._tensor.dtype, values))
