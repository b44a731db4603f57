"""All that a fitted decomposition does with new samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from sktensor_fusion._fit._core_scoring import CoreSolver
from sktensor_fusion._fit._empty import EMPTY_SAMPLE, NO_OBSERVED_CELL, warn_of_empty_slices
from sktensor_fusion._fit._scoring import ONLY, Observed, SampleSolver
from sktensor_fusion._forms._blocks._equations import lazy_equations
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._lazy._running import as_array
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.tensors._container import Container, StoredTensor
from sktensor_fusion.tensors._partitioned import PartitionedTensor


@dataclass(frozen=True)
class Scorer:
    """It is never changed, so a lazy result can hold it while the estimator is fitted again."""

    solver: SampleSolver
    units: dict[str, Units]
    """Those of each data set in the fit."""
    score_units: Array
    """What each of the solver's scores is multiplied by for the user."""
    is_flat: bool = False
    """Whether the solver takes samples as rows of a matrix."""

    @property
    def is_complex(self) -> bool:
        return self.solver.fallback.dtype.kind == "c"

    def observe(self, tensors: Mapping[str, Container]) -> dict[str, Observed]:
        """Put each data set, with its samples along axis 0, in the terms of the fit."""
        return {
            name: observe(tensor._flattened() if self.is_flat else tensor, self.units[name])
            for name, tensor in tensors.items()
        }

    def scores(self, tensors: Mapping[str, Container], absent: Array | None = None) -> Array:
        """Solve for each sample. The result is lazy for Dask's data. Scores marked ``absent`` are held at zero."""
        if all(tensor._is_in_memory for tensor in tensors.values()):
            return self._solved(self.observe(tensors), absent)
        data_dtype = np.result_type(*(tensor.dtype for tensor in tensors.values()))
        dtype, n_scores = in_precision_of(data_dtype, self.solver.fallback).dtype, len(self.score_units)
        if self.is_flat or isinstance(self.solver, CoreSolver):  # These need whole samples.
            return tensors[ONLY]._map_samples(self._scores_of_block, (n_scores,), dtype)
        n_samples = len(next(iter(tensors.values())))
        return as_array([self._lazy_scores(tensors)], [(n_samples,), (n_scores,)], dtype)

    @single_threaded_blas()
    def _solved(self, samples: Mapping[str, Observed], absent: Array | None = None) -> Array:
        warn_of_empty_slices(0, self.solver.is_empty(samples), EMPTY_SAMPLE)
        dtype = np.result_type(*(each.data.dtype for each in samples.values()))
        return in_precision_of(dtype, self.solver.scores(samples, absent) * self.score_units)

    def _scores_of_block(self, block: StoredTensor) -> Array:
        return self.scores({ONLY: block})

    def _lazy_scores(self, tensors: Mapping[str, Container]) -> Lazy:
        """The blocks add up their samples' equations, and one task solves those."""
        in_blocks = {name: each for name, each in tensors.items() if isinstance(each, PartitionedTensor)}
        in_memory = {name: each for name, each in tensors.items() if name not in in_blocks}
        equations = [
            lazy_equations(each, self.units[name], self.solver.views[name].loadings) for name, each in in_blocks.items()
        ]
        has_weights = {name: each._has_weights for name, each in in_blocks.items()}
        return Lazy(partial(self._scores_of_equations, has_weights, in_memory), *equations)

    def _scores_of_equations(
        self, has_weights: dict[str, bool], in_memory: dict[str, Container], *equations: InputData
    ) -> Array:
        samples = dict(zip(has_weights, map(Observed, equations, has_weights.values()), strict=True))
        return self._solved(samples | self.observe(in_memory))

    @single_threaded_blas()
    def left_out_r2(self, samples: Mapping[str, Observed]) -> dict[str, float]:
        """Return, for each data set with a known cell, how well each is predicted from its sample's other cells."""
        samples = {name: each for name, each in samples.items() if each.data.n_known}
        if not samples:
            raise ValueError(NO_OBSERVED_CELL)
        found = {}
        for name, errors in self.solver.sample_errors(samples, leave_out=True).items():
            total = samples[name].data.sum_of_squares
            found[name] = float(1 - errors.sum() / total if total else not errors.any())
        return found

    @single_threaded_blas()
    def residual_sizes(self, samples: Mapping[str, Observed]) -> Array:
        """Return each sample's weighted root-mean-square residual over all data sets, or NaN if it has no cell."""
        unit = max(self.units[name].value for name in samples)
        errors, weights = np.zeros(1), np.zeros(1)
        for name, own_errors in self.solver.sample_errors(samples, leave_out=False).items():
            data, importance = samples[name].data, self.solver.views[name].weight(samples[name])
            own_weights = data.slice_density(0) * (data.size / len(own_errors))
            errors = errors + importance * own_errors
            weights = weights + importance * own_weights * (unit / self.units[name].value) ** 2
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sqrt(np.where(weights > 0, errors / weights, np.nan)) * unit


def observe(tensor: Container, units: Units) -> Observed:
    return Observed(as_data(tensor, units)[0], tensor._has_weights)
