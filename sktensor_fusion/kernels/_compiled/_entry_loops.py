"""Compiled loops over entries.

All factors are stacked in one matrix, padded as `_lanes` requires, and ``rows[e]`` lists the rows of it that
entry ``e`` touches. Only the length of the tuple ``axes`` is used: it is known at compile time, which unrolls
the loops over axes, while the rank stays a run-time value. Empty ``weights`` mean that all are 1.
"""

import numpy as np

from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._compiled._jit import compiled, inner
from sktensor_fusion.kernels._compiled._lanes import WIDTH, conj, lane_count, lane_sum, load, spread, store

__all__ = [
    "WIDTH",
    "add_row_products",
    "error_and_gradient",
    "gramian_product",
    "model_values",
    "mttkrp",
    "normal_equations",
]

_BATCH = 64


@compiled
def model_values(rows: Array, axes: Shape, stacked: Array, out: Array) -> None:
    for e in range(len(rows)):
        total = spread(stacked, 0.0)
        for r in range(0, stacked.shape[1], lane_count(stacked)):
            term = load(stacked, rows[e, 0], r)
            for n in range(1, len(axes)):
                term *= load(stacked, rows[e, n], r)
            total += term
        out[e] = lane_sum(total)


@inner
def _add_adjoint(rows: Array, axes: Shape, stacked: Array, cells: Array, out: Array) -> None:
    """Add ``Jᴴ cells`` to ``out``, where ``J`` is the Jacobian of the model's values."""
    for e in range(len(rows)):
        cell = spread(stacked, cells[e])
        for r in range(0, stacked.shape[1], lane_count(stacked)):
            for n in range(len(axes)):
                term = cell
                for m in range(len(axes)):
                    if m != n:
                        term *= conj(load(stacked, rows[e, m], r))
                store(out, rows[e, n], r, load(out, rows[e, n], r) + term)


@compiled
def error_and_gradient(rows: Array, axes: Shape, values: Array, weights: Array, stacked: Array, out: Array) -> float:
    """Return ``Σ w |m − x|²`` and add half its gradient to ``out``."""
    total, cells = 0.0, np.empty(_BATCH, stacked.dtype)
    for start in range(0, len(rows), _BATCH):
        batch = rows[start : start + _BATCH]
        model_values(batch, axes, stacked, cells)
        for b in range(len(batch)):
            e = np.uint64(start + b)
            residual = cells[b] - values[e]
            cells[b] = residual * weights[e] if len(weights) else residual
            total += (cells[b] * np.conj(residual)).real
        _add_adjoint(batch, axes, stacked, cells, out)
    return total


@compiled
def gramian_product(rows: Array, axes: Shape, weights: Array, stacked: Array, direction: Array, out: Array) -> None:
    """Add ``Jᴴ W J direction`` to ``out``."""
    cells = np.empty(_BATCH, stacked.dtype)
    for start in range(0, len(rows), _BATCH):
        batch = rows[start : start + _BATCH]
        for b in range(len(batch)):
            total = spread(stacked, 0.0)
            for r in range(0, stacked.shape[1], lane_count(stacked)):
                term, change = load(stacked, batch[b, 0], r), load(direction, batch[b, 0], r)
                for n in range(1, len(axes)):
                    factor = load(stacked, batch[b, n], r)
                    term, change = term * factor, change * factor + term * load(direction, batch[b, n], r)
                total += change
            cells[b] = lane_sum(total) * weights[start + b] if len(weights) else lane_sum(total)
        _add_adjoint(batch, axes, stacked, cells, out)


@compiled
def mttkrp(
    pointers: Array, rows: Array, axes: Shape, values: Array, weights: Array, stacked: Array, out: Array
) -> None:
    """Entries ``pointers[i]:pointers[i + 1]`` make up ``out[i]``; ``rows`` covers the other axes."""
    for i in range(len(out)):
        for e in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            value = spread(stacked, values[e] * weights[e] if len(weights) else values[e])
            for r in range(0, stacked.shape[1], lane_count(stacked)):
                term = value
                for n in range(len(axes)):
                    term *= conj(load(stacked, rows[e, n], r))
                store(out, i, r, load(out, i, r) + term)


@compiled
def normal_equations(
    pointers: Array, rows: Array, axes: Shape, values: Array, weights: Array, stacked: Array, grams: Array, rhs: Array
) -> None:
    """Entries are grouped as for `mttkrp`. Batches are gathered by column, so that the sums are long loops."""
    rank = rhs.shape[1]
    design = np.empty((rank + 1, 2 * _BATCH), stacked.dtype)  # The last row holds the values.
    for i in range(len(rhs)):
        for start in range(pointers[i], pointers[i + 1], 2 * _BATCH):
            count = min(2 * _BATCH, pointers[i + 1] - start)
            for b in range(count):
                e = np.uint64(start + b)
                root = np.sqrt(np.float64(weights[e])) if len(weights) else 1.0
                design[rank, b] = root * values[e]
                for r in range(rank):
                    term = root * stacked[rows[e, 0], r]
                    for n in range(1, len(axes)):
                        term *= stacked[rows[e, n], r]
                    design[r, b] = term
            design[:, count : count + WIDTH] = 0
            for r in range(rank + 1):
                for s in range(min(r + 1, rank)):
                    total = spread(stacked, 0.0)
                    for b in range(0, count, lane_count(stacked)):
                        total += load(design, r, b) * conj(load(design, s, b))
                    if r < rank:
                        grams[i, r, s] += lane_sum(total)
                    else:
                        rhs[i, s] += lane_sum(total)
        for r in range(rank):
            for s in range(r):
                grams[i, s, r] = np.conj(grams[i, r, s])


@compiled
def add_row_products(pointers: Array, columns: Array, values: Array, out: Array) -> None:
    """Add ``row[i] · conj(row[j])`` to ``out[i, j]``, once for each pair of entries in each row of a CSR matrix."""
    for row in range(len(pointers) - 1):
        start = np.uint64(pointers[row])
        for e in range(start, np.uint64(pointers[row + 1])):
            for f in range(start, np.uint64(e)):
                out[np.uint64(columns[e]), np.uint64(columns[f])] += values[e] * np.conj(values[f])
