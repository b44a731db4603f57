"""The methods of a fitted decomposition, whatever found it."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._estimator._iterative import IterativeEstimator
from sktensor_fusion._extras import optional
from sktensor_fusion._fit._labelled_constraints import columns_of
from sktensor_fusion._fit._labelled_models import in_present_order, plain_model
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import ONLY, Observed
from sktensor_fusion._foreign import is_dask_array, is_data_array, is_table
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion.decomposition._tables import FactorTables
from sktensor_fusion.tensors._arguments import Index, are_related, arranged, axes_of
from sktensor_fusion.tensors._checks import refuse_cells, refuse_unknown_chunks
from sktensor_fusion.tensors._container import Container, StoredTensor
from sktensor_fusion.tensors._coupled import as_coupled
from sktensor_fusion.tensors._labels import Labels, as_index, labels_of, notes_of
from sktensor_fusion.tensors._output import lazy_like
from sktensor_fusion.tensors._partitioned import BLOCK_CELLS, PartitionedTensor


class GivenStart(NamedTuple):
    model: Any
    """Not checked yet."""
    is_warm: bool

    @property
    def name(self) -> str:
        return "the previous fit (warm_start=True)" if self.is_warm else "init"


class Decomposition(FactorTables, TransformerMixin, IterativeEstimator, ABC):
    _is_decomposition = True
    _scorer: Scorer

    @classmethod
    def _upgraded(cls, state: dict[str, Any]) -> dict[str, Any]:
        if "_sample_solver" in state:  # Release 0.1.0 kept the scorer's fields as attributes.
            fields = [state.pop(name) for name in ("_sample_solver", "_units", "_score_units")]
            state["_scorer"] = Scorer(fields[0], fields[1], fields[2], state.pop("_is_flat", False))
            del state["_n_features_out"]
        return super()._upgraded(state)

    @property
    def _n_features_out(self) -> int:
        return len(self._scorer.score_units)

    @property
    def _is_coupled(self) -> bool:
        """Whether the training data was several data sets."""
        return False

    def _given_start(self, tensor: Container) -> GivenStart | None:
        """Return the previous fit or the model in ``init``, in the order of the labels of ``tensor``."""
        axes, previous = axes_of(tensor), vars(self).get("model_")
        if self.warm_start and previous is not None:
            return GivenStart(in_present_order(previous, self.axis_labels_, axes), is_warm=True)
        return None if isinstance(self.init, str) else GivenStart(plain_model("init", self.init, axes), is_warm=False)

    def _model_labels(self) -> Labels | None:
        return vars(self).get("axis_labels_")  # It may not be fitted.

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
        return self._with_sample_labels(self._scorer.scores(tensors), X)

    def _with_sample_labels(self, scores: Array, X: Any) -> Any:
        """Under ``set_output(transform="pandas")``, scikit-learn keeps the index of a frame that it is handed."""
        output = getattr(self, "_sklearn_output_config", {}).get("transform") or get_config()["transform_output"]
        if output != "pandas" or not (sample_axis := self._sample_axis(X)):
            return scores
        name, labels = sample_axis
        note = (as_coupled(X, name)._axis_notes() if self._is_coupled else notes_of(X).axes).get(name)
        return optional("pandas").DataFrame(scores, as_index(labels, name, len(scores), note))

    def _sample_axis(self, X: Any) -> tuple[Any, Array | None] | None:
        """Return the name and labels of the sample axis of ``X``."""
        labels = labels_of(self._aligned(X))
        return next(iter(labels.items())) if labels and not is_table(X) else None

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
        is_lazy = is_dask_array(X) and not self._is_coupled
        scores = X if is_lazy else as_floating("X", self._in_score_order(X))
        refuse_unknown_chunks(scores)
        if scores.ndim != 2 or scores.shape[1] != self._n_features_out:
            raise ValueError(f"X must be scores of shape (n_samples, {self._n_features_out}); got {scores.shape}.")
        if is_lazy:
            return self._rebuild_lazily(scores)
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

    def _data_scores(self, X: Any) -> dict[str, float]:
        samples = self._scored_samples(X)
        return self._scorer.left_out_r2(samples)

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
        tensors = self._new_tensors(X)
        return -self._scorer.residual_sizes(self._scorer.observe(tensors))

    def _in_score_order(self, scores: Any) -> Any:
        """The columns of a table can be named as `transform` or as `factor_tables` names them."""
        if is_data_array(scores) and "component" in scores.dims:
            scores = scores.transpose(..., "component")
        columns = columns_of(scores)
        for labels in self.get_feature_names_out(), self.component_names_, np.arange(self._n_features_out):
            if columns and labels is not None and are_related(columns, Index("component", labels)):
                return arranged("X", scores, None, Index("component", labels))
        return scores

    def _rebuild_lazily(self, scores: Any) -> Array:
        shape = self.sample_shape_
        dtype = self.inverse_transform(np.zeros((1, scores.shape[1]), scores.dtype)).dtype
        rows = PartitionedTensor(scores.rechunk((max(1, BLOCK_CELLS // math.prod(shape)), -1)))
        # Later fits must not change the result, so the tasks get a copy of the estimator.
        return rows._map_samples(copy.copy(self)._rebuild_block, shape, dtype)

    def _rebuild_block(self, scores: StoredTensor) -> Array:
        return self.inverse_transform(scores.to_dense())

    def _new_tensors(self, X: Any) -> dict[str, Container]:
        """Return each data set of new samples, checked, with the samples along axis 0."""
        tensors = self._data_sets(X)
        if not self._scorer.is_complex and any(each.dtype.kind == "c" for each in tensors.values()):
            raise ValueError(f"X is complex, but {type(self).__name__} was fitted on real data; fit on complex data.")
        return tensors

    def _data_sets(self, X: Any) -> dict[str, Container]:
        return {ONLY: self._check_new_data(X)}

    def _scored_samples(self, X: Any) -> dict[str, Observed]:
        """Return the samples in which `score` leaves out one cell at a time."""
        tensors = self._new_tensors(X)
        return self._scorer.observe(tensors)
