"""The fit that all CP estimators share. Each of them supplies a solver."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from sktensor_fusion._estimator import NO_OBSERVED_CELL, warn_of_empty_slices
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import (
    check_integer,
    check_number,
    check_random_state,
    is_option,
)
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.constraints._resolve import constraints_by_axis, resolve
from sktensor_fusion.decomposition._base import EMPTY_SAMPLE, EMPTY_SLICE, Decomposition, in_precision_of
from sktensor_fusion.decomposition._report import (
    describe_model,
    describe_runs,
    describe_selection,
    warn_if_degenerate,
    warn_if_unconverged,
)
from sktensor_fusion.kernels._products import cp_to_dense
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.metrics import factor_match_score
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.solvers._driver import Solver, Stopping
from sktensor_fusion.solvers._problem import CPProblem
from sktensor_fusion.solvers._restarts import Starter, run_from_each
from sktensor_fusion.solvers._search import Start, named_start, searched_start
from sktensor_fusion.solvers._selection import Candidate, select
from sktensor_fusion.solvers._solution import finish
from sktensor_fusion.solvers._starts import from_earlier_fit, from_model
from sktensor_fusion.tensors._convert import Units, as_data
from sktensor_fusion.tensors._protocol import InputData, TensorData


class CPEstimator(Decomposition):
    n_components: int | str
    alpha: float | str
    constraints: Any

    model_: CPModel
    _rebuilding_weights: Array
    """The weights of the components whose scores do not include them, and 1 for the others."""

    @abstractmethod
    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        """Check the estimator's own parameters, and return its solver."""

    @staticmethod
    def _named_start(
        name: str, solver: Solver, stopping: Stopping, problem: CPProblem, rng: np.random.Generator
    ) -> Start:
        if name == "auto" and not (problem.data.is_complete and problem.is_unconstrained):
            return searched_start(problem, solver, stopping, rng)
        return named_start(problem, "svd" if name == "auto" else name, rng)

    @single_threaded_blas()
    def _fit(self, X: Any) -> Array:
        self._check_parameters()
        rng, stopping = check_random_state(self.random_state), Stopping(self.max_iter, self.tol)
        tensor, fitted = self._check_training_data(X)
        data, units = as_data(tensor)
        if not data.n_known:
            raise ValueError(NO_OBSERVED_CELL)
        constraints = constraints_by_axis(self.constraints, len(data.shape))
        rank = None if isinstance(self.n_components, str) else int(self.n_components)
        alpha = None if isinstance(self.alpha, str) else float(self.alpha)
        problem = self._checked_problem(data, units, constraints, rank, alpha)
        first = self._checked_start(data, units, rank)
        for axis in range(len(data.shape)):
            warn_of_empty_slices(axis, data.slice_density(axis) == 0, EMPTY_SLICE if axis else EMPTY_SAMPLE)

        tried = None
        if rank is None or alpha is None:
            make = partial(_make_problem, constraints)
            choice, tried = select(data, make, rank, alpha, rng, bool(self.verbose))
            problem = make(data, choice.rank, choice.alpha)
            if first is None and choice.fits and is_option(self.init, "auto"):
                first = partial(_chosen_start, choice)
        solver = self._make_solver(problem, units)
        starters = [first or partial(self._named_start, self.init, solver, stopping)]
        starters += [partial(self._named_start, "random", solver, stopping)] * (self.n_init - 1)
        outcomes = run_from_each(starters, problem, solver, stopping, rng, self.n_jobs, bool(self.verbose))
        best = min(outcomes, key=lambda outcome: outcome.run.loss)
        solution = finish(problem, data, best.run.factors)

        warn_if_unconverged(type(self).__name__, best.run, stopping)
        if problem.order > 2 and not problem.alpha:
            warn_if_degenerate(solution.model)
        fitted |= describe_model(problem, solution, units)
        fitted |= describe_runs(best, outcomes, solution.loss, lambda a, b: factor_match_score(a.factors, b.factors))
        self._commit(
            fitted
            | {"solver_": solver.name, "core_shape_": best.start.core_shape, "selection_": describe_selection(tried)}
        )
        return in_precision_of(data.dtype, solution.scores * self._score_units)

    def _rebuild(self, scores: Array) -> Array:
        return in_precision_of(scores.dtype, cp_to_dense([scores * self._rebuilding_weights, *self.model_.factors[1:]]))

    def _check_parameters(self) -> None:
        check_integer("n_components", self.n_components, options=["auto"])
        check_number("alpha", self.alpha, options=["auto"])
        super()._check_parameters()

    def _checked_problem(
        self, data: InputData, units: Units, constraints: list[list[Constraint]], rank: int | None, alpha: float | None
    ) -> CPProblem:
        """Refuse, before any work, constraints that do not go with the data, each other or the solver."""
        for axis, listed in enumerate(constraints):
            if rank is None and any(constraint._sets_rank for constraint in listed):
                raise ValueError(
                    f"constraints on axis {axis} are given per component, so n_components cannot be 'auto'."
                )
        problem = _make_problem(constraints, data, rank or 1, alpha or 0.0)
        solver = self._make_solver(problem, units)
        for axis, rules in enumerate(problem.rules):
            if not solver.accepts(rules):
                raise ValueError(
                    f"solver {solver.name!r} does not take the constraints {constraints[axis]} of axis {axis}. "
                    "CPD with solver='auto' takes any, except that beside a structure there can be only NonNegative, "
                    "Bounds and Fixed."
                )
        return problem

    def _checked_start(self, data: InputData, units: Units, rank: int | None) -> Starter[CPProblem] | None:
        if self.warm_start and hasattr(self, "model_"):
            name, model = "the previous fit (warm_start=True)", check_cp_model("model_", self.model_)
            fits, starter = model.shape[1:] == data.shape[1:], _warm_start
        elif not isinstance(self.init, str):
            name, model = "init", check_cp_model("init", self.init)
            fits, starter = model.shape == data.shape, _given_start
            if model.rank != rank:
                raise ValueError(f"init has {model.rank} components, but n_components is {self.n_components!r}.")
        else:
            return None
        if not fits:
            raise ValueError(f"X has shape {data.shape}, but {name} has shape {model.shape}.")
        if data.dtype.kind != "c" and any(map(np.iscomplexobj, (model.weights, *model.factors))):
            raise ValueError(f"X is real, but {name} is complex; pass X as complex.")
        return partial(starter, model, units.value)


def _make_problem(constraints: list[list[Constraint]], data: TensorData, rank: int, alpha: float) -> CPProblem:
    return CPProblem(data, resolve(constraints, data.shape, rank, data.dtype.kind == "c"), alpha)


def _given_start(model: CPModel, unit: float, problem: CPProblem, rng: np.random.Generator) -> Start:
    return Start(from_model(problem, model, unit), "given")


def _chosen_start(choice: Candidate, problem: CPProblem, rng: np.random.Generator) -> Start:
    return Start(choice.fits[0], "warm")


def _warm_start(model: CPModel, unit: float, problem: CPProblem, rng: np.random.Generator) -> Start:
    return Start(from_earlier_fit(problem, model, unit, rng), "warm")
