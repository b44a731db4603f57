"""CP in a pipeline and a grid search, on serology data with a fifth of its cells hidden.

The tensor is 438 samples × 6 antigens × 11 receptors, from Tan, Murphy, Alpay, Taylor and Meyer (2021),
"Tensor-structured decomposition improves systems serology analysis". It ships with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_covid19_serology

from sktensor_fusion import CPD, MultiwayScaler, TensorImputer
from sktensor_fusion.metrics import tensor_completion_score

serology = load_covid19_serology()
complete, (status, antigens, receptors) = np.asarray(serology.tensor), serology.ticks
y = np.asarray(status) != "Negative"
hidden = np.random.default_rng(0).random(complete.shape) < 0.2
X = np.where(hidden, np.nan, complete)

# Without the small ridge, components of this data cancel or grow in the gaps, and CPD warns of it.
pipeline = make_pipeline(MultiwayScaler(), CPD(alpha=0.01, tol=1e-6, random_state=0), LogisticRegression())
folds = StratifiedKFold(5, shuffle=True, random_state=0)  # The samples come sorted by status.
search = GridSearchCV(pipeline, {"cpd__n_components": [2, 4, 6]}, scoring="roc_auc", cv=folds).fit(X, y)
cp = search.best_estimator_["cpd"]
print(f"Cross-validated AUC: {search.best_score_:.3f} with {cp.n_components_} components")

filled = TensorImputer(random_state=0).fit_transform(X)
means = np.where(hidden, np.nanmean(X, axis=0), X)
error, baseline = (tensor_completion_score(complete, guess, hidden) for guess in (filled, means))
print(f"Imputation error: {error:.3f} (filling with means: {baseline:.3f})")

groups = ["Negative", "Mild", "Moderate", "Severe", "Deceased"]
scores = search.best_estimator_[:-1].transform(X)
panels = {
    "Mean score by status": (np.array([scores[np.asarray(status) == group].mean(axis=0) for group in groups]), groups),
    "Antigens": (cp.factors_[1], antigens),
    "Receptors": (cp.factors_[2], receptors),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for ax, (title, (matrix, labels)) in zip(axes, panels.items(), strict=True):
    limit = np.abs(matrix).max()
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"))
    ax.set(title=title, xlabel="Component", xticks=range(cp.n_components_))
    ax.set_yticks(range(len(labels)), labels)
figure.savefig("quickstart.png", dpi=150)
print("Saved the components to quickstart.png")
