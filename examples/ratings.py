"""Ratings as a mean, three biases and a low-rank part: equation 32 of Sorber, Van Barel and De Lathauwer (2015).

A bias is a component that is constant along the other two axes, so each factor is a block of variables and
ones. The ratings here are generated; the paper used the Netflix data, which is not public.
"""

import matplotlib.pyplot as plt
import numpy as np

from sktensor_fusion import IncompleteTensor
from sktensor_fusion.fusion import CP, SDF, Model, Variable

NOISE = 0.5
b_user, b_movie, b_date = (Variable(f"{axis} bias", shape=(None, 1)) for axis in ("user", "movie", "date"))
MODEL = Model(ratings=CP([b_user, 1, 1, "users"], [1, b_movie, 1, "movies"], [1, 1, b_date, "dates"]))


def make_ratings(shape: tuple[int, int, int], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return distinct cells in random order, and their ratings, of which the low-rank part has rank 3."""
    rng = np.random.default_rng(0)
    coords = np.array(np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape), np.int32)
    values = 3.6 + NOISE * rng.standard_normal(count)
    for indices, size, spread in zip(coords, shape, (0.4, 0.4, 0.1), strict=True):
        values += rng.normal(0, spread, size)[indices]
    for _ in range(3):
        user, movie, date = rng.normal(0, 0.6, shape[0]), rng.normal(0, 0.6, shape[1]), rng.normal(1, 0.3, shape[2])
        values += user[coords[0]] * movie[coords[1]] * date[coords[2]]
    return coords, values


def main() -> dict[int, float]:
    shape, split = (2000, 500, 50), 180_000
    coords, values = make_ratings(shape, 200_000)
    mean = values[:split].mean()
    train, test = IncompleteTensor(coords[:, :split], values[:split] - mean, shape), values[split:] - mean
    print(MODEL, f"\nRMSE of the mean: {test.std():.3f}; of the noise: {NOISE}")
    errors = {}
    for rank in range(1, 5):
        sdf = SDF(rank, model=MODEL, alpha=1e-3, tol=1e-5, random_state=0).fit(train)
        errors[rank] = np.sqrt(np.mean((sdf.model_.at(coords[:, split:]) - test) ** 2))
        print(f"RMSE with biases and rank {rank}: {errors[rank]:.3f}")

    figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
    ax.plot(list(errors), list(errors.values()), "o-", label="biases and low rank")
    ax.axhline(test.std(), color="gray", linestyle="--", label="mean")
    ax.axhline(NOISE, color="gray", linestyle=":", label="noise")
    ax.set(xlabel="Rank", ylabel="RMSE on held-out ratings", xticks=list(errors))
    ax.legend()
    figure.savefig("ratings.png", dpi=150)
    return errors


if __name__ == "__main__":
    errors = main()
