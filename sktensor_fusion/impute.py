"""Filling gaps with a decomposition."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._estimator._attributes import Attributes
from sktensor_fusion._estimator._base import TensorToTensor
from sktensor_fusion._foreign import is_table
from sktensor_fusion._typing import Array, Seed
from sktensor_fusion.decomposition import CPD, UpdatingCPD
from sktensor_fusion.fusion._sdf import SDF
from sktensor_fusion.tensors import CoupledData, IncompleteTensor
from sktensor_fusion.tensors._align import relocated
from sktensor_fusion.tensors._container import Container, StoredTensor
from sktensor_fusion.tensors._coupled import is_coupled
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._labels import as_label_array
from sktensor_fusion.tensors._output import labelled_like
from sktensor_fusion.tensors._places import are_equal, places_in

__all__ = ["TensorImputer"]


@dataclass(frozen=True)
class ImputerAttributes(Attributes):
    estimator_: BaseEstimator


class TensorImputer(TensorToTensor):
    """Fill the unknown cells of a tensor from a low-rank model of the known ones.

    New samples are filled from their own observed cells. Observed cells come back untouched. The result is
    a dense array, or a DataArray if ``X`` has labels; sparse input has no gaps, and is returned as it is. With an
    `SDF`, `CoupledData` or a Dataset comes back with each of its data sets filled.

    Parameters
    ----------
    estimator : decomposition, optional
        It is cloned. By default, a `CPD` that chooses its rank and ridge on held-out cells.
        For `partial_fit` it must have that method, as `UpdatingCPD` does.
    random_state : int, RandomState or Generator, optional
        If given, it replaces that of the estimator.

    Attributes
    ----------
    estimator_ : decomposition
        The fitted clone.
    axis_labels_ : dict or None
        From the name of each axis of ``X`` to its labels, if it had any.
    sample_shape_ : tuple of int
    n_features_in_ : int
    feature_names_in_ : array of str
        Only if ``X`` was a data frame with named columns.

    Examples
    --------
    >>> import numpy as np
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, truth = make_cp((20, 10, 8), 2, missing=0.3, random_state=0)
    >>> np.allclose(TensorImputer(random_state=0).fit_transform(X), truth.to_dense(), atol=1e-5)
    True
    """

    estimator_: Any

    def __init__(self, estimator: Any = None, *, random_state: Seed = None) -> None:
        self.estimator = estimator
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the decomposition to the observed cells of ``X``, of shape (n_samples, ...)."""
        # Predictions settle long before factors do, hence the looser tolerance.
        estimator = self._cloned(CPD("auto", alpha="auto", tol=1e-4))
        if is_coupled(X):
            self._commit(ImputerAttributes(estimator.fit(X)))
        else:
            tensor, inputs = self._check_training_data(X)
            self._commit(inputs, ImputerAttributes(estimator.fit(_passed_on(tensor, X))))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit to ``X``, and return it filled."""
        if isinstance(X, IncompleteTensor):
            require_dense(X.shape, X.dtype, "Fit a decomposition, and ask its model_.at(coords).")
        return self.fit(X).transform(X)

    @available_if(lambda self: self.estimator is None or hasattr(self.estimator, "partial_fit"))
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Update the decomposition with more samples. By default it is an `UpdatingCPD` that chooses its rank."""
        estimator, earlier = self._cloned(UpdatingCPD("auto")), getattr(self, "estimator_", None)
        if earlier:
            X = self._aligned(X)
            tensor, inputs = self._check_new_data(X), self._inputs().with_samples(None)
        else:
            tensor, inputs = self._check_training_data(X)
        if earlier and type(earlier) is type(estimator):
            changed = {name: value for name, value in estimator.get_params(deep=False).items() if name != "init"}
            estimator = copy.copy(earlier).set_params(**changed)
        elif isinstance(earlier, CPD) and self.estimator is None:
            estimator.set_params(init=earlier.model_)
        elif earlier:
            raise ValueError(
                f"estimator is no longer the {type(earlier).__name__} that was fitted; call fit to begin anew."
            )
        self._commit(inputs, ImputerAttributes(estimator.partial_fit(_passed_on(tensor, X))))
        return self

    def _cloned(self, default: Any) -> Any:
        estimator = default if self.estimator is None else self.estimator
        methods = "get_params", "fit", "transform", "inverse_transform"
        if isinstance(estimator, type) or not all(hasattr(estimator, method) for method in methods):
            raise ValueError(f"estimator must be a decomposition, such as CPD(3), or None; got {estimator!r}.")
        estimator = clone(estimator)
        if self.random_state is not None and "random_state" in estimator.get_params():
            estimator.set_params(random_state=self.random_state)
        return estimator

    def transform(self, X: Any) -> Any:
        """Return a copy of ``X``, of shape (n_samples, *sample_shape_), with its unknown cells filled."""
        check_is_fitted(self)
        if self._is_coupled:
            return self._fill_coupled(X)
        tensor = self._check_new_data(X := self._aligned(X))
        if tensor._is_sparse:
            return X
        dtype = np.result_type(tensor.dtype, np.complex64 if self._has_complex_model() else np.float32)
        fill = copy.copy(self)._fill  # Later fits must not change a lazy result.
        if tensor is X and not tensor._is_in_memory and not tensor._is_dask:  # The user has asked to keep it unread.
            return tensor._filled(fill, dtype)
        return self._as_configured(labelled_like(tensor._map_samples(fill, self.sample_shape_, dtype), X), X)

    @property
    def _is_coupled(self) -> bool:
        return isinstance(self.estimator_, SDF) and self.estimator_._is_coupled

    def _has_complex_model(self) -> bool:
        return any(map(np.iscomplexobj, getattr(self.estimator_, "factors_", ())))

    def _fill(self, tensor: StoredTensor) -> Array:
        return _filled(tensor, lambda: self._predict(tensor._labelled(None)._unwrapped()))

    def _predict(self, X: Any) -> Any:
        return self.estimator_.inverse_transform(self.estimator_.transform(X))

    def _fill_coupled(self, X: Any) -> Any:
        data, scores = self.estimator_._align(X), self.estimator_.transform(X)
        with_gaps = {name: tensor for name, tensor in data._tensors.items() if not tensor._is_sparse}
        if not all(tensor._is_in_memory for tensor in with_gaps.values()):
            raise ValueError("Coupled data in blocks cannot be filled whole; ask estimator_.models_[name].at(coords).")
        rebuild = partial(self.estimator_._rebuild_set, scores)
        filled = {name: _filled(tensor, partial(rebuild, name)) for name, tensor in with_gaps.items()}
        if isinstance(X, CoupledData):
            return data._with_tensors(data._tensors | {name: DenseTensor(each) for name, each in filled.items()})
        for axis, target in data.labels.items():
            if target is not None and axis in X.coords and not are_equal(own := as_label_array(X[axis]), target):
                X = relocated(X, axis, places_in(target, own, axis), target)
        return X.assign({name: labelled_like(filled[name], X[name].transpose(*data.axes[name])) for name in filled})

    @available_if(lambda self: self.estimator is None or hasattr(self.estimator, "score"))
    def score(self, X: Any, y: Any = None) -> float:
        """Return the decomposition's score: how well it predicts each observed cell from its sample's others."""
        check_is_fitted(self)
        return self.estimator_.score(X if self._is_coupled else self._check_new_data(X)._unwrapped())


def _passed_on(tensor: Container, X: Any) -> Any:
    """Return the data for the inner estimator, which need not be one of this package."""
    return X if (tensor.labels and not is_table(X)) or not tensor._is_in_memory else tensor._unwrapped()


def _filled(tensor: Container, predict: Callable[[], Array]) -> Array:
    values = tensor.to_dense()
    unknown = np.isnan(values)
    return np.where(unknown, predict(), values) if unknown.any() else values.copy()
