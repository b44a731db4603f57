import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from sktensor_fusion import CPALS, CPD, CPWOPT, SDF
from sktensor_fusion import constraints as c
from sktensor_fusion.constraints import Structure, check_structure
from sktensor_fusion.metrics import factor_match_score
from tests.helpers import assert_close, assert_never_rises, dense, normal, random_factors, with_gaps

POINTS, OPERATOR = np.array([0, 0.3, 0.5, 1.2, 1.5, 2.0, 2.2, 3.0]), scipy.sparse.csr_array(normal((24, 7)))
CHEBYSHEV = np.cos(np.arange(3) * np.arccos(np.linspace(-1, 1, 8))[:, None])
TALL, SQUARE = (8, 3), (3, 3)


def filled(mask, z):
    matrix = np.zeros(mask.shape, z.dtype)
    matrix[mask > 0] = z
    return matrix


def gaussians(z):
    return np.sum(z[0] * np.exp(-((np.linspace(-1, 1, 8)[:, None, None] - z[1]) ** 2) / (2 * z[2] ** 2)), axis=1)


# A structure, the shape of its factor, and its map written out independently.
CASES = [
    (c.Abs(), TALL, np.abs),
    (c.Power(3), TALL, lambda z: z * z * z),
    (c.Sqrt(), TALL, np.sqrt),
    (c.Log(), TALL, np.log),
    (c.Exp(), TALL, np.exp),
    (c.Entrywise(np.sinh, np.cosh, np.arcsinh), TALL, np.sinh),
    (c.Conjugate(), TALL, np.conj),
    (c.ExponentialColumns(POINTS), TALL, lambda z: np.exp(np.outer(POINTS, z))),
    (c.UnitColumns(), TALL, lambda z: z / np.linalg.norm(z, axis=0)),
    (c.Orthogonal(), TALL, lambda z: scipy.linalg.polar(z)[0]),
    (c.Diagonal(), SQUARE, np.diag),
    (c.Tridiagonal(), TALL, lambda z: filled(np.triu(np.tril(np.ones(TALL), 1), -1), z)),
    (c.Banded(3, 0), TALL, lambda z: filled(np.triu(np.tril(np.ones(TALL)), -3), z)),
    (c.Triangular(), TALL, lambda z: filled(np.tril(np.ones(TALL)), z)),
    (c.Toeplitz(), TALL, lambda z: scipy.linalg.toeplitz(z[2:], z[2::-1])),
    (c.Hankel(), TALL, lambda z: scipy.linalg.hankel(z[:8], z[7:])),
    (c.Vandermonde(), TALL, lambda z: np.vander(z, 8, increasing=True).T),
    (c.Cauchy(), TALL, lambda z: 1 / np.subtract.outer(z[:8], z[8:])),
    (c.Polynomial(2), TALL, lambda z: CHEBYSHEV @ z),
    (c.Rational(2, 1), TALL, lambda z: CHEBYSHEV @ z[:3] / (1 + CHEBYSHEV[:, 1:2] * z[3])),
    (c.RadialBasis(1), TALL, gaussians),
    (
        c.LinearBasis(lambda t: np.cos(np.outer(t, range(4))), POINTS),
        TALL,
        lambda z: np.cos(np.outer(POINTS, range(4))) @ z,
    ),
    (c.LinearMap(OPERATOR), TALL, lambda z: (OPERATOR @ z).reshape(TALL)),
    (c.FiniteDifference(2), TALL, lambda z: z[2:] - 2 * z[1:-1] + z[:-2]),
    (c.Transpose(), TALL, np.transpose),
    (c.Inverse(), SQUARE, np.linalg.inv),
    (c.InverseTranspose(), SQUARE, lambda z: np.linalg.inv(z.T)),
    (c.InverseSqrt(), SQUARE, lambda z: np.linalg.inv(scipy.linalg.sqrtm((z + z.conj().T) / 2))),
    (c.Gram(), SQUARE, lambda z: z.conj().T @ z),
    (c.Kronecker(2, 1), TALL, lambda z: np.kron(z[:2, None], z[2:].reshape(4, 3))),
    (c.KhatriRao(2), TALL, lambda z: scipy.linalg.khatri_rao(z[:6].reshape(2, 3), z[6:].reshape(4, 3))),
    (c.Sum(), TALL, lambda z: (z[:24] + z[24:]).reshape(TALL)),
    (c.Product(2), TALL, lambda z: z[:16].reshape(8, 2) @ z[16:].reshape(2, 3)),
    (c.Repeat([2, 1]), TALL, lambda z: z[:, [0, 0, 1]]),
    (c.Columns([1, 0, 1]), TALL, lambda z: z[:, [1, 0, 1]]),
]
cases = pytest.mark.parametrize(
    ("structure", "shape", "formula"), CASES, ids=[type(case[0]).__name__ for case in CASES]
)


