"""From JSON and arrays back to an estimator."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from sklearn import config_context
from sklearn.pipeline import Pipeline

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array
from sktensor_fusion.constraints import Structure
from sktensor_fusion.io._schema import CLASSES, CONSTRAINTS, ESTIMATORS, LANGUAGE

_BIT_GENERATORS = {name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")}


class MissingCodeError(ValueError):
    pass


def _bit_generator(state: dict[str, Any]) -> Any:
    bits = _BIT_GENERATORS[state["bit_generator"]](0)
    bits.state = state
    return bits


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    generator = np.random.RandomState(_BIT_GENERATORS[state["bit_generator"]](0))
    generator.set_state(state)
    return generator


def _sparse(parts: list[Any]) -> Any:
    matrix = scipy.sparse.csr_array(tuple(parts[:3]), shape=parts[3])
    matrix.check_format()
    return matrix


def _timestamp(parts: list[Any]) -> Any:
    stamp = optional("pandas").Timestamp(parts[0])
    return stamp.tz_convert(parts[1]) if parts[1] else stamp


def _datetime(parts: list[Any]) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(parts[0])
    return moment.astimezone(zoneinfo.ZoneInfo(parts[1])) if parts[1] else moment


def _cftime(parts: list[Any]) -> Any:
    """xarray tells calendars apart by their classes, which `cftime.num2date` chooses."""
    fields, calendar, has_year_zero, is_of_subclass = parts
    cftime = optional("cftime")
    if is_of_subclass:
        kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
        return kind(*fields, has_year_zero=has_year_zero)
    return cftime.datetime(*fields, calendar=calendar, has_year_zero=has_year_zero)


_PLAIN: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "scalar": lambda parts: np.frombuffer(bytes.fromhex(parts[1]), parts[0])[0],
    "complex": lambda parts: complex(*parts),
    "uuid": uuid.UUID,
    "date": lambda parts: datetime.date.fromisoformat(parts[0]),
    "time": lambda parts: datetime.time.fromisoformat(parts[0]),
    "datetime": _datetime,
    "cftime": _cftime,
    "decimal": decimal.Decimal,
    "missing": lambda text: optional("pandas").NaT if text == "NaT" else optional("pandas").NA,
    "duration": lambda span: optional("pandas").Timedelta(span),
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "timestamp": _timestamp,
    "interval": lambda parts: optional("pandas").Interval(*parts),
    "period": lambda parts: optional("pandas").Period(ordinal=parts[0], freq=parts[1]),
    "generator": lambda state: np.random.Generator(_bit_generator(state)),
    "random_state": _random_state,
    "sparse": _sparse,
    "objects": lambda parts: np.fromiter(parts[0], object).reshape(parts[1]),
}


class Decoder:
    def __init__(self, read_array: Callable[[str], Array], custom: Mapping[str, Any]) -> None:
        self._read_array, self._custom = read_array, custom
        self._seen: dict[int, Any] = {}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        if node["type"] == "same":
            return self._seen[node["id"]]
        value = self._built(node["type"], node)
        if "id" in node:
            self._seen[node["id"]] = value
        return value

    def _named(self, entries: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(each) for name, each in entries.items()}

    def _built(self, kind: str, node: dict[str, Any]) -> Any:
        if kind == "array":
            return self._read_array(node["file"])
        if kind in _PLAIN:
            return _PLAIN[kind](self.decode(node["value"]))
        if kind == "custom":
            if node["name"] not in self._custom:
                raise MissingCodeError(
                    f"uses {node['name']}, whose code is not in it; pass it, and any other such, in custom."
                )
            code = self._custom[node["name"]]
            if "params" in node and not (isinstance(code, type) and issubclass(code, Structure)):
                raise MissingCodeError(
                    f"uses {node['name']} as a subclass of Structure, which the one in custom is not."
                )
            return self._constraint(code, node) if "params" in node else code
        if kind in CONSTRAINTS:
            return self._constraint(CONSTRAINTS[kind], node)
        if kind in ESTIMATORS:
            return self._estimator(ESTIMATORS[kind], node)
        if kind in LANGUAGE:
            return _with_attributes(object.__new__(LANGUAGE[kind]), self._named(node["fields"]))
        return CLASSES[kind](**self._named(node["fields"]))

    def _constraint(self, kind: type, node: dict[str, Any]) -> Any:
        constraint = kind(**self._named(node["params"]))
        return constraint._bind(tuple(node["shape"]))[0] if "shape" in node else constraint

    def _estimator(self, kind: type, node: dict[str, Any]) -> Any:
        estimator = kind(**self._named(node["params"]))
        state = self._named(node["state"])
        _with_attributes(estimator, state if kind is Pipeline else estimator._upgraded(state))
        if node["output"]:
            estimator.set_output(transform=node["output"])
        for method, requests in node["requests"].items():
            with config_context(enable_metadata_routing=True):
                getattr(estimator, f"set_{method}_request")(**requests)
        return estimator


def _with_attributes(target: Any, attributes: dict[str, Any]) -> Any:
    for name in attributes:
        if callable(getattr(type(target), name, None)):
            raise ValueError(f"it would replace the method {name}")
    vars(target).update(attributes)
    return target
