import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from tensorly import tucker_to_tensor

from sktensor_fusion import SDF, CoupledData
from sktensor_fusion.constraints import (
    L1,
    L2,
    Columns,
    Conjugate,
    Inverse,
    Kronecker,
    NonNegative,
    Orthogonal,
    Polynomial,
    Repeat,
    Toeplitz,
    Unimodal,
)
from sktensor_fusion.fusion import CP, BlockTerms, Factor, Model, TuckerTerm, Variable
from tests.helpers import as_sparse, assert_close, dense, normal, planted, random_factors, with_gaps


def tucker(shape, ranks, dtype=float, seed=0):
    factors = [normal(pair, dtype, (seed, n)) for n, pair in enumerate(zip(shape, ranks, strict=True))]
    return tucker_to_tensor((normal(ranks, dtype, seed), factors))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, with_gaps, as_sparse])
@pytest.mark.parametrize("all_ranks", [[(2, 3, 4)], [(2, 2, 1), (2, 3, 2)]], ids=["tucker", "block terms"])
def test_block_terms_are_recovered(all_ranks, form, dtype):
    terms = [tucker((14, 10, 9), ranks, dtype, seed) for seed, ranks in enumerate(all_ranks)]
    model = BlockTerms(*(TuckerTerm(f"A{n}", f"B{n}", f"C{n}", ranks=ranks) for n, ranks in enumerate(all_ranks)))
    X = form(sum(terms))
    sdf = SDF(model=Model(X=model), random_state=0).fit(X)
    for found, term in zip(getattr(sdf.model_, "terms", [sdf.model_]), terms, strict=True):
        assert_close(found.to_dense(), term, 1e-5)
    assert_close(sdf.model_.at([[3], [2], [1]]), sum(terms)[3, 2, [1]], 1e-5)
    assert_close(sdf.inverse_transform(sdf.transform(X[:4])), sum(terms)[:4], 1e-5)


def test_orthonormal_tucker_of_a_matrix_is_its_svd():
    X, factors = normal((9, 7)), [Factor(name, Orthogonal(), name=name) for name in "UV"]
    sdf = SDF(3, model=Model(X=TuckerTerm(*factors)), random_state=0).fit(X)
    assert_close(sdf.factors_["U"].T @ sdf.factors_["U"], np.eye(3))
    assert_close(np.linalg.svd(sdf.model_.core)[1], np.linalg.svd(X)[1][:3], 1e-6)


@pytest.mark.parametrize("solver", ["nls", "lbfgs", "ncg"])
def test_a_map_that_conjugates(solver):
    A, C = random_factors((6, 5), 3, complex)
    X, model = dense([C, A, A.conj()]), Model(X=CP("C", "A", Factor("A", Conjugate(), name="B")))
    near = {"A": A + 0.2 * normal(A.shape, complex), "C": C}
    for init in ("auto", near):
        sdf = SDF(3, model=model, solver=solver, init=init, random_state=0).fit(X)
        np.testing.assert_array_equal(sdf.factors_["B"], sdf.factors_["A"].conj())
        assert sdf.relative_error_ < 1e-8


def test_biases_and_constants():
    (a, b, c), (A, B, C) = random_factors((20, 9, 8), 1, seed=1), random_factors((20, 9, 8), 2)
    X = a[:, :, None] + b + c.T + dense([A, B, C])
    u, v, w = (Variable(name, shape=(None, 1)) for name in "uvw")
    sdf = SDF(model=Model(X=CP([u, 1, 1, "A"], [1, v, 1, "B"], [1, np.ones(8), w, "C"])), random_state=0)
    sdf.fit(with_gaps(X[:15]))
    assert_close(np.diff(sdf.variables_["v"], axis=0), np.diff(b, axis=0), 1e-6)
    scores = sdf.transform(with_gaps(X[15:]))
    assert scores.shape == (5, 3)
    assert_close(sdf.inverse_transform(scores), X[15:], 1e-6)


