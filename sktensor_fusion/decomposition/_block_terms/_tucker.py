"""The Tucker decomposition."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._optimize._driver import Solver, Stopping, minimise
from sktensor_fusion._optimize._restarts import Starter
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import check_option, is_integer, is_option, warn
from sktensor_fusion.decomposition._base import GivenStart
from sktensor_fusion.decomposition._block_terms._choice import best_terms_solver
from sktensor_fusion.decomposition._block_terms._estimator import ModelAttributes, TermsEstimator
from sktensor_fusion.decomposition._block_terms._hooi import DIRECT, OrthogonalIteration, Truncation, projected_start
from sktensor_fusion.decomposition._block_terms._problem import TermsProblem
from sktensor_fusion.decomposition._block_terms._ranks import RankFit, attainable, check_attainable, choose_ranks
from sktensor_fusion.decomposition._block_terms._search import terms_start
from sktensor_fusion.decomposition._block_terms._starts import from_terms
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.kernels._unfolding import unfold
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models import TuckerModel
from sktensor_fusion.tensors._arguments import Index
from sktensor_fusion.tensors._container import Container


@dataclass(frozen=True)
class TuckerAttributes(ModelAttributes):
    model_: TuckerModel
    core_: Array
    factors_: list[Array]
    ranks_: Shape
    singular_values_: list[Array]


@with_shared_docs
class Tucker(TermsEstimator):
    """Tucker decomposition: a small core, multiplied along each axis by orthonormal columns.

    `transform` returns ``ranks_[0]`` scores for each sample, on the scale of ``factors_[0] * singular_values_[0]``.
    If the rank of axis 0 is None, it returns each sample's own core instead, flattened in C order. That is
    multilinear PCA, without centring.

    Parameters
    ----------
    ranks : int, float, None, or a tuple with one of those for each axis, default=2
        One integer is lowered where the shape of ``X`` allows no more. None cuts nothing from an axis. A float
        between 0 and 1 chooses a small model that explains that share of the sum of squares.
    solver : {"hooi", "hosvd", "sthosvd", "randomized"}, default="hooi"
        ``"hooi"`` iterates to a least-squares fit; with gaps or weights it does so with the solvers of `BTD`.
        The others do not iterate, and need complete data: the truncated higher-order SVD, its sequentially
        truncated form, and that with randomised subspaces on long axes.
    init : {"auto", "svd", "random"}, Tucker model or list of factor matrices, default="auto"
        The start of ``"hooi"``. ``"svd"`` is the randomised higher-order SVD, and so is ``"auto"``, except that
        with gaps or weights it grows the model from rank 1, and cures local minima.
    {runs}
    alpha : float, default=0.0
        Adds this share of the model's squared norm to the squared error, which keeps it small in the gaps.
    warm_start : bool, default=False
        Start from the previous fit in place of ``init``, if it has the same ranks. The samples may differ.
    {control}

    Attributes
    ----------
    model_ : TuckerModel
        Unpacks as ``(core_, factors_)``.
    core_ : array of shape ranks_
        All-orthogonal, with slices of descending norm along each axis.
    factors_ : list of arrays of shape (size, rank)
        After axis 0, each column's largest entry is positive.
    ranks_ : tuple of int
    singular_values_ : list of arrays of shape (rank,)
        The model's multilinear singular values. With ``ranks=None`` they are those of ``X``.
    {progress}
    solver_, init_ : str
    run_losses_, run_agreement_ : arrays of shape (n_init,)
        Each run's last loss, and from 0 to 1 how well its model matches the winner's.
    {input}

    Examples
    --------
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((30, 12, 10), 3, noise=0.05, random_state=0)
    >>> Tucker(0.99, random_state=0).fit(X).ranks_
    (3, 3, 3)
    >>> Tucker((None, 3, 2), random_state=0).fit_transform(X).shape
    (30, 6)
    """

    _named_starts = "auto", "svd", "random"

    def __init__(
        self,
        ranks: Any = 2,
        *,
        solver: str = "hooi",
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-8,
        alpha: float = 0.0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.ranks = ranks
        self.solver = solver
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.alpha = alpha
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _reads_blocks(self) -> bool:
        return not is_option(self.solver, "hosvd", "sthosvd")

    def _scores_are_cores(self) -> bool:
        return (self.ranks[0] if _is_listed(self.ranks) else self.ranks) is None

    def _make_problem(
        self, data: InputData, axes: list[Index], rng: np.random.Generator
    ) -> tuple[TermsProblem, Starter | None]:
        check_option("solver", self.solver, ("hooi", *DIRECT))
        if self.solver != "hooi" and not data.is_complete:
            raise ValueError(f"solver {self.solver!r} needs complete data, but X has gaps or weights; use 'hooi'.")
        given, goal = _check_ranks(self.ranks, data.shape)
        if goal is None:
            return self._problem(data, attainable([rank or 1 for rank in given], data.shape)), None
        found = choose_ranks(partial(self._brief_fit, data, rng), given, data.shape, goal, 4 if data.is_complete else 1)
        if found.explained < goal:
            warn(
                f"Beside the ranks that are given, none explain {goal:g}: the most is {found.explained:.3g}.",
                UserWarning,
            )
        start = partial(from_terms, "svd", [found.model], 1.0) if is_option(self.init, "auto") else None
        return self._problem(data, found.ranks), start

    def _problem(self, data: InputData, ranks: Shape) -> TermsProblem:
        return TermsProblem.tucker(data, ranks, float(self.alpha))

    def _brief_fit(self, data: InputData, rng: np.random.Generator, ranks: Shape) -> RankFit:
        problem, brief = self._problem(data, ranks), Stopping(self.max_iter, self.tol).at_most(50, 1e-3)
        solver = self._make_solver(problem, Units())
        run = minimise(solver, problem, self._named_start("auto", solver, brief, problem, rng).factors, brief)
        (term,) = problem.layout.terms(run.factors)
        return RankFit(ranks, term, 1 - run.loss + (problem.penalty([term]) / problem.total if self.alpha else 0))

    def _make_solver(self, problem: TermsProblem, units: Units) -> Solver:
        if not problem.data.is_complete:
            return best_terms_solver(problem)
        return (OrthogonalIteration if self.solver == "hooi" else Truncation)(self.solver)

    def _given_start(self, tensor: Container) -> GivenStart | None:
        return super()._given_start(tensor) if self.solver == "hooi" else None

    def _named_start(
        self, name: str, solver: Solver, stopping: Stopping, problem: TermsProblem, rng: np.random.Generator
    ) -> Start:
        if name == "auto" and not problem.data.is_complete:
            return terms_start(name, solver, stopping, problem, rng)
        return projected_start(solver.name if solver.name in DIRECT else name, problem, rng)

    def _n_nameable(self) -> int:
        raise ValueError("A Tucker model has no components that all its axes share, so there are none to name.")

    def _describe(self, terms: list[TuckerModel], norms: Array) -> TuckerAttributes:
        core, factors = model = terms[0]
        # Unlike a sum of squares, hypot cannot overflow.
        values = [np.hypot.reduce(np.abs(unfold(core, axis)), axis=1) for axis in range(core.ndim)]
        return TuckerAttributes(model, core, factors, core.shape, values)


def _is_listed(ranks: Any) -> bool:
    return isinstance(ranks, tuple | list) or np.ndim(ranks) == 1


def _check_ranks(ranks: Any, shape: Shape) -> tuple[list[int | None], float | None]:
    """Return each axis's rank, with None for those to be chosen, and the share of variance that chooses them."""
    is_listed = _is_listed(ranks)
    listed = list(ranks) if is_listed else [ranks] * len(shape)
    shares = {float(each) for each in listed if isinstance(each, Real) and 0 < float(each) < 1}
    exact = [int(each) if is_integer(each) and each >= 1 else None for each in listed]
    is_valid = [
        each is None or rank or (isinstance(each, Real) and each in shares)
        for each, rank in zip(listed, exact, strict=True)
    ]
    if len(listed) != len(shape) or not all(is_valid):
        raise ValueError(
            "ranks must be a positive integer, a share of variance between 0 and 1, None, or a tuple with one of those "
            f"for each of X's {len(shape)} axes; got {ranks!r}."
        )
    if len(shares) > 1:
        raise ValueError(f"A share in ranks is that of the whole model, so all must be the same; got {ranks!r}.")
    if is_listed:
        check_attainable(exact, shape)
    given = [size if each is None else rank for each, rank, size in zip(listed, exact, shape, strict=True)]
    return given, shares.pop() if shares else None
