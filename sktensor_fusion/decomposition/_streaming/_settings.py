"""The checked parameters of a stream."""

from typing import NamedTuple

from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._typing import Array
from sktensor_fusion.decomposition._streaming._memory import Window


class Settings(NamedTuple):
    """They can change from one call to the next, so the stream does not store them."""

    rank: int | None
    """None lets the stream choose."""
    window: Window
    is_bounded: Array
    """For each axis, whether its factor is nonnegative."""
    method: GaussNewton
    iterations: int
    """The steps of ``method`` in an ordinary update."""
    min_share: float
    """Of a slice's sum of squares, which a new component must explain."""
    max_rank: int
    """Beyond this, a stream that chooses adds no component."""
