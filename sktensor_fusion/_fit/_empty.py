"""Indices that have no data."""

from collections.abc import Hashable, Iterable

import numpy as np

from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._container import Container

NO_OBSERVED_CELL = "X has no observed cell: all are NaN, masked, unlisted or of weight 0."

EMPTY_SAMPLE = "Such a sample gets the mean scores of the training samples."

EMPTY_SLICE = "Its row of the factor is the mean of the other rows, unless a constraint determines it."


def warn_of_empty_slices(axis: Hashable, is_empty: Array, fallback: str) -> None:
    indices = np.flatnonzero(is_empty)
    if len(indices):
        listed = ", ".join(map(str, indices[:10])) + (f" and {len(indices) - 10} more" if len(indices) > 10 else "")
        warn(f"X has no observed cell on axis {axis!r} at index {listed}. {fallback}", EmptySliceWarning)


def warn_of_empty_rows(densities: Iterable[Array]) -> None:
    for axis, density in enumerate(densities):
        warn_of_empty_slices(axis, density == 0, EMPTY_SLICE if axis else EMPTY_SAMPLE)


def training_data(tensor: Container) -> tuple[InputData, Units]:
    data, units = as_data(tensor)
    if not data.n_known:
        raise ValueError(NO_OBSERVED_CELL)
    return data, units
