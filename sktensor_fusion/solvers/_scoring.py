"""Scores of samples, given the factors of the other axes."""

from dataclasses import dataclass, replace

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.kernels._solve import generalised_inverse
from sktensor_fusion.solvers._penalty import AxisPenalty
from sktensor_fusion.solvers._subproblem import update_factor
from sktensor_fusion.tensors._protocol import InputData, NormalEquations


@dataclass
class SampleSolver:
    """The subproblem of axis 0 as it stood at the end of a fit, in the units of the training data."""

    loadings: list[Array]
    rules: AxisRules
    penalty: AxisPenalty
    fallback: Array
    """The scores of a sample with no known cell."""

    def solve(self, data: InputData) -> tuple[list[Array], NormalEquations]:
        """Return the factors of a model of ``data``, and the equations that its scores come from."""
        rules, dtype = self.rules.for_new_rows(data.shape[0]), np.promote_types(data.dtype, self.fallback.dtype)
        start = rules.project(np.zeros((rules.size, rules.rank), dtype))
        equations = data.normal_equations([start, *self.loadings], 0)
        scores = update_factor(equations, start, rules, self.penalty, exactly=True)
        scores[data.slice_density(0) == 0] = self.fallback
        return [scores, *self.loadings], equations

    def sample_errors(self, data: InputData, leave_out: bool) -> Array:
        """Return each sample's squared error, optionally with each cell predicted from the sample's others."""
        factors, equations = self.solve(data)
        if not leave_out:
            return data.sample_errors(factors)
        return data.sample_errors(
            factors, generalised_inverse(equations.shifted(self.penalty.ridge).gram, equations.eps)
        )

    def permuted(self, order: Array) -> "SampleSolver":
        """Reorder components that the rules treat alike."""
        penalty = AxisPenalty(*(coefficients[order] for coefficients in self.penalty))
        return replace(
            self, loadings=[each[:, order] for each in self.loadings], penalty=penalty, fallback=self.fallback[order]
        )
