"""What a stream remembers of its past slices: their scores, or a summary of those."""

import math
from typing import NamedTuple

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import squared_magnitude


class Window(NamedTuple):
    """A slice of age ``k`` is multiplied by ``forgetting ** k``, and is gone once ``k`` reaches ``length``."""

    length: int | None
    forgetting: float

    def multipliers(self, count: int) -> Array:
        """Return those of the latest slices, at most ``count`` of them, oldest first."""
        if self.length:
            count = min(count, self.length)
        ages = np.arange(count - 1.0, -1, -1)
        return self.forgetting**ages

    @property
    def horizon(self) -> float:
        """The age at which a slice no longer counts, or counts a hundredth as much in the squared error."""
        if self.length:
            return self.length
        if self.forgetting < 1:
            return math.log(0.1) / math.log(self.forgetting)
        return math.inf

    @property
    def effective_length(self) -> float:
        """How many slices at full weight those within the horizon amount to. With no horizon, one."""
        if self.horizon == math.inf:
            return 1.0
        return float(np.sum(self.multipliers(math.ceil(self.horizon)) ** 2))


class Memory(NamedTuple):
    """The past enters an update only through ``Zᴴ Z`` of its weighted scores ``Z``, so a few rows can stand for all."""

    rows: Array
    """The scores of the slices in the window or, with no window, of the latest call."""
    multipliers: Array
    """What each of the rows is multiplied by, for its age, its weights and its gaps."""
    summary: Array
    """Rows with the Gram matrix of all earlier weighted scores that still count."""

    @classmethod
    def empty(cls, rank: int, dtype: np.dtype) -> "Memory":
        return cls(np.empty((0, rank), dtype), np.empty(0), np.empty((0, rank), dtype))

    def compressed(self) -> Array:
        """Return rows with the Gram matrix of the whole past, and no more of them than there are components."""
        weighted = np.vstack([self.summary, self.rows * self.multipliers[:, None]])
        n_rows, rank = weighted.shape
        if n_rows <= rank:
            return weighted
        return np.linalg.qr(weighted)[1]

    def energies(self) -> Array:
        """Return the sum of squares of each component's weighted scores."""
        return self.multipliers**2 @ squared_magnitude(self.rows) + squared_magnitude(self.summary).sum(axis=0)

    def aged(self, steps: int, window: Window, same_call: bool) -> "Memory":
        """Make room for this many new slices."""
        decay = window.forgetting**steps
        if window.length is None and not same_call:
            # The rows of the call before join the summary, so that the memory does not grow.
            return Memory(self.rows[:0], self.multipliers[:0], self.compressed() * decay)

        n_gone = 0
        if window.length:
            n_gone = max(len(self.rows) + steps - window.length, 0)
        summary = self.summary
        if n_gone:  # The summary is older than any row.
            summary = summary[:0]
        return Memory(self.rows[n_gone:], self.multipliers[n_gone:] * decay, summary * decay)

    def faded(self, factor: float) -> "Memory":
        """Multiply the whole past by ``factor``."""
        if factor == 1:
            return self
        return Memory(self.rows, self.multipliers * factor, self.summary * factor)

    def mapped(self, matrix: Array, is_nonnegative: Array) -> "Memory":
        """Express the scores in other components, of which some may allow no negative scores."""
        rows = self.rows @ matrix
        if is_nonnegative.any():
            rows = np.where(is_nonnegative, rows.clip(0), rows)
        return Memory(rows, self.multipliers, self.summary @ matrix)

    def extended(self, rows: Array, multipliers: Array) -> "Memory":
        """Add the scores of the newest slices."""
        return Memory(np.vstack([self.rows, rows]), np.append(self.multipliers, multipliers), self.summary)
