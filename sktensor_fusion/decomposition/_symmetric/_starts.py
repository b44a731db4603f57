"""Starts for tied factors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Stopping
from sktensor_fusion._optimize._search import Start, best_start
from sktensor_fusion.decomposition._cp._cures import cp_cures
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import candidates, named_start, searched_start
from sktensor_fusion.decomposition._cp._starts import make_feasible


def symmetric_start(
    name: str, solver: Solver, stopping: Stopping, problem: CPProblem, rng: np.random.Generator
) -> Start:
    if name != "auto":
        return named_start(problem, name, rng)
    best = best_start(problem, _with_untied_fit(problem, stopping, rng), solver, stopping, brief_trials=3)
    return best._replace(cures=cp_cures)


def _with_untied_fit(problem: CPProblem, stopping: Stopping, rng: np.random.Generator) -> Iterator[Start]:
    """The second start is a fit without the ties, whose components can change sign on the way, as tied ones cannot."""
    usual = candidates(problem, rng)
    yield next(usual)
    untied = CPProblem(problem.data, [replace(rules, keeps_scaled_columns=True) for rules in problem.rules])
    if len(untied.rules) == len(problem.rules):
        start = searched_start(untied, Alternating(extrapolate=True), stopping, rng)
        yield start._replace(factors=make_feasible(problem, untied.balance(start.factors)))
    yield from usual
