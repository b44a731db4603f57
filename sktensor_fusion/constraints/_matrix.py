"""Structures that are functions of a matrix as a whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsmr

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_integer
from sktensor_fusion.constraints._structure import Hint, LinearStructure, Structure
from sktensor_fusion.kernels._products import column_norms


class LinearMap(LinearStructure):
    """Any linear map: the factor's entries in C order are ``operator @ z``, and the variable is a vector.

    Parameters
    ----------
    operator : array, SciPy sparse array or LinearOperator of shape (factor's size, variable's size)
    """

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self._check_parameters()

    def _check_parameters(self) -> None:
        if len(getattr(self.operator, "shape", ())) != 2:
            raise ValueError("LinearMap needs a two-dimensional array, sparse array or LinearOperator.")
        if isinstance(self.operator, np.ndarray) and not np.isfinite(as_floating("operator", self.operator)).all():
            raise ValueError("LinearMap needs a finite operator.")

    def variable_shape(self, shape: Shape) -> Shape:
        if self.operator.shape[0] != np.prod(shape):
            raise ValueError(f"LinearMap makes {self.operator.shape[0]} entries, but shape {shape} is needed")
        return self.operator.shape[1:]

    def expand(self, z: Array) -> Array:
        return (self.operator @ z).reshape(self.shape_)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return (self.operator.T @ dx.ravel().conj()).conj()

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return lsmr(self.operator, target.ravel(), atol=1e-14, btol=1e-14, maxiter=200)[0]


class Transpose(LinearStructure):
    """``zᵀ``, without conjugation."""

    def variable_shape(self, shape: Shape) -> Shape:
        return shape[::-1]

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return inputs[0][1], inputs[0][0]

    def expand(self, z: Array) -> Array:
        return z.T

    def adjoint(self, z: Array, dx: Array) -> Array:
        return dx.T

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return target.T


class FiniteDifference(LinearStructure):
    """Differences between neighbouring rows of a variable that is ``order`` rows longer.

    Parameters
    ----------
    order : int, default=1
    """

    _needs_matrix = _is_column_wise = _keeps_scaled_columns = True

    def __init__(self, order: int = 1) -> None:
        self.order = order
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_integer("FiniteDifference's order", self.order)

    def variable_shape(self, shape: Shape) -> Shape:
        return shape[0] + self.order, shape[1]

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return None, inputs[0][1]

    def expand(self, z: Array) -> Array:
        return np.diff(z, self.order, axis=0)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return (-1) ** self.order * self.expand(np.pad(dx, ((self.order, self.order), (0, 0))))

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        for _ in range(self.order):
            target = np.pad(target, ((1, 0), (0, 0))).cumsum(axis=0)
        return target


class UnitColumns(Structure):
    """Each column of the variable over its norm."""

    _is_scalable = False
    _needs_matrix = _is_column_wise = True

    def expand(self, z: Array) -> Array:
        return z / np.maximum(column_norms(z), 1e-100)

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        x = self.expand(z)
        return (dz - x * np.sum(x.conj() * dz, axis=0).real) / np.maximum(column_norms(z), 1e-100)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return self.jacobian_product(z, dx)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return np.where(target.any(axis=0), target, 1)


class Cauchy(Structure):
    """Entries ``1 / (u[i] − v[r])``. The variable is ``u`` followed by ``v``."""

    _needs_matrix = _is_column_wise = True

    def variable_shape(self, shape: Shape) -> Shape:
        return (sum(shape),)

    def _differences(self, z: Array) -> Array:
        return z[: self.shape_[0], None] - z[self.shape_[0] :]

    def expand(self, z: Array) -> Array:
        return 1 / self._differences(z)

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return -(self.expand(z) ** 2) * self._differences(dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        terms = (self.expand(z) ** 2).conj() * dx
        return np.append(-terms.sum(axis=1), terms.sum(axis=0))

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        # Whatever a column's scale, its reciprocal is an affine function of u.
        reciprocals = 1 / np.where(target == 0, 1, target)
        u = reciprocals[:, 0]
        line = np.linalg.lstsq(np.column_stack([u, np.ones(len(u))]) * target[:, :1], reciprocals * target[:, :1])[0]
        return np.append(u, -line[1] / np.where(line[0] == 0, 1, line[0]))


class _Square(Structure):
    _needs_matrix = True

    def variable_shape(self, shape: Shape) -> Shape:
        if shape[0] != shape[1]:
            raise ValueError(f"{self!r} makes a square matrix, but shape {shape} is needed")
        return shape

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        size = inputs[0][0] or inputs[0][1]
        return size, size


class Inverse(_Square):
    """``z⁻¹``."""

    def _inverse(self, z: Array) -> Array:
        return self._remembered(np.linalg.inv, z)

    def expand(self, z: Array) -> Array:
        return self._inverse(z)

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return -self._inverse(z) @ dz @ self._inverse(z)

    def adjoint(self, z: Array, dx: Array) -> Array:
        hermitian = self._inverse(z).conj().T
        return -hermitian @ dx @ hermitian

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        left, values, right = np.linalg.svd(target)
        return (left / np.maximum(values, 1e-8 * (values[0] or 1)) @ right).conj().T


class InverseTranspose(Inverse):
    """``z⁻ᵀ``, without conjugation."""

    def expand(self, z: Array) -> Array:
        return super().expand(z).T

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return super().jacobian_product(z, dz).T

    def adjoint(self, z: Array, dx: Array) -> Array:
        return super().adjoint(z, dx.T)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return super().guess(target.T, rng)


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def inverse_root(z: Array) -> Array:
    values, vectors = np.linalg.eigh(_hermitian(z))
    return vectors / np.sqrt(values) @ vectors.conj().T


def inverse_root_change(z: Array, dz: Array) -> Array:
    """The derivative of `inverse_root`, by divided differences of the eigenvalues. It is its own adjoint."""
    values, vectors = np.linalg.eigh(_hermitian(z))
    roots = np.sqrt(values)
    change = vectors.conj().T @ _hermitian(dz) @ vectors / (-np.outer(roots, roots) * (roots + roots[:, None]))
    return vectors @ change @ vectors.conj().T


class InverseSqrt(_Square):
    """The inverse square root of the variable's Hermitian part, which is kept positive definite."""

    def expand(self, z: Array) -> Array:
        return inverse_root(z)

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return inverse_root_change(z, dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return inverse_root_change(z, dx)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        values, vectors = np.linalg.eigh(_hermitian(target))
        return vectors / np.maximum(np.abs(values), 0.1 * (np.abs(values).max() or 1)) ** 2 @ vectors.conj().T


class Gram(_Square):
    """``zᴴ z``, which is Hermitian and positive semidefinite.

    Parameters
    ----------
    inner : int, optional
        The variable's number of rows, which bounds the factor's rank. By default the variable is square.
    """

    def __init__(self, inner: int | None = None) -> None:
        self.inner = inner
        self._check_parameters()

    def _check_parameters(self) -> None:
        if self.inner is not None:
            check_integer("Gram's inner", self.inner)

    def variable_shape(self, shape: Shape) -> Shape:
        return self.inner or shape[0], super().variable_shape(shape)[1]

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return inputs[0][1], inputs[0][1]

    def _input_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        self.inner = self.inner or (inputs[0][0] if inputs else None)
        return super()._input_shapes(inputs)

    def expand(self, z: Array) -> Array:
        return z.conj().T @ z

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return 2 * _hermitian(z.conj().T @ dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return 2 * z @ _hermitian(dx)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        values, vectors = np.linalg.eigh(_hermitian(target))
        rows = (vectors * np.sqrt(np.abs(values))).conj().T[::-1]
        return np.eye(self.inner or len(rows), len(rows)) @ rows
