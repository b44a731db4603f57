"""Products of complete blocks with one factor, which stay beside the blocks and spare later passes."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sktensor_fusion._forms._blocks import _work
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._lazy._pieces import Piece, summed
from sktensor_fusion._lazy._running import has_cluster
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._mttkrp import Contraction
from sktensor_fusion.kernels._unfolding import Projector, in_memory_order
from sktensor_fusion.tensors._container import Span

_MAX_SHARE, _MAX_LOCAL_CELLS = 0.25, 2**24


def can_keep(share: float, cells: int, is_persisted: bool) -> bool:
    """Whether there is room for this share of the data's size. A cluster can spill it; this process cannot."""
    return share <= _MAX_SHARE and (is_persisted or share * cells <= _MAX_LOCAL_CELLS or has_cluster())


class SharedProducts:
    """A sweep over N axes reads the data N / (N − 1) times. As in a `DimensionTree`, change is detected by identity."""

    def __init__(self, forms: list[Lazy], chunks: Sequence[Shape], spans: list[Span], is_persisted: bool) -> None:
        self._forms, self._chunks, self._spans, self._is_stored = forms, chunks, spans, is_persisted
        self._axis, self._matrix = 0, np.empty(0)
        self._products: list[Lazy] = []

    def mttkrp(self, factors: Factors, axis: int) -> Array | None:
        """Return None if no product would be small enough to keep."""
        return self._total(partial(_mttkrp, axis), _work.but(factors, axis), axis)

    def project(self, bases: Mapping[int, Array]) -> Array | None:
        matrices = [bases.get(axis) for axis in range(len(self._chunks))]
        left_out = [axis for axis, matrix in enumerate(matrices) if matrix is None]
        return self._total(_projection, matrices, left_out[-1]) if left_out else None

    def _total(self, finish: Callable[..., Piece], matrices: list[Any], left_out: int) -> Array | None:
        is_new = matrices[self._axis] is not self._matrix
        if is_new:
            # In a sweep, the axis before the one left out is the last to change again.
            order, cells = len(matrices), math.prod(map(sum, self._chunks))
            axes = [axis for back in range(1, order) if matrices[axis := (left_out - back) % order] is not None]
            shares = {n: matrices[n].shape[1] * len(self._chunks[n]) / len(matrices[n]) for n in axes}
            chosen = next((n for n in axes if can_keep(shares[n], cells, self._is_stored)), None)
            if chosen is None or order == 2:
                return None
            # The old products are freed before their successors are made.
            self._axis, self._matrix, self._products = chosen, np.empty(0), []
        pairs = zip(self._forms, self._spans, strict=True)
        products = self._products or [
            f.then(_contracted, self._axis, matrices[self._axis][s[self._axis]]) for f, s in pairs
        ]
        others = _work.but(matrices, self._axis)
        parts = [
            each.then(finish, span, _work.cut(others, span)) for each, span in zip(products, self._spans, strict=True)
        ]
        result, kept = summed(parts, products if is_new else ())
        self._matrix, self._products = matrices[self._axis], kept or products
        return result


def _contracted(axis: int, matrix: Array, form: DenseData) -> Contraction:
    return Contraction.over(*in_memory_order(form.values), {axis: matrix})


def _mttkrp(axis: int, span: Span, factors: Factors, product: Contraction) -> Piece:
    return _work.rows(span, axis, product.mttkrp(factors, axis))


def _projection(span: Span, bases: Sequence[Array | None], product: Contraction) -> Piece:
    (axis,) = set(range(len(span))) - set(product.kept)
    sizes = [span[n].stop - span[n].start for n in product.kept]
    tensor = product.values.reshape(-1, *sizes).transpose(np.argsort([axis, *product.kept]))
    start = tuple(own.start if bases[n] is None and n != axis else 0 for n, own in enumerate(span))
    return Piece(start, Projector(tensor).project({n: basis for n, basis in enumerate(bases) if basis is not None}))
