import numpy as np
import pytest

from sktensor_fusion import BTD, BlockTermModel, TuckerModel, WeightedTensor
from sktensor_fusion.constraints import Smooth
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.kernels._unfolding import unfold
from tests.helpers import as_sparse, assert_close, assert_never_rises, block_terms, normal, peak_memory, with_gaps

MIXED = [(1, 2, 2), (2, 2, 3)]


def assert_same_terms(fit, truth, tolerance=1e-6):
    for term in truth.terms:
        errors = [np.linalg.norm(term.to_dense() - found.to_dense()) for found in fit.terms_]
        assert min(errors) < tolerance * np.linalg.norm(term.to_dense())


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "ranks"), [((15, 16, 30), [(2, 2, 2)] * 2), ((10, 15, 28), [(3, 3, 1)] * 3)])
def test_the_problems_of_the_thesis(shape, ranks):
    fits = (
        BTD(len(ranks), ranks=ranks[0], random_state=seed).fit(block_terms(shape, ranks, seed=seed).to_dense())
        for seed in range(20)
    )
    assert sum(fit.relative_error_ < 1e-6 for fit in fits) >= 18


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((6, 9, 8), [(1, 3, 3), (1, 2, 2), (1, 1, 1)]),
        ((9, 4, 8), [(2, 1, 2)] * 3),
        ((40, 40, 3), [(6, 6, 1)] * 5),
        ((7, 8, 9), MIXED),
        ((5, 6, 7, 4), [(1, 2, 2, 1)] * 2),
        ((5, 6, 7, 6), [(1, 2, 2, 2)] * 2),
    ],
)
def test_the_algebraic_start_is_exact(shape, ranks, dtype):
    truth = block_terms(shape, ranks, dtype)
    fit = BTD(len(ranks), ranks=ranks, init="gevd", solver="als", max_iter=1, tol=0, random_state=0).fit(
        truth.to_dense()
    )
    assert (fit.init_, fit.ranks_) == ("gevd", ranks)
    assert_same_terms(fit, truth)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("alpha", [0, 0.05])
@pytest.mark.parametrize(
    "form", [np.asarray, as_sparse, lambda X: WeightedTensor(with_gaps(X), np.abs(normal(X.shape)))]
)
def test_all_solvers_reach_one_minimum(form, alpha, dtype):
    truth = block_terms((7, 8, 9), MIXED, dtype)
    X = form(truth.to_dense() + 0.1 * normal(truth.shape, dtype))
    fits = [
        BTD(ranks=MIXED, solver=solver, init=truth, alpha=alpha, tol=1e-11).fit(X)
        for solver in ("auto", "als", "rals", "nls", "lbfgs")
    ]
    for fit in fits:
        assert_never_rises(fit.loss_curve_)
        assert fit.loss_curve_[-1] == pytest.approx(fits[0].loss_curve_[-1], rel=1e-6)
        assert_close(fit.inverse_transform(fit.transform(X)), fit.model_.to_dense())


@pytest.mark.parametrize("proximal", [0.0, 0.7])
def test_sweeps_are_the_textbook_ones(proximal):
    """Tables 6.5 and 6.7 with their Kronecker matrices, and the axes in this library's order."""
    X, decay, start = normal((5, 6, 7)), (0.65, 0.75, 0.85), block_terms((5, 6, 7), [(2, 2, 3)] * 2)
    cores, factors = [term.core for term in start.terms], [list(term.factors) for term in start.terms]
    for sweep in range(3):
        for axis in range(3):
            pairs = zip(cores, factors, strict=True)
            design = np.vstack([unfold(core, axis) @ np.kron(*own[:axis], *own[axis + 1 :]).T for core, own in pairs])
            shift, old = proximal * decay[axis] ** sweep, np.hstack([own[axis] for own in factors])
            new = (unfold(X, axis) @ design.T + shift * old) @ np.linalg.inv(
                design @ design.T + shift * np.eye(len(design))
            )
            factors[0][axis], factors[1][axis] = np.hsplit(new, 2)
        design = np.hstack([np.kron(np.kron(a, b), c) for a, b, c in factors])
        cores = np.linalg.lstsq(design, X.ravel())[0].reshape(2, 2, 2, 3)
    expected = np.sum((X.ravel() - design @ cores.ravel()) ** 2) / np.sum(X**2)
    solver = {"solver": "rals", "proximal": proximal, "decay": decay} if proximal else {"solver": "als"}
    fit = BTD(ranks=(2, 2, 3), init=start, max_iter=4, tol=0, alpha=0, **solver).fit(X)
    assert fit.loss_curve_[2] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_normal_form(dtype):
    X = block_terms((7, 8, 9), [(2, 2, 3)] * 2, dtype).to_dense() + 0.05 * normal((7, 8, 9), dtype)
    fit, other = (BTD(ranks=(2, 2, 3), tol=1e-13, random_state=seed).fit(X) for seed in (0, 1))
    assert_close(fit.weights_, [np.linalg.norm(term.to_dense()) for term in fit.terms_])
    assert fit.weights_[0] > fit.weights_[1]
    assert_close(np.vstack(other.factors_[1:2]), fit.factors_[1], 1e-4)
    assert_close(other.transform(X), fit.transform(X), 1e-4)
    for core, factors in fit.terms_:
        for axis, factor in enumerate(factors):
            gram = unfold(core, axis) @ unfold(core, axis).conj().T
            assert_close(factor.conj().T @ factor, np.eye(core.shape[axis]))
            assert_close(gram, np.diag(np.sort(gram.diagonal().real)[::-1]))


