"""A smooth property of an alloy from few measurements, after section IV-C of Sorber, Van Barel and De Lathauwer (2015).

Each column is a sum of Gaussians of one concentration, so the model can be evaluated between the grid points.
The property here is generated, and is not of low rank; the paper's measurements are not public.
"""

import matplotlib.pyplot as plt
import numpy as np

from sktensor_fusion import SDF, CPModel
from sktensor_fusion.constraints import RadialBasis
from sktensor_fusion.metrics import tensor_completion_score

GRID = np.arange(11.0, 96), np.arange(1.0, 50), np.arange(1.0, 53)  # Concentrations in percent.


def strength(*concentrations: np.ndarray) -> np.ndarray:
    a, b, c = np.meshgrid(*(each / 100 for each in concentrations), indexing="ij")
    return 400 + 250 * np.exp(-8 * (a - b - 0.3) ** 2) + 120 * np.sin(5 * c + 2 * a) + 300 * b * c / (0.3 + a + c)


truth = strength(*GRID)
draw = np.random.default_rng(0).random(truth.shape)
training, validation = draw < 0.16 * 2 / 3, (draw >= 0.16 * 2 / 3) & (draw < 0.16)

constraints = {axis: RadialBasis(8, points) for axis, points in enumerate(GRID)}
sdf = SDF(5, constraints=constraints, tol=1e-2, random_state=0).fit(np.where(training, truth, np.nan))
on_grid = tensor_completion_score(truth, sdf.model_, validation)

midpoints = [points[:-1] + 0.5 for points in GRID]
between = CPModel(sdf.weights_, [sdf.factor_at(axis, points) for axis, points in enumerate(midpoints)]).to_dense()
off_grid = np.linalg.norm(between - strength(*midpoints)) / np.linalg.norm(strength(*midpoints))
print(f"Relative error: {on_grid:.2%} on the validation cells, {off_grid:.2%} between the grid points")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fine = np.linspace(1, 52, 300)
left.plot(fine, sdf.factor_at(2, fine))
left.set_prop_cycle(None)
left.plot(GRID[2][::3], sdf.factors_[2][::3], ".")
left.set(xlabel="Third concentration (%)", title="Columns of the third factor")
figure.colorbar(right.contourf(midpoints[2], midpoints[1], between[9], 20), label="Strength")
right.set(xlabel="Third concentration (%)", ylabel="Second concentration (%)", title="First concentration 20.5%")
figure.savefig("alloy.png", dpi=150)
