"""Weighted unimodal regression, by pooling adjacent violators from both ends."""

import numpy as np
from scipy.optimize import isotonic_regression

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._compiled._jit import compiled


def unimodal_regression(target: Array, weights: Array, lower: float, upper: float) -> Array:
    """Minimise ``Σ weights · (x − target)²`` over ``x`` within bounds that rises and then falls."""
    rising = _prefix_costs(target.copy(), weights.copy(), lower, upper)
    falling = _prefix_costs(target[::-1].copy(), weights[::-1].copy(), lower, upper)[::-1]
    split = int(np.argmin(rising + falling))
    result = np.empty_like(target)
    for part, increasing in ((slice(split), True), (slice(split, None), False)):
        if len(target[part]):
            result[part] = isotonic_regression(target[part], weights=weights[part], increasing=increasing).x
    return result.clip(lower, upper)


@compiled
def _prefix_costs(target: Array, weights: Array, lower: float, upper: float) -> Array:
    """Return the error of the best rising fit to each prefix, less that prefix's ``Σ weights · target²``."""
    size = len(target)
    costs, pooled_costs = np.zeros(size + 1), np.zeros(size + 1)
    means, masses = np.empty(size), np.empty(size)
    pools = 0
    for i in range(size):
        mean, mass = target[i], weights[i]
        while pools and means[pools - 1] >= mean:
            pools -= 1
            mean = (mean * mass + means[pools] * masses[pools]) / (mass + masses[pools])
            mass += masses[pools]
        means[pools], masses[pools] = mean, mass
        level = min(max(mean, lower), upper)
        pooled_costs[pools + 1] = costs[i + 1] = pooled_costs[pools] + mass * level * (level - 2 * mean)
        pools += 1
    return costs
