"""Linear systems and regression with a CP-structured solution."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator
from sklearn.base import RegressorMixin, TransformerMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from sktensor_fusion._estimator._attributes import Attributes, ComponentNames, InputAttributes, RunReport
from sktensor_fusion._estimator._iterative import IterativeEstimator
from sktensor_fusion._fit._labelled_constraints import aligned_constraints, columns_of
from sktensor_fusion._fit._labelled_models import in_present_order, plain_model
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._optimize._driver import Solver, Stopping
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._quasi_newton import LBFGS
from sktensor_fusion._optimize._restarts import Starter
from sktensor_fusion._optimize._search import Start
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import (
    check_axis,
    check_flag,
    check_groups,
    check_integer,
    check_number,
    check_option,
    check_random_state,
)
from sktensor_fusion.constraints._base import Constraint, Limit, signed_or_not
from sktensor_fusion.constraints._resolve import resolve, shared_within
from sktensor_fusion.decomposition._cp._estimator import factor_agreement
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._solution import standard_model
from sktensor_fusion.decomposition._cp._starts import from_model
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.decomposition._symmetric._problem import SymmetricProblem
from sktensor_fusion.decomposition._tables import FactorTables
from sktensor_fusion.decomposition._warnings import warn_if_degenerate
from sktensor_fusion.kernels._passes import sum_of_squares
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import in_precision_of
from sktensor_fusion.linear_model._input import as_design, check_sample_weight, check_targets, solution_shape
from sktensor_fusion.linear_model._problem import PRECONDITIONERS, AsFound, OnSystem, SystemProblem
from sktensor_fusion.linear_model._starts import system_start
from sktensor_fusion.linear_model._uniqueness import warn_if_not_unique
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.systems._design import Design
from sktensor_fusion.systems._system import System
from sktensor_fusion.tensors._align import tie_axes
from sktensor_fusion.tensors._arguments import Index, along_samples, arranged, axes_of
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._gridded import DenseTensor
from sktensor_fusion.tensors._sentinels import warn_of_sentinels

_MAX_DENSE_COEFFICIENTS = 2**24


@dataclass(frozen=True)
class SolutionAttributes(Attributes):
    model_: CPModel
    weights_: Array
    factors_: list[Array]
    coef_: Array | None
    target_factor_: Array | None
    _n_features_out: int


@dataclass(frozen=True)
class ResidualAttributes(Attributes):
    intercept_: Array | float
    relative_error_: float
    _target_labels: Array | None


@with_shared_docs
class LSCPD(FactorTables, RegressorMixin, TransformerMixin, IterativeEstimator):
    """Least squares for ``A x = b`` where ``x`` is a CP tensor (Boussé, Vervliet, Domanov, Debals, De Lathauwer, 2017).

    As a regressor it predicts ``Σ X[sample] · coef_ + intercept_``, with far fewer free numbers than ``coef_`` has.
    To solve a system, call ``fit(A, b)`` with ``fit_intercept=False``, and read ``coef_`` or ``model_``.

    Parameters
    ----------
    n_components : int, default=2
        The rank of the solution.
    shape : tuple of int, optional
        That of the solution, if the rows of ``X`` are flattened, in C order. By default ``X.shape[1:]``, or that which
        a `KroneckerOperator` implies.
    fit_intercept : bool, default=True
        The intercept is not penalised.
    solver : {"nls", "lbfgs", "algebraic", "naive"}, default="nls"
        ``"nls"`` is Gauss-Newton. ``"algebraic"`` is exact for rank 1, also with fewer equations than cells and with
        ``b = 0``. ``"naive"`` decomposes the unstructured solution. Those two do not iterate on the system.
    preconditioner : {"auto", "block-jacobi", "jacobi", "none"}, default="auto"
        ``"auto"`` solves the steps of small dense problems directly, and is otherwise ``"block-jacobi"``, or
        ``"jacobi"`` if an axis is longer than 300.
    cg_iter : int, default=100
        The most conjugate gradient iterations in a Gauss-Newton step.
    symmetry : groups of axes, optional
        The axes of the solution that share a factor: ``((0, 1),)`` gives ``u ∘ u``.
    conjugate : tuple of int, optional
        The tied axes that have the conjugate of that factor: with ``(1,)`` the above is ``w ∘ conj(w)``.
    init : {"auto", "algebraic", "naive", "random"}, CP model or list of factor matrices, default="auto"
        ``"auto"`` tries those that apply briefly, in that order, until one is exact or two agree. Large problems
        take the first.
    {runs}
    alpha : float, default=0.0
        The ridge of `CPD`, which does not depend on the units of ``X`` or ``y``. Try 1e-5 to 0.1.
    constraints : constraint, list or dict, optional
        `NonNegative`, `Bounds`, `Fixed` or structures, for all axes of the solution or ``{axis: constraint}``.
        The axes of the solution count from 0, or have the names that they have in ``X``.
    warm_start : bool, default=False
        Start from the previous fit in place of ``init``, if it has the same rank.
    {control}

    Attributes
    ----------
    coef_ : array of the solution's shape, or (n_targets, *shape)
        None if it would have more than 2²⁴ cells.
    intercept_ : float, or array of shape (n_targets,)
    model_ : CPModel
        ``coef_`` in factored form. Several targets share the components, and are its first axis.
    weights_ : array of shape (n_components,)
    factors_ : list of arrays
        One for each axis of the solution, with unit columns unless a constraint forbids it.
    target_factor_ : array of shape (n_targets, n_components), or None
        What `transform`'s columns are multiplied by for each target, if ``y`` has two axes.
    relative_error_ : float
        The norm of the weighted residual over that of ``y``, which is centred if there is an intercept. For
        ``b = 0`` it is over that of an average column of ``X``.
    loss_curve_, n_iter_, converged_, solver_, init_, run_losses_, run_agreement_
        As in `CPD`.
    {input}

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> A, x = rng.normal(size=(20, 4, 4, 4)), np.einsum("i,j,k", *rng.normal(size=(3, 4)))
    >>> b = np.tensordot(A, x, 3)  # 20 equations for 64 unknowns
    >>> np.allclose(LSCPD(1, fit_intercept=False, n_init=5, random_state=0).fit(A, b).coef_, x)
    True
    """

    _named_starts = "auto", "algebraic", "naive", "random"
    _n_features_out: int
    model_: CPModel
    weights_: Array
    factors_: list[Array]
    target_factor_: Array | None
    intercept_: Any
    _target_labels: Array | None

    def __init__(
        self,
        n_components: int = 2,
        *,
        shape: Any = None,
        fit_intercept: bool = True,
        solver: str = "nls",
        preconditioner: str = "auto",
        cg_iter: int = 100,
        symmetry: Any = None,
        conjugate: Any = None,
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
        self.shape = shape
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.preconditioner = preconditioner
        self.cg_iter = cg_iter
        self.symmetry = symmetry
        self.conjugate = conjugate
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.target_tags.multi_output = False, True
        return tags

    @single_threaded_blas()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve the system.

        Parameters
        ----------
        X : array of shape (n_samples, ...), sparse array, LinearOperator, or data in blocks
            The matrix ``A``, with a row for each equation. It must have no gaps.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The right-hand side ``b``.
        sample_weight : array of shape (n_samples,), optional
            Multipliers of the squared residuals.

        Returns
        -------
        self
        """
        self._check_parameters()
        y, sample_weight = along_samples("y", y, X), along_samples("sample_weight", sample_weight, X)
        target_labels = columns.labels if (columns := columns_of(y)) else None
        if isinstance(X, LinearOperator):
            inputs = InputAttributes(X.shape[1], X.shape[1:], None, {})
        else:
            X, inputs = self._check_training_data(X)
        X, axes, groups = self._solution_axes(X)
        if inputs.axis_labels_:
            inputs = replace(inputs, axis_labels_=X.labels)
        targets = check_targets(y, X.shape[0], type(self).__name__)
        design = as_design(X, solution_shape(self.shape, X), targets.dtype.kind == "c")
        constraints, components = aligned_constraints(self.constraints, axes)
        weights, b = check_sample_weight(sample_weight, len(targets)), targets.reshape(len(targets), -1)
        warn_of_sentinels("y", DenseTensor(b if weights is None else b[weights > 0]))
        design.check_adjoint()
        system = System(design, b, weights, self.fit_intercept)
        problem, solver = self._make_problem(system, axes, groups, constraints), self._make_solver()
        first = self._checked_start(problem, [Index("target", None)] * (targets.ndim - 1) + axes)
        warn_if_not_unique(problem, solver.name)
        if isinstance(solver, AsFound):
            first = partial(system_start, solver.name, solver, Stopping(self.max_iter, self.tol or 1e-8))
        runs = self._run(problem, solver, system_start, first, check_random_state(self.random_state))

        model = standard_model(problem.cp, runs.best.run.factors)
        factors = [*model.factors[:-1], model.factors[-1] * model.weights]
        if len(design.shape) > 2 and not self.alpha:
            warn_if_degenerate(model)
        cast = partial(in_precision_of, design.dtype)
        loss = error = runs.best.run.loss
        intercept = np.zeros(b.shape[1])
        if self.fit_intercept or self.alpha:
            error = sum_of_squares(problem.residual(factors))
            intercept = system.weights.mean(b - system.linearised(factors).image * system.unit)
        has_targets = targets.ndim == 2
        solution = _describe_model(problem.cp, model._replace(weights=model.weights * system.unit), has_targets, design)
        residual = ResidualAttributes(
            cast(intercept) if has_targets else cast(intercept)[0], math.sqrt(error), target_labels
        )
        self._commit(
            inputs,
            solution,
            residual,
            ComponentNames.of(components),
            *RunReport.of(runs, solver.name, loss, factor_agreement),
        )
        return self

    def transform(self, X: Any) -> Array:
        """Return each component's contribution to the predictions, of shape (n_samples, n_components).

        With ``intercept_`` they add up to the prediction. For several targets, they are first multiplied by
        ``target_factor_.T``.
        """
        return self._contributions(X)

    def predict(self, X: Any) -> Array:
        """Return ``A x + intercept_`` for the rows of ``X``, shaped like the ``y`` of `fit`."""
        parts = self._contributions(X)
        return (parts.sum(axis=1) if self.target_factor_ is None else parts @ self.target_factor_.T) + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions, averaged over the targets. The data can be complex."""
        predicted = np.asarray(self.predict(X := self._aligned(X)))
        y, sample_weight = along_samples("y", y, X), along_samples("sample_weight", sample_weight, X)
        y = as_floating("y", arranged("y", y, None, Index("target", self._target_labels)))
        if not (np.iscomplexobj(predicted) or np.iscomplexobj(y)):
            return r2_score(y, predicted, sample_weight=check_sample_weight(sample_weight, len(predicted)))
        truth = check_targets(y, len(predicted), type(self).__name__).reshape(predicted.shape)
        average = partial(np.average, axis=0, weights=check_sample_weight(sample_weight, len(truth)))
        error, spread = (average(squared_magnitude(truth - guess)) for guess in (predicted, average(truth)))
        return float(np.mean(np.where(spread > 0, 1 - error / np.where(spread > 0, spread, 1), error == 0)))

    @single_threaded_blas()
    def _contributions(self, X: Any) -> Array:
        X, shape = self._aligned(X), tuple(map(len, self.factors_))
        is_plain = not isinstance(X, LinearOperator)
        if (np.shape(X[0]) if isinstance(X, list) and X else getattr(X, "shape", (0,))[1:]) in {
            shape,
            (math.prod(shape),),
        } - {self.sample_shape_}:
            X = self._checked(X) if is_plain else X  # Flat rows and tensors stand for one another.
        elif is_plain:
            X = self._check_new_data(X)
        if is_plain and not X._is_in_memory:
            dtype = in_precision_of(X.dtype, np.empty(0, np.result_type(X.dtype, *self.factors_))).dtype
            return X._map_samples(copy.copy(self)._contributions, (self._n_features_out,), dtype)
        design = as_design(X, solution_shape(shape, X), np.iscomplexobj(self.factors_[0]))
        return in_precision_of(design.dtype, design.components(self.factors_) * self.weights_)

    def _labelled_factors(self) -> dict[Any, tuple[Array, Any]]:
        is_labelled = self.axis_labels_ and tuple(map(len, self.factors_)) == self.sample_shape_
        axes = list((self.axis_labels_ or {}).items())[1:] if is_labelled else enumerate([None] * len(self.factors_))
        return {name: (factor, own) for (name, own), factor in zip(axes, self.factors_, strict=True)}

    @classmethod
    def _upgraded(cls, state: dict[str, Any]) -> dict[str, Any]:
        if "model_" in state:
            state.setdefault("_target_labels", None)
        return super()._upgraded(state)

    def _sample_mode(self) -> None:
        return None

    def _check_parameters(self) -> None:
        check_integer("n_components", self.n_components)
        check_flag("fit_intercept", self.fit_intercept)
        check_option("solver", self.solver, ("nls", "lbfgs", "algebraic", "naive"))
        check_option("preconditioner", self.preconditioner, PRECONDITIONERS)
        check_integer("cg_iter", self.cg_iter)
        check_number("alpha", self.alpha)
        if self.solver in ("algebraic", "naive") and self.n_init != 1:
            raise ValueError(f"solver {self.solver!r} has no start to vary, so n_init must be 1.")
        super()._check_parameters()

    def _make_solver(self) -> Solver:
        if self.solver in ("algebraic", "naive"):
            return AsFound(self.solver)
        return OnSystem(GaussNewton(self.cg_iter) if self.solver == "nls" else LBFGS(), self.preconditioner)

    def _solution_axes(self, X: Container | LinearOperator) -> tuple[Any, list[Index], tuple[Shape, ...]]:
        """Return ``X`` with its tied axes in one order, the axes of the solution, and the groups of tied ones."""
        shape = solution_shape(self.shape, X)
        has_axes = isinstance(X, Container) and X.shape[1:] == shape
        axes = axes_of(X)[1:] if has_axes else [Index(axis, None) for axis in range(len(shape))]
        names = [axis.name for axis in axes]
        groups = check_groups(() if self.symmetry is None else self.symmetry, names, "None", "the solution")
        for group in groups:
            if len({shape[axis] for axis in group}) > 1:
                raise ValueError(f"symmetry ties the axes {group}, whose lengths differ: the shape is {shape}.")
        if has_axes:
            X = tie_axes(X, [tuple(axis + 1 for axis in group) for group in groups])
            axes = axes_of(X)[1:]
        return X, axes, groups

    def _make_problem(
        self, system: System, axes: list[Index], groups: tuple[Shape, ...], constraints: list[list[Constraint]]
    ) -> SystemProblem:
        shape, is_complex = system.design.shape, system.dtype.kind == "c"
        conjugated = {
            check_axis("conjugate", axis, [each.name for each in axes], "the solution")
            for axis in np.ravel(np.array(() if self.conjugate is None else self.conjugate, object)).tolist()
        }
        if not conjugated <= {axis for group in groups for axis in group[1:]}:
            raise ValueError(f"conjugate must name axes that symmetry ties to an earlier one; got {self.conjugate!r}.")
        by_axis = shared_within(constraints, groups)
        if groups and not all(isinstance(each, Limit) for listed in by_axis for each in listed):
            raise ValueError("Beside symmetry, constraints can only be NonNegative, Bounds and Fixed.")
        rules = resolve([*by_axis, []], (*shape, system.rhs.shape[1]), int(self.n_components), is_complex)
        for axis, each in enumerate(rules):
            if not each.is_box:
                raise ValueError(
                    f"constraints on axis {axis}: LSCPD takes only NonNegative, Bounds, Fixed and structures."
                )
        if all(each.is_bounded for each in rules[:-1]):
            rules[-1] = signed_or_not(rules[-1].size, rules[-1].rank, True)  # Or it could turn the inequalities around.
        kind = (
            partial(SymmetricProblem, groups, False, conjugated=conjugated if is_complex else ())
            if groups
            else CPProblem
        )
        return SystemProblem(system, partial(kind, rules=rules, alpha=float(self.alpha)))

    def _checked_start(self, problem: SystemProblem, axes: list[Index]) -> Starter | None:
        """``axes`` are those of the model, with the targets first if there are several."""
        has_targets = len(axes) == problem.cp.order
        is_warm = self.warm_start and hasattr(self, "model_") and self.model_.rank == problem.cp.rank
        if not is_warm and isinstance(self.init, str):
            return None
        name, given = "init", plain_model("init", self.init, axes)
        if is_warm:
            earlier = {name: labels for name, (_, labels) in self._labelled_factors().items()}
            name = "the previous fit (warm_start=True)"
            given = in_present_order(self.model_, dict.fromkeys([None] * has_targets) | earlier, axes)
        model, shape = check_cp_model(name, given), problem.cp.data.shape
        needed = (shape[-1], *shape[:-1]) if has_targets else shape[:-1]
        if (model.shape, model.rank) != (needed, problem.cp.rank):
            raise ValueError(
                f"{name} has shape {model.shape} and rank {model.rank}, but {needed} and {problem.cp.rank} are needed."
            )
        if problem.cp.dtype.kind != "c" and any(map(np.iscomplexobj, (model.weights, *model.factors))):
            raise ValueError(f"X and y are real, but {name} is complex; pass them as complex.")
        factors = [*model.factors[1:], model.factors[0]] if has_targets else [*model.factors, np.ones((1, model.rank))]
        # A component of weight 0 would never return by itself.
        weights = np.where(model.weights == 0, 1e-2 * problem.system.unit, model.weights)
        return partial(_given_start, "warm" if is_warm else "given", CPModel(weights, factors))


def _given_start(name: str, model: CPModel, problem: SystemProblem, rng: np.random.Generator) -> Start:
    return Start(from_model(problem.cp, model, problem.system.unit), name)


def _describe_model(cp: CPProblem, model: CPModel, has_targets: bool, design: Design) -> SolutionAttributes:
    """``model`` has a last axis for the targets."""
    weights, (*factors, targets) = model
    if not has_targets:  # The sign of the lone target goes to the first factor that can take it, or to the weights.
        *factors, targets = cp.turn([*factors, np.ones_like(targets)], targets[0])
        weights = np.real_if_close(weights * targets[0])
    cast = partial(in_precision_of, design.dtype)
    weights, factors, targets = cast(weights), list(map(cast, factors)), cast(targets)
    model = CPModel(weights, [targets, *factors] if has_targets else factors)
    coefficients = None
    if math.prod(model.shape) <= _MAX_DENSE_COEFFICIENTS:
        coefficients = model.to_dense() if len(model.shape) > 1 else factors[0] @ weights
    return SolutionAttributes(model, weights, factors, coefficients, targets if has_targets else None, cp.rank)
