"""Pickles that a release wrote, by ``pickle`` and by ``joblib``, open in every later one."""

import io
import pickle
import subprocess
import sys

import joblib
import pytest

from tests.helpers import assert_close, to_array
from tests.io.zoo import SAVED, ZOO, X, assert_gives_what_it_gave, fitted, parts, results

# The Pipeline among them was pickled by one version of scikit-learn.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def place(file):
    return f"{file.parent.name}-{file.name}"


@pytest.mark.parametrize("file", sorted([*SAVED.glob("*/*.pickle"), *SAVED.glob("*/*.joblib")]), ids=place)
def test_estimators_give_what_they_gave(file):
    estimator = joblib.load(file) if file.suffix == ".joblib" else pickle.loads(file.read_bytes())
    assert vars(estimator).keys() == vars(fitted(file.stem)).keys()
    assert_gives_what_it_gave(estimator, file)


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


@pytest.mark.slow
def test_a_new_process_opens_old_pickles():
    program = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))).__name__)"
    command = [sys.executable, "-c", program, SAVED / "0.1.0" / "UpdatingCPD.pickle"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "UpdatingCPD"


@pytest.mark.parametrize("name", [*ZOO, "parts"])
def test_new_pickles_name_nothing_that_may_move(name):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    twin = Watching(io.BytesIO(pickle.dumps(parts() if name == "parts" else fitted(name)))).load()
    assert {each for each in named if each.startswith("sktensor_fusion")} == {"sktensor_fusion.io._restored"}
    if name != "parts":
        assert_close(results(name, twin, X), results(name, fitted(name), X), 1e-9)
