"""The block term decomposition."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktensor_fusion._fit._room import require_room
from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver, Stopping
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion._optimize._proximal import check_proximal
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import check_integer, check_option, is_integer, is_option
from sktensor_fusion.constraints._resolve import nonnegative_axes
from sktensor_fusion.decomposition._block_terms._choice import best_terms_solver
from sktensor_fusion.decomposition._block_terms._estimator import ModelAttributes, TermsEstimator
from sktensor_fusion.decomposition._block_terms._problem import AllTerms, TermsProblem
from sktensor_fusion.decomposition._block_terms._ranks import attainable, check_attainable
from sktensor_fusion.decomposition._block_terms._search import further_start, terms_start
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models import BlockTermModel, TuckerModel
from sktensor_fusion.models._layout import TermLayout
from sktensor_fusion.tensors._arguments import Index


@dataclass(frozen=True)
class BTDAttributes(ModelAttributes):
    model_: BlockTermModel
    terms_: list[TuckerModel]
    factors_: list[Array]
    weights_: Array
    ranks_: list[Shape]
    n_components_: int


@with_shared_docs
class BTD(TermsEstimator):
    """Block term decomposition: a sum of terms of low multilinear rank (De Lathauwer, 2008; Li, 2013, chapter 6).

    By default a term is a column of scores times a pattern of rank ``L``. In general a sample has as many scores
    in each term as that term's rank on axis 0, and `transform` returns them term by term.

    Parameters
    ----------
    n_components : int, default=2
        The number of terms.
    ranks : int, tuple of int, or list of tuples, default=2
        ``L`` stands for ``(1, L, …, L)``, lowered where the shape of ``X`` allows no more. A tuple has a rank for
        each axis, as in ``(3, 3, 1)``. A list has a tuple for each term.
    solver : {"auto", "als", "rals", "nls", "lbfgs", "ncg"}, default="auto"
        ``"als"`` and ``"rals"`` are the textbook iterates, and ``"nls"`` is Gauss-Newton. ``"auto"`` is an
        extrapolated ``"rals"``, or ``"lbfgs"`` if the cores are large.
    {proximal}
        Both are for ``solver="rals"``.
    init : {"auto", "svd", "gevd", "random"}, block term model or list of factor matrices, default="auto"
        ``"gevd"`` is algebraic, and falls back on ``"svd"`` where it does not apply. ``"auto"`` searches among
        such starts, cures local minima, and warns if it cannot confirm its own. Each later run of ``n_init`` is
        then a search among random starts. Factor matrices are shaped like ``factors_``.
    {runs}
    alpha : float, default=0.0
        Adds this share of the terms' squared norms to the squared error, which keeps them from diverging.
    constraints : "nonnegative" or dict from axis to that, optional
        If all axes are nonnegative, so are the cores. `SDF` fits block terms under other constraints.
    warm_start : bool, default=False
        Start from the previous fit in place of ``init``, if it has the same ranks. The samples may differ.
    {control}

    Attributes
    ----------
    model_ : BlockTermModel
    terms_ : list of TuckerModel
        Each unpacks as ``(core, factors)`` and has ``to_dense()``. Its factors are orthonormal and its core is
        all-orthogonal, except that nonnegative factors just have unit columns.
    factors_ : list of arrays
        For each axis, the terms' factors side by side.
    weights_ : array of shape (n_components_,)
        The norms of the terms, which descend among terms of equal ranks.
    ranks_ : list of tuples
    n_components_ : int
    {progress}
    solver_, init_ : str
    run_losses_, run_agreement_ : arrays of shape (n_init,)
        Each run's last loss, and from 0 to 1 how well its terms match the winner's.
    {input}

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> patterns = rng.normal(size=(2, 8, 3)) @ rng.normal(size=(2, 3, 9))
    >>> X = np.tensordot(rng.normal(size=(20, 2)), patterns, 1)
    >>> btd = BTD(2, ranks=3, random_state=0).fit(X)
    >>> btd.ranks_, btd.transform(X).shape
    ([(1, 3, 3), (1, 3, 3)], (20, 2))
    >>> np.allclose(btd.terms_[0].to_dense() + btd.terms_[1].to_dense(), X)
    True
    """

    ranks_: list[Shape]

    def __init__(
        self,
        n_components: int = 2,
        *,
        ranks: Any = 2,
        solver: str = "auto",
        proximal: float | str = "auto",
        decay: Any = 0.85,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-8,
        alpha: float = 0.0,
        constraints: Any = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.ranks = ranks
        self.solver = solver
        self.proximal = proximal
        self.decay = decay
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.alpha = alpha
        self.constraints = constraints
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _named_start(
        self, name: str, solver: Solver, stopping: Stopping, problem: TermsProblem, rng: np.random.Generator
    ) -> Start:
        if name == "random" and is_option(self.init, "auto"):  # A later run of n_init.
            return further_start(problem, stopping, rng)
        return terms_start(name, solver, stopping, problem, rng)

    def _make_problem(self, data: InputData, axes: list[Index], rng: np.random.Generator) -> tuple[TermsProblem, None]:
        check_integer("n_components", self.n_components)
        require_room(data, int(self.n_components), int(self.n_components))  # Before the terms are listed.
        ranks, advice = np.array(self._term_ranks(data.shape)), "For others, give SDF a model of fusion.BlockTerms."
        is_bounded = nonnegative_axes(self.constraints, [axis.name for axis in axes], data.dtype.kind == "c", advice)
        return TermsProblem(data, TermLayout.absorbing(ranks, is_bounded), is_bounded, float(self.alpha)), None

    def _term_ranks(self, shape: Shape) -> list[Shape]:
        ranks, count = self.ranks, self.n_components
        if is_integer(ranks) and ranks >= 1:
            return [attainable([1, *[int(ranks)] * (len(shape) - 1)], shape)] * count
        listed = (
            ranks
            if isinstance(ranks, list) or (isinstance(ranks, tuple) and any(map(np.iterable, ranks)))
            else [ranks] * count
        )
        for each in listed:
            if not (
                isinstance(each, tuple | list)
                and len(each) == len(shape)
                and all(is_integer(r) and r >= 1 for r in each)
            ):
                raise ValueError(
                    f"ranks must be a positive integer, a tuple with one for each of X's {len(shape)} axes, or a list "
                    f"with such a tuple for each term; got {ranks!r}."
                )
            check_attainable(each, shape)
        if len(listed) != count:
            raise ValueError(f"ranks lists {len(listed)} terms, but n_components is {count}; make them agree.")
        return [tuple(map(int, each)) for each in listed]

    def _make_solver(self, problem: TermsProblem, units: Units) -> Solver:
        check_option("solver", self.solver, ("auto", "als", "rals", *ALL_AT_ONCE))
        proximal = check_proximal(self.proximal, self.decay, problem.order, units)
        if self.solver in ALL_AT_ONCE:
            return AllTerms(ALL_AT_ONCE[self.solver]())
        if self.solver == "auto":
            return best_terms_solver(problem)
        return Alternating(proximal if self.solver == "rals" else None)

    def _n_nameable(self) -> int:
        return len(self.ranks_)

    def _column_names(self, axis: int, count: int) -> Array | None:
        """A term with several columns numbers them."""
        if self.component_names_ is None:
            return None
        terms = zip(self.component_names_, (ranks[axis] for ranks in self.ranks_), strict=True)
        return np.array([f"{name} {n}" if rank > 1 else name for name, rank in terms for n in range(rank)], object)

    def _describe(self, terms: list[TuckerModel], norms: Array) -> BTDAttributes:
        return BTDAttributes(
            model_=BlockTermModel(terms),
            terms_=terms,
            factors_=[np.hstack(each) for each in zip(*(term.factors for term in terms), strict=True)],
            weights_=norms,
            ranks_=[term.core.shape for term in terms],
            n_components_=len(terms),
        )
