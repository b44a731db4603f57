"""Feeding tensors to a stream: their units, weights and batches, and the model that users see of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktensor_fusion._estimator._attributes import Attributes
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import ONLY, SampleSolver, View, mean_weight
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import signed_or_not
from sktensor_fusion.decomposition._cp._fit import CPAttributes
from sktensor_fusion.decomposition._cp._selection import warn_of_rank_cap
from sktensor_fusion.decomposition._streaming._doubts import warn_if_dead, warn_if_grown, with_extent_of
from sktensor_fusion.decomposition._streaming._memory import Window
from sktensor_fusion.decomposition._streaming._rank import is_held_by_cap
from sktensor_fusion.decomposition._streaming._settings import Settings
from sktensor_fusion.decomposition._streaming._shocks import damping, on_guard, update_with_rival
from sktensor_fusion.decomposition._streaming._stream import Batch, Solved, Stream
from sktensor_fusion.kernels._products import column_norms, unit_columns
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.models._cp import CPModel
from sktensor_fusion.tensors._container import Container, StoredTensor

_SLICES_PER_RANK_CHECK = 4


class Feed(NamedTuple):
    """A stream, and the terms in which it takes new slices."""

    stream: Stream
    units: Units
    weight: float
    """That of a cell that comes without one."""
    dtype: np.dtype
    """The precision of the model that users see."""


class Intake(NamedTuple):
    """A feed that has just taken slices, and how well they fitted."""

    feed: Feed
    relative_error: float
    anomaly_scores: Array


def in_window(tensor: Container, window: Window) -> StoredTensor:
    if window.length and window.length < len(tensor):
        tensor = tensor[-window.length :]
    return tensor._stored()


def as_batch(tensor: StoredTensor, units: Units, window: Window, gain: Array | float = 1.0) -> Batch:
    """Each slice is multiplied for its age, and by ``gain``."""
    data = as_data(tensor, units)[0]
    if not math.isfinite(data.sum_of_squares):
        raise ValueError("X is so much larger than the first slices that its squares overflow; fit afresh.")
    multipliers = window.multipliers(len(tensor)) * gain
    weight = mean_weight(data) if tensor._has_weights and data.n_known else 1.0
    if weight == 1 and np.all(multipliers == 1):
        return Batch(data, data, multipliers)
    # The values take over the mean weight, which leaves weights of about 1, like those of the old model.
    scaled = tensor._scaled_samples(multipliers * math.sqrt(weight))
    weighted = as_data(scaled, units._replace(weight=units.weight * weight))[0]
    return Batch(data, weighted, multipliers, math.sqrt(weight))


def begin(loadings: Factors, n_seen: int, batch: Batch, units: Units, settings: Settings, seed: int) -> Intake:
    """Start a stream from loadings that were fitted to ``batch``, the latest of its ``n_seen`` slices."""
    stream = Stream.of(loadings, seed)._replace(n_seen=n_seen)
    solved = stream.solve(batch.data, settings.is_bounded[0])
    stream = stream.watched(batch, solved, settings).remembering(batch, solved)
    feed = Feed(with_extent_of(stream, batch.data), units, mean_weight(batch.data), batch.data.dtype)
    error = math.sqrt(solved.errors.sum() / (batch.data.sum_of_squares or 1))
    return Intake(feed, error, np.full(n_seen, np.nan))  # No model was there to judge these slices.


def resume(model: CPModel, tensor: Container, settings: Settings, seed: int) -> Feed:
    """Return the feed that would have led to ``model``, had its slices been weighted like ``tensor``."""
    dtype = np.result_type(float, tensor.dtype, model.weights, *model.factors)
    if dtype.kind == "c" and settings.is_bounded.any():
        raise ValueError("constraints need real data, but init is complex.")
    data, units = as_data(tensor)
    weight = mean_weight(data) if data.n_known else 1.0
    scores, *loadings = model.factors
    stream = Stream.of([each.astype(dtype) for each in loadings], seed)

    # The stream's loadings have unit columns, so its scores hold all the scale.
    sizes = np.prod([column_norms(each) for each in loadings], axis=0, dtype=float)
    multipliers = settings.window.multipliers(len(scores))
    rows = scores[-len(multipliers) :] * (model.weights / units.value * sizes)
    memory = stream.memory.extended(rows.astype(dtype), multipliers * math.sqrt(weight))
    stream = stream._replace(
        memory=memory, n_seen=len(scores), n_informative=len(scores), n_cells=math.prod(model.shape)
    )
    return Feed(stream, units, weight, tensor.dtype)


def take_in(feed: Feed, tensor: Container, settings: Settings) -> tuple[Intake, Run]:
    """Update the stream with new slices, a few at a time. Return also the run of the last update."""
    stream, units = feed.stream, feed.units
    if not stream.n_informative:
        # All-zero slices say nothing about the scale, so the first other one sets it.
        units = units._replace(value=as_data(tensor)[1].value)
    gain = 1.0 if tensor._has_weights else math.sqrt(feed.weight)

    anomalies, error, total = [], 0.0, 0.0
    has_grown = was_held = False
    for number, part in enumerate(_in_parts(tensor, settings)):
        step = _take_part(stream, part, units, gain, settings, same_call=number > 0)
        stream = step.stream
        anomalies.append(_residual_sizes(step.before.errors, step.batch.data) * units.value)
        error += step.after.errors.sum()
        total += step.batch.data.sum_of_squares

        was_held = was_held or is_held_by_cap(stream.loadings, stream.watch, settings)
        if step.fills_gaps and not has_grown:  # One warning is enough for a call.
            has_grown = warn_if_grown(stream, step.batch, step.after, units.value)

    if total:
        warn_if_dead(stream, settings, step.batch.data.eps)
    if was_held and stream.rank >= settings.max_rank:
        warn_of_rank_cap(stream.rank, settings.max_rank)
    feed = feed._replace(stream=stream, units=units)
    return Intake(feed, math.sqrt(error / (total or 1)), np.concatenate(anomalies)), step.run


class _Update(NamedTuple):
    """A stream that has just taken a batch, and how it solved that before and after."""

    stream: Stream
    batch: Batch
    before: Solved
    after: Solved
    run: Run
    fills_gaps: bool
    """Whether the batch has gaps, and no shock that would make any model of them wild."""


def _take_part(
    stream: Stream, part: StoredTensor, units: Units, gain: float, settings: Settings, same_call: bool
) -> _Update:
    batch = as_batch(part, units, settings.window, gain)
    before = stream.solve(batch.data, settings.is_bounded[0])
    stream = stream.watched(batch, before, settings)

    damped = damping(stream, batch, before)
    if damped is not None:
        stream = on_guard(stream)
        batch = as_batch(part, units, settings.window, gain * damped)
    fills_gaps = damped is None and 0 < batch.data.n_known < batch.data.size
    if fills_gaps:
        stream = with_extent_of(stream, batch.data)

    stream, after, run = update_with_rival(stream, batch, before, settings, same_call)
    return _Update(stream, batch, before, after, run, fills_gaps)


def _in_parts(tensor: Container, settings: Settings) -> Iterator[StoredTensor]:
    """No part is longer than the window, and an automatic rank is looked at every few slices."""
    count = len(tensor)
    length = min(settings.window.length or count, count)
    if settings.rank is None:
        length = min(length, _SLICES_PER_RANK_CHECK)
    if length == count:
        yield tensor._stored()
        return
    # The short part comes first, so that the last one fills the window.
    for stop in range(count % length or length, count + 1, length):
        yield tensor[max(stop - length, 0) : stop]._stored()


def _residual_sizes(errors: Array, data: InputData) -> Array:
    weights = data.slice_density(0) * math.prod(data.shape[1:])
    return np.sqrt(errors / np.where(weights > 0, weights, np.nan))


@dataclass(frozen=True)
class StreamAttributes(Attributes):
    n_samples_seen_: int
    anomaly_scores_: Array
    _stream: Stream


def describe_intake(intake: Intake, settings: Settings) -> tuple[CPAttributes, StreamAttributes]:
    stream, units, weight, dtype = intake.feed
    scores, is_seen = stream.memory.rows[:, : stream.rank], stream.memory.multipliers > 0
    fallback = scores[is_seen].mean(axis=0) if is_seen.any() else np.zeros(stream.rank, scores.dtype)
    if not is_seen.all():
        scores = np.where(scores.any(axis=1, keepdims=True), scores, fallback)

    factors = [in_precision_of(dtype, factor) for factor in (unit_columns(scores), *stream.components)]
    model = CPModel(in_precision_of(dtype, column_norms(scores) * units.value), factors)
    rules = signed_or_not(1, stream.rank, settings.is_bounded[0])
    solver = SampleSolver({ONLY: View(stream.components, weight)}, rules, AxisPenalty.none(stream.rank), fallback)
    scorer = Scorer(solver, {ONLY: units}, np.full(stream.rank, units.value))
    fitted = CPAttributes(model, *model, intake.relative_error, stream.rank, scorer, np.ones(stream.rank))
    return fitted, StreamAttributes(stream.n_seen, intake.anomaly_scores, stream)
