"""CP on a stream of slices."""

import copy
import math
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from sktensor_fusion._estimator import warn_of_empty_slices
from sktensor_fusion._fit._penalty import AxisPenalty
from sktensor_fusion._fit._scoring import ONLY, SampleSolver, View, mean_weight
from sktensor_fusion._fit._starts import guarding_ridge
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._protocol import InputData, TensorData
from sktensor_fusion._optimize._driver import Run, Solver, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._optimize._restarts import Starter
from sktensor_fusion._typing import Seed, Shape
from sktensor_fusion._validation import check_integer, check_number, check_random_state, is_option
from sktensor_fusion.constraints._base import signed_or_not
from sktensor_fusion.constraints._resolve import constraints_by_axis, nonnegative_axes
from sktensor_fusion.decomposition._base import EMPTY_SAMPLE, in_precision_of, training_data
from sktensor_fusion.decomposition._cp._choice import best_solver
from sktensor_fusion.decomposition._cp._cpd import CPD
from sktensor_fusion.decomposition._cp._estimator import CPEstimator, warm_start
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._selection import select
from sktensor_fusion.decomposition._cp._solution import finish
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.decomposition._streaming._memory import Window
from sktensor_fusion.decomposition._streaming._stream import THOROUGH, Batch, Settings, Stream, update
from sktensor_fusion.kernels._products import column_norms, unit_columns
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models._cp import CPModel, check_cp_model
from sktensor_fusion.tensors._align import align
from sktensor_fusion.tensors._input import Tensor, comes_in_blocks
from sktensor_fusion.tensors._labels import (
    joined,
    labels_of,
    of_samples,
    sample_labels,
    table_labels,
    with_labels,
    with_sample_labels,
)
from sktensor_fusion.tensors._reshape import as_complex, scale_samples

_SLICES_PER_RANK_CHECK = 4


