"""Signs that a fit is stuck: structure in what it leaves, and components that it wastes."""

import math
from typing import NamedTuple

import numpy as np

from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._cp._starts import fit_residual, residual_guess
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import khatri_rao_gram, squared_magnitude, without
from sktensor_fusion.kernels._solve import generalised_inverse

_SWEEPS = 6
_REDUNDANT = 0.01
"""A component is redundant if the others can make up for all but this share of its energy."""
_SWOLLEN = 4
"""Components cancel, or grow in the gaps, if their energies add up to so many times the data's."""


class Waste(NamedTuple):
    """What the factors alone say of components that could be put to better use."""

    least_missed: float
    """The least error that removing a component would add."""
    is_degenerate: bool
    """Whether some are redundant, swollen or split."""
    is_split: bool
    """Whether several share the work of fewer, although none could simply be removed."""


def leaves_structure(data: TensorData, factors: Factors, rng: np.random.Generator) -> bool:
    """Tell whether one more component would explain more than it could of noise."""
    return gain_of_one_more(data, factors, rng) > gain_by_chance(data, data.squared_error(factors))


def gain_of_one_more(data: TensorData, factors: Factors, rng: np.random.Generator) -> float:
    """Return how much of the residual one more component explains."""
    _, gain = fit_residual(data, factors, residual_guess(data, 1, rng), _SWEEPS)
    return gain


def gain_by_chance(data: TensorData, error: float, n_fitted: int = 0) -> float:
    """Return the most that a component explains of white noise, which is about ``(Σ √size)²`` variances.

    ``n_fitted`` unknowns have each taken one variance out of ``error``.
    """
    variance = error / max(data.n_known - n_fitted, 1)
    return variance * sum(map(math.sqrt, data.shape)) ** 2


def find_waste(data: TensorData, factors: Factors, reads_data: bool) -> Waste:
    """Unless it ``reads_data``, gaps and weights are taken to be spread evenly in each slice.

    That overlooks a component that lies in the gaps.
    """
    weighted = [factor * np.sqrt(data.slice_density(n) / data.density)[:, None] for n, factor in enumerate(factors)]
    weighted[0] = weighted[0] * math.sqrt(data.density)
    source, seen = (data, factors) if reads_data else (ModelData(weighted), weighted)
    costs = removal_costs(seen, [source.normal_equations(seen, axis) for axis in range(len(seen))]).min(axis=0)
    energies = khatri_rao_gram(weighted).diagonal().real
    is_split = len(costs) > 1 and _thinnest_direction(weighted) < _REDUNDANT * costs.min()
    is_degenerate = np.any(costs < _REDUNDANT * energies) or energies.sum() > _SWOLLEN * data.sum_of_squares
    return Waste(float(costs.min()), bool(is_degenerate or is_split), bool(is_split))


def _thinnest_direction(factors: Factors) -> float:
    """Return the energy in the last singular direction of a model's unfoldings, for the axis on which it is greatest.

    No model with one component fewer is nearer than that. Axes shorter than the rank cannot tell.
    """
    rank, energies = factors[0].shape[1], []
    for axis, factor in enumerate(factors):
        if len(factor) >= rank:
            _, triangle = np.linalg.qr(factor)
            gram = triangle @ khatri_rao_gram(without(factors, axis)) @ triangle.conj().T
            energies.append(np.linalg.eigvalsh(gram)[0])
    return float(max(energies, default=math.inf))


def removal_costs(factors: Factors, equations: list[NormalEquations]) -> Array:
    """Return, by axis and component, the error that removing it adds once the rest of that factor has made up for it.

    That is small for a component that is dead, that duplicates another, or that cancels another.
    """
    costs = []
    for factor, own in zip(factors, equations, strict=True):
        # The shift makes a column that the others can replace exactly cost nothing, where an inverse would ignore it.
        shift = 100 * own.eps * np.atleast_2d(own.diagonal()).mean(axis=0)
        inverse = generalised_inverse(own.shifted(shift).gram, own.eps)
        variances = np.einsum("...rr->...r", inverse).real
        costs.append(np.sum(squared_magnitude(factor) / np.where(variances > 0, variances, np.inf), axis=0))
    return np.array(costs)
