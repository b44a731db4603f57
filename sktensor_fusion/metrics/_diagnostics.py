"""How well a model suits the data that it was fitted on. Only the known cells count, with their weights."""

import math
from typing import Any

import numpy as np

from sktensor_fusion._fit._cores import best_cores
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_option, warn
from sktensor_fusion.kernels._products import squared_magnitude, without
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._unfolding import multiply_axes, unfold
from sktensor_fusion.metrics._input import FittedModel, as_cp_model, as_model, axis_number, training_tensor
from sktensor_fusion.metrics._matching import with_unit_columns
from sktensor_fusion.models import BlockTermModel, CPModel, ProfileModel, TuckerModel
from sktensor_fusion.models._block_terms import tucker_as_cp
from sktensor_fusion.models._layout import TermLayout
from sktensor_fusion.tensors._container import Container

MAX_CORE_WITH_GAPS = 4096
_NOTICEABLE_SHARE = 0.01


class NoCoreError(ValueError):
    pass


@single_threaded_blas()
def core_consistency(model: Any, X: Any) -> float:
    """Return how nearly the best Tucker core for a CP model's factors is diagonal, in percent (Bro and Kiers, 2003).

    It is ``100 · (1 − ‖G − I‖² / rank)``, with the weights in the first factor. Near 100 the model is appropriate;
    it falls steeply, often below 0, when there are too many components. With gaps or weights ``G`` is the exact
    weighted least-squares core, of at most 4,096 entries. If an axis is shorter than the rank, even an exact model
    reaches only ``100 · length / rank``.

    Parameters
    ----------
    model : fitted CP estimator or CP model, of order 3 or more
    X : tensor
        The training data.

    Returns
    -------
    float

    Examples
    --------
    >>> from sktensor_fusion import CPD
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((20, 15, 10), 3, noise=0.1, random_state=0)
    >>> round(core_consistency(CPD(3, random_state=0).fit(X), X))
    100
    """
    cp = as_model("model", model)
    if not isinstance(cp, CPModel) or len(cp.shape) < 3:
        raise NoCoreError("core_consistency needs a CP model of order 3 or more.")
    data, unit = _data(training_tensor(model, X), cp)
    signs, (sizes, columns) = np.sign(cp.weights), with_unit_columns(cp)
    factors = [columns[0] * (signs * sizes / unit), *columns[1:]]
    bases = [_column_space(factor) for factor in factors]
    if not all(basis.size for basis in bases):
        return 0.0
    inverses = [np.linalg.pinv(basis.conj().T @ factor) for basis, factor in zip(bases, factors, strict=True)]
    core = multiply_axes(_best_core(data, bases).astype(np.result_type(*inverses, data.dtype)), inverses)
    core[(np.arange(cp.rank),) * core.ndim] -= 1
    return float(100 * (1 - squared_magnitude(core).sum() / cp.rank))


def _best_core(data: InputData, bases: list[Array]) -> Array:
    if data.is_complete:
        return data.core_for(bases)
    ranks = [basis.shape[1] for basis in bases]
    if math.prod(ranks) > MAX_CORE_WITH_GAPS:
        raise NoCoreError(f"With gaps or weights, a core of shape {tuple(ranks)} is too large to solve for.")
    factors = [basis.astype(np.promote_types(data.dtype, float)) for basis in bases]
    return best_cores(data, TermLayout(np.array([ranks]), [None]), factors).reshape(ranks)


def explained_variance(model: Any, X: Any, *, method: str = "alone") -> Array:
    """Return a share of the data's sum of squares for each component or block term. Nothing is centred.

    Parameters
    ----------
    model : fitted decomposition or its model
        A Tucker model is one term.
    X : tensor
        The training data.
    method : {"alone", "apportioned"}, default="alone"
        ``"alone"`` gives each component's own sum of squares. Components overlap, so these shares do not add up to the
        model's, which is ``1 − relative_error_ ** 2``. If components partly cancel, one can even exceed the model's,
        and that gives a warning. ``"apportioned"`` divides the model's share among the components in proportion to
        those, and is the one to report.

    Returns
    -------
    array of shape (n_components,)

    Examples
    --------
    >>> from sktensor_fusion import CPD
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((20, 15, 10), 3, noise=0.5, random_state=0)
    >>> cp = CPD(3, random_state=0).fit(X)
    >>> shares = explained_variance(cp, X, method="apportioned")
    >>> bool(abs(shares.sum() - (1 - cp.relative_error_**2)) < 1e-9)
    True
    """
    check_option("method", method, ("alone", "apportioned"))
    alone, whole = variance_shares(model, X)
    if method == "apportioned":
        return alone * (max(whole, 0) / (alone.sum() or 1))
    if alone.max() > whole + _NOTICEABLE_SHARE and len(alone) > 1:
        warn(
            f"Component {alone.argmax()} on its own has {alone.max():.2f} of the data's sum of squares, but the whole "
            f"model explains only {whole:.2f}, so this is no share of what is explained. For shares that add up to the "
            "model's, pass method='apportioned'.",
            UserWarning,
        )
    return alone


