"""Gradients, Gramians and preconditioners of whole models, against explicit Jacobians."""

import numpy as np
import pytest

from sktensor_fusion import SDF, CoupledData, WeightedTensor
from sktensor_fusion._forms import _in_memory
from sktensor_fusion.constraints import L1, L2, Conjugate, Exp, KhatriRao, NonNegative, Repeat, Smooth, Toeplitz
from sktensor_fusion.fusion import CP, BlockTerms, Factor, Model, TuckerTerm, Variable
from sktensor_fusion.fusion._labels import short_form_constraints
from sktensor_fusion.models import _maps
from sktensor_fusion.tensors._arguments import Index
from tests.helpers import as_sparse, assert_close, normal, with_gaps

SHAPE = (4, 6, 4)
MODELS = {
    "cp": CP("A", "B", "C", weights="w"),
    "conjugate": CP("A", Factor("z", Toeplitz(), Exp()), Factor("A", Conjugate())),
    "blocks": CP(
        [[Variable("a", shape=(1, 1)), "b"], [0, Variable("c", shape=(3, 2))]],
        Factor(["P", Variable("Q", shape=(2, 3))], KhatriRao()),
        [1, "C"],
    ),
    "repeat": CP(Factor("A", Repeat([2, 1])), "B", "C"),
    "tucker": TuckerTerm("A", "B", "C", ranks=(2, 3, 2)),
    "symmetric tucker": TuckerTerm("A", "B", "A", ranks=(2, 1, 2)),
    "block terms": BlockTerms(TuckerTerm("A", "B", "C", ranks=(2, 2, 1)), TuckerTerm("D", "E", "F", ranks=(2, 3, 2))),
}
FORMS = {
    "dense": np.asarray,
    "sparse": as_sparse,
    "weighted": lambda X: WeightedTensor(with_gaps(X), np.abs(normal(SHAPE))),
    "entries": lambda X: with_gaps(X, 0.85),
}


def compiled(sdf, data):
    axes = {name: Index(name, None) for name in data.sizes}
    problem = sdf._wire(data, axes, short_form_constraints(sdf.constraints, axes)[0])[0].problem()
    size = sum(node.size for node in problem.graph.variables)
    return problem, problem.objective(), *(normal(size, problem.dtype, seed) for seed in (1, 2))


def slope(function, here, direction):
    return (function(here + 1e-6 * direction) - function(here - 1e-6 * direction)) / 2e-6


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MODELS)
def test_value_gradient_and_gramian(name, form, dtype, monkeypatch):
    monkeypatch.setattr(_in_memory, "SMALL_CELLS", 0)
    monkeypatch.setattr(_maps, "_MAX_CP_COMPONENTS", 0)
    X = FORMS[form](normal(SHAPE, dtype))
    problem, objective, here, direction = compiled(
        SDF(model=Model(X=MODELS[name])), CoupledData({"X": (X, tuple("ijk"))})
    )
    values, term = X.to_dense() if hasattr(X, "to_dense") else X, problem.sets["X"]
    weights, values = getattr(X, "weights", 1) * ~np.isnan(values), np.nan_to_num(values)
    weights = weights / np.sum(weights * np.abs(values) ** 2)

    def model(z):
        return term.model.model([objective.values(z)[node] for node in term.nodes], 1.0).to_dense()

    point, other = objective.evaluate(here), normal(len(here), dtype, 3)
    assert point.loss == pytest.approx(np.sum(weights * np.abs(model(here) - values) ** 2))
    change = slope(model, here, direction)
    assert np.vdot(point.gradient, direction).real == pytest.approx(
        2 * np.vdot(weights * (model(here) - values), change).real
    )
    curvature = objective.curvature(here)
    expected = 2 * np.vdot(slope(model, here, other), weights * change).real
    assert np.vdot(other, curvature.product(direction)).real == pytest.approx(expected)
    assert np.vdot(direction, curvature.preconditioner(1e-3)(direction)).real > 0


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", ["cp", "repeat", "tucker", "block terms", "coupled"])
def test_the_preconditioner_inverts_each_variables_block(name, dtype):
    sets = {"X": (normal(SHAPE, dtype), tuple("ijk"))}
    sdf = SDF(model=Model(X=MODELS.get(name, MODELS["cp"])), alpha=0.1 * (name == "cp"))
    if name == "coupled":
        side = normal((4, 5), dtype)
        side[2] = np.nan
        sdf, sets = (
            SDF(3, components={"Y": [0, 2]}, data_weights={"Y": 5}, alpha=0.1),
            sets | {"Y": (side, tuple("il"))},
        )
    problem, objective, here, direction = compiled(sdf, CoupledData(sets))
    curvature, start = objective.curvature(here), 0
    for node in problem.graph.variables:
        own = np.isin(np.arange(len(here)), start + np.arange(node.size))
        start += node.size
        # Only rows whose weights are alike within each slice are exact; the absent sample leaves the last axis so too.
        if name != "coupled" or node.name == "i":
            assert_close(curvature.preconditioner(0)(own * curvature.product(own * direction)), own * direction, 1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("penalty", [L1(0.3), L2(0.3), Smooth(0.3), [NonNegative(), L1(0.3)]], ids=repr)
@pytest.mark.parametrize("short", [True, False])
def test_gradients_of_penalties(short, penalty, dtype):
    steps = penalty if isinstance(penalty, list) else [penalty]
    steps = steps[-1:] if dtype is complex else steps
    sdf = SDF(constraints={"j": steps}) if short else SDF(model=Model(X=CP("A", Variable("B", *steps), "C")))
    _, objective, here, direction = compiled(
        sdf.set_params(alpha=0.1), CoupledData({"X": (normal(SHAPE, dtype), tuple("ijk"))})
    )
    expected = slope(lambda z: objective.evaluate(z).loss, here, direction)
    assert np.vdot(objective.evaluate(here).gradient, direction).real == pytest.approx(expected, rel=1e-5)
