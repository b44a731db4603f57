"""Decompositions as functions of their arrays: error, gradient, Gramian product and its part for each array.

Each is a CP model of derived factors, which is how it reaches every form of data. Equation numbers refer to
Sorber, Van Barel and De Lathauwer (2015).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sktensor_fusion._forms._dense import DenseData, WeightedData
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._equations import Gramian
from sktensor_fusion.kernels._products import khatri_rao_gram, real_inner, without
from sktensor_fusion.kernels._unfolding import core_fibres, multiply_axes, unfold
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel, tucker_as_cp
from sktensor_fusion.models._cp import CPModel

_MAX_CP_COMPONENTS = 64


class LocalGramian(NamedTuple):
    """An approximation to the part of a Gramian that takes one array to itself.

    It multiplies the array's last axes from the right by ``grams``, and the result entrywise by ``scale``.
    """

    scale: Array | float
    grams: Sequence[Array] = ()

    def apply(self, array: Array) -> Array:
        for gram in self.grams if len(self.grams) > 1 else ():
            array = np.moveaxis(array, 0, -1) @ gram
        return self.scale * (array @ self.grams[0] if len(self.grams) == 1 else array)

    def diagonal(self, shape: Shape) -> Array:
        diagonal = np.ones(())
        for gram in self.grams:
            diagonal = np.multiply.outer(diagonal, gram.diagonal().real)
        return np.broadcast_to(self.scale * diagonal, shape)


class ModelMap(ABC):
    """The model is ``gain`` times the decomposition."""

    order: int
    gain: float
    axes: list[int | None]
    """For each array, the axis whose factor it is; None for weights and cores."""

    @abstractmethod
    def as_cp(self, arrays: Factors, carrier: int) -> list[Array]:
        """Return CP factors, with weights or cores multiplied into that of ``carrier``."""

    @abstractmethod
    def cp_columns(self, arrays: Factors, carrier: int, axis: int) -> list[tuple[int, int]]:
        """Return the array and column that each column of `as_cp` copies on another axis."""

    @abstractmethod
    def products(self, shapes: Sequence[Shape]) -> Iterator[list[tuple[int, Sequence[int]]]]:
        """For each of the parts that add up to the model, yield the arrays and their columns that multiply in it."""

    @abstractmethod
    def _push(self, arrays: Factors, changes: Factors, carrier: int) -> list[Array]:
        """The Jacobian product of `as_cp`."""

    @abstractmethod
    def _pull(self, arrays: Factors, gradients: Factors, carrier: int) -> list[Array]:
        """The adjoint of `_push`."""

    @abstractmethod
    def local_gramians(self, arrays: Factors, densities: Factors) -> list[LocalGramian]:
        """Return the block-Jacobi preconditioner (equations 29 and 30), given each axis's column of densities."""

    @abstractmethod
    def model(self, arrays: Factors, unit: float) -> CPModel | TuckerModel | BlockTermModel: ...

    def _carrier(self, arrays: Factors) -> int:
        return min(range(self.order), key=lambda axis: len(arrays[axis]))

    def error_and_gradient(self, data: TensorData, arrays: Factors) -> tuple[float, list[Array]]:
        carrier = self._carrier(arrays)
        error, gradients = data.error_and_gradient(self.as_cp(arrays, carrier))
        return error, self._pull(arrays, gradients, carrier)

    def squared_error(self, data: TensorData, arrays: Factors) -> float:
        return data.squared_error(self.as_cp(arrays, self._carrier(arrays)))

    def gramian(self, data: TensorData, arrays: Factors) -> Gramian:
        carrier = self._carrier(arrays)
        product = data.gramian(self.as_cp(arrays, carrier))
        return lambda changes: self._pull(arrays, product(self._push(arrays, changes, carrier)), carrier)


