"""Decompositions of one tensor."""

from sktensor_fusion.decomposition._cpals import CPALS
from sktensor_fusion.decomposition._cpd import CPD
from sktensor_fusion.decomposition._cpwopt import CPWOPT
from sktensor_fusion.decomposition._rals import RALS

__all__ = ["CPALS", "CPD", "CPWOPT", "RALS"]
