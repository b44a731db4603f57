"""The CP model."""

from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import warn
from sktensor_fusion.kernels._entries import check_coords
from sktensor_fusion.kernels._products import as_matrices, check_factors, cp_at, cp_to_dense


class CPModel(NamedTuple):
    """The tensor ``Σᵣ weights[r] · factors[0][:, r] ∘ factors[1][:, r] ∘ …``.

    It unpacks as ``(weights, factors)``, which is what TensorLy and TLViz take.

    Examples
    --------
    >>> import numpy as np
    >>> model = CPModel(np.array([2.0]), [np.array([[1.0], [3.0]]), np.array([[1.0], [10.0]])])
    >>> model.to_dense()
    array([[ 2., 20.],
           [ 6., 60.]])
    >>> model.at([[1], [0]])
    array([6.])
    """

    weights: Array
    """Of shape (rank,). In a model that you build, None stands for ones."""
    factors: list[Array]
    """One matrix of shape (size, rank) per axis."""

    @property
    def shape(self) -> Shape:
        """The shape of the tensor."""
        return tuple(len(factor) for factor in self.factors)

    @shape.setter
    def shape(self, shape: Shape) -> None:
        # TensorLy's cp_mode_dot writes into the factors, and then states the shape that they have.
        if tuple(shape) != self.shape:
            raise AttributeError("The shape of a CPModel follows from its factors, and cannot be set.")
        warn(
            "cp_mode_dot has changed this model in place. If it is the model_ of an estimator, fit that again before "
            "using it. Pass copy=True to leave the model as it is.",
            UserWarning,
        )

    @property
    def rank(self) -> int:
        """The number of components."""
        return check_factors(self.factors)

    def to_dense(self) -> Array:
        """Return the whole tensor."""
        return cp_to_dense(_with_weights(self))

    def at(self, coords: Any) -> Array:
        """Return the values at ``coords``, of shape (order, entries), without forming the tensor."""
        return cp_at(_with_weights(self), check_coords(coords, self.shape))

    def cp_copy(self) -> Any:
        """Return a copy as TensorLy's ``CPTensor``, which its functions are free to change."""
        from tensorly.cp_tensor import CPTensor  # It would slow down the import of the package.

        weights = None if self.weights is None else np.array(self.weights)
        return CPTensor((weights, [np.array(factor) for factor in self.factors]))


def _with_weights(model: CPModel) -> list[Array]:
    first, *others = as_matrices(model.factors)
    if model.weights is None:
        return [first, *others]
    if np.shape(model.weights) != (model.rank,):
        raise ValueError(f"The model has weights of shape {np.shape(model.weights)} for {model.rank} components.")
    return [first * model.weights, *others]


def is_weighted_model(model: Any) -> bool:
    """Tell ``(weights, factors)`` from a list of factors."""
    parts = list(model)
    return len(parts) == 2 and (parts[0] is None or np.ndim(parts[0]) == 1)


def check_cp_model(name: str, model: Any) -> CPModel:
    """Accept ``(weights, factors)`` in any wrapping, or a list of factors."""
    if isinstance(model, str) or not (np.iterable(model) and len(list(model)) > 1):
        raise ValueError(f"{name} must be a CP model (weights, factors) or a list of factor matrices; got {model!r}.")
    weights, factors = model if is_weighted_model(model) else (None, model)
    factors = [as_floating(name, factor) for factor in factors]
    try:
        rank = check_factors(factors)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    weights = np.ones(rank) if weights is None else as_floating(name, weights)
    if weights.shape != (rank,):
        raise ValueError(f"{name} has {len(weights)} weights for {rank} components.")
    if not all(np.isfinite(array).all() for array in (weights, *factors)):
        raise ValueError(f"{name} contains NaN or infinity; a model must be finite.")
    return CPModel(weights, factors)
