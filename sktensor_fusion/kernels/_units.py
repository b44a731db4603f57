"""The units in which data is computed with."""

from typing import NamedTuple


class Units(NamedTuple):
    """Powers of two by which values and weights are divided, so that their squares cannot overflow."""

    value: float = 1.0
    weight: float = 1.0
