import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example, check that it saved its figure, and return its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return variables

    return run


# TensorLy's loader leaves its file open.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_quickstart(run):
    result = run("quickstart")
    assert result["search"].best_score_ >= 0.90
    assert result["error"] < result["baseline"] / 2


def test_sound_separation(run):
    result = run("sound_separation")
    sources = np.abs(result["sources"])
    for estimates in result["separated"].values():
        assert np.all(np.sum((sources - np.abs(estimates)) ** 2, axis=1) < 0.1 * np.sum(sources**2, axis=1))


def test_eigenvalues(run):
    result = run("eigenvalues")
    assert np.median(result["after"]) < np.median(result["before"]) / 3


def test_ratings(run):
    errors = run("ratings")["errors"]
    assert errors[1] > errors[2] > errors[3]
    assert errors[3] < 1.1 * 0.5


def test_exponentials(run):
    errors = run("exponentials")["errors"]
    assert max(errors["BTD"]) < 0.05 < min(errors["PCA"])


def test_lagged_covariances(run):
    result = run("lagged_covariances")
    assert min(result["correlations"]["PCWALS"]) > 0.98 > max(result["correlations"]["PCA"])


def test_source_apportionment(run):
    errors = run("source_apportionment")["errors"]
    assert max(errors["with uncertainties"]) < 0.1
    assert np.mean(errors["with uncertainties"]) < np.mean(errors["without"]) / 2


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_streaming(run):
    anomalies = run("streaming")["anomalies"]
    assert anomalies[100] > 1.5 * max(anomalies[99], anomalies[101])


def test_regression(run):
    result = run("regression")
    assert result["search"].best_params_["n_components"] == 2
    assert result["scores"]["LSCPD"] > 0.9 > 0.6 > result["scores"]["Ridge"]


def test_lit_surfaces(run):
    accuracy = run("lit_surfaces")["accuracy"]
    assert accuracy["MultilinearClassifier"] > 0.9 > accuracy["Nearest neighbour"]


def test_deconvolution(run):
    errors = run("deconvolution")["errors"]
    assert np.all(np.less(errors["nls"], errors["naive"]))
    assert errors["nls"][-1] < errors["nls"][0] / 10


def test_alloy(run):
    result = run("alloy")
    assert max(result["on_grid"], result["off_grid"]) < 0.01


@pytest.mark.filterwarnings("ignore:The model is far larger in the gaps")  # That of the tensor alone.
def test_coupled_tables(run):
    auc = run("coupled_tables")["auc"]
    assert min(auc["90% missing, fused"], auc["new users, from friends"]) > auc["90% missing, tensor alone"]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_table_to_figure(run):
    result = run("table_to_figure")
    assert result["rank"] == 2
    assert "RBD" in result["io"].load("serology.sktf").factor_tables()["antigen"].index