class CPMap(ModelMap):
    """The arrays are the factors, and then optionally a vector of weights."""

    def __init__(self, order: int, has_weights: bool = False, gain: float = 1.0) -> None:
        self.order, self.has_weights, self.gain = order, has_weights, gain
        self.axes = [*range(order), *[None] * has_weights]

    def _weights(self, arrays: Factors) -> Array:
        return self.gain * (arrays[-1] if self.has_weights else np.ones(arrays[0].shape[1]))

    def as_cp(self, arrays: Factors, carrier: int) -> list[Array]:
        factors = list(arrays[: self.order])
        factors[carrier] = factors[carrier] * self._weights(arrays)
        return factors

    def cp_columns(self, arrays: Factors, carrier: int, axis: int) -> list[tuple[int, int]]:
        return [(axis, column) for column in range(arrays[0].shape[1])]

    def products(self, shapes: Sequence[Shape]) -> Iterator[list[tuple[int, Sequence[int]]]]:
        return ([(number, [column]) for number in range(len(shapes))] for column in range(shapes[0][1]))

    def _push(self, arrays: Factors, changes: Factors, carrier: int) -> list[Array]:
        pushed = list(changes[: self.order])
        pushed[carrier] = pushed[carrier] * self._weights(arrays)
        if self.has_weights:
            pushed[carrier] += arrays[carrier] * self._weights(changes)
        return pushed

    def _pull(self, arrays: Factors, gradients: Factors, carrier: int) -> list[Array]:
        pulled = list(gradients)
        pulled[carrier] = pulled[carrier] * self._weights(arrays).conj()
        if self.has_weights:
            pulled.append(self.gain * np.sum(arrays[carrier].conj() * gradients[carrier], axis=0))
        return pulled

    def local_gramians(self, arrays: Factors, densities: Factors) -> list[LocalGramian]:
        grams = [khatri_rao_gram([factor]) for factor in (*arrays[: self.order], self._weights(arrays)[None])]
        gramians = [LocalGramian(density, [np.prod(without(grams, n), axis=0)]) for n, density in enumerate(densities)]
        return (
            gramians
            + [LocalGramian(self.gain**2 * densities[0].mean(), [np.prod(grams[:-1], axis=0)])] * self.has_weights
        )

    def model(self, arrays: Factors, unit: float) -> CPModel:
        return CPModel(self._weights(arrays) * unit, list(arrays[: self.order]))


