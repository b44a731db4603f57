"""Starts for LS-CPD: CP fits of unstructured solutions, and random ones."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._modelled import ModelData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._search import CHEAP_WORK, Start, best_start
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._cp._choice import best_solver
from sktensor_fusion.decomposition._cp._search import named_start
from sktensor_fusion.decomposition._cp._starts import random_start
from sktensor_fusion.decomposition._symmetric._solvers import Tied
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.linear_model._minors import MAX_BYTES, NotApplicableError, check_memory, rank_one_solution
from sktensor_fusion.linear_model._problem import AsFound, SystemProblem

_QUICK_BYTES, _MAX_UNKNOWNS, _FEW_ITERATIONS = 2**25, 2**24, 3
_LSQR_VECTORS, _NAIVE_BYTES = 6, 2**33
_BRIEF = Stopping(10, 1e-2)


def system_start(
    name: str, solver: Solver, stopping: Stopping, problem: SystemProblem, rng: np.random.Generator
) -> Start:
    if name == "random":
        return Start(_random(problem, rng), name)
    if name == "auto":
        trials = _candidates(problem, rng)
        return next(trials) if problem.work > CHEAP_WORK else best_start(problem, trials, solver, stopping, slack=0.0)
    stopping = stopping if isinstance(solver, AsFound) else _BRIEF
    try:
        solution = _naive(problem) if name == "naive" else _algebraic(problem, MAX_BYTES)
    except NotApplicableError as reason:
        raise ValueError(f"The {name} method does not apply: {reason}. Use solver='nls' with init='auto'.") from None
    factors = _decomposed(problem, solution, stopping, rng)
    if name == "algebraic" and problem.system.is_homogeneous:
        factors = problem.cp.rescale(factors, 1 / (ModelData(factors).sum_of_squares ** 0.5 or 1))
    return Start(factors, name)


def _candidates(problem: SystemProblem, rng: np.random.Generator) -> Iterator[Start]:
    """Yield starts without end, the most promising first."""
    system = problem.system
    if system.n_equations < system.n_unknowns and system.rhs.any():
        with suppress(NotApplicableError):
            yield Start(_decomposed(problem, _algebraic(problem, _QUICK_BYTES), _BRIEF, rng), "algebraic")
    # The full solution is exact on exact data, but amplifies noise unless the equations far outnumber the unknowns.
    is_worthwhile = system.is_small and problem.work <= CHEAP_WORK
    is_affordable = system.n_unknowns <= min(_MAX_UNKNOWNS, max(2**18, 4 * system.design.n_stored))
    for iterations in [None] * is_worthwhile + [_FEW_ITERATIONS] * is_affordable:
        stopping = _BRIEF if iterations is None else _BRIEF._replace(max_iter=iterations)
        yield Start(_decomposed(problem, system.as_data(system.least_norm(iterations)), stopping, rng), "naive")
    while True:
        yield Start(_random(problem, rng), "random")


def _naive(problem: SystemProblem) -> TensorData:
    system = problem.system
    check_memory((_LSQR_VECTORS + system.rhs.shape[1]) * system.n_unknowns * system.dtype.itemsize, _NAIVE_BYTES)
    return system.as_data(system.least_norm())


def _algebraic(problem: SystemProblem, max_bytes: int) -> TensorData:
    if problem.cp.rank > 1 or problem.system.rhs.shape[1] > 1:
        raise NotApplicableError("it is for n_components=1 and one target")
    # Axes that hold a factor and its conjugate are solved for as if they were not tied.
    conjugated = problem.cp.conjugated
    alike = [
        tuple(n for n in group if (n in conjugated) == side) for group in problem.cp.groups for side in (True, False)
    ]
    return DenseData(rank_one_solution(problem.system, alike, max_bytes)[..., None])


def _decomposed(
    problem: SystemProblem, solution: TensorData, stopping: Stopping, rng: np.random.Generator
) -> list[Array]:
    cp = problem.make(solution)
    start = named_start(cp, "gevd", rng).factors
    if not solution.sum_of_squares:
        return cp.rescale(start, 0.0)
    is_rough = stopping.max_iter <= _FEW_ITERATIONS and not (cp.groups or cp.is_structured)
    solver: Solver = Tied(GaussNewton()) if cp.groups else best_solver(cp)
    return minimise(Alternating() if is_rough else solver, cp, start, stopping).factors


def _random(problem: SystemProblem, rng: np.random.Generator) -> list[Array]:
    """Turn each component towards the right-hand side, since a tied or bounded one may be unable to turn later."""
    factors: Factors = random_start(problem.cp, rng)
    system = problem.system
    images = system.weights.apply(system.design.components(factors[:-1]))
    agreement = np.sum(images.conj() * (system.rhs @ factors[-1].conj()), axis=0)
    turned = problem.cp.turn(factors, np.where(agreement == 0, 1, np.sign(agreement)))
    return problem.cp.rescale(turned, 1 / (np.sqrt(sum_of_squares(images @ turned[-1].T)) or 1))
