import pickle

import numpy as np
import pytest
import xarray
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from sktensor_fusion import CPD, SDF, CoupledData, MultiwayScaler, TensorImputer, WeightedTensor
from sktensor_fusion.constraints import L1, L2, Fixed, Orthogonal, Repeat, Smooth, Unimodal
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import (
    as_incomplete,
    as_sparse,
    assert_close,
    assert_never_rises,
    dense,
    normal,
    random_factors,
    to_array,
    with_gaps,
)

AXES = {
    "visits": ("user", "place", "day"),
    "friends": ("user", "user"),
    "features": ("place", "kind"),
    "tags": ("tag", "user"),
}
SIZES = {"user": 18, "place": 8, "day": 6, "kind": 5, "tag": 7}


def tables(noise=0.0, dtype=float):
    factors = dict(zip(SIZES, random_factors(SIZES.values(), 2, dtype), strict=True))
    weights = {"visits": [1, 1], "friends": [2, -1], "features": [1, 3], "tags": [0.5, 1]}
    arrays = {
        name: dense([factors[axes[0]] * weights[name], *(factors[a] for a in axes[1:])]) for name, axes in AXES.items()
    }
    arrays = {name: X + noise * X.std() * normal(X.shape, dtype, len(name)) for name, X in arrays.items()}
    return arrays | {"friends": (arrays["friends"] + arrays["friends"].T) / 2}, factors


def coupled(arrays, *names):
    return CoupledData({name: (arrays[name], AXES[name]) for name in names or arrays}, sample_mode="user")


