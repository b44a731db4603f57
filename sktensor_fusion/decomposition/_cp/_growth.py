"""Growing a CP model a few components at a time, and pruning it.

A weak component shows only in what the strong ones leave. In a start for all of them at once, the strong ones take
several places each, above all where gaps blur the singular vectors.
"""

import numpy as np

from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._gevd import gevd
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._signs import removal_costs
from sktensor_fusion.decomposition._cp._starts import expanded_start, make_feasible, resized, svd_start
from sktensor_fusion.kernels._products import unit_columns

_ROUGH = Stopping(8, 1e-2)
"""Enough for the next component to show. A model with too few would only go on to diverge."""
_SETTLING = Stopping(30, 1e-3)


def natural_ridge(data: TensorData, rank: int, error: float) -> float:
    """Return the variance of the noise over that of a factor's entries, which is the Bayesian ridge.

    ``error`` is the share of the data's sum of squares that is taken to be noise.
    """
    return min(error, 1) * (data.size * rank) ** (1 / len(data.shape)) / max(data.n_known, 1)


def can_grow(problem: CPProblem) -> bool:
    """With gaps, growth needs a Gram matrix for each index, which must not take far more room than the data."""
    data = problem.data
    return data.is_complete or max(data.shape) * problem.rank**2 <= max(4 * data.n_stored, 2**22)


def _most_alike(factors: Factors) -> tuple[int, int]:
    """Return the two components whose columns are nearest to parallel, on average over the axes."""
    likeness = np.mean([np.abs(unit.conj().T @ unit) for unit in map(unit_columns, factors)], axis=0)
    np.fill_diagonal(likeness, -1)
    return divmod(int(likeness.argmax()), len(likeness))


class Grower:
    """Fits the data of a problem at other ranks. Of the constraints it keeps only nonnegativity, which suits any."""

    def __init__(self, problem: CPProblem, stopping: Stopping, rng: np.random.Generator) -> None:
        self._problem, self._stopping, self._rng = problem, stopping, rng
        self._data = problem.data.tempered()

    def first(self, bases: Factors | None = None) -> list[Array]:
        """Fit one component, from the leading singular vectors. ``bases`` are those, if they are at hand."""
        single = self._relaxed(1)
        return self._fitted(single, svd_start(single, self._rng, bases), _ROUGH)

    def grown(self, factors: Factors, rank: int) -> list[Array]:
        """Add components to a model, each time fitting the new ones to the residual, and then all together."""
        while (present := factors[0].shape[1]) < rank:
            larger = self._guarded(min(rank, present + max(1, present // 4)), factors)
            factors = self._fitted(larger, resized(larger, factors, self._rng), _ROUGH)
        return list(factors)

    def pruned(self, factors: Factors, rank: int) -> list[Array]:
        """Remove components until ``rank`` are left: the one that is missed least, or one of the two most alike.

        The halves of a split component can differ on every axis, so that only a fit shows how well they merge.
        """
        while factors[0].shape[1] > rank:
            equations = [self._data.normal_equations(factors, axis) for axis in range(len(factors))]
            costs = removal_costs(factors, equations)
            least = costs.min(axis=0)
            suspects = {int(least.argmin()), min(_most_alike(factors), key=least.__getitem__)}
            smaller = [self._without(factors, each, int(costs[:, each].argmin())) for each in sorted(suspects)]
            factors = min(smaller, key=self._data.squared_error)
        return list(factors)

    def merged(self, factors: Factors) -> list[Array] | None:
        """Decompose a model itself, algebraically, into one component fewer, if its shape allows that."""
        rank = factors[0].shape[1] - 1
        core, bases = ModelData(factors).compress([rank] * len(factors), self._rng)
        if core is None or not (small := gevd(core, rank, self._rng)):
            return None
        smaller = self._relaxed(rank)
        return self._fitted(smaller, expanded_start(smaller, bases, small), _SETTLING)

    def overfactored(self, factors: Factors, n_spare: int) -> list[Array]:
        """Grow beyond the problem's rank, where there are fewer local minima, and prune back to it."""
        rank = self._problem.rank
        for larger in range(rank + 1, rank + n_spare + 1):
            factors = self.grown(factors, larger)
        factors = self._fitted(self._guarded(rank + n_spare, factors), factors, _SETTLING)
        return self.pruned(factors, rank)

    def as_start(self, factors: Factors) -> list[Array]:
        """Move a model of the problem's rank into all its constraints. One that meets them keeps its scale."""
        problem = self._problem
        # A component that the ridge has removed would never return, and has no curvature to take steps by.
        factors = resized(self._relaxed(problem.rank), factors, self._rng)
        if not problem.is_structured and all(map(np.array_equal, problem.project(factors), factors)):
            return problem.balance(factors)
        return make_feasible(problem, factors)

    def _without(self, factors: Factors, component: int, axis: int) -> list[Array]:
        """Remove a component, and let the others make up for it, first on ``axis``."""
        factors = [np.delete(factor, component, axis=1) for factor in factors]
        smaller = self._guarded(factors[0].shape[1], factors)
        factors[axis] = smaller.update(smaller.equations(factors, axis), factors, axis)
        return self._fitted(smaller, smaller.balance(factors), _ROUGH)

    def _relaxed(self, rank: int, alpha: float = 0.0) -> CPProblem:
        relaxed = [AxisRules(rules.size, rank) for rules in self._problem.rules]
        for loose, rules in zip(relaxed, self._problem.rules, strict=True):
            if np.all(rules.lower >= 0):
                loose.tighten(lower=0.0)
        return CPProblem(self._data, relaxed, alpha)

    def _guarded(self, rank: int, factors: Factors) -> CPProblem:
        """Without a ridge, a model of the wrong rank tends to diverge in the gaps."""
        error = self._data.squared_error(factors) / (self._data.sum_of_squares or 1)
        return self._relaxed(rank, natural_ridge(self._data, rank, error))

    def _fitted(self, problem: CPProblem, start: Factors, stopping: Stopping) -> list[Array]:
        return minimise(Alternating(extrapolate=True), problem, start, self._stopping.at_most(*stopping)).factors
