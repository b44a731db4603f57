"""What a scaler must remember of the samples so far: a few numbers for each cell of a sample."""

import math
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.tensors._container import StoredTensor
from sktensor_fusion.tensors._gridded import WeightedTensor
from sktensor_fusion.tensors._listed import IncompleteTensor, SparseTensor


class Moments(NamedTuple):
    """Weighted statistics over the samples, by flat index of the cell."""

    shape: Shape
    cells: Array | None
    """The cells that are listed, in order; None for all."""
    weight: Array
    mean: Array
    deviation: Array
    """The root mean square about ``mean``."""
    level: Array
    """The root mean square before any centring, which tells rounding from variation."""
    zeros: float = 0.0
    """The weight of a cell that is not listed, whose values were all 0."""

    def on(self, cells: Array | None) -> "Moments":
        """List more cells."""
        if self.cells is None:
            return self
        count = math.prod(self.shape) if cells is None else len(cells)
        places, arrays = self.cells if cells is None else np.searchsorted(cells, self.cells), []
        for array, fill in zip(self[2:6], (self.zeros, 0, 0, 0), strict=True):
            arrays.append(np.full(count, fill, array.dtype))
            arrays[-1][places] = array
        return self._replace(cells=cells, weight=arrays[0], mean=arrays[1], deviation=arrays[2], level=arrays[3])

    def merged(self, other: "Moments") -> "Moments":
        cells = None if self.cells is None or other.cells is None else np.union1d(self.cells, other.cells)
        a, b = self.on(cells), other.on(cells)
        weight = a.weight + b.weight
        p, q = (each.weight / np.where(weight > 0, weight, 1) for each in (a, b))
        within, level = (
            np.hypot(np.sqrt(p) * x, np.sqrt(q) * y) for x, y in ((a.deviation, b.deviation), (a.level, b.level))
        )
        deviation = np.hypot(within, np.sqrt(p * q) * np.abs(a.mean - b.mean))
        return Moments(self.shape, cells, weight, a.mean + q * (b.mean - a.mean), deviation, level, a.zeros + b.zeros)

    def as_sample(self, values: Array) -> StoredTensor:
        """Return a tensor of one sample with a value for each listed cell, and the weights of all."""
        shape = 1, *self.shape
        if self.cells is None:
            return WeightedTensor(values.reshape(shape), self.weight.reshape(shape))
        coords = np.unravel_index(self.cells, shape)
        if not self.zeros:
            return IncompleteTensor(coords, values, shape, self.weight)
        if np.all(self.weight == self.zeros):
            return SparseTensor(coords, values, shape)
        whole = self._replace(level=values).on(None)
        return whole.as_sample(whole.level)