EXACT, NOISY = tables()[0], tables(0.1)[0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("solver", ["auto", "nls", "lbfgs", "ncg"])
def test_mixed_forms_are_fused(solver, dtype):
    arrays, factors = tables(dtype=dtype)
    forms = {
        "visits": as_incomplete(with_gaps(arrays["visits"], 0.6)),
        "features": as_sparse(arrays["features"]),
        "tags": WeightedTensor(arrays["tags"], np.abs(normal((7, 18)))),
    }
    sdf = SDF(solver=solver, random_state=0).fit(coupled(arrays | forms))
    assert (
        factor_match_score(list(factors.values()), [sdf.factors_[axis] for axis in factors], consider_weights=False)
        > 0.9999
    )
    for name, array in arrays.items():
        assert_close(sdf.models_[name].to_dense(), array, 1e-5)
    assert_close(np.linalg.norm(sdf.factors_["tag"], axis=0), np.ones(2))
    assert np.all(sdf.weights_["visits"].real > 0)


@pytest.mark.parametrize("solver", ["nls", "lbfgs", "ncg"])
def test_the_loss_is_the_weighted_sum_of_mean_squares(solver):
    arrays, weights = (
        NOISY | {"visits": with_gaps(NOISY["visits"])},
        {"visits": 1, "friends": 0.05, "features": 7, "tags": 1},
    )
    sdf = SDF(data_weights=weights, solver=solver, tol=1e-12, random_state=0).fit(coupled(arrays))

    def loss(models):
        return sum(weights[name] * np.nanmean((X - models[name]) ** 2) for name, X in arrays.items())

    assert sdf.loss_curve_[-1] == pytest.approx(
        loss({n: m.to_dense() for n, m in sdf.models_.items()}) / loss(dict.fromkeys(arrays, 0))
    )
    assert_never_rises(sdf.loss_curve_)
    assert_close(
        sdf.inverse_transform(sdf.transform(coupled(arrays)))["friends"], sdf.models_["friends"].to_dense(), 1e-4
    )


@pytest.mark.parametrize("alpha", [0, 0.01])
def test_one_tensor_gives_what_cpd_gives(alpha):
    sdf, cpd = (each(alpha=alpha, tol=1e-13, random_state=0).fit(with_gaps(NOISY["visits"])) for each in (SDF, CPD))
    assert_close(np.vstack([sdf.weights_, *sdf.factors_]), np.vstack([cpd.weights_, *cpd.factors_]), 1e-5)
    assert_close(sdf.transform(NOISY["visits"]), cpd.transform(NOISY["visits"]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    plain, scaled = (
        SDF(alpha=1e-2, random_state=0).fit(coupled({n: s * X for n, X in NOISY.items()})) for s in (1, scale)
    )
    assert_close(scaled.factors_["user"], plain.factors_["user"], 1e-4)
    assert_close(scaled.weights_["friends"] / scale, plain.weights_["friends"], 1e-4)


@pytest.mark.parametrize("names", [("visits",), ("friends",), ("tags",), ("features", "tags", "friends")])
def test_new_samples_are_placed_from_any_of_their_data_sets(names):
    sdf = SDF(random_state=0).fit(coupled(EXACT)[:12])
    new = EXACT | {"visits": EXACT["visits"][12:], "friends": EXACT["friends"][12:, :12], "tags": EXACT["tags"][:, 12:]}
    rebuilt = sdf.inverse_transform(sdf.transform(coupled(new, *names)))
    for name in ("visits", "friends", "tags"):
        assert_close(rebuilt[name], new[name], 1e-8)
    assert_close(sdf.transform(coupled(EXACT, *names)[12:]), sdf.transform(coupled(new, *names)))


def test_similarities_follow_a_shuffled_training_set():
    data, order = coupled(EXACT), np.random.default_rng(0).permutation(18)
    sdf = SDF(random_state=0).fit(data[order])
    for new in (data[:5], coupled({"friends": EXACT["friends"][:5, order]})):
        assert_close(sdf.inverse_transform(sdf.transform(new))["visits"], EXACT["visits"][:5], 1e-8)


@pytest.mark.parametrize("other", ["tags", "friends", "features"])
def test_a_data_set_of_zeros_spoils_no_other(other):
    sdf = SDF(random_state=0).fit(coupled(EXACT | {"visits": np.zeros((18, 8, 6))}, "visits", other))
    assert max(sdf.relative_errors_.values()) < 1e-8


def test_a_sample_absent_from_one_data_set_is_scored_from_another():
    gaps = {name: X.copy() for name, X in EXACT.items()}
    gaps["visits"][3], gaps["tags"][:, 5] = np.nan, np.nan
    sdf = SDF(random_state=0)
    assert_close(
        sdf.inverse_transform(sdf.fit_transform(coupled(gaps, "visits", "tags")))["visits"], EXACT["visits"], 1e-8
    )
    gaps["tags"][:, 3] = np.nan
    with pytest.warns(EmptySliceWarning, match="axis 'user' at index 3"):
        sdf.fit(coupled(gaps, "visits", "tags"))


def test_score_leaves_each_cell_out():
    sdf = SDF(data_weights={"tags": 0.3}, alpha=0.01, random_state=0).fit(coupled(NOISY, "visits", "tags"))
    new = {"visits": with_gaps(NOISY["visits"][:2], 0.8), "tags": NOISY["tags"][:, :2]}
    for name, X in new.items():
        error = 0
        for cell in map(tuple, np.argwhere(~np.isnan(X))):
            hidden = X.copy()
            hidden[cell] = np.nan
            error += (X[cell] - sdf.inverse_transform(sdf.transform(coupled(new | {name: hidden})))[name][cell]) ** 2
        assert sdf.data_scores(coupled(new))[name] == pytest.approx(1 - error / np.nansum(X**2))
    assert sdf.score(coupled(new)) == pytest.approx(np.mean(list(sdf.data_scores(coupled(new)).values())))


@pytest.mark.slow
def test_pipeline_and_grid_search():
    data, y, folds = coupled(NOISY), tables()[1]["user"] @ [1, 2], KFold(2, shuffle=True, random_state=0)
    pipeline = make_pipeline(SDF(tol=1e-5, random_state=0), LinearRegression())
    assert cross_val_score(pipeline, data, y, cv=folds).min() > 0.99
    spoilt = coupled(NOISY | {"tags": 5 * normal((7, 18))})
    grid = {"sdf__n_components": [1, 2], "sdf__data_weights__tags": [1e-4, 100], "sdf__alpha": [1e-4]}
    best = GridSearchCV(pipeline, grid, cv=folds).fit(spoilt, y).best_estimator_["sdf"]
    assert (best.n_components, best.data_weights) == (2, {"tags": 1e-4})


def test_setting_one_weight_leaves_the_dict_alone():
    weights = {"tags": 2}
    sdf = SDF(data_weights=weights).set_params(data_weights__friends=3)
    assert weights == {"tags": 2}
    penalty = L1(0.1)
    assert SDF(constraints={1: penalty}).set_params(constraints__1__strength=0.5).constraints[1].strength == 0.5
    assert penalty.strength == 0.1
    assert (clone(sdf).data_weights, sdf.get_params()["data_weights__friends"]) == ({"tags": 2, "friends": 3}, 3)


def test_imputing():
    gaps = {name: with_gaps(X, 0.2) for name, X in EXACT.items()}
    gaps["visits"][15] = np.nan
    imputer = TensorImputer(SDF(), random_state=0).fit(coupled(gaps)[:12])
    filled, truth, given = imputer.transform(coupled(gaps)[12:]), coupled(EXACT)[12:], coupled(gaps)[12:]
    for name in EXACT:
        columns = np.s_[:, :12] if name == "friends" else ...
        assert_close(filled[name], truth[name][columns], 1e-6)
        known = ~np.isnan(given[name][columns])
        np.testing.assert_array_equal(filled[name][known], given[name][columns][known])


@pytest.mark.parametrize("seed", range(3))
def test_private_components(seed):
    A, B, C, D = random_factors((20, 9, 8, 7), 3, seed=seed)
    T, M = dense([A[:, :2], B[:, :2], C[:, :2]]), A[:, 1:] @ D[:, 1:].T
    sdf = SDF(3, components={"T": [0, 1], "M": [1, 2]}, random_state=0).fit(
        CoupledData({"T": (T, tuple("ijk")), "M": (M, tuple("il"))})
    )
    assert sdf.relative_error_ < 1e-8
    assert sdf.weights_["T"][2] == sdf.weights_["M"][0] == 0
    assert abs(sdf.factors_["i"][:, 1] @ A[:, 1]) == pytest.approx(np.linalg.norm(A[:, 1]))


def test_repeated_columns_on_the_sample_axis():
    A, B, C = random_factors((12, 8, 7), 2)
    X, sdf = dense([A[:, [0, 0]], B, C]), SDF(constraints={0: Repeat(2)}, random_state=0)
    assert sdf.fit_transform(X).shape == (12, 1)
    assert_close(sdf.inverse_transform(sdf.transform(X)), X, 1e-8)


def test_constraints_hold():
    known = tables()[1]["day"]
    constraints = {"user": "nonnegative", "day": Fixed(known), "kind": Orthogonal(), "place": Smooth(0.01)}
    sdf = SDF(constraints=constraints, tol=1e-4, random_state=0).fit(coupled(NOISY))
    assert sdf.factors_["user"].min() == sdf.transform(coupled(NOISY)).min() == 0
    np.testing.assert_array_equal(sdf.factors_["day"], known)
    assert_close(sdf.factors_["kind"].T @ sdf.factors_["kind"], np.eye(2))


def test_l1_gives_exact_zeros_that_rescaling_cannot_undo():
    A, B, C = random_factors((10, 20, 8), 2)
    B[::2] = 0
    X = dense([A, B, C]) + 0.05 * normal((10, 20, 8))
    for init in ("auto", [1e3 * A, 1e-6 * B, 1e3 * C]):
        sdf = SDF(constraints={1: L1(0.03)}, init=init, random_state=0).fit(X)
        assert not sdf.factors_[1][::2].any()
        assert factor_match_score([A, B, C], sdf.model_) > 0.98


def test_given_and_warm_starts():
    sdf = SDF(init=tables()[1], max_iter=1, tol=0, warm_start=True).fit(coupled(EXACT))
    assert (sdf.init_, sdf.relative_error_ < 1e-10) == ("given", True)
    assert sdf.fit(coupled(EXACT)[:10]).init_ == "warm"
    assert sdf.relative_error_ < 1e-6


def test_an_xarray_dataset():
    dataset = xarray.Dataset({name: (AXES[name], EXACT[name]) for name in ("visits", "features", "tags")})
    sdf = SDF(random_state=0).fit(dataset)
    assert_close(sdf.transform(dataset[["tags"]]), sdf.transform(CoupledData(dataset)), 1e-8)


@pytest.mark.parametrize("form", [np.asarray, as_sparse, as_incomplete, lambda X: WeightedTensor(X, 2)])
def test_samples_are_selected_on_any_axis(form):
    subset = coupled({name: form(X) for name, X in EXACT.items()})[[7, 2, 9]][1:]
    assert (len(subset), subset.sizes["user"]) == (2, 2)
    np.testing.assert_array_equal(to_array(subset["tags"]), EXACT["tags"][:, [2, 9]])
    np.testing.assert_array_equal(to_array(subset["friends"]), EXACT["friends"][[2, 9]])
    np.testing.assert_array_equal(to_array(subset["features"]), EXACT["features"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda sdf: coupled(EXACT | {"features": np.ones((9, 5))}),
            "'place' has length 9 in data set 'features', but 8 in 'visits'",
        ),
        (lambda sdf: coupled(EXACT | {"features": np.ones((8, 5, 2))}), "'features'.*axis names"),
        (lambda sdf: coupled(EXACT | {"features": np.full((8, 5), np.inf)}), "'features'.*infinity"),
        (lambda sdf: CoupledData({"a": np.ones((2, 2))}), "'a'.*give it as"),
        (lambda sdf: coupled(EXACT, "features"), "sample_mode"),
        (lambda sdf: sdf.fit(coupled(EXACT | {"friends": np.ones((18, 4))})), "'friends' has length 4"),
        (lambda sdf: sdf.fit(coupled(EXACT | {"tags": np.full((7, 18), np.nan)})), "'tags'.*no observed cell"),
        (lambda sdf: sdf.transform(EXACT["visits"]), "must be CoupledData"),
        (
            lambda sdf: sdf.transform(coupled({"visits": np.ones((2, 8, 5))})),
            r"'visits' has shape \(2, 8, 5\).*\(2, 8, 6\)",
        ),
        (lambda sdf: sdf.transform(coupled({"friends": np.ones((3, 3))})), "18 training samples"),
        (lambda sdf: sdf.transform(CoupledData({"other": (np.ones((2, 2)), ("user", "x"))})), "'other'"),
        (lambda sdf: clone(sdf).set_params(data_weights__freinds=1).fit(coupled(EXACT)), "keys among.*freinds"),
        (lambda sdf: clone(sdf).set_params(data_weights__tags=-1).fit(coupled(EXACT)), "'tags'"),
        (lambda sdf: clone(sdf).set_params(components={"tags": [2]}).fit(coupled(EXACT)), "from 0 to 1"),
        (lambda sdf: SDF(constraints={"users": "nonnegative"}).fit(coupled(EXACT)), "names axis 'users'"),
        (lambda sdf: SDF(constraints={"kind": Unimodal()}).fit(coupled(EXACT)), "axis 'kind' of 'features'.*CPD"),
        (lambda sdf: SDF(constraints={"kind": L2()}).fit(coupled(EXACT)), "set alpha"),
        (lambda sdf: SDF().fit({"visits": (EXACT["visits"], AXES["visits"])}), r"CoupledData\(X\)"),
        (lambda sdf: CPD().fit(coupled(EXACT)), "only SDF"),
        (lambda sdf: MultiwayScaler().fit(coupled(EXACT)), "only SDF"),
        (lambda sdf: TensorImputer().fit(coupled(EXACT)), r"TensorImputer\(SDF"),
    ],
)
def test_refusals_name_the_place_and_change_nothing(call, message):
    sdf = SDF(random_state=0).fit(coupled(EXACT))
    state = pickle.dumps(sdf)
    with pytest.raises(ValueError, match=message):
        call(sdf)
    assert pickle.dumps(sdf) == state
