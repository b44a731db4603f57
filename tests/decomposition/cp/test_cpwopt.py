"""The problems of Acar, Dunlavy, Kolda and Mørup (2011): rank 5 and 10% noise."""

import subprocess
import sys

import pytest

from sktensor_fusion import CPALS, CPWOPT
from sktensor_fusion.datasets import make_cp
from sktensor_fusion.metrics import factor_match_score


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [CPWOPT(5), CPWOPT(5, solver="ncg"), CPALS(5)], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_ninety_percent_missing(estimator, seed):
    X, truth = make_cp((100, 80, 60), 5, noise=0.1, missing=0.9, random_state=seed)
    assert factor_match_score(truth, estimator.set_params(random_state=0).fit(X).model_) > 0.99


LARGE = """
from sktensor_fusion import CPWOPT, datasets, metrics
X, truth = datasets.make_cp((500, 500, 500), 5, noise=0.1, missing=0.99, incomplete=True, random_state=0)
cp = CPWOPT(5, random_state=0).fit(X)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(metrics.factor_match_score(truth, cp.model_), int(peak.split()[1]) * 1024)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Reads the peak memory of a process from /proc.")
def test_a_large_problem_fits_in_little_memory():
    score, peak = map(float, subprocess.check_output([sys.executable, "-c", LARGE]).split())
    assert score > 0.99
    assert peak < 600e6


def test_unknown_solver():
    with pytest.raises(ValueError, match="solver must be one of 'lbfgs', 'ncg'"):
        CPWOPT(solver="als").fit([[1.0]])
