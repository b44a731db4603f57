"""What solvers and estimators ask of data, whatever its storage.

The error of a model ``m`` is ``Σ w |x − m|²`` over the known cells. Factors are held in double precision,
and are replaced, never written into, so that a form can tell by identity which have changed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from sktensor_fusion._forms._active_sets import ActiveSets
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._products import portions, real_inner, without
from sktensor_fusion.kernels._unfolding import core_fibres, multiply_axis

_MAX_CORE_FIBRES = 256


class Extent(NamedTuple):
    """The range of some values. That of complex ones runs from minus their greatest modulus to plus it."""

    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: Array) -> "Extent":
        if not values.size:
            return cls()
        if np.iscomplexobj(values):
            peak = float(np.abs(values).max())
            return cls(-peak, peak)
        return cls(float(values.min()), float(values.max()))

    @classmethod
    def around(cls, extents: Iterable["Extent"]) -> "Extent":
        lows, highs = zip(*extents, strict=True)
        return cls(min(lows), max(highs))

    @property
    def peak(self) -> float:
        return max(-self.low, self.high)


class TensorData(ABC):
    """Data that a CP model can be fitted to."""

    shape: Shape
    dtype: np.dtype
    sum_of_squares: float
    """The error of the zero model."""
    n_known: int
    n_stored: int
    """How many cells one pass over the data reads."""
    density: float = 1.0
    """The mean weight of a cell, counting unknown ones as 0."""
    is_complete: bool = False
    """Whether every cell is known, at weight 1."""
    is_dense: bool = False
    """Whether it is complete, and every cell is stored too."""
    is_in_memory: bool = True
    """If not, a pass over it costs so much that it should do all that may be needed."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def resolution(self) -> float:
        """The share of `sum_of_squares` below which an error is only rounding."""
        return self.eps**1.6

    @abstractmethod
    def slice_density(self, axis: int) -> Array:
        """Return `density` for each index of ``axis``."""

    @abstractmethod
    def mttkrp(self, factors: Factors, axis: int) -> Array:
        """Return the MTTKRP of the values times their weights."""

    @abstractmethod
    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        """Return the least-squares problem of ``factors[axis]``, given the others."""

    @abstractmethod
    def squared_error(self, factors: Factors) -> float:
        """Return the error, to within `resolution`."""

    @abstractmethod
    def gramian(self, factors: Factors) -> Gramian:
        """Return the Gauss-Newton approximation to the Hessian of half the error."""

    @abstractmethod
    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        """Estimate up to ``count`` leading left singular vectors of the unfolding along ``axis``."""

    @abstractmethod
    def with_unit_axis(self) -> "TensorData":
        """Append an axis of length 1, whose factor can carry the weights of the components."""

    def for_one_run(self) -> Self:
        """Return the same data with caches of its own, so that concurrent runs cannot affect one another."""
        return self

    def residual(self, factors: Factors) -> "TensorData | None":
        """Return what a CP model leaves of the data, with the same gaps and weights, if that takes no more room."""
        return None

    def tempered(self) -> "TensorData":
        """Return the data with its weights capped at their median, or itself if that changes none.

        Under very uneven weights a few cells decide everything, and a fit has many more local minima. So starts are
        sought on this.
        """
        return self

    def project(self, bases: Mapping[int, Array]) -> Array:
        """Multiply the weighted values by the conjugate transpose of each basis. All axes but one should have one."""
        kept = [axis for axis in range(len(self.shape)) if axis not in bases]
        carrier = max(kept, key=self.shape.__getitem__) if kept else max(bases, key=lambda n: bases[n].shape[1])
        others = [
            bases[n] if n in bases else np.eye(size, 1 if n == carrier else size) for n, size in enumerate(self.shape)
        ]
        shape = [basis.shape[1] for basis in others]
        # Each fibre of the result is one column of an MTTKRP.
        fibres = core_fibres(shape, carrier)
        parts = [
            self.mttkrp([basis[:, indices[part]] for basis, indices in zip(others, fibres, strict=True)], carrier)
            for part in portions(fibres.shape[1], 1, cells=32)
        ]
        tensor = np.moveaxis(np.hstack(parts).reshape(-1, *without(shape, carrier)), 0, carrier)
        return tensor if kept else multiply_axis(tensor, bases[carrier].conj().T, carrier)

    def compress(self, ranks: Sequence[int], rng: np.random.Generator) -> tuple[Array | None, list[Array]]:
        """Return an estimate of the core for a model of these ranks, if that is cheap, and its orthonormal bases."""
        bases = [self.subspace(axis, max(rank, 2), rng) for axis, rank in enumerate(ranks)]
        if math.prod(basis.shape[1] for basis in bases[1:]) > _MAX_CORE_FIBRES:
            return None, bases
        return self.core_for(bases), bases

    def core_for(self, bases: Factors) -> Array:
        """Estimate the core that goes with orthonormal bases, taking any gaps to be spread evenly."""
        return self.project(dict(enumerate(bases))).astype(np.promote_types(self.dtype, float)) / self.density

    def gramian_matrix(self, factors: Factors) -> Array | None:
        """Return `gramian` as a matrix acting on the factors' entries in C order, if that is cheap."""
        return None

    def error_and_gradient(self, factors: Factors) -> tuple[float, list[Array]]:
        """Return the error, and the gradient of half of it."""
        equations = [self.normal_equations(factors, axis) for axis in range(len(factors))]
        gradient = [each.times(factor) - each.rhs for each, factor in zip(equations, factors, strict=True)]
        return self.error_from(equations[-1], factors, len(factors) - 1), gradient

    def error_from(self, equations: NormalEquations, factors: Factors, axis: int) -> float:
        """Get the error from one axis's normal equations, with no pass over the data if that is accurate."""
        return self.accurate_error(equations, factors[axis], lambda: factors)

    def accurate_error(self, equations: NormalEquations, unknown: Array, factors: Callable[[], Factors]) -> float:
        """Like `error_from`, for equations in any unknown of which the CP model ``factors`` is a linear function."""
        error = self.sum_of_squares + equations.value(unknown)
        # The difference keeps half its digits only while it is not far smaller than its terms.
        terms = self.sum_of_squares + real_inner(unknown, unknown * equations.diagonal())
        return error if error > math.sqrt(self.eps) * terms else self.squared_error(factors())


