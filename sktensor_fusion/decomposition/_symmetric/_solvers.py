"""Solvers for tied factors: column-wise sweeps (Li, 2013, chapter 5), and the all-at-once methods."""

from collections.abc import Iterator

import numpy as np

from sktensor_fusion._fit._graph_solver import graph_steps
from sktensor_fusion._fit._starts import random_columns
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._optimize._all_at_once import AllAtOnceSolver
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Step
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._structured import cp_objective, factor_nodes
from sktensor_fusion.decomposition._symmetric._problem import SymmetricProblem
from sktensor_fusion.kernels._products import column_norms, khatri_rao, khatri_rao_gram, unit_columns, without
from sktensor_fusion.kernels._solve import solve_gram

_MAX_SETBACKS, _MAX_SETBACKS_ALONE = 10, 200


class Tied(AllAtOnceSolver[SymmetricProblem]):
    """An all-at-once method with one variable for each group."""

    def accepts(self, rules: AxisRules) -> bool:
        return rules.is_box and not rules.chain

    def steps(self, problem: SymmetricProblem, start: Factors) -> Iterator[Step]:
        nodes = factor_nodes(problem)
        return graph_steps(
            self.method, cp_objective(problem, nodes), nodes, dict(zip(nodes, problem.project(start), strict=True))
        )


class Columnwise(Solver[SymmetricProblem]):
    """Partial column-wise ALS, handing over to ``finisher`` once its sweeps stop helping.

    A sweep minimises the error as seen through a pseudoinverse. So it can raise the error itself, which is how it
    leaves swamps, and on noisy data it settles near the least-squares fit but not on it. Each step reports the
    best model so far.
    """

    name, patience = "pcw", 2

    def __init__(self, finisher: Tied | None = None) -> None:
        self.finisher = finisher

    def steps(self, problem: SymmetricProblem, start: Factors) -> Iterator[Step]:
        best = latest = self.sweep(problem, problem.project(start))
        rng = np.random.default_rng(0)
        setbacks, limit, is_settled = 0, _MAX_SETBACKS if self.finisher else _MAX_SETBACKS_ALONE, False
        while not (self.finisher and (is_settled or setbacks >= limit)):
            yield best._replace(is_conclusive=not self.finisher and (is_settled or setbacks >= limit))
            earlier, latest = latest, self.sweep(problem, _parted(problem, latest.factors, rng))
            is_settled = abs(earlier.loss - latest.loss) <= (1e-4 if self.finisher else 1e-9) * latest.loss
            best, setbacks = (latest, 0) if latest.loss < best.loss else (best, setbacks + 1)
        yield from self.finisher.steps(problem, best.factors)

    def sweep(self, problem: SymmetricProblem, start: Factors) -> Step:
        factors = list(start)
        for group in problem.groups:
            columns = _power_step(problem, factors, group)
            factors = [columns if axis in group else factor for axis, factor in enumerate(factors)]
        return Alternating().sweep(problem, factors, 0)


def _parted(problem: SymmetricProblem, factors: Factors, rng: np.random.Generator) -> Factors:
    """Two components that have merged would stay so for good. Send one of them somewhere else."""
    is_copy = np.triu(np.abs(khatri_rao_gram(list(map(unit_columns, factors)))) > 1 - 1e-6, 1).any(axis=0)
    if not is_copy.any():
        return factors
    fresh = (
        random_columns(problem.dtype, len(each), problem.rank, rng) * column_norms(each).mean() for each in factors
    )
    return problem.project([np.where(is_copy, new, old) for new, old in zip(fresh, factors, strict=True)])


def _power_step(problem: SymmetricProblem, factors: Factors, group: Shape) -> Array:
    """Move each column ``a`` one power step towards the best ``a ∘ … ∘ a`` for its share of the data (equation 2.8).

    Going all the way there converges far less often. The columns come back with unit norm, so they cannot overflow.
    """
    data, current, others = problem.data, factors[group[0]], without(range(problem.order), *group)
    design = [factors[axis] for axis in others]
    gram, axes = khatri_rao_gram(design), group[:1] if problem.is_symmetric else group
    if len(others) == 1:
        dual = [solve_gram(gram.conj(), f) if axis in others else f for axis, f in enumerate(factors)]
        images = [data.mttkrp(dual, axis) for axis in axes]
    else:
        assert isinstance(data, DenseData)
        dual_rows = solve_gram(gram, khatri_rao(design).conj()).reshape(*map(len, design), -1)
        shares = np.tensordot(dual_rows.astype(data.dtype), data.values, (list(range(len(others))), others))
        images = [_along_columns(shares, current, group.index(axis)) for axis in axes]
    image = np.sum(images, axis=0, dtype=problem.dtype)
    norms = column_norms(image)
    return np.where(norms > 1e-150, image / np.maximum(norms, 1e-150), current)


def _along_columns(shares: Array, columns: Array, position: int) -> Array:
    """Contract share ``r`` with column ``r`` on all its axes but one."""
    shares, conjugate = np.moveaxis(shares, position + 1, 1), columns.conj().T
    while shares.ndim > 2:
        shares = np.einsum("r...i,ri->r...", shares, conjugate)
    return shares.reshape(len(conjugate), -1).T
