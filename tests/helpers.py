"""Data and comparisons that many tests share."""

import tracemalloc

import numpy as np
import xarray

from sktensor_fusion import BlockTermModel, IncompleteTensor, SparseTensor, TuckerModel
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion.constraints._resolve import constraints_by_axis, resolve
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.tensors._reading import check_tensor

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]


def normal(shape, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def random_factors(shape, rank, dtype=float, seed=0):
    return [normal((size, rank), dtype, (seed, axis, 1)) for axis, size in enumerate(shape)]


def dense(factors):
    """The CP tensor by einsum, independently of the kernels."""
    order = len(factors)
    return np.einsum(*(item for n, factor in enumerate(factors) for item in (factor, [n, order])), range(order))


def einsum_mttkrp(tensor, factors, axis):
    order = tensor.ndim
    others = (item for n, factor in enumerate(factors) if n != axis for item in (factor.conj(), [n, order]))
    return np.einsum(tensor, range(order), *others, [axis, order])


def planted(shape=(8, 7, 6), rank=2, noise=0.0, dtype=float, seed=0, nonnegative=False, repeats=1):
    """With ``repeats``, each column of axis 0 serves that many components, which makes block terms."""
    first, *others = random_factors(shape, rank * repeats, dtype, seed)
    factors = [np.repeat(first[:, :rank], repeats, axis=1), *others]
    if nonnegative:  # Rows that belong to one component alone keep it from rotating.
        factors = [np.abs(f) * (np.eye(*f.shape) + (np.arange(len(f)) >= rank)[:, None]) for f in factors]
    X = dense(factors)
    return X + (noise * X.std() * normal(shape, dtype, (seed, 99))).astype(dtype)


def block_terms(shape, ranks, dtype=float, seed=0):
    def term(number, own):
        factors = [normal(size, dtype, (seed, number, axis)) for axis, size in enumerate(zip(shape, own, strict=True))]
        return TuckerModel(normal(own, dtype, (seed, number, 99)), factors)

    return BlockTermModel([term(*each) for each in enumerate(ranks)])


def hidden_cells(shape, share, seed=0):
    return np.random.default_rng((seed, 7)).random(shape) < share


def with_gaps(X, share=0.3, seed=0):
    return np.where(hidden_cells(X.shape, share, seed), np.nan, X).astype(X.dtype)


def as_incomplete(X, weights=None):
    """List the known cells, in shuffled order."""
    coords = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(X))).T
    return IncompleteTensor(coords, X[tuple(coords)], X.shape, None if weights is None else weights[tuple(coords)])


def as_sparse(X):
    return SparseTensor(np.nonzero(X), X[X != 0], X.shape)


def to_array(X):
    return X.to_dense() if hasattr(X, "to_dense") else np.ma.filled(X, np.nan)


def make_problem(X, rank, constraints=None, alpha=0.0):
    data, _ = as_data(check_tensor(X))
    by_axis = constraints_by_axis(constraints, len(data.shape))
    return CPProblem(data, resolve(by_axis, data.shape, rank, data.dtype.kind == "c"), alpha)


def assert_close(actual, expected, tolerance=1e-10):
    """Equal shapes and gaps, and no difference beyond a share of the largest expected magnitude."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected)))


def assert_never_rises(losses):
    assert np.all(np.diff(losses) <= 1e-10 * np.asarray(losses[:-1]) + 1e-15)


def tolerance_of(dtype):
    return 1e3 * np.finfo(dtype).eps


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def labelled(X):
    """Named samples and antigens, and numbered days, none of them in sorted order."""
    labels = [[f"s{n}" for n in range(len(X), 0, -1)], list("gfedcbazyx")[: X.shape[1]], 10.0 - np.arange(X.shape[2])]
    return xarray.DataArray(X, dict(zip(("sample", "antigen", "day"), labels, strict=True)), name="level")


def scrambled(X):
    """The same labelled data, with its axes and all labels but the samples' in another order."""
    return X.roll(antigen=2, day=3, roll_coords=True).transpose("day", "sample", "antigen")
