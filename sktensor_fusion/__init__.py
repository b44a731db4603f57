"""Tensor decompositions as scikit-learn estimators."""

from sktensor_fusion import constraints, datasets, exceptions, fusion, kernels, metrics
from sktensor_fusion.decomposition import CPALS, CPD, CPWOPT, RALS
from sktensor_fusion.fusion import SDF
from sktensor_fusion.impute import TensorImputer
from sktensor_fusion.models import CPModel
from sktensor_fusion.preprocessing import MultiwayScaler
from sktensor_fusion.tensors import CoupledData, IncompleteTensor, SparseTensor, WeightedTensor

__version__ = "0.1.0"

__all__ = [
    "CPALS",
    "CPD",
    "CPWOPT",
    "RALS",
    "SDF",
    "CPModel",
    "CoupledData",
    "IncompleteTensor",
    "MultiwayScaler",
    "SparseTensor",
    "TensorImputer",
    "WeightedTensor",
    "constraints",
    "datasets",
    "exceptions",
    "fusion",
    "kernels",
    "metrics",
]
