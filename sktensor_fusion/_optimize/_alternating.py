"""The one alternating loop. RALS is a term in it, and extrapolation a choice of where a sweep starts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from sktensor_fusion._optimize._driver import Solver, Step
from sktensor_fusion._optimize._multilinear import Multilinear
from sktensor_fusion._optimize._proximal import Proximal
from sktensor_fusion._typing import Factors
from sktensor_fusion.constraints._base import AxisRules


@dataclass
class Alternating(Solver[Any]):
    proximal: Proximal | None = None
    extrapolate: bool = False

    def __post_init__(self) -> None:
        self.name = "rals" if self.proximal else "als"
        self.patience = 2 if self.extrapolate else 1

    def accepts(self, rules: AxisRules) -> bool:
        return not rules.chain

    def steps(self, problem: Multilinear, start: Factors) -> Iterator[Step]:
        """Extrapolate with Nesterov's momentum, restarted whenever a sweep fails to lower the loss."""
        step = earlier = self.sweep(problem, self.proximal.prepare(problem, start) if self.proximal else start, 0)
        streak = 0
        for number in count(1):
            yield step
            following = None
            if self.extrapolate and streak:
                momentum = streak / (streak + 3)
                pairs = zip(step.factors, earlier.factors, strict=True)
                following = self.sweep(
                    problem, problem.project([new + momentum * (new - old) for new, old in pairs]), number
                )
            if following is None or following.loss > step.loss:
                following, streak = self.sweep(problem, step.factors, number), streak // 2
            earlier, step, streak = step, following, streak + 1

    def sweep(self, problem: Multilinear, start: Factors, number: int) -> Step:
        """Update each array in turn."""
        factors = list(start)
        for slot in problem.slots:
            equations = subproblem = problem.equations(factors, slot)
            if self.proximal and slot < problem.n_damped:
                shift = self.proximal.shift(problem, equations, factors, slot, number)
                subproblem = equations.shifted(shift, centre=factors[slot])
            factors[slot] = problem.update(subproblem, factors, slot)
        step = Step(problem.loss(problem.error_from(equations, factors, slot), factors), factors)
        if self.proximal:
            return step._replace(undamped_gains=partial(_plain_sweep_gains, problem, step))
        return step


def _plain_sweep_gains(problem: Multilinear, step: Step, amount: float) -> bool:
    """A proximal term that suits a dominant component freezes the weak ones, so the test is made without it."""
    return step.loss - Alternating().sweep(problem, step.factors, 0).loss > amount
