"""A start for a coupled problem: each data set in turn is decomposed, with the factors found so far held fixed."""

from collections.abc import Iterator
from itertools import chain, count

import numpy as np

from sktensor_fusion._fit._graph_solver import OnVariables
from sktensor_fusion._fit._terms import DataTerm
from sktensor_fusion._optimize._driver import Run, Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._search import CHEAP_WORK, Start, best_start
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._graph import Values
from sktensor_fusion.decomposition._cp._signs import leaves_structure
from sktensor_fusion.fusion._known import KnownValues
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.fusion._start_cp import settle_cp
from sktensor_fusion.fusion._start_terms import settle_block_terms
from sktensor_fusion.models._maps import CPMap

_BRIEF, _BRIEF_IF_COSTLY = Stopping(50, 1e-4), Stopping(20, 1e-2)
_NEWTON_STEPS = 20
_MAX_LEADERS = 3
_RANDOM_TRIALS = 2


def coupled_start(
    name: str,
    solver: OnVariables,
    stopping: Stopping,
    problem: CoupledProblem,
    rng: np.random.Generator,
    given: Values | None = None,
) -> Start:
    """``given`` holds the values of any nodes that the user or an earlier fit supplies. Only ``"auto"`` has cures."""
    start = Start(_build(problem, name, stopping, rng, given or {}), name)
    if name != "auto" or given or problem.work > CHEAP_WORK:
        return start
    if not problem.is_structured:
        return start._replace(cures=_cures)
    # A structure is imposed after each decomposition, which can go wrong in ways that only a trial shows.
    others = (Start(_build(problem, "random", stopping, rng, {}), "random") for _ in count())
    # Structures can approach a smooth truth ever more closely, so tiny losses would never agree.
    return best_start(problem, chain([start], others), solver, stopping, slack=1e-5)


def _cures(problem: CoupledProblem, run: Run, brief: Stopping, rng: np.random.Generator) -> Iterator[list[Array]]:
    """Each data set's own minima were dealt with in the start. What remains is which of them was trusted first."""
    if not run.converged:  # First-order steps can crawl for thousands of iterations where these do not.
        yield minimise(OnVariables(GaussNewton()), problem, run.factors, brief.at_most(_NEWTON_STEPS, 0)).factors
    if (tempered := problem.tempered()) is not problem:
        # A few precise cells can hold a row in the wrong place, which leaves too local a residual to be seen below.
        yield _build(tempered, "auto", brief, rng, {})
    values = problem.values(run.factors)
    terms = [term for term in problem.sets.values() if term.weight]
    models = [term.model.as_cp([values[node] for node in term.nodes], 0) for term in terms]
    if not any(leaves_structure(term.data, model, rng) for term, model in zip(terms, models, strict=True)):
        return
    for leader in range(1, min(len(terms), _MAX_LEADERS)):
        yield _build(problem, "auto", brief, rng, {}, leader)
    for _ in range(_RANDOM_TRIALS):
        yield _build(problem, "random", brief, rng, {})


def _build(
    problem: CoupledProblem, name: str, stopping: Stopping, rng: np.random.Generator, given: Values, leader: int = 0
) -> list[Array]:
    """Return the variables of one start.

    ``name`` says how each data set's own decomposition begins, and ``leader`` which of them goes first.
    """
    brief = stopping.at_most(*(_BRIEF if problem.work <= CHEAP_WORK else _BRIEF_IF_COSTLY))
    known = KnownValues(problem.graph, problem.dtype, rng)
    for node, value in given.items():
        known.assign(node, value)

    # A data set leaves open the components that it lacks, and the second occurrence of a factor. So it has a turn
    # for each of its nodes, and as many again after the others, as long as each turn finds something new.
    terms = sorted(problem.sets.values(), key=_precedence)
    terms.insert(0, terms.pop(leader))
    turns = [number for number, term in enumerate(terms) for _ in term.nodes]
    open_at_last_turn: dict[int, int] = {}
    for number in turns * 2:
        term = terms[number]
        n_open = sum(map(known.count_open, term.nodes))
        if not n_open or n_open == open_at_last_turn.get(number):
            continue
        open_at_last_turn[number] = n_open
        if isinstance(term.model, CPMap):
            others = [other for other in problem.sets.values() if other is not term]
            settle_cp(term, others, known, name, brief)
        else:
            settle_block_terms(term, known, name, brief)
    return known.variables()


def _precedence(term: DataTerm) -> tuple[bool, bool, float]:
    """Tensors come first, because unlike matrices they determine their components. Then size decides."""
    is_ignored = not term.weight
    is_matrix = term.model.order < 3
    return is_ignored, is_matrix, -term.weight * term.data.sum_of_squares
