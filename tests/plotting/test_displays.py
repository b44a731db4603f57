import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from sktensor_fusion import CPALS, CPD, plotting
from tests.helpers import assert_close, labelled, normal, planted, scrambled
from tests.io import zoo

X = labelled(planted(noise=0.05))
FIT = CPD(random_state=0).fit(X)


def drawn(display):
    display.figure_.draw_without_rendering()
    return display.axes_


def texts(panel):
    return [text.get_text() for text in panel.texts]


def test_named_axes_get_bars_and_ordered_ones_lines():
    _, antigens, days = drawn(plotting.ComponentsDisplay.from_estimator(FIT))
    assert [label.get_text() for label in antigens.get_xticklabels()] == list("gfedcba")
    assert_close([bar.get_height() for bar in antigens.containers[1]], FIT.factors_[1][:, 1])
    assert_close(days.lines[0].get_xydata(), np.column_stack([X.day, FIT.factors_[2][:, 0]])[::-1])
    assert days.get_xlabel() == "day"


def test_a_dilution_series_gets_a_logarithmic_axis():
    display = plotting.ComponentsDisplay.from_estimator(CPD(1).fit(X.assign_coords(day=3 ** np.arange(6))))
    assert drawn(display)[2].get_xscale() == "log"


def test_options_of_the_components():
    figure, axes = plt.subplots(1, 3)
    display = plotting.ComponentsDisplay.from_estimator(
        FIT, components=[1], separate=True, kinds={"day": "bar"}, ax=axes
    )
    assert (display.figure_, len(axes[2].patches), axes[0].get_ylabel()) == (figure, 6, "Component 1")
    for options, message in (
        ({"ax": axes[0]}, "3 Matplotlib axes"),
        ({"kinds": {"x": "bar"}}, "kinds"),
        ({"components": [2]}, "0 to 1"),
    ):
        with pytest.raises(ValueError, match=message):
            display.plot(**options)


@pytest.mark.parametrize(
    "labels",
    [pd.date_range("2026", periods=6, tz="UTC"), pd.to_timedelta(range(6), "h"), [f"${n}^" + "$" for n in range(6)]],
)
def test_any_labels_can_be_drawn(labels):
    (panel,) = drawn(plotting.ComponentsDisplay({"day": normal((6, 9))}, {"day": labels}).plot())
    assert len(panel.get_xticklabels()) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["RALS", "BTD", "Tucker", "ReceptorModel", "UpdatingCPD", "SDF", "SDF-language", "LSCPD"]
)
def test_components_and_convergence_of_other_estimators(name):
    fit = zoo.fitted(name)
    assert all(panel.has_data() for panel in drawn(plotting.ComponentsDisplay.from_estimator(fit)))
    assert_close(plotting.ConvergenceDisplay.from_estimator(fit).axes_[0].lines[0].get_ydata(), fit.loss_curve_)


def test_the_rank_sweep():
    display = plotting.RankSweepDisplay.from_estimator(CPD(tol=1e-2), X, [1, 2], cv=2, n_splits=1, random_state=0)
    assert [panel.get_ylabel() for panel in drawn(display)] == ["Relative error", "Core consistency (%)", "Agreement"]
    assert_close(display.axes_[0].lines[0].get_ydata().astype(float), display.table["relative_error"])


def test_an_outlier_is_named():
    data = labelled(planted((30, 7, 6), noise=0.05))
    data[4] = data.std().item() * normal((7, 6))
    display = plotting.LeverageDisplay.from_estimator(CPD(random_state=0).fit(data), data, max_names=1)
    assert (display.outliers_[0], texts(drawn(display)[0])) == (4, ["s26"])


def test_two_models_are_matched_and_turned():
    other = CPALS(random_state=1).fit(-scrambled(X).transpose(*X.dims))
    display = plotting.ComparisonDisplay.from_estimator(FIT, other)
    assert len(drawn(display)) == 6
    for name in X.dims:
        assert_close(display.second[name], display.first[name], 1e-3)
    assert list(plotting.ComparisonDisplay.from_estimator(FIT, CPD(1).fit(X[:5])).first) == ["antigen", "day"]


@pytest.mark.parametrize("name", ["BTD", "ReceptorModel"])
def test_profiles_show_what_rebuilds_the_model(name):
    fit = zoo.fitted(name)
    grid = drawn(plotting.ProfileDisplay.from_estimator(fit)).reshape(2, 2)
    parts = [
        np.multiply.outer([bar.get_height() for bar in a.patches], b.collections[0].get_array().T) for a, b in grid
    ]
    assert_close(np.sum(parts, axis=0), fit.model_.to_dense())


@pytest.mark.parametrize(
    ("name", "expected"), [("SDF", {"sample", "antigen", "day"}), ("SDF-language", {"u", "a", "p", "w", "Polynomial"})]
)
def test_the_coupling(name, expected):
    shown = texts(drawn(plotting.CouplingDisplay.from_estimator(zoo.fitted(name)))[0])
    assert set(shown[:-2]) == expected
    assert shown[-1].startswith("side\n8 × 7, error")


def test_refusals(monkeypatch):
    with pytest.raises(NotFittedError):
        plotting.ComponentsDisplay.from_estimator(CPD())
    with pytest.raises(ValueError, match=r"pipeline\[-1\]"):
        plotting.ComponentsDisplay.from_estimator(make_pipeline(FIT))
    with pytest.raises(ValueError, match="needs a fitted SDF"):
        plotting.CouplingDisplay.from_estimator(FIT)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match="extra 'plot'"):
        plotting.ConvergenceDisplay.from_estimator(FIT)
