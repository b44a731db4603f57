"""Planted CP problems, after sections 5.3.1 and 5.4.1 of Acar, Dunlavy, Kolda and Mørup (2011)."""

import math
from typing import Any

import numpy as np

from sktensor_fusion._capacity import require_dense, require_memory
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import (
    check_axis,
    check_flag,
    check_integer,
    check_number,
    check_option,
    check_random_state,
    check_shape,
)
from sktensor_fusion.datasets._gaps import GAPS, known_cells
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import column_norms, khatri_rao_gram
from sktensor_fusion.models import CPModel
from sktensor_fusion.tensors import IncompleteTensor


def make_cp(
    shape: Shape,
    rank: int,
    *,
    weights: Any = None,
    baseline: float = 0.0,
    noise: float = 0.0,
    outliers: float = 0.0,
    outlier_size: float = 20.0,
    collinearity: float | None = None,
    missing: float = 0.0,
    gaps: str = "random",
    fibre_axis: int | None = None,
    nonnegative: bool = False,
    incomplete: bool = False,
    dtype: Any = np.float64,
    random_state: Seed = None,
) -> tuple[Array | IncompleteTensor, CPModel]:
    """Generate a tensor from random unit-norm factors, with a baseline, noise, outliers and gaps.

    Parameters
    ----------
    shape : tuple of int
    rank : int
    weights : array of shape (rank,), optional
        The positive norms of the components, which together are the signal. By default all are 1.
    baseline : float, default=0
        A constant that is added to every cell, as a multiple of the signal's root mean square.
    noise : float, default=0
        The norm of the Gaussian noise, as a share of the signal's norm.
    outliers : float, default=0
        The share of cells, rounded down, that gets a gross error of either sign. Gaps may hide some of them.
    outlier_size : float, default=20
        Those errors are from 0.5 to 1.5 times this multiple of the signal's root mean square.
    collinearity : float, optional
        The exact cosine, from 0 to 1, between any two columns of each factor. By default columns are
        independent normal draws.
    missing : float, default=0
        The share of cells, fibres or blocks that is hidden, rounded down. Every slice keeps at least one cell.
    gaps : {"random", "band", "blocks"}, default="random"
        ``"band"`` hides the cells around the diagonal of the last two axes, the same in every sample. ``"blocks"``
        cuts each axis into five ranges, and hides whole blocks of that grid at random.
    fibre_axis : int, optional
        Hide whole fibres along this axis instead of single cells. ``gaps`` then lays them out over the other axes.
    nonnegative : bool, default=False
        Take the absolute values of the factors.
    incomplete : bool, default=False
        Return an `IncompleteTensor`. The dense tensor is then never formed, and ``noise`` and ``outliers``
        refer to the known cells.
    dtype : float32, float64, complex64 or complex128, default=float64
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    X : array with NaN in the hidden cells, or IncompleteTensor
    model : CPModel
        The tensor without noise or outliers. A baseline is one more component, the last.

    Examples
    --------
    >>> import numpy as np
    >>> X, model = make_cp((10, 8, 5), 2, noise=0.1, missing=0.25, random_state=0)
    >>> int(np.isnan(X).sum()), model.rank
    (100, 2)
    >>> X, model = make_cp((10, 8, 5), 2, weights=[1, 0.01], baseline=100, missing=0.2, gaps="band", random_state=0)
    >>> int(np.isnan(X).sum()), model.rank
    (80, 3)
    """
    shape, dtype, rng = check_shape(shape), np.dtype(dtype), check_random_state(random_state)
    check_integer("rank", rank)
    weights = _check_weights(weights, rank)
    check_number("baseline", baseline)
    check_number("noise", noise)
    check_number("outliers", outliers, maximum=1)
    check_number("outlier_size", outlier_size)
    check_option("gaps", gaps, GAPS)
    check_number("missing", missing, maximum=1)
    check_flag("nonnegative", nonnegative)
    check_flag("incomplete", incomplete)
    if dtype.char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128; got {dtype}.")
    if nonnegative and (collinearity is not None or dtype.kind == "c"):
        raise ValueError("nonnegative=True cannot be combined with collinearity or a complex dtype.")
    if collinearity is not None:
        check_number("collinearity", collinearity, maximum=1)
        if rank > min(shape):
            raise ValueError(f"collinearity needs every axis to be at least rank={rank} long; got shape {shape}.")
    if fibre_axis is not None:
        fibre_axis = check_axis("fibre_axis", fibre_axis, len(shape))

    if incomplete:
        require_memory(
            (1 - missing) * math.prod(shape) * len(shape), np.dtype(np.int32), "The known cells", "Raise missing."
        )
    else:
        require_dense(shape, dtype, "Pass incomplete=True, with a high share missing.")

    factors = [_factor(size, rank, collinearity, dtype, rng) for size in shape]
    if nonnegative:
        factors = [np.abs(factor) for factor in factors]
    signal = CPModel(weights.astype(np.finfo(dtype).dtype), factors)
    typical = math.sqrt((weights @ khatri_rao_gram(factors) @ weights).real / math.prod(shape))

    def observed(values: Array) -> Array:
        values = _add_noise(values, noise, rng)
        values += baseline * typical
        return _add_outliers(values, outliers, outlier_size * typical, rng)

    model = _with_constant(signal, baseline * typical) if baseline else signal
    if incomplete:
        coords = known_cells(shape, missing, gaps, fibre_axis, rng)
        return IncompleteTensor(coords, observed(signal.at(coords)), shape), model
    X = observed(signal.to_dense())
    if missing:
        hidden = np.ones(shape, bool)
        hidden[tuple(known_cells(shape, missing, gaps, fibre_axis, rng))] = False
        X[hidden] = np.nan
    return X, model


