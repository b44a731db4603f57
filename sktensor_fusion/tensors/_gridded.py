"""Tensors that hold a value for every cell."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, cast

import numpy as np

from sktensor_fusion._foreign import inner_array, is_dask_array, is_dask_frame
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_shape, warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.kernels._products import portions, without
from sktensor_fusion.tensors._arguments import per_cell
from sktensor_fusion.tensors._checks import as_cell_numbers, check_weights, refuse_cells, refuse_infinity
from sktensor_fusion.tensors._container import CellModel, Container, MirrorImages, SampleSums, StoredTensor
from sktensor_fusion.tensors._labels import Labels, labels_of, notes_of, selected

_CELLS_AT_ONCE = 2**20


class GriddedTensor(StoredTensor):
    def _rearranged(self, values: Array, weights: Array | None) -> Self:
        twin = self._labelled(None)
        twin.values, twin.shape = values, check_shape(values.shape)
        return twin

    def _each_array(self, rearrange: Callable[[Array], Array]) -> Self:
        return self._rearranged(rearrange(self.values), None if self._weights is None else rearrange(self._weights))

    def _permuted(self, order: list[int]) -> Self:
        return self._each_array(lambda array: array.transpose(order))

    def _flattened(self) -> Self:
        return self._each_array(lambda array: array.reshape(len(array), -1))

    def _gathered(self, sources: Array, axis: int) -> Self:
        def along_axis(indices: Array) -> tuple[slice | Array, ...]:
            return *[slice(None)] * axis, indices

        twin = self._each_array(lambda array: array[along_axis(sources)])
        twin.values[along_axis(sources < 0)] = 0 if self._notes.unlisted_is_zero else np.nan
        if twin._weights is not None:
            twin._weights[along_axis(sources < 0)] = 0
            if self._notes.unlisted_is_zero and np.any(sources < 0):
                twin.values[along_axis(sources < 0)] = np.nan
                warn(
                    "X lacks labels that stand for zeros, but has no weights for them, so they are taken as unknown. "
                    "Reindex the values and the weights to all labels first.",
                    LabelWarning,
                )
        return twin

    def _joined(self, others: Sequence[Self], axis: int) -> Self:
        parts = [self, *others]
        weights = [part._weights for part in parts if part._weights is not None]
        values = np.concatenate([part.values for part in parts], axis)
        return self._rearranged(values, np.concatenate(weights, axis) if weights else None)

    def _coords_of(self, chosen: Array) -> Array:
        return np.array(np.nonzero(chosen))

    def _spread(self, statistic: Array) -> Array:
        return statistic

    def _summed(self, numbers: Array, kept: Sequence[int]) -> Array:
        return numbers.sum(axis=tuple(without(range(self.ndim), *kept)), keepdims=True)

    def _sample_sums(self) -> SampleSums:
        return SampleSums(None, lambda numbers: numbers.sum(axis=0).ravel(), lambda sums: sums.reshape(self.shape[1:]))

    def _mirror_images(self, first: int, second: int) -> MirrorImages:
        own = self.to_dense()
        mirrored = own.swapaxes(first, second)
        if not np.isnan(own).any():
            return MirrorImages(own, mirrored, True)
        known = ~np.isnan(own + mirrored)
        return MirrorImages(own[known], mirrored[known], known.sum() > known.diagonal(0, first, second).sum())

    def _residuals(self, model: CellModel) -> "DenseTensor":
        residuals = self.to_dense() - model.to_dense()
        return DenseTensor(residuals if self._weights is None else residuals * np.sqrt(self._weights), self.labels)


class DenseTensor(GriddedTensor):
    """A floating-point array that has been checked. NaN is unknown. Users only ever see the array."""

    def __init__(self, values: Array, labels: Labels | None = None) -> None:
        self.values, self.shape, self.labels = values, values.shape, labels

    def to_dense(self) -> Array:
        return self.values

    def _unwrapped(self) -> Array:
        return self.values

    def __getitem__(self, key: Any) -> Container:
        if isinstance(key, slice):  # A view saves a copy.
            return self._each_array(lambda array: array[key])._labelled(selected(self.labels, 0, key))
        return super().__getitem__(key)

    def _portions(self) -> Iterator[StoredTensor]:
        for samples in portions(len(self), self.values[0].size, _CELLS_AT_ONCE):
            yield DenseTensor(self.values[samples])


class WeightedTensor(GriddedTensor):
    """A dense tensor that is fitted by minimising ``Σ weights · |residual|²``.

    Parameters
    ----------
    values : array of order 2 or more
        NaN and masked cells are unknown.
    weights : array that broadcasts to ``values``
        Nonnegative. Weight 0 is unknown. Two data frames or DataArrays are matched by their labels.
    labels : dict, optional
        From each axis's name, in order, to the labels of its indices, or None. By default those of ``values``.

    Attributes
    ----------
    values, weights, shape, labels
        The checked arguments.

    Examples
    --------
    >>> WeightedTensor.from_uncertainty([[1.0, 2.0]], sigma=[0.5, 2.0]).weights
    array([[4.  , 0.25]])
    """

    def __init__(self, values: Any, weights: Any, *, labels: Any = None) -> None:
        self.values = _in_memory(values)
        self.shape = check_shape(self.values.shape)
        self._read_labels(labels, values)
        self.weights = check_weights(per_cell("weights", weights, values), self.values)
        refuse_infinity("values", self.values, self.weights)

    @property
    def _weights(self) -> Array | None:
        return self.weights

    def _rearranged(self, values: Array, weights: Array | None) -> Self:
        twin = super()._rearranged(values, weights)
        twin.weights = cast(Array, weights)
        return twin

    @classmethod
    def from_uncertainty(cls, values: Any, sigma: Any) -> Self:
        """Weigh each cell by ``1 / sigma²``, where ``sigma`` is its standard deviation. Infinity is unknown."""
        numbers = _in_memory(values)
        sigma = as_cell_numbers("sigma", per_cell("sigma", sigma, values), numbers.shape)
        sigma = np.where(np.isnan(numbers), np.inf, sigma)
        refuse_cells(~(sigma > 0), "sigma is not positive", "Give each known cell a positive uncertainty.")
        weighted = cls(numbers, sigma.astype(float) ** -2)
        return weighted._described(labels_of(values), notes_of(values))

    def to_dense(self) -> Array:
        """Return the values as an array, with NaN in the unknown cells."""
        return np.where(self.weights > 0, self.values, np.nan)


def _in_memory(values: Any) -> Array:
    if is_dask_array(inner_array(values)) or is_dask_frame(values):
        raise ValueError("values is a Dask array, which this would load; use PartitionedTensor(values, weights).")
    return as_floating("values", values)
