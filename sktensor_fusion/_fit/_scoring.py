"""Scores of samples, given the factors of the other axes, from one data set or several."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktensor_fusion._fit._leave_out import SolvedSamples, as_seen_by_cells
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._subproblem import update_factor
from sktensor_fusion._forms._protocol import InputData, TensorData
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import cp_to_dense
from sktensor_fusion.kernels._solve import generalised_inverse

ONLY = "X"
"""The name of a tensor that is passed on its own."""


class Observed(NamedTuple):
    """Samples along axis 0, in the units of the training data."""

    data: InputData
    has_weights: bool


def mean_weight(data: TensorData) -> float:
    return data.density * (data.size / data.n_known)


class View(NamedTuple):
    """How one data set sees a sample: as a CP model whose first factor is ``scores @ selection + offset``."""

    loadings: list[Array]
    typical_weight: float
    """That of a known training cell. Cells that come without weights get it, so that penalties keep their meaning."""
    importance: float = 1.0
    selection: Array | None = None
    offset: Array | float = 0.0

    def factors(self, scores: Array) -> list[Array]:
        return [scores if self.selection is None else scores @ self.selection + self.offset, *self.loadings]

    def weight(self, observed: Observed) -> float:
        return self.importance * (1.0 if observed.has_weights else self.typical_weight)

    def equations(self, observed: Observed, zeros: Array) -> NormalEquations:
        factors = self.factors(zeros)
        own = observed.data.normal_equations(factors, 0)
        if self.selection is not None:
            own = own._replace(rhs=own.rhs - own.times(factors[0])).through(self.selection)
        weight = np.float64(self.weight(observed))
        return NormalEquations(weight * own.gram, weight * own.rhs, own.eps)


@dataclass
class SampleSolver:
    """The subproblem of the sample axis as it stood at the end of a fit."""

    views: dict[str, View]
    rules: AxisRules
    penalty: AxisPenalty
    fallback: Array
    """The scores of a sample with no known cell."""

    def is_empty(self, samples: Mapping[str, Observed]) -> Array:
        known = [self.views[name].importance * each.data.slice_density(0) > 0 for name, each in samples.items()]
        return ~np.logical_or.reduce(known)

    def solve(self, samples: Mapping[str, Observed], absent: Array | None = None) -> tuple[Array, NormalEquations]:
        """Return the scores, and the equations that they come from. Scores marked ``absent`` are held at zero."""
        is_empty = self.is_empty(samples)
        zeros = np.zeros((len(is_empty), self.rules.rank), self.fallback.dtype)
        grams, rhs, eps = zip(*(self.views[name].equations(each, zeros) for name, each in samples.items()), strict=True)
        equations = NormalEquations(sum(grams[1:], grams[0]), sum(rhs[1:], rhs[0]), max(eps))
        rules = self.rules.for_new_rows(len(zeros))
        if absent is not None:
            rules.pinned = np.where(absent, 0, np.nan)
        scores = update_factor(equations, rules.project(zeros), rules, self.penalty, exactly=True)
        scores[is_empty] = self.fallback if absent is None else np.where(absent[is_empty], 0, self.fallback)
        return scores, equations

    def scores(self, samples: Mapping[str, Observed], absent: Array | None = None) -> Array:
        return self.solve(samples, absent)[0]

    def rebuild(self, scores: Array, name: str) -> Array:
        return cp_to_dense(self.views[name].factors(scores))

    def solve_training(self, samples: Mapping[str, Observed]) -> tuple[Array, NormalEquations]:
        """Solve, and learn the fallback."""
        (scores, equations), is_empty = self.solve(samples), self.is_empty(samples)
        if not is_empty.all():
            scores[is_empty] = self.fallback = scores[~is_empty].mean(axis=0)
        return scores, equations

    def sample_errors(self, samples: Mapping[str, Observed], leave_out: bool) -> dict[str, Array]:
        """Return each sample's squared error in each data set, optionally with each cell predicted from the others."""
        scores, equations = self.solve(samples)
        factors = {name: self.views[name].factors(scores) for name in samples}
        if not leave_out:
            return {name: observed.data.sample_errors(factors[name]) for name, observed in samples.items()}

        equations = equations.shifted(self.penalty.ridge)
        rules = self.rules.for_new_rows(1)
        inverse = generalised_inverse(equations.gram, equations.eps) if rules.is_free else None
        errors = {}
        for name, observed in samples.items():
            weight, selection = self.views[name].weight(observed), self.views[name].selection
            if inverse is None:
                solved = SolvedSamples(equations, scores, rules, self.penalty.l1, weight, selection)
                errors[name] = observed.data.left_out_errors(factors[name], solved)
            else:
                errors[name] = observed.data.sample_errors(factors[name], as_seen_by_cells(inverse, weight, selection))
        return errors

    def rescaled(self, gains: Array) -> "SampleSolver":
        """Multiply the scores by positive gains, which the rules must allow. That decides which have least norm."""
        views = {name: view._replace(selection=view.selection / gains[:, None]) for name, view in self.views.items()}
        penalty = self.penalty._replace(ridge=self.penalty.ridge / gains**2, l1=self.penalty.l1 / gains)
        return replace(self, views=views, penalty=penalty, fallback=self.fallback * gains)

    def permuted(self, order: Array) -> "SampleSolver":
        """Reorder components that the rules treat alike."""
        views = {
            name: view._replace(loadings=[each[:, order] for each in view.loadings])
            if view.selection is None
            else view._replace(selection=view.selection[order])
            for name, view in self.views.items()
        }
        penalty = AxisPenalty(*(coefficients[order] for coefficients in self.penalty))
        return replace(self, views=views, penalty=penalty, fallback=self.fallback[order])
