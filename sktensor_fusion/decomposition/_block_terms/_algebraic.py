"""Algebraic block term decompositions of a compressed tensor."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.decomposition._cp._gevd import gevd
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import column_norms, cp_to_dense, khatri_rao_gram, without
from sktensor_fusion.kernels._unfolding import multiply_axes, unfold
from sktensor_fusion.models._block_terms import TuckerModel

_MAX_SPLIT, _MAX_SHUFFLES, _MAX_GROUPINGS = 20, 20, 300


def matrix_terms(core: Array, ranks: Array, rng: np.random.Generator) -> list[TuckerModel] | None:
    """Decompose into terms of rank (L, L, 1), with the two L on the same axes in all (De Lathauwer, 2008).

    That is a CP model in which each column of the other axes occurs L times, so `gevd` finds it, and it remains
    to group the components whose columns there are parallel.
    """
    axes, lengths = tuple(np.flatnonzero(ranks.max(axis=0) > 1).tolist()), ranks.max(axis=1)
    factors = gevd(core, int(lengths.sum()), rng, axes) if len(axes) in (0, 2) else None
    if factors is None:
        return None
    units = [each / np.maximum(column_norms(each), 1e-300) for each in without(factors, *axes)]
    owners, terms = _grouped(np.abs(khatri_rao_gram(units)), lengths), []
    for number in range(len(ranks)):
        columns = [factor[:, owners == number] for factor in factors]
        bases = [
            np.linalg.svd(each, full_matrices=False)[0][:, :r] for each, r in zip(columns, ranks[number], strict=True)
        ]
        inner = [basis.conj().T @ each for basis, each in zip(bases, columns, strict=True)]
        terms.append(TuckerModel(cp_to_dense(inner), bases))
    return terms


def _grouped(likeness: Array, sizes: Array) -> Array:
    """Return each item's group. The largest group takes the items that are most alike, and so on."""
    owners = np.full(len(likeness), -1)
    for number in np.argsort(-sizes, kind="stable"):
        left = np.flatnonzero(owners < 0)
        among = likeness[np.ix_(left, left)]
        nearest = np.argsort(-among, axis=1)[:, : sizes[number]]
        owners[left[nearest[np.argmax(np.take_along_axis(among, nearest, 1).sum(axis=1))]]] = number
    return owners


def block_term_subspaces(core: Array, ranks: Array, rng: np.random.Generator) -> list[Array] | None:
    """Return each axis's factors, side by side, of block terms whose ranks are the rows of ``ranks``.

    On two axes the terms' subspaces must be independent; if the shape rules that out, return None. The slices
    are then block diagonal in the right bases, and any ``P`` for which ``P · slice = slice · Q`` holds for all
    slices has its eigenvectors within single terms.
    """
    totals = ranks.sum(axis=0)
    axes = sorted(np.flatnonzero((totals <= core.shape) & (totals <= _MAX_SPLIT)), key=lambda axis: -totals[axis])[:2]
    if len(axes) < 2 or core.ndim < 3 or np.any(ranks > core.shape):
        return None
    size = totals[axes[0]]
    moved = np.moveaxis(core, axes, (0, 1))[:size]
    slices = moved[:, : totals[axes[1]]].reshape(size, totals[axes[1]], -1)
    whitened = np.linalg.svd(unfold(slices, 1), full_matrices=False)[2].reshape(-1, size, slices.shape[2])
    # With Q eliminated, the residual is the part of P · slices outside the span of the second axis's rows.
    cross = np.einsum("jak,lbk->jlab", whitened.conj(), whitened).reshape(-1, size * size)
    form = np.kron(np.eye(size), np.einsum("jak,jbk->ab", whitened.conj(), whitened)) - cross.conj().T @ cross
    solutions = np.linalg.eigh(form)[1][:, : len(ranks)]
    values, vectors = np.linalg.eig((solutions @ rng.standard_normal(len(ranks))).reshape(size, size))
    if core.dtype.kind != "c":
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    pieces = np.tensordot(np.linalg.pinv(vectors), moved, 1)

    def split(owners: Array) -> tuple[float, list[list[Array]]]:
        """Return what truncating each term to its ranks loses, and its bases."""
        lost, bases = 0.0, []
        for number, own in enumerate(ranks):
            term = np.tensordot(vectors[:, owners == number], pieces[owners == number], 1)
            term = np.moveaxis(
                np.pad(term, [(0, core.shape[axes[0]] - size)] + [(0, 0)] * (core.ndim - 1)), (0, 1), axes
            )
            bases.append(
                [np.linalg.eigh(unfold(term, n) @ unfold(term, n).conj().T)[1][:, -r:] for n, r in enumerate(own)]
            )
            lost += sum_of_squares(term) - sum_of_squares(multiply_axes(term, [basis.conj().T for basis in bases[-1]]))
        return lost, bases

    loses = cache(lambda owners: split(np.array(owners))[0])

    def improved(owners: Array) -> tuple[float, Shape]:
        while (better := min(_exchanges(owners), key=lambda each: loses(tuple(each)))) is not owners:
            owners = better
        return loses(tuple(owners)), tuple(owners)

    # The eigenvalues coincide within a term, unless it has so few slices that they can be diagonalised together.
    best = improved(_grouped(-np.abs(values - values[:, None]), ranks[:, axes[0]]))
    for _ in range(_MAX_SHUFFLES):
        if best[0] > 1e-12 * sum_of_squares(core) and loses.cache_info().currsize < _MAX_GROUPINGS:
            best = min(best, improved(rng.permutation(best[1])))
    return [np.hstack(each) for each in zip(*split(np.array(best[1]))[1], strict=True)]


def _exchanges(owners: Array) -> Iterator[Array]:
    """Yield the assignment itself, then those with two members swapped, then those with two equal groups swapped."""
    yield owners
    for pair in map(list, combinations(range(len(owners)), 2)):
        if owners[pair[0]] != owners[pair[1]]:
            swapped = owners.copy()
            swapped[pair] = owners[pair[::-1]]
            yield swapped
    for a, b in combinations(range(owners.max() + 1), 2):
        if np.sum(owners == a) == np.sum(owners == b):
            yield np.where(owners == a, b, np.where(owners == b, a, owners))
