"""Evidence for a stream's rank. Each slice is judged before it has had any effect on the model."""

from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import squared_magnitude

# Gains are in units of the noise's variance. For a component that is not there, they are χ² with one degree of freedom.
_CLEAR_GAIN, _NEEDLESS_GAIN, _MOST_FROM_ONE_SLICE, _ENOUGH_EVIDENCE = 16, 3, 25, 20
_NOISE_SLICES = 11
FADING = 0.9


class Watch(NamedTuple):
    idle: Array
    """For each component, the number of slices since one clearly needed it."""
    evidence: float = 0.0
    """A fading sum of how much the spare component has helped, beyond chance."""
    variances: tuple[float, ...] = ()
    """Of the residuals of the latest slices."""
    unchecked: int = 0
    """The number of slices since the rank last changed, or was last found to be no higher than needed."""

    @property
    def noise(self) -> float:
        return _median(self.variances)

    @property
    def trusts_spare(self) -> bool:
        return self.evidence > _ENOUGH_EVIDENCE

    def after(self, equations: NormalEquations, errors: Array, cells: float, min_share: float) -> "Watch":
        """Take in slices of ``cells`` known cells, from their errors and the equations of their scores, spare last."""
        (idle, evidence, variances, unchecked), rank = self, len(self.idle)
        own = equations.leading(rank)
        gains, explained = _gains(own)
        spare = _gains(equations)[0][:, -1] if equations.rhs.shape[1] > rank else np.zeros(len(errors))
        for gain, extra, error, energy in zip(gains, spare, errors, errors + explained, strict=True):
            if not energy:  # An outage says nothing about any component.
                continue
            latest = max(error - extra, 0) / max(cells - equations.rhs.shape[1], 1)
            # A few cells give a poor estimate of the noise, which must not be trusted when it is low.
            level = max(latest, _median(variances), 1e-300)
            variances = (*variances[1 - _NOISE_SLICES :], float(latest))
            idle = np.where(gain > max(_CLEAR_GAIN * level, equations.eps**0.6 * energy), 0, idle + 1)
            helped = min(extra, _MOST_FROM_ONE_SLICE * level) / level if extra > min_share * energy else 0
            evidence = max(FADING * evidence + helped - _NEEDLESS_GAIN, 0)
        return Watch(idle, float(evidence), variances, unchecked + len(errors))


def _median(values: tuple[float, ...]) -> float:
    return sorted(values)[len(values) // 2] if values else 0.0


def _gains(equations: NormalEquations) -> tuple[Array, Array]:
    """Return by how much each slice's error would rise without each component, and without all."""
    # The shift gives no gain to a component that others can replace.
    inverse = np.linalg.inv(equations.shifted(100 * equations.eps * equations.diagonal().max() or 1).gram)
    scores = (equations.rhs[:, None] @ inverse)[:, 0]
    diagonal = np.einsum("...rr->...r", inverse).real
    return squared_magnitude(scores) / diagonal, np.sum(scores * equations.rhs.conj(), 1).real