def sample(structure, shape, dtype):
    """Return a variable and the factor that the structure makes of it."""
    bound = structure._bind(shape)[0]
    z = 0.5 * normal(bound.variable_shape(shape), dtype, 3)
    if isinstance(structure, c.InverseSqrt):
        z = z @ z.conj().T + np.eye(3)
    elif isinstance(structure, c.Sqrt | c.Log | c.RadialBasis) and dtype is float:
        z = np.abs(z) + 0.2
    elif isinstance(structure, c.RadialBasis):
        z = np.abs(z) + 0.2 + 0.1j * z.imag
    return z, bound.expand(z).astype(dtype)


def test_every_structure_has_a_case():
    public = {each for each in vars(c).values() if isinstance(each, type) and issubclass(each, Structure)}
    assert public - {Structure} == {type(case[0]) for case in CASES}
    assert len(CASES) >= 32


@pytest.mark.parametrize("dtype", [float, complex])
@cases
def test_maps_and_derivatives(structure, shape, formula, dtype):
    z, factor = sample(structure, shape, dtype)
    assert_close(factor, formula(z))
    for seed in range(3):
        check_structure(structure, shape, dtype=dtype, random_state=seed)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::sktensor_fusion.exceptions.DegeneracyWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize("estimator", [CPD, SDF])
@pytest.mark.parametrize(("dtype", "form"), [(float, np.asarray), (float, with_gaps), (complex, np.asarray)])
@cases
def test_structures_as_constraints(structure, shape, formula, dtype, form, estimator):
    first, last = random_factors((9, 7), 3, dtype)
    X = form(dense([first, sample(structure, shape, dtype)[1], last]))
    fit = estimator(3, constraints={1: structure}, max_iter=100, random_state=0).fit(X)
    assert fit.relative_error_ < 1e-5
    assert_never_rises(fit.loss_curve_)


@pytest.mark.parametrize("estimator", [CPD(3), CPWOPT(3), CPWOPT(3, solver="ncg"), SDF(3)], ids=repr)
def test_structures_hold_exactly_on_noisy_data(estimator):
    taps = np.abs(normal(10)) * (np.arange(10) % 3 > 0)
    truth = [normal((9, 3)), scipy.linalg.hankel(taps[:8], taps[7:]), np.vander([0.9, -0.7, 0.3], 7, True).T]
    X = dense(truth) + 0.02 * normal((9, 8, 7), seed=5)
    fit = estimator.set_params(constraints={1: [c.NonNegative(), c.Hankel()], 2: c.Vandermonde()}, random_state=0).fit(
        X
    )
    _, hankel, powers = fit.factors_
    np.testing.assert_array_equal(hankel[1:, :-1], hankel[:-1, 1:])
    assert hankel.min() == 0
    assert_close(powers, powers[1] ** np.arange(7)[:, None], 1e-14)
    assert factor_match_score(truth, fit.model_) > 0.98
    assert fit.relative_error_ == pytest.approx(np.linalg.norm(X - fit.model_.to_dense()) / np.linalg.norm(X))


class Cumulative(Structure):
    def expand(self, z):
        return z.cumsum(axis=0)

    def jacobian_product(self, z, dz):
        return dz.cumsum(axis=0)

    def adjoint(self, z, dx):
        return dx[::-1].cumsum(axis=0)[::-1]


@pytest.mark.parametrize("estimator", [CPD, SDF])
def test_three_methods_make_a_new_structure(estimator):
    truth = [*random_factors((9, 7), 2), np.abs(normal((30, 2))).cumsum(axis=0) ** [1, 3]]
    fit = estimator(constraints={2: [c.NonNegative(), Cumulative()]}, random_state=0).fit(dense(truth))
    assert np.diff(fit.factors_[2], axis=0).min() >= 0
    assert factor_match_score(truth, fit.model_) > 0.999


@pytest.mark.parametrize(
    ("method", "wrong", "dtype"),
    [
        ("jacobian_product", lambda self, z, dz: 1.01 * dz.cumsum(axis=0), float),
        ("adjoint", lambda self, z, dx: dx.cumsum(axis=0), float),
        ("adjoint", lambda self, z, dx: dx[::-1].cumsum(axis=0)[::-1].conj(), complex),
        ("expand", lambda self, z: z[1:], float),
    ],
)
def test_the_checker_names_the_wrong_method(method, wrong, dtype):
    with pytest.raises(AssertionError, match=rf"\.{method} "):
        check_structure(type("Wrong", (Cumulative,), {method: wrong})(), (5, 2), dtype=dtype)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (CPALS(constraints={1: c.Toeplitz()}), "'als' does not take.*Toeplitz"),
        (CPD(constraints={1: c.Toeplitz(), 2: c.Unimodal()}), "axis 2"),
        (CPD(constraints={1: [c.Toeplitz(), c.NonNegative()]}), "list it first"),
        (CPD(constraints={1: c.Inverse()}), "axis 1.*square"),
        (CPD(constraints={1: c.Polynomial(2, POINTS[:3])}), "3 points"),
        (CPD(constraints={1: c.KhatriRao(3)}), "divide 7"),
        (CPD(constraints=c.L2()), "alpha"),
    ],
)
def test_refusals(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(normal((8, 7, 6)))
