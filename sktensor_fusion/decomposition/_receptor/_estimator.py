"""The receptor model of source apportionment."""

from collections.abc import Hashable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._estimator._attributes import ComponentNames
from sktensor_fusion._extras import optional
from sktensor_fusion._fit._empty import EMPTY_SAMPLE, warn_of_empty_slices
from sktensor_fusion._fit._labelled_constraints import aligned_constraints, columns_of
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import check_integer, warn
from sktensor_fusion.constraints import Fixed, NonNegative, Smooth
from sktensor_fusion.constraints._base import AxisRules, Constraint
from sktensor_fusion.constraints._resolve import resolve
from sktensor_fusion.decomposition._base import GivenStart
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.decomposition._receptor._problem import ProfileProblem, WeightedALS, source_start
from sktensor_fusion.decomposition._receptor._sources import describe_sources
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.kernels._products import without
from sktensor_fusion.kernels._units import Units, in_precision_of
from sktensor_fusion.models import CPModel, ProfileModel
from sktensor_fusion.models._cp import check_cp_model
from sktensor_fusion.tensors._arguments import Index, along_samples, arranged, axes_of
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._labels import as_index
from sktensor_fusion.tensors._output import labelled_like, with_unknown_unlisted


@with_shared_docs
class ReceptorModel(CPEstimator):
    """Source apportionment: each sample is a nonnegative mixture of nonnegative profiles (Li, 2013, chapter 7).

    A profile has the shape of a sample, such as species × size, and no further structure. The fit minimises
    ``Q = Σ (residual / uncertainty)²``; pass the uncertainties as ``WeightedTensor.from_uncertainty(X, sigma)``.
    For a matrix this is positive matrix factorisation. `transform` returns the contributions.

    Parameters
    ----------
    n_components : int or "auto", default=2
        The number of sources. ``"auto"`` chooses it on held-out cells.
    {cap}
    init : {"auto", "svd", "random"} or (contributions, profiles), default="auto"
        ``"auto"`` tries a few starts briefly and continues from the best.
    {runs}
        In addition, ``det(Bᵀ B)`` of the contributions ``B`` at unit norm must change by no more than ``tol``.
    alpha : float or "auto", default=0.0
        The ridge of `CPD`.
    constraints : dict from axis to constraint or list, optional
        Beside nonnegativity: `Smooth` along any axis of the profiles, and on axis 0 whatever `CPALS` takes.
    warm_start : bool, default=False
    {control}

    Attributes
    ----------
    profiles_ : array of shape (n_components_, *sample_shape_)
        Each sums to 1, unless ``total_mass`` or a constraint sets the scale.
    contributions_ : array of shape (n_samples, n_components_)
    model_ : ProfileModel
        Unpacks as ``(contributions_, profiles_)``.
    factors_ : list of two arrays
        The contributions, and the flattened profiles as columns.
    q_ : float
    q_expected_ : int
        The known cells less the fitted numbers. ``q_`` is near it if the rank and the uncertainties are right.
    mass_coefficients_ : array of shape (n_components_,), or None
        The total mass that comes with a unit of each source's measured species.
    {progress}
    n_components_, alpha_, selection_, solver_, init_, run_losses_, run_agreement_
        As in `CPD`.
    {input}

    Examples
    --------
    >>> import numpy as np
    >>> from sktensor_fusion import WeightedTensor
    >>> rng = np.random.default_rng(0)
    >>> clean = np.tensordot(rng.exponential(size=(200, 2)), rng.exponential(size=(2, 6, 4)), 1)
    >>> sigma = 0.01 + 0.05 * clean
    >>> fit = ReceptorModel(2, random_state=0).fit(WeightedTensor.from_uncertainty(rng.normal(clean, sigma), sigma))
    >>> fit.profiles_.shape, round(fit.q_ / fit.q_expected_, 1)
    ((2, 6, 4), 1.0)
    """

    model_: ProfileModel  # type: ignore[assignment]
    profiles_: Array

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_components: int = 64,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-8,
        alpha: float | str = 0.0,
        constraints: Any = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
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

    def fit(self, X: Any, y: Any = None, *, absent: Any = None, total_mass: Any = None) -> Self:
        """Fit the sources to the observed cells of ``X``.

        Parameters
        ----------
        X : tensor of shape (n_samples, ...)
        y : ignored
        absent : boolean array of shape (n_samples, n_components), optional
            True where a source is known to contribute nothing. The sources then keep the order of its columns,
            and if it is a data frame, their names.
        total_mass : array of shape (n_samples,), optional
            The measured mass of each sample, or NaN. It is regressed on the contributions, which are scaled so that
            they add up to it as nearly as they can. The profiles become mass fractions.

        Returns
        -------
        self
        """
        _warn_if_uncertainties(X, y)
        self._fit(X, absent, total_mass)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, absent: Any = None, total_mass: Any = None) -> Array:
        """Fit the model as `fit` does, and return what `transform` would."""
        _warn_if_uncertainties(X, y)
        scores = self._fit(X, absent, total_mass)
        return self._with_sample_labels(scores if absent is None else self._transform(X, absent), X)

    def transform(self, X: Any, *, absent: Any = None) -> Array:
        """Solve for each sample's nonnegative contributions from its own observed cells.

        Parameters
        ----------
        X : tensor of shape (n_samples, *sample_shape_)
        absent : boolean array of shape (n_samples, n_components_), optional
            True for the contributions that are to be zero.

        Returns
        -------
        array of shape (n_samples, n_components_)
        """
        return self._with_sample_labels(self._transform(X, absent), X)

    def scaled_residuals(self, X: Any, *, absent: Any = None) -> Any:
        """Return each cell's residual over its uncertainty, after `transform`.

        For the training data their squares add up to ``q_``, unless a constraint ties samples to one another or to
        known values. The result has NaN in the unknown cells, and is an `IncompleteTensor` if ``X`` is one.
        """
        X = self._aligned(X)
        model, tensor = ProfileModel(self._transform(X, absent), self.profiles_), self._check_new_data(X)
        residuals = tensor._stored()._residuals(model)._unwrapped()
        return with_unknown_unlisted(residuals if isinstance(residuals, Container) else labelled_like(residuals, X))

    def _labelled_factors(self) -> dict[Hashable, tuple[Array, Any]]:
        if len(self.sample_shape_) == 1:
            return super()._labelled_factors()
        (name, samples), *others = (self.axis_labels_ or dict.fromkeys(range(len(self.model_.shape)))).items()
        levels = [as_index(own, axis, size) for (axis, own), size in zip(others, self.sample_shape_, strict=True)]
        cells = optional("pandas").MultiIndex.from_product(levels)
        return {name: (self.factors_[0], samples), "profile": (self.factors_[1], cells)}

    def _drawn_factors(self) -> dict[Hashable, tuple[Array, Any]]:
        """Along each of its axes, a profile is shown as its sum over the others."""
        axes = range(1, self.profiles_.ndim)
        sums = [self.profiles_.sum(axis=tuple(without(axes, axis - 1))).T for axis in axes]
        labels = self.axis_labels_ or dict.fromkeys(range(self.profiles_.ndim))
        return dict(zip(labels, zip([self.model_.contributions, *sums], labels.values(), strict=True), strict=True))

    def _reads_blocks(self) -> bool:
        return False

    def _transform(self, X: Any, absent: Any) -> Array:
        tensors = self._new_tensors(X)
        if absent is not None:
            names = self.component_names_
            sources = Index("component", np.arange(self._n_features_out) if names is None else names)
            absent = _check_absent(absent, tensors[ONLY], sources, self._n_features_out)
        return self._scorer.scores(tensors, absent)

    def _fit(self, X: Any, absent: Any = None, total_mass: Any = None) -> Array:
        self._check_parameters()
        tensor, inputs = self._check_training_data(X)
        self._check_data(tensor)
        by_axis, components = aligned_constraints(self.constraints, axes_of(tensor))
        on_contributions, roughness = by_axis[0], _roughness(by_axis[1:], tensor.shape[1:])
        if absent is not None:
            check_integer("With absent, n_components", self.n_components)
            components = components or columns_of(absent)
            is_absent = _check_absent(absent, tensor, components, self._least_rank)
            on_contributions.append(Fixed(np.where(is_absent, 0, np.nan)))
        mass = None
        if total_mass is not None:
            mass = _check_mass(along_samples("total_mass", total_mass, tensor), len(tensor))
            if not resolve([on_contributions], tensor.shape[:1], self._least_rank, False)[0].scale_free.all():
                raise ValueError(
                    "total_mass would rescale the contributions, whose scale the constraints on axis 0 set."
                )

        # A profile has no structure of its own, so this is nonnegative CP of a matrix with a row for each sample.
        constraints: list[list[Constraint]] = [[NonNegative(), *on_contributions], [NonNegative()]]
        kind = partial(ProfileProblem, tensor.shape[1:], roughness)
        fit = self._decompose(tensor._flattened(), constraints, self._given_start(tensor), kind)
        sources, contributions = describe_sources(fit, tensor.shape[1:], mass)
        self._commit(inputs, sources, fit.ridge, fit.selection, *fit.report, ComponentNames.of(components))
        return contributions

    @property
    def _least_rank(self) -> int:
        return 1 if isinstance(self.n_components, str) else int(self.n_components)

    def _check_data(self, tensor: Container) -> None:
        if tensor.dtype.kind == "c":
            raise ValueError("X is complex, but ReceptorModel is nonnegative; use CPD or BTD.")
        require_dense((self._least_rank, *tensor.shape[1:]), np.dtype(float), "Each profile is one; CPD needs none.")
        if self.warm_start and hasattr(self, "model_") and self.sample_shape_ != tensor.shape[1:]:
            raise ValueError(
                f"X has shape {tensor.shape}, but the previous fit (warm_start=True) has {self.model_.shape}."
            )

    def _given_start(self, tensor: Container) -> GivenStart | None:
        is_warm = self.warm_start and hasattr(self, "model_")
        if is_warm or not (isinstance(self.init, tuple) and len(self.init) == 2):
            return super()._given_start(tensor)
        (samples, *others), (contributions, profiles) = axes_of(tensor), self.init
        contributions = arranged("init", contributions, samples)
        return GivenStart((contributions, arranged("init", profiles, columns_of(contributions), *others)), False)

    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        return WeightedALS(self.tol)

    _named_start = staticmethod(source_start)

    @staticmethod
    def _as_cp_model(name: str, model: Any) -> CPModel:
        if not (isinstance(model, tuple) and len(model) == 2 and min(map(np.ndim, model)) > 1):
            raise ValueError(f"{name} must be a name, or a tuple (contributions, profiles) such as a fit's model_.")
        return check_cp_model(name, [model[0], as_floating(name, model[1]).reshape(len(model[1]), -1).T])

    def _warn_of_empty_rows(self, problem: CPProblem) -> None:
        assert isinstance(problem, ProfileProblem)
        warn_of_empty_slices(0, problem.slice_density(0) == 0, EMPTY_SAMPLE)
        unseen = problem.slice_density(1).reshape(problem.sample_shape) == 0
        fallback, named = "A profile has the mean of its other cells there.", np.zeros_like(unseen)
        for axis in range(unseen.ndim):
            whole = unseen.all(axis=tuple(without(range(unseen.ndim), axis)), keepdims=True)
            warn_of_empty_slices(axis + 1, whole.ravel(), fallback)
            named |= whole
        if len(cells := np.argwhere(unseen & ~named)):
            where = f"{tuple(cells[0].tolist())}" + f" and {len(cells) - 1} more" * (len(cells) > 1)
            warn(f"No sample of X has the cell {where}. {fallback}", EmptySliceWarning)

    def _rebuild(self, scores: Array) -> Array:
        return in_precision_of(scores.dtype, ProfileModel(scores, self.profiles_).to_dense())


