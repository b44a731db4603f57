"""The all-at-once methods that users can name as ``solver``."""

from sktensor_fusion._optimize._all_at_once import AllAtOnce
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._quasi_newton import LBFGS, NonlinearCG

ALL_AT_ONCE: dict[str, type[AllAtOnce]] = {"nls": GaussNewton, "lbfgs": LBFGS, "ncg": NonlinearCG}
