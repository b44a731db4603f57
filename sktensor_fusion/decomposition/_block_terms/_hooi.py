"""Tucker models by projection: the higher-order SVDs, and orthogonal iteration (Li, 2013, tables 6.2 and 6.3)."""

import math
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from sktensor_fusion._fit._starts import random_columns
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._optimize._driver import Solver, Step
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._subspace import exact_subspace, improved_subspace, mlsvd
from sktensor_fusion.kernels._unfolding import multiply_axis, unfold
from sktensor_fusion.models import TuckerModel

DIRECT = "hosvd", "sthosvd", "randomized"


def _truncated_axes(problem: TermsProblem) -> dict[int, int]:
    """Return each axis's rank. Dense data leaves out the axes from which nothing is cut, but for one at least."""
    data, absorber = problem.data, problem.layout.absorbers[0]
    ranks = dict(enumerate(problem.layout.totals.tolist()))
    if not data.is_dense:
        return ranks
    candidates = [axis for axis in ranks if axis != absorber]
    cut = [axis for axis in candidates if ranks[axis] < data.shape[axis]]
    if not data.is_in_memory and len(cut) < 2:  # A projection on the other axes would fetch all the data.
        return ranks
    shortest = min(candidates, key=lambda axis: data.shape[axis])
    return {axis: ranks[axis] for axis in cut or [shortest]}


def _stack(problem: TermsProblem, core: Array, bases: dict[int, Array]) -> list[Array]:
    """Return the problem's arrays. An axis with no basis has the identity, or else absorbs the core."""
    core = core.astype(problem.dtype)
    absorber = problem.layout.absorbers[0]
    factors = []
    for axis, size in enumerate(core.shape):
        if axis in bases:
            factors.append(bases[axis])
        elif axis == absorber:
            factors.append(unfold(core, axis))
        else:
            factors.append(np.eye(size, dtype=core.dtype))
    if absorber is None or absorber in bases:
        return problem.layout.stack([TuckerModel(core, factors)])
    no_free_entries = np.empty((1, 0), core.dtype)
    return [*factors, no_free_entries]


def projected_start(name: str, problem: TermsProblem, rng: np.random.Generator) -> Start:
    """``name`` is one of `DIRECT` or a value of ``init``. Only dense data can be truncated sequentially."""
    data, ranks = problem.data, _truncated_axes(problem)
    if isinstance(data, DenseData) and name not in ("hosvd", "random"):
        sizes = [ranks.get(axis) for axis in range(problem.order)]
        core, bases = mlsvd(data.values, sizes, None if name == "sthosvd" else rng)
    else:
        bases = {axis: _basis(name, problem, axis, rank, rng).astype(problem.dtype) for axis, rank in ranks.items()}
        core = data.project(bases) / data.density
    return Start(_stack(problem, core, bases), "random" if name == "random" else "svd")


def _basis(name: str, problem: TermsProblem, axis: int, rank: int, rng: np.random.Generator) -> Array:
    data = problem.data
    if name == "random":
        return np.linalg.qr(random_columns(problem.dtype, data.shape[axis], rank, rng))[0]
    if isinstance(data, DenseData):
        return exact_subspace(data.values, axis, rank)
    return data.subspace(axis, rank, rng)


class Truncation(Solver[TermsProblem]):
    """Keeps the bases of its start. For complete data and one term."""

    patience = 0

    def __init__(self, name: str) -> None:
        self.name = name

    def steps(self, problem: TermsProblem, start: Factors) -> Iterator[Step]:
        bases = self.bases(problem, start)
        return repeat(self.step(problem, bases, problem.data.project(bases)))

    def bases(self, problem: TermsProblem, start: Factors) -> dict[int, Array]:
        return {axis: np.linalg.qr(start[axis])[0] for axis in _truncated_axes(problem)}

    def step(self, problem: TermsProblem, bases: dict[int, Array], core: Array) -> Step:
        """``core`` is the projection of the data on ``bases``, which the ridge only shrinks."""
        data, shrinkage = problem.data, 1 + problem.alpha
        arrays = _stack(problem, core / shrinkage, bases)
        loss = (data.sum_of_squares - sum_of_squares(core) / shrinkage) / problem.total
        if loss < math.sqrt(data.eps):  # The difference has lost half its digits.
            loss = problem.loss(problem.squared_error(problem.layout.terms(arrays)), arrays)
        return Step(loss, arrays)


class OrthogonalIteration(Truncation):
    """Each basis in turn becomes the leading subspace of the data projected on the others, or nearly if it is long."""

    patience = 1

    def steps(self, problem: TermsProblem, start: Factors) -> Iterator[Step]:
        bases = self.bases(problem, start)
        while True:
            for axis in list(bases):
                partial = problem.data.project({other: basis for other, basis in bases.items() if other != axis})
                bases[axis] = improved_subspace(partial, axis, bases[axis]).astype(problem.dtype)
            yield self.step(problem, bases, multiply_axis(partial, bases[axis].conj().T, axis))
