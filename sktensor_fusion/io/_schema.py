"""The classes that a saved file can name. Nothing else is ever built from one.

These names, and the fields of these classes, are the format. A change to either needs a new version, and a step in
the estimator's ``_upgraded`` that brings the earlier ones up to it.
"""

import dataclasses
import inspect

from sklearn.pipeline import Pipeline

from sktensor_fusion import constraints, decomposition, fusion, models, tensors
from sktensor_fusion._fit._core_scoring import CoreSolver
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import SampleSolver, View
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._streaming._memory import Memory
from sktensor_fusion.decomposition._streaming._stream import Stream
from sktensor_fusion.decomposition._streaming._watch import Watch
from sktensor_fusion.fusion._fitted import FittedCurve
from sktensor_fusion.fusion._layout import CoupledLayout
from sktensor_fusion.impute import TensorImputer
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.linear_model import LSCPD, MultilinearClassifier
from sktensor_fusion.metrics._matching import Matching
from sktensor_fusion.preprocessing import MultiwayScaler, SampleSteps
from sktensor_fusion.systems._implicit import KroneckerOperator
from sktensor_fusion.tensors._coupled import Lineage
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._labels import AxisNote, Notes
from sktensor_fusion.tensors._moments import Moments

VERSION = 2


def _exported(module: object, prefix: str = "") -> dict[str, type]:
    members = {name: getattr(module, name) for name in vars(module)["__all__"]}
    return {
        prefix + name: each for name, each in members.items() if isinstance(each, type) and not inspect.isabstract(each)
    }


MODELS = _exported(models)
ESTIMATORS = _exported(decomposition) | {
    each.__name__: each for each in (fusion.SDF, LSCPD, MultilinearClassifier, MultiwayScaler, TensorImputer, Pipeline)
}
CONSTRAINTS = _exported(constraints, "constraints.")
LANGUAGE = {name: each for name, each in _exported(fusion, "fusion.").items() if each is not fusion.SDF}
STATE: dict[str, type] = {
    "state.rules": AxisRules,
    "state.penalty": AxisPenalty,
    "state.view": View,
    "state.sample_solver": SampleSolver,
    "state.core_solver": CoreSolver,
    "state.units": Units,
    "state.lineage": Lineage,
    "state.moments": Moments,
    "state.stream": Stream,
    "state.memory": Memory,
    "state.watch": Watch,
    "state.scorer": Scorer,
    "state.coupled_layout": CoupledLayout,
    "state.curve": FittedCurve,
    "state.sample_steps": SampleSteps,
    "state.axis_note": AxisNote,
}
ONLY_PICKLED = _exported(tensors) | {
    "DenseTensor": DenseTensor,
    "KroneckerOperator": KroneckerOperator,
    "Matching": Matching,
    "Notes": Notes,
}
"""They are no part of an estimator, but a script may pickle them beside one."""

CLASSES = MODELS | ESTIMATORS | CONSTRAINTS | LANGUAGE | STATE
NAMES = {each: name for name, each in CLASSES.items()}


def field_names(record: type) -> tuple[str, ...]:
    return (
        tuple(f.name for f in dataclasses.fields(record))
        if dataclasses.is_dataclass(record)
        else vars(record)["_fields"]
    )
