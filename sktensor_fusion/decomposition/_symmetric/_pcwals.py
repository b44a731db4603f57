"""CP with tied factors."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._estimator._attributes import Attributes, ComponentNames
from sktensor_fusion._fit._labelled_constraints import aligned_constraints
from sktensor_fusion._fit._scorer import observe
from sktensor_fusion._fit._scoring import ONLY, Observed
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import check_groups, check_integer, check_number, check_option, is_option, warn
from sktensor_fusion.constraints._base import Limit
from sktensor_fusion.constraints._resolve import shared_within
from sktensor_fusion.decomposition._cp._choice import best_solver
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._objective import OnFactors
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.decomposition._symmetric._problem import SymmetricProblem
from sktensor_fusion.decomposition._symmetric._solvers import Columnwise, Tied
from sktensor_fusion.decomposition._symmetric._starts import symmetric_start
from sktensor_fusion.decomposition._symmetric._symmetry import asymmetries, one_cell_per_orbit
from sktensor_fusion.exceptions import AsymmetryWarning
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.tensors._align import tie_axes
from sktensor_fusion.tensors._arguments import axes_of
from sktensor_fusion.tensors._container import Container, StoredTensor
from sktensor_fusion.tensors._places import keys_of


@dataclass(frozen=True)
class Symmetry(Attributes):
    symmetry_: tuple[Shape, ...]


class _Ties(NamedTuple):
    tensor: StoredTensor
    """With the labels of tied axes joined."""
    groups: tuple[Shape, ...]
    is_symmetric: bool


@with_shared_docs
class PCWALS(CPEstimator):
    """CP decomposition of a partially or fully symmetric tensor, in which tied axes have one factor.

    The method is partial column-wise alternating least squares (Li, 2013, chapter 5). Complex data is taken to be
    symmetric, not Hermitian. `score` leaves a cell out together with its mirror images in the same sample.

    Parameters
    ----------
    n_components : int, default=2
    symmetry : "auto" or groups of axes, default="auto"
        The tied axes, as in ``((1, 2),)``, ``((0, 2), (1, 3))`` or ``((0, 1, 2),)``. ``"auto"`` ties those in which
        ``X`` is symmetric to rounding. If it finds none, or ``X`` lacks the symmetry that is stated, an
        `AsymmetryWarning` gives the size of the asymmetry. Axes can be named, and tied ones are joined by label.
    solver : {"auto", "pcw", "nls", "lbfgs", "ncg"}, default="auto"
        ``"pcw"`` is the column-wise sweeps alone. ``"auto"`` follows them with Gauss-Newton (``"nls"``), since on
        noisy data they stop short of the least-squares fit. Where they do not apply, as with gaps, weights,
        constraints, a ridge or full symmetry, it is ``"nls"`` alone.
    {init}
    {runs}
    alpha : float, default=0.0
        The ridge of `CPD`.
    constraints : constraint, list or dict, optional
        `NonNegative`, `Bounds` or `Fixed`. What is given for a tied axis holds for its whole group.
    warm_start : bool, default=False
    {control}

    Attributes
    ----------
    symmetry_ : tuple of tuples of int
        The groups of tied axes, whose factors are exactly equal.
    model_ : CPModel
        Unpacks as ``(weights_, factors_)``.
    weights_ : array of shape (n_components_,)
        In descending order of size. They can be negative, or complex, if every axis is tied.
    factors_ : list of arrays of shape (size, n_components_)
    {progress}
    n_components_, alpha_, solver_, init_, run_losses_, run_agreement_
        As in `CPD`.
    {input}

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> A, C = rng.normal(size=(6, 3)), rng.normal(size=(10, 3))
    >>> fit = PCWALS(3, random_state=0).fit(np.einsum("kr,ir,jr->kij", C, A, A))
    >>> fit.symmetry_, np.array_equal(fit.factors_[1], fit.factors_[2]), fit.relative_error_ < 1e-10
    (((1, 2),), True, True)
    """

    symmetry_: tuple[Shape, ...]

    def __init__(
        self,
        n_components: int = 2,
        *,
        symmetry: Any = "auto",
        solver: str = "auto",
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
        self.symmetry = symmetry
        self.solver = solver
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

    def _reads_blocks(self) -> bool:
        return False

    def _fit(self, X: Any) -> Array:
        # Held-out cells cannot choose these, since their mirror images would stay in the training data.
        check_integer("n_components", self.n_components)
        check_number("alpha", self.alpha)
        check_option("solver", self.solver, ("auto", "pcw", *ALL_AT_ONCE))
        self._check_parameters()
        checked, inputs = self._check_training_data(X)
        is_stated = not is_option(self.symmetry, "auto")
        tensor, groups, is_symmetric = self._stated_groups(checked) if is_stated else _found_groups(checked)
        by_axis, components = aligned_constraints(self.constraints, axes_of(tensor))
        if others := [each for listed in by_axis for each in listed if not isinstance(each, Limit)]:
            raise ValueError(
                f"constraints of PCWALS can only be NonNegative, Bounds and Fixed; got {others[0]!r}. For others, use "
                "SDF with one name for the tied axes."
            )
        kind = partial(SymmetricProblem, groups, is_symmetric) if groups else CPProblem
        fit = self._decompose(tensor, shared_within(by_axis, groups), self._given_start(tensor), kind)
        inputs = replace(
            inputs, n_features_in_=tensor.shape[1], sample_shape_=tensor.shape[1:], axis_labels_=tensor.labels
        )
        self._commit(inputs, fit.fitted, fit.ridge, *fit.report, Symmetry(groups), ComponentNames.of(components))
        return fit.scores[: len(checked)]  # Any labels that a tied sample axis has gained come last.

    def _stated_groups(self, given: Container) -> _Ties:
        groups = check_groups(self.symmetry, given.labels or given.ndim, "'auto'")
        tensor = tie_axes(given, groups)._stored()
        broken = {pair: size for pair, size in asymmetries(tensor, groups).items() if size > _tolerance(tensor)}
        if broken:
            message = _describe(max(broken.items(), key=lambda item: item[1]))
            warn(f"X is not symmetric as stated: {message} The model fits the symmetric part.", AsymmetryWarning)
        return _Ties(tensor, groups, not broken)

    _named_start = staticmethod(symmetric_start)

    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        if not isinstance(problem, SymmetricProblem):
            if self.solver in ALL_AT_ONCE:
                return OnFactors(ALL_AT_ONCE[self.solver]())
            return best_solver(problem) if self.solver == "auto" else Alternating()
        if self.solver != "pcw":
            finisher = Tied(ALL_AT_ONCE["nls" if self.solver == "auto" else self.solver]())
            return Columnwise(finisher) if self.solver == "auto" and problem.takes_column_steps else finisher
        if not problem.takes_column_steps:
            raise ValueError(
                "solver 'pcw' needs complete data, dense unless all axes but one are tied, with no constraint or "
                "ridge, and beside each tied group at least n_components distinct cells on the other axes. Use 'auto'."
            )
        return Columnwise()

    def _scored_samples(self, X: Any) -> dict[str, Observed]:
        tensor = self._new_tensors(X)[ONLY]
        samples = self._scorer.observe({ONLY: tensor})
        groups = [within for group in self.symmetry_ if len(within := tuple(filter(None, group))) > 1]
        if not groups or tensor._is_sparse or not samples[ONLY].data.n_known:
            return samples
        merged = observe(one_cell_per_orbit(tensor._stored(), groups), self._scorer.units[ONLY])
        return {ONLY: merged._replace(has_weights=samples[ONLY].has_weights)}


def _tolerance(tensor: StoredTensor) -> float:
    """Data in double precision may have been computed in single."""
    return max(float(np.finfo(tensor.dtype).eps) ** 0.6, 1e-6)


def _describe(item: tuple[tuple[int, int], float]) -> str:
    (first, second), size = item
    return f"between axes {first} and {second}, the antisymmetric part is {size:.3g} times the symmetric part in norm."


def _found_groups(given: Container) -> _Ties:
    """Axes with the same labels are compared in one order, and keep that order only if they are tied."""
    groups = _symmetric_groups(tie_axes(given, _equally_labelled(given))._stored())
    return _Ties(tie_axes(given, groups)._stored(), groups, True)


def _equally_labelled(tensor: Container) -> list[Shape]:
    by_labels = defaultdict(list)
    for axis, own in enumerate((tensor.labels or {}).values()):
        if own is not None and len(keys := frozenset(keys_of(own, own)[0])) == len(own):
            by_labels[keys].append(axis)
    return [tuple(axes) for axes in by_labels.values() if len(axes) > 1]


def _symmetric_groups(tensor: StoredTensor) -> tuple[Shape, ...]:
    sizes, labels = asymmetries(tensor, [range(tensor.ndim)]), np.arange(tensor.ndim)
    for (first, second), size in sizes.items():
        if size <= _tolerance(tensor):
            labels[labels == labels[second]] = labels[first]
    members = (tuple(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels))
    groups = tuple(group for group in members if len(group) > 1)
    if not groups:
        measured = [item for item in sizes.items() if not np.isnan(item[1])]
        reason = "no cell has a known mirror image." if sizes else f"no two axes of {tensor.shape} have one length."
        reason = _describe(min(measured, key=lambda item: item[1])) if measured else reason
        warn(f"X has no symmetry, so no factors are tied: {reason} State symmetry to tie them.", AsymmetryWarning)
    return groups
