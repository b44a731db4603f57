"""The spare: one component beyond a stream's rank, which follows what the others leave unexplained.

It takes no part in the model. Once new slices keep needing it, it becomes a component.
"""

import numpy as np

from sktensor_fusion._fit._starts import random_columns
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.decomposition._cp._starts import fit_residual
from sktensor_fusion.kernels._equations import NormalEquations


def fit_spare(data: TensorData, factors: Factors, earlier: Factors | None, rng: np.random.Generator) -> list[Array]:
    """Fit one more component to the residual of ``factors``.

    The earlier spare is held in place by its own history, so a new trend would never turn it. A fresh one competes.
    """
    start = [random_columns(factors[0].dtype, size, 1, rng) for size in data.shape]
    fresh, fresh_gain = fit_residual(data, factors, start, 4)
    if earlier is None:
        return fresh
    continued, continued_gain = fit_residual(data, factors, earlier, 1)
    if continued_gain > fresh_gain:
        return continued
    return fresh


def with_spare_scores(scores: Array, equations: NormalEquations) -> Array:
    """Append the spare's score for what ``scores`` leave unexplained, if the equations have a spare."""
    if scores.shape[1] == equations.rhs.shape[1]:
        return scores
    spare = equations.remainder(scores)
    return np.hstack([scores, spare.rhs / np.maximum(spare.diagonal(), 1e-300)])
