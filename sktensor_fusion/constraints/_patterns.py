"""Structures whose entries are zeros or copies of the variable's entries."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_flag, check_integer, is_integer
from sktensor_fusion.constraints._structure import Hint, LinearStructure


class _Pattern(LinearStructure):
    """The variable is a vector."""

    _needs_matrix = True

    @abstractmethod
    def _positions(self, rows: Array, columns: Array) -> Array:
        """Return where in the variable each entry comes from, or −1 for a zero."""

    @cached_property
    def _sources(self) -> Array:
        return self._positions(*np.indices(self.shape_))

    def variable_shape(self, shape: Shape) -> Shape:
        return (int(self._positions(*np.indices(shape)).max()) + 1,)

    def expand(self, z: Array) -> Array:
        return np.append(z, 0)[self._sources]

    def adjoint(self, z: Array, dx: Array) -> Array:
        sums = np.zeros(self._sources.max() + 2, dx.dtype)
        np.add.at(sums, self._sources, dx)
        return sums[:-1]

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self.adjoint(target, target) / self.adjoint(target, np.ones(self.shape_))


class Toeplitz(_Pattern):
    """Constant along each diagonal. The variable runs from the top right corner to the bottom left."""

    def _positions(self, rows: Array, columns: Array) -> Array:
        return rows - columns + columns.max()


class Hankel(_Pattern):
    """Constant along each antidiagonal: entry ``(i, r)`` is ``z[i + r]``."""

    def _positions(self, rows: Array, columns: Array) -> Array:
        return rows + columns


class _Mask(_Pattern):
    """The variable lists the free entries in C order."""

    _keeps_scaled_columns = True

    @abstractmethod
    def _is_free(self, offsets: Array) -> Array:
        """Tell from column minus row."""

    def _positions(self, rows: Array, columns: Array) -> Array:
        free = self._is_free(columns - rows)
        return np.where(free, free.cumsum().reshape(free.shape) - 1, -1)


class Banded(_Mask):
    """Zero outside a band. The variable lists the band's entries row by row.

    Parameters
    ----------
    below, above : int, default=1
        The number of diagonals under and over the main one.
    """

    def __init__(self, below: int = 1, above: int = 1) -> None:
        self.below = below
        self.above = above
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_integer("Banded's below", self.below, minimum=0)
        check_integer("Banded's above", self.above, minimum=0)

    def _is_free(self, offsets: Array) -> Array:
        return (-self.below <= offsets) & (offsets <= self.above)


class Diagonal(_Mask):
    """Zero off the main diagonal, which is the variable."""

    def _is_free(self, offsets: Array) -> Array:
        return offsets == 0


class Tridiagonal(_Mask):
    """Zero outside the three central diagonals, whose entries the variable lists row by row."""

    def _is_free(self, offsets: Array) -> Array:
        return np.abs(offsets) <= 1


class Triangular(_Mask):
    """Zero on one side of the main diagonal. The variable lists the other entries row by row.

    Parameters
    ----------
    lower : bool, default=True
    """

    def __init__(self, lower: bool = True) -> None:
        self.lower = lower
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_flag("Triangular's lower", self.lower)

    def _is_free(self, offsets: Array) -> Array:
        return offsets <= 0 if self.lower else offsets >= 0


class _ColumnCopies(LinearStructure):
    _needs_matrix = True
    _width: int

    @abstractmethod
    def _chosen(self, count: int) -> Array:
        """Return the variable's column for each of the factor's ``count``."""

    def variable_shape(self, shape: Shape) -> Shape:
        chosen = self._chosen(shape[1])
        if len(chosen) != shape[1]:
            raise ValueError(f"{self!r} cannot make {shape[1]} columns")
        return shape[0], max(int(chosen.max()) + 1, getattr(self, "_width", 0))

    def _input_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        self._width = inputs[0][1] or 0 if inputs else 0
        return super()._input_shapes(inputs)

    def _column_sources(self) -> list[tuple[int, int]]:
        return [(0, int(column)) for column in self._chosen(self.shape_[1])]

    def expand(self, z: Array) -> Array:
        return z[:, self._chosen(self.shape_[1])]

    def adjoint(self, z: Array, dx: Array) -> Array:
        return dx @ np.eye(self.variable_shape(self.shape_)[1])[self._chosen(self.shape_[1])]

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return self.adjoint(target, target) / np.maximum(self.adjoint(target, np.ones((1, self.shape_[1]))), 1)


class Repeat(_ColumnCopies):
    """Each column of the variable several times in a row, as in rank-(L, L, 1) terms.

    Parameters
    ----------
    counts : int or sequence of int, default=2
        For all columns, or for each.
    """

    def __init__(self, counts: Any = 2) -> None:
        self.counts = counts
        self._check_parameters()

    def _check_parameters(self) -> None:
        for count in self.counts if np.ndim(self.counts) == 1 and len(self.counts) else [self.counts]:
            check_integer("Repeat's counts", count)

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        rows, columns = inputs[0]
        return rows, (columns and columns * self.counts) if is_integer(self.counts) else int(sum(self.counts))

    def _chosen(self, count: int) -> Array:
        return np.repeat(np.arange(count // self.counts if is_integer(self.counts) else len(self.counts)), self.counts)


class Columns(_ColumnCopies):
    """Chosen columns of the variable, for a data set that has only some of the components.

    Parameters
    ----------
    indices : sequence of int
    """

    def __init__(self, indices: Any) -> None:
        self.indices = indices
        self._check_parameters()

    def _check_parameters(self) -> None:
        if np.ndim(self.indices) != 1 or not len(self.indices):
            raise ValueError(f"Columns needs a list of column numbers; got {self.indices!r}.")
        for index in self.indices:
            check_integer("Each of Columns's indices", index, minimum=0)

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return inputs[0][0], len(self.indices)

    def _chosen(self, count: int) -> Array:
        return np.asarray(self.indices)
