"""The form of data in blocks. Each is data of an ordinary form, and gets the rows of the factors that it needs."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from sktensor_fusion._forms._blocks import _work
from sktensor_fusion._forms._blocks._sharing import SharedProducts
from sktensor_fusion._forms._blocks._sketch import sketched_bases
from sktensor_fusion._forms._complete import complete_equations, complete_gramian, complete_gramian_matrix
from sktensor_fusion._forms._holdout import FOLDS
from sktensor_fusion._forms._partial import has_cheap_gramian_matrix
from sktensor_fusion._forms._protocol import Extent, HeldOut, InputData, Solutions, TensorData
from sktensor_fusion._lazy._pieces import summed
from sktensor_fusion._lazy._running import compute
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._equations import Gramian, NormalEquations
from sktensor_fusion.kernels._products import without
from sktensor_fusion.kernels._subspace import mlsvd
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._container import Span
from sktensor_fusion.tensors._partitioned import PartitionedTensor, in_block


class Partition(NamedTuple):
    chunks: tuple[Shape, ...]
    spans: list[Span]
    is_persisted: bool


def as_block_data(tensor: PartitionedTensor, units: Units | None = None) -> tuple["BlockData", Units]:
    """Read the data once, to learn what it is. Only if its magnitude is extreme is it read again."""
    partition, blocks = Partition(tensor.chunks, tensor._spans, tensor._nature.is_persisted), tensor._blocks
    converted = [
        block.then(in_block, partial(_work.converted, units), span)
        for block, span in zip(blocks, partition.spans, strict=True)
    ]
    summaries = compute([each.then(_work.summary_of_converted) for each in converted])[0]
    if units is None:
        found = [(each.units, each.sum_of_squares, each.n_known) for each in summaries]
        units = Units(
            max((own.value for own, total, _ in found if total), default=1.0),
            max((own.weight for own, _, count in found if count), default=1.0),
        )
        if any(own != units for own, _, count in found if count):
            return as_block_data(tensor, units)
    if all(each.is_plain for each in summaries):  # Nothing has to be checked or converted again.
        forms = [block.then(_work.plain, each.sum_of_squares) for block, each in zip(blocks, summaries, strict=True)]
    else:
        forms = _kept([each.then(_work.item, 0) for each in converted], partition)
    return BlockData(forms, partition, summaries), units


def _kept(forms: list[Lazy], partition: Partition) -> list[Lazy]:
    return compute([], forms)[1] if partition.is_persisted else forms


class BlockData(InputData):
    is_in_memory = False

    def __init__(self, forms: list[Lazy], partition: Partition, summaries: Sequence[_work.Summary]) -> None:
        self._forms, self._partition, self._summaries = forms, partition, summaries
        self.shape, self.dtype = tuple(map(sum, partition.chunks)), np.result_type(*(each.dtype for each in summaries))
        self.sum_of_squares = math.fsum(each.sum_of_squares for each in summaries)
        self.n_known, self.n_stored = sum(each.n_known for each in summaries), sum(each.n_stored for each in summaries)
        self.is_complete, self.is_dense = (
            all(each.is_complete for each in summaries),
            all(each.is_dense for each in summaries),
        )
        self._densities = [np.full(size, float(self.is_complete)) for size in self.shape]
        for span, summary in [] if self.is_complete else zip(partition.spans, summaries, strict=True):
            shares = [(own.stop - own.start) / size for own, size in zip(span, self.shape, strict=True)]
            for axis, own in enumerate(summary.densities or [np.ones(1)] * len(span)):
                self._densities[axis][span[axis]] += own * math.prod(without(shares, axis))
        self.density = float(self._densities[0].mean())
        self._shared = SharedProducts(forms, *partition) if self.is_dense else None
        self._bases: dict[int, list[Array]] = {}

    @property
    def resolution(self) -> float:
        return max(each.resolution for each in self._summaries)

    def for_one_run(self) -> Self:
        twin = copy.copy(self)
        twin._shared = self._shared and SharedProducts(self._forms, *self._partition)
        return twin

    def total(self, work: Callable[..., Any], *lists: Sequence[Array | None], forms: list[Lazy] | None = None) -> Any:
        """Make one pass, and add up ``work(span, *lists cut to the span, form)``. A list has an array for each axis."""
        pairs = zip(forms or self._forms, self._partition.spans, strict=True)
        return summed([form.then(work, span, *(_work.cut(each, span) for each in lists)) for form, span in pairs])[0]

    def slice_density(self, axis: int) -> Array:
        return self._densities[axis]

    def mttkrp(self, factors: Factors, axis: int) -> Array:
        shared = self._shared.mttkrp(factors, axis) if self._shared else None
        return self.total(partial(_work.mttkrps, [axis]), _work.but(factors, axis))[0] if shared is None else shared

    def project(self, bases: Mapping[int, Array]) -> Array:
        shared = self._shared.project(bases) if self._shared else None
        return (
            self.total(_work.projection, [bases.get(n) for n in range(len(self.shape))]) if shared is None else shared
        )

    def normal_equations(self, factors: Factors, axis: int) -> NormalEquations:
        if self.is_complete:
            return complete_equations(self, factors, axis)
        grams, rhs = self.total(partial(_work.row_equations, axis), _work.but(factors, axis))
        return NormalEquations(grams, rhs, self.eps)

    def error_and_gradient(self, factors: Factors) -> tuple[float, list[Array]]:
        error, gradient = self.total(_work.error_and_gradient, factors)
        return error, gradient

    def gramian(self, factors: Factors) -> Gramian:
        return complete_gramian(factors) if self.is_complete else partial(self.total, _work.gramian_product, factors)

    def gramian_matrix(self, factors: Factors) -> Array | None:
        if self.is_complete:
            return complete_gramian_matrix(factors)
        is_small = has_cheap_gramian_matrix(self, factors)
        return self.total(partial(_work.gramian_matrix, self.shape), factors) if is_small else None

    def sample_errors(self, factors: Factors, inverse_gram: Array | None = None) -> Array:
        is_by_sample, nothing = inverse_gram is not None and inverse_gram.ndim == 3, [None] * (len(factors) - 1)
        shared, own = (None, inverse_gram) if is_by_sample else (inverse_gram, None)
        return self.total(partial(_work.sample_errors, shared), factors, [own, *nothing])

    def left_out_errors(self, factors: Factors, solutions: Solutions) -> Array:
        by_axis: list[Any] = [solutions, *[None] * (len(factors) - 1)]
        return self.total(_work.left_out_errors, factors, by_axis)

    def extent(self) -> Extent:
        return Extent.around(compute([form.then(_work.extent) for form in self._forms])[0])

    def _leading(self, count: int) -> list[Array]:
        if count not in self._bases:
            whole_axes = [n for n, own in enumerate(self._partition.chunks) if len(own) == 1 and not self.is_dense]
            self._bases[count] = sketched_bases(self.total, self.shape, count, whole_axes)
        return self._bases[count]

    def subspace(self, axis: int, count: int, rng: np.random.Generator) -> Array:
        return self._leading(max(count, *self._bases, 0))[axis][:, :count]

    def compress(self, ranks: Sequence[int], rng: np.random.Generator) -> tuple[Array | None, list[Array]]:
        spans = self._leading(max(ranks) + 2 * self.is_dense)
        if not self.is_dense:
            return super().compress(ranks, rng)
        core, turns = mlsvd(self.project(dict(enumerate(spans))), [rank + 2 for rank in ranks], None)
        return core, list(map(np.matmul, spans, turns.values()))

    def with_unit_axis(self) -> TensorData:
        chunks, spans, is_persisted = self._partition
        partition = Partition((*chunks, (1,)), [(*span, slice(0, 1)) for span in spans], is_persisted)
        forms = [form.then(_work.with_unit_axis) for form in self._forms]
        summaries = [
            each._replace(densities=each.densities and [*each.densities, each.densities[0].mean()])
            for each in self._summaries
        ]
        return BlockData(forms if self.is_dense else _kept(forms, partition), partition, summaries)

    def residual(self, factors: Factors) -> TensorData | None:
        if self.is_complete and not self.is_dense:
            return None
        pairs = zip(self._forms, self._partition.spans, strict=True)
        return self._derived([form.then(_work.residual, span, _work.cut(factors, span)) for form, span in pairs])

    def tempered(self) -> TensorData:
        """Each block has its own median."""
        if math.isclose(self.density * self.size, self.n_known):  # There are only gaps.
            return self
        return self._derived(_kept([form.then(_work.tempered) for form in self._forms], self._partition))

    def _derived(self, forms: list[Lazy]) -> "BlockData":
        summaries = compute([form.then(_work.summary) for form in forms])[0]
        return BlockData(forms, self._partition, summaries)

    def holdouts(self, rng: np.random.Generator) -> Iterator[tuple[TensorData, HeldOut]]:
        """Each block draws its own cells, anew for each split."""
        for seeds in islice(iter(lambda: rng.integers(2**63, size=len(self._forms)).tolist(), None), FOLDS):
            splits = _kept(
                [form.then(_work.split, seed) for form, seed in zip(self._forms, seeds, strict=True)], self._partition
            )
            summaries, totals, counts = zip(
                *compute([each.then(_work.summary_of_split) for each in splits])[0], strict=True
            )
            if sum(counts):
                error = partial(self.total, _work.held_out_error, forms=splits)
                train = BlockData([each.then(_work.item, 0) for each in splits], self._partition, summaries)
                yield train, HeldOut(error, sum(totals), sum(counts))
