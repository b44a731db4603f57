"""The leverage of a cell on its own sample's scores, from which follows its leave-one-out residual."""

import math
from functools import reduce

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._entries import Entries
from sktensor_fusion.kernels._products import (
    column_pairs,
    khatri_rao,
    khatri_rao_gram,
    portions,
    squared_magnitude,
    unpack_hermitian,
    upper_triangle,
)


def left_out_residual(values: Array | float, model: Array, leverage: Array, eps: float) -> Array:
    """Return the residual of a prediction from the sample's other cells: ``(x − m) / (1 − leverage)``.

    At leverage 1 the other cells do not determine this one, and the prediction is 0.
    """
    determined = leverage < 1 - math.sqrt(eps)
    return np.where(determined, (values - model) / np.where(determined, 1 - leverage, 1), values)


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


def zero_inflation(leverage: Array, eps: float) -> Array:
    """Return by how much leaving out a cell whose value is 0 multiplies its squared residual."""
    return left_out_residual(0, np.ones(len(leverage)), leverage, eps) ** 2


def high_leverage_grid(loadings: Factors, cells: int) -> list[Array]:
    """Return a mask per axis that together cover at most ``cells`` cells, at the indices with most leverage."""
    counts = [len(loading) for loading in loadings]
    while math.prod(counts) > cells:
        counts[int(np.argmax(counts))] = max(counts) * 3 // 4
    leverages = (squared_magnitude(np.linalg.qr(loading)[0]).sum(axis=1) for loading in loadings)
    return [np.argsort(np.argsort(-leverage)) < count for leverage, count in zip(leverages, counts, strict=True)]


def inflated_gram(loadings: Factors, inverse_gram: Array, grid: list[Array], eps: float) -> Array:
    """Return ``Σ kᵀ conj(k) / (1 − leverage)²`` over all cells of a sample, without visiting them all.

    Off the grid the factor is taken as ``1 + 2 · leverage``, whose sum separates by axis. Leverages add up to
    the rank, so what that leaves out is small.
    """
    coefficients, *pairs = leverage_factors([inverse_gram, *loadings], inverse_gram)
    moment = coefficients @ reduce(np.multiply, (each.T @ each for each in pairs))
    if np.iscomplexobj(moment):  # The leverage is only the real part of its model.
        moment = (moment + coefficients.conj() @ khatri_rao_gram(pairs).T) / 2
    gram = khatri_rao_gram(loadings) + 2 * unpack_hermitian(moment, len(inverse_gram))[0]
    first, *rest = (loading[chosen] for loading, chosen in zip(loadings, grid, strict=True))
    for part in portions(len(first), math.prod(map(len, rest)) * len(gram)):
        design = khatri_rao([first[part], *rest])
        leverage = np.sum(design.conj() @ inverse_gram * design, axis=1).real
        gram += design.T * (zero_inflation(leverage, eps) - 1 - 2 * leverage) @ design.conj()
    return gram


def inflated_energies(factors: Factors, inverse_grams: Array) -> Array:
    """Return ``Σ |model|² (1 + 2 · leverage)`` over all cells of each sample, which has its own inverse Gram matrix.

    That is the leave-one-out error of a sample of zeros, to first order in the leverage.
    """
    scores = factors[0]
    energies = np.sum(scores @ khatri_rao_gram(factors[1:]) * scores.conj(), axis=1).real
    # The squared model, like the leverage, is the real part of a CP model in the pairs of columns.
    of_leverage, *pairs = leverage_factors(factors, inverse_grams)
    of_square = leverage_factors(factors, scores.conj()[:, :, None] * scores[:, None, :])[0]
    moments = of_leverage @ reduce(np.multiply, (each.T @ each for each in pairs))
    if np.iscomplexobj(moments):
        moments = (moments + of_leverage.conj() @ khatri_rao_gram(pairs).T) / 2
    return energies + 2 * np.sum(moments * of_square, axis=1).real
