"""The terms of a structured objective. Each is a function of a few nodes of a graph."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sktensor_fusion._fit._penalty import Penalty
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.constraints._graph import Node
from sktensor_fusion.constraints._structure import LinearStructure
from sktensor_fusion.kernels._equations import Gramian
from sktensor_fusion.kernels._products import column_norms, real_inner, squared_magnitude
from sktensor_fusion.models._maps import LocalGramian, ModelMap


@dataclass
class Term(ABC):
    """It adds ``weight · value`` to the loss. Derivatives are those of half the value."""

    nodes: Sequence[Node]
    weight: float

    @abstractmethod
    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        """Return the value, and a gradient for each node."""

    @abstractmethod
    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        """Approximate `gramian` for each node on its own."""

    def gramian(self, arrays: Factors) -> Gramian:
        gramians = self.local_gramians(arrays)
        return lambda changes: [local.apply(change) for local, change in zip(gramians, changes, strict=True)]


@dataclass
class DataTerm(Term):
    """The squared error of a decomposition."""

    data: TensorData
    model: ModelMap

    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        return self.model.error_and_gradient(self.data, arrays)

    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        return self.model.local_gramians(
            arrays, [self.data.slice_density(axis)[:, None] for axis in range(self.model.order)]
        )

    def gramian(self, arrays: Factors) -> Gramian:
        return self.model.gramian(self.data, arrays)


@dataclass
class QuadraticTerm(Term):
    """``Σ scale · ‖x − centre‖²`` or ``Σ xᴴ roughness x``, over the columns."""

    roughness: scipy.sparse.csr_array | None = None
    centre: Array | float = 0.0
    scale: Array | float = 1.0

    def _times(self, array: Array) -> Array:
        return self.scale * array if self.roughness is None else self.roughness @ array

    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        offset = arrays[0] - self.centre
        return real_inner(offset, self._times(offset)), [self._times(offset)]

    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        if self.roughness is not None:
            return [LocalGramian(self.roughness.diagonal()[:, None])]
        return [LocalGramian(1.0, [np.diag(self.scale)]) if np.ndim(self.scale) else LocalGramian(self.scale)]

    def gramian(self, arrays: Factors) -> Gramian:
        return lambda changes: [self._times(changes[0])]


class SignedParts(LinearStructure):
    """A real array as its positive part less its negative part, on which `L1Term` is linear."""

    def variable_shape(self, shape: Shape) -> Shape:
        return 2, *shape

    def expand(self, z: Array) -> Array:
        return z[0] - z[1]

    def adjoint(self, z: Array, dx: Array) -> Array:
        return np.array([dx, -dx])

    def guess(self, target: Array, rng: np.random.Generator) -> Array:
        return np.maximum([target, -target], 0)


@dataclass
class L1Term(Term):
    """``Σ |x|``, or with ``per_norm`` each column's sum over its norm.

    If there is a second node, its entries are nonnegative and add up to ``|x|`` along any extra first axis. The
    term is then smooth, and the bounds on that node give exact zeros. Otherwise the corner at 0 is rounded off.
    """

    per_norm: bool = False

    def _magnitudes(self, x: Array) -> Array:
        return np.sqrt(squared_magnitude(x) + 1e-10 * (np.mean(squared_magnitude(x)) or 1))

    def _divisors(self, x: Array) -> Array | float:
        return np.maximum(column_norms(x), 1e-100) if self.per_norm else 1.0

    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        x, divisors = arrays[0], self._divisors(arrays[0])
        if len(arrays) == 2:
            magnitudes, gradients = arrays[1], [np.zeros_like(x), np.broadcast_to(0.5 / divisors, arrays[1].shape)]
        else:
            magnitudes = self._magnitudes(x)
            gradients = [x / magnitudes / (2 * divisors)]
        values = magnitudes.reshape(-1, x.shape[-1]).sum(axis=0) / divisors
        if self.per_norm:
            gradients[0] = gradients[0] - x * values / (2 * divisors**2)
        return float(values.sum()), gradients

    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        if len(arrays) == 2:
            return [LocalGramian(0.0), LocalGramian(0.0)]
        return [LocalGramian(0.5 / (self._magnitudes(arrays[0]) * self._divisors(arrays[0])))]


@dataclass
class ComponentRidgeTerm(Term):
    """The ridge of a CP problem."""

    penalty: Penalty

    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        return self.penalty.value(arrays), self.gramian(arrays)(arrays)

    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        return [LocalGramian(1.0, [np.diag(self.penalty.on_axis(arrays, axis).ridge)]) for axis in range(len(arrays))]
