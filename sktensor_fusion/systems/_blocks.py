"""A matrix whose rows come in blocks. Each block is a matrix of an ordinary structure."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from sktensor_fusion._forms._blocks._sharing import can_keep
from sktensor_fusion._lazy._pieces import Piece, summed
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.systems._dense import DenseDesign
from sktensor_fusion.systems._design import Design, Linearised, RowWeights
from sktensor_fusion.tensors._container import Span, StoredTensor
from sktensor_fusion.tensors._partitioned import PartitionedTensor, in_block


class BlockDesign(Design):
    is_in_memory = False

    def __init__(self, rows: PartitionedTensor, shape: Shape, make: Callable[[Span, StoredTensor], Design]) -> None:
        """``make`` gives the design of one block."""
        slabs = rows._slabs()
        self.shape, self.n_rows, self.dtype, self.nature = shape, len(rows), rows.dtype, slabs._nature
        self.n_stored, self.rows = math.prod(rows.shape), [span[0] for span in slabs._spans]
        self.parts = [block.then(in_block, make, span) for block, span in zip(slabs._blocks, slabs._spans, strict=True)]
        self._means: tuple[RowWeights, DenseDesign] | None = None

    def linearised(self, factors: Factors) -> Linearised:
        return _InBlocks(self, factors)

    def image(self, factors: Factors) -> Array:
        return summed([part.then(_image, own, factors) for part, own in zip(self.parts, self.rows, strict=True)])[0]

    def times(self, solutions: Array) -> Array:
        return summed([part.then(_times, own, solutions) for part, own in zip(self.parts, self.rows, strict=True)])[0]

    def adjoint_times(self, rows: Array) -> Array:
        return summed([part.then(_adjoint_times, rows[own]) for part, own in zip(self.parts, self.rows, strict=True)])[
            0
        ]

    def means(self, weights: RowWeights) -> DenseDesign:
        """Return the matrix of each block's mean row."""
        if self._means is None or self._means[0] is not weights:
            triples = zip(range(len(self.parts)), self.parts, self.rows, strict=True)
            found = summed([part.then(_mean, number, _within(weights, own).shares) for number, part, own in triples])[0]
            self._means = weights, DenseDesign(found.reshape(-1, *self.shape))
        return self._means[1]


class _InBlocks(Linearised):
    """A dense block's Jacobian is kept beside it, if there is room, so that a step reads the matrix once."""

    def __init__(self, design: BlockDesign, factors: Factors) -> None:
        self._design, self._factors = design, factors
        self._parts = [part.then(_linearised, factors) for part in design.parts]

    @cached_property
    def image(self) -> Array:
        design = self._design
        share = sum(factor.size for factor in self._factors[:-1]) / math.prod(design.shape)
        keeps = not design.nature.is_sparse and can_keep(share, design.n_stored, design.nature.is_persisted)
        parts = [part.then(_detached) for part in self._parts] if keeps else self._parts
        image, kept = summed(
            [part.then(_own_image, own) for part, own in zip(parts, design.rows, strict=True)], parts * keeps
        )
        self._parts = kept or parts
        return image

    def _total(self, work: Callable[..., Any], argument: Callable[[slice], object]) -> Any:
        pairs = zip(self._parts, self._design.rows, strict=True)
        return summed([part.then(work, own, argument(own)) for part, own in pairs])[0]

    def push(self, changes: Factors) -> Array:
        return self._total(_push, lambda own: changes)

    def pull(self, rows: Array) -> list[Array]:
        return self._total(_pull, rows.__getitem__)

    def local_gramians(self, weights: RowWeights, whole: bool) -> list[Array]:
        return self._second_moment(partial(_local_gramians, whole), weights)

    def gramian_matrix(self, weights: RowWeights) -> Array | None:
        return None if self._design.nature.is_sparse else self._second_moment(_gramian_matrix, weights)[0]

    def _second_moment(self, work: Callable[..., Any], weights: RowWeights) -> list[Array]:
        """With centring, it is that within the blocks plus that between their means, which cancels no digits."""
        within = self._total(work, partial(_within, weights))
        if weights.shares is None or self._design.nature.is_sparse:
            return within
        squares, shares = (
            np.add.reduceat(each, [own.start for own in self._design.rows])
            for each in (weights.roots**2, weights.shares)
        )
        between = work(
            slice(0), RowWeights(np.sqrt(squares), shares), self._design.means(weights).linearised(self._factors)
        )
        return list(map(np.add, within, between))


def _within(weights: RowWeights, own: slice) -> RowWeights:
    shares = None if weights.shares is None else weights.shares[own] / (weights.shares[own].sum() or 1)
    return RowWeights(weights.roots[own], shares)


def _columns(design: Design) -> Array | slice:
    return slice(None) if design.cells is None else np.asarray(np.ravel_multi_index(design.cells, design.shape))


def _times(own: slice, solutions: Array, design: Design) -> Piece:
    return Piece((own.start,), design.times(solutions[_columns(design)]))


def _adjoint_times(rows: Array, design: Design) -> Array:
    result = np.zeros((math.prod(design.shape), rows.shape[1]), np.result_type(rows, design.dtype))
    result[_columns(design)] = design.adjoint_times(rows)
    return result


def _mean(number: int, shares: Array, design: Design) -> Piece:
    return Piece((number,), _adjoint_times(shares[:, None], design).conj().T)


def _image(own: slice, factors: Factors, design: Design) -> Piece:
    return Piece((own.start,), design.image(factors))


def _linearised(factors: Factors, design: Design) -> Linearised:
    return design.linearised(factors)


def _detached(part: Linearised) -> Linearised:
    return part.detached()


def _own_image(own: slice, part: Linearised) -> Piece:
    return Piece((own.start,), part.image)


def _push(own: slice, changes: Factors, part: Linearised) -> Piece:
    return Piece((own.start,), part.push(changes))


def _pull(own: slice, rows: Array, part: Linearised) -> list[Array]:
    return part.pull(rows)


def _local_gramians(whole: bool, own: slice, weights: RowWeights, part: Linearised) -> list[Array] | None:
    return part.local_gramians(weights, whole)


def _gramian_matrix(own: slice, weights: RowWeights, part: Linearised) -> list[Array | None]:
    return [part.gramian_matrix(weights)]
