"""Every form of data against the same dense formulas."""

import numpy as np
import pytest

from sktensor_fusion._forms import _sparse
from sktensor_fusion._forms._dense import DenseData, WeightedData
from sktensor_fusion._forms._entrywise import EntryData
from sktensor_fusion._forms._holdout import assign_folds
from sktensor_fusion._forms._sparse import SparseData, SparseOutsideGrid
from sktensor_fusion.kernels._solve import generalised_inverse
from sktensor_fusion.tensors._cells import Cells
from tests.helpers import (
    as_incomplete,
    assert_close,
    dense,
    einsum_mttkrp,
    hidden_cells,
    make_problem,
    normal,
    planted,
    random_factors,
    with_gaps,
)

SHAPE = (6, 5, 4)


def sparse_data(values):
    return SparseData(np.array(np.nonzero(values)), values[values != 0], values.shape)


def build(kind, dtype):
    """Return a form, and the dense values and weights that it stands for."""
    values = normal(SHAPE, dtype) * hidden_cells(SHAPE, 0.7, 1)
    if kind in ("dense", "sparse"):
        return (DenseData if kind == "dense" else sparse_data)(values), values, np.ones(SHAPE)
    if kind == "block":
        block = [np.arange(size) % 2 == 0 for size in SHAPE]
        weights = 1 - dense([1.0 * mask[:, None] for mask in block])
        return SparseOutsideGrid(sparse_data(values * weights), block), values, weights
    weights = np.abs(normal(SHAPE, seed=2)) * hidden_cells(SHAPE, 0.8)
    cells = Cells(np.array(np.nonzero(weights)), values[weights > 0], weights[weights > 0], SHAPE)
    return (WeightedData if kind == "weighted" else EntryData).from_cells(cells), values, weights


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["dense", "sparse", "block", "weighted", "entries"])
def test_protocol(kind, dtype):
    data, values, weights = build(kind, dtype)
    factors, directions = random_factors(SHAPE, 3, dtype, 1), random_factors(SHAPE, 3, dtype, 2)
    residual = dense(factors) - values
    change = sum(dense([directions[m] if m == n else factors[m] for m in range(3)]) for n in range(3))
    expected = np.sum(weights * np.abs(residual) ** 2)

    assert data.sum_of_squares == pytest.approx(np.sum(weights * np.abs(values) ** 2))
    assert (data.density, data.n_known) == (pytest.approx(weights.mean()), np.count_nonzero(weights))
    assert data.squared_error(factors) == pytest.approx(expected)
    assert data.with_unit_axis().squared_error([*factors, np.ones((1, 3), dtype)]) == pytest.approx(expected)
    error, gradient = data.error_and_gradient(factors)
    assert error == pytest.approx(expected)
    products = data.gramian(factors)(directions)
    for axis in range(3):
        equations = data.normal_equations(factors, axis)
        assert_close(data.slice_density(axis), np.moveaxis(weights, axis, 0).mean(axis=(1, 2)))
        assert_close(gradient[axis], einsum_mttkrp(weights * residual, factors, axis))
        assert_close(equations.times(factors[axis]) - equations.rhs, gradient[axis])
        assert_close(products[axis], einsum_mttkrp(weights * change, factors, axis))
    if kind != "block":
        assert_close(data.gramian_matrix(factors) @ np.vstack(directions).ravel(), np.vstack(products).ravel())


@pytest.mark.parametrize(("share", "form"), [(0, DenseData), (0.5, WeightedData), (0.9, EntryData)])
def test_the_share_of_known_cells_decides_the_form(share, form):
    gaps = with_gaps(planted((30, 30, 30)), share)
    assert type(make_problem(gaps, 2).data) is type(make_problem(as_incomplete(gaps), 2).data) is form


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("grid", "tolerance"), [(2**18, 1e-10), (400, 0.01)], ids=["exact", "partial grid"])
def test_sparse_leave_one_out_matches_dense(monkeypatch, grid, tolerance, dtype):
    monkeypatch.setattr(_sparse, "_MIN_GRID_CELLS", grid)
    shape = (5, 60, 50)
    values, factors = normal(shape, dtype) * hidden_cells(shape, 0.02), random_factors(shape, 3, dtype)
    factors[1][:3] *= 10
    inverse = generalised_inverse(DenseData(values).normal_equations(factors, 0).gram, 1e-16)
    plain = DenseData(values).sample_errors(factors)
    correction = DenseData(values).sample_errors(factors, inverse) - plain
    assert np.all(correction > 0.03 * plain)
    assert_close(sparse_data(values).sample_errors(factors, inverse) - plain, correction, tolerance)


@pytest.mark.parametrize("kind", ["dense", "sparse", "weighted", "entries"])
def test_a_split_divides_the_error(kind):
    data, factors = build(kind, float)[0], random_factors(SHAPE, 2)
    train, held = next(data.holdouts(np.random.default_rng(0)))
    assert 0 < data.n_known - train.n_known < data.n_known / 5
    assert train.squared_error(factors) + held.squared_error(factors) == pytest.approx(data.squared_error(factors))


@pytest.mark.parametrize("fibre_axis", [None, 0, 2])
def test_fibres_are_held_out_where_fibres_are_missing(fibre_axis):
    shape = (20, 15, 10)
    pattern = [1 if axis == fibre_axis else size for axis, size in enumerate(shape)]
    known = np.broadcast_to(~hidden_cells(pattern, 0.3), shape)
    coords, folds = np.array(np.nonzero(known)), np.full(shape, -1)
    folds[known] = assign_folds(Cells(coords, np.ones(known.sum()), None, shape), np.random.default_rng(0))
    assert [axis for axis in range(3) if np.all(np.ptp(folds, axis=axis) == 0)] == [fibre_axis] * (
        fibre_axis is not None
    )


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 3, 2), (90, 80, 70)], ids=["matrix", "order 4", "by the Jacobian"])
def test_the_gramian_matrix_of_listed_cells_is_their_gramian(shape):
    rng = np.random.default_rng(0)
    cells = np.sort(rng.choice(np.prod(shape), 15, replace=False))
    data = EntryData(
        Cells(np.array(np.unravel_index(cells, shape), np.int32), normal(15, complex), rng.random(15), shape)
    )
    factors, directions = (random_factors(shape, 2, complex, seed) for seed in (0, 1))
    expected = np.vstack(data.gramian(factors)(directions)).ravel()
    assert_close(data.gramian_matrix(factors) @ np.vstack(directions).ravel(), expected)
