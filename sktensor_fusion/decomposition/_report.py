"""What a user learns of a fit: its attributes and its warnings."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._optimize._restarts import Runs
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.decomposition._base import in_precision_of
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._selection import Candidate
from sktensor_fusion.decomposition._cp._solution import Solution
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.kernels._products import khatri_rao_gram
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models import CPModel


def describe_model(problem: CPProblem, solution: Solution, units: Units) -> dict[str, Any]:
    cast, scores_hold_weights = partial(in_precision_of, problem.data.dtype), problem.scale_free[0]
    model = CPModel(cast(solution.model.weights * units.value), [cast(f) for f in solution.model.factors])
    return {
        "model_": model,
        "weights_": model.weights,
        "factors_": model.factors,
        "relative_error_": float(np.sqrt(solution.squared_error / problem.total)),
        "n_components_": problem.rank,
        "alpha_": problem.alpha,
        "_n_features_out": problem.rank,
        "_sample_solver": solution.sample_solver,
        "_units": {ONLY: units},
        "_score_units": np.where(scores_hold_weights, units.value, 1.0),
        "_rebuilding_weights": np.where(scores_hold_weights, 1, model.weights),
    }


def describe_runs(runs: Runs, loss: float, agreement: Callable[[Run, Run], float]) -> dict[str, Any]:
    """``loss`` is that of the best run after its closing solve, which rounding must not lift above another's."""
    best, outcomes = runs.best, runs.outcomes
    return {
        "loss_curve_": np.array([*best.run.losses[:-1], loss]),
        "n_iter_": len(best.run.losses),
        "converged_": bool(best.run.converged),
        "init_": best.start.name,
        "run_losses_": np.array([loss if each is best else max(each.run.loss, loss) for each in outcomes]),
        "run_agreement_": np.array([1.0 if each is best else agreement(best.run, each.run) for each in outcomes]),
    }


def describe_selection(tried: list[Candidate] | None) -> dict[str, Array] | None:
    if tried is None:
        return None
    return {
        "n_components": np.array([candidate.rank for candidate in tried], int),
        "alpha": np.array([candidate.alpha for candidate in tried]),
        "relative_error": np.sqrt([candidate.error for candidate in tried]),
    }


def warn_if_degenerate(model: CPModel) -> None:
    warn_if_cancelling(khatri_rao_gram([model.factors[0] * model.weights, *model.factors[1:]]).real)


def warn_if_cancelling(inner: Array) -> None:
    """From their inner products, warn of two components that are nearly opposite, or of several far above their sum."""
    energies, total = inner.diagonal(), inner.sum()
    apart = energies + energies[:, None]
    cancelling = (apart + 2 * inner < 0.1 * apart) & (apart > 1e-3 * total)
    components = np.flatnonzero(cancelling.any(axis=0) if energies.sum() <= 20 * total else energies > total / 2)
    if len(components):
        warn(
            f"Components {components.tolist()} diverge and cancel one another, so they cannot be interpreted. "
            "Set alpha (say 1e-4), lower the rank n_components, or add constraints.",
            DegeneracyWarning,
        )


def warn_if_wild(squared_norm: float, data: TensorData) -> None:
    """Warn of a model that fits the known cells by growing in the gaps. Weights would blur the comparison."""
    if (
        math.isclose(data.density * data.size, data.n_known)
        and squared_norm * data.density > 1e3 * data.sum_of_squares > 0
    ):
        warn(
            "The model is far larger in the gaps than in the known cells, so it cannot be trusted there. Set alpha "
            "(say 1e-4), lower the rank, or raise n_init.",
            DegeneracyWarning,
        )
