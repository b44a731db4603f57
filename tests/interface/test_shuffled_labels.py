"""Shuffling the labels of any argument of any public function gives the same result, or a refusal.

The calls are built from the signatures. A new function joins by itself, and a parameter with a new name fails
`test_every_parameter_is_known` until it is given an example or is listed as one that cannot carry labels.
"""

import copy
import inspect
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.collections import Collection
from matplotlib.container import BarContainer
from sklearn.base import BaseEstimator

import sktensor_fusion as sf
from sktensor_fusion import constraints as c
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.fusion import CP, Factor, Model, Variable
from tests.helpers import assert_close, labelled, normal, planted, to_array
from tests.interface.surface import public_objects

X = labelled(planted((36, 7, 6), noise=0.05, nonnegative=True))
SAMPLES, ANTIGENS, DAYS = (X.indexes[axis] for axis in X.dims)
NAMES = pd.Index(["salt", "soil"], name="component")


def table(index, columns=NAMES, seed=0):
    return pd.DataFrame(np.abs(normal((len(index), len(columns)), seed=(seed, len(index)))), index, columns)


def series(index, seed=0):
    return table(index, seed=seed)["salt"]


FACTORS = [table(index) for index in (SAMPLES, ANTIGENS, DAYS)]
BY_AXIS = dict(zip(X.dims, FACTORS, strict=True))
TOTALS = X.sum(["antigen", "day"]).to_pandas()
FRAME = X[:, :, 0].to_pandas()
CLASSES = pd.Series(list("abc") * 12, SAMPLES)
ENTRIES = pd.Index(list("uvwx"))
BOXES = [
    {"antigen": c.Fixed(FACTORS[1], FACTORS[1] > 0.5), "day": c.Fixed(FACTORS[2])},
    {"antigen": c.Bounds(series(ANTIGENS) / 9, table(ANTIGENS, range(2)) + 1)},
]
BASIS = {"antigen": c.LinearBasis(table(ANTIGENS, range(3)))}
CURVE = {"day": c.Polynomial(2, points=series(DAYS))}

# By the parameter's name, or by that and its owner's. Each has one or more examples.
EXAMPLES = {
    "X": [X],
    "inverse_transform.X": [table(SAMPLES, pd.Index([0, 1], name="component"))],
    "MultiwayScaler.inverse_transform.X": [X],
    "y": [TOTALS, xarray.DataArray(TOTALS)],
    "LSCPD.score.y": [table(SAMPLES)],
    "MultilinearClassifier.y": [CLASSES],
    "sample_weight": [series(SAMPLES, 1)],
    "conditions": [pd.Series(np.repeat(range(12), 3), SAMPLES)],
    "groups": [pd.Series(np.repeat(range(18), 2), SAMPLES)],
    "absent": [table(SAMPLES) < 0.2],
    "total_mass": [X.sum(["antigen", "day"])],
    "init": [FACTORS, (series(NAMES), FACTORS), BY_AXIS],
    "Tucker.init": [(normal((2, 2, 2)), [each.set_axis([0, 1], axis=1) for each in FACTORS])],
    "BTD.init": [[FACTORS[0].set_axis([0, 1], axis=1), *(table(each, range(4)) for each in (ANTIGENS, DAYS))]],
    "LSCPD.init": [FACTORS[1:]],
    "ReceptorModel.init": [(FACTORS[0], X[:2].rename(sample="component").assign_coords(component=NAMES))],
    "constraints": [*BOXES, BASIS, CURVE],
    **{f"{name}.constraints": [*BOXES, BASIS] for name in ("CPALS", "RALS")},
    **{f"{name}.constraints": [*BOXES, CURVE] for name in ("CPWOPT", "LSCPD")},
    "PCWALS.constraints": [{"antigen": c.Fixed(FACTORS[1])}],
    "ReceptorModel.constraints": [{"sample": c.Fixed(FACTORS[0], FACTORS[0] < 0.5)}],
    "BTD.constraints": [],
    "UpdatingCPD.constraints": [],
    "SDF.model": [
        Model(X=CP(Variable("s", init=FACTORS[0]), FACTORS[1], Factor("d", c.Polynomial(2, series(DAYS))))),
        Model(X=CP("s", Variable("a", c.Fixed(FACTORS[1])), "d")),
    ],
    "data": [{"tensor": X, "side": FRAME.rename_axis(columns="trait")}],
    "values": [X],
    "weights": [X + 1, series(ANTIGENS), FRAME + 1],
    "from_uncertainty.values": [FRAME, FRAME.rename_axis(index=None, columns=None)],
    "sigma": [FRAME + 1, xarray.DataArray(FRAME + 1), series(SAMPLES), FRAME.T.rename_axis(None) + 1],
    "coords": [pd.DataFrame([[0, 0, 1, 1], [0, 1, 0, 1]], columns=ENTRIES)],
    **{f"{name}.values": [series(ENTRIES)] for name in ("IncompleteTensor", "SparseTensor")},
    "IncompleteTensor.weights": [series(ENTRIES, 1)],
    "model": [FACTORS, "fit"],
    "first": [FACTORS, "fit"],
    "second": [[each + 0.1 for each in FACTORS], "fit"],
    "true": [FACTORS, "fit"],
    "estimated": [[each + 0.1 for each in FACTORS], "fit"],
    "tensor_completion_score.true": [X],
    "tensor_completion_score.estimated": [X + X[0], (None, FACTORS)],
    "missing": [X > 0.3],
    "make_cp.missing": [],
    "make_cp.weights": [],
    "estimator": ["fit"],
    "TensorImputer.estimator": [],
    "other": ["fit"],
    "factors": [BY_AXIS],
    "ComparisonDisplay.first": [BY_AXIS],
    "ComparisonDisplay.second": [{axis: each + 1 for axis, each in BY_AXIS.items()}],
    "leverage": [series(SAMPLES)],
    "residuals": [series(SAMPLES, 1)],
}
# What a call needs beside those.
FIXED = {"shape": (2, 2), "random_state": 0, "ranks": [2], "cv": 2, "n_splits": 1, "n_init": 1}
# Numbers, options, names, paths and other things that have no labels to be matched.
PLAIN = """
    aggregate alpha ax axes axis baseline center cg_iter collinearity components conjugate consider_weights custom cv
    data_weights decay details df dtype extrapolate fibre_axis fit_intercept forgetting format incomplete index_base
    input_features kinds labels links losses max_components max_iter max_names min_share modulus n_components n_init
    n_jobs n_splits n_taps name names noise nonnegative options path points preconditioner proximal random_state rank
    ranks sample_mode scale separate shape signal singular_values solver symmetry table titles tol transform units
    unlisted update_iter value verbose warm_start weight window params deep method
"""
# Functions on plain arrays, records of results, and the descriptions that the examples above are made of.
LEFT_OUT = "kernels.", "constraints.", "fusion.", "exceptions.", "datasets.", "io.", "linear_model.Kron"


