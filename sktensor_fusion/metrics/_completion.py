"""How well a model recovers hidden cells (Acar, Dunlavy, Kolda and Mørup, 2011)."""

from typing import Any

import numpy as np

from sktensor_fusion._fit._labelled_models import plain_model
from sktensor_fusion._foreign import is_instance, is_table
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.metrics._input import FittedModel
from sktensor_fusion.models._cp import check_cp_model
from sktensor_fusion.tensors._align import align
from sktensor_fusion.tensors._arguments import arranged, indices_of
from sktensor_fusion.tensors._checks import refuse_cells
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._labels import labels_of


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
    like = next((each for each in (true, estimated, missing) if labels_of(each)), true)
    estimated, missing = _in_order_of(like, "estimated", estimated), _in_order_of(like, "missing", missing)
    true, missing = as_floating("true", _values(true)), np.asarray(missing)
    if missing.dtype != bool:
        raise ValueError(f"missing must be boolean, True where a cell was hidden; got dtype {missing.dtype}.")
    model = estimated if isinstance(estimated, FittedModel) else None
    if model is None and (isinstance(estimated, tuple) or is_instance(estimated, "tensorly.cp_tensor", "CPTensor")):
        model = check_cp_model("estimated", estimated)
    estimated = model or as_floating("estimated", _values(estimated))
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


def _values(tensor: Any) -> Any:
    return tensor.to_dense() if isinstance(tensor, Container) else tensor


def _in_order_of(like: Any, name: str, given: Any) -> Any:
    if is_table(given) or is_table(like):
        given = arranged(name, given, *indices_of(like))
    else:
        given = align(given, labels_of(like), samples=True)
    return plain_model(name, given, indices_of(like))
