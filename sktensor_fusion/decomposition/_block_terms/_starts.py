"""Starting points for block terms: algebraic, spectral, random, or an earlier model."""

from collections.abc import Iterator

import numpy as np

from sktensor_fusion._fit._cores import best_cores
from sktensor_fusion._fit._starts import random_columns, unit_of_start
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._block_terms._algebraic import block_term_subspaces, matrix_terms, splitting_axes
from sktensor_fusion.decomposition._block_terms._choice import best_terms_solver
from sktensor_fusion.decomposition._block_terms._compression import all_orthogonal
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.kernels._unfolding import multiply_axes
from sktensor_fusion.models._block_terms import TuckerModel, terms_as_cp
from sktensor_fusion.models._layout import TermLayout

_MAX_JOINT_CORE_ENTRIES = 1000
_REFIT = Stopping(30, 1e-3)


def random_start(problem: TermsProblem, rng: np.random.Generator) -> list[Array]:
    return _reflected(problem, _random(problem, rng))


def _random(problem: TermsProblem, rng: np.random.Generator) -> list[Array]:
    factors = [random_columns(problem.dtype, rules.size, rules.rank, rng) for rules in problem.rules[:-1]]
    return [*factors, random_columns(problem.dtype, problem.layout.n_free, 1, rng).T]


def candidates(small: TermsProblem, core: Array, is_algebraic: bool, rng: np.random.Generator) -> Iterator[Start]:
    """Yield starts for the problem of a compressed tensor without end, the most promising first."""
    layout = small.layout
    pairs = splitting_axes(core.shape, layout.ranks) if is_algebraic else []

    def algebraic() -> Iterator[Start]:
        """Each pair of axes fails on other problems, and each call mixes the solutions anew."""
        for axes in pairs:
            yield Start(_with_cores(layout, core, block_term_subspaces(core, layout.ranks, axes, rng)), "gevd")

    if is_algebraic and len(layout.ranks) > 1 and (terms := matrix_terms(core, layout.ranks, rng)):
        yield Start(small.stack(terms), "gevd")
    yield from algebraic()
    yield Start(_with_cores(layout, core, _shared_singular_vectors(small)), "svd")
    while True:
        yield Start(_with_cores(layout, core, _random(small, rng)[:-1]), "random")
        yield from algebraic()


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


def _reflected(problem: TermsProblem, arrays: Factors) -> list[Array]:
    """Reflect into the bounds, where clipping would flatten columns."""
    pairs = zip(arrays, problem.rules, strict=True)
    return problem.match_magnitude([np.abs(array) if rules.is_bounded else array for array, rules in pairs])


def expanded(problem: TermsProblem, bases: Factors, on_core: Factors) -> list[Array]:
    """Turn unconstrained terms of a compressed tensor into a feasible start for the data."""
    arrays = [*map(np.matmul, bases, on_core), on_core[-1]]
    return feasible(problem, problem.layout.terms(arrays))


def feasible(problem: TermsProblem, terms: list[TuckerModel]) -> list[Array]:
    """Return a start that is close to these unconstrained terms."""
    if problem.is_bounded.any():
        pairs = zip(terms, problem.layout.absorbers, strict=True)
        terms = [_within_bounds(term, absorber, problem.is_bounded) for term, absorber in pairs]
    return _reflected(problem, problem.stack(terms))


def _within_bounds(term: TuckerModel, absorber: int | None, is_bounded: Array) -> TuckerModel:
    """Fit a nonnegative term to this one, whose basis is arbitrary, so that dropping its signs would ruin it."""
    layout = TermLayout(np.array([term.core.shape]), [absorber])
    alone = TermsProblem(ModelData(terms_as_cp([term])), layout, is_bounded)
    start = _reflected(alone, alone.stack([all_orthogonal(term)]))
    return layout.terms(minimise(best_terms_solver(alone), alone, start, _REFIT).factors)[0]


def from_factors(factors: Factors, problem: TermsProblem, rng: np.random.Generator) -> Start:
    """Complete factors that a user gave with cores."""
    arrays = _reflected(problem, [*(each.astype(problem.dtype) for each in factors), _random(problem, rng)[-1]])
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
        arrays = _reflected(problem, arrays)
    return Start(arrays, name)


def _rough_norm(term: TuckerModel) -> float:
    """Unlike the norm itself, this needs no squares of the core, which can overflow."""
    factor_norms = [np.linalg.norm(factor) for factor in term.factors]
    return np.abs(term.core).max() * np.prod(factor_norms, dtype=float)
