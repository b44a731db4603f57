"""Structures of several inputs. On an axis of `CPD`, each input is a variable of its own."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_integer
from sktensor_fusion.constraints._structure import Combination, Hint
from sktensor_fusion.kernels._products import khatri_rao


def _first_known(sizes: Sequence[int | None]) -> int | None:
    return next((size for size in sizes if size), None)


class Sum(Combination):
    """The sum of its inputs; two, unless a `Factor` gives it more."""

    _is_linear = True

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        rows, columns = zip(*inputs, strict=True)
        return _first_known(rows), _first_known(columns)

    def _part_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        return [self.shape_] * (len(inputs) or 2)

    def expand(self, z: Array) -> Array:
        return np.sum(self._unpack(z), axis=0)

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return self.expand(dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return self._pack([dx] * len(self._parts))

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self.adjoint(target, target) / len(self._parts)


class _Bilinear(Combination):
    _needs_matrix = True

    @abstractmethod
    def _multiply(self, left: Array, right: Array) -> Array: ...

    @abstractmethod
    def _adjoints(self, left: Array, right: Array, dx: Array) -> list[Array]:
        """``left`` and ``right`` come conjugated."""

    def expand(self, z: Array) -> Array:
        return self._multiply(*self._unpack(z))

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        (left, right), (left_change, right_change) = self._unpack(z), self._unpack(dz)
        return self._multiply(left_change, right) + self._multiply(left, right_change)

    def adjoint(self, z: Array, dx: Array) -> Array:
        left, right = self._unpack(z.conj())
        return self._pack(self._adjoints(left, right, dx))

    def _split(self, side: int, given: int | None, inputs: Sequence[Hint], parameter: str) -> tuple[int, int]:
        """Factorise the number of rows or columns, given one of its two factors."""
        total, (first, second) = self.shape_[side], ([hint[side] for hint in inputs] + [None, None])[:2]
        first = given or first or (second and total // second)
        if not first or total % first:
            raise ValueError(f"{self!r} needs {parameter}, or an input's shape, to divide {total}")
        return first, total // first


def _best_pair(matrix: Array, rank: int = 1) -> tuple[Array, Array]:
    """Split the best approximation of this rank evenly. Surplus columns and rows are zero."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    roots = np.eye(len(values), rank) * np.sqrt(values)[:, None]
    return left @ roots, roots.T @ right


class Product(_Bilinear):
    """The matrix product of two inputs.

    Parameters
    ----------
    inner : int, optional
        The first input's number of columns, if no input's shape gives it.
    """

    def __init__(self, inner: int | None = None) -> None:
        self.inner = inner
        self._check_parameters()

    def _check_parameters(self) -> None:
        if self.inner is not None:
            check_integer("Product's inner", self.inner)

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return inputs[0][0], inputs[-1][1]

    def _part_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        inner = _first_known([self.inner, *([inputs[0][1], inputs[-1][0]] if inputs else [])])
        if not inner:
            raise ValueError("Product needs inner, or an input's shape")
        return [(self.shape_[0], inner), (inner, self.shape_[1])]

    def _multiply(self, left: Array, right: Array) -> Array:
        return left @ right

    def _adjoints(self, left: Array, right: Array, dx: Array) -> list[Array]:
        return [dx @ right.T, left.T @ dx]

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self._pack(_best_pair(target, self._parts[0][1]))


