"""The methods of a fitted decomposition, whatever found it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._estimator import NO_OBSERVED_CELL, IterativeEstimator, warn_of_empty_slices
from sktensor_fusion._extras import optional
from sktensor_fusion._fit._core_scoring import CoreSolver
from sktensor_fusion._fit._scoring import ONLY, Observed, SampleSolver
from sktensor_fusion._forms._blocks._equations import lazy_equations
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._lazy._values import Lazy, as_array
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import as_floating
from sktensor_fusion.decomposition._tables import FactorTables
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._checks import is_dask, refuse_cells, refuse_unknown_chunks
from sktensor_fusion.tensors._input import Tensor, has_weights, is_partitioned
from sktensor_fusion.tensors._labels import as_index, labels_of
from sktensor_fusion.tensors._partitioned import BLOCK_CELLS, PartitionedTensor, lazy_like
from sktensor_fusion.tensors._reshape import flatten_samples

EMPTY_SAMPLE = "Such a sample gets the mean scores of the training samples."
EMPTY_SLICE = "Its row of the factor is the mean of the other rows, unless a constraint determines it."


class Decomposition(FactorTables, ClassNamePrefixFeaturesOutMixin, TransformerMixin, IterativeEstimator, ABC):
    _n_features_out: int
    _sample_solver: SampleSolver
    _score_units: Array
    """What each of the sample solver's scores is multiplied by for the user."""
    _units: dict[str, Units]
    _is_flat: bool = False
    """Whether the sample solver takes samples as rows of a matrix."""

    @abstractmethod
    def _fit(self, X: Any) -> Array:
        """Fit, and return the scores of ``X``."""

    @abstractmethod
    def _rebuild(self, scores: Array) -> Any: ...

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the observed cells of ``X``.

        Parameters
        ----------
        X : tensor of shape (n_samples, ...)
            An array or DataArray with NaN or masked gaps, an `IncompleteTensor`, a `WeightedTensor`, sparse data, or
            data in blocks.
        y : ignored

        Returns
        -------
        self
        """
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit the model, and return what `transform` would for ``X``."""
        return self._with_sample_labels(lazy_like(self._fit(X), X), X)

    def transform(self, X: Any) -> Array:
        """Solve for each sample's scores from its own observed cells, with the other factors held.

        Parameters
        ----------
        X : tensor of shape (n_samples, *sample_shape_)

        Returns
        -------
        array of shape (n_samples, n_scores)
            For CP, on the scale of ``factors_[0] * weights_``, or of ``factors_[0]`` if a constraint sets that scale.
            It is a lazy Dask array if ``X`` is Dask's.
        """
        tensors = self._new_tensors(X)
        if any(map(is_partitioned, tensors.values())):
            return self._with_sample_labels(self._lazy_scores(tensors), X)
        return self._with_sample_labels(self._scores(self._observe(tensors)), X)

    def _lazy_scores(self, tensors: dict[str, Any]) -> Any:
        """Later fits must not change the result, so the tasks get a copy of the estimator."""
        self._refuse_complex(tensors)
        solver, frozen, count = self._sample_solver, copy.copy(self), len(next(iter(tensors.values())))
        dtype = in_precision_of(np.result_type(*(each.dtype for each in tensors.values())), solver.fallback).dtype
        if self._is_flat or isinstance(solver, CoreSolver):
            return tensors[ONLY]._map_samples(frozen._scores_of_block, (self._n_features_out,), dtype)
        lazy = {
            n: lazy_equations(t, self._units[n], solver.views[n].loadings)
            for n, t in tensors.items()
            if is_partitioned(t)
        }
        weighted = {name: has_weights(tensors[name]) for name in lazy}
        others = {name: tensor for name, tensor in tensors.items() if name not in lazy}
        scores = Lazy(partial(frozen._scores_of_equations, weighted, others), *lazy.values())
        return as_array([scores], [(count,), (self._n_features_out,)], dtype)

    def _scores_of_block(self, block: Tensor) -> Array:
        return self._scores(self._observe({ONLY: flatten_samples(block) if self._is_flat else block}))

    def _scores_of_equations(self, weighted: dict[str, bool], others: dict[str, Tensor], *found: Any) -> Array:
        observed = {name: Observed(each, flag) for (name, flag), each in zip(weighted.items(), found, strict=True)}
        return self._scores(observed | self._observe(others))

    def _with_sample_labels(self, scores: Array, X: Any) -> Any:
        """Under ``set_output(transform="pandas")``, scikit-learn keeps the index of a frame that it is handed."""
        output = getattr(self, "_sklearn_output_config", {}).get("transform") or get_config()["transform_output"]
        if output != "pandas" or not (sample_axis := self._sample_axis(X)):
            return scores
        return optional("pandas").DataFrame(scores, as_index(sample_axis[1], sample_axis[0], len(scores)))

    def _sample_axis(self, X: Any) -> tuple[Any, Array | None] | None:
        """Return the name and labels of the sample axis of ``X``."""
        labels = labels_of(self._aligned(X))
        return next(iter(labels.items())) if labels else None

    @single_threaded_blas()
    def _scores(self, samples: dict[str, Observed], absent: Array | None = None) -> Array:
        warn_of_empty_slices(0, self._sample_solver.is_empty(samples), EMPTY_SAMPLE)
        dtype = np.result_type(*(each.data.dtype for each in samples.values()))
        return in_precision_of(dtype, self._sample_solver.scores(samples, absent) * self._score_units)

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild samples from their scores.

        Parameters
        ----------
        X : array of shape (n_samples, n_scores)

        Returns
        -------
        array of shape (n_samples, *sample_shape_)
        """
        check_is_fitted(self)
        is_lazy = is_dask(X) and hasattr(self, "sample_shape_")
        scores = X if is_lazy else as_floating("X", X)
        refuse_unknown_chunks(scores)
        if scores.ndim != 2 or scores.shape[1] != self._n_features_out:
            raise ValueError(f"X must be scores of shape (n_samples, {self._n_features_out}); got {scores.shape}.")
        if is_lazy:
            shape, dtype = (
                self.sample_shape_,
                self.inverse_transform(np.zeros((1, scores.shape[1]), scores.dtype)).dtype,
            )
            rows = PartitionedTensor(X.rechunk((max(1, BLOCK_CELLS // math.prod(shape)), -1)))
            return rows._map_samples(copy.copy(self).inverse_transform, shape, dtype)
        refuse_cells(~np.isfinite(scores), "X is NaN or infinite", "Pass scores as transform returns them.")
        return self._rebuild(scores)

    def score(self, X: Any, y: Any = None) -> float:
        """Return an R² in which each observed cell is predicted from its sample's other cells.

        It is ``1 − Σ w |x − prediction|² / Σ w |x|²``. Unlike the error of the fit, it falls when there are too
        many components, so a grid search needs no labels.

        Parameters
        ----------
        X : tensor of shape (n_samples, *sample_shape_)
        y : ignored

        Returns
        -------
        float
        """
        return float(np.mean(list(self._data_scores(X).values())))

    @single_threaded_blas()
    def _data_scores(self, X: Any) -> dict[str, float]:
        samples = {name: each for name, each in self._scored_samples(X).items() if each.data.n_known}
        if not samples:
            raise ValueError(NO_OBSERVED_CELL)
        scores = {}
        for name, errors in self._sample_solver.sample_errors(samples, leave_out=True).items():
            total = samples[name].data.sum_of_squares
            scores[name] = float(1 - errors.sum() / total if total else not errors.any())
        return scores

    @single_threaded_blas()
    def score_samples(self, X: Any) -> Array:
        """Return minus the root-mean-square residual of each sample. The lowest are the outliers.

        Parameters
        ----------
        X : tensor of shape (n_samples, *sample_shape_)

        Returns
        -------
        array of shape (n_samples,)
            The mean is weighted, over observed cells. It is NaN for a sample with none.
        """
        samples = self._observe(self._new_tensors(X))
        unit, errors, cells = max(self._units[name].value for name in samples), np.zeros(1), np.zeros(1)
        for name, own in self._sample_solver.sample_errors(samples, leave_out=False).items():
            data, weight = samples[name].data, self._sample_solver.views[name].weight(samples[name])
            errors = errors + weight * own
            cells = (
                cells + weight * data.slice_density(0) * (data.size / len(own)) * (unit / self._units[name].value) ** 2
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            return -np.sqrt(np.where(cells > 0, errors / cells, np.nan)) * unit

    def _new_tensors(self, X: Any) -> dict[str, Tensor]:
        """Return each data set of new samples, checked, with the samples along axis 0."""
        tensor = self._check_new_data(X)
        return {ONLY: flatten_samples(tensor) if self._is_flat and not is_partitioned(tensor) else tensor}

    def _scored_samples(self, X: Any) -> dict[str, Observed]:
        """Return the samples in which `score` leaves out one cell at a time."""
        return self._observe(self._new_tensors(X))

    def _refuse_complex(self, tensors: dict[str, Tensor]) -> None:
        if self._sample_solver.fallback.dtype.kind != "c" and any(each.dtype.kind == "c" for each in tensors.values()):
            raise ValueError(f"X is complex, but {type(self).__name__} was fitted on real data; fit on complex data.")

    def _observe(self, tensors: dict[str, Any]) -> dict[str, Observed]:
        self._refuse_complex(tensors)
        if self._is_flat and is_partitioned(tensors.get(ONLY)):
            tensors = {ONLY: tensors[ONLY]._flattened()}
        return {name: observe(tensor, self._units[name]) for name, tensor in tensors.items()}


def training_data(tensor: Tensor) -> tuple[InputData, Units]:
    data, units = as_data(tensor)
    if not data.n_known:
        raise ValueError(NO_OBSERVED_CELL)
    return data, units


def warn_of_empty_rows(densities: Iterable[Array]) -> None:
    for axis, density in enumerate(densities):
        warn_of_empty_slices(axis, density == 0, EMPTY_SLICE if axis else EMPTY_SAMPLE)


def observe(tensor: Tensor, units: Units) -> Observed:
    return Observed(as_data(tensor, units)[0], has_weights(tensor))


def in_precision_of(dtype: np.dtype, array: Array) -> Array:
    """Cast to the precision of ``dtype``, staying real or complex."""
    real = np.finfo(dtype).dtype
    return array.astype(np.promote_types(real, np.complex64) if array.dtype.kind == "c" else real, copy=False)
