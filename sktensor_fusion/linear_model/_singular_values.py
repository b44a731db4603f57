"""A tensor with given multilinear singular values (Boussé et al., 2017, section 5.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sktensor_fusion._fit._graph_objective import GraphObjective
from sktensor_fusion._fit._graph_solver import OnVariables
from sktensor_fusion._fit._terms import Term
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._typing import Array, Factors, Seed
from sktensor_fusion._validation import check_integer, check_number, check_random_state
from sktensor_fusion.constraints._graph import Graph, Node
from sktensor_fusion.kernels._equations import Gramian
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._unfolding import multiply_axis, unfolding_inner
from sktensor_fusion.models._maps import LocalGramian

_ATTEMPTS, _SWEEPS = 3, 3


@single_threaded_blas()
def tensor_with_singular_values(
    singular_values: Sequence[Any], *, tol: float = 1e-10, max_iter: int = 200, random_state: Seed = None
) -> Array:
    """Construct a real, all-orthogonal tensor whose unfoldings have the given singular values.

    That each unfolding's Gram matrix is diagonal is a linear system in ``t ⊗ t``, where ``t`` is the tensor's cells.
    It is solved by Gauss-Newton, without forming the system's matrix.

    Parameters
    ----------
    singular_values : sequence of two or more vectors
        One for each axis, as long as that axis. All must have the same norm; those within a millionth of the
        first's are rescaled to it.
    tol : float, default=1e-10
        The error allowed in the singular values, as a share of the tensor's norm.
    max_iter : int, default=200
        For each of up to three random starts.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    array
        The norm of slice ``i`` along axis ``n`` is ``singular_values[n][i]``.

    Raises
    ------
    ValueError
        If none is found. Not all values belong to a tensor.

    Examples
    --------
    >>> import numpy as np
    >>> T = tensor_with_singular_values([[4, 3], [4, 3], [20**0.5, 2, 1]], random_state=0)
    >>> np.linalg.svd(T.reshape(2, 6), compute_uv=False).round(8)
    array([4., 3.])
    """
    check_number("tol", tol, maximum=0.5)
    check_integer("max_iter", max_iter)
    given, rng = _check_values(singular_values), check_random_state(random_state)
    norm, result = float(np.hypot.reduce(given[0])), np.zeros([len(each) for each in given])
    if not norm:
        return result
    # The slices of the zeros are zero. Left in, they would make the solution a singular point.
    kept = [np.flatnonzero(each > tol * norm / len(each)) for each in given]
    problem = _Problem([each[own] / np.hypot.reduce(each[own]) for each, own in zip(given, kept, strict=True)], tol)
    misses = []
    for _ in range(_ATTEMPTS):
        start = _projected(rng.standard_normal(list(map(len, kept))), problem.values)
        run = minimise(OnVariables(GaussNewton(cg_tol=0.03)), problem, [start], Stopping(max_iter, 1e-6))
        misses.append(math.sqrt(run.loss))
        if run.loss <= problem.resolution:
            result[np.ix_(*kept)] = run.factors[0] * norm
            return result
    raise ValueError(
        f"No tensor with these singular_values was found: the nearest misses them by {min(misses):.2g} of its norm. "
        "There may be none, above all if the largest values of the axes are far apart."
    )


def _check_values(singular_values: Any) -> list[Array]:
    vectors = [as_floating("singular_values", each) for each in singular_values] if np.iterable(singular_values) else []
    is_valid = (v.ndim == 1 and v.size and v.dtype.kind != "c" and np.all(np.isfinite(v) & (v >= 0)) for v in vectors)
    if len(vectors) < 2 or not all(is_valid):
        raise ValueError("singular_values must be two or more vectors of nonnegative numbers, one for each axis.")
    norms = np.array([np.hypot.reduce(each, dtype=float) for each in vectors])
    if np.ptp(norms) > 1e-6 * norms.max():
        raise ValueError(f"singular_values must all have the norm of the tensor, but their norms are {norms.tolist()}.")
    return [each.astype(float) for each in vectors]


def _projected(tensor: Array, values: Factors) -> Array:
    """Give each axis in turn its singular values, which is alternating projection, and then its singular vectors."""
    for axis, wanted in [*enumerate(values)] * _SWEEPS + [(axis, None) for axis in range(len(values))]:
        squares, vectors = np.linalg.eigh(unfolding_inner(tensor, tensor, axis))
        places = np.argsort(np.argsort(values[axis]))
        gains = np.ones(len(squares)) if wanted is None else wanted / np.sqrt(squares[places].clip(1e-12 * squares[-1]))
        tensor = multiply_axis(tensor, (vectors[:, places] * gains).T, axis)
    return tensor


@dataclass
class _GramTerm(Term):
    """Each equation is divided by the norm of its gradient at the solution, which makes the steps well conditioned."""

    values: Factors

    def __post_init__(self) -> None:
        self._weights = [1 / (each[:, None] ** 2 + each**2) for each in self.values]

    def _pull(self, tensor: Array, residuals: Factors) -> list[Array]:
        pairs = enumerate(zip(self._weights, residuals, strict=True))
        return [
            np.sum([multiply_axis(tensor, 2 * weight * residual, axis) for axis, (weight, residual) in pairs], axis=0)
        ]

    def evaluate(self, arrays: Factors) -> tuple[float, list[Array]]:
        tensor = arrays[0]
        residuals = [unfolding_inner(tensor, tensor, n) - np.diag(each**2) for n, each in enumerate(self.values)]
        value = sum(
            sum_of_squares(np.sqrt(weight) * each) for weight, each in zip(self._weights, residuals, strict=True)
        )
        return value, self._pull(tensor, residuals)

    def local_gramians(self, arrays: Factors) -> list[LocalGramian]:
        return [LocalGramian(1.0)]

    def gramian(self, arrays: Factors) -> Gramian:
        def product(changes: Factors) -> list[Array]:
            halves = (unfolding_inner(changes[0], arrays[0], axis) for axis in range(len(self.values)))
            return self._pull(arrays[0], [half + half.T for half in halves])

        return product


class _Problem:
    is_in_memory = True

    def __init__(self, values: Factors, tol: float) -> None:
        self.values, self.resolution, self.work = values, max(tol, 1e-14) ** 2, math.prod(map(len, values))

    def for_one_run(self) -> Self:
        return self

    def objective(self) -> GraphObjective:
        node = Node("", tuple(map(len, self.values)))
        return GraphObjective(Graph([node]), [_GramTerm([node], 1.0, self.values)], np.dtype(float), 1e-16)
