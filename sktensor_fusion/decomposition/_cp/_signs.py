"""Whether a model has left anything but noise, which is when a cure can be worth its cost."""

import math

import numpy as np

from sktensor_fusion._fit._starts import random_columns
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Factors
from sktensor_fusion.decomposition._cp._starts import fit_residual

_SWEEPS = 6


def leaves_structure(data: TensorData, factors: Factors, rng: np.random.Generator) -> bool:
    """Tell whether one more component would explain more than it could of noise.

    Of noise it explains at most about ``(Σ √size)²`` variances.
    """
    guess = [random_columns(np.promote_types(data.dtype, float), size, 1, rng) for size in data.shape]
    _, gain = fit_residual(data, factors, guess, _SWEEPS)
    variance = data.squared_error(factors) / max(data.n_known, 1)
    return gain > variance * sum(map(math.sqrt, data.shape)) ** 2
