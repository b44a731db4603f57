"""Measures of how well a model recovers known factors or hidden cells.

Both are from Acar, Dunlavy, Kolda and Mørup (2011), "Scalable tensor factorizations for incomplete data".
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import column_norms, sum_of_squares
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.tensors._checks import as_floating, refuse_cells

__all__ = ["factor_match_score", "tensor_completion_score"]


def factor_match_score(true: Any, estimated: Any, *, consider_weights: bool = True) -> float:
    """Agreement of two CP models, from 0 to 1, whatever the order, signs and scaling of their columns.

    The score of two components is ``(1 − |λ − λ′| / max(λ, λ′)) · Πₙ |cos(aₙ, a′ₙ)|``. The result is its
    mean over the true components, under the best one-to-one matching (equation 9 of the paper). Surplus
    estimated components are ignored, and a true component left without a partner scores 0.

    Parameters
    ----------
    true, estimated : CPModel, (weights, factors) or list of factor matrices
    consider_weights : bool, default=True
        If False, only the cosines count.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> factors = [np.eye(2), np.eye(2), np.eye(2)]
    >>> factor_match_score(([1, 1], factors), ([1, 2], factors))
    0.75
    """
    first, second = check_cp_model("true", true), check_cp_model("estimated", estimated)
    if first.shape != second.shape:
        raise ValueError(f"true has shape {first.shape} but estimated has shape {second.shape}; they must agree.")
    (weights, columns), (other_weights, other_columns) = _unit_columns(first), _unit_columns(second)
    scores = np.prod([np.abs(a.conj().T @ b) for a, b in zip(columns, other_columns, strict=True)], axis=0)
    if consider_weights:
        smaller, larger = np.minimum.outer(weights, other_weights), np.maximum.outer(weights, other_weights)
        scores *= np.divide(smaller, larger, out=np.ones_like(larger), where=larger > 0)
    return min(1.0, float(scores[linear_sum_assignment(scores, maximize=True)].sum()) / first.rank)


def _unit_columns(model: CPModel) -> CPModel:
    weights, columns = np.abs(model.weights).astype(float), []
    for factor in model.factors:
        peaks = np.abs(factor).max(axis=0).astype(float)  # Divided out first, so that squares cannot overflow.
        factor = factor / np.where(peaks > 0, peaks, 1)
        norms = column_norms(factor)
        weights = weights * peaks * norms
        columns.append(factor / np.where(norms > 0, norms, 1))
    return CPModel(weights, columns)


def tensor_completion_score(true: Any, estimated: Any, missing: Any) -> float:
    """Relative error on the hidden cells, ``‖true − estimated‖ / ‖true‖`` (equation 10); 0 is best.

    Parameters
    ----------
    true : array
    estimated : array of the same shape, or a model
    missing : boolean array of the same shape
        True for the cells that were hidden from the fit, such as ``np.isnan(X)``. Cells whose true value
        is NaN are left out.

    Returns
    -------
    float

    Examples
    --------
    >>> tensor_completion_score([[1, 4]], [[9, 3]], missing=[[False, True]])
    0.25
    """
    true, missing = as_floating("true", true), np.asarray(missing)
    if missing.dtype != bool:
        raise ValueError(f"missing must be boolean, True where a cell was hidden; got dtype {missing.dtype}.")
    model = estimated if hasattr(estimated, "at") and hasattr(estimated, "to_dense") else None
    if model is None and (isinstance(estimated, tuple) or hasattr(estimated, "factors")):
        model = check_cp_model("estimated", estimated)
    estimated = model or as_floating("estimated", estimated)
    if not true.shape == estimated.shape == missing.shape:
        raise ValueError(
            f"true, estimated and missing must have one shape; got {true.shape}, {estimated.shape} and {missing.shape}."
        )
    scored = missing & ~np.isnan(true)
    if not model:
        refuse_cells(scored & ~np.isfinite(estimated), "estimated is not finite", "Pass the completed tensor.")
    refuse_cells(scored & np.isinf(true), "true is infinite", "Use NaN where the truth is unknown.")
    target: Array = true[scored]
    peak = np.abs(target).max(initial=0)
    if peak == 0:
        raise ValueError("missing selects no cell with a nonzero true value, so the relative error is undefined.")
    guess = model.at(np.nonzero(scored)) if model else estimated[scored]
    return float(np.sqrt(sum_of_squares((target - guess) / peak) / sum_of_squares(target / peak)))
