"""A constraint, a form of data and a solver, each written here and nowhere else."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from sktensor_fusion import BTD, CPALS, CPD, CPWOPT, SDF, Tucker
from sktensor_fusion._forms._complete import CompleteData
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._optimize._all_at_once import AllAtOnce
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._line_search import line_search
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion.constraints._base import Projection
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._containers import Container
from tests.helpers import assert_close, dense, normal, planted, random_factors, with_gaps


class Centred(Projection):
    _is_sign_free = True

    def _project(self, target, metric, rules):
        return target - target.mean(axis=0)


class Slices(Container, CompleteData, InputData):
    """Samples that lie in separate arrays."""

    def __init__(self, slices):
        self.values, self._parts = slices[0], [DenseData(each[None]) for each in slices]
        self.shape, self.sum_of_squares = (len(slices), *slices[0].shape), sum(p.sum_of_squares for p in self._parts)
        self.n_known = self.n_stored = self.size

    def _as_data(self, units):
        return self, Units()

    def _each(self, factors):
        return ((part, [factors[0][[n]], *factors[1:]]) for n, part in enumerate(self._parts))

    def mttkrp(self, factors, axis):
        shares = [part.mttkrp(own, axis) for part, own in self._each(factors)]
        return sum(shares) if axis else np.vstack(shares)

    def sample_errors(self, factors, inverse_gram=None):
        return np.concatenate([part.sample_errors(own, inverse_gram) for part, own in self._each(factors)])

    def subspace(self, axis, count, rng):
        return np.linalg.svd(self.mttkrp([rng.normal(size=(size, 9)) for size in self.shape], axis))[0][:, :count]

    def with_unit_axis(self):
        return Slices([part.values[0, ..., None] for part in self._parts])

    def to_dense(self):
        return np.concatenate([part.values for part in self._parts])

    def __getitem__(self, key):
        return Slices([self._parts[n].values[0] for n in self._samples(key)])

    def holdouts(self, rng):
        return DenseData(self.to_dense()).holdouts(rng)


@pytest.fixture
def steepest(monkeypatch):
    class Steepest(AllAtOnce):
        name = "steepest"

        def descend(self, objective, point):
            while True:
                direction = -objective.curvature(point.variables).preconditioner(0.01)(point.gradient)
                if not (found := line_search(objective, point, direction, 0.3, 0.5)):
                    return
                yield (point := found.point)

    monkeypatch.setitem(ALL_AT_ONCE, Steepest.name, Steepest)
    return Steepest.name


@pytest.mark.parametrize("form", [np.asarray, with_gaps, Slices])
def test_a_constraint(form):
    first, second, third = random_factors((8, 7, 6), 2)
    X = dense([first, second - second.mean(axis=0), third]) + 0.01 * normal((8, 7, 6))
    fit = CPD(constraints={1: Centred()}, random_state=0).fit(form(X))
    assert fit.relative_error_ < 0.02
    assert np.abs(fit.factors_[1].sum(axis=0)).max() < 1e-12
    with pytest.raises(ValueError, match="Centred does not combine with NonNegative"):
        CPD(constraints={1: [Centred(), "nonnegative"]}).fit(form(X))


@pytest.mark.parametrize("kind", [CPD, CPALS, CPWOPT, Tucker, BTD, SDF])
def test_a_form_of_data(kind):
    X = planted(noise=0.02, repeats=1 + (kind is BTD))
    found, expected = (kind(tol=1e-12, random_state=0).fit(data) for data in (Slices(X), X))
    assert_close(found.model_.to_dense(), expected.model_.to_dense(), 1e-5)
    assert found.score(Slices(X)) == pytest.approx(expected.score(X))


def test_a_form_of_data_is_searched():
    X = Slices(planted((12, 7, 6), noise=0.05))
    assert CPD("auto", random_state=0).fit(X).n_components_ == 2
    assert GridSearchCV(CPD(random_state=0), {"n_components": [1, 2]}, cv=2).fit(X).best_params_["n_components"] == 2


@pytest.mark.parametrize("kind", [CPD, BTD, SDF])
def test_a_solver(kind, steepest):
    X = with_gaps(planted(noise=0.02, repeats=1 + (kind is BTD)), 0.1)
    fit = kind(solver=steepest, tol=1e-6, random_state=0).fit(X)
    assert fit.solver_ == steepest
    assert fit.relative_error_ == pytest.approx(kind(random_state=0).fit(X).relative_error_, rel=1e-2)


def test_a_subclass_of_a_method_replaces_nothing():
    class Stuck(GaussNewton):
        def descend(self, objective, point):
            return iter(())

    assert Stuck.name == "nls"
    assert CPD(solver="nls", init="random", random_state=0).fit(with_gaps(planted(), 0.1)).relative_error_ < 1e-8