@with_shared_docs
class UpdatingCPD(CPEstimator):
    """CP decomposition that is updated slice by slice (Vandecappelle, Vervliet and De Lathauwer, 2017).

    `partial_fit` takes Gauss-Newton steps on the new slices, with the old model in place of the old ones, which are
    never kept. Components keep their order and sign from call to call. `fit` starts afresh with a batch fit.

    Parameters
    ----------
    n_components : int or "auto", default=2
        It can be changed between calls. ``"auto"`` adds a component when new slices keep needing one, and drops one
        that no slice in the window needs.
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
    _stream: Stream

    def __init__(
        self,
        n_components: int | str = 2,
        *,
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
            return self._consume(X, afresh=False)
        if hasattr(self, "n_samples_seen_"):
            tensor = self._check_new_data(X := self._aligned(X))
            units = (
                self._units[ONLY]
                if self._stream.n_informative
                else self._units[ONLY]._replace(value=as_data(tensor)[1].value)
            )
            weight, dtype = self._sample_solver.views[ONLY].typical_weight, self.model_.weights.dtype
            earlier, new = sample_labels(self.axis_labels_), sample_labels(labels_of(X) or table_labels(X))
            seen = new if earlier is None or new is None else joined(earlier, new)
            fitted = self._input_attributes() | {"axis_labels_": with_sample_labels(self.axis_labels_, seen)}
            self._commit(fitted | self._updated(self._stream, tensor, units, weight, dtype))
            return self
        tensor, fitted = self._check_training_data(align(X, getattr(self.init, "axis_labels_", None)))
        rng, settings = check_random_state(self.random_state), self._settings(tensor)
        if isinstance(self.init, str):
            latest = _latest(tensor, settings.window)
            units = training_data(latest)[1]
            batch = _batch(latest, units, settings.window)
            model, run = self._first_model(batch.weighted, settings, rng)
            self._commit(fitted | self._begun(model, len(tensor), batch, units, settings, rng) | _describe_run(run))
            return self
        data, units = as_data(tensor)
        weight = mean_weight(data) if data.n_known else 1.0
        stream = self._continued(tensor, units, weight, settings, rng)
        self._commit(fitted | self._updated(stream, tensor, units, weight, tensor.dtype))
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Start afresh with a batch fit of the slices in the window.

        Of data in blocks, only the first block is fitted so, and the others follow as updates.
        """
        return self._consume(X, afresh=True) if comes_in_blocks(X) else super().fit(X)

    def _consume(self, X: Any, afresh: bool) -> Self:
        """Take the blocks one by one, on a copy, so that one that is refused changes nothing."""
        is_going = hasattr(self, "n_samples_seen_") and not afresh
        X = self._aligned(X) if is_going else X
        tensor = self._check_new_data(X) if is_going else self._check_training_data(X)[0]
        stream, labels, anomalies = copy.copy(self), labels_of(X), []
        for own, block in tensor._each_slab():
            block = with_labels(block, of_samples(labels, own))
            anomalies.append((stream.fit if afresh and not own.start else stream.partial_fit)(block).anomaly_scores_)
        self.__dict__ = vars(stream) | {"anomaly_scores_": np.concatenate(anomalies)}
        return self

    @single_threaded_blas()
    def _fit(self, X: Any) -> Any:
        if comes_in_blocks(X):
            return self._consume(X, afresh=True)._lazy_scores(self._new_tensors(X))
        self._check_parameters()
        tensor, fitted = self._check_training_data(X)
        settings = self._settings(tensor)
        latest = _latest(tensor, settings.window)
        multipliers = settings.window.multipliers(len(latest))
        weighted = scale_samples(latest, multipliers)
        found, _ = self._decompose(weighted, constraints_by_axis(self.constraints, tensor.ndim))
        data, units = as_data(latest)
        # Its own loadings are in double precision, and in the order of the model.
        model = CPModel(found["weights_"], [found["factors_"][0], *found["_sample_solver"].views[ONLY].loadings])
        batch = Batch(data, data, multipliers)
        begun = self._begun(model, len(tensor), batch, units, settings, check_random_state(self.random_state))
        self._commit(fitted | {name: found[name] for name in _DESCRIBE_FIT} | begun)
        scores = self._sample_solver.scores(self._observe({ONLY: tensor})) * self._score_units
        return in_precision_of(tensor.dtype, scores)

    def _commit(self, attributes: dict[str, Any]) -> None:
        """Keep the labels of the slices that the model has, if all of them came with one."""
        labels, count = attributes["axis_labels_"], attributes["model_"].shape[0]
        seen = sample_labels(labels)
        latest = seen[len(seen) - count :].copy() if seen is not None and len(seen) >= count else None
        super()._commit(attributes | {"axis_labels_": with_sample_labels(labels, latest)})

    _named_start = staticmethod(CPD._named_start)

    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        return best_solver(problem)

    def _checked_start(self, data: InputData, units: Units, rank: int | None) -> Starter | None:
        if isinstance(self.init, str):
            return None
        model = self._given_model(data.shape, rank)
        if data.dtype.kind != "c" and any(map(np.iscomplexobj, (model.weights, *model.factors))):
            raise ValueError("X is real, but init is complex; pass X as complex.")
        return partial(warm_start, model, units.value)

    def _given_model(self, shape: Shape, rank: int | None) -> CPModel:
        """It may have other samples than ``X``."""
        if isinstance(self.init, BaseEstimator) and not hasattr(self.init, "model_"):
            raise ValueError("init is an estimator that is not fitted, as after clone; pass its model_ instead.")
        model = check_cp_model("init", getattr(self.init, "model_", self.init))
        if model.shape[1:] != shape[1:]:
            raise ValueError(f"X has samples of shape {shape[1:]}, but init has shape {model.shape}.")
        if rank not in (None, model.rank):
            raise ValueError(f"init has {model.rank} components, but n_components is {self.n_components!r}.")
        return model

    def _settings(self, tensor: Tensor) -> Settings:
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
            nonnegative_axes(self.constraints, tensor.ndim, tensor.dtype.kind == "c", "CPD takes others."),
            GaussNewton(self.cg_iter),
            self.update_iter,
            self.min_share,
        )

    def _first_model(self, data: InputData, settings: Settings, rng: np.random.Generator) -> tuple[CPModel, Run]:
        """Unlike `fit`, this expects too few slices to determine a model, and so does not warn."""

        def make(part: TensorData, rank: int, alpha: float) -> CPProblem:
            return CPProblem(
                part, list(map(signed_or_not, part.shape, [rank] * len(part.shape), settings.is_bounded)), alpha
            )

        rank = settings.rank or select(data, make, None, 0.0, rng, False)[0].rank
        problem = make(data, rank, guarding_ridge(data))
        self._warn_of_empty_rows(problem)
        solver = best_solver(problem)
        run = minimise(solver, problem, self._named_start(self.init, solver, THOROUGH, problem, rng).factors, THOROUGH)
        return finish(problem, data, run.factors).model, run

    def _begun(
        self, model: CPModel, count: int, batch: Batch, units: Units, settings: Settings, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Return the attributes of a stream whose first slices have been fitted."""
        stream = Stream.of(model.factors[1:], int(rng.integers(2**63)))._replace(n_seen=count)
        solved = stream.solve(batch.data, settings.is_bounded[0])
        stream = stream.watched(batch, solved, settings).remembering(batch, solved)
        fitted = _describe(
            stream,
            solved.errors.sum() / (batch.data.sum_of_squares or 1),
            units,
            mean_weight(batch.data),
            settings,
            batch.data.dtype,
        )
        return fitted | {"anomaly_scores_": np.full(count, np.nan)}

    def _continued(
        self, tensor: Tensor, units: Units, weight: float, settings: Settings, rng: np.random.Generator
    ) -> Stream:
        """Return the stream that would have led to ``init``, with cells of the given weight."""
        model = self._given_model(tensor.shape, settings.rank)
        dtype = np.result_type(float, tensor.dtype, model.weights, *model.factors)
        if dtype.kind == "c" and settings.is_bounded.any():
            raise ValueError("constraints need real data, but init is complex.")
        stream = Stream.of([each.astype(dtype) for each in model.factors[1:]], int(rng.integers(2**63)))
        sizes = np.prod([column_norms(factor) for factor in model.factors[1:]], axis=0, dtype=float)
        multipliers = settings.window.multipliers(model.shape[0])
        rows = model.factors[0][-len(multipliers) :] * (model.weights / units.value * sizes)
        memory = stream.memory.extended(rows.astype(dtype), multipliers * math.sqrt(weight))
        return stream._replace(
            memory=memory, n_seen=model.shape[0], n_informative=model.shape[0], n_cells=math.prod(model.shape)
        )

    def _updated(self, stream: Stream, tensor: Tensor, units: Units, weight: float, dtype: np.dtype) -> dict[str, Any]:
        """Return the attributes after new slices. ``weight`` is that of their cells if they bring none."""
        if stream.loadings[0].dtype.kind == "c":
            tensor = as_complex(tensor)
        elif tensor.dtype.kind == "c":
            raise ValueError("X is complex, but UpdatingCPD was fitted on real data; fit on complex data.")
        settings, anomalies, count = self._settings(tensor), [], len(tensor)
        error = total = 0.0
        own = 1.0 if getattr(tensor, "weights", None) is not None else math.sqrt(weight)
        step = min(self.window or count, _SLICES_PER_RANK_CHECK if settings.rank is None else count)
        for stop in range(count % step or step, count + 1, step):
            batch = _batch(tensor if step == count else tensor[max(stop - step, 0) : stop], units, settings.window, own)
            before = stream.solve(batch.data, settings.is_bounded[0])
            cells = batch.data.slice_density(0) * math.prod(tensor.shape[1:])
            anomalies.append(np.sqrt(before.errors / np.where(cells > 0, cells, np.nan)) * units.value)
            stream, after, run = update(stream, batch, before, settings, same_call=stop > step)
            error, total = error + after.errors.sum(), total + batch.data.sum_of_squares
        scores = np.concatenate(anomalies)
        warn_of_empty_slices(0, np.isnan(scores), EMPTY_SAMPLE)
        fitted = _describe(stream, error / (total or 1), units, weight, settings, dtype)
        return fitted | _describe_run(run) | {"anomaly_scores_": scores}


_DESCRIBE_FIT = "loss_curve_", "n_iter_", "converged_", "run_losses_", "run_agreement_"


def _latest(tensor: Tensor, window: Window) -> Tensor:
    return tensor[-window.length :] if window.length and window.length < len(tensor) else tensor


def _batch(tensor: Tensor, units: Units, window: Window, gain: float = 1.0) -> Batch:
    data, multipliers = as_data(tensor, units)[0], window.multipliers(len(tensor)) * gain
    if not math.isfinite(data.sum_of_squares):
        raise ValueError("X is so much larger than the first slices that its squares overflow; fit afresh.")
    mean = mean_weight(data) if getattr(tensor, "weights", None) is not None and data.n_known else 1.0
    if mean == 1 and np.all(multipliers == 1):
        return Batch(data, data, multipliers)
    scaled = scale_samples(tensor, multipliers * math.sqrt(mean))
    return Batch(data, as_data(scaled, units._replace(weight=units.weight * mean))[0], multipliers, math.sqrt(mean))


def _describe_run(run: Run) -> dict[str, Any]:
    return {"loss_curve_": np.array(run.losses), "n_iter_": len(run.losses), "converged_": bool(run.converged)}


def _describe(
    stream: Stream, misfit: float, units: Units, weight: float, settings: Settings, dtype: np.dtype
) -> dict[str, Any]:
    rank, rows, is_seen = stream.rank, stream.memory.rows[:, : stream.rank], stream.memory.multipliers > 0
    fallback = rows[is_seen].mean(axis=0) if is_seen.any() else np.zeros(rank, rows.dtype)
    rows = rows if is_seen.all() else np.where(rows.any(axis=1, keepdims=True), rows, fallback)
    factors = [in_precision_of(dtype, factor) for factor in (unit_columns(rows), *stream.components)]
    model = CPModel(in_precision_of(dtype, column_norms(rows) * units.value), factors)
    rules = signed_or_not(1, rank, settings.is_bounded[0])
    return {
        "model_": model,
        "weights_": model.weights,
        "factors_": model.factors,
        "relative_error_": math.sqrt(misfit),
        "n_components_": rank,
        "n_samples_seen_": stream.n_seen,
        "_stream": stream,
        "_n_features_out": rank,
        "_sample_solver": SampleSolver(
            {ONLY: View(stream.components, weight)}, rules, AxisPenalty.none(rank), fallback
        ),
        "_units": {ONLY: units},
        "_score_units": np.full(rank, units.value),
        "_rebuilding_weights": np.ones(rank),
    }
