"""The result of a CP fit, and the attributes that the estimators make of it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sktensor_fusion._estimator._attributes import Attributes, RunReport
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._selection import Candidate
from sktensor_fusion.decomposition._cp._solution import Solution
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.models._cp import CPModel


@dataclass(frozen=True)
class CPAttributes(Attributes):
    model_: CPModel
    weights_: Array
    factors_: list[Array]
    relative_error_: float
    n_components_: int
    _scorer: Scorer
    _rebuilding_weights: Array
    """The weights of the components whose scores do not include them, and 1 for the others."""

    @classmethod
    def of(cls, model: CPModel, relative_error: float, scorer: Scorer, scores_hold_weights: Array) -> Self:
        rebuilding_weights = np.where(scores_hold_weights, 1, model.weights)
        return cls(model, *model, relative_error, len(model.weights), scorer, rebuilding_weights)


@dataclass(frozen=True)
class Ridge(Attributes):
    alpha_: float


@dataclass(frozen=True)
class Selection(Attributes):
    selection_: dict[str, Array] | None

    @classmethod
    def of(cls, tried: list[Candidate] | None) -> Self:
        if tried is None:
            return cls(None)
        table = {
            "n_components": np.array([candidate.rank for candidate in tried], int),
            "alpha": np.array([candidate.alpha for candidate in tried]),
            "relative_error": np.sqrt([candidate.error for candidate in tried]),
        }
        return cls(table)


@dataclass(frozen=True)
class Compression(Attributes):
    core_shape_: Shape | None


class CPFit(NamedTuple):
    """All that a fit found. Each estimator commits the parts that it documents."""

    fitted: CPAttributes
    ridge: Ridge
    selection: Selection
    compression: Compression
    report: RunReport
    scores: Array
    data: InputData
    """What was fitted, in the units of the scorer."""


def describe_solution(problem: CPProblem, solution: Solution, units: Units) -> CPAttributes:
    """Express a solution in the data's own units and precision."""
    cast = partial(in_precision_of, problem.data.dtype)
    weights, factors = solution.model
    model = CPModel(cast(weights * units.value), [cast(factor) for factor in factors])
    scores_hold_weights = problem.scale_free[0]
    scorer = Scorer(solution.sample_solver, {ONLY: units}, np.where(scores_hold_weights, units.value, 1.0))
    return CPAttributes.of(model, math.sqrt(solution.squared_error / problem.total), scorer, scores_hold_weights)
