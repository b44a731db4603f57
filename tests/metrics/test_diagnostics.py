import numpy as np
import pytest
import tlviz

from sktensor_fusion import BTD, CPD, SDF, CoupledData, CPModel, ReceptorModel, Tucker, WeightedTensor, metrics
from sktensor_fusion.kernels._unfolding import unfold
from tests.helpers import (
    as_incomplete,
    as_sparse,
    assert_close,
    dense,
    labelled,
    normal,
    planted,
    random_factors,
    scrambled,
    with_gaps,
)

X = planted(rank=3, noise=0.4)


@pytest.fixture(scope="module", params=[1, 3, 4, 7])
def model(request):
    return CPD(request.param, alpha=1e-4, tol=1e-3, random_state=0).fit(X).model_


@pytest.mark.parametrize("form", [np.array, as_sparse])
def test_against_tlviz(model, form):
    data = form(X)
    assert metrics.core_consistency(model, data) == pytest.approx(tlviz.model_evaluation.core_consistency(model, X))
    assert_close(
        100 * metrics.explained_variance(model, data), tlviz.factor_tools.percentage_variation(model, X, "data")
    )
    for axis, factor in enumerate(model.factors):
        squares = tlviz.outliers.compute_slabwise_sse(model.to_dense(), X, normalise=False, mode=axis)
        assert_close(metrics.slice_residuals(model, data, axis) ** 2 * (X.size / len(factor)), squares)
        if model.rank < 6:
            assert_close(metrics.slice_leverage(model, axis), tlviz.outliers.compute_leverage(factor))


def test_matching_against_tlviz(model):
    order = np.random.default_rng(0).permutation(model.rank)
    other = model.weights[order], [-factor[:, order] + 0.02 * normal(factor.shape) for factor in model.factors]
    score, permutation = tlviz.factor_tools.factor_match_score(model, other, False, return_permutation=True)
    match = metrics.match_components(model, other)
    assert match.second.tolist() == list(permutation)
    assert match.congruence.mean() == pytest.approx(score)
    assert np.all(match.cosines < 0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [WeightedTensor, as_incomplete])
@pytest.mark.parametrize("unit", [1, 1e200])
def test_gaps_and_weights_against_the_formulas(dtype, form, unit):
    factors, weights = random_factors(X.shape, 2, dtype), np.abs(normal(X.shape))
    values = with_gaps(planted(noise=0.3, dtype=dtype))
    model, data, known = CPModel(np.full(2, unit), factors), form(values * unit, weights), ~np.isnan(values)
    factors = [f / np.linalg.norm(f, axis=0) for f in factors]
    factors[0] = factors[0] * np.prod([np.linalg.norm(f, axis=0) for f in model.factors], axis=0)
    roots, design = np.sqrt(weights[known]), np.einsum("ia,jb,kc->ijkabc", *factors)[known].reshape(-1, 8)
    core = np.linalg.lstsq(roots[:, None] * design, roots * values[known])[0] - np.isin(range(8), (0, 7))
    assert metrics.core_consistency(model, data) == pytest.approx(100 - 50 * np.linalg.norm(core) ** 2)
    shares = weights[known] @ np.abs(design[:, [0, 7]]) ** 2 / (weights[known] @ np.abs(values[known]) ** 2)
    assert_close(metrics.explained_variance(model, data), shares)
    squares = np.nansum(weights * np.abs(values - model.to_dense() / unit) ** 2, axis=(0, 2))
    assert_close(metrics.slice_residuals(model, data, 1) / unit, np.sqrt(squares / (weights * known).sum(axis=(0, 2))))


@pytest.mark.parametrize("estimator", [BTD(tol=1e-2, alpha=1e-3), Tucker(2), ReceptorModel(tol=1e-2)])
def test_other_models(estimator):
    fit = estimator.set_params(random_state=0).fit(data := np.abs(X))
    for axis in range(3):
        expected = np.sqrt(np.mean(unfold(data - fit.model_.to_dense(), axis) ** 2, axis=1))
        assert_close(metrics.slice_residuals(fit, data, axis), expected)
    assert metrics.slice_leverage(fit).sum() == pytest.approx(2)
    if isinstance(fit, ReceptorModel):
        parts = [np.multiply.outer(*pair) for pair in zip(fit.contributions_.T, fit.profiles_, strict=True)]
    else:
        parts = [term.to_dense() for term in getattr(fit, "terms_", [fit.model_])]
    assert_close(metrics.explained_variance(fit, data), [np.sum(part**2) / np.sum(data**2) for part in parts])
    with pytest.raises(ValueError, match="needs a CP model"):
        metrics.core_consistency(fit, data)


def test_labels_are_followed():
    data = labelled(X)
    fit, other = CPD(3, random_state=0).fit(data), CPD(3, random_state=0).fit(scrambled(data[::-1]))
    assert_close(metrics.slice_residuals(fit, scrambled(data[::-1]), "day"), metrics.slice_residuals(fit.model_, X, 2))
    assert metrics.factor_match_score(fit, other) == pytest.approx(1, abs=1e-4)
    assert metrics.match_components(fit, CPD(2, random_state=0).fit(data[:6]), axes=["day"]).cosines.shape == (2, 1)
    with pytest.raises(ValueError, match="pass the data that it was fitted on"):
        metrics.explained_variance(fit, X[:3])


def test_halves_agree_only_at_the_right_rank():
    data = planted((40, 9, 8), 2, noise=0.3)
    right, high = (metrics.split_half_agreement(CPD(r, alpha=1e-5, tol=1e-4), data, random_state=0) for r in (2, 3))
    assert right.min() > 0.98 > 0.9 > high.max()
    side = normal((5, 2)) @ random_factors(data.shape, 2)[0].T
    coupled = CoupledData({"tensor": (data, ("a", "b", "c")), "side": (side, ("d", "a"))})
    assert metrics.split_half_agreement(SDF(tol=1e-4), coupled, n_splits=1, random_state=0) > 0.95


@pytest.mark.parametrize("kind", [CPD, ReceptorModel])
def test_labelled_models_are_never_compared_by_position(kind):
    data = labelled(planted(nonnegative=True))
    fit, other, part = (
        kind(random_state=0, tol=1e-5).fit(each)
        for each in (data, scrambled(data[::-1]).transpose("sample", ...).rename(sample="visit"), data[:, 1:])
    )
    assert metrics.match_components(fit, other).congruence.min() > 0.999
    with pytest.raises(ValueError, match="other labels on axis 'antigen'"):
        metrics.match_components(part, kind(random_state=0, tol=1e-2).fit(data[:, :-1]))
    assert metrics.tensor_completion_score(data, scrambled(data), data > 0) == 0


@pytest.mark.parametrize("form", [np.asarray, with_gaps])
def test_shares_of_components_that_partly_cancel(form):
    factors = [np.column_stack([a, a + 0.4 * b]) for a, b in (each.T for each in random_factors((12, 10, 8), 2))]
    factors[0] *= [1, -0.6]
    model = dense(factors)
    data = form(model + 0.7 * model.std() * normal(model.shape))
    whole = 1 - np.nansum((data - model) ** 2) / np.nansum(data**2)
    with pytest.warns(UserWarning, match=f"explains only {whole:.2f}.*method='apportioned'"):
        alone = metrics.explained_variance(factors, data)
    assert alone[0] > whole
    assert_close(metrics.explained_variance(factors, data, method="apportioned"), whole * alone / alone.sum())
    with pytest.raises(ValueError, match="method"):
        metrics.explained_variance(factors, data, method="unique")
