"""The recipes of doc/architecture.md, each written here and nowhere else."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import sktensor_fusion as sf
from sktensor_fusion import BTD, CPALS, CPD, CPWOPT, SDF, Tucker, io, metrics
from sktensor_fusion._forms._complete import CompleteData
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._dense import DenseData
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._optimize._all_at_once import AllAtOnce
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._line_search import line_search
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion.constraints._base import Projection
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.model_selection._rank_sweep import rank_sweep
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._labels import Notes, labels_of
from tests.helpers import assert_close, dense, labelled, normal, planted, random_factors, with_gaps


class Centred(Projection):
    _is_sign_free = True

    def _project(self, target, metric, rules):
        return target - target.mean(axis=0)


class Slices(Container):
    """Samples that lie in separate arrays."""

    def __init__(self, slices, labels=None):
        self.slices, self.shape, self.given = list(slices), (len(slices), *slices[0].shape), labels

    def _stored(self):
        return DenseTensor(np.stack(self.slices), self.given)


class SlicesInPlace(Slices):
    """The same, which a fit reads where they lie."""

    _is_sparse = _has_weights = False
    labels, _notes = None, Notes()

    @property
    def dtype(self):
        return self.slices[0].dtype


class SliceData(CompleteData, InputData):
    def __init__(self, slices):
        self.slices, self.parts = slices, [DenseData(each[None]) for each in slices]
        self.shape, self.dtype = (len(slices), *slices[0].shape), slices[0].dtype
        self.n_known = self.n_stored = self.size
        self.sum_of_squares = sum(part.sum_of_squares for part in self.parts)

    def _each(self, factors):
        return ((part, [factors[0][[n]], *factors[1:]]) for n, part in enumerate(self.parts))

    def mttkrp(self, factors, axis):
        shares = [part.mttkrp(own, axis) for part, own in self._each(factors)]
        return sum(shares) if axis else np.vstack(shares)

    def sample_errors(self, factors, inverse_gram=None):
        is_shared = inverse_gram is None or inverse_gram.ndim == 2
        inverses = [inverse_gram] * len(self.parts) if is_shared else inverse_gram
        pairs = zip(self._each(factors), inverses, strict=True)
        return np.concatenate([part.sample_errors(own, inverse) for (part, own), inverse in pairs])

    def subspace(self, axis, count, rng):
        return np.linalg.svd(self.mttkrp([rng.normal(size=(size, 9)) for size in self.shape], axis))[0][:, :count]

    def with_unit_axis(self):
        return SliceData([each[..., None] for each in self.slices])

    def holdouts(self, rng):
        return DenseData(np.stack(self.slices)).holdouts(rng)


@as_data.register
def _(tensor: SlicesInPlace, units=None):
    units = units or Units()
    return SliceData([each / units.value for each in tensor.slices]), units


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


@pytest.mark.parametrize("form", [np.asarray, with_gaps, SlicesInPlace])
def test_a_constraint(form):
    first, second, third = random_factors((8, 7, 6), 2)
    X = dense([first, second - second.mean(axis=0), third]) + 0.01 * normal((8, 7, 6))
    fit = CPD(constraints={1: Centred()}, random_state=0).fit(form(X))
    assert fit.relative_error_ < 0.02
    assert np.abs(fit.factors_[1].sum(axis=0)).max() < 1e-12
    with pytest.raises(ValueError, match="Centred does not combine with NonNegative"):
        CPD(constraints={1: [Centred(), "nonnegative"]}).fit(form(X))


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


POSITIVE = planted((12, 6, 6), noise=0.02, nonnegative=True)
TARGETS = POSITIVE.sum(axis=(1, 2))


def scores_of(estimator):
    def operation(X):
        fit = clone(estimator).set_params(random_state=0).fit(X)
        return [fit.model_.to_dense(), fit.transform(X), fit.score(X), fit.score_samples(X[2:5])]

    return operation


def diagnostics(X):
    fit = CPD(random_state=0).fit(POSITIVE)
    return [metrics.core_consistency(fit, X), metrics.explained_variance(fit, X), metrics.slice_residuals(fit, X, 2)]


def coupled(X):
    data = sf.CoupledData({"side": (POSITIVE[:, 0].T, ("k", "i")), "own": (X, ("i", "j", "k"))}, sample_mode="k")
    return [SDF(tol=1e-12, random_state=0).fit(data[1:]).relative_error_]


def streamed(X):
    stream = sf.UpdatingCPD(window=4, forgetting=0.9, random_state=0)
    return [stream.partial_fit(X).partial_fit(X).model_.to_dense()]


def written(X):
    with tempfile.TemporaryDirectory() as folder:
        io.write_tensor(Path(folder, "x.txt"), X)
        return [io.read_tensor(Path(folder, "x.txt")), io.to_dataframe(X)]


OPERATIONS = {
    **{repr(each): scores_of(each) for each in (CPD(), CPALS(), CPWOPT(), sf.RALS(), Tucker(), SDF())},
    "BTD": scores_of(BTD(1)),
    "automatic rank": scores_of(CPD("auto")),
    "large core": scores_of(Tucker((5, 6, 6), solver="sthosvd")),
    "sample cores": scores_of(Tucker((None, 2, 2))),
    "PCWALS": scores_of(sf.PCWALS(symmetry=((1, 2),))),
    "ReceptorModel": scores_of(sf.ReceptorModel()),
    "scaled residuals": lambda X: [sf.ReceptorModel(random_state=0).fit(POSITIVE).scaled_residuals(X)],
    "stream": streamed,
    "coupled": coupled,
    "scaler": lambda X: [sf.MultiwayScaler((0, 1), scale=2).fit_transform(X)],
    "imputer": lambda X: [sf.TensorImputer(CPD(), random_state=0).fit_transform(X)],
    "LSCPD": lambda X: [sf.LSCPD(1, alpha=1e-2, random_state=0).fit(X, TARGETS * 1j).predict(X)],
    "classifier": lambda X: [sf.MultilinearClassifier(random_state=0).fit(X, np.arange(12) % 3).decision_function(X)],
    "diagnostics": diagnostics,
    "completion": lambda X: [metrics.tensor_completion_score(X, X[::-1], POSITIVE > 0.1)],
    "split halves": lambda X: [metrics.split_half_agreement(CPD(), X, n_splits=1, random_state=0)],
    "rank sweep": lambda X: [rank_sweep(CPD(), X, [2], cv=2, n_splits=0, n_init=1, random_state=0).astype(float)],
    "grid search": lambda X: [GridSearchCV(CPD(random_state=0), {"n_components": [1, 2]}, cv=2).fit(X).best_score_],
    "files": written,
}


@pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.AsymmetryWarning")
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_container(name):
    for found, expected in zip(OPERATIONS[name](Slices(POSITIVE)), OPERATIONS[name](POSITIVE), strict=True):
        assert_close(np.asarray(found), np.asarray(expected), 1e-9)


def test_a_container_has_the_labels_of_what_it_stores():
    X = labelled(POSITIVE)
    fit = CPD(constraints={"day": "nonnegative"}, random_state=0).fit(Slices(X.values, labels_of(X)))
    assert_close(fit.transform(Slices(X.values[:, ::-1], labels_of(X[:, ::-1]))), fit.transform(POSITIVE))


@pytest.mark.parametrize("kind", [CPD, CPALS, CPWOPT, Tucker, BTD, SDF])
def test_a_form_of_data(kind, monkeypatch):
    X = planted(noise=0.02, repeats=1 + (kind is BTD))
    expected = kind(tol=1e-12, random_state=0).fit(X)
    monkeypatch.setattr(SlicesInPlace, "_stored", None)  # They are never stacked.
    found = kind(tol=1e-12, random_state=0).fit(SlicesInPlace(X))
    assert_close(found.model_.to_dense(), expected.model_.to_dense(), 1e-5)
    assert found.score(SlicesInPlace(X)) == pytest.approx(expected.score(X))


def test_a_form_of_data_is_searched():
    X = SlicesInPlace(planted((12, 7, 6), noise=0.05))
    assert CPD("auto", random_state=0).fit(X).n_components_ == 2
    assert GridSearchCV(CPD(random_state=0), {"n_components": [1, 2]}, cv=2).fit(X).best_params_["n_components"] == 2


def test_an_estimator():
    class Extrapolating(CPEstimator):
        def __init__(self, n_components=2, *, random_state=None):
            self.n_components, self.random_state = n_components, random_state

        init, n_init, max_iter, tol, alpha, constraints = "auto", 1, 1000, 1e-8, 0.0, None
        warm_start, n_jobs, verbose, max_components = False, None, 0, 64

        def _make_solver(self, problem, units):
            return Alternating(extrapolate=True)

    found = Extrapolating(random_state=0).fit_transform(POSITIVE)
    assert_close(found, CPALS(extrapolate=True, random_state=0).fit_transform(POSITIVE), 1e-5)


@pytest.mark.parametrize("estimator", [CPD(2), Tucker(2), SDF(2), sf.UpdatingCPD(2)], ids=repr)
def test_a_container_that_stores_a_bare_array_is_told_what_to_return(estimator):
    class Bare(Slices):
        def _stored(self):
            return np.stack(self.slices)

    with pytest.raises(TypeError, match=r"Bare\._stored must return a DenseTensor"):
        estimator.fit(Bare(normal((4, 3, 3))))
