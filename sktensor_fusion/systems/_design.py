"""What a solver asks of the matrix ``A`` in ``A vec(CP) = b`` (Boussé, Vervliet, Domanov, Debals, De Lathauwer, 2017).

The CP model has a last axis for the targets, of length 1 if there is one target, so its image is a matrix of shape
(equations, targets).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Factors, Shape


class RowWeights(NamedTuple):
    """Centring, which is what fitting an intercept amounts to, and then a multiplier for each equation."""

    roots: Array
    shares: Array | None
    """Each equation's share in the mean, or None for no centring."""

    def mean(self, rows: Array) -> Array:
        return np.zeros(rows.shape[-1]) if self.shares is None else self.shares @ rows

    def apply(self, rows: Array) -> Array:
        """The equations run along the second last axis."""
        return (rows if self.shares is None else rows - self.mean(rows)[..., None, :]) * self.roots[:, None]

    def adjoint(self, rows: Array) -> Array:
        rows = rows * self.roots[:, None]
        return rows if self.shares is None else rows - self.shares[:, None] * rows.sum(axis=0)


class Linearised(ABC):
    """The image of a CP model, and its derivatives there."""

    @property
    @abstractmethod
    def image(self) -> Array: ...

    @abstractmethod
    def push(self, changes: Factors) -> Array:
        """The Jacobian product."""

    @abstractmethod
    def pull(self, rows: Array) -> list[Array]:
        """Its adjoint."""

    def local_gramians(self, weights: RowWeights, whole: bool) -> list[Array] | None:
        """For each axis but the targets', each column's local Gramian, as if the targets' columns had norm 1.

        The shape is (rank, size, size), or (rank, size) for just the diagonals, which may be returned even if
        ``whole`` is set. None means that nothing is known of them.
        """
        return None

    def detached(self) -> "Linearised":
        """Return the same, with no hold on the matrix if it can do without."""
        return self

    def gramian_matrix(self, weights: RowWeights) -> Array | None:
        """Return the Gramian, acting on the factors' entries in C order, if that is cheap."""
        return None


class Design(ABC):
    shape: Shape
    """That of the solution for one target."""
    n_rows: int
    n_stored: int
    dtype: np.dtype
    is_in_memory: bool = True
    cells: Array | None = None
    """The coordinates of the only cells of the solution that ``A`` reads, if it does not read all."""

    @abstractmethod
    def linearised(self, factors: Factors) -> Linearised: ...

    @abstractmethod
    def times(self, solutions: Array) -> Array:
        """Multiply a matrix with a row for each of `cells`."""

    @abstractmethod
    def adjoint_times(self, rows: Array) -> Array: ...

    def check_adjoint(self) -> None:  # noqa: B027
        """Raise ``ValueError`` if `adjoint_times` comes from a user and is wrong."""

    def image(self, factors: Factors) -> Array:
        return self.linearised(factors).image

    def components(self, factors: Factors) -> Array:
        """Return the image of each component of a model with no axis for targets."""
        return self.image([*factors, np.eye(factors[0].shape[1])])
