"""What every container does for the rest of the package, whatever its storage.

Checked input is always a `Container`. Its operations return new containers, with the labels carried along.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol, Self, TypeAlias

import numpy as np

from sktensor_fusion._typing import Array, Result, Shape
from sktensor_fusion.kernels._products import without
from sktensor_fusion.tensors._cells import Cells
from sktensor_fusion.tensors._labels import (
    Labelled,
    Labels,
    Notes,
    axis_notes,
    check_labels,
    in_order,
    labels_of,
    notes_of,
    replaced,
    selected,
)

Span: TypeAlias = tuple[slice, ...]
"""The indices that a block covers on each axis."""


class Splittable:
    """What scikit-learn needs in order to split data by sample: ``shape`` and ``X[indices, ...]``."""

    shape: Shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def _samples(self, key: Any) -> Array:
        """Return the sample numbers that an index selects."""
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        samples = np.arange(len(self))[first]
        whole = all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in rest)
        if samples.ndim != 1 or not whole or (first is ... and rest):
            raise IndexError(
                f"{type(self).__name__} is indexed by samples only, with a slice, a list or a mask: "
                "X[2:5], X[[3]], X[mask]."
            )
        return samples


class Container(Splittable, Labelled, ABC):
    """One tensor. A new kind needs only ``shape`` and `_stored`, to which every operation falls back."""

    _is_in_memory: ClassVar[bool] = True
    """If not, it is read block by block, and what is derived from it is lazy."""

    @abstractmethod
    def _stored(self) -> "StoredTensor":
        """Return the same data, with its labels, as a dense, weighted, incomplete or sparse tensor."""

    def _checked_stored(self) -> "StoredTensor":
        """Labels and notes are read first, so that is where a new kind learns of this mistake."""
        stored = self._stored()
        if not isinstance(stored, StoredTensor):
            raise TypeError(
                f"{type(self).__name__}._stored must return a DenseTensor, WeightedTensor, IncompleteTensor or "
                f"SparseTensor; got {type(stored).__name__}. Wrap an array in tensors._gridded.DenseTensor."
            )
        return stored

    @cached_property
    def labels(self) -> Labels | None:  # type: ignore[override]
        """From each axis's name, in order, to the labels of its indices or None."""
        return self._checked_stored().labels

    @cached_property
    def _notes(self) -> Notes:  # type: ignore[override]
        return self._checked_stored()._notes

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self._stored().values.dtype

    @property
    def _is_sparse(self) -> bool:
        """Whether only the cells that are not zero are stored."""
        return self._stored()._is_sparse

    @property
    def _has_weights(self) -> bool:
        return self._stored()._weights is not None

    @property
    def _is_dask(self) -> bool:
        return False

    def to_dense(self) -> Array:
        """Return the values as an array, with NaN in the unknown cells."""
        return self._stored().to_dense()

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"{type(self).__name__} is not turned into an array implicitly; call its to_dense().")

    def __getitem__(self, key: Any) -> "Container":
        return self._taken(self._samples(key), 0)

    def _unwrapped(self) -> "Container | Array":
        """Return what users hold: a plain array if that says it all, and otherwise the container."""
        return self

    def _labelled(self, labels: Labels | None) -> Self:
        twin = copy.copy(self)
        twin.labels = labels
        return twin

    def _described(self, labels: Labels | None, notes: Notes) -> Self:
        twin = self._labelled(labels)
        twin._notes = notes
        return twin

    def _read_labels(self, labels: Any, values: Any = None) -> None:
        """Take the labels that a user gives to a constructor, or else those of the values."""
        self.labels, self._notes = labels_of(values), notes_of(values)
        if labels is not None:
            self.labels = check_labels(labels, self.shape)
            self._notes = Notes(axis_notes(labels), self._notes.unlisted_is_zero)

    # Rearranging. A kind with storage of its own overrides `_permuted`, `_gathered` and `_flattened`.

    def _transposed(self, order: Sequence[int]) -> "Container":
        if list(order) == sorted(order):
            return self
        return self._permuted(list(order))._described(in_order(self.labels, order), self._notes)

    def _with_first(self, axis: int) -> "Container":
        """Move an axis to the front, where the samples are."""
        return self._transposed([axis, *without(range(self.ndim), axis)])

    def _taken(self, indices: Array, axis: int) -> "Container":
        return self._gathered(indices, axis)._described(selected(self.labels, axis, indices), self._notes)

    def _relocated(self, axis: int, places: Array, target: Array) -> "Container":
        """Give ``axis`` the labels ``target``, and move each index to its place there, or drop it if that is −1."""
        sources = np.full(len(target), -1)
        sources[places[places >= 0]] = np.flatnonzero(places >= 0)
        return self._gathered(sources, axis)._described(replaced(self.labels, axis, target), self._notes)

    def _permuted(self, order: list[int]) -> "Container":
        return self._stored()._permuted(order)

    def _gathered(self, sources: Array, axis: int) -> "Container":
        """Select indices of an axis. −1 gives a slice of which no cell is listed."""
        return self._stored()._gathered(sources, axis)

    def _flattened(self) -> "Container":
        """Return the matrix whose rows are the samples in C order. It has no labels."""
        return self._stored()._flattened()

    # Work that data in blocks does block by block. Data in memory is one block.

    def _mapped(self, function: "Callable[[Span, StoredTensor], StoredTensor]", dtype: np.dtype) -> "Container":
        """``function`` takes a block's span and the block, and returns one of the same shape and of this type."""
        return function((slice(None),) * self.ndim, self._stored())._labelled(self.labels)

    def _as_complex(self) -> "Container":
        dtype = np.promote_types(self.dtype, np.complex64)
        return self if self.dtype == dtype else self._mapped(partial(_cast, dtype), dtype)

    def _slabs(self) -> Self:
        """Return the same data with whole samples in each block."""
        return self

    def _each_slab(self) -> "Iterator[tuple[slice, StoredTensor]]":
        """Yield the samples a block at a time, each with its place among them."""
        yield slice(0, len(self)), self._stored()

    def _map_samples(self, function: "Callable[[StoredTensor], Array]", shape: Shape, dtype: np.dtype) -> Array:
        """Return the array, a lazy one for Dask's data, in which ``function`` makes an item of each sample."""
        return function(self._stored())

    def _reduce_samples(
        self, function: "Callable[[StoredTensor], Result]", combine: Callable[[Result, Result], Result]
    ) -> Result:
        """Apply ``function`` to a few samples at a time, and combine what it returns."""
        return reduce(combine, map(function, self._stored()._portions()))

    def _filled(self, fill: "Callable[[StoredTensor], Array]", dtype: np.dtype) -> "Container | Array":
        """Like `_map_samples` for items shaped like the samples, but data in blocks stays unread, Dask's or not."""
        return fill(self._stored())

    def _to_array(self) -> Array:
        """Like `to_dense`, but lazy for Dask's data."""
        return self.to_dense()


