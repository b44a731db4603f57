from itertools import permutations

import numpy as np
import pytest
import scipy.sparse

from sktensor_fusion.kernels import (
    DimensionTree,
    _matmul,
    _mttkrp,
    _threads,
    cp_to_dense,
    khatri_rao,
    khatri_rao_gram,
    mttkrp,
    solve_gram,
)
from sktensor_fusion.kernels._passes import has_infinity, is_finite, sum_of_squares
from sktensor_fusion.kernels._subspace import (
    _sparse_gram,
    dense_subspace,
    entry_subspace,
    exact_subspace,
    improved_subspace,
    mlsvd,
)
from sktensor_fusion.kernels._unfolding import Projector, multiply_axis, unfold, unfolding_inner
from tests.helpers import (
    DTYPES,
    assert_close,
    dense,
    einsum_mttkrp,
    normal,
    peak_memory,
    planted,
    random_factors,
    tolerance_of,
)


@pytest.fixture(autouse=True, params=[1, 300_000], ids=["in chunks", "whole"])
def shared_products(request, monkeypatch):
    for module in (_threads, _matmul):
        monkeypatch.setattr(module, "MIN_SHARED_PRODUCT", request.param)


SHAPES = [(5, 4), (6, 5, 4), (40, 1, 3), (3, 50, 20), (4, 3, 5, 2), (3, 4, 2, 5, 3)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_products(shape, dtype):
    factors = random_factors(shape, 3, dtype)
    product, tolerance = khatri_rao(factors), tolerance_of(dtype)
    assert_close(product[:, 1], dense([factor[:, [1]] for factor in factors]).ravel(), tolerance)
    assert_close(khatri_rao_gram(factors), product.T @ product.conj(), tolerance)
    assert_close(cp_to_dense(factors), dense(factors), tolerance)
    assert product.dtype == cp_to_dense(factors).dtype == dtype


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", SHAPES)
def test_the_tree_follows_factors_that_change_in_any_order(shape, order, dtype):
    tensor, factors = np.asarray(normal(shape, dtype), order=order), random_factors(shape, 3, dtype)
    tree = DimensionTree(tensor)
    for step, axis in enumerate([*range(len(shape))] * 3 + [*np.random.default_rng(0).integers(len(shape), size=10)]):
        result = tree.mttkrp(factors, axis)
        assert result.dtype == dtype
        assert_close(result, einsum_mttkrp(tensor, factors, axis), tolerance_of(dtype))
        factors[axis] = normal(factors[axis].shape, dtype, step)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
def test_the_tensor_is_not_copied(axes):
    tensor = normal((70, 60, 50)).transpose(axes)
    factors = random_factors(tensor.shape, 4)
    for axis in range(3):
        assert peak_memory(lambda axis=axis: mttkrp(tensor, factors, axis)) < tensor.nbytes / 5
        assert_close(mttkrp(tensor, factors, axis), einsum_mttkrp(tensor, factors, axis))


@pytest.mark.parametrize(("shape", "per_sweep"), [((300, 300, 300), 1.5), ((20, 20, 20, 20), 2), ((9, 8, 7, 6, 5), 2)])
def test_products_with_the_tensor_are_shared(shape, per_sweep, monkeypatch):
    calls, contract = [], _mttkrp.Contraction.over
    monkeypatch.setattr(_mttkrp.Contraction, "over", lambda *args: calls.append(1) or contract(*args))
    tree, factors = DimensionTree(np.zeros(shape, np.float32)), random_factors(shape, 4)
    for axis in [*range(len(shape))] * 4:
        factors[axis] = tree.mttkrp(factors, axis)
    assert 0 < len(calls) <= 4 * per_sweep


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, np.complex64])
@pytest.mark.parametrize("shape", [(20, 3000, 18), (3000, 20, 18), (6, 5, 2000, 18)])
def test_a_rank_above_the_short_axes_takes_little_memory(shape, dtype):
    tensor, factors = normal(shape, dtype), random_factors(shape, 24, dtype)
    for axis in range(len(shape)):
        assert peak_memory(lambda axis=axis: mttkrp(tensor, factors, axis)) < tensor.nbytes / 4
        expected = unfold(tensor, axis) @ khatri_rao(factors[:axis] + factors[axis + 1 :]).conj()
        assert_close(mttkrp(tensor, factors, axis), expected, tolerance_of(dtype))


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_gram_matrix_of_many_entries(dtype):
    matrix = normal((20_000, 30), dtype) * (normal((20_000, 30), seed=1) > 0.5)
    assert_close(_sparse_gram(scipy.sparse.csr_array(matrix)), matrix.T @ matrix.conj())


@pytest.mark.parametrize("place", [0, 2**17, -1])
def test_scans_reach_every_block(place):
    array = normal((700, 1000), np.float32)
    assert sum_of_squares(array) == pytest.approx(np.sum(array.astype(float) ** 2), rel=1e-12)
    assert is_finite(array)
    array.flat[place] = np.nan
    assert (is_finite(array), has_infinity(array), np.isnan(sum_of_squares(array))) == (False, False, True)
    array.flat[place + 5 * np.sign(place + 0.5).astype(int)] = -np.inf
    assert has_infinity(array)


def test_mismatched_factors_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        mttkrp(np.ones((2, 3, 4)), random_factors((2, 4, 3), 2), 0)
    with pytest.raises(ValueError, match="same number of columns"):
        khatri_rao([np.ones((2, 1)), np.ones((2, 3))])


