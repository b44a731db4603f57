"""From a CP fit of the flattened samples to sources: their contributions, their profiles and their scale."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from sktensor_fusion._estimator._attributes import Attributes
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import warn
from sktensor_fusion.decomposition._cp._fit import CPFit
from sktensor_fusion.models._profiles import ProfileModel


@dataclass(frozen=True)
class SourceAttributes(Attributes):
    model_: ProfileModel
    contributions_: Array
    profiles_: Array
    factors_: list[Array]
    q_: float
    q_expected_: int
    mass_coefficients_: Array | None
    relative_error_: float
    n_components_: int
    _scorer: Scorer


def describe_sources(fit: CPFit, sample_shape: Shape, mass: Array | None) -> tuple[SourceAttributes, Array]:
    """Return the attributes, and the contributions as ``transform`` gives them. ``mass`` is each sample's total."""
    cp, data, scorer = fit.fitted, fit.data, fit.fitted._scorer
    seen_samples, seen_cells = (data.slice_density(axis) > 0 for axis in (0, 1))

    # The weights go to the contributions, unless a constraint sets the scale of those.
    can_rescale = scorer.solver.rules.scale_free & (cp._rebuilding_weights == 1)
    contributions = cp.factors_[0] * np.where(can_rescale, cp.weights_, 1)
    profiles = cp.factors_[1] * cp._rebuilding_weights

    # Each profile is to sum to 1 or, with the total mass, to hold mass fractions.
    gains = np.where(can_rescale & profiles.any(axis=0), profiles.sum(axis=0), 1)
    coefficients = None
    if mass is not None:
        coefficients = _mass_coefficients(contributions[seen_samples] * gains, mass[seen_samples])
        gains = gains * np.where(coefficients > 0, coefficients, 1).astype(gains.dtype)
    contributions, profiles = contributions * gains, profiles / gains

    model = ProfileModel(contributions, profiles.T.reshape(-1, *sample_shape))
    units = scorer.units[ONLY]
    n_unknowns = cp.n_components_ * int(seen_samples.sum() + seen_cells.sum())
    attributes = SourceAttributes(
        model_=model,
        contributions_=contributions,
        profiles_=model.profiles,
        factors_=[contributions, profiles],
        q_=cp.relative_error_**2 * data.sum_of_squares * units.weight * units.value * units.value,
        q_expected_=data.n_known - n_unknowns,
        mass_coefficients_=coefficients,
        relative_error_=cp.relative_error_,
        n_components_=cp.n_components_,
        _scorer=replace(scorer, score_units=scorer.score_units * gains, is_flat=True),
    )
    return attributes, fit.scores * gains


def _mass_coefficients(contributions: Array, mass: Array) -> Array:
    known, peaks = ~np.isnan(mass), np.where(contributions.any(axis=0), contributions.max(axis=0), 1)
    coefficients = nnls(contributions[known] / peaks, mass[known] / np.nanmax(mass))[0] * np.nanmax(mass) / peaks
    if not coefficients.all():
        warn(
            f"total_mass does not rise with sources {np.flatnonzero(coefficients == 0).tolist()}, so they are left "
            "unscaled. There may be too many sources.",
            UserWarning,
        )
    return coefficients