class SampleSums(NamedTuple):
    """How to add up, over the samples, numbers that are lined up with a tensor's values."""

    cells: Array | None
    """The flat indices, within a sample, of the cells that some sample lists; None for all."""
    total: Callable[[Array], Array]
    """Gives a sum for each of ``cells``."""
    spread: Callable[[Array], Array]
    """Lines a number for each of ``cells`` up with the values."""


class MirrorImages(NamedTuple):
    """The values of the known cells whose image, with two axes swapped, is known too."""

    own: Array
    mirrored: Array
    any_pair: bool
    """False if each of those cells is its own image."""


class StoredTensor(Container):
    """A tensor in memory, whose values, on a grid or in a list, can be read and replaced."""

    values: Array
    labels: Labels | None = None
    _notes: Notes = Notes()

    @property
    def _weights(self) -> Array | None:
        """Lined up with the values, and 0 where one is unknown."""
        return None

    def _stored(self) -> Self:
        return self

    @property
    def _is_sparse(self) -> bool:
        return False

    def __repr__(self) -> str:
        names = f" {tuple(self.labels)}" if self.labels else ""
        return f"<{type(self).__name__}{names} of shape {self.shape} with {self.values.size} {self.dtype} values>"

    def _known(self) -> Array:
        """Tell which of the values are known."""
        return ~np.isnan(self.values) if self._weights is None else self._weights > 0

    def _known_cells(self) -> Cells:
        known = self._known()
        weights = None if self._weights is None else self._weights[known]
        return Cells(self._coords_of(known), self.values[known], weights, self.shape)

    def _with_values(self, values: Array) -> Self:
        twin = copy.copy(self)
        twin.values = values
        return twin

    def _along(self, vector: Array, axis: int) -> Array:
        """Line one number per index of ``axis`` up with the values."""
        return self._spread(np.expand_dims(vector, tuple(without(range(self.ndim), axis))))

    def _scaled_samples(self, gains: Array) -> Self:
        if np.all(gains == 1):
            return self
        return self._with_values(self.values * self._along(gains.astype(np.finfo(self.dtype).dtype), 0))

    def _portions(self) -> "Iterator[StoredTensor]":
        """Yield the samples in parts that are small enough for temporary copies."""
        yield self

    @abstractmethod
    def _coords_of(self, chosen: Array) -> Array:
        """Return the coordinates of the values that a mask selects."""

    @abstractmethod
    def _spread(self, statistic: Array) -> Array:
        """Line up with the values an array that broadcasts to the tensor's shape."""

    @abstractmethod
    def _summed(self, numbers: Array, kept: Sequence[int]) -> Array:
        """Add up numbers that are lined up with the values. The axes that are not ``kept`` get length 1."""

    @abstractmethod
    def _sample_sums(self) -> SampleSums: ...

    @abstractmethod
    def _mirror_images(self, first: int, second: int) -> MirrorImages: ...

    @abstractmethod
    def _joined(self, others: Sequence[Self], axis: int) -> Self:
        """Append tensors of the same kind along an axis. The result has no labels."""

    @abstractmethod
    def _residuals(self, model: "CellModel") -> "StoredTensor":
        """Return each known cell's residual times the root of its weight, with no weights."""


class CellModel(Protocol):
    def to_dense(self) -> Array: ...

    def at(self, coords: Array) -> Array: ...


def _cast(dtype: np.dtype, span: Span, block: StoredTensor) -> StoredTensor:
    return block._with_values(block.values.astype(dtype, copy=False))
