"""From the best run of a fusion problem to the estimator's attributes."""

import math
from typing import Any

import numpy as np

from sktensor_fusion._estimator import warn_of_empty_slices
from sktensor_fusion._fit._scoring import Observed
from sktensor_fusion._fit._terms import QuadraticTerm
from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints._curves import Curve
from sktensor_fusion.constraints._graph import Node
from sktensor_fusion.decomposition._base import EMPTY_SAMPLE, EMPTY_SLICE, in_precision_of, observe
from sktensor_fusion.fusion._placement import sample_solver
from sktensor_fusion.fusion._problem import CoupledProblem
from sktensor_fusion.fusion._short_form import ShortForm
from sktensor_fusion.fusion._wiring import Wiring
from sktensor_fusion.metrics import factor_match_score
from sktensor_fusion.models import BlockTermModel
from sktensor_fusion.tensors._coupled import CoupledData
from sktensor_fusion.tensors._reshape import move_axis


def empty_indices(data: CoupledData, wiring: Wiring) -> dict[Any, Array]:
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
    data: CoupledData, problem: CoupledProblem, variables: dict[Node, Array], empty: dict[Any, Array]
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


def finish(
    data: CoupledData,
    wiring: Wiring,
    short: ShortForm | None,
    problem: CoupledProblem,
    run: Run,
    empty: dict[Any, Array],
) -> tuple[dict[str, Any], Array, float]:
    """Return the attributes, the scores of the training samples, and the last loss."""
    variables = dict(zip(problem.graph.variables, (array.copy() for array in run.factors), strict=True))
    unseen = _fill_empty_rows(data, problem, variables, empty)
    values = problem.graph.evaluate(variables, problem.dtype)

    positions = {
        name: [n for n, axis in enumerate(axes) if axis == data.sample_mode] for name, axes in data.axes.items()
    }
    positions = {name: listed for name, listed in positions.items() if listed}
    solver, columns = sample_solver(problem, values, positions)
    samples = {
        name: observe(move_axis(data[name], axis, 0), wiring.units[name]) if axis else Observed(wiring.data[name], True)
        for name, (axis, *_) in positions.items()
    }
    scores = solver.solve_training(samples)[0]
    # The closing solve improves the fit only if nothing else depends on the sample factor.
    leaves = {leaf for leaf, _ in columns}
    elsewhere = {
        leaf
        for name, term in problem.sets.items()
        for node, axis in zip(term.nodes, term.model.axes, strict=True)
        for leaf, _ in node.column_sources()
        if axis != positions.get(name, [-1])[0]
    }
    if not leaves & elsewhere and all(_has_free_rows(problem, leaf) for leaf in leaves):
        for (leaf, column), found in zip(columns, scores.T, strict=True):
            variables[leaf][:, column] = found
        values = problem.graph.evaluate({node: array.copy() for node, array in variables.items()}, problem.dtype)

    arrays = {name: [values[node] for node in term.nodes] for name, term in problem.sets.items()}
    errors = {name: term.data.squared_error(term.model.as_cp(arrays[name], 0)) for name, term in problem.sets.items()}
    misfit = sum(term.weight * errors[name] for name, term in problem.sets.items())
    # The stand-ins for rows with no data are no part of the optimisation, so the penalties do not see them.
    solved = problem.values(
        [np.where(unseen[n], old, variables[n]) for n, old in zip(variables, run.factors, strict=True)]
    )
    loss = misfit + sum(term.weight * term.evaluate([solved[n] for n in term.nodes])[0] for term in problem.penalties)

    factors = {name: values[node] for name, node in wiring.factors.items()}
    models: dict[str, Any] = {n: term.model.model(arrays[n], wiring.units[n].value) for n, term in problem.sets.items()}
    divisors: dict[Any, Array] = {}
    order: Array | None = None
    score_units = np.ones(len(columns))
    if short:
        factors, models, divisors, order, units = short.normal_form(values)
        # Under a structure that copies columns, the scores are its variable's, which have no normal form.
        if columns[0][0] is wiring.factors[data.sample_mode]:
            gains = np.where(short.rules[data.sample_mode].scale_free, np.abs(units) / np.abs(units).max(), 1)
            solver, score_units = solver.permuted(order).rescaled(gains), units / gains
            scores = solver.solve_training(samples)[0]
    curves = {
        name: (node.structure, values[node.inputs[0]], divisors.get(name, 1.0), order)
        for name, node in wiring.factors.items()
        if isinstance(node.structure, Curve)
    }
    fitted = {
        "factors_": {name: in_precision_of(data.dtype, factor) for name, factor in factors.items()},
        "variables_": {name: values[node] for name, node in wiring.variables.items()},
        "models_": {name: _cast(model, wiring.data[name].dtype) for name, model in models.items()},
        "relative_error_": math.sqrt(misfit),
        "relative_errors_": {n: math.sqrt(error / (wiring.data[n].sum_of_squares or 1)) for n, error in errors.items()},
        "_n_features_out": len(columns),
        "_sample_solver": solver,
        "_score_units": score_units,
        "_units": wiring.units,
        "_curves": curves,
    }
    return fitted, in_precision_of(data.dtype, scores * score_units), loss


def _cast(model: Any, dtype: np.dtype) -> Any:
    if isinstance(model, BlockTermModel):
        return BlockTermModel([_cast(term, dtype) for term in model.terms])
    return type(model)(in_precision_of(dtype, model[0]), [in_precision_of(dtype, factor) for factor in model.factors])
