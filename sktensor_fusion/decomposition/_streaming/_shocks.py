"""Keeping a stream right when some slices are wildly wrong.

One spike can outweigh a whole window, and turn every component towards itself. As no slice is stored, what the
components stood for is then lost, even once the spike has gone. There are two defences.

- A shock, which is a slice that the model misses by far more than usual, is damped until it cannot do that.
- Shocks that go on become the usual, and those in the first slices cannot be told. Once slices that carried much of
  the weight have left, a rival stream therefore starts afresh, and takes over if it predicts new slices better.
"""

import numpy as np

from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._typing import Array
from sktensor_fusion.decomposition._streaming._settings import Settings
from sktensor_fusion.decomposition._streaming._stream import Batch, Solved, Stream, update

# A shock has this many times the usual squared error, and this share of the weakest component's sum of squares.
_SHOCK_OVER_USUAL = 25
_SHOCK_SHARE = 0.5
# It is damped to the greater of these.
_DAMPED_OVER_USUAL = 4
_DAMPED_SHARE = 0.05

# A rival starts when the memory has fallen to this share of its peak: sooner if some slices had no use for a component.
_COLLAPSE = 0.01
_COLLAPSE_IF_IDLE = 0.5
_IDLE_FOR_RIVAL = 2
# It wins with this share of the stream's residual variance, within this many slices after its youth.
_WINNING_SHARE = 0.7
_TRIAL_SLICES = 20


def damping(stream: Stream, batch: Batch, before: Solved) -> Array | None:
    """Return what to multiply each slice by, or None if none is a shock. The stream has already watched them."""
    errors = batch.multipliers**2 * before.errors
    usual = stream.watch.noise * batch.data.n_known / len(errors)
    if errors.max() <= _SHOCK_OVER_USUAL * usual or stream.is_young(stream.rank):
        return None
    weakest = stream.memory.energies()[: stream.rank].min()
    rounding = batch.data.eps**0.6 * stream.memory.energies().sum()
    is_shock = errors > max(_SHOCK_OVER_USUAL * usual, _SHOCK_SHARE * weakest, rounding)
    allowed = max(_DAMPED_OVER_USUAL * usual, _DAMPED_SHARE * weakest)
    if not (is_shock.any() and allowed):
        return None
    return np.sqrt(allowed / np.where(is_shock, errors, allowed))


def on_guard(stream: Stream) -> Stream:
    """After a shock, look out for the memory's collapse."""
    return stream._replace(peak=stream.peak or 0.0)


def update_with_rival(
    stream: Stream, batch: Batch, before: Solved, settings: Settings, same_call: bool
) -> tuple[Stream, Solved, Run]:
    """Like `update`, but also start, update or end a rival. The stream that is returned may be that rival."""
    if stream.peak == 0:  # One large batch can replace the whole memory.
        stream = stream._replace(peak=float(stream.memory.energies().sum()))
    was_idle = stream.watch.idle.max() >= _IDLE_FOR_RIVAL
    stream, after, run = update(stream, batch, before, settings, same_call)
    if settings.rank is None:  # An automatic rank mends itself, by adding and dropping components.
        return stream._replace(rival=None), after, run
    if stream.rival is None:
        stream = _challenged(stream, was_idle, batch.data.shape[0])
    if stream.rival is None:
        return stream, after, run

    rival = stream.rival
    is_on_trial = not rival.is_young(settings.rank)
    before = rival.solve(batch.data, settings.is_bounded[0])
    rival, rival_after, rival_run = update(rival.watched(batch, before, settings), batch, before, settings, same_call)
    # The noise is a median over the latest slices, each judged before it had any effect.
    if is_on_trial and rival.watch.noise < _WINNING_SHARE * stream.watch.noise:
        return stream.replaced_by(rival, settings.is_bounded[0]), rival_after, rival_run
    if is_on_trial and rival.n_informative > 2 * rival.rank + _TRIAL_SLICES:
        return stream._replace(rival=None), after, run
    return stream._replace(rival=rival), after, run


def _challenged(stream: Stream, was_idle: bool, n_new: int) -> Stream:
    """Follow the memory's peak, and start a rival if the loadings may owe much to slices that have gone."""
    if stream.peak is None:
        return stream
    energy = float(stream.memory.energies().sum())
    if energy > stream.peak:
        return stream._replace(peak=energy)
    share = _COLLAPSE_IF_IDLE if was_idle else _COLLAPSE
    if energy >= share * stream.peak or not energy:
        return stream
    rival = Stream.of(stream.components, stream.seed)._replace(n_seen=stream.n_seen - n_new)
    return stream._replace(peak=None, rival=rival)
