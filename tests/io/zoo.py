"""An estimator of each kind, and how it is used after loading.

``python -m tests.io.zoo FOLDER`` writes, under ``saved``, the files that this folder lacks. A file that a release has
written is never written again.
"""

import copy
import pickle
import sys
from functools import cache
from pathlib import Path

import joblib
import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import sktensor_fusion as sf
from sktensor_fusion import constraints as c
from sktensor_fusion.fusion import CP, BlockTerms, Factor, Model, TuckerTerm, Variable
from tests.constraints.test_structures import CASES
from tests.helpers import as_incomplete, as_sparse, assert_close, labelled, planted, with_gaps

SAVED = Path(__file__).parent / "saved"
X = planted(noise=0.02, nonnegative=True)
Y = X.sum(axis=(1, 2))


def coupled(X):
    return sf.CoupledData({"tensor": labelled(X), "side": (X[:, :, 0], ("sample", "antigen"))})


def gappy(X):
    return with_gaps(X, 0.1)


def symmetric(X):
    return X[:, :6] + X[:, :6].mT


SHARED = Factor(Variable("a", c.NonNegative()), name="A")
LANGUAGE = Model(tensor=CP("u", SHARED, Factor("p", c.Polynomial(3), name="day")), side=CP("u", SHARED, weights="w"))
ZOO = {
    "CPD": (sf.CPD("auto", constraints={0: c.Simplex(), 2: [c.NonNegative(), c.Smooth()]}, tol=1e-3), labelled),
    "CPALS": (sf.CPALS(n_init=2), np.float32),
    "RALS": (sf.RALS(decay=(0.8, 0.7, 0.6)), lambda X: X * (1 + 2j)),
    "CPWOPT": (sf.CPWOPT(alpha=1e-4), lambda X: sf.WeightedTensor(gappy(X), np.arange(1, 7))),
    "PCWALS": (sf.PCWALS(tol=1e-3, alpha=1e-4), symmetric),
    "BTD": (sf.BTD(tol=1e-2, alpha=1e-3), np.array),
    "Tucker": (sf.Tucker((None, 2, 2)), np.array),
    "ReceptorModel": (sf.ReceptorModel(tol=1e-3), labelled),
    "UpdatingCPD": (sf.UpdatingCPD("auto", window=5, forgetting=0.9), labelled),
    "SDF": (sf.SDF(data_weights={"side": 0.5}, constraints={"day": c.Polynomial(3)}, tol=1e-3, alpha=1e-3), coupled),
    "SDF-language": (sf.SDF(model=LANGUAGE, tol=1e-3), coupled),
    "LSCPD": (sf.LSCPD(1, alpha=1e-2, tol=1e-3), labelled),
    "MultilinearClassifier": (sf.MultilinearClassifier(), np.array),
    "TensorImputer": (sf.TensorImputer(sf.CPD()), gappy),
    "TensorImputer-stream": (sf.TensorImputer(sf.UpdatingCPD()), gappy),
    "MultiwayScaler-samples": (sf.MultiwayScaler(1, scale=(0, 2)), np.array),
    "MultiwayScaler": (sf.MultiwayScaler(scale=1), gappy),
    "Pipeline": (make_pipeline(sf.MultiwayScaler(), sf.CPD(alpha=1e-4)), np.array),
}


def fitted(name):
    return copy.deepcopy(_fitted(name))


@cache
def _fitted(name):
    estimator, form = ZOO[name]
    estimator = clone(estimator)
    estimator.set_params(**{key: 0 for key in estimator.get_params() if key.endswith("random_state")})
    y = np.array(list("ab") * 4) if name == "MultilinearClassifier" else Y
    return estimator.partial_fit(form(X)) if name == "UpdatingCPD" else estimator.fit(form(X), y)


def results(name, estimator, X):
    """Return, as one vector, all that the estimator can do. A stream also goes on."""
    data = ZOO[name][1](X)
    if hasattr(estimator, "n_samples_seen_"):
        estimator.partial_fit(data[:2])
    methods = "transform", "score_samples", "decision_function"
    found = [getattr(estimator, method)(data) for method in methods if hasattr(estimator, method)]
    if name == "LSCPD":
        found += [estimator.predict(data), estimator.coef_]
    elif hasattr(estimator, "factors_"):
        rebuilt = estimator.inverse_transform(found[0])
        found += [estimator.score(data), estimator.model_.to_dense(), rebuilt["side"] if "SDF" in name else rebuilt]
    if "SDF" in name:
        found.append(estimator.factor_at("day", [0.5]))
    return np.concatenate([np.ravel(each) for each in found])


def assert_gives_what_it_gave(estimator, file):
    """One result has been corrected since: the score under bounds, which is therefore found here by brute force."""
    with np.load(file.with_suffix(".npz")) as then:
        X, expected = then["X"], then["results"]
    if file.stem == "CPD":
        is_left_out = np.eye(X[0].size, dtype=bool).reshape(-1, 1, *X.shape[1:])
        guesses = [estimator.inverse_transform(estimator.transform(np.where(cell, np.nan, X))) for cell in is_left_out]
        residuals = X - np.sum(guesses * is_left_out, axis=0)
        expected[estimator.transform(X).size + len(X)] = 1 - np.sum(residuals**2) / np.sum(X**2)
    assert_close(results(file.stem, estimator, X), expected, 1e-5)


def parts():
    """Return one of each public class that an estimator can be given, or that a script may store beside it."""
    limits = [c.NonNegative(), c.Bounds(0, 1), c.Fixed(np.eye(2)), c.L1(), c.L2(), c.Smooth()]
    shapes = [c.Simplex(), c.Unimodal(), c.Monotone(), c.Sparseness(0.5)]
    structures = [case[0] for case in CASES if not isinstance(case[0], c.LinearBasis)] + [c.LinearBasis(np.eye(2))]
    language = [LANGUAGE, Model(X=BlockTerms(TuckerTerm("a", "b", "c")))]
    containers = [as_incomplete(gappy(X)), as_sparse(X), sf.WeightedTensor(labelled(X), 2), coupled(X)]
    models = [fitted(name).model_ for name in ("CPD", "Tucker", "BTD", "ReceptorModel")]
    others = [sf.linear_model.KroneckerOperator(np.eye(2)), sf.metrics.match_components(models[0], models[0])]
    return [*limits, *shapes, *structures, *language, *containers, *models, *others]


def write(folder):
    folder.mkdir(exist_ok=True)
    for name in (name for name in ZOO if not (folder / f"{name}.sktf").exists()):
        estimator = fitted(name)
        sf.io.save(estimator, folder / f"{name}.sktf")
        joblib.dump(estimator, folder / f"{name}.joblib")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        np.savez(folder / f"{name}.npz", X=X, results=results(name, estimator, X))
    if not (folder / "parts.pkl").exists():
        (folder / "parts.pkl").write_bytes(pickle.dumps(parts()))


if __name__ == "__main__":
    write(SAVED / sys.argv[1])