class Solutions(Protocol):
    """The scores of some samples under bounds or an L1 penalty."""

    def __getitem__(self, part: slice) -> "Solutions": ...

    def active_sets(self) -> ActiveSets:
        """They hold a matrix for each sample, so they are asked of a few samples at a time."""


class InputData(TensorData):
    """Data as a user gave it, which can also be scored and split."""

    @abstractmethod
    def sample_errors(self, factors: Factors, inverse_gram: Array | None = None) -> Array:
        """Return each sample's error.

        Given the inverse of axis 0's Gram matrix or matrices, each residual is replaced by what it would be
        had its cell been left out: see `left_out_residual`.
        """

    def left_out_errors(self, factors: Factors, solutions: Solutions) -> Array:
        """Return each sample's leave-one-out error, where its scores are under bounds or an L1 penalty.

        A form should solve again for the cells that could change an active set. This default takes none to do so.
        """
        return self.sample_errors(factors, solutions.active_sets().inverse_gram)

    def extent(self) -> Extent:
        """Return the range of the known values. A form that can have gaps must say; others need not."""
        return Extent(-math.inf, math.inf)

    @abstractmethod
    def holdouts(self, rng: np.random.Generator) -> Iterator[tuple[TensorData, "HeldOut"]]:
        """Yield up to ten splits, each with about a tenth of the known cells held out."""

    def one_holdout(self, rng: np.random.Generator) -> tuple[TensorData, "HeldOut"] | None:
        """Return one such split, as cheaply as possible, since a block may have to draw it again in every pass."""
        return next(self.holdouts(rng), None)

    def squared_error(self, factors: Factors) -> float:
        return float(self.sample_errors(factors).sum())


class HeldOut(NamedTuple):
    """Cells that a fit has not seen."""

    squared_error: Callable[[Factors], float]
    sum_of_squares: float
    n_known: int
