"""The leverage of a cell on its own sample's scores."""

from functools import reduce

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._entries import Entries
from sktensor_fusion.kernels._products import column_pairs, upper_triangle


def leverage_factors(factors: Factors, inverse_gram: Array) -> list[Array]:
    """Return the factors of a CP model whose real part is ``kᴴ G⁻¹ k``, the leverage at weight 1.

    ``k`` is the cell's row of the Khatri-Rao product over the axes after the first. If all samples share
    ``G``, the first factor has a single row.
    """
    first, second = upper_triangle(inverse_gram.shape[-1])
    coefficients = inverse_gram[..., second, first] * (2 - (first == second))
    return [coefficients.reshape(-1, len(first)), *map(column_pairs, factors[1:])]


def leverage_at(entries: Entries, factors: Factors, inverse_gram: Array) -> Array:
    """Return the leverage of each entry at weight 1, in memory proportional to the factors'."""
    rank = inverse_gram.shape[-1]
    inverses = np.broadcast_to(inverse_gram, (len(factors[0]), rank, rank))
    terms = (
        entries.model_values([inverses[:, r], *(factor * factor[:, r, None].conj() for factor in factors[1:])])
        for r in range(rank)
    )
    return reduce(np.add, (term.real for term in terms))
