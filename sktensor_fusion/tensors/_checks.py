"""Checks of values and weights whose messages say which cell is at fault."""

from typing import Any

import numpy as np

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Shape


def refuse_unknown_chunks(array: Any) -> None:
    if any(size != size for size in array.shape):
        raise ValueError("The Dask array has chunks of unknown size; call its compute_chunk_sizes() first.")


def refuse_cells(bad: Array, what: str, advice: str, coords: Array | None = None) -> None:
    """Raise for the first cell that is ``bad``. With ``coords``, ``bad`` is a list of entries."""
    if bad.any():
        first = int(np.argmax(bad))
        cell = np.unravel_index(first, bad.shape) if coords is None else coords[:, first]
        raise ValueError(f"{what} at cell {tuple(map(int, cell))}. {advice}")


def refuse_infinity(name: str, values: Array, weights: Array | None = None, coords: Array | None = None) -> None:
    bad = np.isinf(values) if weights is None else np.isinf(values) & (weights > 0)
    refuse_cells(bad, f"{name} contains infinity", "Replace it with a number, or NaN if it is unknown.", coords)


def as_cell_numbers(name: str, numbers: Any, shape: Shape) -> Array:
    """Return one real number per cell."""
    array = as_floating(name, numbers)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real; got dtype {array.dtype}.")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} of shape {array.shape} cannot be broadcast to values of shape {shape}.") from None


def check_weights(weights: Any, values: Array, coords: Array | None = None) -> Array:
    """Return a weight for each value. The weight of an unknown value is not read."""
    weights = as_cell_numbers("weights", weights, values.shape)
    known = ~np.isnan(values)
    advice = "Weights must be finite and nonnegative; 0 marks a cell as unknown."
    refuse_cells((weights < 0) & known, "weights is negative", advice, coords)
    refuse_cells(~np.isfinite(weights) & known, "weights is NaN or infinite", advice, coords)
    return weights if known.all() else np.where(known, weights, 0)
