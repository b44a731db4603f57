"""Leave-one-out residuals of samples whose scores are under bounds or an L1 penalty.

A sample's active set is those of its scores that are held at a bound or at zero. While that set stays as it is, the
other scores are a linear function of the cells, and a cell's leverage on them gives its residual exactly. The few
cells whose absence might change the set are decisive, and the sample is solved again without each of them.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from sktensor_fusion._forms._leverage import left_out_residual, leverage_at, leverage_factors
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._entries import Entries
from sktensor_fusion.kernels._products import cp_to_dense, portions, squared_magnitude
from sktensor_fusion.tensors._cells import Cells

# The true residual and the leverage's estimate both lie between r and r / (1 − unbounded leverage). So below this
# leverage, they cannot differ by a greater share than this.
_NEGLIGIBLE_LEVERAGE = 1e-3
_INVERSE_ENTRIES = 2**21


class DecisiveCells(NamedTuple):
    samples: Array
    designs: Array
    """Each cell's row of the Khatri-Rao product of the loadings."""
    residuals: Array
    weights: Array
    leverages: Array
    """As they would be with no bounds."""


class ActiveSets(NamedTuple):
    """What a form of data needs to know of its samples' scores. Inverses are as for `InputData.sample_errors`."""

    inverse_gram: Array
    """For each sample, on the scores that are not held."""
    unbounded_inverse: Array
    """On all scores."""
    margins: Array
    """The least influence with which a cell could change each sample's active set."""
    solve_without: Callable[[DecisiveCells], Array] | None
    """It returns the cells' leave-one-out residuals. It is None if nothing is ever held."""

    @classmethod
    def unbounded(cls, inverse_gram: Array) -> "ActiveSets":
        return cls(inverse_gram, inverse_gram, np.zeros(len(inverse_gram)), None)


def sample_portions(scores: Array) -> Iterator[slice]:
    """Cut up complete samples. They share one Gram matrix, so there may be no room for an inverse of each."""
    count, rank = scores.shape
    return portions(count, rank**2, cells=_INVERSE_ENTRIES)


def dense_left_out_errors(
    values: Array, weights: Array | None, factors: Factors, sets: ActiveSets, eps: float
) -> Array:
    """Return each sample's leave-one-out error, from an array of its values."""
    own_first, *pairs = leverage_factors(factors, sets.inverse_gram)
    unbounded_first = leverage_factors(factors, sets.unbounded_inverse)[0]
    shared = cp_to_dense([unbounded_first, *pairs]).real if sets.unbounded_inverse.ndim == 2 else None

    errors = np.empty(len(values))
    for part in portions(len(values), values[0].size, cells=2**18):
        weight = 1.0 if weights is None else weights[part]
        model = cp_to_dense([factors[0][part], *factors[1:]])
        leverage = weight * cp_to_dense([own_first[part], *pairs]).real
        left_out = left_out_residual(values[part], model, leverage, eps)

        if sets.solve_without:
            unbounded = weight * (cp_to_dense([unbounded_first[part], *pairs]).real if shared is None else shared)
            margins = sets.margins[part].reshape(-1, *[1] * len(pairs))
            residual = values[part] - model
            chosen = np.nonzero(_is_decisive(residual, weight, unbounded, margins, eps))
            coords = np.array([chosen[0] + part.start, *chosen[1:]])
            of_cells = (np.broadcast_to(array, model.shape)[chosen] for array in (residual, weight, unbounded))
            left_out[chosen] = _solved_again(sets.solve_without, factors, coords, *of_cells)
        errors[part] = (weight * squared_magnitude(left_out)).reshape(len(model), -1).sum(axis=1)
    return errors


def listed_left_out_errors(cells: Cells, entries: Entries, factors: Factors, sets: ActiveSets, eps: float) -> Array:
    """Return each sample's leave-one-out error over the listed cells, of which ``entries`` is the compiled form."""
    coords, values, weights, shape = cells
    if weights is None:
        weights = np.ones(len(values))
    model = entries.model_values(factors)
    leverage = weights * leverage_at(entries, factors, sets.inverse_gram)
    left_out = left_out_residual(values, model, leverage, eps)

    if sets.solve_without:
        unbounded = weights * leverage_at(entries, factors, sets.unbounded_inverse)
        residual = values - model
        chosen = np.flatnonzero(_is_decisive(residual, weights, unbounded, sets.margins[coords[0]], eps))
        of_cells = residual[chosen], weights[chosen], unbounded[chosen]
        left_out[chosen] = _solved_again(sets.solve_without, factors, coords[:, chosen], *of_cells)
    return np.bincount(coords[0], weights * squared_magnitude(left_out), shape[0])


def is_undetermined(leverage: Array, eps: float) -> Array:
    """Whether a sample's other cells would not determine this one, if there were no bounds."""
    return leverage >= 1 - math.sqrt(eps)


def _is_decisive(residual: Array, weight: Array | float, leverage: Array, margins: Array, eps: float) -> Array:
    """A cell's influence, ``√(weight · leverage) |residual| / (1 − leverage)``, bounds how far it moves the scores."""
    is_influential = weight * leverage * squared_magnitude(residual) > (margins * (1 - leverage)) ** 2
    return (is_influential & (leverage > _NEGLIGIBLE_LEVERAGE)) | is_undetermined(leverage, eps)


def _solved_again(
    solve_without: Callable[[DecisiveCells], Array],
    factors: Factors,
    coords: Array,
    residuals: Array,
    weights: Array,
    leverages: Array,
) -> Array:
    """Each cell needs a Gram matrix of its own, so they are taken a portion at a time."""
    left_out = np.empty_like(residuals)
    for part in portions(len(residuals), factors[0].shape[1] ** 2, cells=2**20):
        samples, *others = coords[:, part]
        designs = reduce(np.multiply, (factor[indices] for factor, indices in zip(factors[1:], others, strict=True)))
        left_out[part] = solve_without(DecisiveCells(samples, designs, residuals[part], weights[part], leverages[part]))
    return left_out
