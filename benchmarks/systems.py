"""LS-CPD: tables II and III of Boussé, Vervliet, Domanov, Debals and De Lathauwer (2017), and tensor regression."""

import time
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from tensorly.regression import CPRegressor

from benchmarks.harness import Row, to_goal
from sktensor_fusion import LSCPD
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._structured import factor_nodes
from sktensor_fusion.kernels import cp_to_dense
from sktensor_fusion.kernels._unfolding import multiply_axis, unfold
from sktensor_fusion.linear_model import tensor_with_singular_values
from sktensor_fusion.linear_model._problem import SystemObjective, SystemProblem
from sktensor_fusion.systems._dense import DenseDesign
from sktensor_fusion.systems._system import System


def cg_iterations(problem: SystemProblem, factors: list[np.ndarray], kind: str) -> int:
    """Solve one undamped Gauss-Newton step to 1e-6, in at most 780 iterations as in the paper."""
    nodes = factor_nodes(problem.cp)
    nodes[-1].constant = np.ones((1, 3))  # The paper has no weights beside the factors.
    objective = SystemObjective(problem, nodes, kind, solves_directly=False)
    point = objective.evaluate(objective.flatten(factors))
    curvature, size, count = objective.curvature(point.variables), len(point.variables), []
    gramian, inverse = (LinearOperator((size, size), f) for f in (curvature.product, curvature.preconditioner(0.0)))
    cg(gramian, -point.gradient, rtol=1e-6, maxiter=780, M=inverse, callback=count.append)
    return len(count)


def preconditioners() -> str:
    lines = ["CG iterations, 250×10 at rank 3: mean (deviation) of 50 with no, Jacobi and block-Jacobi preconditioner"]
    for count in (785, 1170, 2500):
        results = []
        for seed in range(50):
            rng = np.random.default_rng(seed)
            A, (truth, start) = rng.normal(size=(count, 250, 10)), rng.normal(size=(2, 260, 3))
            system = System(DenseDesign(A), np.tensordot(A, truth[:250] @ truth[250:].T, 2)[:, None])
            problem = SystemProblem(system, partial(CPProblem, rules=[AxisRules(size, 3) for size in (250, 10, 1)]))
            factors = np.split(start / system.unit**0.5, [250])
            results.append([cg_iterations(problem, factors, kind) for kind in ("none", "jacobi", "block-jacobi")])
        lines.append(
            f"  {count:>4} equations: "
            + ", ".join(f"{np.mean(each):.0f} ({np.std(each):.0f})" for each in np.transpose(results))
        )
    return "\n".join(lines)


def spectra(tensor: np.ndarray) -> list[np.ndarray]:
    return [np.linalg.svd(unfold(tensor, axis), compute_uv=False) for axis in range(tensor.ndim)]


def alternating_projection(
    values: list[np.ndarray], rng: np.random.Generator, tol: float, seconds: float
) -> np.ndarray:
    """Replace each unfolding's singular values in turn. As in ours, zeros are dropped and Gram matrices are used."""
    kept, deadline = [each[each > 1e-10] for each in values], time.perf_counter() + seconds
    tensor, worst = rng.standard_normal(list(map(len, kept))), 1.0
    while worst > tol and time.perf_counter() < deadline:
        worst = 0.0
        for axis, wanted in enumerate(kept):
            matrix = unfold(tensor, axis)
            squares, vectors = (each[..., ::-1] for each in np.linalg.eigh(matrix @ matrix.T))
            worst = max(worst, np.linalg.norm(np.sqrt(squares) - wanted))
            tensor = multiply_axis(tensor, vectors * (wanted / np.sqrt(squares)) @ vectors.T, axis)
    return tensor


def plain_projection(
    values: list[np.ndarray], shape: tuple[int, ...], rng: np.random.Generator, tol: float, seconds: float
) -> np.ndarray:
    """The same as it is usually stated: by SVDs, on the whole tensor."""
    tensor, worst, deadline = rng.standard_normal(shape), 1.0, time.perf_counter() + seconds
    while worst > tol and time.perf_counter() < deadline:
        worst = 0.0
        for axis, wanted in enumerate(values):
            left, found, right = np.linalg.svd(unfold(tensor, axis), full_matrices=False)
            worst = max(worst, np.linalg.norm(found - wanted))
            tensor = np.moveaxis((left * wanted @ right).reshape(np.moveaxis(tensor, axis, 0).shape), 0, axis)
    return tensor


def singular_values(scale: int) -> str:
    shape, results = (
        (10 * scale, 10 * scale, 5 * scale),
        {"Gauss-Newton": [], "projection, by SVDs": [], "projection, tuned": []},
    )
    for seed in range(20):
        rng = np.random.default_rng(seed)
        (A, a), (b, B), (C, D) = (
            [rng.normal(size=(size, rank)) for rank in ranks]
            for size, ranks in zip(
                shape, [(shape[2] - 1, 1), (1, shape[2] + 1), (shape[2] - 1, shape[2] + 1)], strict=True
            )
        )
        source = (A @ C.T)[:, None] * b + a[:, :, None] * (B @ D.T)
        values = spectra(source / np.linalg.norm(source))
        methods = (
            partial(tensor_with_singular_values, values, tol=1e-8, random_state=seed),
            partial(plain_projection, values, shape, np.random.default_rng(seed), 1e-8, 3),
            partial(alternating_projection, values, np.random.default_rng(seed), 1e-8, 3),
        )
        for runs, method in zip(results.values(), methods, strict=True):
            began = time.perf_counter()
            try:
                tensor = method()
            except ValueError:
                tensor = np.zeros(shape)
            seconds = time.perf_counter() - began
            misses = [
                np.linalg.norm(found - each[: len(found)]) for found, each in zip(spectra(tensor), values, strict=True)
            ]
            runs.append((seconds, max(misses) < 2e-8))
    lines = [f"A tensor of shape {shape} with given singular values, to 1e-8: median of 20; projection stops after 3 s"]
    lines += [
        f"  {name:<26}{1e3 * np.median(runs, axis=0)[0]:>9.1f} ms, {np.sum(runs, axis=0)[1]:.0f} solved"
        for name, runs in results.items()
    ]
    return "\n".join(lines)


def regression(seed: int) -> Row:
    """The goal is within 0.1% of the test error at which TensorLy settles. Each library makes its own start."""
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(size=(3000, 16, 16, 8)), cp_to_dense([rng.normal(size=(size, 3)) for size in (16, 16, 8)])
    y = np.tensordot(X, coef, 3) + 0.1 * np.linalg.norm(coef) * rng.normal(size=3000)

    def error(fit: Any) -> float:
        return float(np.linalg.norm(fit.predict(X[2000:]) - y[2000:]) / np.linalg.norm(y[2000:]))

    fits = {
        "LSCPD": lambda n: LSCPD(3, fit_intercept=False, max_iter=n, tol=0, random_state=seed).fit(X[:2000], y[:2000]),
        "TensorLy": lambda n: CPRegressor(3, tol=0, n_iter_max=n, random_state=seed, verbose=0).fit(X[:2000], y[:2000]),
    }
    goal = 1.001 * error(fits["TensorLy"](40))
    return to_goal(
        f"Regression on 2,000 samples of 16×16×8, rank 3, problem {seed}, until test error <= {goal:.5f}",
        fits,
        error,
        goal,
        10,
    )
