"""The estimator of structured data fusion."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._estimator._attributes import Attributes, ComponentNames, Method, RunReport
from sktensor_fusion._fit._empty import NO_OBSERVED_CELL
from sktensor_fusion._fit._graph_solver import OnVariables
from sktensor_fusion._fit._labelled_models import earlier_places, plain_model
from sktensor_fusion._fit._room import require_room
from sktensor_fusion._fit._scorer import Scorer
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._foreign import is_instance
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._optimize._driver import Stopping
from sktensor_fusion._optimize._methods import ALL_AT_ONCE
from sktensor_fusion._typing import Array, Seed
from sktensor_fusion._validation import check_integer, check_number, check_option, check_random_state
from sktensor_fusion.constraints._base import Constraint
from sktensor_fusion.constraints._curves import check_points
from sktensor_fusion.decomposition._base import Decomposition
from sktensor_fusion.decomposition._warnings import warn_if_untrustworthy
from sktensor_fusion.fusion._compile import compile_model
from sktensor_fusion.fusion._fitted import FittedCurve, FusionSolution, agreement, empty_indices, finish, fitted_sets
from sktensor_fusion.fusion._labels import AxisIndices, aligned_model, aligned_starts, short_form_constraints
from sktensor_fusion.fusion._language import Model
from sktensor_fusion.fusion._layout import CoupledLayout
from sktensor_fusion.fusion._problem import best_coupled_method
from sktensor_fusion.fusion._short_form import FusedModel, ShortForm
from sktensor_fusion.fusion._start import coupled_start
from sktensor_fusion.fusion._wiring import Wiring, blaming
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import in_precision_of
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.tensors._arguments import Index, axes_of
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._coupled import CoupledData, as_coupled, is_coupled
from sktensor_fusion.tensors._labels import AxisNote, Labels
from sktensor_fusion.tensors._sentinels import warn_if_zero_has_moved, warn_of_sentinels


@dataclass(frozen=True)
class CoupledInput(Attributes):
    axis_labels_: Labels
    _axis_notes: Mapping[Hashable, AxisNote]


@dataclass(frozen=True)
class FusionAttributes(Attributes):
    factors_: dict[Hashable, Array] | list[Array]
    weights_: dict[str, Array] | Array
    variables_: dict[str, Array]
    models_: dict[str, FusedModel]
    model_: FusedModel
    relative_error_: float
    relative_errors_: dict[str, float]
    n_components_: int
    alpha_: float
    _scorer: Scorer
    _curves: dict[Hashable, FittedCurve]
    _layout: CoupledLayout


class SDF(Decomposition):
    """Structured data fusion: joint decomposition of data sets with shared and structured factors.

    It minimises ``Σ data_weights[d] · mean squared residual of d``, plus penalties (Sorber, Van Barel and
    De Lathauwer, 2015). Without ``model``, each data set has a CP model with weights of its own, and axes with
    the same name share a factor. ``X`` is `CoupledData`, an ``xarray.Dataset``, or one tensor, whose axes are
    then 0, 1, 2, … or have its own names.

    Parameters
    ----------
    n_components : int, default=2
        The rank. In a ``model``, the number of columns wherever nothing else gives it.
    model : sktensor_fusion.fusion.Model, optional
        Any other model, in the full language. It replaces ``constraints`` and ``components``.
    constraints : constraint, list or dict, optional
        For all axes, or ``{axis name: constraint or list}``: bounds, then structures, and penalties.
    data_weights : dict from data set to float, optional
        1 by default. A grid search reaches one as ``data_weights__name``.
    components : dict from data set to list of int, optional
        The components that a data set has; by default all. One that only a single data set has is private to it.
    solver : {"auto", "nls", "lbfgs", "ncg"}, default="auto"
        ``"auto"`` is Gauss-Newton (``"nls"``) for complete data or nonlinear structures, and otherwise L-BFGS.
    init : {"auto", "svd", "gevd", "random"}, dict, CP model or list of factors, default="auto"
        Data sets are decomposed one by one from this start, each with the factors found so far held fixed.
        ``"auto"`` searches for each, and cures local minima. A dict gives some factors or variables by name.
    n_init : int, default=1
        The number of runs, of which the lowest loss wins. Those after the first start at random.
    max_iter : int, default=1000
    tol : float, default=1e-8
        Stop when an iteration lowers the loss by no more than this share of it. With 0, run ``max_iter``.
    alpha : float, default=0.0
        A ridge on all factors and weights that does not depend on the data's units or size.
    warm_start : bool, default=False
        Start from what the previous fit found, as far as its shapes still apply.
    n_jobs : int, optional
    random_state : int, RandomState or Generator, optional
    verbose : int, default=0

    Attributes
    ----------
    factors_ : dict of arrays
        By axis name, with unit columns unless a constraint forbids it; a list for one tensor. With ``model``,
        the named factors as they were fitted.
    models_ : dict from data set to CPModel, TuckerModel or BlockTermModel
    model_ : the model of the first data set
    weights_ : dict from data set to array
        The weights of the CP models; an array for one tensor. They can be negative if all axes are shared.
    variables_ : dict of arrays
        The variables behind the factors.
    relative_error_ : float
        The square root of the weighted squared error over that of the zero model.
    relative_errors_ : dict from data set to float
    loss_curve_ : array of shape (n_iter_,)
        ``relative_error_ ** 2`` plus the penalties, after each iteration.
    n_iter_, converged_, n_components_, alpha_, solver_, init_, run_losses_, run_agreement_
        As in `CPD`.
    component_names_ : array of shape (n_components,), or None
        As in `CPD`.
    axis_labels_ : dict from axis name to its labels, or None
    sample_shape_, n_features_in_
        As in `CPD`, if ``X`` was a single tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from sktensor_fusion import CoupledData
    >>> users, places, times, kinds = (np.random.default_rng(n).normal(size=(n, 2)) for n in (30, 8, 6, 5))
    >>> visits = (np.einsum("ur,pr,tr->upt", users, places, times), ("user", "place", "time"))
    >>> profiles = (users @ kinds.T, ("user", "kind"))
    >>> sdf = SDF(2, random_state=0).fit(CoupledData({"visits": visits, "profiles": profiles}))
    >>> scores = sdf.transform(CoupledData({"profiles": profiles}))  # from side information alone
    >>> np.allclose(sdf.inverse_transform(scores)["visits"], visits[0])
    True
    """

    _dict_parameters = "data_weights", "components", "constraints"
    factors_: Any
    variables_: dict[str, Array]
    models_: dict[str, FusedModel]
    _curves: dict[Hashable, FittedCurve]
    _layout: CoupledLayout

    def __init__(
        self,
        n_components: int = 2,
        *,
        model: Model | None = None,
        constraints: Any = None,
        data_weights: Mapping[str, float] | None = None,
        components: Mapping[str, Any] | None = None,
        solver: str = "auto",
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
        self.n_components = n_components
        self.model = model
        self.constraints = constraints
        self.data_weights = data_weights
        self.components = components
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

    def data_scores(self, X: Any) -> dict[str, float]:
        """Return `score` for each data set of ``X`` that has the sample axis. `score` is their plain mean."""
        return self._data_scores(X)

    def factor_at(self, name: Any, points: Any) -> Array:
        """Evaluate a factor whose columns are functions, such as `Polynomial` or `RadialBasis`, at any points.

        Parameters
        ----------
        name : key of ``factors_``
        points : array of shape (n_points,)
            On the scale of the structure's own ``points``.

        Returns
        -------
        array of shape (n_points, rank)
        """
        check_is_fitted(self)
        if not self._is_coupled and name not in self._curves and name in (self.axis_labels_ or ()):
            name = list(self.axis_labels_ or ()).index(name)
        if name not in self._curves:
            raise ValueError(
                f"name must be a factor whose columns are functions, here {list(self._curves)}; got {name!r}."
            )
        return self._curves[name].at(check_points(points))

    @single_threaded_blas()
    def _fit(self, X: Any) -> Array:
        self._check_parameters()
        rng, stopping = check_random_state(self.random_state), Stopping(self.max_iter, self.tol)
        data, axes, inputs = self._check_training_sets(X)
        constraints, components = short_form_constraints(self.constraints, axes)
        wiring, short = self._wire(data, axes, constraints)
        given_start = self._give_start(axes, wiring, short)
        problem, empty = wiring.problem(), empty_indices(data, wiring)

        method = best_coupled_method(problem) if self.solver == "auto" else ALL_AT_ONCE[self.solver]()
        solver = OnVariables(method)
        start_name = self.init if isinstance(self.init, str) else "auto"
        first = partial(coupled_start, start_name, solver, stopping, given=wiring.given)
        runs = self._run(problem, solver, coupled_start, first, rng)
        solution = finish(data, wiring, short, problem, runs.best.run, empty)

        warn_if_untrustworthy(fitted_sets(wiring, solution, are_named=is_coupled(X)), self.alpha)
        progress, restarts, used = RunReport.of(runs, solver.name, solution.loss, partial(agreement, problem))
        if given_start and runs.best is runs.outcomes[0]:
            used = Method(solver.name, given_start)
        fitted = self._describe(solution, CoupledLayout.of(data, is_one_tensor=not is_coupled(X)))
        self._commit(inputs, fitted, progress, restarts, used, ComponentNames.of(components))
        return solution.scores

    def _check_training_sets(self, X: Any) -> tuple[CoupledData, AxisIndices, Attributes]:
        inputs: Attributes
        if is_coupled(X):
            data = as_coupled(X)
            inputs = CoupledInput(data.labels, data._axis_notes())
            for name, tensor in data._tensors.items():
                warn_of_sentinels(f"Data set {name!r}", tensor)
                warn_if_zero_has_moved(f"Data set {name!r}", tensor)
            axes = {name: Index(name, labels) for name, labels in data.labels.items()}
        else:
            tensor, inputs = self._check_training_data(X)
            data = CoupledData({ONLY: (tensor._labelled(None), tuple(range(tensor.ndim)))})
            axes = dict(enumerate(axes_of(tensor)))
        return data._referring_to(data._lineage, data.labels[data.sample_mode]), axes, inputs

    def _describe(self, solution: FusionSolution, layout: CoupledLayout) -> FusionAttributes:
        first = next(iter(solution.models.values()))
        weights = {name: each.weights for name, each in solution.models.items() if isinstance(each, CPModel)}
        is_like_cpd = layout.is_one_tensor and self.model is None
        return FusionAttributes(
            factors_=cast(CPModel, first).factors if is_like_cpd else solution.factors,
            weights_=weights[ONLY] if is_like_cpd else weights,
            variables_=solution.variables,
            models_=solution.models,
            model_=first,
            relative_error_=math.sqrt(solution.misfit),
            relative_errors_=solution.relative_errors,
            n_components_=int(self.n_components),
            alpha_=float(self.alpha),
            _scorer=solution.scorer,
            _curves=solution.curves,
            _layout=layout,
        )

    @classmethod
    def _upgraded(cls, state: dict[str, Any]) -> dict[str, Any]:
        if "_samples" in state:  # Release 0.1.0 kept these as plain attributes and tuples.
            mode, lineage = state.pop("_samples")
            is_one_tensor = "sample_shape_" in state
            state["_layout"] = CoupledLayout(state.pop("_axes"), state.pop("_shapes"), mode, lineage, is_one_tensor)
            state["_curves"] = {name: FittedCurve(*fields) for name, fields in state["_curves"].items()}
        return super()._upgraded(state)

    @property
    def _is_coupled(self) -> bool:
        return not self._layout.is_one_tensor

    def _check_parameters(self) -> None:
        check_integer("n_components", self.n_components)
        check_number("alpha", self.alpha)
        check_option("solver", self.solver, ("auto", *ALL_AT_ONCE))
        if not isinstance(self.model, Model | None):
            raise ValueError(f"model must be a sktensor_fusion.fusion.Model or None; got {self.model!r}.")
        if self.model and (self.constraints or self.components):
            raise ValueError("With model, put constraints and components in its variables and factors.")
        super()._check_parameters()

    def _wire(
        self, data: CoupledData, axes: AxisIndices, constraints: Mapping[Hashable, list[Constraint]]
    ) -> tuple[Wiring, ShortForm | None]:
        given = {} if self.data_weights is None else self.data_weights
        if not isinstance(given, Mapping) or not set(given) <= set(data.axes):
            raise ValueError(f"data_weights must be a dict with keys among {list(data.axes)}; got {given!r}.")
        weights, forms, units = {name: given.get(name, 1.0) for name in data.axes}, {}, {}
        for name, weight in weights.items():
            check_number(f"data_weights[{name!r}]", weight)
            tensor = data._tensors[name]
            forms[name], units[name] = as_data(tensor._as_complex() if data.dtype.kind == "c" else tensor)
            if not forms[name].n_known:
                raise ValueError(f"Data set {name!r}: {NO_OBSERVED_CELL}")
        if not any(weights.values()):
            raise ValueError("data_weights are all 0; give some data set a positive weight.")
        wiring, rank = Wiring(forms, units, weights), int(self.n_components)
        if self.model is None:
            for form in forms.values():
                require_room(form, rank, rank)
            return wiring, ShortForm(data, rank, constraints, self.components, self.alpha, wiring)
        compile_model(aligned_model(self.model, data.axes, axes), data.axes, rank, self.alpha, wiring)
        return wiring, None

    def _give_start(self, axes: AxisIndices, wiring: Wiring, short: ShortForm | None) -> str | None:
        """Pass on what an earlier fit or ``init`` supplies, and return what ``init_`` calls it."""
        if self.warm_start and hasattr(self, "variables_"):
            rows = self._earlier_rows(axes, short)
            # Weights are found anew, since the data's scale may have changed, and so is whatever has vanished.
            for name, node in wiring.variables.items():
                value = self.variables_.get(name, np.empty(0))
                if value.shape == node.shape:
                    value = value[rows.get(name, slice(None))]
                if value.shape == node.shape and value.any(axis=0).all() and not (short and short.holds_weights(node)):
                    with blaming("warm_start"):
                        wiring.give(node, value)
            return "warm"
        if isinstance(self.init, str):
            return None
        given = self.init
        if not isinstance(given, Mapping) or is_instance(given, "tensorly.cp_tensor", "CPTensor"):
            factors = check_cp_model("init", plain_model("init", given, list(axes.values()))).factors
            if not short or len(factors) != len(axes):
                raise ValueError(f"init must be a dict with keys among {[*{**wiring.factors, **wiring.variables}]}.")
            given = dict(zip(axes, factors, strict=True))
        for name, value in aligned_starts(given, axes).items():
            if name not in wiring.factors and name not in wiring.variables:
                raise ValueError(
                    f"init names {name!r}, but there are only {[*{**wiring.factors, **wiring.variables}]}."
                )
            with blaming("init"):
                if short and name in wiring.factors:
                    short.give(name, value)
                else:
                    wiring.give(wiring.variables.get(name) or wiring.factors[name], value)
        return "given"

    def _earlier_rows(self, axes: AxisIndices, short: ShortForm | None) -> dict[str, Array | slice]:
        """Return the rows of the previous fit's plain variables that go with the present labels."""
        earlier = list((self.axis_labels_ or {}).values())
        by_axis: Labels = dict(self.axis_labels_ or {}) if self._is_coupled else dict(enumerate(earlier))
        places = earlier_places({axis: by_axis.get(axis) for axis in axes}, list(axes.values()))
        return {str(axis): own for axis, own in zip(axes, places, strict=True)} if short else {}

    def _align(self, X: Any) -> CoupledData:
        return self._layout.aligned(X, self.axis_labels_ or {})

    def _data_sets(self, X: Any) -> dict[str, Container]:
        check_is_fitted(self)
        if not self._is_coupled:
            return super()._data_sets(X)
        data = self._align(X)
        return {name: data._tensors[name]._with_first(axes[0]) for name, axes in data._sample_axes().items()}

    def _sample_axis(self, X: Any) -> tuple[Hashable, Array | None] | None:
        if not self._is_coupled:
            return super()._sample_axis(X)
        return self._layout.sample_mode, self._align(X).labels[self._layout.sample_mode]

    def _sample_mode(self) -> Hashable | None:
        return self._layout.sample_mode

    def _model_labels(self) -> Labels | None:
        """``model_`` is that of the first data set."""
        if not self._is_coupled or not self.axis_labels_:
            return super()._model_labels()
        axes = next(iter(self._layout.axes.values()))
        return {axis: self.axis_labels_[axis] for axis in axes} if len(set(axes)) == len(axes) else None

    def _labelled_factors(self) -> dict[Hashable, tuple[Array, Any]]:
        if not isinstance(self.factors_, dict):
            return super()._labelled_factors()
        labels = self.axis_labels_ or {}
        # In the full language, a factor has an axis's labels if it has that axis's name.
        return {
            name: (factor, own if (own := labels.get(name)) is not None and len(own) == len(factor) else None)
            for name, factor in self.factors_.items()
            if factor.ndim == 2
        }

    def _rebuild_set(self, scores: Array, name: str) -> Array:
        if name not in self._scorer.solver.views:
            return self.models_[name].to_dense()
        dense = self._scorer.solver.rebuild(scores / self._scorer.score_units, name) * self._scorer.units[name].value
        return np.moveaxis(
            in_precision_of(scores.dtype, dense), 0, self._layout.axes[name].index(self._layout.sample_mode)
        )

    def _rebuild(self, scores: Array) -> Any:
        if not self._is_coupled:
            return self._rebuild_set(scores, ONLY)
        sets = {name: (self._rebuild_set(scores, name), self._layout.axes[name]) for name in self._scorer.solver.views}
        return CoupledData(sets, self._layout.sample_mode)
