"""Evidence for a stream's rank. Each slice is judged before it has had any effect on the model.

The gain of a component on a slice is by how much the slice's squared error would rise without it.
"""

from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import squared_magnitude

# In units of the noise's variance, the gain of a component that is not there is χ² with one degree of freedom.
_CLEAR_GAIN = 16
_NEEDLESS_GAIN = 3
_MOST_FROM_ONE_SLICE = 25
_ENOUGH_EVIDENCE = 20

_NOISE_SLICES = 11
FADING = 0.9
"""What is left, one slice later, of the evidence for the spare and of its scores."""


class Watch(NamedTuple):
    """What the latest slices have said about each component, and about the spare."""

    idle: Array
    """For each component, the number of slices since one clearly needed it."""
    evidence: float = 0.0
    """A fading sum of how much the spare component has helped, beyond chance."""
    variances: tuple[float, ...] = ()
    """Of the residuals of the latest slices."""
    unchecked: int = 0
    """The number of slices since the rank last changed, or was last found to be no higher than needed."""

    @property
    def rank(self) -> int:
        return len(self.idle)

    @property
    def noise(self) -> float:
        """The variance of a cell: a median over the latest slices, so that an odd one does not count."""
        if not self.variances:
            return 0.0
        return sorted(self.variances)[len(self.variances) // 2]

    @property
    def trusts_spare(self) -> bool:
        return self.evidence > _ENOUGH_EVIDENCE

    def after(self, equations: NormalEquations, errors: Array, cells: float, min_share: float) -> "Watch":
        """Take in slices of ``cells`` known cells, from their errors and the equations of their scores, spare last."""
        n_columns = equations.rhs.shape[1]
        gains, explained = _gains(equations.leading(self.rank))
        spare_gains = np.zeros(len(errors))
        if n_columns > self.rank:
            spare_gains = _gains(equations)[0][:, -1]
        degrees_of_freedom = max(cells - n_columns, 1)

        watch = self
        for gain, spare_gain, error, energy in zip(gains, spare_gains, errors, errors + explained, strict=True):
            if not energy:  # An outage says nothing about any component.
                continue
            variance = float(max(error - spare_gain, 0) / degrees_of_freedom)
            # A few cells give a poor estimate of the noise, which must not be trusted when it is low.
            noise = max(variance, watch.noise, 1e-300)
            rounding = equations.eps**0.6 * energy
            is_needed = gain > max(_CLEAR_GAIN * noise, rounding)
            support = 0.0
            if spare_gain > min_share * energy:
                support = min(spare_gain, _MOST_FROM_ONE_SLICE * noise) / noise
            watch = watch._after_slice(is_needed, support, variance)
        return watch._replace(unchecked=self.unchecked + len(errors))

    def _after_slice(self, is_needed: Array, support: float, variance: float) -> "Watch":
        idle = np.where(is_needed, 0, self.idle + 1)
        evidence = max(FADING * self.evidence + support - _NEEDLESS_GAIN, 0)
        variances = (*self.variances, variance)[-_NOISE_SLICES:]
        return Watch(idle, float(evidence), variances, self.unchecked)

    def following(self, columns: list[int]) -> "Watch":
        """Follow these components from now on. The index after the last stands for a new one."""
        return self._replace(idle=np.append(self.idle, 0)[columns])


def _gains(equations: NormalEquations) -> tuple[Array, Array]:
    """Return by how much each slice's error would rise without each component, and without all."""
    # The shift gives no gain to a component that others can replace.
    shift = 100 * equations.eps * equations.diagonal().max() or 1
    inverse = np.linalg.inv(equations.shifted(shift).gram)
    scores = (equations.rhs[:, None] @ inverse)[:, 0]
    of_each = squared_magnitude(scores) / np.einsum("...rr->...r", inverse).real
    of_all = np.sum(scores * equations.rhs.conj(), axis=1).real
    return of_each, of_all