@pytest.mark.parametrize("form", [with_gaps, as_sparse])
def test_other_forms_are_recovered_by_default(form):
    truth = block_terms((20, 12, 10), [(1, 3, 3)] * 2)
    assert_same_terms(BTD(ranks=3, random_state=0).fit(form(truth.to_dense())), truth)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
@pytest.mark.parametrize(("constraints", "ranks"), [("nonnegative", (1, 2, 2)), ({0: "nonnegative"}, (2, 2, 2))])
def test_nonnegativity(constraints, ranks, solver):
    terms = block_terms((12, 9, 8), [ranks] * 2).terms
    X = BlockTermModel([TuckerModel(abs(core), [f.clip(0) for f in factors]) for core, factors in terms]).to_dense()
    fit = BTD(ranks=ranks, constraints=constraints, solver=solver, alpha=1e-6, tol=1e-5, random_state=0).fit(X)
    assert fit.relative_error_ < 0.01
    assert fit.factors_[0].min() >= fit.transform(-X).min() == 0
    assert (min(fit.factors_[1].min(), fit.terms_[0].core.min()) >= 0) == (constraints == "nonnegative")
    assert_close(fit.inverse_transform(fit.transform(X)), fit.model_.to_dense(), 1e-8)


def test_starts_from_earlier_results():
    X = block_terms((7, 8, 9), MIXED).to_dense() + 0.01 * normal((7, 8, 9))
    fit = BTD(ranks=MIXED, warm_start=True, random_state=0).fit(X)
    for init in (fit.model_, fit.terms_):
        again = BTD(ranks=MIXED, solver="als", init=init).fit(X)
        assert again.n_iter_ < 5
        assert again.relative_error_ == pytest.approx(fit.relative_error_)
    assert BTD(ranks=MIXED, init=fit.factors_, random_state=0).fit(X).relative_error_ < 0.01
    assert (fit.fit(X[:5]).init_, fit.set_params(ranks=1).fit(X).init_ == "warm") == ("warm", False)


def test_restarts_report_agreement():
    X = block_terms((12, 8, 9), [(1, 2, 2)] * 2).to_dense() + 0.01 * normal((12, 8, 9))
    fit = BTD(n_init=4, random_state=0).fit(X)
    assert np.sum(fit.run_agreement_ > 0.999) == np.sum(fit.run_losses_ < 1.001 * fit.run_losses_.min()) > 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_diverging_terms_are_reported_and_the_ridge_stops_them():
    border = np.zeros((2, 2, 2))
    border[1, 0, 0] = border[0, 1, 0] = border[0, 0, 1] = 1
    with pytest.warns(DegeneracyWarning):
        BTD(ranks=1, random_state=0).fit(border)
    assert BTD(ranks=1, alpha=0.02, random_state=0).fit(border).weights_[0] < 3


def test_no_kronecker_matrix_is_formed():
    X = block_terms((4, 300, 300), [(2, 5, 5)] * 2).to_dense() + normal((4, 300, 300))
    fit = BTD(ranks=(2, 5, 5), solver="als", max_iter=3, tol=0, random_state=0).fit(X)
    assert peak_memory(lambda: fit.fit(X)) < 6 * X.nbytes  # That of the cores alone would take 100 times as much.


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"ranks": (1, 2)}, "each of X's 3 axes"),
        ({"ranks": [2, 3]}, "list with such a tuple"),
        ({"ranks": 0}, "positive integer"),
        ({"ranks": (1, 2, 3)}, "3 on axis 2 .* product of the other ranks, 2"),
        ({"ranks": (8, 4, 4)}, "8 on axis 0 .* its length, 7"),
        ({"ranks": [(1, 2, 2)] * 3}, "3 terms, but n_components is 2"),
        ({"solver": "hooi"}, "solver must be one of"),
        ({"decay": (0.5, 0.5)}, "decay"),
        ({"constraints": {1: Smooth()}}, "SDF"),
        ({"init": block_terms((7, 8, 9), MIXED)}, r"init has the ranks \[\(1, 2, 2\), \(2, 2, 3\)\]"),
        ({"init": block_terms((7, 8, 9), [(1, 2, 2)] * 2, complex)}, "init is complex"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(ValueError, match=message):
        BTD(**setting).fit(normal((7, 8, 9)))


@pytest.mark.parametrize("ranks", [[(1, 2, 2), (2, 2, 2), (3, 2, 3)], [(2, 2, 2), (3, 3, 3)], [(2, 2, 4)] * 2])
def test_the_algebraic_start_groups_general_terms_with_any_seed(ranks):
    for seed in range(10):
        fit = BTD(len(ranks), ranks=ranks, init="gevd", solver="als", max_iter=1, tol=0, random_state=seed)
        assert fit.fit(block_terms((10, 11, 12), ranks, seed=seed).to_dense()).relative_error_ < 1e-6
