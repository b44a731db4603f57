"""Accuracy on public data sets that are not shipped with the package. Give the path of each that you have."""

import argparse
import time
import warnings

import numpy as np
from scipy.io import loadmat

from sktensor_fusion import CPALS, CPD, CPWOPT, RALS, TensorImputer
from sktensor_fusion.exceptions import EmptySliceWarning


def amino(path: str) -> None:
    """claus.mat of the N-way Toolbox (Andersson and Bro)."""
    X = loadmat(path)["X"]
    for estimator in (CPD, CPALS, RALS, CPWOPT):
        print(
            f"amino, {estimator.__name__}(3): relative error {estimator(3, random_state=0).fit(X).relative_error_:.8f}"
        )


def sugar(path: str) -> None:
    """sugar.mat of the N-way Toolbox (Andersson and Bro)."""
    for rank in range(2, 7):
        cp = CPD(rank, constraints="nonnegative", random_state=0).fit(loadmat(path)["X"])
        zeros = sum(np.sum(factor == 0) for factor in cp.factors_)
        print(f"sugar, rank {rank}: relative error {cp.relative_error_:.4f}, {zeros} zeros, converged {cp.converged_}")


def birmingham(path: str) -> None:
    """tensor.mat of Birmingham car parks, from Xinyu Chen's transdim, with its mask that hides 40%."""
    X = loadmat(path)["tensor"].astype(float)
    kept = np.round(np.random.RandomState(1000).rand(*X.shape) + 0.1) == 1
    for seed in range(5):
        start, imputer = time.perf_counter(), TensorImputer(random_state=seed)
        with warnings.catch_warnings(action="ignore", category=EmptySliceWarning):  # Some days have no record.
            filled = imputer.fit_transform(np.where(kept & (X != 0), X, np.nan))
        rmse, rank = np.sqrt(np.mean((filled - X)[~kept & (X != 0)] ** 2)), imputer.estimator_.n_components_
        print(f"birmingham, seed {seed}: RMSE {rmse:.2f} at rank {rank}, in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_data", description=__doc__)
    cases = [amino, sugar, birmingham]
    for case in cases:
        parser.add_argument(f"--{case.__name__}", metavar="PATH", help=case.__doc__.replace("%", "%%"))
    paths = vars(parser.parse_args())
    if not any(paths.values()):
        parser.error("give at least one path")
    for case in cases:
        if paths[case.__name__]:
            case(paths[case.__name__])
