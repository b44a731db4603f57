"""What each estimator takes, found by trying. ``python -m tests.contract.support`` writes the page."""

import tempfile
import warnings
from pathlib import Path

import dask
import dask.array
import numpy as np

import sktensor_fusion as sf
from sktensor_fusion import constraints as c
from tests.helpers import as_incomplete, as_sparse, dense, labelled, normal, to_array, with_gaps

PAGE = Path(__file__).parents[2] / "doc" / "support.md"
NAMES = [name for name in sf.__all__ if hasattr(getattr(sf, name), "fit")]
CONSTRAINED = [name for name in NAMES if "constraints" in getattr(sf, name)().get_params()]

# For the forms of data: rank 1, with a column that every estimator can fit.
SCORES = 1 + np.arange(12)[:, None] / 4
COLUMN = 0.6 ** np.arange(5)[:, None] / np.sum(0.6 ** np.arange(5))
X = dense([SCORES, COLUMN, COLUMN])
# For the constraints: a column that breaks every one of them, whereas COLUMN meets them all.
UNRULY = np.array([[1.0], [0.3], [0.55], [-0.15], [0.2]])
BASIS = np.hstack([COLUMN, np.ones((5, 1))])


def mapped(X):
    with tempfile.NamedTemporaryFile() as file:
        (values := np.memmap(file, X.dtype, "w+", shape=X.shape))[:] = X
        return values


FORMS = {
    "Array": np.asarray,
    "NaN": lambda X: with_gaps(X, 0.1),
    "Entries": lambda X: as_incomplete(with_gaps(X, 0.1)),
    "Weights": lambda X: sf.WeightedTensor(X, 1 + np.arange(5)),
    "Sparse": as_sparse,
    "Complex": lambda X: X * (1 + 1j),
    "Labels": labelled,
    "Coupled": lambda X: sf.CoupledData({"X": (X, ("i", "j", "k")), "M": (X.sum(axis=2), ("i", "j"))}),
    "Dask": lambda X: dask.array.from_array(X, chunks=(6, 5, 5)),
    "Memory map": mapped,
}


def hoyer(A):
    return (5**0.5 - np.abs(A).sum() / np.linalg.norm(A)) / (5**0.5 - 1)


def is_unimodal(A):
    steps, peak = np.diff(A, axis=0), A.argmax()
    return np.all(steps[:peak] >= -1e-12) and np.all(steps[peak:] <= 1e-12)


def is_orthogonal(A):
    return abs(A[:, 0] @ A[:, 1]) < 1e-8 * np.prod(np.linalg.norm(A, axis=0))


# Each with a test of whether a factor meets it.
LIMITS = {
    "NonNegative": (c.NonNegative(), lambda A: A.min() >= 0),
    "Bounds": (c.Bounds(0.05, 1), lambda A: A.min() >= 0.05 and A.max() <= 1),
    "Fixed": (c.Fixed(COLUMN), lambda A: np.allclose(A, COLUMN)),
    "Simplex": (c.Simplex(), lambda A: A.min() >= 0 and np.allclose(A.sum(axis=0), 1)),
    "Unimodal": (c.Unimodal(), is_unimodal),
    "Monotone": (c.Monotone(increasing=False), lambda A: np.all(np.diff(A, axis=0) <= 1e-12)),
    "Sparseness": (c.Sparseness(hoyer(COLUMN)), lambda A: np.isclose(hoyer(A), hoyer(COLUMN))),
    "LinearBasis": (c.LinearBasis(BASIS), lambda A: np.allclose(BASIS @ np.linalg.lstsq(BASIS, A)[0], A)),
    "Orthogonal": (c.Orthogonal(), is_orthogonal),
    "Structures": (c.Vandermonde(), lambda A: np.allclose(A[1:] * A[0], A[:-1] * A[1])),
}
# Each with what it should lower, as a function of the factor and of the whole model.
PENALTIES = {
    "L1": (c.L1(0.3), lambda A, model: np.abs(A).sum() / np.linalg.norm(A)),
    "L2": (c.L2(3), lambda A, model: np.linalg.norm(model)),
    "Smooth": (c.Smooth(0.3), lambda A, model: np.linalg.norm(np.diff(A, 2, axis=0)) / np.linalg.norm(A)),
}
CONSTRAINTS = [*LIMITS, *PENALTIES]


