import numpy as np
import pytest
from scipy.signal import lfilter

from sktensor_fusion import MultilinearClassifier
from sktensor_fusion.kernels._unfolding import unfold
from sktensor_fusion.linear_model import deconvolve_constant_modulus, tensor_with_singular_values
from tests.helpers import assert_close, block_terms, normal

PEOPLE, LIGHTS = np.indices((6, 14))


def faces(dtype=float):
    return (normal((14, 4), dtype) @ normal((6, 4, 80), dtype, 1) + 0.3 * normal((6, 14, 80), dtype, 2)).reshape(
        6, 14, 8, 10
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("lacking", [0, 0.3])
def test_new_conditions_are_classified(lacking, dtype):
    X, kept = faces(dtype), (LIGHTS < 10) & (np.random.default_rng(0).random((6, 14)) >= lacking)
    order = np.random.default_rng(1).permutation(kept.sum())
    names = np.array(list("fedcba"))[PEOPLE]
    fit = MultilinearClassifier(random_state=0).fit(X[kept][order], names[kept][order], LIGHTS[kept][order])
    new = LIGHTS >= 10
    assert fit.score(-3 * X[new], names[new]) == 1
    decisions = fit.decision_function(X[new])
    assert decisions.shape == (24, 6)
    assert decisions.max(axis=1).min() > 0.8


def test_the_model_is_that_of_the_table_of_means():
    X = faces()[:2]
    fit = MultilinearClassifier((28, 14, 2)).fit(np.vstack([*X, *3 * X]), [*PEOPLE[:2].ravel()] * 2, [*range(14)] * 4)
    assert_close(fit.model_.to_dense(), 2 * X.reshape(2, 14, 80).T)
    by_order = MultilinearClassifier((28, 14, 2)).fit(X.swapaxes(0, 1).reshape(28, 8, 10), [0, 1] * 14)
    assert_close(by_order.model_.to_dense(), X.reshape(2, 14, 80).T)
    assert_close(np.sign(by_order.decision_function(X[:, 0])), [-1, 1])


@pytest.mark.parametrize(
    ("ranks", "conditions", "message"),
    [(5, None, "a tuple for"), ((None, 15, None), None, "only 14"), (None, [1, 2], "conditions must have a label")],
)
def test_the_classifier_refuses(ranks, conditions, message):
    with pytest.raises(ValueError, match=message):
        MultilinearClassifier(ranks).fit(np.vstack(faces()), PEOPLE.ravel(), conditions)


@pytest.mark.parametrize(
    "source",
    [
        normal((4, 5, 3)),
        normal((3, 2, 4, 3)) * 1e200,
        normal((9, 2, 2)),
        block_terms((10, 10, 5), [(4, 1, 4), (1, 5, 5)]).to_dense(),
    ],
)
def test_given_singular_values(source):
    values = [np.linalg.svd(unfold(source, axis), compute_uv=False) for axis in range(source.ndim)]
    values = [np.pad(each, (0, size - len(each)))[::-1] for each, size in zip(values, source.shape, strict=True)]
    tensor, peak = tensor_with_singular_values(values, random_state=0), np.abs(source).max()
    for axis, each in enumerate(values):
        assert_close(unfold(tensor / peak, axis) @ unfold(tensor / peak, axis).T, np.diag((each / peak) ** 2), 1e-9)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 0], [1, 0], [0.8, 0.6]], "No tensor"),
        ([[1, 1], [1, 2]], "their norms are"),
        ([[1, -1], [1, 1]], "nonnegative"),
        ([1, 1], "vectors"),
    ],
)
def test_impossible_singular_values(values, message):
    with pytest.raises(ValueError, match=message):
        tensor_with_singular_values(values, random_state=0)


@pytest.mark.parametrize("solver", ["nls", "naive", "algebraic"])
@pytest.mark.parametrize(
    ("symbols", "taps"), [([-2, 2], [1, 0.5, -0.3, 0.1]), (2 * 1j ** np.arange(4), [1, 0.4j, 0.3 - 0.1j, -0.2])]
)
def test_deconvolution(symbols, taps, solver):
    source = np.random.default_rng(0).choice(symbols, 100)
    found, restored = deconvolve_constant_modulus(
        1e100 * lfilter([1], taps, source), 4, modulus=2, solver=solver, random_state=0
    )
    assert_close(found * 1e100, taps, 1e-7)
    assert_close(restored, source[3:], 1e-7)


def test_deconvolution_refuses():
    with pytest.raises(ValueError, match="vector of at least n_taps=5"):
        deconvolve_constant_modulus(np.ones(3), 5)
    with pytest.raises(ValueError, match=r"NaN or infinite at cell \(1,\)"):
        deconvolve_constant_modulus([1, np.nan, 1], 1)


def test_a_small_table_keeps_its_conditions_and_a_blank_sample_has_no_class():
    samples = normal((5, 2)) @ normal((6, 2, 120), seed=1)
    fit = MultilinearClassifier().fit(np.vstack(samples[:, :2]), np.repeat(range(6), 2))
    assert fit.score(np.vstack(samples[:, 2:]), np.repeat(range(6), 3)) == 1
    assert not fit.decision_function(np.zeros((1, 120))).any()
    with pytest.raises(ValueError, match="conditions has no label for sample 1"):
        fit.fit(samples[:2, 0], [0, 1], conditions=["dark", None])
