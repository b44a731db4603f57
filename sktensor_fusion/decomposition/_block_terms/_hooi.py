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
    ranks, shape = dict(enumerate(problem.layout.totals.tolist())), problem.data.shape
    cut = {axis: rank for axis, rank in ranks.items() if rank < shape[axis] and axis != problem.layout.absorbers[0]}
    if not problem.data.is_dense or not (
        problem.data.is_in_memory or len(cut) > 1
    ):  # Or all the data would be fetched.
        return ranks
    return cut or {
        axis: ranks[axis] for axis in [min(set(ranks) - {problem.layout.absorbers[0]}, key=shape.__getitem__)]
    }


def _stack(problem: TermsProblem, core: Array, bases: dict[int, Array]) -> list[Array]:
    """An axis with no basis has the identity, or else absorbs the core."""
    core, absorber = core.astype(problem.dtype), problem.layout.absorbers[0]
    whole = {
        axis: np.eye(size, dtype=core.dtype) for axis, size in enumerate(core.shape) if axis not in {*bases, absorber}
    }
    factors = [(bases | whole).get(axis, unfold(core, axis) if axis == absorber else core) for axis in range(core.ndim)]
    if absorber is None or absorber in bases:
        return problem.layout.stack([TuckerModel(core, factors)])
    return [*factors, np.empty((1, 0), core.dtype)]


def projected_start(name: str, problem: TermsProblem, rng: np.random.Generator) -> Start:
    """``name`` is one of `DIRECT` or a value of ``init``. Only dense data can be truncated sequentially."""
    data, ranks = problem.data, _truncated_axes(problem)
    if isinstance(data, DenseData) and name not in ("hosvd", "random"):
        core, bases = mlsvd(
            data.values, [ranks.get(n) for n in range(problem.order)], None if name == "sthosvd" else rng
        )
        return Start(_stack(problem, core, bases), "svd")
    if name == "random":
        bases = {n: np.linalg.qr(random_columns(problem.dtype, data.shape[n], r, rng))[0] for n, r in ranks.items()}
    elif isinstance(data, DenseData):
        bases = {axis: exact_subspace(data.values, axis, rank) for axis, rank in ranks.items()}
    else:
        bases = {axis: data.subspace(axis, rank, rng) for axis, rank in ranks.items()}
    bases = {axis: basis.astype(problem.dtype) for axis, basis in bases.items()}
    return Start(_stack(problem, data.project(bases) / data.density, bases), "random" if name == "random" else "svd")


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
        data, arrays = problem.data, _stack(problem, core / (1 + problem.alpha), bases)
        loss = (data.sum_of_squares - sum_of_squares(core) / (1 + problem.alpha)) / problem.total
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
