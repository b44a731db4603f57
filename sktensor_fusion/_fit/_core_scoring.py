"""Scores that are each sample's flattened core, as in multilinear PCA."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from sktensor_fusion._fit._scoring import ONLY, Observed, SampleSolver
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._leverage import left_out_residual
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.kernels._unfolding import core_fibres, multiply_axes


@dataclass
class CoreSolver(SampleSolver):
    """Complete samples are simply projected, so a core can be far too large for a Gram matrix of its entries."""

    bases: list[Array]
    """Orthonormal, one for each axis after the first."""

    def _general(self) -> SampleSolver:
        fibres = core_fibres([1, *(basis.shape[1] for basis in self.bases)], 0)[1:]
        view = self.views[ONLY]._replace(loadings=[b[:, own] for b, own in zip(self.bases, fibres, strict=True)])
        return SampleSolver({ONLY: view}, self.rules, self.penalty, self.fallback)

    def _shrinkage(self, observed: Observed) -> float:
        return 1 / (1 + float(self.penalty.ridge[0]) / self.views[ONLY].weight(observed))

    def rebuild(self, scores: Array, name: str) -> Array:
        cores = scores.reshape(-1, *(basis.shape[1] for basis in self.bases))
        return multiply_axes(cores.astype(np.result_type(cores, self.bases[0])), [cores, *self.bases], skip=0)

    def scores(self, samples: Mapping[str, Observed], absent: Array | None = None) -> Array:
        data = samples[ONLY].data
        if not data.is_complete or data.dtype.kind != self.fallback.dtype.kind:
            return self._general().scores(samples)
        cores = data.project(dict(enumerate(self.bases, 1))).astype(self.fallback.dtype)
        return cores.reshape(len(cores), -1) * self._shrinkage(samples[ONLY])

    def sample_errors(self, samples: Mapping[str, Observed], leave_out: bool) -> dict[str, Array]:
        data = samples[ONLY].data
        if not isinstance(data, DenseData):
            return self._general().sample_errors(samples, leave_out)
        leverage = reduce(np.multiply.outer, [squared_magnitude(basis).sum(axis=1) for basis in self.bases])
        leverage = leverage * self._shrinkage(samples[ONLY]) * leave_out
        residual = left_out_residual(data.values, self.rebuild(self.scores(samples), ONLY), leverage, data.eps)
        return {ONLY: squared_magnitude(residual).reshape(len(residual), -1).sum(axis=1)}
