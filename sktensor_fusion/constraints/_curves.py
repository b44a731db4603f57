"""Structures whose columns sample functions, which can be evaluated between the samples too."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_integer
from sktensor_fusion.constraints._structure import Hint, Structure


def check_points(points: Any) -> Array:
    array = as_floating("points", points)
    if array.ndim != 1 or array.dtype.kind == "c" or not np.isfinite(array).all():
        raise ValueError(f"points must be a vector of finite real numbers; got {points!r}.")
    return array.astype(float)


class Curve(Structure):
    """``points`` places the axis's indices; by default index ``i`` is at ``i``."""

    points: Any = None
    _needs_matrix = _is_column_wise = True
    _along_axis: ClassVar[tuple[str, ...]] = ("points",)

    @property
    def _follows_order(self) -> bool:
        return self.points is None

    @abstractmethod
    def _at(self, points: Array, z: Array) -> Array: ...

    def _check_parameters(self) -> None:
        if self.points is not None:
            check_points(self.points)

    def _hint(self, inputs: Sequence[Hint]) -> Hint:
        return None, None

    def _input_shapes(self, inputs: Sequence[Hint]) -> list[Shape]:
        self._grid = np.arange(float(self.shape_[0])) if self.points is None else check_points(self.points)
        if len(self._grid) != self.shape_[0]:
            raise ValueError(
                f"{type(self).__name__} has {len(self._grid)} points, but the axis has length {self.shape_[0]}"
            )
        return super()._input_shapes(inputs)

    def _centred(self, points: Array) -> Array:
        """Map the grid's range onto [−1, 1], so that the variable does not depend on its units."""
        return (2 * points - self._grid.min() - self._grid.max()) / (np.ptp(self._grid) or 1)

    def expand(self, z: Array) -> Array:
        return self._at(self._grid, z)


class BasisCurve(Curve):
    """A fixed basis times the variable."""

    _is_linear = _keeps_scaled_columns = True

    @abstractmethod
    def _basis(self, points: Array) -> Array: ...

    def _at(self, points: Array, z: Array) -> Array:
        return self._basis(points) @ z

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return self.expand(dz)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return self._basis(self._grid).conj().T @ dx

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return np.linalg.lstsq(self._basis(self._grid), target)[0]


class Polynomial(BasisCurve):
    """Polynomial columns. The variable holds their Chebyshev coefficients over the range of ``points``.

    Parameters
    ----------
    degree : int, default=3
    points : array of shape (size,), optional
        Where the axis's indices lie; 0, 1, 2, … by default.
    """

    def __init__(self, degree: int = 3, points: Any = None) -> None:
        self.degree = degree
        self.points = points
        self._check_parameters()

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer("Polynomial's degree", self.degree, minimum=0)

    def variable_shape(self, shape: Shape) -> Shape:
        return self.degree + 1, shape[1]

    def _basis(self, points: Array) -> Array:
        return chebvander(self._centred(points), self.degree)


class _NonlinearCurve(Curve):
    """The variable's last axis runs over the columns."""

    @abstractmethod
    def _slopes(self, z: Array) -> Array:
        """Return the derivative of each row with respect to each entry of ``z``, of shape (size, *z.shape)."""

    def jacobian_product(self, z: Array, dz: Array) -> Array:
        return (self._remembered(self._slopes, z) * dz).reshape(self.shape_[0], -1, self.shape_[1]).sum(axis=1)

    def adjoint(self, z: Array, dx: Array) -> Array:
        return np.einsum("i...r,ir->...r", self._remembered(self._slopes, z).conj(), dx)


class Rational(_NonlinearCurve):
    """Columns that are ratios of polynomials.

    The variable holds Chebyshev coefficients: the numerator's, then the denominator's without its constant 1.

    Parameters
    ----------
    numerator, denominator : int, default=2
        The degrees.
    points : array of shape (size,), optional
        Where the axis's indices lie; 0, 1, 2, … by default.
    """

    _keeps_scaled_columns = True

    def __init__(self, numerator: int = 2, denominator: int = 2, points: Any = None) -> None:
        self.numerator = numerator
        self.denominator = denominator
        self.points = points
        self._check_parameters()

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer("Rational's numerator", self.numerator, minimum=0)
        check_integer("Rational's denominator", self.denominator)

    def variable_shape(self, shape: Shape) -> Shape:
        return self.numerator + 1 + self.denominator, shape[1]

    def _bases(self, points: Array) -> tuple[Array, Array]:
        return chebvander(self._centred(points), self.numerator), chebvander(self._centred(points), self.denominator)[
            :, 1:
        ]

    def _at(self, points: Array, z: Array) -> Array:
        top, bottom = self._bases(points)
        return top @ z[: self.numerator + 1] / (1 + bottom @ z[self.numerator + 1 :])

    def _slopes(self, z: Array) -> Array:
        top, bottom = self._bases(self._grid)
        reciprocal = 1 / (1 + bottom @ z[self.numerator + 1 :])
        return np.hstack(
            [top[:, :, None] * reciprocal[:, None], -bottom[:, :, None] * (self.expand(z) * reciprocal)[:, None]]
        )

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        # Multiplying through by the denominator makes the fit linear.
        top, bottom = self._bases(self._grid)
        return np.column_stack([np.linalg.lstsq(np.hstack([top, -bottom * x[:, None]]), x)[0] for x in target.T])


