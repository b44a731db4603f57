"""Whether a fit is right, and whether it said so if not. Losses are computed here, from the model alone."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sktensor_fusion import CoupledData, CPModel, SparseTensor, WeightedTensor
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.kernels import khatri_rao_gram

N_PROBLEMS = 20
MARGIN = 0.01
"""A fit is right if its loss exceeds that from the true start by no more than this share."""


class Planted(NamedTuple):
    X: Any
    truth: Any
    constraints: str | None = None


Contender = Callable[[Planted, int], Any]
"""Given a problem and a seed, returns an array or a model that has ``to_dense``; for coupled data, a dict of them."""


class Contest(NamedTuple):
    family: str
    make: Callable[[int], Planted]
    from_truth: Contender
    contenders: dict[str, Contender]
    """Those whose names begin with "TensorLy" are peers, and are left out of the totals."""


@dataclass
class Tally:
    fits: int = 0
    right: int = 0
    silently_wrong: int = 0
    seconds: float = 0.0


def squared_error(X: Any, model: Any) -> float:
    """For coupled data, ``model`` is a dict, and each data set counts by its mean, as in the loss of `SDF`."""
    if isinstance(X, CoupledData):
        return sum(squared_error(X[name], model[name]) / count_known(X[name]) for name in X.axes)
    if isinstance(X, SparseTensor) and isinstance(model, CPModel):
        squared_norm = model.weights @ khatri_rao_gram(model.factors) @ model.weights
        return float(X.values @ (X.values - 2 * model.at(X.coords)) + squared_norm)
    X = X.to_dense() if isinstance(X, SparseTensor) else X
    values, weights = (X.values, X.weights) if isinstance(X, WeightedTensor) else (X, 1.0)
    dense = model if isinstance(model, np.ndarray) else model.to_dense()
    return float(np.sum((weights * (values - dense) ** 2)[~np.isnan(values)]))


def count_known(X: Any) -> int:
    return int(np.count_nonzero(~np.isnan(X))) if isinstance(X, np.ndarray) else math.prod(X.shape)


def judge(contest: Contest, seeds: Iterable[int]) -> dict[str, Tally]:
    """Only a warning about convergence or degeneracy counts as saying that a fit may be wrong."""
    tallies = {name: Tally() for name in contest.contenders}
    for seed in seeds:
        problem = contest.make(seed)
        goal = (1 + MARGIN) * squared_error(problem.X, contest.from_truth(problem, seed))
        for name, fit in contest.contenders.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                began = time.process_time()
                model = fit(problem, seed)
                tallies[name].seconds += time.process_time() - began
            is_right = squared_error(problem.X, model) <= goal
            has_warned = any(issubclass(each.category, ConvergenceWarning | DegeneracyWarning) for each in caught)
            tallies[name].fits += 1
            tallies[name].right += is_right
            tallies[name].silently_wrong += not (is_right or has_warned)
    return tallies
