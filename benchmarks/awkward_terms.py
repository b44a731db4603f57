"""The awkward problems of Tucker, block terms and fusion.

A problem is a planted model, which the seed also gives its shape and ranks, and a way of observing it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from tensorly.decomposition import tucker

from benchmarks.verdicts import Contest, Planted
from sktensor_fusion import (
    BTD,
    SDF,
    BlockTermModel,
    CoupledData,
    CPModel,
    SparseTensor,
    Tucker,
    TuckerModel,
    WeightedTensor,
)
from sktensor_fusion._typing import Array, Shape

SHAPES = [(20, 20, 20), (30, 16, 14), (16, 24, 18), (40, 15, 15)]
COUNTS_SHAPE = 60, 50, 40
TUCKER_RANKS = [(3, 3, 3), (4, 3, 2), (4, 4, 4), (5, 5, 5), (2, 4, 3)]
MATRIX_RANKS = [
    [(1, length, length) for length in own] for own in [(2, 3, 4), (1, 2, 3), (2, 4), (3, 2, 2, 1), (3, 3, 2)]
]
GENERAL_RANKS = [
    [(2, 2, 2), (3, 3, 3)],
    [(2, 2, 3), (3, 2, 2), (2, 3, 2)],
    [(1, 2, 2), (2, 2, 2), (3, 3, 2)],
    [(2, 3, 4), (3, 2, 2)],
    [(2, 2, 1), (1, 3, 3), (2, 2, 2)],
]
BASELINE = 1000
NOISE = {"even": 0.1, "uneven": 1e-4, "baseline": 0.05, "counts": 0.0}
"""For each kind of model. Its strongest part, other than a baseline, has a root mean square of about 1."""
COUNTS_PER_CELL = 0.1

Observer = Callable[[Array, float, np.random.Generator], Any]


def complete(signal: Array, noise: float, rng: np.random.Generator) -> Array:
    return rng.normal(signal, noise)


def gaps(signal: Array, noise: float, rng: np.random.Generator) -> Array:
    return np.where(rng.random(signal.shape) < 0.3, np.nan, rng.normal(signal, noise))


def fibres(signal: Array, noise: float, rng: np.random.Generator) -> Array:
    """Of a matrix, single cells are hidden."""
    is_hidden = rng.random(signal.shape[:2] + (1,) * (signal.ndim - 2)) < 0.3
    return np.where(is_hidden, np.nan, rng.normal(signal, noise))


def band(signal: Array, noise: float, rng: np.random.Generator) -> Array:
    rows, columns = (np.linspace(0, 1, size) for size in signal.shape[-2:])
    return np.where(abs(rows[:, None] - columns) < 0.12, np.nan, rng.normal(signal, noise))


def uncertainties(signal: Array, noise: float, rng: np.random.Generator) -> WeightedTensor:
    exponents = rng.uniform(-1.5, 1.5, signal.shape[:2] + (1,) * (signal.ndim - 2))
    deviations = np.broadcast_to(noise * 10**exponents, signal.shape)
    return WeightedTensor(rng.normal(signal, deviations), deviations**-2)


def counts(signal: Array, noise: float, rng: np.random.Generator) -> SparseTensor:
    drawn = rng.poisson(signal * COUNTS_PER_CELL / signal.mean())
    return SparseTensor(np.nonzero(drawn), drawn[drawn > 0].astype(float), signal.shape)


OBSERVERS: dict[str, Observer] = {
    "complete": complete,
    "30% gaps": gaps,
    "30% of fibres": fibres,
    "band": band,
    "uncertainties over 1e3": uncertainties,
    "sparse": counts,
}


def draw(kind: str, size: int, rank: int, rng: np.random.Generator) -> Array:
    if kind == "counts":
        chances = rng.gamma(0.2, size=(size, rank)) + 1e-4
        return chances / chances.mean(axis=0)
    return rng.normal(size=(size, rank))


def shape_of(kind: str, seed: int) -> Shape:
    return COUNTS_SHAPE if kind == "counts" else SHAPES[seed % len(SHAPES)]


def random_term(kind: str, shape: Shape, ranks: Shape, rng: np.random.Generator) -> TuckerModel:
    core = rng.gamma(1, size=ranks) if kind == "counts" else rng.normal(size=ranks)
    return TuckerModel(core, [draw(kind, size, rank, rng) for size, rank in zip(shape, ranks, strict=True)])


def scaled(term: TuckerModel, level: float) -> TuckerModel:
    return term._replace(core=term.core * level / np.sqrt(np.mean(term.to_dense() ** 2)))


def planted_tucker(kind: str, observe: Observer, seed: int) -> Planted:
    """If uneven, the columns of each factor fall to a thirtieth."""
    rng = np.random.default_rng(seed)
    core, factors = random_term(kind, shape_of(kind, seed), TUCKER_RANKS[seed % 5], rng)
    if kind == "uneven":
        factors = [factor * np.geomspace(1, 1 / 30, factor.shape[1]) for factor in factors]
    core, factors = scaled(TuckerModel(core, factors), 1)
    if kind == "baseline":
        core = np.pad(core, (0, 1))
        core[-1, -1, -1] = BASELINE
        factors = [np.pad(factor, ((0, 0), (0, 1)), constant_values=1) for factor in factors]
    truth = TuckerModel(core, factors)
    return Planted(observe(truth.to_dense(), NOISE[kind], rng), truth)


def planted_terms(choices: list[list[Shape]], kind: str, observe: Observer, seed: int) -> Planted:
    """If uneven, the terms' norms span 1e3."""
    rng, shape, ranks = np.random.default_rng(seed), shape_of(kind, seed), choices[seed % 5]
    levels = rng.permutation(np.geomspace(1, 1e-3 if kind == "uneven" else 1, len(ranks)))
    terms = [scaled(random_term(kind, shape, own, rng), level) for own, level in zip(ranks, levels, strict=True)]
    if kind == "baseline":
        terms.append(TuckerModel(np.full((1, 1, 1), float(BASELINE)), [np.ones((size, 1)) for size in shape]))
    truth = BlockTermModel(terms)
    return Planted(observe(truth.to_dense(), NOISE[kind], rng), truth, "nonnegative" if kind == "counts" else None)


