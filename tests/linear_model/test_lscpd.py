import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import LinearRegression

from sktensor_fusion import CPD, LSCPD, SparseTensor, WeightedTensor
from sktensor_fusion.constraints import Fixed, Polynomial, Smooth
from sktensor_fusion.exceptions import UniquenessWarning
from sktensor_fusion.linear_model import KroneckerOperator
from tests.helpers import (
    as_sparse,
    assert_close,
    assert_never_rises,
    dense,
    normal,
    peak_memory,
    planted,
    random_factors,
)

SHAPE = (4, 5, 3)
COEF, A = planted(SHAPE), normal((120, *SHAPE), seed=1)
NOISY = np.tensordot(A, COEF, 3) + 50 + 0.1 * normal(120)


def solver(rank=1, **setting):
    return LSCPD(rank, **{"fit_intercept": False, "random_state": 0} | setting)


def error(fit, x):
    return np.linalg.norm(fit.coef_.ravel() - x.ravel()) / np.linalg.norm(x)


@pytest.mark.parametrize("setting", [{"solver": "algebraic"}, {"init": "random"}, {}])
def test_the_exponential_of_section_4_1(setting):
    x, matrix = np.exp(-2 * np.linspace(0, 1, 64)), normal((34, 64))
    assert error(solver(shape=(4, 4, 4), **setting).fit(matrix, matrix @ x), x) < 1e-8


def median_error(count, trials, **setting):
    problems = ((normal((count, 3, 3, 3), seed=seed), planted((3, 3, 3), 1, seed=seed)) for seed in range(trials))
    return np.median([error(solver(**setting).fit(rows, np.tensordot(rows, x, 3)), x) for rows, x in problems])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("count", [8, 9, 10, 11, 12, 16, 21, 26, 27])
def test_the_methods_of_section_4_2(count):
    assert median_error(count, 9, init="random", n_init=10 if count < 12 else 3, tol=1e-4, max_iter=60) < 1e-8
    if count == 27:
        assert median_error(count, 9, solver="naive") < 1e-8
    else:
        with pytest.warns(UniquenessWarning, match="one for each of the 27 cells"):
            assert median_error(count, 9, solver="naive") > 0.01
    if count >= 11:
        assert median_error(count, 9, solver="algebraic") < 1e-8
    else:
        with pytest.raises(ValueError, match=f"at least {11 - count} more independent equations"):
            median_error(count, 1, solver="algebraic")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [14, 26, 40])
def test_the_algebraic_method_with_a_zero_right_hand_side(count, dtype):
    x, matrix = planted((3, 3, 3), 1, dtype=dtype).ravel(), normal((count, 27), dtype)
    x /= np.linalg.norm(x)
    fit = solver(shape=(3, 3, 3), solver="algebraic").fit(matrix - np.outer(matrix @ x, x.conj()), np.zeros(count))
    assert abs(np.vdot(x, fit.coef_)) == pytest.approx(1, abs=1e-12)


def test_where_the_algebraic_method_does_not_apply():
    with pytest.raises(ValueError, match="n_components=1 and one target"):
        solver(2, solver="algebraic").fit(A, NOISY)
    with pytest.raises(ValueError, match=r"would need \S+ GiB"):
        solver(solver="algebraic").fit(normal((600, 10, 10, 10)), normal(600))
    with pytest.raises(ValueError, match="more than one solution"):  # The last row of the solution is never read.
        solver(solver="algebraic").fit(normal((30, 3, 3)) * [[1], [1], [0]], np.zeros(30))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tensor", "matrix", "csr", "sparse tensor", "operator", "matvec only"])
