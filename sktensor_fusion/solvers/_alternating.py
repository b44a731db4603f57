"""The one alternating loop. RALS is a term in it, and extrapolation a choice of where a sweep starts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from sktensor_fusion._typing import Factors
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.solvers._driver import Solver, Step
from sktensor_fusion.solvers._problem import CPProblem
from sktensor_fusion.solvers._proximal import Proximal
from sktensor_fusion.solvers._subproblem import update_factor


@dataclass
class Alternating(Solver[CPProblem]):
    proximal: Proximal | None = None
    extrapolate: bool = False

    def __post_init__(self) -> None:
        self.name = "rals" if self.proximal else "als"
        self.patience = 2 if self.extrapolate else 1

    def accepts(self, rules: AxisRules) -> bool:
        return not rules.chain

    def steps(self, problem: CPProblem, start: Factors) -> Iterator[Step]:
        """Extrapolate with Nesterov's momentum, restarted whenever a sweep fails to lower the loss."""
        step = earlier = self.sweep(problem, self.proximal.prepare(problem, start) if self.proximal else start, 0)
        streak = 0
        for number in count(1):
            yield step
            trial = None
            if self.extrapolate and streak:
                momentum = streak / (streak + 3)
                pairs = zip(step.factors, earlier.factors, strict=True)
                trial = self.sweep(
                    problem, problem.project([new + momentum * (new - old) for new, old in pairs]), number
                )
            if trial is None or trial.loss > step.loss:
                trial, streak = self.sweep(problem, step.factors, number), streak // 2
            earlier, step, streak = step, trial, streak + 1

    def sweep(self, problem: CPProblem, start: Factors, number: int) -> Step:
        """Update each factor in turn."""
        factors, is_conclusive = list(start), True
        # If all are constant, one of them still has to give the loss.
        for axis in [axis for axis, rules in enumerate(problem.rules) if not rules.is_constant] or [0]:
            equations = subproblem = problem.data.normal_equations(factors, axis)
            if self.proximal:
                shift = self.proximal.shift(problem, equations, factors, axis, number)
                subproblem = equations.shifted(shift, centre=factors[axis])
                is_conclusive &= bool(shift <= 2 * np.mean(equations.diagonal()))
            factors[axis] = update_factor(
                subproblem, factors[axis], problem.rules[axis], problem.penalty.on_axis(factors, axis)
            )
        return Step(problem.loss(problem.data.error_from(equations, factors, axis), factors), factors, is_conclusive)