def owners():
    found = {member: name for name, member in public_objects() if not name.startswith(LEFT_OUT)}
    return [each for each in found if not (inspect.isclass(each) and issubclass(each, tuple))]


def callables():
    """Yield each class or function, and the name of the method that is called, if one is."""
    for owner in owners():
        yield owner, None
        for name, member in inspect.getmembers(owner, inspect.isroutine) if inspect.isclass(owner) else ():
            if not name.startswith(("_", "set_")) and member.__module__.startswith(sf.__name__):
                yield owner, name


def parameters(owner, method):
    return [
        name for name in inspect.signature(getattr(owner, method) if method else owner).parameters if name != "self"
    ]


def examples(owner, method, parameter):
    is_ignored = parameter == "y" and owner not in (sf.LSCPD, sf.MultilinearClassifier)
    prefixes = f"{owner.__name__}.{method}.", f"{method}.", f"{owner.__name__}.", ""
    return [] if is_ignored else next((EXAMPLES[p + parameter] for p in prefixes if p + parameter in EXAMPLES), [])


def shuffled(value, rng, keeps_rows=False):
    if isinstance(value, xarray.DataArray):
        return value.isel({dim: derangement(value.sizes[dim], rng) for dim in value.dims[keeps_rows:]})
    if isinstance(value, pd.Series):
        return value.take(derangement(len(value), rng))
    if isinstance(value, pd.DataFrame):
        rows = slice(None) if keeps_rows or isinstance(value.index, pd.RangeIndex) else derangement(len(value), rng)
        is_numbered = value.columns.name is None and value.columns.dtype.kind == "i"
        return value.iloc[rows, slice(None) if is_numbered else derangement(value.shape[1], rng)]
    if isinstance(value, list | tuple):
        return type(value)(shuffled(each, rng) for each in value)
    if isinstance(value, dict):
        return {key: shuffled(each, rng) for key, each in value.items()}
    if isinstance(value, Constraint | Model | CP | Factor | Variable):
        twin = copy.copy(value)
        vars(twin).update(shuffled(vars(value), rng))
        return twin
    return fitted_cp(shuffled(X, rng)) if isinstance(value, BaseEstimator) else value


def derangement(size, rng):
    return np.roll(np.arange(size), rng.integers(1, size))


def fitted_cp(data):
    return sf.CPD(tol=1e-13, random_state=0).fit(data)


def seeded(kind, **given):
    options = {"random_state": 0, "tol": 1e-13, "n_components": 2}
    if given.keys() & {"init", "constraints", "model"}:  # A few steps show the start, and are enough.
        options |= {"max_iter": 3, "tol": 0}
    elif kind is sf.LSCPD:  # The sum over all cells has rank 1.
        options["n_components"] = 1
    if kind is sf.TensorImputer:
        given["estimator"] = seeded(sf.UpdatingCPD)
    return kind(**{name: each for name, each in options.items() if name in parameters(kind, None)} | given)