@pytest.mark.parametrize(
    "setting", [{}, {"solver": "lbfgs"}, *({"preconditioner": p} for p in ("none", "jacobi", "block-jacobi"))]
)
def test_every_form_and_method_gives_one_fit(form, setting):
    rows = A * (np.abs(A) > 1)
    flat, y, weights = rows.reshape(120, -1), np.tensordot(rows, COEF, 3) + 3 + 0.1 * normal(120), np.abs(normal(120))
    X = {
        "tensor": rows,
        "matrix": flat,
        "csr": scipy.sparse.csr_matrix(flat),
        "sparse tensor": as_sparse(rows),
        "operator": aslinearoperator(flat),
        "matvec only": LinearOperator(flat.shape, flat.dot, flat.T.dot),
    }[form]
    expected = LSCPD(alpha=1e-4, tol=1e-13, random_state=0).fit(rows, y, weights)
    fit = LSCPD(shape=SHAPE, alpha=1e-4, tol=1e-13, random_state=0, **setting).fit(X, y, weights)
    assert_close(fit.coef_, expected.coef_, 1e-5)
    assert_close(fit.predict(X), expected.predict(flat), 1e-5)
    assert_never_rises(fit.loss_curve_)


def test_regression():
    fit = LSCPD(random_state=0).fit(A, NOISY)
    predicted = np.tensordot(A, fit.coef_, 3) + fit.intercept_
    assert error(fit, COEF) < 0.01
    assert fit.intercept_ == pytest.approx(50, abs=0.05)
    assert_close(fit.predict(A), predicted)
    assert_close(fit.transform(A)[:, 0], np.tensordot(A, dense([f[:, :1] for f in fit.factors_]), 3) * fit.weights_[0])
    assert fit.score(A, NOISY) == pytest.approx(1 - fit.relative_error_**2)
    assert fit.weights_[0] > fit.weights_[1] > 0


def test_the_intercept_is_not_penalised():
    fit = LSCPD(1, alpha=100, random_state=0).fit(A + 7, A[:, 0, 0, 0] + 50)
    assert_close(fit.predict(A), np.full(120, 50 + A[:, 0, 0, 0].mean()), 1e-6)


def test_a_matrix_with_no_shape_is_linear_regression():
    fit, expected = (each.fit(A[:, 0, 0], NOISY) for each in (LSCPD(), LinearRegression()))
    assert_close(fit.coef_, expected.coef_)


def test_a_weight_counts_like_repeated_samples():
    counts, fit = np.arange(120) % 3, LSCPD(alpha=0.01, tol=1e-13, random_state=0)
    assert_close(
        fit.fit(A, NOISY, counts).coef_, fit.fit(np.repeat(A, counts, 0), np.repeat(NOISY, counts)).coef_, 1e-6
    )


@pytest.mark.parametrize("dtype", [float, complex, np.float32, np.complex64])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
def test_targets_and_types(targets, dtype):
    coef, rows = planted((*targets, *SHAPE), dtype=dtype), normal((120, *SHAPE), dtype)
    y = np.tensordot(rows, coef, ((1, 2, 3), (-3, -2, -1))) + 2
    fit = LSCPD(warm_start=True, random_state=0).fit(rows, y)
    assert fit.coef_.dtype == fit.predict(rows).dtype == dtype
    assert np.shape(fit.intercept_) == targets
    assert_close(fit.coef_, coef, 1e-4)
    assert_close(fit.model_.to_dense(), coef, 1e-4)
    assert_close(fit.predict(rows), y, 1e-4)
    assert fit.score(rows, y) == pytest.approx(1)
    assert (fit.fit(rows, y).init_, fit.n_iter_ < 4) == ("warm", True)


@pytest.mark.parametrize("form", [np.asarray, as_sparse, lambda rows: aslinearoperator(rows.reshape(120, -1))])
def test_a_real_matrix_with_a_complex_right_hand_side(form):
    coef = planted(SHAPE, dtype=complex)
    assert error(solver(2, shape=SHAPE).fit(form(A), np.tensordot(A, coef, 3)), coef) < 1e-9


def test_a_diagonal_matrix_is_weighted_cp():
    X, diagonal = planted((20, 21, 22), noise=0.3), normal(20 * 21 * 22).clip(0)
    fit = solver(2, shape=X.shape, tol=1e-13).fit(scipy.sparse.diags_array(diagonal), diagonal * X.ravel())
    expected = CPD(2, tol=1e-13, random_state=0).fit(WeightedTensor(X, diagonal.reshape(X.shape) ** 2))
    assert_close(fit.coef_, expected.model_.to_dense(), 1e-6)


