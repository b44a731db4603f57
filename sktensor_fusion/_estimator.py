"""What every estimator in the package shares: its input contract, its runs, and all-or-nothing fitting."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktensor_fusion._capacity import require_memory
from sktensor_fusion._optimize._driver import Problem, Solver, Stopping
from sktensor_fusion._optimize._restarts import Runs, Starter, run_from_each
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._parameters import DictParameters
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import check_flag, check_integer, check_number, check_option, is_integer, warn
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.tensors._align import align
from sktensor_fusion.tensors._input import check_any_tensor, check_tensor
from sktensor_fusion.tensors._labels import Labels, labels_of, table_labels, with_sample_labels

NO_OBSERVED_CELL = "X has no observed cell: all are NaN, masked, unlisted or of weight 0."


class TensorEstimator(BaseEstimator):
    sample_shape_: Shape
    axis_labels_: Labels | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = tags.input_tags.sparse = True
        if tags.transformer_tags:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _reads_blocks(self) -> bool:
        return True

    def _checked(self, X: Any) -> Any:
        return check_any_tensor(X) if self._reads_blocks() else check_tensor(X)

    def _check_training_data(self, X: Any) -> tuple[Any, dict[str, Any]]:
        """Return the checked data, and the attributes that describe it, to be passed to `_commit`."""
        tensor, stand_in = self._checked(X), BaseEstimator()
        require_memory(sum(tensor.shape), np.dtype(float), f"A model of shape {tensor.shape}", "Drop unused indices.")
        validate_data(stand_in, X, skip_check_array=True, ensure_2d=False)
        described = {"n_features_in_": tensor.shape[1], "sample_shape_": tensor.shape[1:]}
        return tensor, vars(stand_in) | described | {"axis_labels_": labels_of(X) or table_labels(X)}

    def _input_attributes(self) -> dict[str, Any]:
        """Return what `_check_training_data` found, to be committed again after more data."""
        names = "sample_shape_", "n_features_in_", "feature_names_in_"
        kept = {name: value for name, value in vars(self).items() if name in names}
        return kept | {"axis_labels_": with_sample_labels(self.axis_labels_, None)}

    def _commit(self, attributes: dict[str, Any]) -> None:
        """Replace the fitted state in one go, so that a fit that fails or is interrupted changes nothing."""
        kept = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        self.__dict__ = kept | attributes

    def _aligned(self, X: Any) -> Any:
        """Put labelled data in the order of the training data."""
        check_is_fitted(self)
        if not labels_of(X) and (hasattr(self, "feature_names_in_") or not hasattr(X, "iloc")):
            return X
        return align(X, self.axis_labels_, allow_absent=self.__sklearn_tags__().input_tags.allow_nan)

    def _check_new_data(self, X: Any, check_names: bool = True) -> Any:
        X = self._aligned(X)
        if check_names:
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
        return tensor


class IterativeEstimator(DictParameters, TensorEstimator):
    """An estimator that runs a solver from one start or several."""

    init: Any
    n_init: int
    max_iter: int
    tol: float
    warm_start: bool
    n_jobs: int | None
    random_state: Seed
    verbose: int

    _named_starts: ClassVar[tuple[str, ...]] = "auto", "svd", "gevd", "random"

    def _check_parameters(self) -> None:
        check_integer("n_init", self.n_init)
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol)
        check_flag("warm_start", self.warm_start)
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, minimum=0)
        if isinstance(self.init, str):
            check_option("init", self.init, self._named_starts)
        if not (self.n_jobs is None or (is_integer(self.n_jobs) and self.n_jobs)):
            raise ValueError(f"n_jobs must be None or a nonzero integer; got {self.n_jobs!r}.")

    def _run(
        self,
        problem: Problem,
        solver: Solver,
        named: Callable[..., Start],
        given: Starter | None,
        rng: np.random.Generator,
    ) -> Runs:
        """Make ``n_init`` runs. ``named`` is a `Starter` once given a name, the solver and the stopping rule."""
        stopping = Stopping(self.max_iter, self.tol)
        starters = [given or partial(named, self.init, solver, stopping)]
        starters += [partial(named, "random", solver, stopping)] * (self.n_init - 1)
        runs = run_from_each(starters, problem, solver, stopping, rng, self.n_jobs, bool(self.verbose))
        if stopping.tol > 0 and not runs.best.run.converged:
            warn(
                f"{type(self).__name__} reached max_iter={stopping.max_iter} before meeting tol={stopping.tol:g}. "
                "Raise max_iter or tol; slow convergence can also mean that the rank is too high.",
                ConvergenceWarning,
            )
        return runs


class TensorToTensor(OneToOneFeatureMixin, TransformerMixin, TensorEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step whose output is a tensor, which no data frame can hold. Its features are those of axis 1."""

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept the setting of a pipeline, and leave the output as it is."""
        return self


def warn_of_empty_slices(axis: int | str, is_empty: Array, fallback: str) -> None:
    indices = np.flatnonzero(is_empty)
    if len(indices):
        listed = ", ".join(map(str, indices[:10])) + (f" and {len(indices) - 10} more" if len(indices) > 10 else "")
        warn(f"X has no observed cell on axis {axis!r} at index {listed}. {fallback}", EmptySliceWarning)
