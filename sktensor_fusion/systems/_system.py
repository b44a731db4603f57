"""A weighted least-squares system, scaled so that neither side has units."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.systems._design import Design, Linearised, RowWeights
from sktensor_fusion.tensors import SparseTensor
from sktensor_fusion.tensors._gridded import DenseTensor

_PROBES = 8


class System:
    """The residual is ``weights.apply(image) − rhs``, and the solution for the given ``b`` is `unit` times the model.

    ``rhs`` has norm 1, and so have the weighted matrix's columns on average. A solution then has a norm of about 1.
    """

    def __init__(self, design: Design, b: Array, sample_weight: Array | None = None, centre: bool = False) -> None:
        """``b`` has shape (equations, targets)."""
        given = np.ones(len(b)) if sample_weight is None else sample_weight / sample_weight.max()
        weights = RowWeights(np.sqrt(given), given / given.sum() if centre else None)
        self.design, self.is_homogeneous = design, not (centre or b.any())
        self.dtype, self.eps = np.result_type(design.dtype, b, float), float(np.finfo(design.dtype).eps)

        signs = np.random.default_rng(0).integers(2, size=(sum(design.shape), _PROBES)) * 2.0 - 1
        probes = design.components(np.split(signs, np.cumsum(design.shape)[:-1]))
        if not np.isfinite(probes).all():
            raise ValueError("X gives NaN or infinity when it is multiplied with a vector.")
        self.n_equations = min(int(np.count_nonzero(given)) - centre, int(np.count_nonzero(given * probes.any(axis=1))))
        level = _varying_norm(probes, weights, self.eps) / math.sqrt(_PROBES * math.prod(design.shape))
        size = _varying_norm(b, weights, float(np.finfo(b.dtype).eps))
        self.weights = weights._replace(roots=weights.roots / level if level else 0 * weights.roots)
        self.rhs = weights.apply(b / size).astype(self.dtype) if size else np.zeros(b.shape, self.dtype)
        self.unit = 1.0 if self.is_homogeneous else (size or 1.0) / (level or 1.0)
        self._latest: tuple[Factors, Linearised] | None = None

    @property
    def n_unknowns(self) -> int:
        """For one target, counting only the cells that the matrix reads."""
        return math.prod(self.design.shape) if self.design.cells is None else self.design.cells.shape[1]

    def linearised(self, factors: Factors) -> Linearised:
        """A solver asks for the loss and then for the curvature at one point, which share all their products."""
        latest = self._latest
        if latest is None or not all(map(np.array_equal, factors, latest[0])):
            self._latest = latest = factors, self.design.linearised(factors)
        return latest[1]

    def matrix(self) -> Array:
        """Return the weighted matrix itself."""
        if self.n_unknowns <= self.design.n_rows:
            return self.weights.apply(self.design.times(np.eye(self.n_unknowns)))
        return self.design.adjoint_times(self.weights.adjoint(np.eye(self.design.n_rows))).conj().T

    def least_norm(self, iterations: int | None = None) -> Array:
        """Solve with no structure. Stopping after a few ``iterations`` leaves out the directions that amplify noise."""
        if iterations is None and self.is_small:
            return np.linalg.lstsq(self.matrix(), self.rhs, rcond=100 * self.eps)[0]
        operator = LinearOperator(
            (self.design.n_rows, self.n_unknowns),
            lambda x: self.weights.apply(self.design.times(x.reshape(-1, 1))),
            lambda r: self.design.adjoint_times(self.weights.adjoint(r.reshape(-1, 1))),
            dtype=self.dtype,
        )
        limit = iterations or 4 * min(operator.shape) + 100
        return np.column_stack(
            [lsqr(operator, b, 0, 10 * self.eps, 10 * self.eps, iter_lim=limit)[0] for b in self.rhs.T]
        )

    @cached_property
    def is_small(self) -> bool:
        """Whether the matrix can be formed and factorised in a moment."""
        small, large = sorted((self.design.n_rows, self.n_unknowns))
        return small * large <= 2**22 and small**2 * large <= 2**28

    def as_data(self, solutions: Array) -> TensorData:
        """Turn unstructured solutions into a tensor, with the targets along a last axis."""
        shape, cells = (*self.design.shape, solutions.shape[1]), self.design.cells
        solutions = solutions.astype(self.dtype, copy=False)
        if cells is None:
            return as_data(DenseTensor(solutions.reshape(shape)), Units())[0]
        coords = [*np.repeat(cells, shape[-1], axis=1), np.tile(np.arange(shape[-1]), cells.shape[1])]
        listed = SparseTensor(coords, solutions.ravel(), shape)
        return as_data(DenseTensor(listed.to_dense()) if math.prod(shape) <= 2**18 else listed, Units())[0]


def _varying_norm(rows: Array, weights: RowWeights, eps: float) -> float:
    """Return the weighted norm, or 0 if centring leaves nothing but rounding."""
    peak = float(np.abs(rows).max()) or 1.0
    norm, whole = (
        math.sqrt(sum_of_squares(each.apply(rows / peak))) for each in (weights, weights._replace(shares=None))
    )
    return norm * peak if norm > 4 * eps * whole else 0.0
