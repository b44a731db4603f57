"""A table of diagnostics by rank."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv

from sktensor_fusion._extras import optional
from sktensor_fusion._optimize._restarts import in_parallel
from sktensor_fusion._typing import Array, Seed
from sktensor_fusion._validation import check_integer, check_random_state, collected_warnings, is_integer, warn
from sktensor_fusion.decomposition._block_terms._btd import BTD
from sktensor_fusion.decomposition._block_terms._tucker import Tucker
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.metrics import core_consistency, slice_leverage
from sktensor_fusion.metrics._diagnostics import NoCoreError, variance_shares
from sktensor_fusion.metrics._stability import (
    agreement_of,
    group_numbers,
    random_halves,
    random_parts,
    seeded,
    splittable,
)
from sktensor_fusion.models import CPModel, ProfileModel
from sktensor_fusion.tensors import CoupledData

Measures = dict[str, Any]

_COLUMNS = [
    "relative_error",
    "held_out_error",
    "held_out_sem",
    "core_consistency",
    "split_half",
    "restart_agreement",
    "weakest_component",
    "max_leverage",
    "converged",
    "degenerate",
]


def rank_sweep(
    estimator: Any,
    X: Any,
    ranks: Iterable[int] = range(1, 7),
    *,
    groups: Any = None,
    cv: Any = 5,
    n_splits: int = 3,
    n_init: int = 5,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Any:
    """Fit each rank, and return a table of the evidence for it.

    Parameters
    ----------
    estimator : decomposition
        It is cloned. Its ``n_components`` is varied, or for `Tucker` its ``ranks``.
    X : tensor or CoupledData
    ranks : iterable of int, default=range(1, 7)
    groups : array of shape (n_samples,), optional
        Samples of one group, such as replicates, are never split up.
    cv : int, splitter, iterable of splits or None, default=5
        The folds of samples for the held-out error. A number gives shuffled folds, and None leaves that column out.
    n_splits : int, default=3
        Random splits in halves. 0 leaves that column out.
    n_init : int, default=5
        The least number of runs in the fit of all of ``X``. The other fits use the estimator's own.
    n_jobs : int, optional
        How many fits joblib makes at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        For the splits, and for the fits if the estimator has no seed.
    verbose : int, default=0
        1 shows a progress bar.

    Returns
    -------
    pandas.DataFrame
        With a row for each rank, and those of these columns that apply to the model:

        - ``relative_error``: of the fit of all of ``X``.
        - ``held_out_error``, ``held_out_sem``: ``√(1 − score)`` on samples left out of the fit, as a mean over the
          folds, and the standard error of that mean.
        - ``core_consistency``: in percent; NaN if the rank is above the length of an axis.
        - ``split_half``: the mean `split_half_agreement`.
        - ``restart_agreement``: the median of ``run_agreement_`` over the runs that did not win.
        - ``weakest_component``: the least `explained_variance`.
        - ``max_leverage``: the highest `slice_leverage` of a sample.
        - ``converged``, ``degenerate``: they replace the warnings of the fit of all of ``X``.

    Examples
    --------
    >>> from sktensor_fusion import CPD
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((30, 10, 8), 2, noise=0.2, random_state=0)
    >>> int(rank_sweep(CPD(tol=1e-4), X, [1, 2, 3], random_state=0)["held_out_error"].idxmin())
    2
    """
    pandas, rng = optional("pandas"), check_random_state(random_state)
    listed = list(ranks) if np.iterable(ranks) else []
    if not listed or not all(is_integer(rank) and rank > 0 for rank in listed) or len(set(listed)) < len(listed):
        raise ValueError(f"ranks must be distinct positive integers, such as range(1, 7); got {ranks!r}.")
    check_integer("n_splits", n_splits, minimum=0)
    check_integer("n_init", n_init)
    X, estimator = splittable(X), seeded(estimator, rng)
    numbers = group_numbers(groups, X)
    parameter = "n_components" if "n_components" in estimator.get_params() else "ranks"
    measures: list[Callable[[Any, Any], Measures]] = [partial(_of_whole_fit, max(n_init, estimator.n_init))]
    measures += [partial(_held_out, *fold) for fold in _folds(cv, numbers, rng, groups is not None)]
    if not isinstance(estimator, Tucker | BTD):  # The columns of Tucker and block terms are not unique.
        measures += [partial(_split_half, halves) for halves in random_halves(numbers, n_splits, rng)]
    # The highest ranks take longest, so they go first.
    jobs = [(rank, measure) for rank in sorted(listed, reverse=True) for measure in measures]
    tasks = [(measure, clone(estimator).set_params(**{parameter: rank}), X) for rank, measure in jobs]
    results = in_parallel(_measured, tasks, n_jobs, "fits", bool(verbose))

    for message, category in {str(each): type(each) for _, warnings in results for each in warnings}.items():
        warn(message, category)
    records = pandas.DataFrame([found for found, _ in results], pandas.Index([job[0] for job in jobs], name="rank"))
    table = records.groupby("rank").mean()
    if "held_out_error" in table:
        table["held_out_sem"] = records.groupby("rank")["held_out_error"].sem()
    return table[[name for name in _COLUMNS if name in table]].astype({"converged": bool, "degenerate": bool})


def _folds(cv: Any, groups: Array, rng: np.random.Generator, is_grouped: bool) -> list[tuple[Array, Array]]:
    samples = np.arange(len(groups))
    if not is_integer(cv):
        return [] if cv is None else list(check_cv(cv).split(samples, None, groups if is_grouped else None))
    if not 2 <= cv <= groups.max() + 1:
        raise ValueError(
            f"cv must be from 2 to the number of samples or groups, {groups.max() + 1}, or None; got {cv}."
        )
    return [(np.setdiff1d(samples, test), test) for test in random_parts(groups, cv, rng)]


def _measured(measure: Callable[[Any, Any], Measures], estimator: Any, X: Any) -> tuple[Measures, list[Warning]]:
    """Too high a rank is expected to give trouble. What is said of parts of the data would only confuse."""
    with collected_warnings() as warnings:
        found = measure(estimator, X)
    if "converged" not in found:
        return found, []
    found["degenerate"] = float(any(isinstance(each, DegeneracyWarning) for each in warnings))
    return found, [each for each in warnings if not isinstance(each, ConvergenceWarning | DegeneracyWarning)]


def _of_whole_fit(n_init: int, estimator: Any, X: Any) -> Measures:
    fit = estimator.set_params(n_init=n_init).fit(X)
    found = {"relative_error": fit.relative_error_, "converged": float(fit.converged_)}
    if n_init > 1:
        found["restart_agreement"] = np.median(np.delete(fit.run_agreement_, np.argmin(fit.run_losses_)))
    if isinstance(X, CoupledData):
        return found
    if fit.model_.shape[0] < len(X):  # A window holds only the latest samples.
        X = X[np.arange(len(X) - fit.model_.shape[0], len(X))]
    if isinstance(fit.model_, CPModel | ProfileModel) or isinstance(fit, BTD):
        found["weakest_component"] = variance_shares(fit, X)[0].min()
    with suppress(NoCoreError):
        consistency = core_consistency(fit, X)
        found["core_consistency"] = consistency if fit.model_.rank <= min(X.shape) else np.nan
    return found | {"max_leverage": slice_leverage(fit).max()}


def _held_out(train: Array, test: Array, estimator: Any, X: Any) -> Measures:
    return {"held_out_error": math.sqrt(max(1 - estimator.fit(X[train]).score(X[test]), 0))}


def _split_half(halves: list[Array], estimator: Any, X: Any) -> Measures:
    return {"split_half": agreement_of(estimator, X, halves)}
