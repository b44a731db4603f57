"""Containers for data that a plain array cannot describe. They split by sample in cross-validation."""

from sktensor_fusion.tensors._coupled import CoupledData
from sktensor_fusion.tensors._gridded import WeightedTensor
from sktensor_fusion.tensors._listed import IncompleteTensor, SparseTensor
from sktensor_fusion.tensors._partitioned import PartitionedTensor

__all__ = ["CoupledData", "IncompleteTensor", "PartitionedTensor", "SparseTensor", "WeightedTensor"]
