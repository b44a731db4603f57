"""Algebraic block term decompositions of a compressed tensor."""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.decomposition._cp._gevd import gevd
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import column_norms, cp_to_dense, khatri_rao_gram, without
from sktensor_fusion.kernels._unfolding import multiply_axes, multiply_axis, unfold
from sktensor_fusion.models._block_terms import TuckerModel

_MAX_SPLIT = 20
"""The most columns on an axis, since the splitting matrix is an eigenvector with the square of that many entries."""
_LEVELLING_ROUNDS = 4


def matrix_terms(core: Array, ranks: Array, rng: np.random.Generator) -> list[TuckerModel] | None:
    """Decompose into terms of rank (L, L, 1), with the two L on the same axes in all (De Lathauwer, 2008).

    That is a CP model in which each column of the other axes occurs L times, so `gevd` finds it, and it remains
    to group the components whose columns there are parallel.
    """
    matrix_axes = tuple(np.flatnonzero(ranks.max(axis=0) > 1).tolist())
    if len(matrix_axes) not in (0, 2):
        return None
    lengths = ranks.max(axis=1)
    factors = gevd(core, int(lengths.sum()), rng, matrix_axes)
    if factors is None:
        return None
    units = [each / np.maximum(column_norms(each), 1e-300) for each in without(factors, *matrix_axes)]
    owners = _grouped(np.abs(khatri_rao_gram(units)), lengths)
    groups = [[factor[:, owners == number] for factor in factors] for number in range(len(ranks))]
    return list(map(_as_term, groups, ranks))


def _as_term(factors: list[Array], ranks: Array) -> TuckerModel:
    """Truncate a CP model to these multilinear ranks."""
    bases = [np.linalg.svd(each, full_matrices=False)[0][:, :rank] for each, rank in zip(factors, ranks, strict=True)]
    coordinates = [basis.conj().T @ each for basis, each in zip(bases, factors, strict=True)]
    return TuckerModel(cp_to_dense(coordinates), bases)


def _grouped(likeness: Array, sizes: Array) -> Array:
    """Return each item's group. The largest group takes the items that are most alike, and so on."""
    owners = np.full(len(likeness), -1)
    for number in np.argsort(-sizes, kind="stable"):
        left = np.flatnonzero(owners < 0)
        among = likeness[np.ix_(left, left)]
        nearest = np.argsort(-among, axis=1)[:, : sizes[number]]
        tightness = np.take_along_axis(among, nearest, 1).sum(axis=1)
        owners[left[nearest[np.argmax(tightness)]]] = number
    return owners


def splitting_axes(shape: Shape, ranks: Array) -> list[tuple[int, int]]:
    """Return the pairs of axes on which the terms' subspaces can be independent, the most promising first."""
    totals = ranks.sum(axis=0)
    if len(shape) < 3 or len(ranks) < 2 or np.any(ranks > shape):
        return []
    usable = np.flatnonzero((totals <= shape) & (totals <= _MAX_SPLIT)).tolist()
    # The first axis is the one whose directions must be grouped. The more that the other axes hold, the fewer
    # terms can be split further.
    return sorted(permutations(usable, 2), key=lambda pair: (totals[pair[0]] * totals[pair[1]], totals[pair[0]]))


def block_term_subspaces(core: Array, ranks: Array, axes: tuple[int, int], rng: np.random.Generator) -> list[Array]:
    """Return each axis's factors, side by side, of block terms whose ranks are the rows of ``ranks``.

    On the two ``axes`` the terms' subspaces must be independent. The slices are then block diagonal in the right
    bases, and any ``P`` for which ``P · slice = slice · Q`` holds for all slices has its eigenvectors within
    single terms.
    """
    (first, second), totals = axes, ranks.sum(axis=0)
    core, restorers = _levelled(core, totals)
    slices = np.moveaxis(core, (first, second), (0, 1))[: totals[first], : totals[second]]
    values, vectors = _splitting_directions(slices.reshape(totals[first], totals[second], -1), len(ranks), rng)
    groupings = _Groupings(core, ranks, vectors, first)

    # The eigenvalues coincide within a term, unless it has so few slices that they can be diagonalised together.
    best = groupings.improved(_grouped(-np.abs(values - values[:, None]), ranks[:, first]))
    bases = [_leading_bases(term, own) for term, own in zip(groupings.terms(best), ranks, strict=True)]
    restored = [[np.linalg.qr(r @ basis)[0] for r, basis in zip(restorers, own, strict=True)] for own in bases]
    return [np.hstack(each) for each in zip(*restored, strict=True)]


