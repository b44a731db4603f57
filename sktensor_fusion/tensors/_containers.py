"""The containers that users build."""

from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import as_floating, check_shape
from sktensor_fusion.kernels._entries import check_coords
from sktensor_fusion.kernels._sorting import gathered, sort_cells
from sktensor_fusion.tensors._checks import as_cell_numbers, check_weights, is_dask, refuse_cells, refuse_infinity
from sktensor_fusion.tensors._labels import Labels, check_labels, is_data_array, labels_of, of_samples

if TYPE_CHECKING:
    from sktensor_fusion._forms._protocol import InputData
    from sktensor_fusion.kernels._units import Units


class Container:
    """What scikit-learn needs in order to split data by sample: ``shape`` and ``X[indices, ...]``."""

    values: Array
    shape: Shape
    labels: Labels | None = None

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self.values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"{type(self).__name__} is not turned into an array implicitly; call its to_dense().")

    def __repr__(self) -> str:
        names = f" {tuple(self.labels)}" if self.labels else ""
        return f"<{type(self).__name__}{names} of shape {self.shape} with {self.values.size} {self.dtype} values>"

    def _as_data(self, units: "Units | None") -> "tuple[InputData, Units]":
        """Return the form to compute with. `as_data` itself chooses that for the containers of this module."""
        raise NotImplementedError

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


class _Listed(Container):
    """Cells listed by their coordinates."""

    def __init__(self, coords: Any, values: Any, shape: Shape, *, labels: Any = None) -> None:
        self.shape = check_shape(shape)
        self.labels = check_labels(labels, self.shape)
        self.coords = check_coords(coords, self.shape)
        self.values = as_floating("values", values)
        if self.values.shape != self.coords.shape[1:]:
            raise ValueError(
                f"values must have shape {self.coords.shape[1:]}, one per column of coords; got {self.values.shape}."
            )

    def _with(self, entries: Array | slice, coords: Array, shape: Shape, labels: Labels | None) -> Self:
        """Return some of the entries, at new coordinates."""
        return type(self)(coords, self.values[entries], shape, labels=labels)

    def __getitem__(self, key: Any) -> Self:
        samples = self._samples(key)
        order = np.argsort(self.coords[0], kind="stable")
        sizes = np.bincount(self.coords[0], minlength=len(self))
        counts, starts = sizes[samples], (np.cumsum(sizes) - sizes)[samples]
        entries = order[np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())]
        coords = self.coords[:, entries]
        coords[0] = np.repeat(np.arange(len(samples)), counts)
        return self._with(entries, coords, (len(samples), *self.shape[1:]), of_samples(self.labels, samples))

    def _scatter(self, values: Array, fill: float) -> Array:
        require_dense(self.shape, self.dtype, "Fit a decomposition to the list, and ask its model_.at(coords).")
        dense = np.full(self.shape, fill, self.dtype)
        dense[tuple(self.coords)] = values
        return dense


class IncompleteTensor(_Listed):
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

    def __init__(self, coords: Any, values: Any, shape: Shape, weights: Any = None, *, labels: Any = None) -> None:
        super().__init__(coords, values, shape, labels=labels)
        self.weights = None if weights is None else check_weights(weights, self.values, self.coords)
        refuse_infinity("values", self.values, self.weights, self.coords)
        order, is_first = sort_cells(self.coords, self.shape)
        repeated = np.zeros(len(order), bool)
        repeated[order] = ~is_first
        advice = "List each cell once, for instance with the mean of its duplicates."
        refuse_cells(repeated, "coords has a repeated coordinate", advice, self.coords)

    def _with(self, entries: Array | slice, coords: Array, shape: Shape, labels: Labels | None) -> Self:
        weights = None if self.weights is None else self.weights[entries]
        return type(self)(coords, self.values[entries], shape, weights, labels=labels)

    def to_dense(self) -> Array:
        """Return the values as an array, with NaN in the unknown cells."""
        values = self.values if self.weights is None else np.where(self.weights > 0, self.values, np.nan)
        return self._scatter(values, np.nan)


class SparseTensor(_Listed):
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
        return self._scatter(self.values, 0)


class WeightedTensor(Container):
    """A dense tensor that is fitted by minimising ``Σ weights · |residual|²``.

    Parameters
    ----------
    values : array of order 2 or more
        NaN and masked cells are unknown.
    weights : array that broadcasts to ``values``
        Nonnegative. Weight 0 is unknown. If both are DataArrays, they are matched by their labels.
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
        self.labels = check_labels(labels, self.shape) or labels_of(values)
        self.weights = check_weights(matched_to("weights", weights, values), self.values)
        refuse_infinity("values", self.values, self.weights)

    @classmethod
    def from_uncertainty(cls, values: Any, sigma: Any) -> Self:
        """Weigh each cell by ``1 / sigma²``, where ``sigma`` is its standard deviation. Infinity is unknown."""
        labels, sigma, values = labels_of(values), matched_to("sigma", sigma, values), _in_memory(values)
        sigma = np.where(np.isnan(values), np.inf, as_cell_numbers("sigma", sigma, values.shape))
        refuse_cells(~(sigma > 0), "sigma is not positive", "Give each known cell a positive uncertainty.")
        return cls(values, sigma.astype(float) ** -2, labels=labels)

    def __getitem__(self, key: Any) -> Self:
        samples = self._samples(key)
        return type(self)(self.values[samples], self.weights[samples], labels=of_samples(self.labels, samples))

    def to_dense(self) -> Array:
        """Return the values as an array, with NaN in the unknown cells."""
        return np.where(self.weights > 0, self.values, np.nan)


def _in_memory(values: Any) -> Array:
    if is_dask(values.data if is_data_array(values) else values):
        raise ValueError("values is a Dask array, which this would load; use PartitionedTensor(values, weights).")
    return as_floating("values", values)


def matched_to(name: str, numbers: Any, values: Any) -> Any:
    """Line a DataArray up with another. A label that it lacks gets NaN."""
    if not (is_data_array(numbers) and is_data_array(values)):
        return numbers
    if not set(numbers.dims) <= set(values.dims):
        raise ValueError(f"{name} has the axes {numbers.dims}, but values has {values.dims}.")
    return numbers.reindex_like(values).variable.set_dims(values.sizes).data
