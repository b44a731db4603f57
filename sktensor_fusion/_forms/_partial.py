"""What the forms with gaps or weights share: all that can be said about a list of known cells."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from sktensor_fusion._capacity import require_memory
from sktensor_fusion._forms._holdout import hold_out_cells
from sktensor_fusion._forms._protocol import HeldOut, InputData, TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._gramian import weighted_gramian_matrix
from sktensor_fusion.kernels._products import without
from sktensor_fusion.tensors._cells import Cells

_MAX_DENSE_CELLS = 300_000


def has_cheap_gramian_matrix(data: TensorData, factors: Factors) -> bool:
    """Whether the tensor or the Jacobian is small. Storage plays no part, so that all forms take the same steps."""
    jacobian_cells = data.n_known * sum(factor.size for factor in factors)
    return min(data.size, jacobian_cells) <= _MAX_DENSE_CELLS


class PartialData(InputData):
    @classmethod
    @abstractmethod
    def from_cells(cls, cells: Cells) -> Self: ...

    @abstractmethod
    def cells(self) -> Cells: ...

    @abstractmethod
    def _slice_density(self, axis: int) -> Array: ...

    @cached_property
    def _slice_densities(self) -> dict[int, Array]:
        return {}

    def slice_density(self, axis: int) -> Array:
        # Each costs a pass over the data, and a fit asks several times.
        if axis not in self._slice_densities:
            self._slice_densities[axis] = self._slice_density(axis)
        return self._slice_densities[axis]

    def _require_grams(self, axis: int, rank: int) -> None:
        what = f"A Gram matrix of {rank} columns for each of the {self.shape[axis]} indices of axis {axis}"
        advice = "Lower the rank, or use solver='lbfgs', which needs them only for the samples."
        require_memory(2 * self.shape[axis] * rank**2, np.promote_types(self.dtype, float), what, advice)

    def holdouts(self, rng: np.random.Generator) -> Iterator[tuple[TensorData, HeldOut]]:
        return hold_out_cells(self.cells(), rng, self.from_cells)

    def tempered(self) -> TensorData:
        cells = self.cells()
        if cells.weights is None or not self.n_known:
            return self
        capped = np.minimum(cells.weights, np.median(cells.weights))
        return self if np.array_equal(capped, cells.weights) else self.from_cells(cells._replace(weights=capped))

    def _dense_weights(self) -> Array:
        return self.cells().to_arrays()[1]

    def gramian_matrix(self, factors: Factors) -> Array | None:
        if not has_cheap_gramian_matrix(self, factors):
            return None
        if self.size <= _MAX_DENSE_CELLS:
            return weighted_gramian_matrix(self._dense_weights(), factors)
        coords, values, weights, _ = self.cells()
        rows = [factor[indices] for factor, indices in zip(factors, coords, strict=True)]
        roots = 1.0 if weights is None else np.sqrt(weights)[:, None]
        parts = [np.zeros((len(values), *factor.shape), factor.dtype) for factor in factors]
        for axis, part in enumerate(parts):
            part[np.arange(len(values)), coords[axis]] = roots * np.prod(without(rows, axis), axis=0)
        jacobian = np.hstack([part.reshape(len(values), -1) for part in parts])
        return jacobian.conj().T @ jacobian


def start_weights(weights: Array, n_known: int, size: int) -> tuple[Array, float]:
    """Return multipliers of the values for a spectral start, and the share of cells that they amount to.

    They are capped at 1: a doubtful cell should fade, but a precise one should not stand out.
    """
    capped = np.minimum(weights * (n_known / max(float(weights.sum(dtype=float)), 1e-300)), 1)
    return capped, min(1.0, float(capped.sum(dtype=float)) / size)
