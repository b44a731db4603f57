"""Centring and scaling that keep a multilinear model multilinear (Bro and Smilde, 2003)."""

import copy
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._estimator import NO_OBSERVED_CELL, TensorToTensor, warn_of_empty_slices
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_axis
from sktensor_fusion.kernels._products import portions
from sktensor_fusion.tensors._input import Tensor, is_partitioned, is_sparse
from sktensor_fusion.tensors._labels import labelled_like
from sktensor_fusion.tensors._moments import Moments
from sktensor_fusion.tensors._partitioned import Span
from sktensor_fusion.tensors._statistics import CellValues

__all__ = ["MultiwayScaler"]


class MultiwayScaler(TensorToTensor):
    """Centre across axes, then scale within axes, using only the observed cells.

    Centring across an axis subtracts the mean of each fibre along it. Scaling within an axis divides each
    slice by its root mean square. Gaps stay gaps, a container or DataArray comes back as one, with its labels, and
    weights count in the statistics but are not changed.

    What is computed over the samples is learned in `fit` or `partial_fit`. Centring across a later axis, or
    scaling within axis 0, is done for each sample from its own cells, before the learned steps, and cannot be inverted.

    Parameters
    ----------
    center : int, tuple of int or None, default=0
        The axes to centre across. Sparse data needs None.
    scale : int, tuple of int or None, default=None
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
    _per_sample: tuple[list[int], bool]
    """The axes across which each sample is centred, and whether it is scaled."""

    def __init__(self, center: Any = 0, *, scale: Any = None) -> None:
        self.center = center
        self.scale = scale

    def __sklearn_tags__(self) -> Any:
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
        return self._learn(self._check_new_data(X), self._input_attributes(), self._moments)

    def _learn(self, tensor: Any, fitted: dict[str, Any], earlier: Moments | None) -> Self:
        centred, scaled = (_axes(name, getattr(self, name), tensor.ndim) for name in ("center", "scale"))
        per_sample = [axis for axis in centred if axis], 0 in scaled
        _refuse_sparse(tensor, bool(centred))
        if 0 in centred:
            require_dense(tensor.shape[1:], np.dtype(float), "Centring keeps a mean for each cell; pass center=None.")
        if earlier and per_sample != self._per_sample:
            raise ValueError("center or scale has changed what is done to each sample since the first call; use fit.")
        moments, count = _moments(per_sample, tensor), len(tensor) + (self.n_samples_seen_ if earlier else 0)
        moments, mean = earlier.merged(moments) if earlier else moments, None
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
        learned = {"mean_": mean, "scale_": scales, "n_samples_seen_": count}
        self._commit(fitted | learned | {"_per_sample": per_sample, "_moments": moments})
        return self

    def transform(self, X: Any) -> Any:
        """Return ``X``, of shape (n_samples, *sample_shape_), centred and scaled."""
        tensor = self._check_new_data(X := self._aligned(X))
        _refuse_sparse(tensor, self.mean_ is not None or bool(self._per_sample[0]))
        return self._applied(copy.copy(self)._scaled, tensor, X)

    def _applied(self, step: Callable[[Span, Tensor], CellValues], tensor: Any, X: Any) -> Any:
        if not is_partitioned(tensor):
            return step((slice(None),) * tensor.ndim, tensor).rebuilt(X)
        dtype = np.result_type(tensor.dtype, np.complex64 if np.asarray(self.mean_).dtype.kind == "c" else np.float32)
        result = (tensor._slabs() if any(self._per_sample) else tensor)._mapped(partial(_on_block, step), dtype)
        return result if is_partitioned(X) or is_sparse(tensor) else labelled_like(result._to_array(), X)

    def _scaled(self, span: Span, tensor: Tensor) -> CellValues:
        cells = CellValues(tensor)
        _standardise_samples(cells, *self._per_sample, _rounding(tensor.dtype, 1))
        if self.mean_ is not None:
            cells.values = cells.values - cells.spread(self.mean_[None, *span[1:]])
        for axis, scale in self.scale_.items():
            cells.values = cells.values / cells.along(scale[span[axis]], axis)
        return cells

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

    def _restored(self, span: Span, tensor: Tensor) -> CellValues:
        cells = CellValues(tensor)
        for axis, scale in self.scale_.items():
            cells.values = cells.values * cells.along(scale[span[axis]], axis)
        if self.mean_ is not None:
            cells.values = cells.values + cells.spread(self.mean_[None, *span[1:]])
        return cells


def _on_block(step: Callable[[Span, Tensor], CellValues], span: Span, block: Tensor) -> Any:
    return step(span, block).rebuilt(block)


def _refuse_sparse(tensor: Any, centres: bool) -> None:
    if centres and is_sparse(tensor):
        raise ValueError(
            "Centring would make sparse X dense. Use MultiwayScaler(center=None), or pass X to CPD as it is."
        )


def _moments(per_sample: tuple[list[int], bool], tensor: Any) -> Moments:
    if is_partitioned(tensor):
        return tensor._reduce_samples(partial(_moments, per_sample), _merged)
    if isinstance(tensor, np.ndarray) and len(parts := list(portions(len(tensor), tensor[0].size, 2**20))) > 1:
        return reduce(Moments.merged, (_moments(per_sample, tensor[part]) for part in parts))  # Bounds the temporaries.
    cells = CellValues(tensor)
    return cells.moments(_standardise_samples(cells, *per_sample, _rounding(tensor.dtype, 1)))


def _merged(*parts: Moments) -> Moments:
    return reduce(Moments.merged, parts)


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


def _axes(name: str, value: Any, order: int) -> list[int]:
    listed = [] if value is None else value if isinstance(value, list | tuple) else [value]
    return sorted({check_axis(name, axis, order) for axis in listed})
