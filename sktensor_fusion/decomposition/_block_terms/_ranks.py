"""Choosing multilinear ranks by explained variance."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._products import squared_magnitude, without
from sktensor_fusion.kernels._subspace import exact_subspace
from sktensor_fusion.kernels._unfolding import multiply_axes
from sktensor_fusion.models import TuckerModel


class RankFit(NamedTuple):
    ranks: Shape
    model: TuckerModel
    explained: float


def attainable(ranks: Sequence[int], shape: Shape) -> Shape:
    """Lower each rank to its axis's length and to the product of the other ranks, which no tensor exceeds."""
    lowered = list(map(min, ranks, shape))
    return tuple(min(rank, math.prod(without(lowered, axis))) for axis, rank in enumerate(lowered))


def choose_ranks(
    fit: Callable[[Shape], RankFit], given: Sequence[int | None], shape: Shape, goal: float, first: int
) -> RankFit:
    """Raise the ranks that are None together until a fit explains ``goal``, and then cut them to the fewest numbers.

    If no ranks can reach the goal beside those that are given, return the fit with the highest.
    """
    limits, size = attainable([rank or length for rank, length in zip(given, shape, strict=True)], shape), first
    while (found := fit(attainable([rank or size for rank in given], shape))).explained < goal:
        if found.ranks == limits:
            return found
        size += max(1, size // 2)
    # The cut model's share is exact for complete data. With gaps it is an estimate, which a fit must confirm.
    for ranks in _cheapest_cuts(found, given, shape, goal)[:4]:
        if (smaller := found if ranks == found.ranks else fit(ranks)).explained >= goal:
            return smaller
    return found


def _cheapest_cuts(found: RankFit, given: Sequence[int | None], shape: Shape, goal: float) -> list[Shape]:
    core = multiply_axes(found.model.core, [np.linalg.qr(factor)[1] for factor in found.model.factors])
    turns = [exact_subspace(core, axis, size).conj().T for axis, size in enumerate(core.shape)]
    kept: Array = squared_magnitude(multiply_axes(core, turns))
    for axis, rank in enumerate(given):
        kept = kept.sum(axis, keepdims=True) if rank else kept.cumsum(axis)
    cuts = np.argwhere(kept * found.explained >= goal * kept.max()) + 1
    cuts = np.where([bool(rank) for rank in given], found.ranks, cuts)
    cuts = np.minimum(cuts, cuts.prod(axis=1, keepdims=True) // cuts)
    cheapest = cuts[np.argsort(cuts @ shape + cuts.prod(axis=1), kind="stable")[:50]]
    return list(dict.fromkeys(tuple(ranks) for ranks in cheapest.tolist()))


def check_attainable(ranks: Sequence[int | None], shape: Shape) -> None:
    """Refuse a rank that no tensor of this shape has beside the others. None is as high as it can be."""
    highest = attainable([rank or size for rank, size in zip(ranks, shape, strict=True)], shape)
    for axis, (rank, limit) in enumerate(zip(ranks, highest, strict=True)):
        if rank and rank > limit:
            reason = "its length" if limit == shape[axis] else "the product of the other ranks"
            raise ValueError(f"ranks asks for {rank} on axis {axis} of X, which is more than {reason}, {limit}.")
