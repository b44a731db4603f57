import numpy as np
import pytest

from sktensor_fusion import CPD, SparseTensor
from sktensor_fusion.constraints import Orthogonal
from sktensor_fusion.datasets import make_cp
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import as_sparse, assert_close, normal, peak_memory, planted, with_gaps


@pytest.mark.parametrize(
    ("shape", "rank", "options"),
    [((20, 20, 20), 5, {"collinearity": 0.95}), ((10, 9, 8), 4, {"dtype": complex}), ((6, 7, 30), 8, {})],
)
def test_hard_problems_need_no_tuning(shape, rank, options):
    problems = (make_cp(shape, rank, random_state=seed, **options) for seed in range(20))
    assert (
        sum(factor_match_score(truth, CPD(rank, random_state=99).fit(X).model_) > 0.99 for X, truth in problems) >= 19
    )


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("rank", range(2, 7))
def test_automatic_rank(rank, missing):
    problems = (make_cp((20, 18, 16), rank, noise=0.1, missing=missing, random_state=seed)[0] for seed in range(10))
    assert sum(CPD("auto", random_state=99).fit(X).n_components_ == rank for X in problems) >= 9


def test_automatic_rank_between_the_steps_of_the_path():
    assert CPD("auto", random_state=0).fit(planted((25, 25, 25), 11, noise=0.05)).n_components_ == 11


def test_automatic_rank_of_sparse_data_and_under_constraints():
    X = planted((20, 18, 16), 3, noise=0.1)
    assert CPD("auto", random_state=0).fit(as_sparse(X)).n_components_ == 3
    assert CPD("auto", constraints={2: Orthogonal()}, random_state=0).fit(X[:, :, :2]).n_components_ == 2
    assert CPD("auto", alpha="auto").fit([[2.0]]).relative_error_ < 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*vanished:sktensor_fusion.exceptions.DegeneracyWarning")
def test_automatic_ridge_is_near_the_best():
    X, truth = make_cp((15, 12, 10), 3, noise=1.0, missing=0.5, random_state=0)

    def error(alpha):
        return np.linalg.norm(CPD(6, alpha=alpha, tol=1e-6, random_state=0).fit(X).model_.to_dense() - truth.to_dense())

    errors = [error(alpha) for alpha in np.geomspace(1e-3, 1e-1, 5)]
    assert error("auto") < 1.2 * min(errors) < errors[0]


def test_attributes_say_what_was_chosen():
    X = planted((20, 15, 4), 3)
    dense, gaps = CPD(3, random_state=0).fit(X), CPD(3, random_state=0).fit(with_gaps(X))
    assert (dense.solver_, dense.init_, dense.core_shape_, dense.selection_) == ("nls", "gevd", (5, 5, 4), None)
    assert (gaps.solver_, gaps.core_shape_) == ("als", None)


@pytest.mark.parametrize("solver", ["als", "rals", "nls", "lbfgs", "ncg"])
def test_the_compressed_fit_is_refined_on_the_original(solver):
    X = planted((30, 25, 20), 3, noise=1.0)
    cp = CPD(3, solver=solver, tol=1e-12, random_state=0).fit(X)
    assert cp.solver_ == solver
    assert_close(CPD(3, init=cp.model_, max_iter=20, tol=0).fit(X).model_.to_dense(), cp.model_.to_dense(), 1e-4)


@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")
def test_restarts_reveal_whether_components_are_unique():
    unique, ambiguous = (CPD(3, n_init=4, random_state=0).fit(planted(shape, 3)) for shape in [(8, 7, 6), (8, 7, 1)])
    assert np.all(np.append(unique.run_losses_, ambiguous.run_losses_) < 1e-20)
    assert unique.run_agreement_.min() > 0.999
    assert np.sort(ambiguous.run_agreement_)[-2] < 0.9


@pytest.mark.slow
def test_restarts_in_other_processes():
    serial, parallel = (CPD(n_init=3, n_jobs=n, random_state=0).fit(with_gaps(planted(noise=0.1))) for n in (1, 2))
    np.testing.assert_array_equal(serial.model_.to_dense(), parallel.model_.to_dense())


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"constraints": "nonnegative"}, {"n_components": "auto"}, {"solver": "nls"}])
def test_sparse_data_costs_only_its_entries(setting):
    block, shape = np.abs(normal((10, 10, 10))) / 100, (5000, 6000, 7000)
    block[:5, :5, :5] += 1
    block[5:, 5:, 5:] += 2
    X = SparseTensor(np.array(np.nonzero(block)) * 499, block.ravel(), shape)
    cp = CPD(2, random_state=0).set_params(**setting).fit(X)
    assert peak_memory(lambda: cp.fit(X).score(X)) < 60e6
    assert cp.n_components_ == 2
    assert 0.99 < cp.score(X) < 1 - cp.relative_error_**2
