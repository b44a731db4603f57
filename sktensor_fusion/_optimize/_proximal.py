"""Choices of ``λ`` in the proximal term ``λ ‖A − A_previous‖²`` of RALS (Li, 2013, chapter 4)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktensor_fusion._optimize._multilinear import Multilinear
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion._validation import check_number
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.kernels._units import Units


@dataclass
class Proximal(ABC):
    decays: Sequence[float]
    """One rate per axis. An axis for the weights takes the last."""

    def decay(self, axis: int) -> float:
        return self.decays[min(axis, len(self.decays) - 1)]

    def prepare(self, problem: Multilinear, start: Factors) -> Factors:
        # The term pulls towards the start, so the start's scale must follow the data's.
        return problem.match_magnitude(start)

    def shift(
        self, problem: Multilinear, equations: NormalEquations, factors: Factors, axis: int, sweep: int
    ) -> Array | float:
        return self.undecayed(problem, equations, factors, axis) * self.decay(axis) ** sweep

    @abstractmethod
    def undecayed(self, problem: Multilinear, equations: NormalEquations, factors: Factors, axis: int) -> Array | float:
        """Return ``λ₀``, for all columns or for each."""


@dataclass
class GivenProximal(Proximal):
    """``λ₀`` in the units of the data, applied to the start as it is."""

    initial: float
    value_unit: float = 1.0
    weight_unit: float = 1.0

    def prepare(self, problem: Multilinear, start: Factors) -> Factors:
        return start

    def undecayed(self, problem: Multilinear, equations: NormalEquations, factors: Factors, axis: int) -> float:
        exponent = 2 / problem.degree - 2
        return float(np.exp(np.clip(np.log(self.value_unit) * exponent, -200, 200))) * self.initial / self.weight_unit


class RelativeProximal(Proximal):
    """``λ₀`` as the mean eigenvalue of the Gram matrix, which frees it of units."""

    def undecayed(self, problem: Multilinear, equations: NormalEquations, factors: Factors, axis: int) -> float:
        return float(np.mean(equations.diagonal()))


class LCurveProximal(Proximal):
    """``λ`` at the corner of each subproblem's L-curve (section 4.3)."""

    def undecayed(self, problem: Multilinear, equations: NormalEquations, factors: Factors, axis: int) -> float:
        values, vectors = np.linalg.eigh(equations.gram)
        slope = equations.rhs - equations.times(factors[axis])
        energies = squared_magnitude((slope[:, None] @ vectors)[:, 0])
        if values.ndim == 1:
            energies = energies.sum(axis=0)
        error = problem.error_from(equations, factors, axis)
        return l_curve_corner(values.ravel(), energies.ravel(), error)


def check_proximal(proximal: Any, decay: Any, order: int, units: Units) -> Proximal:
    """Check an estimator's ``proximal`` and ``decay``."""
    check_number("proximal", proximal, options=("auto", "lcurve"))
    decays = list(decay) if np.ndim(decay) == 1 else [decay] * order
    if len(decays) != order:
        raise ValueError(f"decay must be one rate, or one for each of X's {order} axes; got {decay!r}.")
    for rate in decays:
        check_number("decay", rate, maximum=1)
    if not isinstance(proximal, str):
        return GivenProximal(decays, proximal, *units)
    return RelativeProximal(decays) if proximal == "auto" else LCurveProximal(decays)


def l_curve_corner(eigenvalues: Array, energies: Array, error: float) -> float:
    """Return the ``λ`` at which log step size against log residual is most curved (Hansen, 1992).

    ``energies`` are the squared components of the gradient along the Gram matrix's eigenvectors, and ``error``
    is the squared residual before the step. ``λ`` is sought within the eigenvalues' range, and a curve with no
    corner gives the smallest.
    """
    largest = eigenvalues.max()
    if not (largest > 0 and error > 0 and energies.any()):
        return 0.0
    values, energies = np.maximum(eigenvalues / largest, 0), energies / (largest * error)
    shifts = np.geomspace(max(values.min(), 1e-12), 1, 40)
    inverse = 1 / (values + shifts[:, None])
    size, size_slope = inverse**2 @ energies, -2 * inverse**3 @ energies
    residual = np.maximum(1 - inverse @ energies - shifts * size, 1e-16)
    # The derivative of the squared residual is −λ times that of the squared size, so one derivative is enough.
    bend = -size * residual / size_slope - shifts * residual - shifts**2 * size
    curvature = size * residual * bend / (shifts**2 * size**2 + residual**2) ** 1.5
    corner = int(np.argmax(curvature))
    return float(largest * shifts[corner if curvature[corner] > 0 else 0])