@single_threaded_blas()
def variance_shares(model: Any, X: Any) -> tuple[Array, float]:
    """Return the share of the data's sum of squares that each component has, and that which the model explains."""
    fitted, tensor = as_model("model", model), training_tensor(model, X)
    data, unit = _data(tensor._flattened() if isinstance(fitted, ProfileModel) else tensor, fitted)
    parts, squares = _parts(fitted, unit), []
    for factors in parts:
        equations = data.normal_equations(factors, 0)
        if isinstance(fitted, BlockTermModel | TuckerModel):
            squares.append(np.vdot(factors[0], equations.times(factors[0])).real)
        else:
            squares.extend(np.sum(equations.diagonal() * squared_magnitude(factors[0]), axis=0))
    if len(parts) == 1:
        error = data.error_from(equations, parts[0], 0)
    else:
        error = data.squared_error([np.hstack(each) for each in zip(*parts, strict=True)])
    total = data.sum_of_squares or 1
    return np.array(squares) / total, (data.sum_of_squares - error) / total


def slice_leverage(model: Any, axis: Any = 0) -> Array:
    """Return how far each index of an axis determines its factor: the diagonal of ``A A⁺``.

    The values lie between 0 and 1 and add up to the rank of ``A``. Near 1, a component serves that index alone.

    Parameters
    ----------
    model : fitted decomposition or its model
    axis : int or name, default=0

    Returns
    -------
    array with a number for each index
    """
    fitted, number = as_model("model", model), axis_number(model, axis)
    if isinstance(fitted, ProfileModel):
        factor = unfold(fitted.profiles, number) if number else fitted.contributions
    elif isinstance(fitted, BlockTermModel):
        factor = np.hstack([term.factors[number] for term in fitted.terms])
    else:
        factor = fitted.factors[number] * (fitted.weights != 0 if isinstance(fitted, CPModel) else 1)
    columns = with_unit_columns(CPModel(np.ones(factor.shape[1]), [factor])).factors[0]
    return squared_magnitude(_column_space(columns)).sum(axis=1)


@single_threaded_blas()
def slice_residuals(model: Any, X: Any, axis: Any = 0) -> Array:
    """Return the root-mean-square residual at each index of an axis, or NaN where no cell is known.

    Parameters
    ----------
    model : fitted decomposition or its model
    X : tensor
        The training data. For new samples, use the estimator's ``score_samples``.
    axis : int or name, default=0

    Returns
    -------
    array with a number for each index
    """
    fitted, tensor, number = as_model("model", model), training_tensor(model, X), axis_number(model, axis, X=X)
    is_flat = isinstance(fitted, ProfileModel)
    moved = min(number, 1) if is_flat else number
    data, unit = _data((tensor._flattened() if is_flat else tensor)._with_first(moved), fitted)
    factors = [np.hstack(each) for each in zip(*_parts(fitted, unit), strict=True)]
    errors = data.sample_errors([factors[moved], *without(factors, moved)])
    cells = data.slice_density(0) * (data.size / len(errors))
    if is_flat and number:
        errors, cells = (unfold(each.reshape(fitted.shape[1:]), number - 1).sum(axis=1) for each in (errors, cells))
    return np.sqrt(errors / np.where(cells > 0, cells, np.nan)) * unit


def _data(tensor: Container, model: FittedModel) -> tuple[InputData, float]:
    is_complex = any(np.iscomplexobj(factor) for part in _parts(model, 1.0) for factor in part)
    data, units = as_data(tensor._as_complex() if is_complex else tensor)
    return data, units.value


def _parts(model: FittedModel, unit: float) -> list[list[Array]]:
    """Write the model, in the given unit, as the factors of one CP model for each term."""
    if isinstance(model, BlockTermModel):
        parts = [tucker_as_cp(*term, 0) for term in model.terms]
    elif isinstance(model, TuckerModel):
        parts = [tucker_as_cp(*model, 0)]
    else:
        weights, (first, *rest) = as_cp_model("model", model)
        parts = [[first * weights.astype(np.result_type(weights, float)), *rest]]
    dtype = np.result_type(float, *(factor for part in parts for factor in part))
    return [[first.astype(dtype) / unit, *(each.astype(dtype) for each in rest)] for first, *rest in parts]


def _column_space(matrix: Array) -> Array:
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-12 * values[0]]
