"""What the receptor model adds to a nonnegative CP problem of order 2 (Li, 2013, chapter 7)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Step, Stopping, minimise
from sktensor_fusion._optimize._proximal import RelativeProximal
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import named_start, searched_start
from sktensor_fusion.decomposition._cp._starts import make_feasible
from sktensor_fusion.kernels._products import column_norms, khatri_rao_gram


class ProfileProblem(CPProblem):
    """``roughness`` holds the matrix of a `Smooth` penalty for any axes of a profile."""

    def __init__(
        self,
        sample_shape: Shape,
        roughness: dict[int, scipy.sparse.sparray],
        data: TensorData,
        rules: list[AxisRules],
        alpha: float,
    ) -> None:
        weights = data.slice_density(1).reshape(sample_shape) / data.density
        parts = [_along(matrix, axis, weights) for axis, matrix in roughness.items()]
        super().__init__(
            data, [rules[0], replace(rules[1], roughness=sum(parts[1:], parts[0]) if parts else None)], alpha
        )
        self.sample_shape = sample_shape


def _along(roughness: scipy.sparse.sparray, axis: int, weights: Array) -> scipy.sparse.csr_array:
    """Species differ in scale by orders of magnitude, so each fibre is smoothed in proportion to its own weights."""
    means = weights.mean(axis, keepdims=True)
    roots = np.sqrt(np.broadcast_to(np.where(means > 0, means, 1), weights.shape)).ravel()
    before, after = (
        scipy.sparse.eye_array(math.prod(part)) for part in (weights.shape[:axis], weights.shape[axis + 1 :])
    )
    spread = scipy.sparse.csr_array(scipy.sparse.kron(scipy.sparse.kron(before, roughness), after))
    return scipy.sparse.csr_array(spread * roots * roots[:, None])


def source_start(name: str, solver: Solver, stopping: Stopping, problem: CPProblem, rng: np.random.Generator) -> Start:
    """Only a fit can tell which source is the one to be absent, so a first one is made without the fixed entries."""
    relaxed = CPProblem(problem.data, [replace(problem.rules[0], pinned=None), *problem.rules[1:]], problem.alpha)
    relaxed = relaxed if problem.rules[0].pinned is not None and len(problem.rules) == 2 else problem
    start = searched_start(relaxed, solver, stopping, rng) if name == "auto" else named_start(relaxed, name, rng)
    if relaxed is problem:
        return start
    factors = minimise(solver, relaxed, start.factors, stopping.at_most(100, 1e-5)).factors
    return start._replace(factors=make_feasible(problem, factors))


def volume(contributions: Array) -> float:
    """Return ``det(Bᵀ B)`` for the columns of ``B`` that are not zero, at unit norm."""
    alive = contributions[:, contributions.any(axis=0)]
    return float(np.linalg.det(khatri_rao_gram([alive / np.maximum(column_norms(alive), 1e-300)])))


class WeightedALS(Alternating):
    """Sweeps that count as converged only once the volume of the contributions has settled too.

    The loss is nearly flat under rotations of the sources, so on its own it would stop them early.
    """

    def __init__(self, tol: float) -> None:
        super().__init__(RelativeProximal([0.5]), extrapolate=True)
        self.name, self.tol = "wals", tol

    def steps(self, problem: Any, start: Factors) -> Iterator[Step]:
        before, tol = volume(start[0]), max(self.tol, 100 * problem.data.eps)
        for step in super().steps(problem, start):
            after = volume(step.factors[0])
            # Many sources have a tiny volume, of which any change would pass the first test.
            is_settled = abs(after - before) <= min(tol, math.sqrt(tol) * after + 1e-14)
            yield step._replace(is_conclusive=step.is_conclusive and is_settled)
            before = after