def reproduces(name, form):
    """Tell whether the estimator gives back what was planted."""
    options, data = {"tol": 1e-6, "random_state": 0}, form(X)
    truth = data if np.iscomplexobj(getattr(data, "values", data)) and isinstance(data, np.ndarray) else X
    if name == "MultiwayScaler":
        scaler = sf.MultiwayScaler(None, scale=1)
        restored = np.asarray(to_array(scaler.inverse_transform(scaler.fit_transform(data))))
        return np.nanmax(np.abs(restored - truth)) < 1e-9
    if name == "TensorImputer":
        filled = sf.TensorImputer((sf.SDF if isinstance(data, sf.CoupledData) else sf.CPD)(1, **options)).fit_transform(
            data
        )
        return np.allclose(to_array(filled["X"] if isinstance(filled, sf.CoupledData) else filled), truth, 1e-2)
    if name == "MultilinearClassifier":
        data, y = form(np.tile(normal((2, 5, 5)), (6, 1, 1)) + 0.01 * normal(X.shape, seed=1)), np.arange(12) % 2
        return sf.MultilinearClassifier(random_state=0).fit(data, y).score(data, y) == 1
    if name == "LSCPD":
        rows = normal((40, 5, 5))
        data, y = form(rows), np.tensordot(rows, X[0])
        return np.allclose(sf.LSCPD(1, fit_intercept=False, **options).fit(data, y).predict(data), y, atol=1e-3)
    rebuilt = getattr(sf, name)(1, **options).fit(data).model_.to_dense()
    return np.allclose(rebuilt, truth[-len(rebuilt) :], atol=1e-3)  # A stream keeps the scores of its last batch.


def constrained_fit(name, data, rank, constraint, **options):
    """Return the factor that was asked to meet the constraint, and the model of a sample of ``data``."""
    options |= {"tol": 1e-8, "random_state": 0}
    axes = {"LSCPD": [0], "PCWALS": [1, 2]}.get(name, [1])
    if constraint:
        options["constraints"] = dict.fromkeys(axes, constraint)
    if name == "LSCPD":  # Its rows are an orthogonal matrix, so that it fits the sample as the others do.
        rows = np.linalg.qr(normal((25, 25)))[0].reshape(25, 5, 5)
        fit = sf.LSCPD(rank, fit_intercept=False, **options).fit(rows, np.tensordot(rows, data[-1]))
        return fit.factors_[0], np.tensordot(fit.predict(rows), rows, 1)
    fit = getattr(sf, name)(rank, **options).fit(data)
    factor = fit.profiles_[0] if name == "ReceptorModel" else fit.factors_[1]
    return factor, fit.model_.to_dense()[-1]


def obeys(name, title):
    """Tell whether a constraint holds on data that breaks it, in a fit as good as one that is known to meet it."""
    scores, columns = SCORES, UNRULY
    if title == "Orthogonal":
        scores, columns = np.hstack([SCORES, 0.3 * SCORES[::-1]]), np.hstack([UNRULY, UNRULY[::-1]])
    data, rank = dense([scores, columns, columns]), columns.shape[1]
    if title in PENALTIES:
        penalty, measure = PENALTIES[title]
        options = {"alpha": 0.03} if title == "L2" and name == "SDF" else {}  # Or the other factors would cancel it.
        factor, model = constrained_fit(name, data, rank, penalty, **options)
        is_lowered = measure(factor, model) < 0.95 * measure(*constrained_fit(name, data, rank, None, **options))
        return is_lowered and np.linalg.norm(data[-1] - model) < 0.7 * np.linalg.norm(data[-1])

    constraint, is_met = LIMITS[title]
    assert not is_met(columns)
    factor, model = constrained_fit(name, data, rank, constraint)
    pattern = COLUMN @ COLUMN.T
    feasible = pattern * np.vdot(pattern, data[-1]) / np.vdot(pattern, pattern)
    return is_met(factor) and np.linalg.norm(data[-1] - model) <= 1.001 * np.linalg.norm(data[-1] - feasible)


def cell(check, name, case):
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        try:
            is_right = check(name, case)
        except ValueError as error:
            if any(each in str(error) for each in [*NAMES, "Nonnegative", "NonNegative"]):  # It says where to turn.
                return "–"
            raise
    assert is_right, f"{name} takes {case}, but gets it wrong"
    return "✓"


def line(cells):
    return f"| {' | '.join(cells)} |"


def forms_row(name):
    return line([f"`{name}`", *(cell(reproduces, name, form) for form in FORMS.values())])


def constraint_row(title):
    return line(
        [
            title if title == "Structures" else f"`{title}`",
            *(cell(obeys, name, title) for name in CONSTRAINED),
        ]
    )


def table(header, rows):
    return "\n".join([line(header), "|---" * len(header) + "|", *rows])


if __name__ == "__main__":
    PAGE.write_text(
        f"""# What each estimator takes

The tests write these tables, with `python -m tests.contract.support`, and fail if they are out of date. – means that
the estimator refused with a message that says where to turn.

## Forms of data

{table(["Estimator", *FORMS], map(forms_row, NAMES))}

✓ means that the estimator recovered a planted model from such input. The forms are described in
[Gaps, weights and sparse data](data.md). `MultiwayScaler` takes sparse data only with
`center=None`, and `TensorImputer` takes coupled data only as `TensorImputer(SDF())`.

## Constraints

{table(["Constraint", *(f"`{name}`" for name in CONSTRAINED)], map(constraint_row, CONSTRAINTS))}

Each is tried alone, with the default solver, on data that breaks it. ✓ means that the fitted factor met it, in a fit no
worse than a model known to meet it; for a penalty, that what it penalises fell by 5% or more.
[Constraints](constraints.md) says which combine, and
[Structures](structures.md) lists those.
""",
        encoding="utf-8",
    )
