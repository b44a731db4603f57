"""Refusing a fit that cannot be held in memory."""

import numpy as np

from sktensor_fusion._capacity import require_memory
from sktensor_fusion._forms._protocol import TensorData


def require_room(data: TensorData, rank: int, n_scores: int) -> None:
    """Any fit holds two copies of the factors and of the Gram matrices, with gaps one of those for each sample."""
    cells = 2 * (rank * sum(data.shape) + n_scores**2 * (len(data.shape) if data.is_complete else data.shape[0]))
    require_memory(
        cells, np.promote_types(data.dtype, float), f"A fit of shape {data.shape} at rank {rank}", "Lower the rank."
    )
