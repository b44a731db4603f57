import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from sktensor_fusion import BTD, CPD, SDF, CoupledData, ReceptorModel, Tucker, UpdatingCPD
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.model_selection import rank_sweep
from tests.helpers import as_incomplete, as_sparse, labelled, normal, planted, with_gaps

X = planted((24, 7, 6), 2, noise=0.2, nonnegative=True)
QUICK = {"cv": 2, "n_splits": 1, "n_init": 2, "random_state": 0}


def test_every_measure_points_to_the_rank():
    estimator, data = CPD(tol=1e-4, random_state=0), planted((40, 9, 8), 2, noise=0.3)
    table = rank_sweep(estimator, data, [1, 2, 3], cv=KFold(4), random_state=0)
    assert table["held_out_error"].idxmin() == 2
    assert table.query("split_half > 0.95").index.max() == 2
    assert table.loc[2, "core_consistency"] > max(99, table.loc[3, "core_consistency"])
    assert table.loc[2, "restart_agreement"] > 0.99
    assert table.loc[2, "weakest_component"] > 10 * table.loc[3, "weakest_component"]
    errors = np.sqrt(1 - cross_val_score(estimator, data, cv=KFold(4)))
    assert table.loc[2, ["held_out_error", "held_out_sem"]].tolist() == pytest.approx(
        [errors.mean(), errors.std(ddof=1) / 2]
    )


def test_the_result_does_not_depend_on_n_jobs(capsys):
    serial = rank_sweep(CPD(tol=1e-3), labelled(X), [1, 2], **QUICK)
    assert not capsys.readouterr().err
    with joblib.parallel_config("threading"):
        pd.testing.assert_frame_equal(
            rank_sweep(CPD(tol=1e-3), labelled(X), [1, 2], n_jobs=2, verbose=1, **QUICK), serial
        )
    assert "8/8" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "data", "n_columns"),
    [
        (CPD(), as_incomplete(with_gaps(X)), 10),
        (CPD(), as_sparse(X), 10),
        (CPD(), X[:, 0], 9),
        (UpdatingCPD(window=10), X, 10),
        (ReceptorModel(), X, 9),
        (BTD(), X, 8),
        (Tucker(), X, 7),
        (SDF(), CoupledData({"a": (X, (0, 1, 2)), "b": (X[:, 0], (0, 3))}), 7),
    ],
)
def test_other_models_and_data(estimator, data, n_columns):
    table = rank_sweep(estimator.set_params(tol=1e-2), data, [2, 1], **QUICK)
    assert table.notna().to_numpy().sum() == 2 * n_columns
    assert table.loc[2, "relative_error"] < table.loc[1, "relative_error"]


def test_warnings_become_columns_or_are_given_once():
    data = X.copy()
    data[:, 3] = np.nan
    with pytest.warns(EmptySliceWarning) as caught:
        table = rank_sweep(CPD(max_iter=1), data, [1, 2], **QUICK)
    assert len(caught) == 1
    assert not table["converged"].any()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [(CPD(), {"ranks": 3}, "ranks must"), (CPD(), {"cv": 30}, "cv must"), (make_pipeline(CPD()), {}, "preprocessing")],
)
def test_refusals(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        rank_sweep(estimator, X, **options)


def test_groups_stay_together():
    seen = []

    class Spy(CPD):
        def fit(self, X, y=None):
            seen.append(np.unique(X[:, 0, 0], return_counts=True)[1])
            return super().fit(X)

    rank_sweep(Spy(), np.repeat(normal((6, 4, 3)), 3, axis=0), [1], groups=np.repeat(list("abcdef"), 3), **QUICK)
    assert len(seen) == 5
    assert set(np.concatenate(seen)) == {3}