@pytest.mark.parametrize("style", ["lists", "columns"])
def test_shared_and_private_components(style):
    A, B, C, D = random_factors((20, 9, 8, 7), 3)
    data = CoupledData(
        {"T": (dense([A[:, :2], B[:, :2], C[:, :2]]), tuple("ijk")), "M": (A[:, 1:] @ D[:, 1:].T, tuple("il"))}
    )
    own, shared, other = (Variable(name, shape=(None, 1)) for name in ("own", "shared", "other"))
    first, second = (
        ([own, shared], [shared, other]) if style == "lists" else (Factor("A", Columns(k)) for k in ([0, 1], [1, 2]))
    )
    sdf = SDF(3, model=Model(T=CP(first, "B", "C"), M=CP(second, "D")), random_state=0).fit(data)
    found = sdf.models_["M"].factors[0][:, 0]
    assert sdf.relative_error_ < 1e-8
    assert abs(found @ A[:, 1]) == pytest.approx(np.linalg.norm(found) * np.linalg.norm(A[:, 1]))


def test_structures_of_several_inputs_and_repeated_columns():
    X = dense(
        [
            np.repeat(normal((9, 2)), 2, axis=1),
            np.kron(normal((3, 2), seed=1), normal((4, 2), seed=2)),
            normal((8, 4), seed=3),
        ]
    )
    kronecker = Factor([Variable("P", shape=(3, 2)), "Q"], Kronecker(), name="B")
    sdf = SDF(model=Model(X=CP(Factor("A", Repeat(2)), kronecker, "C")), n_init=3, random_state=0).fit(X)
    assert_close(sdf.factors_["B"], np.kron(sdf.variables_["P"], sdf.variables_["Q"]))
    assert sdf.relative_error_ < 1e-6


def test_penalties_are_means_in_the_units_of_the_data():
    B, X = np.linalg.qr(normal((6, 2)))[0], 5 * normal((8, 6))
    lasso, ridge = (SDF(model=Model(X=CP(Variable("A", each), B)), tol=1e-14).fit(X) for each in (L1(2.0), L2(0.5)))
    assert_close(lasso.variables_["A"], np.sign(X @ B) * np.maximum(np.abs(X @ B) - 3, 0), 1e-6)
    assert np.array_equal(lasso.variables_["A"] == 0, np.abs(X @ B) < 3)
    assert_close(ridge.variables_["A"], X @ B / 2.5, 1e-6)
    for sdf in (lasso, ridge):
        assert_close(sdf.transform(X), sdf.variables_["A"], 1e-6)


@pytest.mark.parametrize(
    "first",
    [
        CP("U", "P", "A"),
        CP(["U", 1], ["P", Variable("b", shape=(None, 1))], ["A", 1], rank=3),
        TuckerTerm("U", "P", "A"),
    ],
)
def test_alpha_depends_on_neither_units_nor_the_order_of_the_model(first):
    T = planted(noise=0.1)
    models = Model(T=first, M=CP("U", "F")), Model(M=CP("U", "F"), T=first)
    errors = []
    for model, unit in zip(models, (1, 1e8), strict=True):
        data = CoupledData({"T": (unit * T, tuple("upa")), "M": (unit * T[:, 0], tuple("uf"))})
        errors.append(SDF(model=model, alpha=1e-2, random_state=0).fit(data).loss_curve_[-1])
    assert errors[0] == pytest.approx(errors[1], rel=1e-5)


def test_a_rank_stated_anywhere_reaches_all_who_share_the_variable():
    data = CoupledData({"M": (normal((8, 5)), tuple("uf")), "T": (normal((8, 7, 6)), tuple("upa"))})
    sdf = SDF(model=Model(M=CP("U", "F"), T=TuckerTerm("U", "P", "A", ranks=(3, 2, 2))), max_iter=2, tol=0).fit(data)
    assert sdf.factors_["F"].shape == (5, 3)


def test_a_known_covariate_is_solved_for_in_new_samples():
    scores = normal((20, 3))
    X = scores @ normal((3, 9), seed=1)
    sdf = SDF(model=Model(X=CP(["U", scores[:15, 2]], "F")), random_state=0).fit(X[:15])
    assert_close(sdf.transform(X[15:])[:, 2], scores[15:, 2], 1e-8)


