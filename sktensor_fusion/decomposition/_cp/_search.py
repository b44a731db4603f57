"""The starts that users can name, and the candidates that ``"auto"`` searches among."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Stopping, minimise
from sktensor_fusion._optimize._search import CHEAP_WORK, Start, best_start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._choice import best_solver, is_plain
from sktensor_fusion.decomposition._cp._cures import cp_cures
from sktensor_fusion.decomposition._cp._gevd import gevd
from sktensor_fusion.decomposition._cp._growth import Grower, can_grow
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._starts import expanded_start, random_start, subspace_start, svd_start
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.kernels._unfolding import unfold

_DOMINANT_SHARE = 0.8


def named_start(problem: CPProblem, name: str, rng: np.random.Generator) -> Start:
    """Where ``"gevd"`` does not apply, it falls back on ``"svd"``."""
    if name == "random":
        return Start(random_start(problem, rng), name)
    if name == "svd":
        return Start(svd_start(problem, rng), name)
    return next(candidates(problem, rng))


def automatic_start(problem: CPProblem, solver: Solver, stopping: Stopping, rng: np.random.Generator) -> Start:
    """For the estimators of one method, which begin as the textbooks do wherever that usually succeeds."""
    if not (problem.data.is_complete and problem.is_unconstrained):
        return searched_start(problem, solver, stopping, rng)

    def untried() -> Iterator[Start]:
        if is_plain(problem) and problem.order > 2:
            yield compressed_start(problem, "auto", stopping, rng)

    return named_start(problem, "svd", rng)._replace(cures=partial(cp_cures, untried=untried()))


def searched_start(problem: CPProblem, solver: Solver, stopping: Stopping, rng: np.random.Generator) -> Start:
    """Return the best of a few starts. It carries the cures for local minima."""
    brief_trials = 2 if problem.is_unconstrained else 3  # The third is made for constraints.
    best = best_start(problem, _with_greedy(problem, stopping, rng), solver, stopping, brief_trials=brief_trials)
    return best._replace(cures=cp_cures)


def _with_greedy(problem: CPProblem, stopping: Stopping, rng: np.random.Generator) -> Iterator[Start]:
    """Yield the `candidates` and, with gaps or weights, a greedy start. It costs more, so seldom comes first."""
    core, bases = _compressed(problem, rng)
    usual = _candidates_from(problem, core, bases, rng)
    if not problem.data.is_complete and problem.rank > 1 and can_grow(problem):
        # Very uneven weights have local minima in which the usual starts agree.
        is_weighted = not math.isclose(problem.data.density * problem.data.size, problem.data.n_known)
        if not ((is_weighted and problem.work <= CHEAP_WORK) or _is_dominated(problem, bases)):
            yield from islice(usual, 2 if problem.is_unconstrained else 3)
        grower = Grower(problem, stopping, rng)
        yield Start(grower.as_start(grower.grown(grower.first(bases), problem.rank)), "greedy")
    yield from usual


def _is_dominated(problem: CPProblem, bases: Factors) -> bool:
    """Whether one component holds most of the data. The gaps in it then hide the others from the singular vectors."""
    equations = problem.data.normal_equations([basis[:, :1] for basis in bases], 0)
    explained = -equations.value(equations.solve())
    return explained > _DOMINANT_SHARE * problem.total


def compressed_start(problem: CPProblem, name: str, stopping: Stopping, rng: np.random.Generator) -> Start:
    """Fit the core of the multilinear SVD, where an iteration costs next to nothing, and expand the result."""
    core, bases = problem.data.compress([problem.rank] * len(problem.rules), rng)
    assert core is not None
    small = _core_problem(core, problem.rank, problem.alpha)
    solver = best_solver(small)
    enough = _missing_nothing(core, small)
    if name == "auto":
        start = best_start(small, candidates(small, rng), solver, stopping, enough=enough)
    else:
        start = named_start(small, name, rng)
    factors = start.factors
    if not start.settled_loss < enough:
        factors = minimise(solver, small, factors, stopping.at_most(200, 1e-6)).factors
    return Start([basis @ factor for basis, factor in zip(bases, factors, strict=True)], start.name, core.shape)


def _missing_nothing(core: Array, problem: CPProblem) -> float:
    """Return a loss that no model can undercut by much, measured by the weakest direction that the rank must hold."""
    rank = problem.rank
    shares = squared_magnitude(core) / problem.total
    # The slices of the core are orthogonal, so their energies are the unfolding's squared singular values.
    spectra = [unfold(shares, axis).sum(axis=1) for axis, size in enumerate(core.shape) if size >= rank]
    if len(spectra) < 2:
        return 0.0
    out_of_reach = max(spectrum[rank:].sum() for spectrum in spectra)
    weakest_held = min(spectrum[rank - 1] for spectrum in spectra)
    return out_of_reach + 0.05 * weakest_held


def _core_problem(core: Array, rank: int, alpha: float = 0.0) -> CPProblem:
    return CPProblem(DenseData(core), [AxisRules(size, rank) for size in core.shape], alpha)


def candidates(problem: CPProblem, rng: np.random.Generator) -> Iterator[Start]:
    """Yield starts without end, the most promising first."""
    yield from _candidates_from(problem, *_compressed(problem, rng), rng)


def _compressed(problem: CPProblem, rng: np.random.Generator) -> tuple[Array | None, list[Array]]:
    return problem.data.compress([problem.rank] * len(problem.rules), rng)


def _candidates_from(
    problem: CPProblem, core: Array | None, bases: Factors, rng: np.random.Generator
) -> Iterator[Start]:
    if core is not None and (algebraic := _algebraic_start(problem, core, bases, rng)):
        yield Start(algebraic, "gevd")
    yield Start(svd_start(problem, rng, bases), "svd")
    if not problem.is_unconstrained:
        yield Start(subspace_start(problem, bases, rng, lean=1.0), "random")
    while True:
        yield Start(subspace_start(problem, bases, rng), "random")


def _algebraic_start(problem: CPProblem, core: Array, bases: Factors, rng: np.random.Generator) -> list[Array] | None:
    """Decompose the core by `gevd`, if its shape allows that, and expand the factors."""
    small = gevd(core, problem.rank, rng)
    if small is None:
        return None
    if not problem.data.is_complete:  # The core is a noisy estimate, to which the pencil is sensitive.
        solver, brief = Alternating(extrapolate=True), Stopping(20, 1e-3)
        small = minimise(solver, _core_problem(core, problem.rank), small, brief).factors
    return expanded_start(problem, bases, small)
