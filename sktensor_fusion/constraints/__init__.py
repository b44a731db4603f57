"""Constraints and penalties on the factor of an axis.

Pass one to an estimator's ``constraints`` for all axes, or a dict from axes to a constraint or a list of them.
"""

from sktensor_fusion.constraints._box import Bounds, Fixed, NonNegative
from sktensor_fusion.constraints._linear import LinearBasis, Orthogonal
from sktensor_fusion.constraints._ordered import Monotone, Unimodal
from sktensor_fusion.constraints._penalties import L1, Smooth
from sktensor_fusion.constraints._simplex import Simplex
from sktensor_fusion.constraints._sparseness import Sparseness

__all__ = [
    "L1",
    "Bounds",
    "Fixed",
    "LinearBasis",
    "Monotone",
    "NonNegative",
    "Orthogonal",
    "Simplex",
    "Smooth",
    "Sparseness",
    "Unimodal",
]
