import numpy as np
import pytest
from scipy.optimize import minimize, nnls
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sktensor_fusion import CPALS, CPD, CPWOPT, RALS, WeightedTensor
from sktensor_fusion.constraints import (
    L1,
    Bounds,
    Fixed,
    LinearBasis,
    Monotone,
    NonNegative,
    Orthogonal,
    Simplex,
    Smooth,
    Sparseness,
    Unimodal,
)
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import (
    as_sparse,
    assert_close,
    assert_never_rises,
    dense,
    make_problem,
    normal,
    planted,
    random_factors,
    with_gaps,
)

GRID = np.linspace(0, 1, 16)[:, None]
BUMPS = np.exp(-(((GRID - [0.25, 0.7]) / 0.2) ** 2))
RAMPS, POLYNOMIALS = np.hstack([GRID**3, np.sqrt(GRID) - 0.6]), GRID ** np.arange(4)
PINS = np.where(np.arange(32).reshape(16, 2) % 7 == 0, BUMPS, np.nan)


def hoyer(factor):
    root = np.sqrt(len(factor))
    return (root - np.abs(factor).sum(axis=0) / np.linalg.norm(factor, axis=0)) / (root - 1)


def is_unimodal(factor):
    return not np.any((np.diff(factor, axis=0) > 0) & np.maximum.accumulate(np.diff(factor, axis=0) < 0))


def in_span(factor):
    return np.allclose(POLYNOMIALS @ np.linalg.lstsq(POLYNOMIALS, factor)[0], factor, rtol=0, atol=1e-12)


def near(values, target):
    return np.allclose(values, target, rtol=0, atol=1e-12)


SPIKY = make_problem(np.ones((16, 2)), 2, {0: Sparseness(0.5)}).rules[0].project(BUMPS)
# Constraints, a factor that meets them, and a test of whether another does.
CASES = {
    "nonnegative": (NonNegative(), BUMPS, lambda A: A.min() >= 0),
    "bounds": (Bounds(1, 2), 1 + BUMPS, lambda A: A.min() >= 1 and A.max() <= 2),
    "fixed entries": (Fixed(PINS), BUMPS, lambda A: np.all((A == PINS) | np.isnan(PINS))),
    "l1": (L1(0.05), SPIKY, lambda A: np.sum(A == 0) >= 8),
    "sparseness": (Sparseness(0.5), SPIKY, lambda A: near(hoyer(A), 0.5)),
    "hoyer": ([Sparseness(0.5), NonNegative()], SPIKY, lambda A: near(hoyer(A), 0.5) and A.min() >= 0),
    "smooth": (Smooth(0.1), BUMPS, lambda A: np.abs(np.diff(A, 2, axis=0)).max() < 0.15),
    "unimodal": (Unimodal(), BUMPS, is_unimodal),
    "peak": ([Unimodal(), "nonnegative", Smooth(0.1), L1(0.01)], BUMPS, lambda A: is_unimodal(A) and A.min() >= 0),
    "rising": (Monotone(), RAMPS, lambda A: np.diff(A, axis=0).min() >= 0),
    "falling": (
        [Monotone(False), Bounds(-1, 1)],
        -RAMPS,
        lambda A: np.diff(A, axis=0).max() <= 0 and abs(A).max() <= 1,
    ),
    "columns": (Simplex(), BUMPS / BUMPS.sum(0), lambda A: near(A.sum(0), 1) and A.min() >= 0),
    "rows": (Simplex("rows"), BUMPS / BUMPS.sum(1)[:, None], lambda A: near(A.sum(1), 1) and A.min() >= 0),
    "orthogonal": (Orthogonal(), np.linalg.qr(BUMPS)[0], lambda A: near(A.T @ A, np.eye(2))),
    "basis": (LinearBasis(POLYNOMIALS), GRID ** [0, 3], in_span),
    "positive basis": (
        [LinearBasis(POLYNOMIALS), NonNegative()],
        (GRID - [0, 1]) ** 2,
        lambda A: in_span(A) and A.min() >= 0,
    ),
}
FORMS = {
    "dense": np.asarray,
    "gaps": with_gaps,
    "weights": lambda X: WeightedTensor(X, 0.2 + np.abs(normal(X.shape))),
    "sparse": as_sparse,
}


def problem_with(factor, axis):
    factors = random_factors((9, 8), 2)
    factors.insert(axis, factor)
    signal = dense(factors)
    return signal + 0.03 * signal.std() * normal(signal.shape), factors


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", CASES)
def test_constraints_hold_and_the_factors_are_found(case, form, axis):
    constraint, factor, holds = CASES[case]
    X, truth = problem_with(factor, axis)
    cp = CPD(constraints={axis: constraint}, tol=1e-7, random_state=0)
    scores = cp.fit_transform(FORMS[form](X))
    assert holds(cp.factors_[axis])
    assert factor_match_score(truth, cp.model_, consider_weights=False) > 0.99
    assert_never_rises(cp.loss_curve_)
    assert_close(cp.transform(FORMS[form](X)), scores, 1e-8)


