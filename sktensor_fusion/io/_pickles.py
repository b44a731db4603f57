"""Pickles that outlive any move of the code.

A pickle names each class by its module. Ours name only `_restored`, and give it the class's name in the schema.
"""

import copyreg
import sys
from functools import partial
from types import ModuleType
from typing import Any, cast

from sklearn.pipeline import Pipeline

from sktensor_fusion._fit._core_scoring import CoreSolver
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scoring import SampleSolver, View
from sktensor_fusion.decomposition._block_terms._btd import BTD
from sktensor_fusion.decomposition._block_terms._tucker import Tucker
from sktensor_fusion.decomposition._cp._cpals import CPALS
from sktensor_fusion.decomposition._cp._cpd import CPD
from sktensor_fusion.decomposition._cp._cpwopt import CPWOPT
from sktensor_fusion.decomposition._cp._rals import RALS
from sktensor_fusion.decomposition._receptor._estimator import ReceptorModel
from sktensor_fusion.decomposition._streaming._memory import Memory
from sktensor_fusion.decomposition._streaming._stream import Stream
from sktensor_fusion.decomposition._streaming._updating import UpdatingCPD
from sktensor_fusion.decomposition._streaming._watch import Watch
from sktensor_fusion.decomposition._symmetric._pcwals import PCWALS
from sktensor_fusion.io._schema import CLASSES, ONLY_PICKLED
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._gridded import WeightedTensor
from sktensor_fusion.tensors._listed import IncompleteTensor, SparseTensor

_OLD_PATHS: dict[str, tuple[type, ...]] = {
    "decomposition._btd": (BTD,),
    "decomposition._cpals": (CPALS,),
    "decomposition._cpd": (CPD,),
    "decomposition._cpwopt": (CPWOPT,),
    "decomposition._pcwals": (PCWALS,),
    "decomposition._rals": (RALS,),
    "decomposition._receptor": (ReceptorModel,),
    "decomposition._tucker": (Tucker,),
    "decomposition._updating": (UpdatingCPD,),
    "solvers": (),
    "solvers._core_scoring": (CoreSolver,),
    "solvers._memory": (Memory,),
    "solvers._penalty": (AxisPenalty,),
    "solvers._scoring": (SampleSolver, View),
    "solvers._stream": (Stream,),
    "solvers._watch": (Watch,),
    "tensors._containers": (IncompleteTensor, SparseTensor, WeightedTensor),
    "tensors._convert": (Units,),
}
"""Where the pickles of release 0.1.0, which do name modules, look for the classes that have moved since."""

_CLASSES = {name: each for name, each in (CLASSES | ONLY_PICKLED).items() if each is not Pipeline}


def _restored(name: str, *fields: Any) -> Any:
    """Return a new instance, to which the unpickler then gives its state."""
    if name not in _CLASSES:
        raise ValueError(f"The pickle holds a {name}, which is from a newer release. Upgrade sktensor_fusion.")
    kind: Any = _CLASSES[name]
    return kind.__new__(kind, *fields)


_restored.__module__ = __package__  # Pickles hold this path, so it is a public module's.


def _reduced(name: str, value: object) -> tuple[Any, ...]:
    _, (_, *fields), state, *_ = cast(tuple[Any, ...], value.__reduce_ex__(2))
    return _restored, (name, *fields), state


def _register() -> None:
    for name, kind in _CLASSES.items():
        copyreg.pickle(kind, partial(_reduced, name))
    for path, kinds in _OLD_PATHS.items():
        path = f"sktensor_fusion.{path}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({kind.__name__: kind for kind in kinds})


_register()
