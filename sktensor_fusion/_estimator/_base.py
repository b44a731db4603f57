"""What every estimator in the package shares: its input contract, and all-or-nothing fitting."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import Any, ClassVar, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktensor_fusion._capacity import require_memory
from sktensor_fusion._estimator._attributes import Attributes, InputAttributes
from sktensor_fusion._foreign import inner_array, is_table
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.tensors._align import align
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._input import check_any_tensor
from sktensor_fusion.tensors._labels import AxisNote, Labels, labels_of
from sktensor_fusion.tensors._reading import check_tensor
from sktensor_fusion.tensors._sentinels import warn_if_zero_has_moved, warn_of_sentinels

_CELLS_TO_SCREEN = 2**14
"""In new data, few enough to cost an update of a stream nothing."""


class TensorEstimator(BaseEstimator):
    sample_shape_: Shape
    axis_labels_: Labels | None
    _axis_notes: Mapping[Hashable, AxisNote]
    _is_decomposition: ClassVar[bool] = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = tags.input_tags.sparse = True
        if tags.transformer_tags:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _reads_blocks(self) -> bool:
        return True

    def _checked(self, X: Any) -> Container:
        return check_any_tensor(X) if self._reads_blocks() else check_tensor(X)

    def _check_training_data(self, X: Any) -> tuple[Container, InputAttributes]:
        """Return the checked data, and the attributes that describe it, to be passed to `_commit`."""
        tensor, stand_in = self._checked(X), BaseEstimator()
        require_memory(sum(tensor.shape), np.dtype(float), f"A model of shape {tensor.shape}", "Drop unused indices.")
        validate_data(stand_in, X, skip_check_array=True, ensure_2d=False)
        warn_of_sentinels("X", tensor)
        warn_if_zero_has_moved("X", tensor)
        names, notes = vars(stand_in).get("feature_names_in_"), dict(tensor._notes.axes)
        return tensor, InputAttributes(tensor.shape[1], tensor.shape[1:], tensor.labels, notes, names)

    def _inputs(self) -> InputAttributes:
        """Return what `_check_training_data` found, to be committed again after more data."""
        names = vars(self).get("feature_names_in_")
        return InputAttributes(self.sample_shape_[0], self.sample_shape_, self.axis_labels_, self._axis_notes, names)

    def _commit(self, *records: Attributes) -> None:
        """Replace the fitted state in one go, so that a fit that fails or is interrupted changes nothing."""
        state = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        for record in records:
            state |= record.by_name()
        self.__dict__ = state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take what a pickle or a saved file holds. A parameter that its release lacked gets its default."""
        super().__setstate__(_defaults(cast(type, type(self))) | self._upgraded(dict(state)))

    @classmethod
    def _upgraded(cls, state: dict[str, Any]) -> dict[str, Any]:
        """Bring the stored state of any earlier release up to date."""
        if "axis_labels_" in state:
            state.setdefault("_axis_notes", {})
        return state

    def _model_labels(self) -> Labels | None:
        """Return the labels of the axes of ``model_``, if those are axes of the training data."""
        return None

    def _has_scikit_learns_names(self, X: Any) -> bool:
        """Whether scikit-learn is to check the columns of ``X``, as it does from one data frame to another."""
        return is_table(X) and hasattr(self, "feature_names_in_")

    def _aligned(self, X: Any) -> Any:
        """Put labelled data in the order of the training data."""
        check_is_fitted(self)
        if self._has_scikit_learns_names(X):
            return X
        return align(X, self.axis_labels_, allow_absent=self.__sklearn_tags__().input_tags.allow_nan)

    def _check_new_data(self, X: Any, check_names: bool = True) -> Container:
        X = self._aligned(X)
        is_matched = _labels_features(self.axis_labels_) and _labels_features(labels_of(X))
        if check_names and (self._has_scikit_learns_names(X) or not is_matched):
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        tensor, expected = self._checked(X), self.sample_shape_
        if tensor.shape[1:] != expected:
            message = f"X has shape {tensor.shape}, so samples of shape {tensor.shape[1:]}, but "
            message += f"{type(self).__name__} was fitted on samples of shape {expected}."
            if tensor.shape == expected:
                message += " For a single sample, pass X[None]."
            elif tensor.ndim == 2 and len(expected) == 1:
                message += f" X has {tensor.shape[1]} features, but {type(self).__name__} is expecting "
                message += f"{expected[0]} features as input."
            raise ValueError(message)
        warn_of_sentinels("X", tensor, _CELLS_TO_SCREEN)
        return tensor


def _labels_features(labels: Labels | None) -> bool:
    return any(own is not None for own in list((labels or {}).values())[1:2])


@cache
def _defaults(kind: type) -> dict[str, Any]:
    parameters = inspect.signature(kind).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


class TensorToTensor(OneToOneFeatureMixin, TransformerMixin, TensorEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step whose output is a tensor, which no data frame can hold. Its features are those of axis 1."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(auto_wrap_output_keys=None, **options)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept the setting of a pipeline, and leave the output as it is."""
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit to ``X``, and return it transformed."""
        return self.fit(X).transform(X)

    def _as_configured(self, result: Any, X: Any) -> Any:
        """Only a dense matrix follows scikit-learn's global ``transform_output``."""
        is_matrix = isinstance(inner_array(result), np.ndarray) and result.ndim == 2
        return _Output(result, self.get_feature_names_out).transform(X) if is_matrix else result


class _Output(TransformerMixin):
    """Lets scikit-learn wrap a result as it is configured to."""

    def __init__(self, result: Array, get_feature_names_out: Callable[[], Array]) -> None:
        self.result, self._names = result, get_feature_names_out

    def get_feature_names_out(self) -> Array:
        return self._names()

    def transform(self, X: Any) -> Array:
        return self.result
