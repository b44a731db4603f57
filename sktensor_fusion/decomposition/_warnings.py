"""Warnings of a fitted model that cannot be trusted."""

import math

import numpy as np

from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.kernels._products import khatri_rao_gram
from sktensor_fusion.models._cp import CPModel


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
