import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

from sktensor_fusion.kernels import Entries, _entries, khatri_rao
from tests.helpers import assert_close, dense, einsum_mttkrp, hidden_cells, normal, random_factors


@pytest.fixture(autouse=True)
def many_chunks(monkeypatch):
    monkeypatch.setattr(_entries, "_MIN_CHUNK_WORK", 100)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("rank", [1, 4, 7])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((30, 20), "d"),
        ((4, 30, 20), "d"),
        ((4, 30, 20), "f"),
        ((4, 30, 20), "D"),
        ((4, 30, 20), "F"),
        ((6, 5, 4, 7), "d"),
    ],
)
def test_against_dense_formulas(shape, dtype, rank, weighted):
    known = hidden_cells(shape, 0.6)
    known[0] = known[:, -1] = False
    values = normal(shape, dtype) * known
    weights = known * (np.abs(normal(shape, np.float32, 1)) if weighted else 1.0)
    coords = tuple(np.random.default_rng(0).permutation(np.argwhere(known)).T)
    entries = Entries(coords, values[coords], shape, weights[coords] if weighted else None)
    factors, directions = (random_factors(shape, rank, np.promote_types(dtype, float), seed) for seed in (1, 2))
    residual, axes = dense(factors) - values, range(len(shape))
    change = sum(dense([directions[m] if m == n else factors[m] for m in axes]) for n in axes)

    assert_close(entries.model_values(factors), dense(factors)[coords])
    error, gradient = entries.error_and_gradient(factors)
    assert error == pytest.approx(np.sum(weights * np.abs(residual) ** 2))
    for axis in axes:
        assert_close(gradient[axis], einsum_mttkrp(weights * residual, factors, axis))
        assert_close(entries.gramian_product(factors, directions)[axis], einsum_mttkrp(weights * change, factors, axis))
        grams, rhs = entries.normal_equations(factors, axis)
        design = khatri_rao(factors[:axis] + factors[axis + 1 :])
        unfolded = np.moveaxis(weights, axis, 0).reshape(shape[axis], -1)
        assert_close(grams, np.einsum("ic,cr,cs->irs", unfolded, design, design.conj()))
        assert_close(rhs, einsum_mttkrp(weights * values.astype(rhs.dtype), factors, axis))
        assert_close(entries.mttkrp(factors, axis), rhs, 1e-6)


def test_threads_do_not_change_the_result():
    coords = np.nonzero(hidden_cells((30, 30, 30), 0.5))
    entries, factors = Entries(coords, normal(len(coords[0])), (30, 30, 30)), random_factors((30, 30, 30), 3)
    results = []
    for count in (2, 1):
        with threadpoolctl.threadpool_limits(count):
            results.append(entries.error_and_gradient(factors))
    np.testing.assert_equal(*results)


def test_bad_arguments_never_reach_the_loops():
    with pytest.raises(ValueError, match="out of range"):
        Entries([[0], [3]], [1.0], (2, 3))
    with pytest.raises(ValueError, match="do not fit"):
        Entries([[0], [2]], [1.0], (2, 3)).model_values(random_factors((2, 2), 1))
    with pytest.raises(ValueError, match="directions"):
        Entries([[0], [2]], [1.0], (2, 3)).gramian_product(random_factors((2, 3), 2), random_factors((2, 3), 3))


@pytest.mark.slow
def test_small_dense_fits_do_not_import_numba():
    program = (
        "import sys, sktensor_fusion as s; from sktensor_fusion.datasets import make_cp;"
        "[s.CPD(random_state=0).fit(make_cp((9, 8, 7), 2, missing=m, random_state=0)[0]) for m in (0, 0.3)];"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
