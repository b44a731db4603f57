"""Constraints on the span of a factor's columns."""

from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules, Projection
from sktensor_fusion.kernels._products import column_norms
from sktensor_fusion.tensors._checks import as_floating


class Orthogonal(Projection):
    """The columns are orthonormal. On even one axis, this keeps components from diverging."""

    _is_real_only = False
    _is_scale_free = False
    _is_sign_free = True

    def _restrict(self, rules: AxisRules) -> None:
        super()._restrict(rules)
        rules.max_rank = rules.size
        if rules.rank > rules.size:
            raise ValueError(f"an axis of length {rules.size} cannot have {rules.rank} Orthogonal columns")

    def _check_rules(self, rules: AxisRules) -> None:
        if rules.pinned is not None or rules.is_bounded:
            raise ValueError("Orthogonal does not combine with NonNegative, Bounds or Fixed")

    def _project(self, target: Array, metric: Array, rules: AxisRules) -> Array:
        left, _, right = np.linalg.svd(target * metric, full_matrices=False)
        return left @ right


class LinearBasis(Projection):
    """Each column is a combination of given columns, as in CANDELINC (Carroll, Pruzansky and Kruskal, 1980).

    Parameters
    ----------
    basis : array of shape (size, n_columns)
        For instance splines, polynomials or a design matrix. It need not be orthogonal or of full rank.
    """

    _is_real_only = False
    _is_sign_free = True

    def __init__(self, basis: Any) -> None:
        self.basis = basis
        self._check_parameters()

    def _check_parameters(self) -> None:
        basis = as_floating("basis", self.basis)
        if basis.ndim != 2 or not np.isfinite(basis).all() or not basis.any():
            raise ValueError(f"LinearBasis needs a finite, nonzero matrix; got an array of shape {basis.shape}.")

    def _restrict(self, rules: AxisRules) -> None:
        basis = as_floating("basis", self.basis) * np.float64(1)
        if len(basis) != rules.size:
            raise ValueError(f"LinearBasis has {len(basis)} rows, but the axis has length {rules.size}")
        super()._restrict(rules)
        self._span = orth(basis / np.maximum(column_norms(basis), 1e-300))

    def _project(self, target: Array, metric: Array, rules: AxisRules) -> Array:
        coefficients = self._span.conj().T @ target
        if not rules.is_bounded:
            return self._span @ coefficients
        # The multipliers of the bounds solve a nonnegative least-squares problem.
        multipliers = np.column_stack([nnls(self._span.T, -c, maxiter=30 * rules.size)[0] for c in coefficients.T])
        return np.maximum(self._span @ (coefficients + self._span.T @ multipliers), 0)
