"""Numerical kernels: arrays in, arrays out.

A CP model is ``Σᵣ a₀ᵣ ∘ a₁ᵣ ∘ …`` with no conjugates, and ``K`` below is the Khatri-Rao product of all factors
but one, in C order. All kernels take real and complex arrays in single and double precision.
"""

from sktensor_fusion.kernels._entries import Entries
from sktensor_fusion.kernels._mttkrp import DimensionTree, mttkrp
from sktensor_fusion.kernels._products import cp_to_dense, khatri_rao, khatri_rao_gram
from sktensor_fusion.kernels._solve import solve_gram

__all__ = [
    "DimensionTree",
    "Entries",
    "cp_to_dense",
    "khatri_rao",
    "khatri_rao_gram",
    "mttkrp",
    "solve_gram",
]
