"""CP on a stream of slices."""

import copy
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from sktensor_fusion._estimator._attributes import Attributes, InputAttributes, Progress
from sktensor_fusion._fit._empty import EMPTY_SAMPLE, training_data, warn_of_empty_slices
from sktensor_fusion._fit._labelled_models import earlier_places, in_present_order, plain_model
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._fit._starts import guarding_ridge
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData, TensorData
from sktensor_fusion._optimize._driver import Run, Solver, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._restarts import Starter
from sktensor_fusion._typing import Array, KnownAxes, Seed, Shape
from sktensor_fusion._validation import check_integer, check_number, check_random_state, is_option
from sktensor_fusion.constraints._base import signed_or_not
from sktensor_fusion.constraints._resolve import constraints_by_axis, nonnegative_axes
from sktensor_fusion.decomposition._base import GivenStart
from sktensor_fusion.decomposition._cp._choice import best_solver
from sktensor_fusion.decomposition._cp._cpd import CPD
from sktensor_fusion.decomposition._cp._estimator import CPEstimator, warm_start
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._selection import select
from sktensor_fusion.decomposition._cp._solution import finish
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.decomposition._streaming._feed import (
    Feed,
    Intake,
    as_batch,
    begin,
    describe_intake,
    in_window,
    resume,
    take_in,
)
from sktensor_fusion.decomposition._streaming._memory import Window
from sktensor_fusion.decomposition._streaming._refit import THOROUGH
from sktensor_fusion.decomposition._streaming._settings import Settings
from sktensor_fusion.decomposition._streaming._stream import Batch, Stream
from sktensor_fusion.decomposition._warnings import FittedSet, warn_if_untrustworthy
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.metrics._input import model_labels
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.tensors._align import align
from sktensor_fusion.tensors._arguments import Index, axes_of
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._input import comes_in_blocks
from sktensor_fusion.tensors._labels import joined, sample_labels


