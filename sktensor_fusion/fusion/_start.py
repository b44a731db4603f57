"""A start for a coupled problem: each data set in turn is decomposed, with the factors found so far held fixed."""

from itertools import chain, repeat

import numpy as np

from sktensor_fusion._fit._graph_solver import OnVariables
from sktensor_fusion._fit._terms import DataTerm
from sktensor_fusion._optimize._driver import Stopping
from sktensor_fusion._optimize._search import CHEAP_WORK, Start, best_start
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._graph import Values
from sktensor_fusion.fusion._known import KnownValues
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.fusion._start_cp import settle_cp
from sktensor_fusion.fusion._start_terms import settle_block_terms
from sktensor_fusion.models._maps import CPMap


def coupled_start(
    name: str,
    solver: OnVariables,
    stopping: Stopping,
    problem: CoupledProblem,
    rng: np.random.Generator,
    given: Values | None = None,
) -> Start:
    """``given`` holds the values of any nodes that the user or an earlier fit supplies."""
    names = chain([name], repeat("random"))
    starts = (Start(_build(problem, each, stopping, rng, given or {}), each) for each in names)
    if name != "auto" or given or problem.work > CHEAP_WORK:
        return next(starts)
    # Structures can approach a smooth truth ever more closely, so tiny losses would never agree.
    return best_start(problem, starts, solver, stopping, slack=1e-5)


def _build(
    problem: CoupledProblem, name: str, stopping: Stopping, rng: np.random.Generator, given: Values
) -> list[Array]:
    """Return the variables of one start. ``name`` says how each data set's own decomposition begins."""
    brief = stopping.at_most(50 if problem.work <= CHEAP_WORK else 5, 1e-4)
    known = KnownValues(problem.graph, problem.dtype, rng)
    for node, value in given.items():
        known.assign(node, value)

    # A data set leaves open the components that it lacks, and the second occurrence of a factor. So it has a turn
    # for each of its nodes, and as many again after the others, as long as each turn finds something new.
    terms = sorted(problem.sets.values(), key=_precedence)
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
            settle_block_terms(term, known, name)
    return known.variables()


def _precedence(term: DataTerm) -> tuple[bool, bool, float]:
    """Tensors come first, because unlike matrices they determine their components. Then size decides."""
    is_ignored = not term.weight
    is_matrix = term.model.order < 3
    return is_ignored, is_matrix, -term.weight * term.data.sum_of_squares
