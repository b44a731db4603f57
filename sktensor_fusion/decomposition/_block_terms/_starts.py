"""Starts for block terms. All but the random one are found on a compressed tensor."""

from collections.abc import Iterator

import numpy as np

from sktensor_fusion._fit._cores import best_cores
from sktensor_fusion._fit._starts import fix_phase, random_columns, unit_of_start
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._optimize._driver import Solver, Stopping, minimise
from sktensor_fusion._optimize._search import Start, best_start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._block_terms._algebraic import block_term_subspaces, matrix_terms
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.kernels._unfolding import multiply_axes
from sktensor_fusion.models._block_terms import TuckerModel
from sktensor_fusion.models._layout import TermLayout

_MAX_JOINT_CORE_ENTRIES = 1000


def terms_start(
    name: str, solver: Solver, stopping: Stopping, problem: TermsProblem, rng: np.random.Generator
) -> Start:
    """Where ``"gevd"`` does not apply, it falls back on ``"svd"``."""
    if name == "random":
        return Start(_feasible(problem, _random(problem, rng)), name)
    core, bases = _compressed(problem, rng)
    small = TermsProblem(DenseData(core), problem.layout, np.zeros(problem.order, bool), problem.alpha)
    candidates = _candidates(small, core, name != "svd", rng)

    def expanded(start: Start) -> Start:
        factors = [*map(np.matmul, bases, start.factors), start.factors[-1]]
        return start._replace(factors=_feasible(problem, factors))

    if name != "auto":
        return expanded(next(candidates))
    if not problem.data.is_dense or problem.is_bounded.any():
        return best_start(problem, map(expanded, candidates), solver, stopping)
    start = best_start(small, candidates, solver, stopping)
    run = minimise(solver, small, start.factors, stopping.at_most(200, 1e-6))
    return expanded(Start(run.factors, start.name, core.shape))


def _compressed(problem: TermsProblem, rng: np.random.Generator) -> tuple[Array, list[Array]]:
    """Return a core and its bases, with signs that do not depend on rounding."""
    core, bases = problem.data.compress(problem.layout.totals.tolist(), rng)
    if core is None:
        core = problem.data.core_for(bases)
    phases = [np.sum(fix_phase(basis) * basis.conj(), axis=0) for basis in bases]
    turned_core = multiply_axes(core, [np.diag(each.conj()) for each in phases])
    return turned_core, list(map(np.multiply, bases, phases))


def _random(problem: TermsProblem, rng: np.random.Generator) -> list[Array]:
    factors = [random_columns(problem.dtype, rules.size, rules.rank, rng) for rules in problem.rules[:-1]]
    return [*factors, random_columns(problem.dtype, problem.layout.n_free, 1, rng).T]


def _candidates(small: TermsProblem, core: Array, is_algebraic: bool, rng: np.random.Generator) -> Iterator[Start]:
    """Yield starts without end, the most promising first."""
    layout = small.layout
    if is_algebraic and len(layout.ranks) > 1:
        if terms := matrix_terms(core, layout.ranks, rng):
            yield Start([each.astype(small.dtype) for each in layout.stack(terms)], "gevd")
        elif subspaces := block_term_subspaces(core, layout.ranks, rng):
            yield Start(_with_cores(layout, core, subspaces), "gevd")
    yield Start(_with_cores(layout, core, _shared_singular_vectors(small)), "svd")
    while True:
        yield Start(_with_cores(layout, core, _random(small, rng)[:-1]), "random")


def _shared_singular_vectors(small: TermsProblem) -> list[Array]:
    """The terms share out the singular vectors, tilted to leave the saddle point that equal shares would be."""
    fixed_rng = np.random.default_rng(0)
    factors = []
    for size, total in zip(small.data.shape, small.layout.totals, strict=True):
        tilt = 0.2 / np.sqrt(size) * fixed_rng.uniform(-1, 1, (size, total))
        factors.append(np.eye(size, total, dtype=small.dtype) + tilt)
    return factors


def _with_cores(layout: TermLayout, core: Array, factors: Factors) -> list[Array]:
    """Complete the factors with least-squares cores. Large ones are fitted as if each term were alone."""
    all_free = TermLayout(layout.ranks, [None] * len(layout.ranks))
    if all_free.n_free <= _MAX_JOINT_CORE_ENTRIES:
        entries = best_cores(DenseData(core), all_free, factors)
        return layout.stack(all_free.terms([*factors, entries]))
    terms = []
    for term in all_free.terms([*factors, np.zeros((1, all_free.n_free), core.dtype)]):
        inverses = [np.linalg.pinv(factor) for factor in term.factors]
        terms.append(TuckerModel(multiply_axes(core, inverses), term.factors))
    return layout.stack(terms)


def _feasible(problem: TermsProblem, arrays: Factors) -> list[Array]:
    """Reflect into the bounds, where clipping would flatten columns."""
    pairs = zip(arrays, problem.rules, strict=True)
    return problem.match_magnitude([np.abs(array) if rules.is_bounded else array for array, rules in pairs])


def from_factors(factors: Factors, problem: TermsProblem, rng: np.random.Generator) -> Start:
    """Complete factors that a user gave with cores."""
    arrays = _feasible(problem, [*(each.astype(problem.dtype) for each in factors), _random(problem, rng)[-1]])
    if problem.layout.n_free:
        arrays[-1] = problem.update(problem.equations(arrays, problem.order), arrays, problem.order)
    return Start(arrays, "given")


def from_terms(
    name: str, terms: list[TuckerModel], unit: float, problem: TermsProblem, rng: np.random.Generator
) -> Start:
    """Express a model of the data before it was divided by ``unit``. It may have other samples."""
    layout, n_samples = problem.layout, problem.data.shape[0]
    unit = unit_of_start(np.array([_rough_norm(term) for term in terms]), unit, np.sqrt(problem.total))
    restated = []
    for (core, factors), stand_in in zip(terms, layout.terms(_random(problem, rng)), strict=True):
        term = TuckerModel(core.astype(problem.dtype) / unit, [factor.astype(problem.dtype) for factor in factors])
        # A term that has vanished would never return by itself.
        restated.append(term if term.core.any() else stand_in)
    arrays = layout.stack(restated)
    if len(arrays[0]) != n_samples:
        arrays[0] = np.zeros((n_samples, arrays[0].shape[1]), problem.dtype)
        arrays[0] = problem.equations(arrays, 0).solve()
    if not all(map(np.array_equal, problem.project(arrays), arrays)):
        arrays = _feasible(problem, arrays)
    return Start(arrays, name)


def _rough_norm(term: TuckerModel) -> float:
    """Unlike the norm itself, this needs no squares of the core, which can overflow."""
    factor_norms = [np.linalg.norm(factor) for factor in term.factors]
    return np.abs(term.core).max() * np.prod(factor_norms, dtype=float)
