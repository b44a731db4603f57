"""Structures: smooth maps from a variable to a factor (Sorber, Van Barel and De Lathauwer, 2015)."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.constraints._base import AxisRules, Constraint

Hint = tuple[int | None, int | None]
"""As much of a matrix's shape as is known."""


class Structure(Constraint):
    """A factor given as a smooth function of a variable. Subclass it to add your own.

    Write `expand`, `jacobian_product` and `adjoint`, and verify them with `check_structure`. Override
    `variable_shape` if the variable's shape is not the factor's. Inside those three methods and `guess`,
    ``self.shape_`` is the shape of the factor.

    Examples
    --------
    >>> import numpy as np
    >>> from sktensor_fusion.constraints import check_structure
    >>> class Cumulative(Structure):
    ...     def expand(self, z):
    ...         return z.cumsum(axis=0)
    ...
    ...     def jacobian_product(self, z, dz):
    ...         return dz.cumsum(axis=0)
    ...
    ...     def adjoint(self, z, dx):
    ...         return dx[::-1].cumsum(axis=0)[::-1]
    >>> check_structure(Cumulative(), (5, 2))
    """

    shape_: Shape

    _last: tuple[bytes, Array] = b"", np.empty(0)
    _is_real_only = False
    _is_linear: ClassVar[bool] = False
    _is_scalable: ClassVar[bool] = True
    """Whether a positive multiple of a factor has the structure too."""
    _needs_matrix: ClassVar[bool] = False
    _keeps_scaled_columns: ClassVar[bool] = False
    """Whether a factor keeps the structure when a column is multiplied by any number."""
    _is_column_wise: ClassVar[bool] = False
    """Whether a factor keeps the structure when its columns are reordered."""

    @abstractmethod
    def expand(self, z: Array) -> Array:
        """Return the factor for the variable ``z``."""

    @abstractmethod
    def jacobian_product(self, z: Array, dz: Array) -> Array:
        """Return the derivative of ``expand(z + t · dz)`` with respect to a real ``t``, at 0."""

    @abstractmethod
    def adjoint(self, z: Array, dx: Array) -> Array:
        """Return ``g`` such that ``Re⟨g, dz⟩ = Re⟨dx, jacobian_product(z, dz)⟩`` for every ``dz``.

        Taking real parts lets a map conjugate its argument.
        """

    def variable_shape(self, shape: Shape) -> Shape:
        """Return the shape of the variable for a factor of this shape, or raise ``ValueError``."""
        return shape

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        """Return a variable whose factor is roughly ``target``. It is refined by Gauss-Newton afterwards."""
        return rng.uniform(0.1, 0.9, self.variable_shape(self.shape_))

    def _restrict(self, rules: AxisRules) -> None:
        rules.chain = [self]

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        """Tell what the inputs' shapes imply for the factor's."""
        return inputs[0] if type(self).variable_shape is Structure.variable_shape else (None, None)

    def _bind(self, shape: Shape, inputs: Sequence[Hint] = ()) -> tuple[Self, list[Shape]]:
        """Return a copy that makes factors of this shape, and the shape of each input."""
        self._check_parameters()
        if self._needs_matrix and len(shape) != 2:
            raise ValueError(f"{self!r} makes a matrix, but shape {shape} is needed")
        bound = copy.copy(self)
        bound.shape_ = shape
        return bound, bound._input_shapes(inputs)

    def _input_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        if len(inputs) > 1:
            raise ValueError(f"{self!r} takes one input, not {len(inputs)}")
        return [tuple(self.variable_shape(self.shape_))]

    def _remembered(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Return ``function(z)``, for the one costly function of a structure. Solvers ask many times at one point."""
        seen, result = self._last
        if seen != z.tobytes():
            result = function(z)
            self._last = z.tobytes(), result
        return result

    def _pack(self, inputs: Sequence[Array]) -> Array:
        return inputs[0]

    def _unpack(self, z: Array) -> list[Array]:
        return [z]

    def _column_sources(self) -> list[tuple[int, int]] | None:
        """If each column is a copy of an input's column, return the input and the column for each."""
        return None


class LinearStructure(Structure):
    _is_linear = True

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return self.expand(dz)


class Combination(Structure):
    """A map of several inputs. Its variable is all their entries in one vector."""

    _parts: list[Shape]

    @abstractmethod
    def _part_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        """Without ``inputs``, the parameters alone must decide."""

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return None, None

    def _input_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        self._parts = self._part_shapes(inputs)
        if inputs and len(inputs) != len(self._parts):
            raise ValueError(f"{self!r} takes {len(self._parts)} inputs, not {len(inputs)}")
        return self._parts

    def variable_shape(self, shape: Shape) -> Shape:
        return (sum(map(math.prod, self._parts if hasattr(self, "_parts") else self._bind(shape)[1])),)

    def _pack(self, inputs: Sequence[Array]) -> Array:
        return np.concatenate([each.ravel() for each in inputs])

    def _unpack(self, z: Array) -> list[Array]:
        pieces = np.split(z, np.cumsum([math.prod(shape) for shape in self._parts[:-1]], dtype=int))
        return [piece.reshape(shape) for piece, shape in zip(pieces, self._parts, strict=True)]
