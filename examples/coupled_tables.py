"""Predicting who does what where from five tables, after section IV-D of Sorber, Van Barel and De Lathauwer (2015).

The tables here are generated. ``python -m benchmarks.real_data --uclaf`` runs the paper's own GPS data.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import RocCurveDisplay

from sktensor_fusion import SDF, CoupledData

rng = np.random.default_rng(0)
users, places, activities, features = (rng.random((size, 2)) ** 3 for size in (120, 60, 5, 14))
visits = (rng.random((120, 60, 5)) < np.einsum("ur,pr,ar->upa", users, places, activities)).astype(float)


def noisy(table: np.ndarray) -> np.ndarray:
    noise = 0.3 * table.std() * rng.standard_normal(table.shape)
    return table + ((noise + noise.T) / np.sqrt(2) if table.shape[0] == table.shape[1] else noise)


AXES = ("user", "place", "activity")
side = {
    "friends": (noisy(users @ users.T), ("user", "user")),
    "features": (noisy(places @ features.T), ("place", "feature")),
    "activities": (noisy(activities @ activities.T), ("activity", "activity")),
    "places": (visits.any(axis=2), ("user", "place")),
}
weights = {"friends": 0.1, "features": 0.01, "activities": 0.001, "places": 0.01}
# With so few known cells, a model grows in the gaps unless it has a strong ridge. The tensor alone warns even so.
settings = {"constraints": "nonnegative", "alpha": 0.05, "tol": 1e-5, "random_state": 0}

hidden = rng.random(visits.shape) < 0.9
gaps = np.where(hidden, np.nan, visits)
fused = SDF(2, data_weights=weights, **settings).fit(CoupledData({"visits": (gaps, AXES), **side}))
alone = SDF(2, **settings).fit(gaps)

# Users who were not in the fit are placed from their friendships with those who were.
data = CoupledData({"visits": (visits, AXES), **side})
trained = SDF(2, data_weights=weights, **settings).fit(data[:80])
newcomers = CoupledData({"friends": (data["friends"][80:, :80], ("user", "user"))})
predicted = trained.inverse_transform(trained.transform(newcomers))["visits"]

figure, ax = plt.subplots(figsize=(5.5, 5), layout="constrained")
auc = {}
for name, truth, guess in [
    ("90% missing, fused", visits[hidden], fused.model_.to_dense()[hidden]),
    ("90% missing, tensor alone", visits[hidden], alone.model_.to_dense()[hidden]),
    ("new users, from friends", visits[80:].ravel(), predicted.ravel()),
]:
    auc[name] = RocCurveDisplay.from_predictions(truth, guess, name=name, ax=ax).roc_auc
    print(f"AUC {auc[name]:.3f}: {name}")
figure.savefig("coupled_tables.png", dpi=150)
