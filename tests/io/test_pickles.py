"""Pickles that a release wrote, by ``pickle`` and by ``joblib``, open in every later one."""

import pickle

import joblib
import numpy as np
import pytest

from tests.helpers import assert_close, to_array
from tests.io.zoo import SAVED, fitted, parts, results

# The Pipeline among them was pickled by one version of scikit-learn.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def place(file):
    return f"{file.parent.name}-{file.name}"


@pytest.mark.parametrize("file", sorted([*SAVED.glob("*/*.pickle"), *SAVED.glob("*/*.joblib")]), ids=place)
def test_estimators_give_what_they_gave(file):
    estimator = joblib.load(file) if file.suffix == ".joblib" else pickle.loads(file.read_bytes())
    assert vars(estimator).keys() == vars(fitted(file.stem)).keys()
    with np.load(file.with_suffix(".npz")) as then:
        assert_close(results(file.stem, estimator, then["X"]), then["results"], 1e-5)


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/parts.pkl")), ids=place)
def test_constraints_containers_and_models_open(file):
    stored = {type(each): each for each in pickle.loads(file.read_bytes())}
    present = {type(each): each for each in parts()}
    assert stored.keys() <= present.keys()
    for kind, then in stored.items():
        if hasattr(then, "get_params"):
            assert repr(then) == repr(present[kind])
        if hasattr(then, "labels") and hasattr(then, "to_dense"):
            assert_close(to_array(then[::-1]), to_array(present[kind])[::-1])
