"""How often default fits are right on awkward planted problems, beside TensorLy."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from tensorly.decomposition import non_negative_parafac_hals, parafac

from benchmarks.verdicts import N_PROBLEMS, Contender, Contest, Planted, Tally, judge
from sktensor_fusion import CPALS, CPD, CPWOPT, RALS, CPModel, SparseTensor, WeightedTensor
from sktensor_fusion.datasets import make_cp

SHAPE = 20, 20, 20


def planted(rank: int, span: float, seed: int, **settings: Any) -> Planted:
    """The weights fall evenly on a log scale, the last being ``span`` times smaller than the first."""
    X, truth = make_cp(SHAPE, rank, weights=np.geomspace(1, 1 / span, rank), random_state=seed, **settings)
    return Planted(X, truth, "nonnegative" if settings.get("nonnegative") else None)


def uneven_uncertainties(seed: int) -> Planted:
    """Each fibre along the samples has a noise of its own, from 0.01 to 10 times the signal."""
    signal, truth = make_cp(SHAPE, 4, random_state=seed)
    rng = np.random.default_rng((seed, 1))
    deviations = np.broadcast_to(signal.std() * 10 ** rng.uniform(-2, 1, SHAPE[1:]), SHAPE)
    return Planted(WeightedTensor(rng.normal(signal, deviations), deviations**-2), truth)


def sparse_counts(seed: int, shape: tuple[int, ...] = (80, 60, 50), rank: int = 10, events: int = 20_000) -> Planted:
    """Each event belongs to a component, whose columns are the chances of its indices, most of them near 0."""
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.1, size=(size, rank)) + 1e-4 for size in shape]
    factors = [factor / factor.sum(axis=0) for factor in factors]
    counts = rng.multinomial(events, rng.dirichlet(np.full(rank, 5)))
    coords = [np.concatenate([rng.choice(len(f), n, p=f[:, r]) for r, n in enumerate(counts)]) for f in factors]
    return Planted(SparseTensor(coords, np.ones(events), shape), CPModel(counts * 1.0, factors), "nonnegative")


CP_FAMILIES: dict[str, Callable[[int], Planted]] = {
    "weights over 1e4": partial(planted, 5, 1e4, noise=1e-5),
    "weights over 1e4, 30% gaps": partial(planted, 5, 1e4, noise=1e-5, missing=0.3),
    "weights over 100, 30% gaps": partial(planted, 5, 100, noise=1e-3, missing=0.3),
    "baseline": partial(planted, 3, 1, baseline=1000, noise=0.05),
    "baseline, 20% gaps": partial(planted, 3, 1, baseline=1000, noise=0.05, missing=0.2),
    "80% gaps": partial(planted, 3, 10, baseline=10, noise=0.01, missing=0.8),
    "40% of fibres": partial(planted, 3, 10, baseline=10, noise=0.01, missing=0.4, fibre_axis=0),
    "band of 30%": partial(planted, 3, 10, baseline=10, noise=0.01, missing=0.3, gaps="band"),
    "uncertainties over 1e3": uneven_uncertainties,
    "nonnegative, weights over 100, 30% gaps": partial(planted, 4, 100, nonnegative=True, noise=1e-3, missing=0.3),
    "sparse counts": sparse_counts,
}


def default(kind: type) -> Contender:
    """An estimator that is told nothing but the rank and the constraints."""

    def fit(problem: Planted, seed: int) -> CPModel:
        return kind(problem.truth.rank, constraints=problem.constraints, random_state=seed).fit(problem.X).model_

    return fit


def cp_from_truth(problem: Planted, seed: int) -> CPModel:
    estimator = CPD(problem.truth.rank, init=problem.truth, constraints=problem.constraints, solver="als", tol=1e-10)
    return estimator.fit(problem.X).model_


def tensorly_cp(problem: Planted, seed: int) -> CPModel:
    """Its spectral start and line search, with as many iterations as ours may take and the mean in the gaps at first.

    Its own ``tol`` would stop it early under a baseline. It has no weights, and its nonnegative HALS no gaps, so
    data with gaps is fitted without constraints.
    """
    values = problem.X.values if isinstance(problem.X, WeightedTensor) else problem.X
    values = values.to_dense() if isinstance(values, SparseTensor) else values
    known, rank = ~np.isnan(values), problem.truth.rank
    settings = {"n_iter_max": 1000, "tol": 1e-10, "random_state": seed}
    if problem.constraints and known.all():
        return CPModel(*non_negative_parafac_hals(values, rank, **settings | {"tol": 1e-8}))
    filled, mask = np.where(known, values, np.nanmean(values)), None if known.all() else known
    try:
        return CPModel(*parafac(filled, rank, mask=mask, linesearch=True, **settings))
    except np.linalg.LinAlgError:
        return CPModel(np.zeros(rank), problem.truth.factors)


def cp_contests() -> list[Contest]:
    contenders = {kind.__name__: default(kind) for kind in (CPD, CPWOPT, CPALS, RALS)} | {"TensorLy": tensorly_cp}
    return [Contest(f"CP, {name}", make, cp_from_truth, contenders) for name, make in CP_FAMILIES.items()]


def report(contests: list[Contest], first_seed: int = 0, rows: str = "") -> Iterator[str]:
    """Yield the lines of the table, for the rows whose "family: contender" holds the regular expression ``rows``."""
    yield f"Awkward problems, seeds {first_seed} to {first_seed + N_PROBLEMS - 1}"
    yield f"  {'':<62}{'right':>8}{'wrong, no warning':>20}{'CPU ms a fit':>15}"
    ours = Tally()
    for contest in contests:
        chosen = {name: fit for name, fit in contest.contenders.items() if re.search(rows, f"{contest.family}: {name}")}
        if not chosen:
            continue
        tallies = judge(contest._replace(contenders=chosen), range(first_seed, first_seed + N_PROBLEMS))
        for name, tally in tallies.items():
            title, cost = f"{contest.family}: {name}", 1e3 * tally.seconds / tally.fits
            yield f"  {title:<62}{tally.right:>5}/{tally.fits}{tally.silently_wrong:>20}{cost:>15.0f}"
            if not name.startswith("TensorLy"):
                ours.fits += tally.fits
                ours.right += tally.right
                ours.silently_wrong += tally.silently_wrong
    yield f"  Of our {ours.fits} fits, {ours.right} are right and {ours.silently_wrong} wrong without a warning."