@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")
@pytest.mark.parametrize("estimator", [CPALS(), RALS(init="random")], ids=repr)
@pytest.mark.parametrize("case", [case for case in CASES if case not in ("l1", "smooth")])
def test_constraints_hold_on_every_axis_of_noise_in_an_unfinished_fit(case, estimator):
    constraint, _, holds = CASES[case]
    cp = clone(estimator).set_params(constraints=constraint, max_iter=4, tol=0, random_state=0)
    X = with_gaps(normal((16, 16, 16)))
    assert all(map(holds, cp.fit(X).factors_))
    assert_never_rises(cp.loss_curve_)
    assert cp.relative_error_**2 == pytest.approx(np.nansum((X - cp.model_.to_dense()) ** 2) / np.nansum(X**2))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["nls", "lbfgs", "ncg"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", ["nonnegative", "bounds", "fixed entries"])
def test_all_at_once_solvers_reach_the_bounded_optimum(case, form, solver):
    constraint, factor, holds = CASES[case]
    X = FORMS[form](problem_with(factor - 0.1, 1)[0])
    cp, reference = (CPD(solver=name, constraints={1: constraint}, random_state=0).fit(X) for name in (solver, "als"))
    assert holds(cp.factors_[1])
    assert cp.relative_error_ == pytest.approx(reference.relative_error_, rel=1e-4)
    if case == "nonnegative":
        assert np.sum(cp.factors_[1] == 0) == np.sum(reference.factors_[1] == 0) > 0


@pytest.mark.parametrize("case", ["l1", "sparseness", "smooth", "orthogonal", "basis", "fixed entries"])
def test_complex_data(case):
    constraint, factor, _ = CASES[case]
    truth = [factor + 0j, *random_factors((9, 8), 2, complex)]
    cp = CPD(constraints={0: constraint}, random_state=0)
    scores = cp.fit_transform(with_gaps(dense(truth)))
    assert factor_match_score(truth, cp.model_, consider_weights=False) > 0.99
    assert_close(cp.transform(with_gaps(dense(truth))[:3]), scores[:3], 1e-8)


def test_new_samples_are_solved_under_the_constraint():
    cp = CPD(3, constraints="nonnegative", random_state=0).fit(dense([np.abs(f) for f in random_factors((9, 8, 7), 3)]))
    new, design = normal((20, 8, 7)), cp.inverse_transform(np.eye(3)).reshape(3, -1).T
    assert_close(cp.transform(new), np.array([nnls(design, sample.ravel())[0] for sample in new]))
    mixtures = CPD(constraints={0: Simplex("rows")}, random_state=0).fit(problem_with(CASES["rows"][1], 0)[0])
    assert CASES["rows"][2](mixtures.transform(normal((5, 9, 8))))


def test_known_concentrations_calibrate_new_samples():
    X, truth = problem_with(BUMPS, 0)
    cp = CPD(constraints={0: Fixed(BUMPS[::2])}, random_state=0).fit(1000 * X[::2])
    assert_close(cp.transform(1000 * X[1::2]), truth[0][1::2], 0.02)


def test_l1_is_a_soft_threshold_that_other_axes_cannot_cancel():
    profile, rest = np.array([3.0, -2, 0.3, 0, -0.1]), np.full((4, 1), 0.5)
    X, threshold = dense([rest, profile[:, None], rest]), 0.3 * np.sqrt(np.mean(profile**2))
    expected = np.sign(profile) * np.maximum(np.abs(profile) - threshold, 0)
    for start in ("auto", [1e3 * rest, 1e-6 * profile[:, None], 1e3 * rest]):
        cp = CPALS(1, constraints={1: L1(0.3)}, init=start, max_iter=500, tol=0, random_state=0).fit(X)
        assert_close(cp.weights_ * cp.factors_[1][:, 0], expected)


def test_smooth_is_a_whittaker_smoother_and_bridges_gaps():
    profile, rest, second = normal(16), np.full((4, 1), 0.5), np.diff(np.eye(16), 2, axis=0)
    X = dense([rest, profile[:, None], rest])
    cp = CPALS(1, constraints={1: Smooth(5)}, tol=1e-14, random_state=0).fit(X)
    assert_close(4 * cp.model_.to_dense()[0, :, 0], np.linalg.solve(np.eye(16) + 5 * second.T @ second, profile), 1e-6)
    X = dense([rest, GRID + 1, rest])
    with pytest.warns(EmptySliceWarning):
        assert_close(cp.fit(np.where(abs(GRID - 0.7) < 0.1, np.nan, X)).model_.to_dense(), X, 1e-6)


@pytest.mark.parametrize("level", [0, 0.3, 0.8, 1])
def test_sparseness_survives_ties_and_is_the_nearest_point(level):
    rules = make_problem(np.ones((6, 2)), 4, {0: [Sparseness(level), NonNegative()]}).rules[0]
    target = np.column_stack([normal(6) + 1, np.ones(6), [2, 2, 2, 1, 0, 0], [1, 0, 0, 0, 0, 0]])
    projected = rules.project(target)
    np.testing.assert_allclose(hoyer(projected), level, atol=1e-7)
    others = [rules.project(np.abs(target + normal((6, 4), seed=seed))) for seed in range(50)]
    distances = np.linalg.norm(np.array([projected, *others]) - target, axis=1)
    assert np.all(distances[0] <= distances.min(axis=0) + 1e-9)


def test_weighted_simplex_projection_with_bounds():
    rules = make_problem(np.ones((6, 2)), 1, {0: [Simplex(), Bounds(0.05, 0.4)]}).rules[0]
    target, metric = normal(6) / 3, np.abs(normal(6, seed=1))
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    best = minimize(
        lambda x: metric @ (x - target) ** 2, target, bounds=[(0.05, 0.4)] * 6, constraints=total, tol=1e-14
    )
    assert_close(rules.project(target[:, None], metric[:, None])[:, 0], best.x, 1e-5)


def test_a_constraint_can_be_searched():
    search = GridSearchCV(CPALS(constraints=L1(), random_state=0), {"constraints__strength": [1e-4, 0.3]}, cv=2)
    assert search.fit(planted()).best_params_ == {"constraints__strength": 1e-4}


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (CPD(constraints=[Orthogonal(), NonNegative()]), "Orthogonal does not combine"),
        (CPD(7, constraints={2: Orthogonal()}), "axis 2: an axis of length 6 cannot have 7"),
        (CPD(constraints=[Unimodal(), Simplex()]), "cannot be held exactly together"),
        (CPD(constraints=[NonNegative(), Bounds(-2, -1)]), "no value"),
        (CPD(constraints=[Simplex(), Bounds(0.5)]), "sum to 1"),
        (CPD(constraints=[Monotone(), L1()]), "may be negative"),
        (CPD(constraints=[Sparseness(), Bounds(0, 1)]), "not combine with Fixed, or Bounds other than NonNegative"),
        (CPD(constraints={1: [Fixed(-np.ones((7, 2))), NonNegative()]}), "outside the bounds"),
        (CPD(constraints={1: [Fixed(np.ones((7, 2))), Monotone()]}), "does not combine with Fixed"),
        (CPD(constraints={1: Fixed(np.ones((7, 3)))}), r"\(7, 3\).*\(7, 2\)"),
        (CPD(constraints={1: Fixed(np.full((7, 2), 1j))}), "X is real"),
        (CPD("auto", constraints={1: Fixed(np.ones((7, 2)))}), "cannot be 'auto'"),
        (CPD(constraints={1: LinearBasis(np.ones((5, 2)))}), "5 rows"),
        (CPD(constraints=NonNegative), "an instance"),
        (CPD(constraints=L1().set_params(strength=-1)), "strength"),
        (CPD(solver="nls", constraints={1: Unimodal()}), "'nls' does not take.*axis 1.*CPD"),
        (CPWOPT(constraints=L1()), "'lbfgs' does not take"),
    ],
)
def test_impossible_requests_are_refused_before_any_work(estimator, message, monkeypatch):
    monkeypatch.delattr("sktensor_fusion.decomposition._cp._estimator.select")
    monkeypatch.delattr("sktensor_fusion._estimator._iterative.run_from_each")
    with pytest.raises(ValueError, match=message):
        estimator.fit(planted())


def test_inequalities_need_real_data():
    with pytest.raises(ValueError, match="needs real data"):
        CPD(constraints="nonnegative").fit(planted(dtype=complex))


@pytest.mark.parametrize(
    "build",
    [
        lambda: Bounds(2, 1),
        lambda: Bounds(np.nan),
        lambda: Fixed([1, 2]),
        lambda: Fixed([[1, 2]], mask=[1, 0]),
        lambda: Smooth(order=0),
        lambda: Sparseness(1.5),
        lambda: Simplex("slices"),
        lambda: Monotone("up"),
        lambda: LinearBasis(np.zeros((3, 2))),
    ],
)
def test_bad_parameters_are_refused_at_once(build):
    with pytest.raises(ValueError, match=r"needs|must be"):
        build()
