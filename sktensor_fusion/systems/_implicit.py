"""Matrices that are only ever multiplied with: any operator, a diagonal, and a Kronecker product (section 2.2)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._mttkrp import DimensionTree
from sktensor_fusion.kernels._products import column_norms, cp_change, cp_to_dense, squared_magnitude, without
from sktensor_fusion.systems._design import Design, Linearised, RowWeights


class KroneckerOperator(LinearOperator):
    """The matrix ``kron(matrices[0], matrices[1], …)``, which `LSCPD` uses without forming it.

    It multiplies axis ``n`` of the solution by ``matrices[n]``, so fitting with it is CANDELINC.

    Parameters
    ----------
    *matrices : dense or sparse matrices

    Examples
    --------
    >>> import numpy as np
    >>> KroneckerOperator([[1, 1]], np.eye(2)) @ np.arange(4)
    array([2., 4.])
    """

    def __init__(self, *matrices: Any) -> None:
        refusal = "KroneckerOperator takes one or more nonempty matrices of finite numbers, each as an argument."
        try:
            self.matrices = [
                scipy.sparse.csr_array(each) if scipy.sparse.issparse(each) else as_floating("matrices", each)
                for each in matrices
            ]
        except ValueError:
            raise ValueError(refusal) from None
        entries = (each.data if scipy.sparse.issparse(each) else each for each in self.matrices)
        if (
            not matrices
            or any(each.ndim != 2 or 0 in each.shape for each in self.matrices)
            or not all(np.isfinite(e).all() for e in entries)
        ):
            raise ValueError(refusal)
        rows, columns = zip(*(each.shape for each in self.matrices), strict=True)
        super().__init__(
            np.result_type(*(each.dtype for each in self.matrices), np.float32), (math.prod(rows), math.prod(columns))
        )

    def _matmat(self, columns: Array) -> Array:
        count = columns.shape[1]
        for matrix in self.matrices:  # Each product moves its axis from the front to the back.
            columns = (matrix @ columns.reshape(matrix.shape[1], -1)).T
        return columns.reshape(count, -1).T

    def _adjoint(self) -> "KroneckerOperator":
        return KroneckerOperator(*(matrix.conj().T for matrix in self.matrices))


class OperatorDesign(Design):
    def __init__(self, operator: LinearOperator, shape: Shape) -> None:
        self.operator, self.shape, self.n_rows = operator, shape, operator.shape[0]
        self.n_stored = sum(operator.shape)
        self.dtype = as_floating("X", np.empty(0, operator.dtype)).dtype

    def linearised(self, factors: Factors) -> Linearised:
        return _OnGrid(self, factors)

    def times(self, solutions: Array) -> Array:
        return _by_columns(self.operator.matvec, solutions, self.dtype)

    def adjoint_times(self, rows: Array) -> Array:
        return _by_columns(self.operator.rmatvec, rows, self.dtype)

    def check_adjoint(self) -> None:
        if type(self) is not OperatorDesign:
            return
        left, right = (np.random.default_rng(0).standard_normal((size, 1)) for size in self.operator.shape)
        try:
            image, pulled = self.times(right), self.adjoint_times(left)
        except NotImplementedError:
            raise ValueError("X has no rmatvec, which a fit needs: the product with its conjugate transpose.") from None
        allowed = 1e-3 * (np.abs(image).max() * len(left) ** 0.5 + np.abs(pulled).max() * len(right) ** 0.5)
        if abs(np.vdot(left, image) - np.vdot(pulled, right)) > allowed:
            raise ValueError("The rmatvec of X is not the product with the conjugate transpose of its matvec.")

    def spread(self, factors: Factors) -> list[Array]:
        """Return the factors of the tensor that `from_grid` multiplies."""
        return list(factors)

    def gather(self, gradients: Factors) -> list[Array]:
        """The adjoint of `spread`."""
        return list(gradients)

    def from_grid(self, grid: Array) -> Array:
        return self.times(grid)

    def to_grid(self, rows: Array) -> Array:
        return self.adjoint_times(rows)

    def local_gramians(self, spread: Factors, weights: RowWeights, whole: bool) -> list[Array] | None:
        return None


def _by_columns(multiply: Callable[[Array], Array], columns: Array, dtype: np.dtype) -> Array:
    """An operator may have been written for flat vectors alone, and a real one for real vectors alone."""
    if columns.dtype.kind == "c" and dtype.kind != "c":
        return _by_columns(multiply, columns.real, dtype) + 1j * _by_columns(multiply, columns.imag, dtype)
    return np.column_stack([multiply(column.copy()) for column in columns.T])


class DiagonalDesign(OperatorDesign):
    """This is weighted CP."""

    def __init__(self, diagonal: Array, shape: Shape) -> None:
        super().__init__(aslinearoperator(scipy.sparse.diags_array(diagonal)), shape)
        self._squares = squared_magnitude(diagonal)

    def local_gramians(self, spread: Factors, weights: RowWeights, whole: bool) -> list[Array]:
        tree = DimensionTree((self._squares * weights.roots**2).reshape(*self.shape, 1))
        squares = [*map(squared_magnitude, spread[:-1]), np.ones((1, spread[0].shape[1]))]
        return [tree.mttkrp(squares, axis).T for axis in range(len(self.shape))]


class KroneckerDesign(OperatorDesign):
    """The matrices act on the factors, so that nothing of the solution's size is formed."""

    def __init__(self, operator: KroneckerOperator) -> None:
        super().__init__(operator, tuple(matrix.shape[1] for matrix in operator.matrices))
        self.matrices, self.n_stored = operator.matrices, operator.shape[0]

    def spread(self, factors: Factors) -> list[Array]:
        return [*(matrix @ factor for matrix, factor in zip(self.matrices, factors, strict=False)), factors[-1]]

    def gather(self, gradients: Factors) -> list[Array]:
        pairs = zip(self.matrices, gradients, strict=False)
        return [*((matrix.T @ gradient.conj()).conj() for matrix, gradient in pairs), gradients[-1]]

    def from_grid(self, grid: Array) -> Array:
        return grid

    def to_grid(self, rows: Array) -> Array:
        return rows

    def local_gramians(self, spread: Factors, weights: RowWeights, whole: bool) -> list[Array]:
        """These take the weights to be even."""
        squares, gramians = [column_norms(each) ** 2 for each in spread[:-1]], []
        for axis, matrix in enumerate(self.matrices):
            gram: Any = matrix.conj().T @ matrix if whole else np.asarray((abs(matrix) ** 2).sum(axis=0)).ravel()
            gains = np.mean(weights.roots**2) * np.prod([np.ones(len(squares[0])), *without(squares, axis)], axis=0)
            gramians.append(np.multiply.outer(gains, gram.toarray() if scipy.sparse.issparse(gram) else gram))
        return gramians


class _OnGrid(Linearised):
    def __init__(self, design: OperatorDesign, factors: Factors) -> None:
        self._design, self._spread = design, design.spread(factors)

    def _image_of(self, spread: Factors) -> Array:
        return self._design.from_grid(cp_to_dense(spread).reshape(-1, len(spread[-1])))

    @cached_property
    def image(self) -> Array:
        return self._image_of(self._spread)

    def push(self, changes: Factors) -> Array:
        return self._image_of(cp_change(self._spread, self._design.spread(changes)))

    def pull(self, rows: Array) -> list[Array]:
        tree = DimensionTree(self._design.to_grid(rows).reshape([len(each) for each in self._spread]))
        return self._design.gather([tree.mttkrp(self._spread, axis) for axis in range(len(self._spread))])

    def local_gramians(self, weights: RowWeights, whole: bool) -> list[Array] | None:
        return self._design.local_gramians(self._spread, weights, whole)
