"""What leaving out a cell does to scores that are under bounds, an L1 penalty or a fixed sum."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._subproblem import update_factor
from sktensor_fusion._forms._active_sets import ActiveSets, DecisiveCells, is_undetermined
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._solve import generalised_inverse


def as_seen_by_cells(inverse: Array, weight: float, selection: Array | None) -> Array:
    """Turn an inverse Gram matrix of the scores into one of a data set's components, for its cells of weight 1."""
    if selection is None:
        return weight * inverse
    return weight * (selection.conj().T @ inverse @ selection)


@dataclass(frozen=True)
class SolvedSamples:
    """Samples, their solution, and how one data set sees them. A slice of it holds those samples."""

    equations: NormalEquations
    """Over all data sets, and with the ridge."""
    scores: Array
    rules: AxisRules
    l1: Array
    weight: float
    selection: Array | None
    """Both as in the data set's `View`."""

    def __getitem__(self, part: slice) -> "SolvedSamples":
        gram, rhs, eps = self.equations
        if gram.ndim == 3:
            gram = gram[part]
        return replace(self, equations=NormalEquations(gram, rhs[part], eps), scores=self.scores[part])

    @property
    def _keeps_sum(self) -> bool:
        return self.rules.projection is not None

    def active_sets(self) -> ActiveSets:
        is_free = self._is_free()
        inverse, remainder = self._on_free_scores(is_free)
        unbounded = generalised_inverse(self.equations.gram, self.equations.eps)
        # A modulus has no straight sides, so with complex scores no cell is safe.
        margins = np.zeros(len(is_free))
        if not np.iscomplexobj(self.scores) and self.weight:
            margins = self._margins(is_free, inverse, remainder) / np.sqrt(self.weight)
        seen = partial(as_seen_by_cells, weight=self.weight, selection=self.selection)
        return ActiveSets(seen(inverse), seen(unbounded), margins, self._solve_without)

    def _is_free(self) -> Array:
        is_inside = (self.rules.lower < self.scores.real) & (self.scores.real < self.rules.upper)
        return is_inside & ((self.l1 == 0) | (self.scores != 0))

    def _on_free_scores(self, is_free: Array) -> tuple[Array, Array]:
        """Return each sample's inverse Gram matrix, and how much of each component the free ones cannot imitate."""
        gram, _, eps = self.equations
        pattern_of_sample: Array | slice = slice(None)
        if gram.ndim == 2:  # Samples with the same active set then share all this.
            packed = np.packbits(is_free, axis=1)
            keys = packed.view(f"V{packed.shape[1]}").ravel()
            _, first, pattern_of_sample = np.unique(keys, return_index=True, return_inverse=True)
            is_free = is_free[first]

        both_free = is_free[:, :, None] & is_free[:, None, :]
        if self._keeps_sum:
            inverse = _inverse_at_fixed_sum(gram, both_free, eps)
        else:
            inverse = generalised_inverse(gram * both_free, eps) * both_free
        remainder = np.einsum("...rr->...r", gram - gram @ inverse @ gram).real
        return inverse[pattern_of_sample], remainder.clip(0)[pattern_of_sample]

    def _margins(self, is_free: Array, inverse: Array, remainder: Array) -> Array:
        """Return the least influence that could take a free score to a bound, or release a held one.

        A cell of influence 1 moves a free score by at most the root of its diagonal entry of ``inverse``, and the
        slope of the objective in a held one by at most the root of its ``remainder``.
        """
        scores, lower, upper = self.scores, self.rules.lower, self.rules.upper
        room = np.minimum(scores - lower, upper - scores)
        room = np.where(self.l1 > 0, np.minimum(room, np.abs(scores)), room)
        reach = np.sqrt(np.einsum("irr->ir", inverse).clip(0))

        slope = self.equations.times(scores) - self.equations.rhs
        sway = np.sqrt(remainder)
        if self._keeps_sum:  # A held score can only move at the expense of the free ones, whose slopes are all equal.
            n_free = is_free.sum(axis=1, keepdims=True)
            slope = slope - np.sum((slope + self.l1) * is_free, axis=1, keepdims=True) / n_free.clip(1)
            sway = sway + np.max(sway * is_free, axis=1, keepdims=True)
        upwards = np.where(scores < upper, slope + np.where(scores >= 0, self.l1, -self.l1), np.inf)
        downwards = np.where(scores > lower, -slope + np.where(scores <= 0, self.l1, -self.l1), np.inf)
        resistance = np.minimum(upwards, downwards).clip(0)

        # The cap keeps the square of a margin finite.
        with np.errstate(over="ignore"):
            margins = np.where(is_free, room / reach.clip(1e-300), resistance / sway.clip(1e-300)).min(axis=1)
        if self._keeps_sum:
            margins[~is_free.any(axis=1)] = 0
        return margins.clip(max=1e100)

    def _solve_without(self, cells: DecisiveCells) -> Array:
        """Return each cell's residual from scores that are solved for without it."""
        designs = cells.designs if self.selection is None else cells.designs @ self.selection.T
        scores = self.scores[cells.samples]
        targets = cells.residuals + np.sum(scores * designs, axis=1)
        equations = self._equations_without(cells, designs, targets)

        # Where the other cells leave a direction open, the old scores would carry the cell's value into it.
        neutral = self.rules.for_new_rows(1).project(np.zeros_like(scores[:1]))
        start = np.where(is_undetermined(cells.leverages, equations.eps)[:, None], neutral, scores)
        penalty = AxisPenalty.none(self.rules.rank)._replace(l1=self.l1)
        found = update_factor(equations, start, self.rules.for_new_rows(len(start)), penalty, exactly=True)
        return targets - np.sum(found * designs, axis=1)

    def _equations_without(self, cells: DecisiveCells, designs: Array, targets: Array) -> NormalEquations:
        whole, rhs, eps = self.equations
        if whole.ndim == 3:
            whole = whole[cells.samples]
        weighted = (self.weight * cells.weights)[:, None] * designs.conj()
        gram = whole - designs[:, :, None] * weighted[:, None, :]
        rhs = rhs[cells.samples] - targets[:, None] * weighted

        # Of a component that only this cell sees, rounding is all that is left.
        is_seen = np.einsum("irr->ir", gram).real > 100 * eps * np.einsum("...rr->...r", whole).real
        if not is_seen.all():
            gram *= is_seen[:, :, None] & is_seen[:, None, :]
            rhs *= is_seen
        return NormalEquations(gram, rhs, eps)


def _inverse_at_fixed_sum(gram: Array, both_free: Array, eps: float) -> Array:
    """Invert on the changes of the free scores that add up to zero."""
    # A constant in every entry does nothing to those changes, but makes the matrix regular if they are determined.
    constant = np.einsum("...rr->...", gram)[..., None, None] / gram.shape[-1]
    inverse = generalised_inverse((gram + constant) * both_free, eps) * both_free
    sums = inverse.sum(axis=2)
    totals = sums.sum(axis=1).clip(1e-300)
    return inverse - sums[:, :, None] * (sums / totals[:, None])[:, None, :]
