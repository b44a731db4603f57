"""A sparse matrix. The model is evaluated only in the cells that the matrix reads."""

from functools import cached_property

import numpy as np
import scipy.sparse

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._products import squared_magnitude, without
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.systems._design import Design, Linearised, RowWeights
from sktensor_fusion.tensors import SparseTensor


class SparseDesign(Design):
    cells: Array

    def __init__(self, rows: SparseTensor) -> None:
        """``rows`` has shape (equations, *shape)."""
        self.shape, self.n_rows, self.n_stored, self.dtype = rows.shape[1:], len(rows), len(rows.values), rows.dtype
        order, is_first = sort_cells(rows.coords[1:], self.shape)
        self.cells = rows.coords[1:, order[is_first]]
        count, places = self.cells.shape[1], (rows.coords[0, order], np.cumsum(is_first) - 1)
        self.matrix = scipy.sparse.csr_array((rows.values[order], places), shape=(self.n_rows, count))
        self.selections = [
            scipy.sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), shape=(count, size))
            for indices, size in zip(self.cells, self.shape, strict=True)
        ]

    def linearised(self, factors: Factors) -> Linearised:
        return _AtCells(self, factors)

    def times(self, solutions: Array) -> Array:
        return self.matrix @ solutions

    def adjoint_times(self, rows: Array) -> Array:
        return (self.matrix.T @ rows.conj()).conj()


class _AtCells(Linearised):
    def __init__(self, design: SparseDesign, factors: Factors) -> None:
        self._design, self._targets = design, factors[-1]
        self._rows = [factor[indices] for factor, indices in zip(factors, design.cells, strict=False)]
        self._components = np.prod(self._rows, axis=0)

    @cached_property
    def _others(self) -> list[Array]:
        ones = np.ones_like(self._components)
        return [np.prod([ones, *without(self._rows, axis)], axis=0) for axis in range(len(self._rows))]

    @property
    def image(self) -> Array:
        return self._design.times(self._components @ self._targets.T)

    def push(self, changes: Factors) -> Array:
        triples = zip(changes, self._design.cells, self._others, strict=False)
        moved = np.sum([change[indices] * others for change, indices, others in triples], axis=0)
        return self._design.times(moved @ self._targets.T + self._components @ changes[-1].T)

    def pull(self, rows: Array) -> list[Array]:
        cells = self._design.adjoint_times(rows)
        each, pairs = cells @ self._targets.conj(), zip(self._design.selections, self._others, strict=True)
        return [
            *(selection.T @ (each * others.conj()) for selection, others in pairs),
            cells.T @ self._components.conj(),
        ]

    def local_gramians(self, weights: RowWeights, whole: bool) -> list[Array]:
        """Centring would make the sub-Jacobians dense, so these leave it out."""
        matrix, gramians = self._design.matrix * weights.roots[:, None], []
        for selection, others in zip(self._design.selections, self._others, strict=True):
            parts = (scipy.sparse.csr_array(matrix @ (selection * column[:, None])) for column in others.T)
            if whole:
                gramians.append(np.array([(part.conj().T @ part).toarray() for part in parts]))
            else:
                gramians.append(
                    np.array([np.bincount(p.indices, squared_magnitude(p.data), p.shape[1]) for p in parts])
                )
        return gramians