@pytest.mark.parametrize("dtype", DTYPES)
def test_gram_solves_have_least_norm(dtype):
    designs = normal((6, 4, 12), dtype) * np.array([1, 3, 0.2, 1], dtype)[:, None]
    designs[1, 3], designs[2, 0], designs[3], designs[4, :, 2:] = designs[1, 0], 0, 0, 0
    targets = normal((6, 12), dtype, 1)
    grams, rhs = designs @ designs.conj().mT, (targets[:, None] @ designs.conj().mT)[:, 0]
    expected = np.array([np.linalg.lstsq(A.T, b, rcond=1e-5)[0] for A, b in zip(designs, targets, strict=True)])
    assert solve_gram(grams, rhs).dtype == dtype
    assert_close(solve_gram(grams, rhs), expected, tolerance_of(dtype))
    assert_close(np.vstack([solve_gram(grams[i], rhs[[i]]) for i in range(6)]), expected, tolerance_of(dtype))


def test_a_small_component_is_not_a_singular_direction():
    design = normal((3, 10)) * np.array([[1e12], [1], [1e-12]])
    solution = np.array([[1e-12, 1, 1e12]])
    for gram in (design @ design.T, (design @ design.T)[None]):
        np.testing.assert_allclose(solve_gram(gram, solution @ design @ design.T), solution)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(6, 7, 8), (1100, 6, 5), (5, 90, 4)])
def test_subspaces_match_the_svd(shape, dtype):
    tensor, rng = planted(shape, 3, noise=1e-3, dtype=dtype), np.random.default_rng(0)
    for axis in range(3):
        exact = np.linalg.svd(np.moveaxis(tensor, axis, 0).reshape(shape[axis], -1), full_matrices=False)[0][:, :3]
        for found in (
            dense_subspace(tensor, axis, 3, rng),
            dense_subspace(np.asfortranarray(tensor), axis, 3, rng),
            entry_subspace(np.array(np.nonzero(tensor)), tensor.ravel(), shape, axis, 3, rng, 1.0),
        ):
            assert_close(np.abs(exact.conj().T @ found), np.eye(3), 1e-6)
    core, found = mlsvd(tensor, [3] * tensor.ndim, rng)
    bases = list(found.values())
    assert_close(np.einsum("abc,ia,jb,kc->ijk", core, *bases, optimize=True), tensor, 1e-2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_large_tree_tells_rescaled_factors_from_changed_ones(dtype):
    tensor, factors = normal((2, 600, 500), dtype), random_factors((2, 600, 500), 3, dtype)
    tree = DimensionTree(tensor)
    tree.mttkrp(factors, 0)
    partial, gains = tree._partial, normal(3, dtype) * [1, 1e-30, 1]
    for change in (0, 1e-9):
        moved = [factor * gains + change for factor in factors]
        assert_close(tree.mttkrp(moved, 0), einsum_mttkrp(tensor, moved, 0), 1e-12)
        assert (tree._partial is partial) == (change == 0)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(701, 903), (3001, 803), (1, 701, 903), (28, 20_001), (20, 90_001)])
@pytest.mark.parametrize("in_panels", [False, True])
def test_products_in_panels(shape, order, in_panels, monkeypatch):
    monkeypatch.setattr(_matmul, "has_small_matrix_kernels", lambda: in_panels)
    left, right = normal((5, shape[-2])), np.asarray(normal(shape), order=order)
    assert_close(_matmul.matmul(left, right), left @ right)


def test_an_outer_axis_is_one_product_even_where_none_is_frugal():
    tensor, factors = normal((40, 30_000)), random_factors((40, 30_000), 10)
    for axis in range(2):
        tree = DimensionTree(tensor)
        assert_close(tree.mttkrp(factors, axis), einsum_mttkrp(tensor, factors, axis))
        assert tree._partial.kept == (axis,)


@pytest.mark.parametrize("shape", [(10, 12_000, 10), (12_000, 10, 10), (10, 10, 12_000)])
@pytest.mark.parametrize("rank", [12, 13, 40])
def test_memory_stays_near_that_of_the_factors_at_any_rank(shape, rank):
    tensor, factors = normal(shape), random_factors(shape, rank)
    for axis in range(3):
        assert peak_memory(lambda axis=axis: mttkrp(tensor, factors, axis)) < 3 * 8 * rank * 12_000


def test_a_tree_takes_neither_nan_nor_a_list_for_a_rescaling():
    tensor, factors = normal((2, 600, 500)), random_factors((2, 600, 500), 3)
    spoilt = [np.where(np.arange(len(factor))[:, None] == 1, np.nan, factor) for factor in factors]
    for earlier in (spoilt, [factor.tolist() for factor in factors]):
        tree = DimensionTree(tensor)
        tree.mttkrp([np.asarray(factor) for factor in earlier], 0)
        later = factors if earlier is spoilt else earlier
        assert_close(tree.mttkrp(later, 0), einsum_mttkrp(tensor, factors, 0))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", range(3))
def test_products_and_subspaces_of_unfoldings(axis, order, dtype):
    tensor = np.asarray(cp_to_dense(random_factors((90, 70, 80), 3, dtype)), dtype, order)
    matrix, tolerance = unfold(tensor, axis), tolerance_of(dtype)
    basis = np.linalg.svd(matrix, full_matrices=False)[0][:, :3]
    assert_close(unfolding_inner(tensor, tensor, axis), matrix @ matrix.conj().T, tolerance)
    for projected in (multiply_axis(tensor, basis.conj().T, axis), Projector(tensor).project({axis: basis})):
        assert_close(unfold(projected, axis), basis.conj().T @ matrix, tolerance)
    rough = basis + 0.1 * normal(basis.shape)
    for found in (exact_subspace(tensor, axis, 3), improved_subspace(tensor, axis, rough)):
        assert_close(found @ found.conj().T, basis @ basis.conj().T, tolerance)