@with_shared_docs
class UpdatingCPD(CPEstimator):
    """CP decomposition that is updated slice by slice (Vandecappelle, Vervliet and De Lathauwer, 2017).

    `partial_fit` takes Gauss-Newton steps on the new slices, with the old model in place of the old ones, which are
    never kept. Components keep their order and sign from call to call. A slice that the model misses by enough to
    overturn it, as one with a spike does, counts for less. `fit` starts afresh with a batch fit.

    Parameters
    ----------
    n_components : int or "auto", default=2
        It can be changed between calls. ``"auto"`` adds a component when new slices keep needing one, and drops one
        that no slice in the window needs.
    {cap}
    window : int, optional
        How many of the latest slices count. By default, all.
    forgetting : float, default=1.0
        Each new slice multiplies the older ones by this number, above 0 and at most 1, and so their squared
        residuals by its square.
    update_iter : int, default=1
        Gauss-Newton steps for each batch. More are taken on the first few slices, and when the rank changes.
    cg_iter : int, default=5
        The most conjugate gradient iterations in each of those.
    min_share : float, default=1e-3
        A new component must explain this share of a slice's sum of squares, as well as stand out from the noise.
        Lower it if the data has a large baseline.
    init : {"auto", "svd", "gevd", "random"}, CP model or fitted CP estimator, default="auto"
        `partial_fit` continues from a model as if it had seen that model's samples. For `fit` it is the start.
    {runs}
        These three are for `fit`.
    constraints : "nonnegative" or dict from axis to that, optional
    {control}

    Attributes
    ----------
    model_ : CPModel
        Of the slices in the window or, with no window, of those in the latest call.
    weights_, factors_
        The parts of ``model_``. Columns have unit norm, but the weights need not descend.
    anomaly_scores_ : array of shape (n_samples,)
        The root-mean-square residual of each slice in the latest call, before the model was updated with it. It is
        NaN if there was no model yet, or the slice has no observed cell. A batch that is longer than the window, or
        than four slices with ``"auto"``, is taken in parts, each after the update with the one before.
    relative_error_ : float
        Over the slices of the latest call, after the update. A first fit leaves out those beyond the window.
    n_components_ : int
    n_samples_seen_ : int
    loss_curve_, n_iter_, converged_
        Of the latest fit or update. An update's loss has the old model in place of the old slices.
    run_losses_, run_agreement_
        As in `CPD`, until the first update after `fit`.
    {input}

    Examples
    --------
    >>> from sktensor_fusion.datasets import make_cp
    >>> from sktensor_fusion.metrics import factor_match_score
    >>> X, truth = make_cp((60, 12, 10), 3, noise=0.05, random_state=0)
    >>> stream = UpdatingCPD(3, window=30, forgetting=0.95, random_state=0)
    >>> for index in range(60):
    ...     stream = stream.partial_fit(X[[index]])
    >>> stream.model_.shape, factor_match_score(truth.factors[1:], stream.factors_[1:]) > 0.99
    ((30, 12, 10), True)
    """

    # The old model is refitted at every step, so a ridge would shrink it again and again.
    alpha, warm_start = 0.0, False
    n_samples_seen_: int
    n_components_: int
    anomaly_scores_: Array
    _stream: Stream

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_components: int = 64,
        window: int | None = None,
        forgetting: float = 1.0,
        update_iter: int = 1,
        cg_iter: int = 5,
        min_share: float = 1e-3,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-8,
        constraints: Any = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
        self.window = window
        self.forgetting = forgetting
        self.update_iter = update_iter
        self.cg_iter = cg_iter
        self.min_share = min_share
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.constraints = constraints
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @single_threaded_blas()
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Update the model with new slices.

        Parameters
        ----------
        X : tensor of shape (n_samples, ...)
            The new slices, oldest first, in any form that `fit` takes. Pass a single one as ``X[None]``.
        y : ignored

        Returns
        -------
        self
        """
        self._check_parameters()
        if comes_in_blocks(X):
            self._consume(X, afresh=False)
        elif self._is_started:
            self._continue(X)
        else:
            self._start(X)
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Start afresh with a batch fit of the slices in the window.

        Of data in blocks, only the first block is fitted so, and the others follow as updates.
        """
        if comes_in_blocks(X):
            self._consume(X, afresh=True)
        else:
            self._fit(X)
        return self

    @property
    def _is_started(self) -> bool:
        return hasattr(self, "n_samples_seen_")

    def _start(self, X: Any) -> None:
        """Take the first slices, on their own or after those of ``init``."""
        tensor, inputs = self._check_training_data(align(X, model_labels(self.init)))
        rng, settings = check_random_state(self.random_state), self._settings(tensor)
        if not isinstance(self.init, str):
            model = self._given_model(self._init_for(tensor), tensor.shape, settings.rank)
            self._update(resume(model, tensor, settings, _seed(rng)), tensor, inputs)
            return
        latest = in_window(tensor, settings.window)
        units = training_data(latest)[1]
        batch = as_batch(latest, units, settings.window)
        model, run = self._first_model(batch.weighted, settings, rng)
        intake = begin(model.factors[1:], len(tensor), batch, units, settings, _seed(rng))
        self._commit_intake(intake, settings, inputs, Progress.of(run))

    def _continue(self, X: Any) -> None:
        X = self._aligned(X)
        tensor = self._check_new_data(X)
        earlier, samples = sample_labels(self.axis_labels_), sample_labels(tensor.labels)
        if earlier is not None and samples is not None:
            samples = joined(earlier, samples)
        weight = self._scorer.solver.views[ONLY].typical_weight
        feed = Feed(self._stream, self._scorer.units[ONLY], weight, self.model_.weights.dtype)
        names = self.component_names_
        self._update(feed, tensor, self._inputs().with_samples(samples))
        if names is not None and len(names) == self.n_components_:  # Components keep their order.
            self.component_names_ = names

    def _update(self, feed: Feed, tensor: Container, inputs: InputAttributes) -> None:
        if feed.stream.loadings[0].dtype.kind == "c":
            tensor = tensor._as_complex()
        elif tensor.dtype.kind == "c":
            raise ValueError("X is complex, but UpdatingCPD was fitted on real data; fit on complex data.")
        settings = self._settings(tensor)
        intake, run = take_in(feed, tensor, settings)
        warn_of_empty_slices(0, np.isnan(intake.anomaly_scores), EMPTY_SAMPLE)
        self._commit_intake(intake, settings, inputs, Progress.of(run))

    def _consume(self, X: Any, afresh: bool) -> None:
        """Take the blocks one by one, on a copy, so that one that is refused changes nothing."""
        is_going = self._is_started and not afresh
        tensor = self._check_new_data(X) if is_going else self._check_training_data(X)[0]
        twin, anomalies = copy.copy(self), []
        for samples, block in tensor._each_slab():
            take = twin.fit if afresh and samples.start == 0 else twin.partial_fit
            anomalies.append(take(block).anomaly_scores_)
        twin.anomaly_scores_ = np.concatenate(anomalies)
        self.__dict__ = dict(vars(twin))

    @single_threaded_blas()
    def _fit(self, X: Any) -> Array:
        if comes_in_blocks(X):
            self._consume(X, afresh=True)
            return self._scorer.scores(self._new_tensors(X))
        self._check_parameters()
        tensor, inputs = self._check_training_data(X)
        settings = self._settings(tensor)
        latest = in_window(tensor, settings.window)
        multipliers = settings.window.multipliers(len(latest))
        constraints, start = constraints_by_axis(self.constraints, self._axes(tensor)), self._given_start(tensor)
        fit = self._decompose(latest._scaled_samples(multipliers), constraints, start)

        loadings = fit.fitted._scorer.solver.views[ONLY].loadings  # Unlike the model's, these are in double precision.
        data, units = as_data(latest)
        seed = _seed(check_random_state(self.random_state))
        intake = begin(loadings, len(tensor), Batch(data, data, multipliers), units, settings, seed)
        self._commit_intake(intake, settings, inputs, fit.report.progress, fit.report.restarts)

        # The fit has warned of empty slices already.
        scores = self._scorer.solver.scores(self._scorer.observe({ONLY: tensor}))
        return in_precision_of(tensor.dtype, scores * self._scorer.score_units)

    def _commit_intake(self, intake: Intake, settings: Settings, inputs: InputAttributes, *report: Attributes) -> None:
        """Keep the labels of the slices that the model has, if all of them came with one."""
        fitted, streamed = describe_intake(intake, settings)
        seen, count = sample_labels(inputs.axis_labels_), fitted.model_.shape[0]
        kept = None
        if seen is not None and len(seen) >= count:
            kept = seen[len(seen) - count :].copy()
        self._commit(inputs.with_samples(kept), fitted, streamed, *report)

    def _first_model(self, data: InputData, settings: Settings, rng: np.random.Generator) -> tuple[CPModel, Run]:
        """Unlike `fit`, this expects too few slices to determine a model, and so does not warn."""

        def make(part: TensorData, rank: int, alpha: float) -> CPProblem:
            axes = zip(part.shape, settings.is_bounded, strict=True)
            return CPProblem(part, [signed_or_not(size, rank, is_bounded) for size, is_bounded in axes], alpha)

        rank = settings.rank or select(data, make, None, 0.0, rng, False, settings.max_rank)[0].rank
        problem = make(data, rank, guarding_ridge(data))
        self._warn_of_empty_rows(problem)
        solver = best_solver(problem)
        start = self._named_start(self.init, solver, THOROUGH, problem, rng)
        run = minimise(solver, problem, start.factors, THOROUGH)
        return finish(problem, data, run.factors).model, run

    _named_start = staticmethod(CPD._named_start)

    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        return best_solver(problem)

    def _axes(self, tensor: Container) -> KnownAxes:
        """A stream that began with names for its axes keeps them for slices that come without."""
        known = self.axis_labels_ if self._is_started and tensor.shape[1:] == self.sample_shape_ else None
        return tensor.labels or known or tensor.ndim

    def _given_start(self, tensor: Container) -> GivenStart | None:
        return None if isinstance(self.init, str) else GivenStart(self._init_for(tensor), is_warm=False)

    def _init_for(self, tensor: Container) -> Any:
        """Return the model in ``init`` in the order of the labels of ``tensor``. It may have other samples."""
        axes, labels = axes_of(tensor), model_labels(self.init)
        if not isinstance(self.init, BaseEstimator):
            has_same_samples = not isinstance(earlier_places(labels, axes)[0], slice)
            return plain_model(
                "init", self.init, [axes[0] if has_same_samples else Index(axes[0].name, None), *axes[1:]]
            )
        return in_present_order(self.init.model_, labels, axes)

    def _checked_start(self, start: GivenStart, data: InputData, units: Units, rank: int | None) -> Starter:
        model = self._given_model(start.model, data.shape, rank)
        if data.dtype.kind != "c" and any(map(np.iscomplexobj, (model.weights, *model.factors))):
            raise ValueError("X is real, but init is complex; pass X as complex.")
        return partial(warm_start, model, units.value)

    def _given_model(self, given: Any, shape: Shape, rank: int | None) -> CPModel:
        model = check_cp_model("init", given)
        if model.shape[1:] != shape[1:]:
            raise ValueError(f"X has samples of shape {shape[1:]}, but init has shape {model.shape}.")
        if rank not in (None, model.rank):
            raise ValueError(f"init has {model.rank} components, but n_components is {self.n_components!r}.")
        return model

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if isinstance(self.init, BaseEstimator) and not hasattr(self.init, "model_"):
            raise ValueError("init is an estimator that is not fitted, as after clone; pass its model_ instead.")

    def _warn_of_model(self, fitted: FittedSet, alpha: float, is_tuned: bool) -> None:
        warn_if_untrustworthy([fitted], alpha=None, is_tuned=is_tuned)

    def _settings(self, tensor: Container) -> Settings:
        if self.window is not None:
            check_integer("window", self.window)
        if not (isinstance(self.forgetting, Real) and 0 < float(self.forgetting) <= 1):
            raise ValueError(
                f"forgetting must be above 0 and at most 1; got {self.forgetting!r}. For no memory, set window=1."
            )
        check_integer("update_iter", self.update_iter)
        check_integer("cg_iter", self.cg_iter)
        check_number("min_share", self.min_share, maximum=1)
        return Settings(
            None if is_option(self.n_components, "auto") else int(self.n_components),
            Window(self.window and int(self.window), float(self.forgetting)),
            nonnegative_axes(self.constraints, self._axes(tensor), tensor.dtype.kind == "c", "CPD takes others."),
            GaussNewton(self.cg_iter),
            self.update_iter,
            self.min_share,
            int(self.max_components),
        )


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
