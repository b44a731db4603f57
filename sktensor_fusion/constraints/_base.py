"""The two kinds of constraint, and the rules into which all those on one axis merge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator

from sktensor_fusion._typing import Array


class Constraint(BaseEstimator, ABC):
    """A restriction on one factor. As in an estimator, parameters can be printed, cloned and searched."""

    _is_real_only: ClassVar[bool] = True
    _along_axis: ClassVar[tuple[str, ...]] = ()
    """The parameters that have a row for each index of the axis, and so are matched to its labels."""
    _by_component: ClassVar[tuple[str, ...]] = ()
    """Those that have a column for each component."""

    @property
    def _follows_order(self) -> bool:
        """Whether it takes neighbouring indices to be neighbours in time, wavelength or the like."""
        return False

    @property
    def _sets_rank(self) -> bool:
        """Whether it holds data for each component."""
        return False

    def _check_parameters(self) -> None:
        """Raise ``ValueError`` for a parameter that is wrong whatever the data."""

    @abstractmethod
    def _restrict(self, rules: "AxisRules") -> None:
        """Add this constraint to ``rules``, or raise ``ValueError``."""


class Limit(Constraint):
    """A constraint on single entries, which a variable of any solver can carry."""


class Projection(Constraint):
    """A set that is more than bounds. An axis takes one, with the bounds that it can honour."""

    _is_scale_free: ClassVar[bool] = True
    """Whether a column stays in the set when multiplied by a positive number."""
    _is_sign_free: ClassVar[bool] = False
    """Whether a column stays in the set when multiplied by a number of modulus 1."""
    _can_be_nonnegative: ClassVar[bool] = False
    """Whether `_project` keeps to nonnegativity where the rules ask for it."""
    _weighs_rows: ClassVar[bool] = False
    """Whether `_project` can use a metric that varies along a column."""

    @property
    def _is_row_wise(self) -> bool:
        """Whether it says only that each row has a certain sum."""
        return False

    def _restrict(self, rules: "AxisRules") -> None:
        if rules.projection is not None:
            raise ValueError(f"{rules.projection!r} and {self!r} cannot be held exactly together; keep one")
        rules.projection = self

    def _check_rules(self, rules: "AxisRules") -> None:
        """Raise ``ValueError`` if `_project` cannot honour the rest of ``rules``."""
        takes_bounds = self._can_be_nonnegative and rules.is_only_nonnegative
        others = (
            "Fixed, or Bounds other than NonNegative" if self._can_be_nonnegative else "NonNegative, Bounds or Fixed"
        )
        if rules.pinned is not None or (rules.is_bounded and not takes_bounds):
            raise ValueError(f"{type(self).__name__} does not combine with {others}")

    @abstractmethod
    def _project(self, target: Array, metric: Array, rules: "AxisRules") -> Array:
        """Minimise ``Σ metric · |A − target|²`` over the set, within the bounds of ``rules``."""


@dataclass
class AxisRules:
    """All that is required of one factor. It is filled in by constraints, and then only read."""

    size: int
    rank: int
    lower: Array = field(default_factory=lambda: np.full((1, 1), -np.inf))
    upper: Array = field(default_factory=lambda: np.full((1, 1), np.inf))
    pinned: Array | None = None
    """Values of the fixed entries, and NaN elsewhere."""
    projection: Projection | None = None
    l1: float = 0.0
    roughness: scipy.sparse.csr_array | None = None
    """The matrix ``S`` of the penalty ``aᴴ S a`` on each column."""
    max_rank: float = np.inf
    chain: list[Any] = field(default_factory=list)
    """The axis's constraints in order, if they include a structure. The other fields then say nothing."""
    keeps_scaled_columns: bool = True
    is_column_wise: bool = True
    """What the structures allow."""
    is_tied: bool = False
    """Whether another axis has the same factor."""

    def check(self) -> None:
        """Raise ``ValueError`` if the constraints cannot hold together."""
        if np.any(self.lower > self.upper):
            raise ValueError("the bounds leave no value that an entry could take")
        if self.pinned is not None and np.any((self.pinned.real < self.lower) | (self.pinned.real > self.upper)):
            raise ValueError("a Fixed value lies outside the bounds that NonNegative, Bounds or Simplex sets")
        if self.projection is not None:
            self.projection._check_rules(self)
            if self.l1 and self.lower.min() < 0:
                raise ValueError(f"L1 does not combine with {self.projection!r} on a factor that may be negative")

    def tighten(self, lower: Array | float = -np.inf, upper: Array | float = np.inf) -> None:
        self.lower, self.upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def is_only_nonnegative(self) -> bool:
        return bool(np.all(self.lower == 0) and np.all(self.upper == np.inf))

    @cached_property
    def is_box(self) -> bool:
        """Whether there is nothing but bounds and fixed entries."""
        return self.projection is None and not self.l1 and self.roughness is None

    @cached_property
    def is_free(self) -> bool:
        return self.is_box and not self.is_bounded and self.pinned is None and not self.chain

    @cached_property
    def is_constant(self) -> bool:
        return self.pinned is not None and not np.isnan(self.pinned).any()

    @cached_property
    def has_independent_rows(self) -> bool:
        return not self.chain and self.roughness is None and (self.projection is None or self.projection._is_row_wise)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The bounds of every entry of a real factor, which coincide where it is fixed."""
        lower, upper = (np.broadcast_to(bound, (self.size, self.rank)) for bound in (self.lower, self.upper))
        if self.pinned is None:
            return lower, upper
        loose = np.isnan(self.pinned)
        return np.where(loose, lower, self.pinned), np.where(loose, upper, self.pinned)

    @cached_property
    def _limits(self) -> tuple[Array, ...]:
        """`box`, with one row if all are alike."""
        return self.box if self.pinned is not None else tuple(b + np.zeros(self.rank) for b in (self.lower, self.upper))

    @cached_property
    def scale_free(self) -> Array:
        """Which columns may be multiplied by a positive number."""
        if self.is_free:
            return np.full(self.rank, self.keeps_scaled_columns)
        is_cone = np.all([(np.isinf(bound) | (bound == 0)).all(axis=0) for bound in self._limits], axis=0)
        return is_cone & self.keeps_scaled_columns & (self.projection is None or self.projection._is_scale_free)

    @cached_property
    def sign_free(self) -> Array:
        """Which columns may be multiplied by a number of modulus 1."""
        if self.is_free:
            return self.scale_free
        is_symmetric = (self._limits[0] == -self._limits[1]).all(axis=0)
        return is_symmetric & self.keeps_scaled_columns & (self.projection is None or self.projection._is_sign_free)

    @cached_property
    def has_interchangeable_columns(self) -> bool:
        return (
            self.is_column_wise
            and self.pinned is None
            and all((bound == bound[:, :1]).all() for bound in (self.lower, self.upper))
        )

    def project(self, target: Array, metric: Array | float = 1.0) -> Array:
        """Return the feasible factor nearest to ``target``. Structures are left to the solver."""
        if self.projection is not None:
            return self.projection._project(target, np.broadcast_to(metric, target.shape), self)
        inside = target.clip(self.lower, self.upper) if self.is_bounded else target
        return inside if self.pinned is None else np.where(np.isnan(self.pinned), inside, self.pinned)

    def for_new_rows(self, count: int) -> "AxisRules":
        """Keep what can be asked of any row on its own."""
        return replace(
            self,
            size=count,
            lower=self.lower.min(axis=0, keepdims=True),
            upper=self.upper.max(axis=0, keepdims=True),
            pinned=None,
            projection=self.projection if self.projection and self.projection._is_row_wise else None,
            roughness=None,
            chain=[],
        )

    @cached_property
    def holds_for_new_rows(self) -> bool:
        """Whether `for_new_rows` loses nothing."""
        return self.has_independent_rows and self.pinned is None and len(self.lower) == len(self.upper) == 1


def signed_or_not(size: int, rank: int, is_nonnegative: bool) -> AxisRules:
    return AxisRules(size, rank, lower=np.zeros((1, 1))) if is_nonnegative else AxisRules(size, rank)