LAYOUTS = {
    "one tensor": {"first": "abc"},
    "tensor and matrix": {"first": "abc", "table": "ad"},
    "two tensors and a matrix": {"first": "abc", "second": "aef", "table": "bd"},
    "private components": {"first": "abc", "second": "aef"},
}
"""The axes of each data set."""


def planted_fusion(layout: str, kind: str, observe: Observer, seed: int) -> Planted:
    """The truth is the factors, and each data set's components. If uneven, each has its own weights, over 1e3."""
    rng, rank = np.random.default_rng(seed), 3 + seed % 3 + 2 * (kind == "counts")
    sizes = dict(zip("abcdef", (*shape_of(kind, seed), 12, 14, 10), strict=True))
    factors = {axis: draw(kind, sizes[axis], rank, rng) for axis in sorted(set("".join(LAYOUTS[layout].values())))}
    components = {name: list(range(rank)) for name in LAYOUTS[layout]}
    if layout == "private components":
        del components["first"][0], components["second"][1]
    for factor in factors.values() if kind == "baseline" else ():
        factor[:, -1] = 1
    sets = {}
    for name, axes in LAYOUTS[layout].items():
        weights = rng.permutation(np.geomspace(1, 1e-3, rank)) if kind == "uneven" else rng.uniform(0.5, 1.5, rank)
        if kind == "baseline":
            weights[-1] = BASELINE
        model = CPModel(weights * np.isin(range(rank), components[name]), [factors[axis] for axis in axes])
        sets[name] = observe(model.to_dense(), NOISE[kind], rng), tuple(axes)
    return Planted(CoupledData(sets), (factors, components), "nonnegative" if kind == "counts" else None)


FROM_TRUTH = {"tol": 1e-10}


def fit_tucker(problem: Planted, seed: int, **settings: Any) -> TuckerModel:
    return Tucker(problem.truth.core.shape, random_state=seed, **settings).fit(problem.X).model_


def tucker_from_truth(problem: Planted, seed: int) -> TuckerModel:
    return fit_tucker(problem, seed, init=problem.truth, **FROM_TRUTH)


