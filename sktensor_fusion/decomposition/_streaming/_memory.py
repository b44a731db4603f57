"""What a stream remembers of its past slices: their scores, or a summary of those."""

import math
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array


class Window(NamedTuple):
    """A slice of age ``k`` is multiplied by ``forgetting ** k``, and is gone once ``k`` reaches ``length``."""

    length: int | None
    forgetting: float

    def multipliers(self, count: int) -> Array:
        """Return those of the latest slices, at most ``count`` of them, oldest first."""
        return self.forgetting ** np.arange(min(count, self.length or count) - 1.0, -1, -1)

    @property
    def horizon(self) -> float:
        """The age at which a slice no longer counts, or counts a hundredth as much in the squared error."""
        return self.length or (math.log(0.1) / math.log(self.forgetting) if self.forgetting < 1 else math.inf)


class Memory(NamedTuple):
    """The past enters an update only through ``Zᴴ Z`` of its weighted scores ``Z``, so a few rows can stand for all."""

    rows: Array
    """The scores of the slices in the window or, with no window, of the latest call."""
    multipliers: Array
    summary: Array
    """Rows with the Gram matrix of all earlier weighted scores that still count."""

    @classmethod
    def empty(cls, rank: int, dtype: np.dtype) -> "Memory":
        return cls(np.empty((0, rank), dtype), np.empty(0), np.empty((0, rank), dtype))

    def compressed(self) -> Array:
        stacked = np.vstack([self.summary, self.rows * self.multipliers[:, None]])
        return np.linalg.qr(stacked)[1] if len(stacked) > stacked.shape[1] else stacked

    def aged(self, steps: int, window: Window, same_call: bool) -> "Memory":
        """Make room for this many new slices."""
        decay = window.forgetting**steps
        if window.length is None and not same_call:
            return Memory(self.rows[:0], self.multipliers[:0], self.compressed() * decay)
        gone = max(len(self.rows) + steps - window.length, 0) if window.length else 0
        return Memory(self.rows[gone:], self.multipliers[gone:] * decay, self.summary[: 0 if gone else None] * decay)

    def faded(self, factor: float) -> "Memory":
        return self if factor == 1 else Memory(self.rows, self.multipliers * factor, self.summary * factor)

    def mapped(self, matrix: Array, is_nonnegative: Array | bool = False) -> "Memory":
        """Express the scores in other components."""
        rows = self.rows @ matrix
        rows = np.where(is_nonnegative, rows.clip(0), rows) if np.any(is_nonnegative) else rows
        return Memory(rows, self.multipliers, self.summary @ matrix)

    def extended(self, rows: Array, multipliers: Array) -> "Memory":
        return Memory(np.vstack([self.rows, rows]), np.append(self.multipliers, multipliers), self.summary)
