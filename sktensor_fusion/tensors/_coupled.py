"""Several data sets whose axes have names."""

import copy
import uuid
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from sktensor_fusion._foreign import is_dataset, is_table
from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._container import Container, Splittable
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._input import check_any_tensor
from sktensor_fusion.tensors._labels import AxisNote, Labels, labels_of, listed
from sktensor_fusion.tensors._places import are_equal, places_in, share_a_label, union


class Lineage(NamedTuple):
    """Which samples, of how many, a selection holds, and from which `CoupledData` they came."""

    source: uuid.UUID
    origins: Array
    population: int


class CoupledData(Splittable):
    """Data sets with named axes, for `SDF`. Axes with the same name share a factor.

    ``data["name"]`` is a data set. ``data[indices]`` selects samples in every data set that has them, so
    cross-validation splits it by sample.

    If a data set has the sample axis twice, as a matrix of similarities does, only its first occurrence is
    split. The later ones keep all samples, and `SDF` picks out those that it was trained on. In data that is
    built separately, they are the training samples in their order, as in a precomputed kernel.

    Parameters
    ----------
    data : dict or xarray.Dataset
        From names to ``(tensor, axis names)``, or to labelled tensors. A tensor is dense, sparse, incomplete or
        weighted, of order 2 or more. Labelled ones are matched by label, with gaps where one lacks a label.
    sample_mode : str, optional
        The axis that holds the samples. By default, the first axis of the first data set.

    Attributes
    ----------
    axes : dict from each data set's name to its axis names
    sizes : dict from each axis name to its length
    labels : dict from each axis name to its labels, or None
    sample_mode : str

    Examples
    --------
    >>> import numpy as np
    >>> data = CoupledData({"visits": (np.ones((4, 3)), ("user", "place")), "sites": (np.eye(3), ("place", "kind"))})
    >>> data[:2].sizes
    {'user': 2, 'place': 3, 'kind': 3}
    """

    labels: Labels

    def __init__(self, data: Any, sample_mode: Hashable | None = None) -> None:
        if not isinstance(data, Mapping) or not data:
            raise ValueError("data must be a nonempty dict from names to (tensor, axis names), or an xarray.Dataset.")
        self._tensors: dict[str, Container] = {}
        self.axes: dict[str, tuple[Hashable, ...]] = {}
        self._labels: dict[str, list[Array | None]] = {}
        for name, entry in data.items():
            try:
                self._tensors[name], self.axes[name], self._labels[name] = _check_entry(entry)
            except ValueError as error:
                raise ValueError(f"Data set {name!r}: {error}") from None
        self.sample_mode: Hashable = next(iter(self.axes.values()))[0] if sample_mode is None else sample_mode
        self._join_labels()
        self.sizes = self._check_sizes()
        if self.sample_mode not in self.sizes:
            raise ValueError(f"sample_mode is {sample_mode!r}, but the axes are {list(self.sizes)}.")
        self.shape = (self.sizes[self.sample_mode],)
        self._lineage = Lineage(uuid.uuid4(), np.arange(len(self)), len(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Release 0.1.0 pickled dense data sets as bare arrays.
        self._tensors = {n: t if isinstance(t, Container) else DenseTensor(t) for n, t in self._tensors.items()}

    def _join_labels(self) -> None:
        """Give each axis all the labels that any data set has for it, in the order in which they come."""
        self.labels = {}
        for name, axes in self.axes.items():
            for position, (axis, own) in enumerate(zip(axes, self._labels[name], strict=True)):
                known = self.labels.setdefault(axis, None)
                if own is not None and position not in self._references(name):
                    self.labels[axis] = own if known is None else _union(known, own, axis)
        for name, axes in self.axes.items():
            for position, (axis, own) in enumerate(zip(axes, self._labels[name], strict=True)):
                if own is not None and position not in self._references(name):
                    self._relabel(name, position, self.labels[axis])

    def _relabel(self, name: str, position: int, target: Array | None) -> None:
        """Labels that ``target`` lacks are dropped."""
        own = self._labels[name][position]
        if own is not None and target is not None and not are_equal(own, target):
            places = places_in(target, own, self.axes[name][position])
            self._tensors[name] = self._tensors[name]._relocated(position, places, target)
            self._labels[name] = [target if n == position else each for n, each in enumerate(self._labels[name])]

    def _with_tensors(self, tensors: Mapping[str, Container]) -> Self:
        twin = copy.copy(self)
        twin._tensors, twin._labels = dict(tensors), dict(self._labels)
        return twin

    def _check_sizes(self) -> dict[Hashable, int]:
        first: dict[Hashable, tuple[str, int]] = {}
        for name, axes in self.axes.items():
            for position, (axis, size) in enumerate(zip(axes, self._tensors[name].shape, strict=True)):
                owner, expected = first.setdefault(axis, (name, size))
                if size != expected and position not in self._references(name):
                    raise ValueError(
                        f"Axis {axis!r} has length {size} in data set {name!r}, but {expected} in {owner!r}. "
                        "Give them the same indices, with NaN where a data set lacks one."
                    )
        return {axis: size for axis, (_, size) in first.items()}

    def _axis_notes(self) -> dict[Hashable, AxisNote]:
        notes = {}
        for name, tensor in self._tensors.items():
            # A data set's own names for its axes can differ from those that it has here.
            for axis, own in zip(self.axes[name], tensor.labels or (), strict=False):
                if own in tensor._notes.axes:
                    notes[axis] = tensor._notes.axes[own]
        return notes

    def _sample_axes(self) -> dict[str, list[int]]:
        """Return the positions of the sample axis in each data set that has it."""
        return {
            name: [position for position, axis in enumerate(axes) if axis == self.sample_mode]
            for name, axes in self.axes.items()
            if self.sample_mode in axes
        }

    def _references(self, name: str) -> list[int]:
        """Return the positions of the sample axis after its first."""
        return [position for position, axis in enumerate(self.axes[name]) if axis == self.sample_mode][1:]

    @property
    def dtype(self) -> np.dtype:
        """The type that holds the values of all data sets."""
        return np.result_type(*(tensor.dtype for tensor in self._tensors.values()))

    @property
    def _is_dask(self) -> bool:
        return any(tensor._is_dask for tensor in self._tensors.values())

    def __repr__(self) -> str:
        lines = [f"CoupledData of {len(self)} samples along {self.sample_mode!r}"]
        for name, axes in self.axes.items():
            shape = " × ".join(f"{axis} {size}" for axis, size in zip(axes, self._tensors[name].shape, strict=True))
            lines.append(f"  {name}: {shape} ({type(self[name]).__name__})")
        return "\n".join(lines)

    def __contains__(self, name: object) -> bool:
        return name in self.axes

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("CoupledData is not one array; take a data set by name, or pass it to SDF.")

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._tensors[key]._unwrapped()
        samples, subset = self._samples(key), copy.copy(self)
        subset._tensors = {
            name: tensor._taken(samples, self.axes[name].index(self.sample_mode))
            if self.sample_mode in self.axes[name]
            else tensor
            for name, tensor in self._tensors.items()
        }
        subset.shape, subset._lineage = samples.shape, self._lineage._replace(origins=self._lineage.origins[samples])
        subset.sizes = self.sizes | {self.sample_mode: len(samples)}
        if (labels := self.labels[self.sample_mode]) is not None:
            subset.labels, subset._labels = self.labels | {self.sample_mode: labels[samples]}, dict(self._labels)
            for name, axes in self.axes.items():
                if self.sample_mode in axes:
                    subset._labels[name] = list(self._labels[name])
                    subset._labels[name][axes.index(self.sample_mode)] = labels[samples]
        return subset

    def _aligned(self, axes: Mapping[str, tuple[Hashable, ...]], mode: Hashable, training: Labels) -> Self:
        """Take the order of axes and labels that the training data had."""
        twin = self._with_tensors(self._tensors)
        twin.axes, twin.sample_mode = dict(self.axes), mode
        for name, own in self.axes.items():
            wanted = axes.get(name, ())
            if own != wanted and not (set(own) == set(wanted) and len(set(own)) == len(own) == len(wanted)):
                raise ValueError(f"X has data set {name!r} with axes {own}, but SDF was fitted on {dict(axes)}.")
            order = range(len(own)) if own == wanted else [own.index(axis) for axis in wanted]
            twin._tensors[name], twin.axes[name] = self._tensors[name]._transposed(order), wanted
            twin._labels[name] = [self._labels[name][position] for position in order]
            for position, (axis, labels) in enumerate(zip(wanted, twin._labels[name], strict=True)):
                if axis == mode or labels is None or (target := training[axis]) is None or are_equal(labels, target):
                    continue
                if len(new := labels[places_in(target, labels, axis) < 0]):
                    raise ValueError(f"X has labels on axis {axis!r} that the training data did not: {listed(new)}.")
                twin._relabel(name, position, target)
        twin._join_labels()
        twin.sizes = twin._check_sizes()
        twin.shape = (twin.sizes[mode],)
        return twin

    def _referring_to(self, training: Lineage, labels: Array | None) -> Self:
        """Make later occurrences of the sample axis run over the training samples, in their order."""
        source, origins, population = training
        aligned = self._with_tensors(self._tensors)
        for name in self.axes:
            for position in self._references(name):
                size = self._tensors[name].shape[position]
                if labels is not None and self._labels[name][position] is not None:
                    aligned._relabel(name, position, labels)
                elif size == population and (source == self._lineage.source or size != len(origins)):
                    if not np.array_equal(origins, np.arange(size)):
                        aligned._tensors[name] = aligned._tensors[name]._taken(origins, position)
                elif size != len(origins):
                    raise ValueError(
                        f"Data set {name!r} has length {size} on its repeated axis {self.sample_mode!r}, which must "
                        f"run over the {len(origins)} training samples."
                    )
        return aligned


def is_coupled(X: Any) -> bool:
    return isinstance(X, CoupledData) or is_dataset(X)


def as_coupled(X: Any, sample_mode: Hashable | None = None) -> CoupledData:
    """``sample_mode`` is for a Dataset, which does not say."""
    return X if isinstance(X, CoupledData) else CoupledData(X, sample_mode)


def _union(known: Array, own: Array, axis: Hashable) -> Array:
    if not share_a_label(known, own):
        raise ValueError(f"The data sets share no label on axis {axis!r}: {listed(known)} against {listed(own)}.")
    return union(known, own, axis)


def _check_entry(entry: Any) -> tuple[Container, tuple[Hashable, ...], list[Array | None]]:
    names = labels_of(entry)
    if names and (not is_table(entry) or all(isinstance(name, str) for name in names)):
        entry = entry, tuple(names)
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], tuple | list)):
        raise ValueError("give it as (tensor, (axis name, axis name, ...)).")
    if len(entry[1]) < 2:
        raise ValueError(f"it needs at least two axes, but has {tuple(entry[1])}; give a vector a second of length 1.")
    tensor = check_any_tensor(entry[0])
    if tensor.ndim != len(entry[1]):
        raise ValueError(f"it has shape {tensor.shape}, but the axis names {tuple(entry[1])}.")
    given = labels_of(entry[0])
    labels = given or dict.fromkeys(range(tensor.ndim))
    if set(labels) == set(entry[1]) and len(set(entry[1])) == tensor.ndim and all(isinstance(n, str) for n in labels):
        tensor, labels = tensor._transposed([list(labels).index(n) for n in entry[1]]), {n: labels[n] for n in entry[1]}
    return tensor, tuple(entry[1]), list(labels.values())