class KhatriRao(_Bilinear):
    """The column-wise Kronecker product of two inputs.

    Parameters
    ----------
    rows : int, optional
        The first input's number of rows, if no input's shape gives it.
    """

    _is_column_wise = _keeps_scaled_columns = True

    def __init__(self, rows: int | None = None) -> None:
        self.rows = rows
        self._check_parameters()

    def _check_parameters(self) -> None:
        if self.rows is not None:
            check_integer("KhatriRao's rows", self.rows)

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return None, _first_known([columns for _, columns in inputs])

    def _part_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        return [(rows, self.shape_[1]) for rows in self._split(0, self.rows, inputs, "rows")]

    def _multiply(self, left: Array, right: Array) -> Array:
        return khatri_rao([left, right])

    def _adjoints(self, left: Array, right: Array, dx: Array) -> list[Array]:
        folded = dx.reshape(len(left), len(right), -1)
        return [np.einsum("ijr,jr->ir", folded, right), np.einsum("ijr,ir->jr", folded, left)]

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        lefts, rights = zip(*(_best_pair(column.reshape(self._parts[0][0], -1)) for column in target.T), strict=True)
        return self._pack([np.hstack(lefts), np.vstack(rights).T])


class Kronecker(_Bilinear):
    """The Kronecker product of two inputs.

    Parameters
    ----------
    rows, columns : int, optional
        The first input's shape, if no input's shape gives it.
    """

    def __init__(self, rows: int | None = None, columns: int | None = None) -> None:
        self.rows = rows
        self.columns = columns
        self._check_parameters()

    def _check_parameters(self) -> None:
        for name in ("rows", "columns"):
            if getattr(self, name) is not None:
                check_integer(f"Kronecker's {name}", getattr(self, name))

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return None, math.prod(columns or 0 for _, columns in inputs) or None

    def _part_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        rows, columns = self._split(0, self.rows, inputs, "rows"), self._split(1, self.columns, inputs, "columns")
        return list(zip(rows, columns, strict=True))

    def _multiply(self, left: Array, right: Array) -> Array:
        return np.kron(left, right)

    def _rearranged(self, matrix: Array) -> Array:
        """Return the matrix that is the outer product of the inputs' entries."""
        (a, b), (c, d) = self._parts
        return matrix.reshape(a, c, b, d).transpose(0, 2, 1, 3).reshape(a * b, c * d)

    def _adjoints(self, left: Array, right: Array, dx: Array) -> list[Array]:
        return [self._rearranged(dx) @ right.ravel(), left.ravel() @ self._rearranged(dx)]

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self._pack(_best_pair(self._rearranged(target)))


class Tiling(Combination):
    """A block matrix of its inputs, taken row by row. A list of sub-factors stands for it in the fusion language."""

    _is_linear = _needs_matrix = True

    def __init__(self, row_lengths: Any) -> None:
        self.row_lengths = row_lengths

    def _rows(self, items: Sequence[Any]) -> list[list[Any]]:
        remaining = iter(items)
        return [list(islice(remaining, length)) for length in self.row_lengths]

    def _part_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        rows = self._rows(inputs)
        heights = _fill([_first_known([hint[0] for hint in row]) for row in rows], self.shape_[0], "rows")
        widths = [_fill([hint[1] for hint in row], self.shape_[1], "columns") for row in rows]
        return [(height, width) for height, row in zip(heights, widths, strict=True) for width in row]

    def _column_sources(self) -> list[tuple[int, int]] | None:
        if len(self.row_lengths) > 1:
            return None
        return [(part, column) for part, shape in enumerate(self._parts) for column in range(shape[1])]

    def expand(self, z: Array) -> Array:
        return np.block(self._rows(self._unpack(z)))

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return self.expand(dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        rows = self._rows(self._parts)
        bands = zip(np.split(dx, np.cumsum([row[0][0] for row in rows[:-1]], dtype=int)), rows, strict=True)
        cuts = (np.hsplit(band, np.cumsum([shape[1] for shape in row[:-1]], dtype=int)) for band, row in bands)
        return self._pack([tile for row in cuts for tile in row])

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self.adjoint(target, target)


def _fill(sizes: list[int | None], total: int, what: str) -> list[int]:
    """Share out what the known sizes leave."""
    unknown, left = sizes.count(None), total - sum(filter(None, sizes))
    if (left < unknown or left % unknown) if unknown else left:
        raise ValueError(f"blocks of {sizes} {what} do not make up {total}")
    return [size or left // unknown for size in sizes]
