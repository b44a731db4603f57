"""The units and the precision in which data is computed with."""

from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array


class Units(NamedTuple):
    """Powers of two by which values and weights are divided, so that their squares cannot overflow."""

    value: float = 1.0
    weight: float = 1.0


def in_precision_of(dtype: np.dtype, array: Array) -> Array:
    """Cast to the precision of ``dtype``, staying real or complex."""
    real = np.finfo(dtype).dtype
    return array.astype(np.promote_types(real, np.complex64) if array.dtype.kind == "c" else real, copy=False)