class BlockTermMap(ModelMap):
    """The arrays are, for each term in turn, its factors and then its core."""

    def __init__(self, order: int, n_terms: int, gain: float = 1.0) -> None:
        self.order, self.gain = order, gain
        self.axes = [*range(order), None] * n_terms

    def _terms(self, arrays: Factors) -> Iterator[TuckerModel]:
        for start in range(0, len(arrays), self.order + 1):
            yield TuckerModel(self.gain * arrays[start + self.order], list(arrays[start : start + self.order]))

    def _carrier(self, arrays: Factors) -> int:
        """The one that gives the fewest CP components."""
        cores = arrays[self.order :: self.order + 1]
        return min(range(self.order), key=lambda axis: sum(core.size // core.shape[axis] for core in cores))

    def as_cp(self, arrays: Factors, carrier: int) -> list[Array]:
        return [np.hstack(each) for each in zip(*(tucker_as_cp(*t, carrier) for t in self._terms(arrays)), strict=True)]

    def cp_columns(self, arrays: Factors, carrier: int, axis: int) -> list[tuple[int, int]]:
        return [
            (number * (self.order + 1) + axis, int(column))
            for number, term in enumerate(self._terms(arrays))
            for column in core_fibres(term.core.shape, carrier)[axis]
        ]

    def products(self, shapes: Sequence[Shape]) -> Iterator[list[tuple[int, Sequence[int]]]]:
        for start in range(0, len(shapes), self.order + 1):
            yield [(number, range(shapes[number][-1])) for number in range(start, start + self.order + 1)]

    def _push(self, arrays: Factors, changes: Factors, carrier: int) -> list[Array]:
        parts = []
        for term, change in zip(self._terms(arrays), self._terms(changes), strict=True):
            parts.append(tucker_as_cp(term.core, change.factors, carrier))
            parts[-1][carrier] += term.factors[carrier] @ unfold(change.core, carrier)
        return [np.hstack(each) for each in zip(*parts, strict=True)]

    def _pull(self, arrays: Factors, gradients: Factors, carrier: int) -> list[Array]:
        pulled, start = [], 0
        for core, factors in self._terms(arrays):
            fibres = core_fibres(core.shape, carrier)
            own = [gradient[:, start : start + fibres.shape[1]] for gradient in gradients]
            start += fibres.shape[1]
            for axis, (gradient, size) in enumerate(zip(own, core.shape, strict=True)):
                pulled.append(
                    gradient @ (unfold(core, axis).conj().T if axis == carrier else np.eye(size)[fibres[axis]])
                )
            folded = (factors[carrier].conj().T @ own[carrier]).reshape(-1, *without(core.shape, carrier))
            pulled.append(self.gain * np.moveaxis(folded, 0, carrier))
        return pulled

    def _adjoint(self, arrays: Factors, tensor: Array, bases: Factors | None = None) -> list[Array]:
        """Equation 16 for the residual ``tensor``, or for the Tucker model of it and ``bases``, which is not formed."""
        pulled = []
        for core, factors in self._terms(arrays):
            inner = [
                factor.conj().T if bases is None else factor.conj().T @ bases[n] for n, factor in enumerate(factors)
            ]
            for axis in range(self.order):
                partial = multiply_axes(tensor, inner, skip=axis)
                gradient = unfold(partial, axis) @ unfold(core, axis).conj().T
                pulled.append(gradient if bases is None else bases[axis] @ gradient)
            pulled.append(self.gain * (partial @ inner[-1].T))
        return pulled

    def _residual(self, data: DenseData | WeightedData, arrays: Factors) -> tuple[float, Array]:
        """Return the error, and the residual times the weights."""
        residual = self.model(arrays, 1.0).to_dense()
        residual -= data.values
        weighted = residual if isinstance(data, DenseData) else residual * data.weights
        return real_inner(residual, weighted), weighted

    def squared_error(self, data: TensorData, arrays: Factors) -> float:
        if not isinstance(data, DenseData | WeightedData):
            return super().squared_error(data, arrays)
        return self._residual(data, arrays)[0]

    def error_and_gradient(self, data: TensorData, arrays: Factors) -> tuple[float, list[Array]]:
        if not isinstance(data, DenseData | WeightedData):
            return super().error_and_gradient(data, arrays)
        error, residual = self._residual(data, arrays)
        return error, self._adjoint(arrays, residual)

    def gramian(self, data: TensorData, arrays: Factors) -> Gramian:
        # For small cores the many little products below cost more than the few of the equivalent CP model.
        if not data.is_complete or len(self.cp_columns(arrays, self._carrier(arrays), 0)) <= _MAX_CP_COMPONENTS:
            return super().gramian(data, arrays)

        def product(changes: Factors) -> list[Array]:
            """Equation 27: the model's change is a sum of Tucker models, each with one array replaced."""
            parts = []
            for (core, factors), change in zip(self._terms(arrays), self._terms(changes), strict=True):
                parts.append(self._adjoint(arrays, change.core, factors))
                for axis, factor in enumerate(change.factors):
                    parts.append(self._adjoint(arrays, core, [*factors[:axis], factor, *factors[axis + 1 :]]))
            return [np.sum(each, axis=0) for each in zip(*parts, strict=True)]

        return product

    def local_gramians(self, arrays: Factors, densities: Factors) -> list[LocalGramian]:
        gramians = []
        for core, factors in self._terms(arrays):
            grams = [khatri_rao_gram([factor]) for factor in factors]
            for axis, density in enumerate(densities):
                weighted = multiply_axes(core, [gram.T for gram in grams], skip=axis)
                gramians.append(LocalGramian(density, [unfold(weighted, axis) @ unfold(core, axis).conj().T]))
            gramians.append(LocalGramian(self.gain**2 * densities[0].mean(), grams))
        return gramians

    def model(self, arrays: Factors, unit: float) -> TuckerModel | BlockTermModel:
        terms = [term._replace(core=term.core * unit) for term in self._terms(arrays)]
        return terms[0] if len(terms) == 1 else BlockTermModel(terms)
