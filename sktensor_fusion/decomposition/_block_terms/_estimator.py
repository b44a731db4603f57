"""The fit that block terms and Tucker share."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._estimator._attributes import Attributes, RunReport
from sktensor_fusion._fit._empty import training_data, warn_of_empty_rows
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._optimize._driver import Run, Solver, Stopping
from sktensor_fusion._optimize._restarts import Starter
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_number, check_random_state
from sktensor_fusion.decomposition._base import Decomposition, GivenStart
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.decomposition._block_terms._solution import finish_cores, finish_terms
from sktensor_fusion.decomposition._block_terms._starts import from_factors, from_terms
from sktensor_fusion.decomposition._warnings import FittedSet, warn_if_untrustworthy
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel, check_terms, is_term, term_inner_products
from sktensor_fusion.models._layout import TermLayout
from sktensor_fusion.tensors._arguments import Index, axes_of


@dataclass(frozen=True)
class TermsAttributes(Attributes):
    relative_error_: float
    _scorer: Scorer


@dataclass(frozen=True)
class ModelAttributes(Attributes):
    model_: TuckerModel | BlockTermModel


class TermsEstimator(Decomposition):
    alpha: float
    model_: Any

    @abstractmethod
    def _make_problem(
        self, data: InputData, axes: list[Index], rng: np.random.Generator
    ) -> tuple[TermsProblem, Starter | None]:
        """Check the estimator's ranks. Return its problem, and any start that was found in choosing them."""

    @abstractmethod
    def _make_solver(self, problem: TermsProblem, units: Units) -> Solver: ...

    @abstractmethod
    def _named_start(
        self, name: str, solver: Solver, stopping: Stopping, problem: TermsProblem, rng: np.random.Generator
    ) -> Start: ...

    @abstractmethod
    def _describe(self, terms: list[TuckerModel], norms: Array) -> ModelAttributes: ...

    def _scores_are_cores(self) -> bool:
        return False

    @single_threaded_blas()
    def _fit(self, X: Any) -> Array:
        self._check_parameters()
        check_number("alpha", self.alpha)
        (tensor, inputs), rng = self._check_training_data(X), check_random_state(self.random_state)
        data, units = training_data(tensor)
        problem, chosen = self._make_problem(data, axes_of(tensor), rng)
        solver, start = self._make_solver(problem, units), self._given_start(tensor)
        first = start and self._checked_start(start, problem, units)
        warn_of_empty_rows(map(data.slice_density, range(tensor.ndim)))
        runs = self._run(problem, solver, self._named_start, first or chosen, rng)
        if self._scores_are_cores():
            solution = finish_cores(problem, data, runs.best.run.factors)
        else:
            solution = finish_terms(problem, data, tensor, units, runs.best.run.factors)

        inner, cast = term_inner_products(solution.terms, solution.terms).real, partial(in_precision_of, data.dtype)
        terms = [TuckerModel(cast(core * units.value), list(map(cast, factors))) for core, factors in solution.terms]
        norms = cast(np.sqrt(inner.diagonal().clip(0)) * units.value)
        score_units = np.full(solution.scores.shape[1], units.value)
        scorer = Scorer(solution.sample_solver, {ONLY: units}, score_units, solution.is_flat)
        fitted = TermsAttributes(math.sqrt(solution.squared_error / problem.total), scorer)
        described = self._describe(terms, norms)
        fitted_set = FittedSet(data, described.model_, fitted.relative_error_, units.value, has_ridge_on_terms=True)
        warn_if_untrustworthy([fitted_set], self.alpha)
        report = RunReport.of(runs, solver.name, solution.loss, partial(_agreement, problem.layout))
        self._commit(inputs, fitted, described, *report)
        return cast(solution.scores * units.value)

    def _rebuild(self, scores: Array) -> Array:
        return in_precision_of(scores.dtype, self._scorer.solver.rebuild(scores, ONLY).reshape(-1, *self.sample_shape_))

    def _checked_start(self, start: GivenStart, problem: TermsProblem, units: Units) -> Starter | None:
        shape, layout = problem.data.shape, problem.layout
        name, given, is_warm = start.name, start.model, start.is_warm
        is_listed = isinstance(given, list | tuple) and len(given) > 0
        if not (isinstance(given, BlockTermModel) or is_term(given) or (is_listed and all(map(is_term, given)))):
            factors = [as_floating("init", factor) for factor in given] if is_listed else []
            needed = list(zip(shape, layout.totals.tolist(), strict=True))
            if [factor.shape for factor in factors] != needed or not all(np.isfinite(f).all() for f in factors):
                raise ValueError(f"init must be a name, a model, or a list of finite matrices of shapes {needed}.")
            _refuse_complex(name, factors, problem)
            return partial(from_factors, factors)
        terms = check_terms(name, given)
        if any(term.shape[is_warm:] != shape[is_warm:] for term in terms):
            raise ValueError(f"X has shape {shape}, but {name} has shape {terms[0].shape}.")
        _refuse_complex(name, [array for core, factors in terms for array in (core, *factors)], problem)
        if [term.core.shape for term in terms] == list(map(tuple, layout.ranks)):
            return partial(from_terms, "warm" if is_warm else "given", terms, units.value)
        if is_warm and isinstance(self.init, str):
            return None
        found = [term.core.shape for term in terms]
        raise ValueError(f"{name} has the ranks {found}, but {[*map(tuple, layout.ranks.tolist())]} are needed.")


def _refuse_complex(name: str, arrays: list[Array], problem: TermsProblem) -> None:
    if problem.dtype.kind != "c" and any(map(np.iscomplexobj, arrays)):
        raise ValueError(f"X is real, but {name} is complex; pass X as complex.")


def _agreement(layout: TermLayout, first: Run, second: Run) -> float:
    """Like the factor match score: each term's cosine with its partner, times the ratio of their norms."""
    terms = layout.terms(first.factors) + layout.terms(second.factors)
    inner, count = term_inner_products(terms, terms).real, len(layout.ranks)
    larger = np.maximum.outer(inner.diagonal()[:count], inner.diagonal()[count:])
    scores = np.divide(inner[:count, count:], larger, out=np.ones_like(larger), where=larger > 0).clip(0, 1)
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())
