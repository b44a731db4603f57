import numpy as np
import pytest
from scipy.optimize import isotonic_regression, linprog, lsq_linear

from sktensor_fusion.kernels._compiled._active_set import solve_bounded
from sktensor_fusion.kernels._compiled._isotonic import unimodal_regression
from tests.helpers import assert_close, normal

EPS = np.finfo(float).eps


@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.2, 0.3), (-np.inf, 0)])
def test_bounded_solves_match_scipy(bounds):
    designs, targets = normal((50, 12, 6)) + 1, normal((50, 12), seed=1)
    rhs = (targets[:, None] @ designs)[:, 0]
    found = solve_bounded(designs.mT @ designs, rhs, np.zeros((50, 6)), bounds, np.zeros(6), False, EPS)
    assert_close(found, np.array([lsq_linear(A, b, bounds, "bvls").x for A, b in zip(designs, targets, strict=True)]))


@pytest.mark.parametrize("cells", [12, 3], ids=["regular", "singular"])
@pytest.mark.parametrize(
    ("bounds", "l1", "keep_sum"), [((-1, 1), 0.7, False), ((0, 2), 0.7, False), ((0, 0.5), 0, True)]
)
def test_no_feasible_direction_descends(cells, bounds, l1, keep_sum):
    designs, targets = normal((30, cells, 6)), normal((30, cells), seed=1)
    grams, rhs = designs.mT @ designs, (targets[:, None] @ designs)[:, 0]
    start = np.tile([0.5, 0.5, 0, 0, 0, 0], (30, 1))
    found = solve_bounded(grams, rhs, start, bounds, np.full(6, float(l1)), keep_sum, EPS)
    assert bounds[0] <= found.min() <= found.max() <= bounds[1]
    for x, gradient in zip(found, (found[:, None] @ grams)[:, 0] - rhs, strict=True):
        # A convex problem's solution also minimises it with the quadratic part replaced by its tangent.
        total = {"A_eq": [[1] * 6 + [-1] * 6], "b_eq": [1]} if keep_sum else {}
        best = linprog(
            np.append(l1 + gradient, l1 - gradient), bounds=[(0, bounds[1])] * 6 + [(0, -bounds[0])] * 6, **total
        )
        assert gradient @ x + l1 * np.abs(x).sum() == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 0.8)])
def test_unimodal_regression_tries_every_peak(bounds):
    for seed in range(20):
        target, weights = normal(9, seed=seed), np.abs(normal(9, seed=seed + 50))
        fits = [
            np.append(
                isotonic_regression(target[:k], weights=weights[:k]).x,
                isotonic_regression(target[k:], weights=weights[k:], increasing=False).x,
            ).clip(*bounds)
            for k in range(1, 9)
        ]
        found = unimodal_regression(target, weights, *bounds)
        assert weights @ (found - target) ** 2 == pytest.approx(min(weights @ (fit - target) ** 2 for fit in fits))
