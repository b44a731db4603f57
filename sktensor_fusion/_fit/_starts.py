"""What the starts of all families are made of."""

import numpy as np

from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import column_norms


def random_columns(dtype: np.dtype, size: int, count: int, rng: np.random.Generator) -> Array:
    columns = rng.standard_normal((size, count))
    if dtype.kind == "c":
        columns = columns + 1j * rng.standard_normal((size, count))
    return columns / column_norms(columns)


def fix_phase(vectors: Array) -> Array:
    """The sign of an eigenvector depends on rounding, and with it the layout of the data in memory."""
    phases = np.sign(np.cos(np.arange(len(vectors))) @ vectors)
    return vectors * np.where(phases == 0, 1, phases).conj()


def unit_of_start(norms: Array, unit: float, magnitude: float) -> float:
    """Return ``unit``, unless components of these norms are so far from the data's size that no step would tell."""
    largest = float(norms.max())
    return unit if not largest or 1e-6 < largest / unit / magnitude < 1e6 else largest / magnitude


def guarding_ridge(data: TensorData) -> float:
    """With gaps, this slight ridge keeps a preliminary fit from diverging in them."""
    return 0.0 if data.n_known == data.size else 0.01 * data.size ** (1 / len(data.shape)) / max(data.n_known, 1)
