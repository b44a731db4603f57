"""The methods of a fitted decomposition, whatever found it."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._estimator import NO_OBSERVED_CELL, TensorEstimator, warn_of_empty_slices
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.solvers._scoring import SampleSolver
from sktensor_fusion.tensors._checks import as_floating, refuse_cells
from sktensor_fusion.tensors._convert import Units, as_data
from sktensor_fusion.tensors._protocol import InputData

EMPTY_SAMPLE = "Such a sample gets the mean scores of the training samples."


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TensorEstimator, ABC):
    _n_features_out: int
    _sample_solver: SampleSolver
    _score_units: Array
    """What each of the sample solver's scores is multiplied by for the user."""
    _units: Units

    @abstractmethod
    def _fit(self, X: Any) -> Array:
        """Fit, and return the scores of ``X``."""

    @abstractmethod
    def _rebuild(self, scores: Array) -> Array: ...

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the observed cells of ``X``.

        Parameters
        ----------
        X : tensor of shape (n_samples, ...)
            An array with NaN or masked gaps, an `IncompleteTensor`, a `WeightedTensor`, or sparse data.
        y : ignored

        Returns
        -------
        self
        """
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit the model, and return what `transform` would for ``X``."""
        return self._fit(X)

    @single_threaded_blas()
    def transform(self, X: Any) -> Array:
        """Solve for each sample's scores from its own observed cells, with the other factors held.

        Parameters
        ----------
        X : tensor of shape (n_samples, *sample_shape_)

        Returns
        -------
        array of shape (n_samples, n_components_)
            On the scale of ``factors_[0] * weights_``, or of ``factors_[0]`` if a constraint sets that scale.
        """
        data = self._new_data(X)
        warn_of_empty_slices(0, data.slice_density(0) == 0, EMPTY_SAMPLE)
        scores = self._sample_solver.solve(data)[0][0]
        return in_precision_of(data.dtype, scores * self._score_units)

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild samples from their scores.

        Parameters
        ----------
        X : array of shape (n_samples, n_components_)

        Returns
        -------
        array of shape (n_samples, *sample_shape_)
        """
        check_is_fitted(self)
        scores = as_floating("X", X)
        if scores.ndim != 2 or scores.shape[1] != self._n_features_out:
            raise ValueError(f"X must be scores of shape (n_samples, {self._n_features_out}); got {scores.shape}.")
        refuse_cells(~np.isfinite(scores), "X is NaN or infinite", "Pass scores as transform returns them.")
        return in_precision_of(scores.dtype, self._rebuild(scores))

    @single_threaded_blas()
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
        data = self._new_data(X)
        if not data.n_known:
            raise ValueError(NO_OBSERVED_CELL)
        error = float(self._sample_solver.sample_errors(data, leave_out=True).sum())
        return 1 - error / data.sum_of_squares if data.sum_of_squares else float(error == 0)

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
        data = self._new_data(X)
        with np.errstate(invalid="ignore"):
            errors = self._sample_solver.sample_errors(data, leave_out=False)
            return -np.sqrt(errors / (data.slice_density(0) * (data.size / data.shape[0]))) * self._units.value

    def _new_data(self, X: Any) -> InputData:
        tensor = self._check_new_data(X)
        if tensor.dtype.kind == "c" and self._sample_solver.fallback.dtype.kind != "c":
            raise ValueError(f"X is complex, but {type(self).__name__} was fitted on real data; fit on complex data.")
        return as_data(tensor, self._units)[0]


def in_precision_of(dtype: np.dtype, array: Array) -> Array:
    """Cast to the precision of ``dtype``, staying real or complex."""
    real = np.finfo(dtype).dtype
    return array.astype(np.promote_types(real, np.complex64) if array.dtype.kind == "c" else real, copy=False)
