"""From an estimator to JSON and a list of arrays."""

import datetime
import decimal
import math
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator

from sktensor_fusion._foreign import is_instance
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints import Structure
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.fusion._language import _Description
from sktensor_fusion.io._schema import LANGUAGE, NAMES, field_names
from sktensor_fusion.models import CPModel, TuckerModel

_ROUTED_METHODS = "fit", "partial_fit", "transform", "inverse_transform", "predict", "score"


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, tuple[int, Any]] = {}
        self._custom: dict[str, Any] = {}

    def encode(self, value: Any, where: str) -> Any:
        """``where`` is for messages. An array or object that occurs twice is written once."""
        if isinstance(value, str) or value is None or type(value) in (bool, int):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"type": "float", "value": str(value)}
        if type(value) is list:
            return [self.encode(item, where) for item in value]
        if id(value) in self._numbers:
            return {"type": "same", "id": self._numbers[id(value)][0]}
        if not isinstance(value, np.ndarray | BaseEstimator | _Description):
            return self._tagged(value, where)
        # Holding the value keeps its id from being given to another.
        number = self._numbers.setdefault(id(value), (len(self._numbers), value))[0]
        return self._tagged(value, where) | {"id": number}

    def _named(self, entries: Mapping[str, Any], where: str) -> dict[str, Any]:
        return {name: self.encode(each, f"{where}.{name}") for name, each in entries.items()}

    def _tagged(self, value: Any, where: str) -> dict[str, Any]:
        name = NAMES.get(type(value))
        if isinstance(value, Constraint) and (name or isinstance(value, Structure)):
            head = {"type": name} if name else {"type": "custom", "name": self._custom_name(type(value), where)}
            shape = {"shape": list(map(int, value.shape_))} if hasattr(value, "shape_") else {}
            return head | {"params": self._named(value.get_params(deep=False), where)} | shape
        if name and isinstance(value, BaseEstimator):
            return {"type": name} | self._estimator(value, where)
        if name:
            fields = (
                vars(value) if name in LANGUAGE else {each: getattr(value, each) for each in field_names(type(value))}
            )
            return {"type": name, "fields": self._named(fields, where)}
        if is_instance(value, "tensorly.cp_tensor", "CPTensor"):  # As a start.
            return self._tagged(CPModel(*value), where)
        if is_instance(value, "tensorly.tucker_tensor", "TuckerTensor"):
            return self._tagged(TuckerModel(*value), where)
        if callable(value) and hasattr(value, "__name__"):
            return {"type": "custom", "name": self._custom_name(value, where)}
        kind, parts = _plain(value, where)
        if kind != "array":
            return {"type": kind, "value": self.encode(parts, where)}
        self.arrays.append(parts)
        return {"type": kind, "file": f"arrays/{len(self.arrays) - 1}.npy"}

    def _estimator(self, estimator: Any, where: str) -> dict[str, Any]:
        params = estimator.get_params(deep=False)
        state = {name: each for name, each in vars(estimator).items() if name not in params}
        output, routing = state.pop("_sklearn_output_config", {}), state.pop("_metadata_request", None)
        requests = {name: getattr(routing, name).requests for name in _ROUTED_METHODS if routing is not None}
        return {
            "params": self._named(params, where),
            "state": self._named(state, where),
            "output": output.get("transform"),
            "requests": {name: own for name, own in requests.items() if own},
        }

    def _custom_name(self, code: Any, where: str) -> str:
        name = code.__name__
        if name == "<lambda>" or self._custom.setdefault(name, code) is not code:
            raise ValueError(
                f"{where} holds the function or class {name}. Code is not saved, only its name, so each needs "
                "a name of its own: write it with def."
            )
        return name


def _plain(value: Any, where: str) -> tuple[str, Any]:
    """Return the type and the parts of anything that is not this package's."""
    if isinstance(value, tuple | range):
        return "tuple", list(value)
    if isinstance(value, Mapping):
        return "dict", [list(pair) for pair in value.items()]
    if isinstance(value, np.generic):
        return "scalar", [value.dtype.str, value.tobytes().hex()]
    if isinstance(value, complex):
        return "complex", [value.real, value.imag]
    if isinstance(value, uuid.UUID):
        return "uuid", value.hex
    if isinstance(value, decimal.Decimal):
        return "decimal", str(value)
    if is_instance(value, "cftime", "datetime"):
        fields = [getattr(value, unit) for unit in ("year", "month", "day", "hour", "minute", "second", "microsecond")]
        return "cftime", [fields, value.calendar, value.has_year_zero, type(value).__name__ != "datetime"]
    if is_instance(value, "pandas.api.typing", "NaTType", "NAType"):
        return "missing", str(value)
    if is_instance(value, "pandas", "Timedelta"):
        return "duration", value.to_timedelta64()
    if isinstance(value, datetime.date | datetime.time):
        kind = "timestamp" if is_instance(value, "pandas", "Timestamp") else type(value).__name__
        zone = getattr(value, "tzinfo", None)
        return kind, [value.isoformat(), getattr(zone, "key", getattr(zone, "zone", None))]  # The second is pytz's.
    if type(value) is datetime.timedelta:
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if is_instance(value, "pandas", "Interval"):
        return "interval", [value.left, value.right, value.closed]
    if is_instance(value, "pandas", "Period"):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, np.random.Generator):
        return "generator", value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return "random_state", value.get_state(legacy=False)
    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.csr_array(value)
        return "sparse", [matrix.data, matrix.indices, matrix.indptr, matrix.shape]
    if hasattr(value, "__array__") and not isinstance(value, BaseEstimator):
        array = (
            np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
            if np.ma.is_masked(value)
            else np.asarray(value)
        )
        return ("objects", [array.ravel().tolist(), array.shape]) if array.dtype.hasobject else ("array", array)
    advice = " Only this package's estimators, and pipelines of them, can be." * isinstance(value, BaseEstimator)
    raise ValueError(f"{where} holds a {type(value).__name__}, which cannot be saved.{advice}")
