"""The algebraic CP decomposition of a compressed tensor, by a generalised eigenvalue problem."""

import math
from itertools import combinations

import numpy as np
import scipy.linalg

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._products import without


def gevd(core: Array, rank: int, rng: np.random.Generator, axes: Shape | None = None) -> list[Array] | None:
    """Decompose an `mlsvd` core exactly if it has this rank (Leurgans, Ross and Abel, 1993).

    Two factors must have full column rank, and the other axes at least two cells together; if the shape rules
    that out, return None. Two mixtures of the slices are ``A D₁ Bᵀ`` and ``A D₂ Bᵀ`` with diagonal ``D``, so
    the eigenvectors of their pencil single out the components. ``axes`` are those of ``A`` and ``B``.
    """
    axes = axes or _pencil_axes(core, rank)
    if axes is None or min(core.shape[axis] for axis in axes) < rank or math.prod(without(core.shape, *axes)) < 2:
        return None
    moved = np.moveaxis(core, axes, (0, 1))[:rank]
    slices = moved[:, :rank].reshape(rank * rank, -1)
    left, values, _ = np.linalg.svd(slices, full_matrices=False)
    # Any two mixtures will do; the leading ones have least noise, and a little of the rest separates ties.
    mixing = np.eye(len(values), 2) + 0.1 * rng.standard_normal((len(values), 2))
    first, second = (left * values @ mixing).T.reshape(2, rank, rank)
    (numerators, _), vectors = scipy.linalg.eig(first.T, second.T, homogeneous_eigvals=True)
    if core.dtype.kind != "c":  # Noise can merge two components into a conjugate pair, which spans their plane.
        vectors = np.where(numerators.imag < 0, vectors.imag, vectors.real)
    if not np.isfinite(vectors).all() or np.linalg.cond(vectors) > 1e12:
        return None
    terms = np.tensordot(vectors.T, moved, 1)
    factors = [np.pad(np.linalg.inv(vectors.T), ((0, core.shape[axes[0]] - rank), (0, 0)))]
    factors += map(np.column_stack, zip(*map(_rank_one, terms), strict=True))
    return [factors[position] for position in np.argsort([*axes, *without(range(core.ndim), *axes)])]


def _pencil_axes(core: Array, rank: int) -> Shape | None:
    """Choose the two axes whose factors are furthest from losing rank."""
    pairs = [
        pair
        for pair in combinations(range(core.ndim), 2)
        if min(core.shape[axis] for axis in pair) >= rank and math.prod(without(core.shape, *pair)) > 1
    ]
    return max(pairs, key=lambda pair: min(np.linalg.norm(core.take(rank - 1, axis)) for axis in pair), default=None)


def _rank_one(tensor: Array) -> list[Array]:
    vectors = []
    while tensor.ndim > 1:
        vectors.append(np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)[0][:, 0])
        tensor = np.tensordot(vectors[-1].conj(), tensor, 1)
    return [*vectors, tensor]
