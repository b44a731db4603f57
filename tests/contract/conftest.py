"""The contract suite. An estimator joins it with one line in `ESTIMATORS`."""

import pytest
from sklearn.base import clone

from sktensor_fusion import CPALS, CPD, CPWOPT, RALS, SDF, MultiwayScaler, TensorImputer
from sktensor_fusion.decomposition._base import Decomposition
from sktensor_fusion.decomposition._cp import CPEstimator

ESTIMATORS = [
    CPALS(),
    CPALS(extrapolate=True),
    RALS(),
    CPWOPT(),
    CPWOPT(solver="ncg"),
    CPD(),
    CPD(solver="nls"),
    SDF(),
    TensorImputer(CPD(alpha=1e-6, tol=1e-6)),
    MultiwayScaler(),
    MultiwayScaler(None, scale=1),
]

# A test asks for the fixture that names the kind of estimator to which its rule applies.
KINDS = {"estimator": object, "decomposition": Decomposition, "cp": CPEstimator}


def pytest_generate_tests(metafunc):
    for name, kind in KINDS.items():
        if name in metafunc.fixturenames:
            members = [each for each in ESTIMATORS if isinstance(each, kind)]
            metafunc.parametrize(name, members, indirect=True, ids=repr)


def _seeded(request):
    fresh = clone(request.param)
    return fresh.set_params(random_state=0) if "random_state" in fresh.get_params() else fresh


estimator, decomposition, cp = (pytest.fixture(_seeded, name=name) for name in KINDS)
