"""Type names used throughout the package."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Factors: TypeAlias = Sequence[Array]
"""One matrix of shape (size, rank) per axis."""
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

KnownAxes: TypeAlias = int | Collection[Hashable]
"""The number of a tensor's axes, or their names in order."""

Result = TypeVar("Result")
