"""The equations of new samples in blocks, as a lazy value."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sktensor_fusion._forms._blocks import _work
from sktensor_fusion._forms._in_memory import stored_form
from sktensor_fusion._lazy._pieces import Piece, add, whole
from sktensor_fusion._lazy._running import in_tree
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._container import Span, StoredTensor
from sktensor_fusion.tensors._partitioned import PartitionedTensor, in_block


class SampleEquations(NamedTuple):
    """All that solving for scores asks of data, for one set of loadings."""

    equations: NormalEquations
    known: Array
    dtype: np.dtype

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        return self.equations

    def slice_density(self, axis: int) -> Array:
        """Only whether it is 0 has a meaning."""
        return self.known


def lazy_equations(tensor: PartitionedTensor, units: Units, loadings: Factors) -> Lazy:
    parts = [
        block.then(in_block, partial(_of_block, units, _work.cut([None, *loadings], span)), span)
        for block, span in zip(tensor._blocks, tensor._spans, strict=True)
    ]
    return in_tree(parts, add)[0].then(_assembled, tensor.dtype)


def _of_block(units: Units, factors: Factors, span: Span, block: StoredTensor) -> tuple[Piece, ...]:
    form = stored_form(block, units)[0]
    return *_work.row_equations(0, span, factors, form), _work.rows(span, 0, form.slice_density(0))


def _assembled(dtype: np.dtype, total: Sequence[Piece]) -> SampleEquations:
    grams, rhs, known = whole(total)
    shared = grams[0] if np.all(grams == grams[0]) else grams  # Then one factorisation serves all samples.
    return SampleEquations(NormalEquations(shared, rhs, float(np.finfo(dtype).eps)), known, dtype)