def test_a_kronecker_matrix_is_candelinc_and_is_not_expanded():
    bases, factors = [normal((50, 8), seed=seed) for seed in range(3)], random_factors((8, 8, 8), 2)
    b, fit = dense(list(map(np.matmul, bases, factors))).ravel(), solver(2)
    assert (
        peak_memory(lambda: fit.fit(KroneckerOperator(*bases), b)) < 100 * b.nbytes
    )  # The matrix would be 512 times b.
    assert error(fit, dense(factors)) < 1e-9


def test_a_sparse_matrix_with_a_huge_solution():
    rng, shape = np.random.default_rng(0), (3000, 3000, 3000)
    factors, cells = [1 + 0.2 * each for each in random_factors(shape, 1)], rng.integers(12, size=(3, 4000)) * 200
    X = SparseTensor([np.arange(4000) // 10, *cells], rng.normal(size=4000), (400, *shape))
    y = np.bincount(
        X.coords[0], X.values * np.prod([f[i, 0] for f, i in zip(factors, X.coords[1:], strict=True)], axis=0)
    )
    fit = solver(alpha=1e-12, tol=1e-2)
    assert peak_memory(lambda: fit.fit(X, y)) < 1e8
    assert fit.coef_ is None
    assert_close(fit.predict(X), y, 1e-4)


@pytest.mark.parametrize("method", ["nls", "lbfgs", "algebraic"])
@pytest.mark.parametrize(("dtype", "conjugate"), [(float, ()), (complex, ()), (complex, (1,))])
def test_tied_factors(dtype, conjugate, method):
    u, v = normal(4, dtype), normal(2, dtype, 1)
    x, rows = -np.einsum("i,j,k", u, u.conj() if conjugate else u, v), normal((20, 4, 4, 2), dtype)
    fit = solver(symmetry=((0, 1),), conjugate=conjugate, solver=method).fit(rows, np.tensordot(rows, x, 3))
    assert error(fit, x) < 1e-7
    np.testing.assert_array_equal(fit.factors_[1], fit.factors_[0].conj() if conjugate else fit.factors_[0])


def test_a_quadratic_form_with_mixed_signs():
    points, vectors = normal((60, 5)), normal((5, 2), seed=1)
    form, rows = vectors * [1, -1] @ vectors.T, points[:, :, None] * points[:, None]
    fit = LSCPD(symmetry=((0, 1),), random_state=0).fit(rows, np.tensordot(rows, form, 2))
    assert error(fit, form) < 1e-8
    assert sorted(np.sign(fit.weights_)) == [-1, 1]


def test_constraints():
    factors = [each.clip(0) + (each[0] < 0) * np.eye(len(each), 2) for each in random_factors(SHAPE, 2, seed=3)]
    y = np.tensordot(A, dense(factors), 3) + 0.01 * normal(120)
    fit = LSCPD(constraints="nonnegative", random_state=0).fit(A, y)
    assert error(fit, dense(factors)) < 0.02
    assert min(each.min() for each in fit.factors_) == 0
    assert LSCPD(constraints="nonnegative", random_state=0).fit(A, -y).coef_.min() >= 0
    fit = LSCPD(constraints={0: Fixed(factors[0])}, random_state=0).fit(A, -y)
    np.testing.assert_array_equal(fit.factors_[0], factors[0])
    assert error(fit, -dense(factors)) < 0.02


def test_a_structure():
    x = dense([np.vander(np.linspace(-1, 1, 30), 3) @ normal((3, 2)), normal((4, 2), seed=1)])
    rows = normal((60, 30, 4))  # Fewer than the 67 that free factors would need.
    assert error(solver(2, constraints={0: Polynomial(2)}).fit(rows, np.tensordot(rows, x, 2)), x) < 1e-7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*diverge")
@pytest.mark.parametrize(
    ("setting", "needed"), [({}, 21), ({"fit_intercept": True}, 22), ({"symmetry": ((0, 1),)}, 15)]
)
def test_the_warning_of_lemma_1(setting, needed):
    rows, fit = normal((30, 4, 4, 4)), solver(2, max_iter=1, **setting)
    fit.fit(rows[:needed], normal(needed))
    with pytest.warns(UniquenessWarning, match="solution of rank 2 needs"):
        fit.fit(rows[: needed - 1], normal(needed - 1))
    fit.set_params(alpha=1e-3).fit(rows[:5], normal(5))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("X", "y", "setting", "message"),
    [
        (A[:4], np.outer(NOISY[:4], normal(10)), {}, "4 equations.*needs 11"),
        (normal((11, 6, 6), complex), normal(11), {"symmetry": ((0, 1),), "conjugate": (1,)}, "needs 12"),
        (scipy.sparse.diags_array(1.0 * (np.arange(60) < 5)), normal(60), {"shape": SHAPE}, "5 equations"),
        (KroneckerOperator(*normal((3, 4, 8))), normal(64), {}, "Matrix 0 of X has fewer rows"),
        (A, np.zeros(120), {}, "use solver='algebraic'"),
    ],
)
def test_equations_that_say_less_than_their_number(X, y, setting, message):
    with pytest.warns(UniquenessWarning, match=message):
        solver(max_iter=1, **setting).fit(X, y)


def test_an_operator_that_is_written_for_flat_vectors():
    operator = LinearOperator((60, 60), np.fft.fft, lambda v: 60 * np.fft.ifft(v), dtype=complex)
    assert_close(solver(2, shape=SHAPE).fit(operator, operator @ COEF.ravel()).coef_, COEF, 1e-8)
    for adjoint, message in (None, "no rmatvec"), (np.fft.ifft, "not the product"):
        with pytest.raises(ValueError, match=message):
            solver(2, shape=SHAPE).fit(LinearOperator((60, 60), np.fft.fft, adjoint, dtype=complex), normal(60))


def test_no_start_expands_the_solution_of_a_wide_kronecker_product():
    fit, b = solver(2, alpha=1e-6, tol=1e-2), planted((20,) * 3).ravel()
    assert peak_memory(lambda: fit.fit(KroneckerOperator(*normal((3, 20, 128))), b)) < 1.5 * 8 * 128**3
    with pytest.warns(UniquenessWarning), pytest.raises(ValueError, match=r"naive method.*GiB"):
        solver(solver="naive").fit(KroneckerOperator(*normal((3, 10, 2000))), normal(1000))


def test_the_scale_of_a_solution_for_a_zero_right_hand_side():
    small, large = (solver(solver="algebraic").fit(A[:50] * unit, np.zeros(50)) for unit in (1, 1e9))
    assert np.linalg.norm(small.coef_) == pytest.approx(1)
    assert large.relative_error_ == pytest.approx(small.relative_error_)
    assert not LSCPD(1, solver="algebraic").fit(A[:50], np.ones(50)).coef_.any()


@pytest.mark.filterwarnings("ignore:There are 0 equations")
@pytest.mark.parametrize(("X", "y"), [(A, np.full(120, 0.1)), (np.ones_like(A), NOISY), (0 * A, NOISY)])
def test_nothing_to_explain(X, y):
    fit = LSCPD(random_state=0).fit(X, y)
    assert_close(fit.predict(X), np.full(120, y.mean()))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"shape": (4, 5)}, "rows of 20 numbers"),
        ({"shape": 60}, "tuple of positive integers"),
        ({"solver": "als"}, "solver"),
        ({"preconditioner": None}, "preconditioner"),
        ({"solver": "naive", "n_init": 2}, "n_init must be 1"),
        ({"symmetry": ((0, 1),)}, "lengths differ"),
        ({"conjugate": (1,)}, "conjugate must name"),
        ({"constraints": {1: Smooth()}}, "axis 1: LSCPD takes only"),
        ({"init": random_factors((4, 5, 2), 2)}, r"init has shape \(4, 5, 2\)"),
        ({"init": "svd"}, "init"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(ValueError, match=message):
        LSCPD(**setting).fit(A, NOISY)
