"""The fit that all CP estimators share. Each of them supplies a solver."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sktensor_fusion._estimator._attributes import ComponentNames, RunReport
from sktensor_fusion._fit._empty import training_data, warn_of_empty_rows
from sktensor_fusion._fit._labelled_constraints import aligned_constraints
from sktensor_fusion._forms._protocol import InputData, TensorData
from sktensor_fusion._optimize._driver import Run, Solver, Stopping
from sktensor_fusion._optimize._restarts import Starter
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import (
    check_integer,
    check_number,
    check_random_state,
    is_option,
)
from sktensor_fusion.constraints._base import AxisRules, Constraint
from sktensor_fusion.constraints._resolve import resolve
from sktensor_fusion.decomposition._base import Decomposition, GivenStart
from sktensor_fusion.decomposition._cp._fit import Compression, CPFit, Ridge, Selection, describe_solution
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._search import automatic_start, named_start
from sktensor_fusion.decomposition._cp._selection import MAX_RANK, Candidate, ProblemMaker, select
from sktensor_fusion.decomposition._cp._solution import finish
from sktensor_fusion.decomposition._cp._starts import from_earlier_fit, from_model
from sktensor_fusion.decomposition._warnings import FittedSet, warn_if_untrustworthy
from sktensor_fusion.kernels._products import cp_to_dense
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.metrics import factor_match_score
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.tensors._arguments import axes_of
from sktensor_fusion.tensors._container import Container

ProblemKind = Callable[[TensorData, list[AxisRules], float], CPProblem]


class CPEstimator(Decomposition):
    n_components: int | str
    alpha: float | str
    constraints: Any
    max_components: int = MAX_RANK

    model_: CPModel
    _rebuilding_weights: Array

    @abstractmethod
    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        """Check the estimator's own parameters, and return its solver."""

    @staticmethod
    def _named_start(
        name: str, solver: Solver, stopping: Stopping, problem: CPProblem, rng: np.random.Generator
    ) -> Start:
        if name == "auto":
            return automatic_start(problem, solver, stopping, rng)
        return named_start(problem, name, rng)

    def _fit(self, X: Any) -> Array:
        self._check_parameters()
        tensor, inputs = self._check_training_data(X)
        constraints, components = aligned_constraints(self.constraints, axes_of(tensor))
        fit = self._decompose(tensor, constraints, self._given_start(tensor))
        self._commit(
            inputs, ComponentNames.of(components), fit.fitted, fit.ridge, fit.selection, fit.compression, *fit.report
        )
        return fit.scores

    @single_threaded_blas()
    def _decompose(
        self,
        tensor: Container,
        constraints: list[list[Constraint]],
        start: GivenStart | None,
        kind: ProblemKind = CPProblem,
    ) -> CPFit:
        rng, (data, units) = check_random_state(self.random_state), training_data(tensor)
        rank = None if isinstance(self.n_components, str) else int(self.n_components)
        alpha = None if isinstance(self.alpha, str) else float(self.alpha)
        make = partial(_make_problem, kind, constraints)
        problem = self._checked_problem(make, data, units, constraints, rank, alpha)
        first = start and self._checked_start(start, data, units, rank)
        self._warn_of_empty_rows(problem)

        tried = None
        if rank is None or alpha is None:
            choice, tried = select(data, make, rank, alpha, rng, bool(self.verbose), self.max_components)
            problem = make(data, choice.rank, choice.alpha)
            if first is None and choice.fits and is_option(self.init, "auto"):
                first = partial(_chosen_start, choice)
        solver = self._make_solver(problem, units)
        runs = self._run(problem, solver, self._named_start, first, rng)
        solution = finish(problem, data, runs.best.run.factors)

        fitted = describe_solution(problem, solution, units)
        self._warn_of_model(
            FittedSet(data, fitted.model_, fitted.relative_error_, units.value), problem.alpha, tried is not None
        )
        return CPFit(
            fitted,
            Ridge(problem.alpha),
            Selection.of(tried),
            Compression(runs.best.start.core_shape),
            RunReport.of(runs, solver.name, solution.loss, factor_agreement),
            in_precision_of(data.dtype, solution.scores * fitted._scorer.score_units),
            data,
        )

    def _warn_of_model(self, fitted: FittedSet, alpha: float, is_tuned: bool) -> None:
        warn_if_untrustworthy([fitted], alpha, is_tuned=is_tuned)

    def _warn_of_empty_rows(self, problem: CPProblem) -> None:
        warn_of_empty_rows(map(problem.slice_density, range(problem.order)))

    def _rebuild(self, scores: Array) -> Array:
        return in_precision_of(scores.dtype, cp_to_dense([scores * self._rebuilding_weights, *self.model_.factors[1:]]))

    def _check_parameters(self) -> None:
        check_integer("n_components", self.n_components, options=["auto"])
        check_integer("max_components", self.max_components)
        check_number("alpha", self.alpha, options=["auto"])
        super()._check_parameters()

    def _checked_problem(
        self,
        make: ProblemMaker,
        data: InputData,
        units: Units,
        constraints: list[list[Constraint]],
        rank: int | None,
        alpha: float | None,
    ) -> CPProblem:
        """Refuse, before any work, constraints that do not go with the data, each other or the solver."""
        for axis, listed in enumerate(constraints):
            if rank is None and any(constraint._sets_rank for constraint in listed):
                raise ValueError(
                    f"constraints on axis {axis} are given per component, so n_components cannot be 'auto'."
                )
        problem = make(data, rank or 1, alpha or 0.0)
        solver = self._make_solver(problem, units)
        for axis, rules in enumerate(problem.rules):
            if not solver.accepts(rules):
                raise ValueError(
                    f"solver {solver.name!r} does not take the constraints {constraints[axis]} of axis {axis}. "
                    "CPD with solver='auto' takes any, except that beside a structure there can be only NonNegative, "
                    "Bounds and Fixed."
                )
        return problem

    _as_cp_model = staticmethod(check_cp_model)

    def _checked_start(self, start: GivenStart, data: InputData, units: Units, rank: int | None) -> Starter[CPProblem]:
        name, model = start.name, self._as_cp_model("model_" if start.is_warm else "init", start.model)
        if not start.is_warm and model.rank != rank:
            raise ValueError(f"init has {model.rank} components, but n_components is {self.n_components!r}.")
        first_axis = int(start.is_warm)  # An earlier fit may have had other samples.
        if model.shape[first_axis:] != data.shape[first_axis:]:
            raise ValueError(f"X has shape {data.shape}, but {name} has shape {model.shape}.")
        if data.dtype.kind != "c" and any(map(np.iscomplexobj, (model.weights, *model.factors))):
            raise ValueError(f"X is real, but {name} is complex; pass X as complex.")
        return partial(warm_start if start.is_warm else _start_as_given, model, units.value)


def _make_problem(
    kind: ProblemKind, constraints: list[list[Constraint]], data: TensorData, rank: int, alpha: float
) -> CPProblem:
    return kind(data, resolve(constraints, data.shape, rank, data.dtype.kind == "c"), alpha)


def _start_as_given(model: CPModel, unit: float, problem: CPProblem, rng: np.random.Generator) -> Start:
    return Start(from_model(problem, model, unit), "given")


def _chosen_start(choice: Candidate, problem: CPProblem, rng: np.random.Generator) -> Start:
    return Start(choice.fits[0], "warm")


def warm_start(model: CPModel, unit: float, problem: CPProblem, rng: np.random.Generator) -> Start:
    return Start(from_earlier_fit(problem, model, unit, rng), "warm")


def factor_agreement(first: Run, second: Run) -> float:
    return factor_match_score(first.factors, second.factors)