def targets(kind):
    return CLASSES if kind is sf.MultilinearClassifier else table(SAMPLES)


@cache
def fitted(kind):
    fit = seeded(kind).fit(X, targets(kind))
    return fit.name_components(NAMES) if kind is sf.ReceptorModel else fit


def call(owner, method, arguments):
    if not hasattr(owner, "fit"):
        plain = {name: each for name, each in FIXED.items() if name in parameters(owner, method)}
        return (getattr(owner, method) if method else owner)(**plain, **arguments)
    if method is None:
        return seeded(owner, **arguments).fit(X, series(SAMPLES) if owner is sf.LSCPD else None)
    estimator = seeded(owner) if "fit" in method else fitted(owner)
    return getattr(estimator, method)(**arguments)


def by_label(values, labels):
    for axis, own in enumerate((labels or {}).values()):
        values = values if own is None else values.take(np.argsort(own), axis)
    return values


def summary(result):
    """Return numbers that do not depend on the order of labels or components."""
    if isinstance(result, sf.LSCPD | sf.MultilinearClassifier):
        return (result.predict if isinstance(result, sf.LSCPD) else result.decision_function)(X)
    if isinstance(result, BaseEstimator):
        is_model = hasattr(result, "model_")
        return by_label(result.model_.to_dense(), result.axis_labels_) if is_model else summary(result.transform(X))
    if isinstance(result, sf.CoupledData):
        sets = (by_label(result[n], {axis: result.labels[axis] for axis in axes}) for n, axes in result.axes.items())
        return np.concatenate([each.ravel() for each in sets])
    if hasattr(result, "to_dense"):
        return by_label(result.to_dense() * weights_of(result), result.labels)
    if isinstance(result, xarray.DataArray):
        return result.sortby(list(result.dims)).values
    if hasattr(result, "plot") and not isinstance(result, pd.DataFrame):
        return drawn(result if hasattr(result, "axes_") else result.plot())
    if isinstance(result, sf.metrics.Matching):
        return np.sort(result.congruence)
    array = np.asarray(list(result.values()) if isinstance(result, dict) else result)
    return (
        np.unique(array, return_inverse=True)[1] if array.dtype.kind in "OU" else np.sort(array.astype(float).ravel())
    )


def weights_of(tensor):
    if isinstance(tensor, sf.PartitionedTensor):
        return tensor._map_samples(lambda block: block.weights, tensor.shape[1:], float)
    if isinstance(tensor, sf.IncompleteTensor):
        return to_array(sf.IncompleteTensor(tensor.coords, tensor.weights, tensor.shape))
    return getattr(tensor, "weights", 1)


def drawn(display):
    """The products of each panel's series, and of its points' coordinates, show how they were paired."""
    found = []
    for panel in display.axes_:
        lines = [line.get_ydata() for line in panel.lines if len(line.get_ydata()) > 2]
        lines += [bars.datavalues for bars in panel.containers if isinstance(bars, BarContainer)]
        points = [each.get_offsets().prod(axis=1) for each in panel.collections if isinstance(each, Collection)]
        found += [np.prod(np.abs(lines), axis=0).sum() if lines else 0, sum(each.sum() for each in points)]
    return np.sort(np.nan_to_num(found))


def cases():
    for owner, method in callables():
        if owner.__name__ in ("CouplingDisplay", "ProfileDisplay", "ConvergenceDisplay"):  # They are given one model.
            continue
        for parameter in parameters(owner, method):
            for number, _ in enumerate(examples(owner, method, parameter)):
                name = ".".join(filter(None, [owner.__name__, method, parameter]))
                yield pytest.param(owner, method, parameter, number, id=f"{name}-{number}")


def test_every_parameter_is_known():
    known = {name.rpartition(".")[2] for name in EXAMPLES} | set(PLAIN.split())
    assert {name for owner, method in callables() for name in parameters(owner, method)} - known == set()


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "method", "parameter", "number"), list(cases()))
def test_shuffled_labels_change_nothing(owner, method, parameter, number):
    is_constructor = hasattr(owner, "fit") and method is None
    names = [parameter] if is_constructor else parameters(owner, method)
    arguments = {name: own[0] for name in names if (own := examples(owner, method, name))}
    arguments[parameter] = examples(owner, method, parameter)[number]
    arguments = {name: fitted_cp(X) if isinstance(each, str) else each for name, each in arguments.items()}
    # The order of the samples in X is that of the results and of random splits.
    other = arguments | {parameter: shuffled(arguments[parameter], np.random.default_rng(0), parameter == "X")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", LabelWarning)
        expected = summary(call(owner, method, arguments))
        assert_close(summary(call(owner, method, other)), expected, 1e-3)
