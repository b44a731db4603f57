"""From the best run of a fusion problem to the models and scores that users see."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._fit._empty import EMPTY_SAMPLE, EMPTY_SLICE, warn_of_empty_slices
from sktensor_fusion._fit._scorer import Scorer, observe
from sktensor_fusion._fit._scoring import Observed
from sktensor_fusion._fit._terms import DataTerm, QuadraticTerm, Term
from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._curves import Curve
from sktensor_fusion.constraints._graph import Node, Values
from sktensor_fusion.decomposition._warnings import FittedSet
from sktensor_fusion.fusion._placement import Column, sample_solver
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.fusion._short_form import FusedModel, NormalForm, ShortForm
from sktensor_fusion.fusion._wiring import Wiring
from sktensor_fusion.kernels._units import in_precision_of
from sktensor_fusion.metrics import factor_match_score
from sktensor_fusion.models import BlockTermModel
from sktensor_fusion.tensors._coupled import CoupledData


def empty_indices(data: CoupledData, wiring: Wiring) -> dict[Hashable, Array]:
    """Find, and warn of, the indices of each axis that no data set observes."""
    empty = {axis: np.ones(size, bool) for axis, size in data.sizes.items()}
    for name, axes in data.axes.items():
        for position, axis in enumerate(axes):
            empty[axis] &= wiring.data[name].slice_density(position) == 0
    for axis, is_empty in empty.items():
        warn_of_empty_slices(axis, is_empty, EMPTY_SAMPLE if axis == data.sample_mode else EMPTY_SLICE)
    return empty


def agreement(problem: CoupledProblem, first: Run, second: Run) -> float:
    """The lowest factor match score over the data sets, with block terms written as CP models."""
    runs = problem.values(first.factors), problem.values(second.factors)
    return min(
        factor_match_score(*(term.model.as_cp([values[node] for node in term.nodes], 0) for values in runs))
        for term in problem.sets.values()
    )


def _has_free_rows(problem: CoupledProblem, node: Node) -> bool:
    """Whether the node is a variable whose rows meet only through the data."""
    passed_on = (each for each in problem.graph.nodes if node in each.inputs)
    penalties = (term for term in problem.penalties if node in term.nodes)
    return (
        node.is_variable
        and (node.rules is None or node.rules.holds_for_new_rows)
        and all(each.copies_columns for each in passed_on)
        and all(isinstance(term, QuadraticTerm) and term.roughness is None for term in penalties)
    )


def _fill_empty_rows(
    data: CoupledData, problem: CoupledProblem, variables: dict[Node, Array], empty: dict[Hashable, Array]
) -> dict[Node, Array]:
    """Write the mean row into the indices that have no data, and return which entries those are."""
    unseen = {node: np.zeros(node.shape, bool) for node in variables}
    for name, term in problem.sets.items():
        for node, position in zip(term.nodes, term.model.axes, strict=True):
            is_empty = np.zeros(0, bool) if position is None else empty[data.axes[name][position]]
            for leaf, column in node.column_sources() if is_empty.any() else []:
                if _has_free_rows(problem, leaf):
                    variables[leaf][is_empty, column] = variables[leaf][~is_empty, column].mean()
                    unseen[leaf][is_empty, column] = True
    return unseen


class FittedCurve(NamedTuple):
    """A factor whose columns are functions, with what brings them to the normal form."""

    structure: Curve
    variable: Array
    divisor: Array | float
    order: Array | None

    def at(self, points: Array) -> Array:
        values = self.structure._at(points, self.variable) / self.divisor
        return values if self.order is None else values[:, self.order]


class FusionSolution(NamedTuple):
    """In the data's own units and precision."""

    factors: dict[Hashable, Array]
    variables: dict[str, Array]
    models: dict[str, FusedModel]
    curves: dict[Hashable, FittedCurve]
    scorer: Scorer
    scores: Array
    relative_errors: dict[str, float]
    misfit: float
    """The loss without the penalties."""
    loss: float


