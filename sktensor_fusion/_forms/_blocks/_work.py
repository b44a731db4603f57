"""What is done to one block. These run on the workers, and return no more than the rows of a factor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._in_memory import stored_form
from sktensor_fusion._forms._protocol import Extent, HeldOut, InputData, Solutions, TensorData
from sktensor_fusion._lazy._pieces import Piece
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._container import Span, StoredTensor
from sktensor_fusion.tensors._gridded import DenseTensor

Split = tuple[TensorData, HeldOut | None]


class Summary(NamedTuple):
    dtype: np.dtype
    sum_of_squares: float
    n_known: int
    n_stored: int
    resolution: float
    is_complete: bool
    is_dense: bool
    densities: list[Array] | None
    """None if all are 1."""
    units: Units = Units()
    is_plain: bool = False
    """Whether the block is an array that can be used as it is."""


def cut(arrays: Sequence[Any], span: Span) -> list[Any]:
    return [None if array is None else array[own] for array, own in zip(arrays, span, strict=True)]


def but(factors: Factors, axis: int) -> list[Array | None]:
    """Leave out a factor that is not read, so that it is not sent."""
    return [None if other == axis else factor for other, factor in enumerate(factors)]


def filled(factors: Sequence[Array | None], shape: Shape) -> list[Array]:
    like = next(factor for factor in factors if factor is not None)
    return [np.zeros((n, like.shape[1]), like.dtype) if f is None else f for f, n in zip(factors, shape, strict=True)]


def rows(span: Span, axis: int, array: Array) -> Piece:
    return Piece((span[axis].start,), array)


def item(index: int, items: Sequence[Any]) -> Any:
    return items[index]


def converted(units: Units | None, span: Span, block: StoredTensor) -> tuple[InputData, Units, bool]:
    return *stored_form(block, units), isinstance(block, DenseTensor)


def plain(total: float, block: Any) -> DenseData:
    """An earlier pass has checked the block, and found its sum of squares."""
    return DenseData(block.values if isinstance(block, DenseTensor) else as_floating("X", block), total)


def summary(form: TensorData) -> Summary:
    densities = None if form.is_complete else [form.slice_density(axis) for axis in range(len(form.shape))]
    counts = form.sum_of_squares, form.n_known, form.n_stored
    return Summary(form.dtype, *counts, form.resolution, form.is_complete, form.is_dense, densities)


def summary_of_converted(found: tuple[InputData, Units, bool]) -> Summary:
    form, units, is_array = found
    return summary(form)._replace(units=units, is_plain=is_array and form.is_dense and units.value == 1)


def with_unit_axis(form: TensorData) -> TensorData:
    return form.with_unit_axis()


def extent(form: InputData) -> Extent:
    return form.extent()


def residual(span: Span, factors: Factors, form: TensorData) -> TensorData | None:
    return form.residual(factors)


def tempered(form: TensorData) -> TensorData:
    return form.tempered()


def split(seed: int, form: InputData) -> Split:
    return form.one_holdout(np.random.default_rng(seed)) or (form, None)


def summary_of_split(found: Split) -> tuple[Summary, float, int]:
    train, held = found
    return summary(train), held.sum_of_squares if held else 0.0, held.n_known if held else 0


def held_out_error(span: Span, factors: Factors, found: Split) -> float:
    return found[1].squared_error(factors) if found[1] else 0.0


def mttkrps(axes: Sequence[int], span: Span, factors: Factors, form: TensorData) -> list[Piece]:
    own, factors = form.for_one_run(), filled(factors, form.shape)
    return [rows(span, axis, own.mttkrp(factors, axis)) for axis in axes]


def projection(span: Span, bases: Sequence[Array | None], form: TensorData) -> Piece:
    start = tuple(own.start if basis is None else 0 for own, basis in zip(span, bases, strict=True))
    return Piece(start, form.for_one_run().project({n: basis for n, basis in enumerate(bases) if basis is not None}))


def row_equations(axis: int, span: Span, factors: Factors, form: TensorData) -> tuple[Piece, Piece]:
    gram, rhs, _ = form.for_one_run().normal_equations(filled(factors, form.shape), axis)
    return rows(span, axis, np.broadcast_to(gram, (*rhs.shape, rhs.shape[1]))), rows(span, axis, rhs)


def error_and_gradient(span: Span, factors: Factors, form: TensorData) -> tuple[float, list[Piece]]:
    error, gradient = form.for_one_run().error_and_gradient(factors)
    return error, [rows(span, *each) for each in enumerate(gradient)]


def gramian_product(span: Span, factors: Factors, directions: Factors, form: TensorData) -> list[Piece]:
    return [rows(span, *each) for each in enumerate(form.gramian(factors)(directions))]


def gramian_matrix(shape: Shape, span: Span, factors: Factors, form: TensorData) -> Array:
    rank, ends = factors[0].shape[1], np.cumsum([0, *shape])
    own = np.concatenate(
        [np.arange(rank * (end + s.start), rank * (end + s.stop)) for end, s in zip(ends, span, strict=False)]
    )
    matrix = np.zeros((rank * ends[-1],) * 2, factors[0].dtype)
    if form.n_known:
        matrix[np.ix_(own, own)] = form.gramian_matrix(factors)
    return matrix


def sample_errors(shared: Array | None, span: Span, factors: Factors, own: Factors, form: InputData) -> Piece:
    return rows(span, 0, form.sample_errors(factors, shared if own[0] is None else own[0]))


def left_out_errors(span: Span, factors: Factors, by_axis: Sequence[Solutions], form: InputData) -> Piece:
    return rows(span, 0, form.left_out_errors(factors, by_axis[0]))