class RadialBasis(_NonlinearCurve):
    """Columns that are sums of Gaussians (equation 33 of Sorber, Van Barel and De Lathauwer, 2015).

    The variable, of shape (3, n_kernels, rank), holds amplitudes, locations and spreads, on a scale on which
    ``points`` runs from −1 to 1.

    Parameters
    ----------
    n_kernels : int, default=8
    points : array of shape (size,), optional
        Where the axis's indices lie; 0, 1, 2, … by default.
    """

    _keeps_scaled_columns = True

    def __init__(self, n_kernels: int = 8, points: Any = None) -> None:
        self.n_kernels = n_kernels
        self.points = points
        self._check_parameters()

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer("RadialBasis's n_kernels", self.n_kernels)

    def variable_shape(self, shape: Shape) -> Shape:
        return 3, self.n_kernels, shape[1]

    def _kernels(self, points: Array, z: Array) -> tuple[Array, Array]:
        distances = (self._centred(points)[:, None, None] - z[1]) / z[2]
        return np.exp(-(distances**2) / 2), distances

    def _at(self, points: Array, z: Array) -> Array:
        return (z[0] * self._kernels(points, z)[0]).sum(axis=1)

    def _slopes(self, z: Array) -> Array:
        kernels, distances = self._kernels(self._grid, z)
        by_location = z[0] * kernels * distances / z[2]
        return np.stack([kernels, by_location, by_location * distances], axis=1)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        z = np.empty(self.variable_shape(self.shape_), target.dtype)
        z[1], z[2] = np.linspace(-1, 1, 2 * self.n_kernels + 1)[1::2, None], min(2 / self.n_kernels, 0.5)
        if self.n_kernels == 1:
            z[1] = self._centred(self._grid)[np.abs(target).argmax(axis=0)]
        for r, kernels in enumerate(self._kernels(self._grid, z)[0].transpose(2, 0, 1)):
            z[0, :, r] = np.linalg.lstsq(kernels, target[:, r])[0]
        return z


def _shift_ratios(target: Array) -> Array:
    """Return the number by which each column best multiplies into its next row."""
    energies = np.sum(np.abs(target[:-1]) ** 2, axis=0)
    return np.sum(target[:-1].conj() * target[1:], axis=0) / np.where(energies > 0, energies, 1)


class ExponentialColumns(_NonlinearCurve):
    """Columns ``exp(z[r] · points)``: decays, or for complex data damped oscillations. The variable holds the rates.

    Parameters
    ----------
    points : array of shape (size,), optional
        Where the axis's indices lie; 0, 1, 2, … by default.
    """

    _is_scalable = False

    def __init__(self, points: Any = None) -> None:
        self.points = points
        self._check_parameters()

    def variable_shape(self, shape: Shape) -> Shape:
        return shape[1:]

    def _at(self, points: Array, z: Array) -> Array:
        return np.exp(points[:, None] * z)

    def _slopes(self, z: Array) -> Array:
        return self._grid[:, None] * self.expand(z)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        # Each step's log ratio over its length, weighted by how much signal it carries.
        products, steps = target[:-1].conj() * target[1:], np.diff(self._grid)[:, None]
        ratios = np.where(products != 0, products / np.maximum(np.abs(target[:-1]) ** 2, 1e-300), 1)
        logs, weights = np.log(ratios if np.iscomplexobj(target) else np.abs(ratios)), np.abs(products) * steps
        return (weights * logs).sum(axis=0) / np.maximum((weights * steps).sum(axis=0), 1e-300)


class Vandermonde(_NonlinearCurve):
    """Columns ``1, z[r], z[r]², …``. The variable holds the generators."""

    _is_scalable = False

    def variable_shape(self, shape: Shape) -> Shape:
        return shape[1:]

    def _at(self, points: Array, z: Array) -> Array:
        return z ** points[:, None]

    def _slopes(self, z: Array) -> Array:
        return self._grid[:, None] * self._at(np.maximum(self._grid - 1, 0), z)

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return _shift_ratios(target)
