"""Constraints, penalties and structures for the factor of an axis.

Pass one to an estimator's ``constraints`` for all axes, or a dict from axes to a constraint or a list of them.
"""

from sktensor_fusion.constraints._box import Bounds, Fixed, NonNegative
from sktensor_fusion.constraints._check import check_structure
from sktensor_fusion.constraints._combinations import KhatriRao, Kronecker, Product, Sum
from sktensor_fusion.constraints._curves import ExponentialColumns, Polynomial, RadialBasis, Rational, Vandermonde
from sktensor_fusion.constraints._entrywise import Abs, Conjugate, Entrywise, Exp, Log, Power, Sqrt
from sktensor_fusion.constraints._linear import LinearBasis, Orthogonal
from sktensor_fusion.constraints._matrix import (
    Cauchy,
    FiniteDifference,
    Gram,
    Inverse,
    InverseSqrt,
    InverseTranspose,
    LinearMap,
    Transpose,
    UnitColumns,
)
from sktensor_fusion.constraints._ordered import Monotone, Unimodal
from sktensor_fusion.constraints._patterns import (
    Banded,
    Columns,
    Diagonal,
    Hankel,
    Repeat,
    Toeplitz,
    Triangular,
    Tridiagonal,
)
from sktensor_fusion.constraints._penalties import L1, L2, Smooth
from sktensor_fusion.constraints._simplex import Simplex
from sktensor_fusion.constraints._sparseness import Sparseness
from sktensor_fusion.constraints._structure import Structure

__all__ = [
    "L1",
    "L2",
    "Abs",
    "Banded",
    "Bounds",
    "Cauchy",
    "Columns",
    "Conjugate",
    "Diagonal",
    "Entrywise",
    "Exp",
    "ExponentialColumns",
    "FiniteDifference",
    "Fixed",
    "Gram",
    "Hankel",
    "Inverse",
    "InverseSqrt",
    "InverseTranspose",
    "KhatriRao",
    "Kronecker",
    "LinearBasis",
    "LinearMap",
    "Log",
    "Monotone",
    "NonNegative",
    "Orthogonal",
    "Polynomial",
    "Power",
    "Product",
    "RadialBasis",
    "Rational",
    "Repeat",
    "Simplex",
    "Smooth",
    "Sparseness",
    "Sqrt",
    "Structure",
    "Sum",
    "Toeplitz",
    "Transpose",
    "Triangular",
    "Tridiagonal",
    "Unimodal",
    "UnitColumns",
    "Vandermonde",
    "check_structure",
]
