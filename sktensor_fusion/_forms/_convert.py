"""Choosing the form in which checked input is computed with."""

from functools import singledispatch

from sktensor_fusion._forms._blocks._data import as_block_data
from sktensor_fusion._forms._in_memory import stored_form
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._partitioned import PartitionedTensor


@singledispatch
def as_data(tensor: Container, units: Units | None = None) -> tuple[InputData, Units]:
    """Return the form that suits ``tensor``, in the given units or else in ones that suit it.

    A container that has a form of its own registers it here.
    """
    return stored_form(tensor._stored(), units)


as_data.register(PartitionedTensor, as_block_data)
