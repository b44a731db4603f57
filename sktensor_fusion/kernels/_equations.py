"""Least squares in one factor, and the Gauss-Newton matrix of all, as the optimisers receive them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._products import real_inner
from sktensor_fusion.kernels._solve import solve_gram

Gramian = Callable[[Factors], list[Array]]
"""The map from directions ``d``, one per factor, to ``Jᴴ W J d``, where ``J`` is the model's Jacobian."""


class NormalEquations(NamedTuple):
    """The error as a function of one factor ``A``: ``Re⟨A, A gram − 2 rhs⟩`` plus a constant."""

    gram: Array
    """Of shape (rank, rank) if all rows share it, otherwise (size, rank, rank)."""
    rhs: Array
    eps: float
    """The relative accuracy of ``gram`` and ``rhs``."""

    def times(self, factor: Array) -> Array:
        return factor @ self.gram if self.gram.ndim == 2 else (factor[:, None] @ self.gram)[:, 0]

    def diagonal(self) -> Array:
        return np.einsum("...rr->...r", self.gram).real

    def value(self, factor: Array) -> float:
        return real_inner(factor, self.times(factor) - 2 * self.rhs)

    def shifted(self, shift: Array | float, centre: Array | None = None) -> "NormalEquations":
        """Add ``Σᵣ shift[r] · ‖A[:, r] − centre[:, r]‖²``. With no centre, ``shift`` can be a whole Gram matrix."""
        gram = self.gram + (shift if np.ndim(shift) == 2 else shift * np.eye(self.rhs.shape[1]))
        return NormalEquations(gram, self.rhs if centre is None else self.rhs + shift * centre, self.eps)

    def leading(self, count: int) -> "NormalEquations":
        """Return the equations of the first ``count`` columns on their own."""
        return NormalEquations(self.gram[..., :count, :count], self.rhs[:, :count], self.eps)

    def remainder(self, known: Array) -> "NormalEquations":
        """Return the equations of the other columns, with the first ones held at ``known``."""
        held, rest = slice(known.shape[1]), slice(known.shape[1], None)
        explained = (known[:, None] @ self.gram[..., held, rest])[:, 0]
        return NormalEquations(self.gram[..., rest, rest], self.rhs[:, rest] - explained, self.eps)

    def through(self, mixing: Array) -> "NormalEquations":
        """Return the equations of ``B``, where ``A = B @ mixing``."""
        adjoint = mixing.conj().T
        return NormalEquations(mixing @ self.gram @ adjoint, self.rhs @ adjoint, self.eps)

    def solve(self) -> Array:
        return solve_gram(self.gram, self.rhs, self.eps)
