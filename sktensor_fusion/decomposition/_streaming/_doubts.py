"""What a stream warns of after an update. A young one is not expected to be right yet, and is left alone."""

import numpy as np

from sktensor_fusion._forms._protocol import Extent, InputData
from sktensor_fusion.decomposition._growth import find_growth
from sktensor_fusion.decomposition._streaming._settings import Settings
from sktensor_fusion.decomposition._streaming._stream import Batch, Solved, Stream
from sktensor_fusion.decomposition._warnings import DEAD_SHARE_OF_A_CELL, warn_of_dead, warn_of_growth

# In fewer slices, a component may merely be absent.
_SLICES_FOR_DEATH = 10
_ADVICE = "Lower n_components, drop slices with hardly any known cell, or use CPD with its ridge alpha."


def with_extent_of(stream: Stream, data: InputData) -> Stream:
    """A single slice says little of how large the data can be, so the stream keeps count."""
    if not data.n_known or not np.isfinite(extent := data.extent()).all():
        return stream
    low, high = Extent.around([extent, Extent(*stream.extent)])
    return stream._replace(extent=(low, high))


def warn_if_grown(stream: Stream, batch: Batch, solved: Solved, unit: float) -> bool:
    """Warn if the model of the new slices is wild in their gaps, and tell whether it is."""
    extent = Extent(*stream.extent)
    if stream.is_young(stream.rank) or extent.low > extent.high:
        return False
    variance = max(stream.watch.noise / batch.multipliers.max() ** 2, solved.errors.sum() / batch.data.n_known)
    factors = [solved.scores, *stream.components]
    # The loadings rest on the past as well, so only the scores are these slices' to determine.
    growth = find_growth(batch.data, factors, extent, variance, axes=[0], is_shrunk=False)
    if growth is not None:
        warn_of_growth(growth, unit, _ADVICE)
    return growth is not None


def warn_if_dead(stream: Stream, settings: Settings, eps: float) -> None:
    """Warn of components that have vanished from all the slices that count, unless the others fit those exactly."""
    n_slices = min(stream.n_informative, settings.window.horizon)
    if settings.rank is None or n_slices < _SLICES_FOR_DEATH or stream.is_young(stream.rank):
        return
    energies = stream.memory.energies()[: stream.rank]
    if stream.watch.noise <= eps * energies.sum():
        return
    is_dead = energies <= DEAD_SHARE_OF_A_CELL * stream.watch.noise
    if is_dead.any():
        n_alive = int(np.count_nonzero(~is_dead))
        which = f"Components {np.flatnonzero(is_dead).tolist()}"
        warn_of_dead(which, f"n_components={n_alive}, or 'auto',", n_alive, alpha=None)
