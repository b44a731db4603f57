"""Least squares in one factor, under that axis's constraints and penalties."""

import numpy as np
import scipy.linalg
import scipy.sparse

from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._loading import loops
from sktensor_fusion.kernels._products import real_inner


def update_factor(
    equations: NormalEquations, current: Array, rules: AxisRules, penalty: AxisPenalty, exactly: bool = False
) -> Array:
    """Return a feasible factor that is no worse than the feasible ``current``.

    It is the minimiser, except where projected gradient steps are needed. Those stop once they have slowed
    down, as the next sweep will continue them, unless ``exactly`` is set.
    """
    if penalty.ridge.any():
        equations = equations.shifted(penalty.ridge)
    if rules.is_free:
        return equations.solve()
    if rules.has_independent_rows and not np.iscomplexobj(current):
        solve, keep_sum = loops("_active_set").solve_bounded, rules.projection is not None
        return solve(equations.gram, equations.rhs, current, rules.box, penalty.l1, keep_sum, equations.eps)
    return _ProjectedGradient(equations, rules, penalty).minimise(current, exactly)


class _ProjectedGradient:
    """Accelerated proximal gradient steps with adaptive restart (O'Donoghue and Candès, 2015)."""

    def __init__(self, equations: NormalEquations, rules: AxisRules, penalty: AxisPenalty) -> None:
        self.equations, self.rules, self.penalty = equations, rules, penalty
        # Gershgorin's bound on the equilibrated Gram matrix gives a diagonal matrix that dominates it.
        roots = np.sqrt(np.maximum(equations.diagonal(), 1e-200))
        metric = np.atleast_2d((np.abs(equations.gram) / roots[..., None, :]).sum(axis=-1) * roots)
        if rules.roughness is not None:
            metric = metric + abs(rules.roughness).sum(axis=1)[:, None] * penalty.smooth
        largest = metric.max(axis=0)
        largest = np.where(largest > 1e-150, largest, 1e-150 + largest.max())
        is_uniform = rules.projection is not None and not rules.projection._weighs_rows
        self.metric = largest if is_uniform else np.maximum(metric, 1e-6 * largest)

    def _times(self, factor: Array) -> Array:
        product = self.equations.times(factor)
        return (
            product if self.rules.roughness is None else product + self.rules.roughness @ factor * self.penalty.smooth
        )

    def _value(self, factor: Array) -> float:
        quadratic = real_inner(factor, self._times(factor) - 2 * self.equations.rhs)
        return quadratic + 2 * float(np.abs(factor).sum(axis=0) @ self.penalty.l1)

    def _step(self, factor: Array) -> Array:
        target = factor - (self._times(factor) - self.equations.rhs) / self.metric
        if self.rules.l1:
            threshold = self.penalty.l1 / self.metric
            shrunk = np.sign(target) * np.maximum(np.abs(target) - threshold, 0)
            target = target - threshold if self.rules.lower.min() >= 0 else shrunk
        return self.rules.project(target, self.metric)

    def _unconstrained(self, current: Array) -> Array:
        if self.rules.roughness is None:
            return self.equations.solve()
        return _solve_smooth(self.equations, self.rules.roughness, self.penalty.smooth, self.metric, current)

    def minimise(self, current: Array, exactly: bool) -> Array:
        start = min(self.rules.project(self._unconstrained(current), self.metric), current, key=self._value)
        first = latest = ahead = self._step(start)
        goal = 1e-26 * real_inner(first, self.metric * first)
        if not exactly:
            goal = max(goal, 1e-3 * real_inner(first - start, self.metric * (first - start)))
        count = 0
        for _ in range(20_000 if exactly else 100):
            following = self._step(ahead)
            pull, move = following - ahead, following - latest
            count = count + 1 if real_inner(pull, self.metric * move) >= 0 else 0
            latest, ahead = following, following + count / (count + 3) * move
            if real_inner(pull, self.metric * pull) <= goal:
                break
        # Momentum may overshoot, whereas the first step is sure to descend.
        return latest if exactly else min(latest, first, key=self._value)


def _solve_smooth(
    equations: NormalEquations, roughness: scipy.sparse.csr_array, strengths: Array, metric: Array, current: Array
) -> Array:
    """Solve for all rows at once: in C order, the penalty couples them within a narrow band."""
    size, rank = current.shape
    reach = int(roughness.todia().offsets.max())
    bands = np.zeros((reach * rank + 1, size, rank), current.dtype)
    for offset in range(rank):
        bands[offset, :, : rank - offset] = np.diagonal(equations.gram, offset, -2, -1)
    for offset in range(reach + 1):
        bands[offset * rank, : size - offset] += roughness.diagonal(offset)[:, None] * strengths
    shift = 100 * equations.eps * metric  # Towards the current factor, so that it leaves no bias in the end.
    bands[0] += shift
    rhs = (equations.rhs + shift * current).ravel()
    return scipy.linalg.solveh_banded(bands.reshape(len(bands), -1), rhs, lower=True).reshape(size, rank)


def fill_empty(factor: Array, rules: AxisRules, density: Array) -> Array:
    """Give an index with no data the mean row, unless a constraint ties it to its neighbours."""
    if density.all() or not rules.has_independent_rows:
        return factor
    known = density > 0
    return np.where(known[:, None], factor, rules.project(np.where(known[:, None], factor, factor[known].mean(axis=0))))
