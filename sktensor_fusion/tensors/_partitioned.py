"""The container of data in blocks."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise, product
from operator import methodcaller
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import scipy.sparse

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import inner_array, is_dask_array, is_pydata_sparse
from sktensor_fusion._lazy._running import as_array, chunks_of, compute, in_tree
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Result, Shape
from sktensor_fusion._validation import check_shape, collected_warnings, warn
from sktensor_fusion.kernels._products import portions
from sktensor_fusion.tensors._arguments import per_cell
from sktensor_fusion.tensors._checks import refuse_unknown_chunks
from sktensor_fusion.tensors._container import Container, Span, StoredTensor
from sktensor_fusion.tensors._gridded import DenseTensor, WeightedTensor
from sktensor_fusion.tensors._labels import Labels, Notes, selected
from sktensor_fusion.tensors._reading import check_tensor, refuse_blocks

BLOCK_CELLS = 2**22
"""The size of a block of a memory map. One with gaps takes about five times its own memory to work on."""


class Nature(NamedTuple):
    """What is known of all blocks without reading them."""

    dtype: np.dtype
    has_weights: bool = False
    is_sparse: bool = False
    is_persisted: bool = False
    """Whether the user has persisted them, and so has room for what is derived from them."""


class PartitionedTensor(Container):
    """A tensor that is read block by block, and never held whole.

    Estimators take a Dask array or a ``numpy.memmap`` as it is. Build this to give one weights, or to keep the results
    of a scaler or an imputer on a memory map lazy. `io.from_dataframe` makes one from a Dask DataFrame.

    Parameters
    ----------
    values : Dask array, memory map, or DataArray of a Dask array
        NaN is unknown.
    weights : array that broadcasts to ``values``, optional
        As in `WeightedTensor`. It can be a Dask array if ``values`` is.
    labels : dict, optional
        From each axis's name, in order, to the labels of its indices, or None. By default those of ``values``.

    Attributes
    ----------
    chunks : tuple of tuples of int
        The lengths of the blocks along each axis.
    shape : tuple of int
    labels : dict or None

    Examples
    --------
    >>> import dask.array
    >>> PartitionedTensor(dask.array.ones((4, 3), chunks=2), weights=[1, 1, 0]).to_dense()[0]
    array([ 1.,  1., nan])
    """

    _is_in_memory = False
    labels: Labels | None = None
    _notes: Notes = Notes()

    chunks: tuple[Shape, ...]
    _blocks: list[Lazy]
    _nature: Nature
    _by_samples: Callable[[], Self] | None
    """Makes the same data with whole samples in each block."""

    def __init__(self, values: Any, weights: Any = None, *, labels: Any = None) -> None:
        given, values, weights = values, inner_array(values), per_cell("weights", weights, values)
        if not (is_dask_array(values) or isinstance(values, np.ndarray)):
            raise ValueError(
                "values must be a Dask array or a memory map; for a Dask DataFrame, use io.from_dataframe."
            )
        refuse_unknown_chunks(values)
        self.shape = check_shape(values.shape)
        self._read_labels(labels, given)
        self._cut(values, weights, by_samples=False)

    def _cut(self, values: Any, weights: Any, by_samples: bool) -> Self:
        """Divide the arrays into blocks. With ``by_samples``, each holds whole samples."""
        arrays = [values] if weights is None else [values, _broadcast(weights, values)]
        dtype = as_floating("X", np.empty(0, values.dtype)).dtype
        self._nature = Nature(dtype, has_weights=weights is not None)
        if is_dask_array(values):
            self.chunks = _dask_chunks(values, by_samples)
            parts, are_persisted = zip(*(chunks_of(each.rechunk(self.chunks)) for each in arrays), strict=True)
            self._nature = self._nature._replace(is_sparse=_has_sparse_chunks(values), is_persisted=are_persisted[0])
        else:
            self.chunks = _bounded_chunks(values, by_samples)
            parts = tuple([Lazy(partial(_read, each, span)) for span in self._spans] for each in arrays)
        self._blocks = list(parts[0] if weights is None else map(partial(Lazy, WeightedTensor), *parts))
        self._by_samples = None if by_samples else partial(copy.copy(self)._cut, values, weights, True)
        return self

    @classmethod
    def _of(cls, parts: list[Lazy], chunks: Sequence[Shape], nature: Nature, labels: Labels | None) -> Self:
        tensor = cls.__new__(cls)
        tensor._blocks, tensor.chunks, tensor._nature, tensor._by_samples = parts, tuple(chunks), nature, None
        tensor.shape, tensor.labels = tuple(map(sum, chunks)), labels
        return tensor

    @property
    def dtype(self) -> np.dtype:
        """The type of the values, once they are read."""
        return self._nature.dtype

    @property
    def _is_sparse(self) -> bool:
        return self._nature.is_sparse

    @property
    def _has_weights(self) -> bool:
        return self._nature.has_weights

    @property
    def _is_dask(self) -> bool:
        return self._blocks[0].is_dask

    def _stored(self) -> NoReturn:
        refuse_blocks()

    def __repr__(self) -> str:
        return f"<PartitionedTensor of shape {self.shape} in {len(self._blocks)} blocks of {self.dtype}>"

    @property
    def _spans(self) -> list[Span]:
        return list(
            product(*([slice(*ends) for ends in pairwise(np.cumsum([0, *own]).tolist())] for own in self.chunks))
        )

    @property
    def _grid(self) -> Array:
        return np.fromiter(self._blocks, object).reshape(list(map(len, self.chunks)))

    def _derived(
        self, grid: Array, chunks: Sequence[Shape], labels: Labels | None, redo: Callable[[Self], Self] | None
    ) -> Self:
        """``redo`` derives the same from this tensor in other blocks."""
        tensor = self._of(grid.ravel().tolist(), chunks, self._nature, labels)
        tensor._notes = self._notes
        tensor._by_samples = partial(_redone, redo, self) if redo and self._by_samples else None
        return tensor

    def _mapped(self, function: Callable[[Span, StoredTensor], StoredTensor], dtype: np.dtype) -> Self:
        """``function`` takes a block's span and the block, and keeps its shape."""
        parts = [block.then(in_block, function, span) for block, span in zip(self._blocks, self._spans, strict=True)]
        redo = partial(type(self)._mapped, function=function, dtype=dtype)
        tensor = self._derived(np.fromiter(parts, object), self.chunks, self.labels, redo)
        tensor._nature = self._nature._replace(dtype=dtype)
        return tensor

    def _filled(self, fill: Callable[[StoredTensor], Array], dtype: np.dtype) -> Self:
        tensor = self._slabs()._mapped(partial(_dense_block, fill), dtype)
        tensor._nature = Nature(dtype)
        return tensor

    def _permuted(self, order: list[int]) -> Self:
        permute = methodcaller("_permuted", order)
        grid = np.frompyfunc(lambda block: block.then(_checked, permute), 1, 1)(self._grid)
        return self._derived(grid.transpose(order), [self.chunks[axis] for axis in order], None, None)

    def _gathered(self, sources: Array, axis: int) -> Self:
        """The blocks keep about their size."""
        check_shape((*self.shape[:axis], len(sources), *self.shape[axis + 1 :]))
        ends, grid = np.cumsum(self.chunks[axis]), np.moveaxis(self._grid, axis, 0)
        owners = np.searchsorted(ends, sources, "right")
        if np.all(np.diff(owners) >= 0):
            groups = np.split(np.arange(len(sources)), np.flatnonzero(np.diff(owners)) + 1)
        else:
            groups = np.array_split(np.arange(len(sources)), math.ceil(len(sources) / max(self.chunks[axis])))
        result = np.empty((len(groups), *grid.shape[1:]), object)
        for number, group in enumerate(groups):
            used, local = np.unique(owners[group]), (sources - (ends - self.chunks[axis])[owners])[group]
            picks = [methodcaller("_gathered", local[owners[group] == owner].clip(0), axis) for owner in used]
            places = np.argsort(owners[group], kind="stable")
            join = partial(_joined, self._notes, axis, np.where(sources[group][places] < 0, -1, places))
            for place in np.ndindex(grid.shape[1:]):
                pieces = (grid[owner, *place].then(_checked, pick) for owner, pick in zip(used, picks, strict=True))
                result[number, *place] = Lazy(join, *pieces)
        chunks = [tuple(map(len, groups)) if n == axis else own for n, own in enumerate(self.chunks)]
        redo = methodcaller("_gathered", sources, axis)
        return self._derived(np.moveaxis(result, 0, axis), chunks, None, redo)

    def _slabs(self) -> Self:
        """Return the same data with whole samples in each block."""
        if len(self._blocks) == len(self.chunks[0]):
            return self
        if self._by_samples:
            return self._by_samples()._described(self.labels, self._notes)
        tensor = self
        for axis in range(1, self.ndim):  # Joining blocks can make them large, so this is the last resort.
            grid, join = (
                np.moveaxis(tensor._grid, axis, -1),
                partial(_joined, self._notes, axis, np.arange(self.shape[axis])),
            )
            joined = np.fromiter((Lazy(join, *row) for row in grid.reshape(-1, grid.shape[-1])), object)
            chunks = [
                (size,) if n == axis else own
                for n, (size, own) in enumerate(zip(self.shape, tensor.chunks, strict=True))
            ]
            tensor = tensor._derived(joined, chunks, self.labels, None)
        return tensor

    def _flattened(self) -> Self:
        slabs = self._slabs()
        parts = [block.then(_checked, methodcaller("_flattened")) for block in slabs._blocks]
        return self._of(parts, [slabs.chunks[0], (math.prod(self.shape[1:]),)], slabs._nature, None)

    def _map_samples(self, function: Callable[[StoredTensor], Array], shape: Shape, dtype: np.dtype) -> Array:
        """Return the array in which ``function`` has made an item of this shape from each sample."""
        slabs = self._slabs()
        return as_array(slabs._applied(function), [slabs.chunks[0], *((size,) for size in shape)], dtype)

    def _reduce_samples(
        self, function: Callable[[StoredTensor], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        return compute(
            in_tree(self._slabs()._applied(partial(_reduced, function, combine)), partial(_folded, combine))
        )[0][0]

    def _applied(self, function: Callable[[StoredTensor], Result]) -> list[Lazy]:
        pairs = zip(self._blocks, self._spans, strict=True)
        return [block.then(in_block, partial(_without_span, function), span) for block, span in pairs]

    def _each_slab(self) -> Iterator[tuple[slice, StoredTensor]]:
        """Fetch the samples, a block at a time."""
        slabs = self._slabs()
        for block, span in zip(slabs._blocks, slabs._spans, strict=True):
            (fetched,), _ = compute([block.then(in_block, _itself, span)])
            yield span[0], fetched._described(selected(self.labels, 0, span[0]), self._notes)

    def _to_array(self) -> Array:
        return as_array(
            [block.then(_checked, methodcaller("to_dense")) for block in self._blocks], self.chunks, self.dtype
        )

    def to_dense(self) -> Array:
        """Read all the values into one array, with NaN in the unknown cells."""
        require_dense(self.shape, self.dtype, "Take a few samples at a time.")
        return np.asarray(self._to_array())


def _broadcast(weights: Any, values: Any) -> Any:
    if is_dask_array(weights) and not is_dask_array(values):
        raise ValueError("weights is a Dask array, so values must be one too.")
    weights = weights if is_dask_array(weights) or isinstance(weights, np.memmap) else as_floating("weights", weights)
    weights = optional("dask.array").asarray(weights) if is_dask_array(values) else weights
    try:
        return np.broadcast_to(weights, values.shape)
    except ValueError:
        raise ValueError(
            f"weights of shape {weights.shape} cannot be broadcast to values of shape {values.shape}."
        ) from None


def _dask_chunks(array: Any, by_samples: bool) -> tuple[Shape, ...]:
    """Keep the user's chunks, but for empty ones, or else their size."""
    if not by_samples:
        return tuple(tuple(filter(None, lengths)) for lengths in array.chunks)
    block_bytes = math.prod(array.chunksize) * array.dtype.itemsize
    return array.rechunk(("auto", *[-1] * (array.ndim - 1)), block_size_limit=block_bytes).chunks


def _has_sparse_chunks(array: Any) -> bool:
    empty = array._meta
    return scipy.sparse.issparse(empty) or (is_pydata_sparse(empty) and empty.fill_value == 0)


def _bounded_chunks(array: Array, by_samples: bool) -> tuple[Shape, ...]:
    """Cut the axes that vary slowest in the file, so that a block is read in one piece."""
    chunks: list[Shape] = [(size,) for size in array.shape]
    cells = array.size
    for axis in [0] if by_samples else sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis])):
        if cells > BLOCK_CELLS:
            size = array.shape[axis]
            chunks[axis] = tuple(len(range(size)[part]) for part in portions(size, cells // size, BLOCK_CELLS))
            cells = cells // size * chunks[axis][0]
    return tuple(chunks)


def _read(array: Array, span: Span) -> Array:
    return array[span] if np.ma.isMaskedArray(array) else np.asarray(array[span])


def _redone(redo: Callable[..., Result], tensor: PartitionedTensor) -> Result:
    return redo(tensor._slabs())


def as_block(block: object) -> StoredTensor:
    """Check what a Dask task or a memory map has delivered."""
    return check_tensor(block)._stored()


def _checked(function: Callable[[StoredTensor], Result], block: object) -> Result:
    return function(as_block(block))


def in_block(function: Callable[[Span, StoredTensor], Result], span: Span, block: object) -> Result:
    """Check a block and apply a function. What either says counts indices from the block's corner, so name that."""
    place = f"In the block that begins at cell {tuple(each.start for each in span)}: "
    try:
        with collected_warnings() as warnings:
            result = function(span, as_block(block))
    except ValueError as error:
        raise ValueError(place + str(error)) from None
    for each in warnings:
        warn(place + str(each), type(each))
    return result


def _without_span(function: Callable[[StoredTensor], Result], span: Span, block: StoredTensor) -> Result:
    return function(block)


def _itself(span: Span, block: StoredTensor) -> StoredTensor:
    return block


def _joined(notes: Notes, axis: int, places: Array, *blocks: object) -> Container:
    """Join blocks along an axis, and move each of its indices to its place, or drop it if that is −1."""
    first, *others = map(as_block, blocks)
    joined = (first._joined(others, axis) if others else first)._described(None, notes)
    return joined if np.array_equal(places, np.arange(len(places))) else joined._relocated(axis, places, places)


def _reduced(
    function: Callable[[StoredTensor], Result], combine: Callable[[Result, Result], Result], block: StoredTensor
) -> Result:
    return block._reduce_samples(function, combine)


def _folded(combine: Callable[[Result, Result], Result], *results: Result) -> Result:
    return reduce(combine, results)


def _dense_block(fill: Callable[[StoredTensor], Array], span: Span, block: StoredTensor) -> DenseTensor:
    return DenseTensor(fill(block))
