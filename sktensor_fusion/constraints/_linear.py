"""Constraints on the span of a factor's columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.constraints._base import AxisRules, Projection
from sktensor_fusion.constraints._curves import BasisCurve
from sktensor_fusion.constraints._matrix import inverse_root, inverse_root_change
from sktensor_fusion.constraints._structure import Hint, Structure
from sktensor_fusion.kernels._products import column_norms


class Orthogonal(Projection, Structure):
    """The columns are orthonormal. On even one axis, this keeps components from diverging.

    As a structure, it is the polar factor ``z (zᴴ z)^(−1/2)`` of its variable.
    """

    _is_real_only = False
    _needs_matrix = _is_column_wise = True
    _is_scale_free = _is_scalable = False
    _is_sign_free = True

    def _restrict(self, rules: AxisRules) -> None:
        super()._restrict(rules)
        rules.max_rank = rules.size
        self.variable_shape((rules.size, rules.rank))

    def variable_shape(self, shape: Shape) -> Shape:
        if shape[1] > shape[0]:
            raise ValueError(f"an axis of length {shape[0]} cannot have {shape[1]} Orthogonal columns")
        return shape

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return inputs[0]

    def expand(self, z: Array) -> Array:
        left, _, right = np.linalg.svd(z, full_matrices=False)
        return left @ right

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        gram = z.conj().T @ z
        return dz @ inverse_root(gram) + 2 * z @ inverse_root_change(gram, z.conj().T @ dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        gram = z.conj().T @ z
        return dx @ inverse_root(gram) + 2 * z @ inverse_root_change(gram, z.conj().T @ dx)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self.expand(target)

    def _project(self, target: Array, metric: Array, rules: AxisRules) -> Array:
        return self.expand(target * metric)


class LinearBasis(Projection, BasisCurve):
    """Each column is a combination of given columns, as in CANDELINC (Carroll, Pruzansky and Kruskal, 1980).

    As a structure, its variable holds the coefficients.

    Parameters
    ----------
    basis : array of shape (size, n_columns), or callable
        For instance splines or a design matrix. It need not be orthogonal or of full rank. A callable maps
        a vector of points to such an array, so that the columns can be evaluated anywhere.
    points : array of shape (size,), optional
        Where the axis's indices lie, for a callable; 0, 1, 2, … by default.
    """

    _is_real_only = False
    _is_sign_free = _can_be_nonnegative = True
    _along_axis = "basis", "points"

    @property
    def _follows_order(self) -> bool:
        return callable(self.basis) and self.points is None

    def __init__(self, basis: Any, points: Any = None) -> None:
        self.basis = basis
        self.points = points
        self._check_parameters()

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if not callable(self.basis):
            _checked_basis(self.basis)

    def _basis(self, points: Array) -> Array:
        if not callable(self.basis) and points is not self._grid:
            raise ValueError("A LinearBasis given as an array has values only on the grid; give it a callable.")
        basis = _checked_basis(self.basis(points) if callable(self.basis) else self.basis)
        if len(basis) != len(points):
            raise ValueError(f"LinearBasis has {len(basis)} rows, but the axis has length {len(points)}")
        return basis

    def variable_shape(self, shape: Shape) -> Shape:
        bound = self if hasattr(self, "_grid") else self._bind(shape)[0]
        return bound._basis(bound._grid).shape[1], shape[1]

    def _restrict(self, rules: AxisRules) -> None:
        bound = self._bind((rules.size, rules.rank))[0]
        basis = bound._basis(bound._grid)
        super()._restrict(rules)
        self._span = orth(basis / np.maximum(column_norms(basis), 1e-300))

    def _project(self, target: Array, metric: Array, rules: AxisRules) -> Array:
        coefficients = self._span.conj().T @ target
        if not rules.is_bounded:
            return self._span @ coefficients
        # The multipliers of the bounds solve a nonnegative least-squares problem.
        multipliers = np.column_stack([nnls(self._span.T, -c, maxiter=30 * rules.size)[0] for c in coefficients.T])
        return np.maximum(self._span @ (coefficients + self._span.T @ multipliers), 0)


def _checked_basis(values: Any) -> Array:
    basis = as_floating("basis", values) * np.float64(1)
    if basis.ndim != 2 or not np.isfinite(basis).all() or not basis.any():
        raise ValueError(f"LinearBasis needs a finite, nonzero matrix; got an array of shape {basis.shape}.")
    return basis
