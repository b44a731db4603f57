"""Many small bounded least-squares problems, solved exactly in one compiled batch."""

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._compiled._jit import compiled, inner
from sktensor_fusion.kernels._products import portions
from sktensor_fusion.kernels._threads import run_chunks


def solve_bounded(
    gram: Array, rhs: Array, start: Array, bounds: tuple[Array, Array], l1: Array, keep_sum: bool, eps: float
) -> Array:
    """Minimise ``½ x G xᵀ − x · rhs + l1 · |x|`` within ``bounds`` for each real row ``x``.

    ``gram`` is shared or one per row, and ``start`` is feasible. With ``keep_sum`` each row keeps its sum.
    A variable on which the objective does not depend keeps its value.
    """
    solution = np.array(start, float, order="C")
    rank = solution.shape[1]
    grams = np.array(gram, float, order="C", ndmin=3)
    rhs, lower, upper = (np.array(np.broadcast_to(a, start.shape), float, order="C") for a in (rhs, *bounds))

    def work(part: slice) -> None:
        own = grams if len(grams) == 1 else grams[part]
        space = np.empty(rank, np.int64), np.empty((rank, rank)), np.empty((4, rank))  # Allocating is slow to compile.
        _solve_rows(own, rhs[part], lower[part], upper[part], l1, keep_sum, eps, solution[part], space)

    run_chunks(work, list(portions(len(solution), rank * rank, cells=2**17)))
    return solution


@compiled
def _solve_rows(
    grams: Array,
    rhs: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    keep_sum: bool,
    eps: float,
    solution: Array,
    space: tuple[Array, ...],
) -> None:
    """A primal active-set method. A free variable moves on one side of zero, where ``|x|`` is linear."""
    rank, (free, cholesky, vectors) = rhs.shape[1], space
    gradient, step, ones, side = vectors[0], vectors[1], vectors[2], vectors[3]  # A side is ±1 if free, 0 if held.
    for i in range(len(rhs)):
        gram, x, low, high = grams[i if len(grams) > 1 else 0], solution[i], lower[i], upper[i]
        for r in range(rank):
            inside = low[r] < x[r] < high[r] and (l1[r] == 0 or x[r] != 0)
            side[r] = (1 if x[r] >= 0 else -1) if inside else 0
        count, multiplier, stale = 0, 0.0, True
        for _ in range(20 * rank + 20):
            refining = not stale
            if stale:
                count = _factorise(gram, side, eps, free, cholesky)
            _gradient(gram, rhs[i], x, gradient)
            for a in range(count):
                step[a], ones[a] = -gradient[free[a]] - l1[free[a]] * side[free[a]], 1.0
            _substitute(cholesky, count, step)
            if keep_sum and count:
                _substitute(cholesky, count, ones)
                multiplier = _total(step, count) / _total(ones, count)
                for a in range(count):
                    step[a] = step[a] - multiplier * ones[a] if count > 1 else 0.0
            stale = _advance(x, step, free, count, side, low, high, l1)
            # A second solve with the same factor removes the bias of its shift.
            if refining and not stale:
                _gradient(gram, rhs[i], x, gradient)
                stale = _release(x, gradient, multiplier, gram, rhs[i], side, low, high, l1, keep_sum and not count)
                if not stale:
                    break


@inner
def _total(vector: Array, count: int) -> float:
    total = 0.0
    for a in range(count):
        total += vector[a]
    return total


@inner
def _gradient(gram: Array, rhs: Array, x: Array, out: Array) -> None:
    for r in range(len(x)):
        total = -rhs[r]
        for s in range(len(x)):
            total += gram[r, s] * x[s]
        out[r] = total


@inner
def _factorise(gram: Array, side: Array, eps: float, free: Array, cholesky: Array) -> int:
    """List the free variables and factorise their Gram matrix, shifted a little to survive singularity."""
    count, largest = 0, 1e-200
    for r in range(len(side)):
        largest = max(largest, gram[r, r])
        if side[r] != 0:
            free[count] = r
            count += 1
    for a in range(count):
        diagonal = gram[free[a], free[a]]
        shift = eps**0.7 * (diagonal if diagonal > 1e-200 else largest)
        for b in range(a + 1):
            total = gram[free[a], free[b]]
            for c in range(b):
                total -= cholesky[a, c] * cholesky[b, c]
            cholesky[a, b] = np.sqrt(max(total, 0.0) + shift) if a == b else total / cholesky[b, b]
    return count


@inner
def _substitute(cholesky: Array, count: int, vector: Array) -> None:
    for a in range(count):
        for b in range(a):
            vector[a] -= cholesky[a, b] * vector[b]
        vector[a] /= cholesky[a, a]
    for a in range(count - 1, -1, -1):
        vector[a] /= cholesky[a, a]
        for b in range(a):
            vector[b] -= cholesky[a, b] * vector[a]


@inner
def _advance(x: Array, step: Array, free: Array, count: int, side: Array, low: Array, high: Array, l1: Array) -> bool:
    """Follow ``step`` up to the first bound, hold the variable that met it, and tell whether one did."""
    length, blocker, limit = 1.0, -1, 0.0
    for a in range(count):
        r = free[a]
        end = high[r] if step[a] > 0 else low[r]
        if l1[r] > 0 and step[a] * side[r] < 0 and end * side[r] < 0:
            end = 0.0
        if step[a] != 0 and (end - x[r]) / step[a] <= length:
            length, blocker, limit = max((end - x[r]) / step[a], 0.0), r, end
    for a in range(count):
        r = free[a]
        x[r] = min(max(x[r] + length * step[a], low[r]), high[r])
    if blocker >= 0:
        x[blocker], side[blocker] = limit, 0
    return blocker >= 0


@inner
def _release(
    x: Array,
    gradient: Array,
    multiplier: float,
    gram: Array,
    rhs: Array,
    side: Array,
    low: Array,
    high: Array,
    l1: Array,
    must: bool,
) -> bool:
    """Free the held variable along which the objective falls fastest, and tell whether there was one."""
    best, chosen, chosen_side = -np.inf if must else 0.0, -1, 0
    for r in range(len(x)):
        if side[r] != 0:
            continue
        noise = 1e-14 * (abs(rhs[r]) + abs(gradient[r]) + abs(multiplier))
        for direction in (1, -1):
            if x[r] < high[r] if direction > 0 else x[r] > low[r]:
                sign = direction if x[r] == 0 else (1 if x[r] > 0 else -1)
                descent = -direction * (gradient[r] + multiplier + l1[r] * sign) - noise
                descent /= np.sqrt(max(gram[r, r], 1e-200))
                if descent > best:
                    best, chosen, chosen_side = descent, r, sign
    if chosen >= 0:
        side[chosen] = chosen_side
    return chosen >= 0