def _levelled(core: Array, totals: Array) -> tuple[Array, list[Array]]:
    """Shrink the strong directions of each axis to the middle one's size. Return the matrices that undo it too.

    A change of basis keeps the terms apart, and without it a dominant term would leak into the others.
    """
    restorers = [np.eye(size, dtype=core.dtype) for size in core.shape]
    for axis in [*range(core.ndim)] * _LEVELLING_ROUNDS:
        vectors, values, _ = np.linalg.svd(unfold(core, axis), full_matrices=core.shape[axis] ** 2 > core.size)
        values = np.pad(values, (0, len(vectors) - len(values)))
        middle = max(values[min(totals[axis], len(values)) // 2], 1e-8 * values[0]) or 1.0
        # All axes see the same dominant term, so each takes only its share of the excess.
        excess = np.maximum(values / middle, 1) ** (1 / core.ndim)
        core = multiply_axis(core, (vectors / excess).conj().T, axis)
        restorers[axis] = restorers[axis] @ (vectors * excess)
    return core, restorers


def _splitting_directions(slices: Array, n_terms: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a random ``P``, of which there is an independent one for each term."""
    size = len(slices)
    whitened = np.linalg.svd(unfold(slices, 1), full_matrices=False)[2].reshape(-1, size, slices.shape[2])
    # With Q eliminated, the residual is the part of P · slices outside the span of the second axis's rows.
    whole = np.kron(np.eye(size), np.einsum("jak,jbk->ab", whitened.conj(), whitened))
    inside = np.einsum("jak,lbk->jlab", whitened.conj(), whitened).reshape(-1, size * size)
    solutions = np.linalg.eigh(whole - inside.conj().T @ inside)[1][:, :n_terms]
    mixture = solutions @ rng.standard_normal(n_terms)
    values, vectors = np.linalg.eig(mixture.reshape(size, size))
    if slices.dtype.kind != "c":  # A conjugate pair spans a real plane.
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    return values, vectors


class _Groupings:
    """The ways to share out directions on one axis among the terms. ``owners`` gives each direction's term."""

    def __init__(self, core: Array, ranks: Array, directions: Array, axis: int) -> None:
        self._ranks, self._axis = ranks, axis
        size = len(directions)
        self._directions = np.pad(directions, [(0, core.shape[axis] - size), (0, 0)])
        self._pieces = np.tensordot(np.linalg.pinv(directions), np.moveaxis(core, axis, 0)[:size], 1)
        self._losses: dict[Shape, float] = {}

    def terms(self, owners: Array) -> Iterator[Array]:
        """Yield the part of the core that goes with each term's directions."""
        for number in range(len(self._ranks)):
            is_own = owners == number
            term = np.tensordot(self._directions[:, is_own], self._pieces[is_own], 1)
            yield np.moveaxis(term, 0, self._axis)

    def loss(self, owners: Array) -> float:
        """Return what truncating each term to its ranks loses."""
        key = tuple(owners)
        if key not in self._losses:
            self._losses[key] = sum(map(_truncation_loss, self.terms(owners), self._ranks))
        return self._losses[key]

    def improved(self, owners: Array) -> Array:
        """Make the best exchange until none helps."""
        while True:
            best = min(_exchanges(owners), key=self.loss, default=owners)
            if not self.loss(best) < self.loss(owners):
                return owners
            owners = best


def _leading_bases(tensor: Array, ranks: Array) -> list[Array]:
    bases = []
    for axis, rank in enumerate(ranks):
        matrix = unfold(tensor, axis)
        bases.append(np.linalg.eigh(matrix @ matrix.conj().T)[1][:, -rank:])
    return bases


def _truncation_loss(tensor: Array, ranks: Array) -> float:
    projected = multiply_axes(tensor, [basis.conj().T for basis in _leading_bases(tensor, ranks)])
    return sum_of_squares(tensor) - sum_of_squares(projected)


def _exchanges(owners: Array) -> Iterator[Array]:
    """Yield the groupings with two members swapped, then those with two groups of equal size swapped."""
    for first, second in combinations(range(len(owners)), 2):
        if owners[first] != owners[second]:
            swapped = owners.copy()
            swapped[[first, second]] = owners[[second, first]]
            yield swapped
    for first, second in combinations(range(owners.max() + 1), 2):
        in_first, in_second = owners == first, owners == second
        if in_first.sum() == in_second.sum():
            yield np.select([in_first, in_second], [second, first], owners)