def tensorly_tucker(problem: Planted, seed: int) -> TuckerModel:
    """With as many iterations as ours may take, and the mean in the gaps at first.

    It has no weights, and its ``tol`` would stop it early under a baseline.
    """
    values = problem.X.values if isinstance(problem.X, WeightedTensor) else problem.X
    values = values.to_dense() if isinstance(values, SparseTensor) else values
    known = ~np.isnan(values)
    filled, mask = np.where(known, values, np.nanmean(values)), None if known.all() else known
    settings = {"n_iter_max": 1000, "tol": 1e-10 if mask is None else 0}
    return TuckerModel(*tucker(filled, problem.truth.core.shape, mask=mask, random_state=seed, **settings))


def fit_terms(problem: Planted, seed: int, **settings: Any) -> BlockTermModel:
    ranks = [term.core.shape for term in problem.truth.terms]
    estimator = BTD(len(ranks), ranks=ranks, constraints=problem.constraints, random_state=seed, **settings)
    return estimator.fit(problem.X).model_


def terms_from_truth(problem: Planted, seed: int) -> BlockTermModel:
    return fit_terms(problem, seed, init=problem.truth, **FROM_TRUTH)


def fit_fusion(problem: Planted, seed: int, **settings: Any) -> dict[str, Any]:
    factors, components = problem.truth
    rank = factors["a"].shape[1]
    estimator = SDF(rank, components=components, constraints=problem.constraints, random_state=seed, **settings)
    return estimator.fit(problem.X).models_


def fusion_from_truth(problem: Planted, seed: int) -> dict[str, Any]:
    return fit_fusion(problem, seed, init=problem.truth[0], solver="nls", **FROM_TRUTH)


TUCKER_ROWS = [
    ("uneven", "30% gaps"),
    ("uneven", "band"),
    ("baseline", "30% gaps"),
    ("baseline", "30% of fibres"),
    ("baseline", "uncertainties over 1e3"),
    ("counts", "sparse"),
]
TERM_ROWS = [
    ("(1, L, L)", "even", "30% gaps"),
    ("(1, L, L)", "uneven", "band"),
    ("(1, L, L)", "even", "uncertainties over 1e3"),
    ("(1, L, L)", "counts", "sparse"),
    ("(L, M, N)", "even", "complete"),
    ("(L, M, N)", "uneven", "30% of fibres"),
    ("(L, M, N)", "baseline", "30% gaps"),
]
FUSION_ROWS = [
    ("one tensor", "baseline", "30% gaps"),
    ("one tensor", "uneven", "30% of fibres"),
    ("one tensor", "even", "uncertainties over 1e3"),
    ("tensor and matrix", "uneven", "30% gaps"),
    ("tensor and matrix", "counts", "sparse"),
    ("two tensors and a matrix", "baseline", "band"),
    ("two tensors and a matrix", "even", "uncertainties over 1e3"),
    ("private components", "uneven", "30% gaps"),
]


def term_contests() -> list[Contest]:
    """TensorLy has no block terms, and its coupled model takes neither gaps nor more than a tensor and a matrix."""
    contests = []
    for kind, seen in TUCKER_ROWS:
        make, contenders = partial(planted_tucker, kind, OBSERVERS[seen]), {"Tucker": fit_tucker}
        contenders["TensorLy"] = tensorly_tucker
        contests.append(Contest(f"Tucker, {kind}, {seen}", make, tucker_from_truth, contenders))
    for ranks, kind, seen in TERM_ROWS:
        choices = MATRIX_RANKS if ranks == "(1, L, L)" else GENERAL_RANKS
        make = partial(planted_terms, choices, kind, OBSERVERS[seen])
        contests.append(Contest(f"Mixed {ranks}, {kind}, {seen}", make, terms_from_truth, {"BTD": fit_terms}))
    for layout, kind, seen in FUSION_ROWS:
        make = partial(planted_fusion, layout, kind, OBSERVERS[seen])
        contests.append(Contest(f"{layout.capitalize()}, {kind}, {seen}", make, fusion_from_truth, {"SDF": fit_fusion}))
    return contests