def finish(
    data: CoupledData,
    wiring: Wiring,
    short: ShortForm | None,
    problem: CoupledProblem,
    run: Run,
    empty: dict[Hashable, Array],
) -> FusionSolution:
    """Solve for the scores exactly as for new samples, and bring a short form to its normal form."""
    variables = {node: array.copy() for node, array in zip(problem.graph.variables, run.factors, strict=True)}
    unseen = _fill_empty_rows(data, problem, variables, empty)
    values = problem.graph.evaluate(variables, problem.dtype)

    sample_axes = data._sample_axes()
    solver, columns = sample_solver(problem, values, sample_axes)
    samples = _training_samples(data, wiring, sample_axes)
    scores = solver.solve_training(samples)[0]
    if _only_scores_depend_on(problem, columns, sample_axes):  # Otherwise the closing solve could worsen the fit.
        for (leaf, column), found in zip(columns, scores.T, strict=True):
            variables[leaf][:, column] = found
        values = problem.graph.evaluate({node: array.copy() for node, array in variables.items()}, problem.dtype)

    errors = {name: _squared_error(term, values) for name, term in problem.sets.items()}
    misfit = sum(term.weight * errors[name] for name, term in problem.sets.items())
    # The stand-ins for rows with no data are no part of the optimisation, so the penalties do not see them.
    optimised = [np.where(unseen[node], old, variables[node]) for node, old in zip(variables, run.factors, strict=True)]
    loss = misfit + _penalty(problem, problem.values(optimised))

    form = short.normal_form(values) if short else _as_fitted(wiring, values)
    score_units = np.ones(len(columns))
    # Under a structure that copies columns, the scores are its variable's, which have no normal form.
    if short and columns[0][0] is wiring.factors[data.sample_mode]:
        solver, score_units = short.normal_scores(solver, form)
        scores = solver.solve_training(samples)[0]

    return FusionSolution(
        factors={name: in_precision_of(data.dtype, factor) for name, factor in form.factors.items()},
        variables={name: values[node] for name, node in wiring.variables.items()},
        models={name: _cast(model, wiring.data[name].dtype) for name, model in form.models.items()},
        curves=_curves(wiring, values, form),
        scorer=Scorer(solver, wiring.units, score_units),
        scores=in_precision_of(data.dtype, scores * score_units),
        relative_errors={n: math.sqrt(error / (wiring.data[n].sum_of_squares or 1)) for n, error in errors.items()},
        misfit=misfit,
        loss=loss,
    )


def _training_samples(data: CoupledData, wiring: Wiring, sample_axes: dict[str, list[int]]) -> dict[str, Observed]:
    samples = {}
    for name, (axis, *_) in sample_axes.items():
        if axis == 0:  # The form that was fitted serves as it is.
            samples[name] = Observed(wiring.data[name], True)
        else:
            samples[name] = observe(data._tensors[name]._with_first(axis), wiring.units[name])
    return samples


def _only_scores_depend_on(problem: CoupledProblem, columns: list[Column], sample_axes: dict[str, list[int]]) -> bool:
    """Whether the variables behind the scores serve no other axis, and no constraint or penalty ties their rows."""
    leaves = {leaf for leaf, _ in columns}
    for name, term in problem.sets.items():
        first_sample_axis = sample_axes.get(name, [-1])[0]
        for node, axis in zip(term.nodes, term.model.axes, strict=True):
            if axis != first_sample_axis and any(leaf in leaves for leaf, _ in node.column_sources()):
                return False
    return all(_has_free_rows(problem, leaf) for leaf in leaves)


def _arrays(term: Term, values: Values) -> list[Array]:
    return [values[node] for node in term.nodes]


def _squared_error(term: DataTerm, values: Values) -> float:
    return term.data.squared_error(term.model.as_cp(_arrays(term, values), 0))


def _penalty(problem: CoupledProblem, values: Values) -> float:
    return sum(term.weight * term.evaluate(_arrays(term, values))[0] for term in problem.penalties)


def _as_fitted(wiring: Wiring, values: Values) -> NormalForm:
    """A model in the full language is shown as it was fitted."""
    factors = {name: values[node] for name, node in wiring.factors.items()}
    models = {n: term.model.model(_arrays(term, values), wiring.units[n].value) for n, term in wiring.sets.items()}
    return NormalForm(factors, models)


def _curves(wiring: Wiring, values: Values, form: NormalForm) -> dict[Hashable, FittedCurve]:
    return {
        name: FittedCurve(node.structure, values[node.inputs[0]], form.divisors.get(name, 1.0), form.order)
        for name, node in wiring.factors.items()
        if isinstance(node.structure, Curve)
    }


def _cast(model: FusedModel, dtype: np.dtype) -> Any:
    if isinstance(model, BlockTermModel):
        return BlockTermModel([_cast(term, dtype) for term in model.terms])
    return type(model)(in_precision_of(dtype, model[0]), [in_precision_of(dtype, factor) for factor in model.factors])


def fitted_sets(wiring: Wiring, solution: FusionSolution, are_named: bool) -> list[FittedSet]:
    """Pair each data set with its model, for the warnings."""
    sets = []
    for name, model in solution.models.items():
        error, unit = solution.relative_errors[name], wiring.units[name].value
        sets.append(FittedSet(wiring.data[name], model, error, unit, name if are_named else None))
    return sets
