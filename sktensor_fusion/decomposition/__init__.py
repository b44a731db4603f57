"""Decompositions of one tensor."""

from sktensor_fusion.decomposition._block_terms._btd import BTD
from sktensor_fusion.decomposition._block_terms._tucker import Tucker
from sktensor_fusion.decomposition._cp._cpals import CPALS
from sktensor_fusion.decomposition._cp._cpd import CPD
from sktensor_fusion.decomposition._cp._cpwopt import CPWOPT
from sktensor_fusion.decomposition._cp._rals import RALS
from sktensor_fusion.decomposition._receptor._estimator import ReceptorModel
from sktensor_fusion.decomposition._streaming._updating import UpdatingCPD
from sktensor_fusion.decomposition._symmetric._pcwals import PCWALS

__all__ = ["BTD", "CPALS", "CPD", "CPWOPT", "PCWALS", "RALS", "ReceptorModel", "Tucker", "UpdatingCPD"]
