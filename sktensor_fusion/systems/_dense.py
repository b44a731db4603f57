"""A dense matrix. Its sub-Jacobians (equation 18) are formed once for each point, and all else follows from them."""

import numpy as np

from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._contractions import SliceContractions
from sktensor_fusion.kernels._matmul import matmul
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.systems._design import Design, Linearised, RowWeights


class DenseDesign(Design):
    def __init__(self, rows: Array) -> None:
        """``rows`` has shape (equations, *shape)."""
        self.rows, self.shape, self.n_rows = np.ascontiguousarray(rows), rows.shape[1:], len(rows)
        self.n_stored, self.dtype = rows.size, rows.dtype

    def linearised(self, factors: Factors) -> Linearised:
        return _Jacobian(SliceContractions(self.rows, factors[:-1]), factors[-1])

    def times(self, solutions: Array) -> Array:
        return matmul(solutions.T.astype(self.dtype), self.rows.reshape(self.n_rows, -1).T).T

    def adjoint_times(self, rows: Array) -> Array:
        return matmul(rows.conj().T.astype(self.dtype), self.rows.reshape(self.n_rows, -1)).conj().T


class _Jacobian(Linearised):
    def __init__(self, contractions: SliceContractions, targets: Array) -> None:
        self._contractions, self._targets = contractions, targets

    @property
    def image(self) -> Array:
        return self._contractions.full @ self._targets.T

    def detached(self) -> Linearised:
        self._contractions.release()
        return self

    def push(self, changes: Factors) -> Array:
        pairs = zip(self._contractions.partial, changes, strict=False)
        moved = np.sum([(part @ change.T[:, :, None].astype(part.dtype))[:, :, 0] for part, change in pairs], axis=0)
        return moved.T @ self._targets.T + self._contractions.full @ changes[-1].T

    def pull(self, rows: Array) -> list[Array]:
        full = self._contractions.full
        each = (self._targets.T @ rows.conj().T)[:, None].astype(full.dtype)
        pulled = [(each @ part)[:, 0].conj().T for part in self._contractions.partial]
        return [*pulled, rows.T @ full.conj()]

    def local_gramians(self, weights: RowWeights, whole: bool) -> list[Array]:
        parts = map(weights.apply, self._contractions.partial)
        return [part.conj().mT @ part if whole else squared_magnitude(part).sum(axis=1) for part in parts]

    def gramian_matrix(self, weights: RowWeights) -> Array:
        (count, rank), targets = self._contractions.full.shape, self._targets
        parts = [*(part.transpose(2, 0, 1) for part in self._contractions.partial), self._contractions.full.T[None]]
        columns = np.concatenate(parts, dtype=targets.dtype).reshape(-1, count)
        if weights.shares is not None:
            columns -= (columns @ weights.shares)[:, None]
        columns *= weights.roots
        inner = columns.conj() @ columns.T
        copies = len(inner) // rank - 1
        own = inner[:-rank, :-rank] * np.tile(targets.conj().T @ targets, (copies, copies))
        cross = (inner[:-rank, None, -rank:] * np.tile(targets.conj().T, (copies, 1))[:, :, None]).reshape(len(own), -1)
        return np.block([[own, cross], [cross.conj().T, np.kron(np.eye(len(targets)), inner[-rank:, -rank:])]])
