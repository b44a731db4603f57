"""Centring and scaling that keep a multilinear model multilinear (Bro and Smilde, 2003)."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils import Tags

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._estimator._attributes import Attributes, InputAttributes
from sktensor_fusion._estimator._base import TensorToTensor
from sktensor_fusion._fit._empty import NO_OBSERVED_CELL, warn_of_empty_slices
from sktensor_fusion._typing import Array, KnownAxes
from sktensor_fusion._validation import check_axis
from sktensor_fusion.tensors._container import Container, Span, StoredTensor
from sktensor_fusion.tensors._moments import Moments
from sktensor_fusion.tensors._output import like_input, with_unknown_unlisted
from sktensor_fusion.tensors._statistics import CellValues

__all__ = ["MultiwayScaler"]


class SampleSteps(NamedTuple):
    """What is done to each sample from its own cells."""

    centred_axes: list[int]
    is_scaled: bool


@dataclass(frozen=True)
class ScalerAttributes(Attributes):
    mean_: Array | None
    scale_: dict[int, Array]
    n_samples_seen_: int
    _per_sample: SampleSteps
    _moments: Moments


class MultiwayScaler(TensorToTensor):
    """Centre across axes, then scale within axes, using only the observed cells.

    Centring across an axis subtracts the mean of each fibre along it. Scaling within an axis divides each
    slice by its root mean square. Gaps stay gaps, a container or DataArray comes back as one, with its labels, and
    weights count in the statistics but are not changed.

    What is computed over the samples is learned in `fit` or `partial_fit`. Centring across a later axis, or
    scaling within axis 0, is done for each sample from its own cells, before the learned steps, and cannot be inverted.

    Parameters
    ----------
    center : axis, tuple of axes or None, default=0
        The axes to centre across, by number or name. Sparse data needs None.
    scale : axis, tuple of axes or None, default=None
        The axes to scale within. The scales of several axes after the first are balanced against one another.

    Attributes
    ----------
    mean_ : array of shape sample_shape_, or None
        The mean over the samples. A cell that no training sample has gets the mean of the others.
    scale_ : dict from axis to array of shape (size,)
        It is 1 for a slice with no variation or no observed cell.
    n_samples_seen_ : int
    axis_labels_ : dict or None
        From the name of each axis of ``X`` to its labels, if it had any.
    sample_shape_ : tuple of int
    n_features_in_ : int
    feature_names_in_ : array of str
        Only if ``X`` was a data frame with named columns.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.array([[[1.0], [100.0]], [[3.0], [300.0]], [[np.nan], [np.nan]]])
    >>> MultiwayScaler(scale=1).fit_transform(X)[:, :, 0]
    array([[-1., -1.],
           [ 1.,  1.],
           [nan, nan]])
    """

    mean_: Array | None
    scale_: dict[int, Array]
    n_samples_seen_: int
    _moments: Moments
    _per_sample: SampleSteps

    def __init__(self, center: Any = 0, *, scale: Any = None) -> None:
        self.center = center
        self.scale = scale

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.center is None
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the means and scales from the observed cells of ``X``, of shape (n_samples, ...)."""
        return self._learn(*self._check_training_data(X), None)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Update the means and scales with more samples, to what `fit` would learn from all so far."""
        if not hasattr(self, "n_samples_seen_"):
            return self.fit(X)
        return self._learn(self._check_new_data(X), self._inputs().with_samples(None), self._moments)

    def _learn(self, tensor: Container, inputs: InputAttributes, earlier: Moments | None) -> Self:
        axes = (self.axis_labels_ if earlier else tensor.labels) or tensor.ndim
        centred, scaled = _axes("center", self.center, axes), _axes("scale", self.scale, axes)
        per_sample = SampleSteps([axis for axis in centred if axis], 0 in scaled)
        _refuse_sparse(tensor, bool(centred))
        if 0 in centred:
            require_dense(tensor.shape[1:], np.dtype(float), "Centring keeps a mean for each cell; pass center=None.")
        if earlier and per_sample != self._per_sample:
            raise ValueError("center or scale has changed what is done to each sample since the first call; use fit.")
        moments, count, mean = tensor._reduce_samples(partial(_moments, per_sample), Moments.merged), len(tensor), None
        if earlier:
            moments, count = earlier.merged(moments), count + self.n_samples_seen_
        if not (moments.weight.any() or moments.zeros):
            raise ValueError(NO_OBSERVED_CELL)
        if 0 in centred:
            whole = moments.on(None)
            mean = np.where(whole.weight > 0, whole.mean, whole.mean[whole.weight > 0].mean()).reshape(moments.shape)
        # One sample of each cell's root mean square has the same scales as all the samples.
        sizes = moments.deviation if 0 in centred else np.hypot(moments.deviation, np.abs(moments.mean))
        summary, levels = (CellValues(moments.as_sample(each)) for each in (sizes, moments.level))
        for axis in range(1, tensor.ndim):
            warn_of_empty_slices(axis, summary.weight([axis]).ravel() == 0, "It gets the overall mean and scale 1.")
        scales = summary.scales([axis for axis in scaled if axis], levels.values, _rounding(tensor.dtype, count))
        self._commit(inputs, ScalerAttributes(mean, scales, count, per_sample, moments))
        return self

    @classmethod
    def _upgraded(cls, state: dict[str, Any]) -> dict[str, Any]:
        if "_per_sample" in state:  # Release 0.1.0 kept a plain tuple.
            state["_per_sample"] = SampleSteps(*state["_per_sample"])
        return super()._upgraded(state)

    def transform(self, X: Any) -> Any:
        """Return ``X``, of shape (n_samples, *sample_shape_), centred and scaled."""
        tensor = self._check_new_data(X := self._aligned(X))
        _refuse_sparse(tensor, self.mean_ is not None or bool(self._per_sample.centred_axes))
        result = self._applied(copy.copy(self)._scaled, tensor, X)
        if self.mean_ is not None or self._per_sample.centred_axes:
            result = with_unknown_unlisted(result)
        return self._as_configured(result, X)

    def _applied(self, step: Callable[[Span, StoredTensor], StoredTensor], tensor: Container, X: Any) -> Any:
        dtype = np.result_type(tensor.dtype, np.complex64 if np.asarray(self.mean_).dtype.kind == "c" else np.float32)
        if any(self._per_sample):
            tensor = tensor._slabs()
        return like_input(tensor._mapped(step, dtype), X)

    def _scaled(self, span: Span, tensor: StoredTensor) -> StoredTensor:
        cells = CellValues(tensor)
        _standardise_samples(cells, *self._per_sample, _rounding(tensor.dtype, 1))
        if self.mean_ is not None:
            cells.values = cells.values - cells.spread(self.mean_[None, *span[1:]])
        for axis, scale in self.scale_.items():
            cells.values = cells.values / cells.along(scale[span[axis]], axis)
        return cells.rebuilt()

    def inverse_transform(self, X: Any) -> Any:
        """Undo `transform`. Nothing that is done to each sample on its own can be undone."""
        tensor = self._check_new_data(X := self._aligned(X), check_names=False)
        _refuse_sparse(tensor, self.mean_ is not None)
        if any(self._per_sample):
            raise ValueError(
                f"center={self.center!r} and scale={self.scale!r} remove each sample's own mean or scale, which "
                "cannot be restored. Centre only across axis 0, and scale only within later axes."
            )
        return self._applied(copy.copy(self)._restored, tensor, X)

    def _restored(self, span: Span, tensor: StoredTensor) -> StoredTensor:
        cells = CellValues(tensor)
        for axis, scale in self.scale_.items():
            cells.values = cells.values * cells.along(scale[span[axis]], axis)
        if self.mean_ is not None:
            cells.values = cells.values + cells.spread(self.mean_[None, *span[1:]])
        return cells.rebuilt()


def _refuse_sparse(tensor: Container, centres: bool) -> None:
    if centres and tensor._is_sparse:
        raise ValueError(
            "Centring would make sparse X dense. Use MultiwayScaler(center=None), or pass X to CPD as it is."
        )


def _moments(per_sample: SampleSteps, tensor: StoredTensor) -> Moments:
    cells = CellValues(tensor)
    return cells.moments(_standardise_samples(cells, *per_sample, _rounding(tensor.dtype, 1)))


def _standardise_samples(cells: CellValues, centred: list[int], is_scaled: bool, noise: float) -> Array:
    """Do the steps that need only a sample's own cells. Return what the values would be without centring."""
    uncentred = cells.values
    for axis in centred:
        cells.values = cells.values - cells.spread(cells.mean_across(axis))
    if is_scaled:
        divisor = cells.along(cells.scales([0], uncentred, noise)[0], 0)
        cells.values, uncentred = cells.values / divisor, uncentred / divisor
    return uncentred


def _rounding(dtype: np.dtype, count: int) -> float:
    """Return the relative error of a value less a mean over ``count`` samples."""
    return float(max(np.finfo(dtype).eps, np.finfo(float).eps * max(count, 8)))


def _axes(name: str, value: Any, axes: KnownAxes) -> list[int]:
    listed = [] if value is None else value if isinstance(value, list | tuple) else [value]
    return sorted({check_axis(name, axis, axes) for axis in listed})
