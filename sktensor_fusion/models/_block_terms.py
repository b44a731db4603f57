"""The block term model, of which a Tucker model is the case with one term."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._entries import check_coords
from sktensor_fusion.kernels._products import cp_at
from sktensor_fusion.kernels._unfolding import core_fibres, multiply_axes, unfold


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
    """A sum of Tucker models, each of which can be read and rebuilt on its own."""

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


def tucker_as_cp(core: Array, factors: Factors, carrier: int) -> list[Array]:
    """Write a Tucker model as a CP model with one component for each of the core's fibres along ``carrier``."""
    columns = [factor[:, indices] for factor, indices in zip(factors, core_fibres(core.shape, carrier), strict=True)]
    columns[carrier] = factors[carrier] @ unfold(core, carrier)
    return columns


def terms_as_cp(terms: Sequence[TuckerModel]) -> list[Array]:
    """Write a sum of Tucker models as a CP model with few components."""
    parts = [tucker_as_cp(core, factors, int(np.argmax(core.shape))) for core, factors in terms]
    return [np.hstack(columns) for columns in zip(*parts, strict=True)]


def term_inner_products(first: Sequence[TuckerModel], second: Sequence[TuckerModel]) -> Array:
    """Return the inner product of each term of ``first`` with each of ``second``, without forming them."""

    def inner(left: TuckerModel, right: TuckerModel) -> Any:
        overlaps = [a.conj().T @ b for a, b in zip(left.factors, right.factors, strict=True)]
        return np.vdot(left.core, TuckerModel(right.core, overlaps).to_dense())

    return np.array([[inner(left, right) for right in second] for left in first])


def check_terms(name: str, model: Any) -> list[TuckerModel]:
    """Accept a block term model, ``(core, factors)`` in any wrapping, or a list of those."""
    terms = []
    for term in model.terms if isinstance(model, BlockTermModel) else [model] if is_term(model) else model:
        core, factors = term
        core, factors = as_floating(name, core), [as_floating(name, factor) for factor in factors]
        if [factor.shape[1:] for factor in factors] != [(size,) for size in core.shape]:
            raise ValueError(
                f"{name} has a core of shape {core.shape}, but factors of shapes {[each.shape for each in factors]}."
            )
        if not all(np.isfinite(array).all() for array in (core, *factors)):
            raise ValueError(f"{name} contains NaN or infinity; a model must be finite.")
        terms.append(TuckerModel(core, factors))
    return terms


def is_term(model: Any) -> bool:
    """Recognise ``(core, factors)``."""
    parts = list(model) if np.iterable(model) and not isinstance(model, np.ndarray) else []
    return len(parts) == 2 and isinstance(parts[0], np.ndarray) and isinstance(parts[1], list | tuple)
