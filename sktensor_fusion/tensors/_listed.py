"""Tensors whose cells are listed by their coordinates."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_shape
from sktensor_fusion.kernels._entries import check_coords
from sktensor_fusion.kernels._sorting import gathered, sort_cells
from sktensor_fusion.tensors._arguments import arranged, indices_of
from sktensor_fusion.tensors._checks import check_weights, refuse_cells, refuse_infinity
from sktensor_fusion.tensors._container import CellModel, MirrorImages, SampleSums, StoredTensor
from sktensor_fusion.tensors._gridded import DenseTensor


class ListedTensor(StoredTensor):
    _unlisted: ClassVar[float]
    """The value of a cell that is not listed."""

    def __init__(self, coords: Any, values: Any, shape: Shape, *, labels: Any = None) -> None:
        self.shape = check_shape(shape)
        self._read_labels(labels)
        self.coords = check_coords(coords, self.shape)
        self.values = as_floating("values", arranged("values", values, *indices_of(coords)[1:]))
        if self.values.shape != self.coords.shape[1:]:
            raise ValueError(
                f"values must have shape {self.coords.shape[1:]}, one per column of coords; got {self.values.shape}."
            )

    @abstractmethod
    def _of_entries(self, coords: Array, values: Array, weights: Array | None, shape: Shape) -> Self:
        """Return a tensor of the same kind, with no labels."""

    def _scatter(self, values: Array) -> Array:
        require_dense(self.shape, self.dtype, "Fit a decomposition to the list, and ask its model_.at(coords).")
        dense = np.full(self.shape, self._unlisted, self.dtype)
        dense[tuple(self.coords)] = values
        return dense

    def _permuted(self, order: list[int]) -> Self:
        shape = tuple(self.shape[axis] for axis in order)
        return self._of_entries(self.coords[order], self.values, self._weights, shape)

    def _flattened(self) -> Self:
        twin = self._labelled(None)
        twin.coords = np.array([self.coords[0], self._places_in_sample()])
        twin.shape = len(self), math.prod(self.shape[1:])
        return twin

    def _places_in_sample(self) -> Array:
        return np.ravel_multi_index(tuple(self.coords[1:]), self.shape[1:])

    def _gathered(self, sources: Array, axis: int) -> Self:
        # Sorted by their index on the axis, the entries of each source are one run.
        by_index = np.argsort(self.coords[axis], kind="stable")
        run_lengths = np.bincount(self.coords[axis], minlength=self.shape[axis])
        run_starts = np.cumsum(run_lengths) - run_lengths
        lengths = np.where(sources < 0, 0, run_lengths[sources])
        shifts = run_starts[sources] - (np.cumsum(lengths) - lengths)
        entries = by_index[np.arange(lengths.sum()) + np.repeat(shifts, lengths)]

        coords = self.coords[:, entries]
        coords[axis] = np.repeat(np.arange(len(sources)), lengths)
        weights = None if self._weights is None else self._weights[entries]
        return self._of_entries(coords, self.values[entries], weights, self._shape_with(axis, len(sources)))

    def _shape_with(self, axis: int, size: int) -> Shape:
        return *self.shape[:axis], size, *self.shape[axis + 1 :]

    def _joined(self, others: Sequence[Self], axis: int) -> Self:
        parts = [self, *others]
        *starts, size = np.cumsum([0, *(part.shape[axis] for part in parts)]).tolist()
        coords = np.hstack([part.coords for part in parts])
        coords[axis] += np.repeat(starts, [len(part.values) for part in parts]).astype(coords.dtype)
        values = np.concatenate([part.values for part in parts])
        weights = [part._weights for part in parts if part._weights is not None]
        return self._of_entries(
            coords, values, np.concatenate(weights) if weights else None, self._shape_with(axis, size)
        )

    def _coords_of(self, chosen: Array) -> Array:
        return self.coords[:, chosen]

    def _spread(self, statistic: Array) -> Array:
        return np.broadcast_to(statistic, self.shape)[tuple(self.coords)]

    def _along(self, vector: Array, axis: int) -> Array:
        return vector[self.coords[axis]]

    def _summed(self, numbers: Array, kept: Sequence[int]) -> Array:
        shape = [size if axis in kept else 1 for axis, size in enumerate(self.shape)]
        places = np.ravel_multi_index(tuple(self.coords), shape, mode="clip")
        return _totals(places, math.prod(shape), numbers).reshape(shape)

    def _sample_sums(self) -> SampleSums:
        cells, places = np.unique(self._places_in_sample(), return_inverse=True)
        return SampleSums(cells, partial(_totals, places, len(cells)), lambda sums: sums[places])

    def _mirror_images(self, first: int, second: int) -> MirrorImages:
        coords, values, *_ = self._known_cells()
        swapped = coords.copy()
        swapped[[first, second]] = coords[[second, first]]
        # Number the cells that are listed, or whose image is.
        order, is_first = sort_cells(np.hstack([coords, swapped]), self.shape)
        numbers = np.empty(len(order), int)
        numbers[order] = np.cumsum(is_first) - 1

        own, mirrored = np.full((2, int(is_first.sum())), self._unlisted, values.dtype)
        own[numbers[: len(values)]] = mirrored[numbers[len(values) :]] = values
        known = ~np.isnan(own) & ~np.isnan(mirrored)
        any_pair = self._is_sparse or known.sum() > np.sum(coords[first] == coords[second])
        return MirrorImages(own[known], mirrored[known], bool(any_pair))


def _totals(places: Array, count: int, numbers: Array) -> Array:
    sums = np.zeros(count, np.result_type(numbers, float))
    np.add.at(sums, places, numbers)
    return sums


class IncompleteTensor(ListedTensor):
    """A tensor whose unlisted cells are unknown.

    Parameters
    ----------
    coords : integer array of shape (order, entries)
        Counted from 0. No cell may be listed twice.
    values : array of shape (entries,)
        NaN is unknown.
    shape : tuple of int
    weights : array of shape (entries,), optional
        Nonnegative multipliers of the squared residuals. Weight 0 is unknown.
    labels : dict, optional
        From each axis's name, in order, to the labels of its indices, or None.

    Attributes
    ----------
    coords, values, shape, weights, labels
        The checked arguments.

    Examples
    --------
    >>> IncompleteTensor([[0, 1], [2, 0]], [5, 7], shape=(2, 3)).to_dense()
    array([[nan, nan,  5.],
           [ 7., nan, nan]])
    """

    _unlisted = np.nan

    def __init__(self, coords: Any, values: Any, shape: Shape, weights: Any = None, *, labels: Any = None) -> None:
        super().__init__(coords, values, shape, labels=labels)
        entries = indices_of(coords)[1:] or indices_of(values)
        weights = arranged("weights", weights, *entries)
        self.weights = None if weights is None else check_weights(weights, self.values, self.coords)
        refuse_infinity("values", self.values, self.weights, self.coords)
        order, is_first = sort_cells(self.coords, self.shape)
        repeated = np.zeros(len(order), bool)
        repeated[order] = ~is_first
        advice = "List each cell once, for instance with the mean of its duplicates."
        refuse_cells(repeated, "coords has a repeated coordinate", advice, self.coords)

    @property
    def _weights(self) -> Array | None:
        return self.weights

    def to_dense(self) -> Array:
        """Return the values as an array, with NaN in the unknown cells."""
        values = self.values if self.weights is None else np.where(self.weights > 0, self.values, np.nan)
        return self._scatter(values)

    def _of_entries(self, coords: Array, values: Array, weights: Array | None, shape: Shape) -> Self:
        return type(self)(coords, values, shape, weights)

    def _residuals(self, model: CellModel) -> "IncompleteTensor":
        residuals = self.values - model.at(self.coords)
        if self.weights is not None:
            residuals = residuals * np.where(self.weights > 0, np.sqrt(self.weights), np.nan)
        return IncompleteTensor(self.coords, residuals, self.shape)._described(self.labels, self._notes)


class SparseTensor(ListedTensor):
    """A tensor whose unlisted cells are zero.

    Parameters
    ----------
    coords : integer array of shape (order, entries)
        Counted from 0. The entries are stored in C order, and those of a repeated cell are summed.
    values : array of shape (entries,)
    shape : tuple of int
    labels : dict, optional
        From each axis's name, in order, to the labels of its indices, or None.

    Attributes
    ----------
    coords, values, shape, labels
        The checked arguments.

    Examples
    --------
    >>> SparseTensor([[0, 1, 1], [2, 0, 0]], [5, 3, 4], shape=(2, 3)).to_dense()
    array([[0., 0., 5.],
           [7., 0., 0.]])
    """

    _unlisted = 0.0

    def __init__(self, coords: Any, values: Any, shape: Shape, *, labels: Any = None) -> None:
        super().__init__(coords, values, shape, labels=labels)
        advice = "Every cell of sparse data is known; if unlisted cells are unknown, use IncompleteTensor."
        refuse_cells(np.isnan(self.values), "Sparse data contains NaN", advice, self.coords)
        refuse_cells(np.isinf(self.values), "Sparse data contains infinity", "Use finite values.", self.coords)
        order, is_first = sort_cells(self.coords, self.shape)
        repeats = np.flatnonzero(~is_first)
        repeated, firsts = self.values[order[repeats]], order[is_first] if len(repeats) else order
        self.coords, self.values = gathered(self.coords, firsts), gathered(self.values, firsts)
        np.add.at(self.values, repeats - np.arange(1, len(repeats) + 1), repeated)

    def to_dense(self) -> Array:
        """Return the values as an array, with zero in the unlisted cells."""
        return self._scatter(self.values)

    @property
    def _is_sparse(self) -> bool:
        return True

    def _of_entries(self, coords: Array, values: Array, weights: Array | None, shape: Shape) -> Self:
        return type(self)(coords, values, shape)

    def _residuals(self, model: CellModel) -> StoredTensor:
        return DenseTensor(self.to_dense(), self.labels)._residuals(model)
