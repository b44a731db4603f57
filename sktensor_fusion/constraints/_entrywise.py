"""Structures that apply one function to every entry."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_number
from sktensor_fusion.constraints._structure import LinearStructure, Structure


class _Analytic(Structure):
    _is_column_wise = True

    @abstractmethod
    def _slope(self, z: Array) -> Array: ...

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return self._slope(z) * dz

    def adjoint(self, z: Array, dx: Array) -> Array:
        return self._slope(z).conj() * dx


def _off_zero(target: Array) -> Array:
    """Move a real target to where roots and logarithms are smooth."""
    floor = 1e-8 * (np.abs(target).max() or 1)
    return np.where(np.abs(target) < floor, floor, target if np.iscomplexobj(target) else np.abs(target))


class Entrywise(_Analytic):
    """``function(z)``, for any differentiable function; for complex data it must be analytic.

    Parameters
    ----------
    function, derivative : callable
        From an array to an array. Lambdas cannot be pickled.
    inverse : callable, optional
        It gives a better start.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        derivative: Callable[[Array], Array],
        inverse: Callable[[Array], Array] | None = None,
    ) -> None:
        self.function = function
        self.derivative = derivative
        self.inverse = inverse
        self._check_parameters()

    def _check_parameters(self) -> None:
        if not (
            callable(self.function) and callable(self.derivative) and (self.inverse is None or callable(self.inverse))
        ):
            raise ValueError("Entrywise needs a function and its derivative, both callable.")

    def expand(self, z: Array) -> Array:
        return self.function(z)

    def _slope(self, z: Array) -> Array:
        return self.derivative(z)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        fallback = super().guess(target, rng)
        with np.errstate(all="ignore"):
            z = self.inverse(target) if self.inverse else fallback
        return np.where(np.isfinite(z), z, fallback)


class Power(_Analytic):
    """``z ** exponent``. For nonnegativity use `NonNegative`: a square gets stuck at zero.

    Parameters
    ----------
    exponent : float, default=2
    """

    def __init__(self, exponent: float = 2) -> None:
        self.exponent = exponent
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_number("The magnitude of Power's exponent", abs(self.exponent) if np.isreal(self.exponent) else None)
        if self.exponent == 0:
            raise ValueError("Power's exponent must be nonzero.")

    def expand(self, z: Array) -> Array:
        return z**self.exponent

    def _slope(self, z: Array) -> Array:
        return self.exponent * z ** (self.exponent - 1)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        root = _off_zero(target) ** (1 / self.exponent)
        return np.copysign(root, target) if self.exponent % 2 == 1 and not np.iscomplexobj(target) else root


class Sqrt(Power):
    """``√z``."""

    exponent = 0.5

    def __init__(self) -> None:
        pass


class Log(_Analytic):
    """``log(z)``."""

    def expand(self, z: Array) -> Array:
        return np.log(z)

    def _slope(self, z: Array) -> Array:
        return 1 / z

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return np.exp(target / max(1, np.abs(target).max() / 30))


class Exp(_Analytic):
    """``exp(z)``, which makes a real factor strictly positive."""

    def expand(self, z: Array) -> Array:
        return np.exp(z)

    _slope = expand

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return np.log(_off_zero(target))


class Abs(Structure):
    """``|z|``. It makes a factor of complex data real and nonnegative."""

    _is_column_wise = True

    def expand(self, z: Array) -> Array:
        return np.abs(z)

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return (np.sign(z).conj() * dz).real

    def adjoint(self, z: Array, dx: Array) -> Array:
        return np.sign(z) * dx.real

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return _off_zero(np.abs(target))


class Conjugate(LinearStructure):
    """``conj(z)``."""

    _is_column_wise = _keeps_scaled_columns = True

    def expand(self, z: Array) -> Array:
        return z.conj()

    def adjoint(self, z: Array, dx: Array) -> Array:
        return dx.conj()

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return target.conj()
