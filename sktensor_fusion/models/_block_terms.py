"""The block term model, of which a Tucker model is the case with one term."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._entries import check_coords
from sktensor_fusion.kernels._products import cp_at
from sktensor_fusion.kernels._unfolding import multiply_axes


class TuckerModel(NamedTuple):
    """The tensor ``core ×₀ factors[0] ×₁ factors[1] …``. It unpacks as ``(core, factors)``, as in TensorLy."""

    core: Array
    factors: list[Array]
    """One matrix of shape (size, core.shape[axis]) per axis."""

    @property
    def shape(self) -> Shape:
        """The shape of the tensor."""
        return tuple(len(factor) for factor in self.factors)

    def to_dense(self) -> Array:
        """Return the whole tensor."""
        return multiply_axes(self.core.astype(np.result_type(self.core, *self.factors)), self.factors)

    def at(self, coords: Any) -> Array:
        """Return the values at ``coords``, of shape (order, entries), without forming the tensor."""
        return cp_at(
            tucker_as_cp(self.core, self.factors, int(np.argmax(self.core.shape))), check_coords(coords, self.shape)
        )


class BlockTermModel(NamedTuple):
    """A sum of Tucker models."""

    terms: list[TuckerModel]

    @property
    def shape(self) -> Shape:
        """The shape of the tensor."""
        return self.terms[0].shape

    def to_dense(self) -> Array:
        """Return the whole tensor."""
        return sum((term.to_dense() for term in self.terms[1:]), self.terms[0].to_dense())

    def at(self, coords: Any) -> Array:
        """Return the values at ``coords``, of shape (order, entries), without forming the tensor."""
        return np.sum([term.at(coords) for term in self.terms], axis=0)


def core_fibres(shape: Sequence[int], carrier: int) -> Array:
    """Return the index on each axis of each of a core's fibres along ``carrier``."""
    return np.indices([1 if axis == carrier else size for axis, size in enumerate(shape)]).reshape(len(shape), -1)


def unfold(core: Array, axis: int) -> Array:
    return np.moveaxis(core, axis, 0).reshape(core.shape[axis], -1)


def tucker_as_cp(core: Array, factors: Factors, carrier: int) -> list[Array]:
    """Write a Tucker model as a CP model with one component for each of the core's fibres along ``carrier``."""
    columns = [factor[:, indices] for factor, indices in zip(factors, core_fibres(core.shape, carrier), strict=True)]
    columns[carrier] = factors[carrier] @ unfold(core, carrier)
    return columns
