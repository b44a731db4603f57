"""What every estimator in the package shares: its input contract, and all-or-nothing fitting."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.tensors._input import Tensor, check_tensor

NO_OBSERVED_CELL = "X has no observed cell: all are NaN, masked, unlisted or of weight 0."


class TensorEstimator(BaseEstimator):
    sample_shape_: Shape

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = tags.input_tags.sparse = True
        if tags.transformer_tags:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_training_data(self, X: Any) -> tuple[Tensor, dict[str, Any]]:
        """Return the checked data, and the attributes that describe it, to be passed to `_commit`."""
        tensor, stand_in = check_tensor(X), BaseEstimator()
        validate_data(stand_in, X, skip_check_array=True, ensure_2d=False)
        return tensor, vars(stand_in) | {"n_features_in_": tensor.shape[1], "sample_shape_": tensor.shape[1:]}

    def _commit(self, attributes: dict[str, Any]) -> None:
        """Replace the fitted state in one go, so that a fit that fails or is interrupted changes nothing."""
        kept = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        self.__dict__ = kept | attributes

    def _check_new_data(self, X: Any, check_names: bool = True) -> Tensor:
        check_is_fitted(self)
        if check_names:
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        tensor, expected = check_tensor(X), self.sample_shape_
        if tensor.shape[1:] != expected:
            message = f"X has shape {tensor.shape}, so samples of shape {tensor.shape[1:]}, but "
            message += f"{type(self).__name__} was fitted on samples of shape {expected}."
            if tensor.shape == expected:
                message += " For a single sample, pass X[None]."
            elif tensor.ndim == 2 and len(expected) == 1:
                message += f" X has {tensor.shape[1]} features, but {type(self).__name__} is expecting "
                message += f"{expected[0]} features as input."
            raise ValueError(message)
        return tensor


class TensorToTensor(TransformerMixin, TensorEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step whose output is a tensor, which no data frame can hold."""

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept the setting of a pipeline, and leave the output as it is."""
        return self


def warn_of_empty_slices(axis: int | str, is_empty: Array, fallback: str) -> None:
    indices = np.flatnonzero(is_empty)
    if len(indices):
        listed = ", ".join(map(str, indices[:10])) + (f" and {len(indices) - 10} more" if len(indices) > 10 else "")
        warn(f"X has no observed cell on axis {axis!r} at index {listed}. {fallback}", EmptySliceWarning)
