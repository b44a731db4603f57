"""Which components a stream goes on with.

``loadings`` here have a column for each component that the watch follows, and then one for the spare, if there is one.
"""

import math

import numpy as np

from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._optimize._driver import Stopping
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._streaming._refit import refit, stacked_problem
from sktensor_fusion.decomposition._streaming._settings import Settings
from sktensor_fusion.decomposition._streaming._watch import Watch
from sktensor_fusion.kernels._products import column_norms

# In slices: how long a component is idle before it can be replaced or dropped, and how often a lower rank is tried.
_IDLE_FOR_SPARE = 5
_IDLE_FOR_DROP = 10
_SLICES_PER_CHECK = 15
# For so long after a change of rank, the spare may only be making up for components that are still on the move.
_SLICES_TO_SETTLE = 10


def chosen_columns(loadings: Factors, past: Array, watch: Watch, settings: Settings) -> list[int]:
    """Return the columns of the loadings to go on with, among which the spare may be."""
    columns = list(range(watch.rank))
    spare = watch.rank
    is_spare_ready = loadings[0].shape[1] > watch.rank and watch.trusts_spare

    if settings.rank is None:
        if is_spare_ready and watch.rank < min(settings.max_rank, _most_for_slices(loadings)):
            columns.append(spare)
        elif watch.rank > 1 and watch.idle.max() >= max(settings.window.horizon, _IDLE_FOR_DROP):
            columns.remove(int(np.argmax(watch.idle)))
    elif is_spare_ready and settings.rank > watch.rank:
        columns.append(spare)
    elif is_spare_ready and settings.rank == watch.rank:
        sizes = column_norms(past)
        idle_sizes = np.where(watch.idle >= _IDLE_FOR_SPARE, sizes[:spare], np.inf)
        if idle_sizes.min() < sizes[spare]:
            columns[int(np.argmin(idle_sizes))] = spare
    return columns


def _most_for_slices(loadings: Factors) -> int:
    return math.prod(map(len, loadings)) // 2


def is_held_by_cap(loadings: Factors, watch: Watch, settings: Settings) -> bool:
    """Whether nothing but the user's cap keeps the spare from becoming a component."""
    is_wanted = settings.rank is None and watch.trusts_spare and watch.unchecked >= _SLICES_TO_SETTLE
    return is_wanted and settings.max_rank <= watch.rank < _most_for_slices(loadings)


def needs_spare(watch: Watch, settings: Settings) -> bool:
    """At a fixed rank, a spare is worth its cost only while there is a component that it could replace."""
    return settings.rank is None or watch.idle.max() >= _IDLE_FOR_SPARE


def is_check_due(watch: Watch, settings: Settings) -> bool:
    """Whether it is time to ask `has_redundancy`."""
    return settings.rank is None and watch.unchecked >= _SLICES_PER_CHECK


def has_redundancy(loadings: Factors, past: Array, watch: Watch, settings: Settings, rng: np.random.Generator) -> bool:
    """Each component can look needed while fewer would do, if the others were refitted. Try that on the memory."""
    factors = [factor[:, : watch.rank] for factor in (past, *loadings)]
    if watch.rank == 1 or not factors[0].any():
        return False
    problem = stacked_problem(ModelData(factors), watch.rank - 1, len(past), settings.is_bounded)
    run = refit(problem, factors, rng, try_afresh=True, stopping=Stopping(10, 1e-2)).run
    lost = run.loss * problem.total

    # A component can hold about twice the noise's variance for each number that it has.
    numbers = sum(map(len, loadings)) + settings.window.effective_length
    rounding = 1e-10 * problem.total
    return bool(lost < 2 * watch.noise * numbers + rounding)