def _warn_if_uncertainties(X: Any, y: Any) -> None:
    if y is not None and y is not X and len(getattr(y, "shape", ())) > 1 and y.shape == getattr(X, "shape", None):
        warn(
            "y has the shape of X, but is ignored. If it holds uncertainties, fit "
            "WeightedTensor.from_uncertainty(X, y) instead.",
            UserWarning,
        )


def _roughness(by_axis: list[list[Constraint]], sample_shape: Shape) -> dict[int, scipy.sparse.csr_array]:
    """Return the matrix of the penalty along each axis of the profiles that has one."""
    roughness = {}
    for axis, (listed, size) in enumerate(zip(by_axis, sample_shape, strict=True)):
        rules = AxisRules(size, 1)
        for constraint in listed:
            if not isinstance(constraint, Smooth | NonNegative):
                raise ValueError(
                    f"constraints on axis {axis + 1}: a profile takes only Smooth, unlike CPD; got {constraint!r}."
                )
            constraint._restrict(rules)
        if rules.roughness is not None:
            roughness[axis] = rules.roughness
    return roughness


def _check_absent(absent: Any, tensor: Container, sources: Index | None, rank: int) -> Array:
    mask, shape = np.asarray(arranged("absent", absent, axes_of(tensor)[0], sources)), (len(tensor), rank)
    if mask.dtype != bool or mask.shape != shape:
        raise ValueError(
            f"absent must be boolean, of shape {shape}: True where a source gives nothing to a sample. Got "
            f"{mask.dtype} of shape {mask.shape}."
        )
    return mask


def _check_mass(total_mass: Any, count: int) -> Array:
    mass = as_floating("total_mass", total_mass)
    if mass.shape != (count,) or mass.dtype.kind == "c" or np.isinf(mass).any() or not np.any(mass > 0):
        raise ValueError(
            f"total_mass must hold a finite mass or NaN for each of the {count} samples, and some must be positive; "
            f"got {mass.dtype} of shape {mass.shape}."
        )
    return mass