def _check_weights(weights: Any, rank: int) -> Array:
    if weights is None:
        return np.ones(rank)
    if np.ndim(weights) != 1 or len(weights) != rank:
        raise ValueError(f"weights must hold one number for each of the rank={rank} components; got {weights!r}.")
    checked = np.asarray(weights)
    if checked.dtype.kind not in "iuf" or not np.all((checked > 0) & np.isfinite(checked)):
        raise ValueError(f"weights must be positive and finite; got {weights!r}.")
    return checked.astype(float)


def _with_constant(model: CPModel, constant: float) -> CPModel:
    """Append the component that has this value in every cell."""
    weight = np.array(constant * math.sqrt(math.prod(model.shape)), model.weights.dtype)
    factors = [np.pad(factor, ((0, 0), (0, 1)), constant_values=len(factor) ** -0.5) for factor in model.factors]
    return CPModel(np.append(model.weights, weight), factors)


def _normal(shape: Shape, dtype: np.dtype, rng: np.random.Generator) -> Array:
    if dtype.kind == "c":
        return rng.standard_normal((*shape, 2), np.finfo(dtype).dtype).view(dtype)[..., 0]
    return rng.standard_normal(shape, dtype)


def _factor(size: int, rank: int, cosine: float | None, dtype: np.dtype, rng: np.random.Generator) -> Array:
    columns = _normal((size, rank), dtype, rng)
    if cosine is None:
        return columns / column_norms(columns)
    # The square root of the matrix with 1 on its diagonal and the cosine elsewhere.
    across, along = math.sqrt(1 - cosine), math.sqrt(1 + (rank - 1) * cosine)
    return (np.linalg.qr(columns)[0] @ (across * np.eye(rank) + (along - across) / rank)).astype(dtype)


def _add_noise(signal: Array, level: float, rng: np.random.Generator) -> Array:
    if level:
        noise = _normal(signal.shape, signal.dtype, rng)
        noise *= level * math.sqrt(sum_of_squares(signal) / sum_of_squares(noise))
        signal += noise
    return signal


def _add_outliers(values: Array, share: float, size: float, rng: np.random.Generator) -> Array:
    if share:
        cells = rng.choice(values.size, math.floor(round(share * values.size, 6)), replace=False)
        signs = np.sign(_normal(cells.shape, values.dtype, rng))
        values.flat[cells] += signs * size * rng.uniform(0.5, 1.5, len(cells))
    return values