def test_the_rank_of_a_model_can_be_searched():
    sdf = SDF(model=Model(X=CP("A", "B", "C")), alpha=1e-6, tol=1e-4, random_state=0)
    assert GridSearchCV(sdf, {"n_components": [1, 2, 3]}, cv=2).fit(planted((20, 7, 6), noise=0.1)).best_params_ == {
        "n_components": 2
    }


def test_a_model_is_cloned_pickled_and_printed():
    taps = Factor(Variable("taps", NonNegative(), L1(0.01)), Toeplitz(), name="H")
    model = Model({"T": CP("A", taps, np.ones((6, 2)))}, M=TuckerTerm("A", "D", ranks=(2, 1)))
    assert repr(model).splitlines() == [
        "data set  model       part    factor",
        "T         CP          axis 0  A",
        "                      axis 1  H = taps (NonNegative(), L1(strength=0.01)) → Toeplitz()",
        "                      axis 2  constant (6, 2)",
        "M         TuckerTerm  axis 0  A",
        "                      axis 1  D",
        "                      core    free (2, 1)",
    ]
    data = CoupledData({"T": (normal((8, 7, 6)), tuple("ijk")), "M": (normal((8, 5)), tuple("il"))})
    copies = model, clone(model), pickle.loads(pickle.dumps(model))
    fits = [clone(SDF(model=each, max_iter=3, tol=0, random_state=0)).fit(data) for each in copies]
    assert len({fit.relative_error_ for fit in fits}) == 1
    assert_close(pickle.loads(pickle.dumps(fits[0])).transform(data), fits[0].transform(data))


def test_functions_are_evaluated_off_the_grid():
    points = np.linspace(2, 5, 9)
    X = np.outer(normal(6), points**2 - 3)
    short = SDF(1, constraints={1: Polynomial(2, points)}, random_state=0).fit(X)
    full = SDF(1, model=Model(X=CP("A", Factor("z", Polynomial(2, points), name=1))), random_state=0).fit(X)
    for sdf in (short, full):
        assert_close(sdf.factor_at(1, points), sdf.factors_[1])
        assert_close(sdf.factor_at(1, [0, 2.1])[:, 0] / sdf.factors_[1][0, 0], [-3, 1.41], 1e-8)
    with pytest.raises(ValueError, match="columns are functions"):
        short.factor_at(0, [1.0])


@pytest.mark.parametrize(
    ("factorization", "message"),
    [
        (CP("A", "A", "C"), r"Data set 'visits': axis 'place', factor A: A has shape \(8, 2\).*\(7, 2\)"),
        (CP("A", "B"), "Data set 'visits'.*2 factors"),
        (CP("A", Factor("z", Inverse(), name="B"), "C"), "'visits': axis 'place', factor B = .*square"),
        (CP("A", np.ones((5, 2)), "C"), r"axis 'place'.*constant has shape \(5, 2\)"),
        (CP(Variable("A", shape=(None, 3)), Variable("B", init=np.ones((7, 2))), "C"), "axis 'place'.*'B' has shape"),
        (CP([1, 1, "A"], "B", "C", rank=2), "axis 'user'.*do not make up 2"),
        (CP("A", Factor("B", NonNegative()), "C"), "belongs to a variable"),
        (CP("A", Variable("B", Toeplitz()), "C"), "makes a factor"),
        (CP("A", Variable("B", Unimodal()), "C"), "only in CPD"),
        (CP(Variable("A", L1()), "B", Variable("A", L2())), "'A' twice"),
        (CP("A", "B", Factor("C", Kronecker())), "list of inputs"),
        (CP("A", "B", np.full((6, 2), 1j)), "real unless"),
        (CP("A", "B", Toeplitz()), "axis 'day'.*something to act on"),
        (CP("A", "B", "C", weights=[1, 2, 3], rank=2), r"weights.*shape \(3,\)"),
        (CP(1, 1, 1), "nothing to fit"),
        (TuckerTerm("A", "B", "C", ranks=(2, 2)), "do not fit 3 factors"),
    ],
)
def test_mistakes_are_reported_before_solving(factorization, message, monkeypatch):
    monkeypatch.delattr("sktensor_fusion._estimator._iterative.run_from_each")
    with pytest.raises(ValueError, match=message):
        SDF(model=Model(visits=factorization)).fit(CoupledData({"visits": (planted(), ("user", "place", "day"))}))
