"""Diagnostics take a fitted estimator or just its model."""

from typing import Any, TypeAlias

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._estimator._base import TensorEstimator
from sktensor_fusion._fit._labelled_models import factor_labels, plain_model
from sktensor_fusion._foreign import is_table
from sktensor_fusion._validation import check_axis, is_integer
from sktensor_fusion.models import BlockTermModel, CPModel, ProfileModel, TuckerModel
from sktensor_fusion.models._cp import check_cp_model
from sktensor_fusion.tensors._align import align
from sktensor_fusion.tensors._arguments import Index, arranged
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._coupled import is_coupled
from sktensor_fusion.tensors._input import check_any_tensor
from sktensor_fusion.tensors._labels import Labels, labels_of
from sktensor_fusion.tensors._reading import check_tensor

FittedModel: TypeAlias = CPModel | TuckerModel | BlockTermModel | ProfileModel


def as_model(name: str, given: Any) -> FittedModel:
    if isinstance(given, BaseEstimator):
        check_is_fitted(given)
        if not hasattr(given, "model_"):
            raise ValueError(f"{name} must be a decomposition or its model_; got {type(given).__name__}.")
        given = given.model_
    given = plain_model(name, given)
    return given if isinstance(given, TuckerModel | BlockTermModel | ProfileModel) else check_cp_model(name, given)


def as_cp_model(name: str, given: Any) -> CPModel:
    """A receptor model counts as that of a matrix, whose rows are the flattened samples."""
    model = as_model(name, given)
    if isinstance(model, ProfileModel):
        return check_cp_model(name, [model.contributions, model.profiles.reshape(len(model.profiles), -1).T])
    if not isinstance(model, CPModel):
        raise ValueError(f"{name} must be a CP model; the columns of a {type(model).__name__} are not unique.")
    return model


def training_tensor(given: Any, X: Any) -> Container:
    """Return ``X`` with its labels in the order of the model's indices."""
    if is_coupled(X):
        raise ValueError("X holds several data sets; pass one of them, X[name], with its model sdf.models_[name].")
    model = as_model("model", given)
    shape, check = model.shape, check_tensor if isinstance(model, ProfileModel) else check_any_tensor
    labels = model_labels(given)
    if is_table(X) and labels:
        X = arranged("X", X, *map(Index, labels, labels.values()))
    tensor = check(X if is_table(X) else align(X, labels, samples=True))
    if tensor.shape != shape:
        raise ValueError(f"X has shape {tensor.shape}, but the model has {shape}; pass the data that it was fitted on.")
    return tensor


def model_labels(given: Any) -> Labels | None:
    """Return those of the axes of an estimator's ``model_``, or of a model whose factors are tables."""
    return given._model_labels() if isinstance(given, TensorEstimator) else factor_labels(given)


def axis_number(given: Any, axis: Any, name: str = "axis", X: Any = None) -> int:
    """Take a number, or a name that the estimator knows or, failing that, its data ``X``."""
    names = list(model_labels(given) or labels_of(X) or ())
    if not is_integer(axis):
        if axis not in names:
            raise ValueError(f"{name} must be a number{f' or one of {names}' * bool(names)}; got {axis!r}.")
        axis = names.index(axis)
    return check_axis(name, axis, len(as_model("model", given).shape))
