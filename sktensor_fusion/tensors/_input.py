"""The door through which ``X`` comes, in memory or in blocks."""

from typing import Any

import numpy as np

from sktensor_fusion._foreign import inner_array, is_dask_array
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._partitioned import PartitionedTensor
from sktensor_fusion.tensors._reading import check_tensor

MAX_WHOLE_MAP = 2**24
"""The cells up to which a memory map is treated as any array. joblib passes ordinary data around as such maps."""


def check_any_tensor(X: Any) -> Container:
    """Like `check_tensor`, but data that is to be read block by block is left unread."""
    if isinstance(X, Container):
        return X
    return PartitionedTensor(X) if comes_in_blocks(X) else check_tensor(X)


def comes_in_blocks(X: Any) -> bool:
    if isinstance(X, Container):
        return not X._is_in_memory
    array = inner_array(X)
    is_large_map = isinstance(array, np.memmap) and array.filename is not None and array.size > MAX_WHOLE_MAP
    return is_large_map or is_dask_array(array)
