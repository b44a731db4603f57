"""The receptor model of source apportionment."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from sktensor_fusion._capacity import require_dense
from sktensor_fusion._estimator import warn_of_empty_slices
from sktensor_fusion._extras import optional
from sktensor_fusion._fit._scoring import ONLY
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._optimize._driver import Solver
from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import as_floating, check_integer, warn
from sktensor_fusion.constraints import Fixed, NonNegative, Smooth
from sktensor_fusion.constraints._base import AxisRules, Constraint
from sktensor_fusion.constraints._resolve import constraints_by_axis, resolve
from sktensor_fusion.decomposition._base import EMPTY_SAMPLE, in_precision_of
from sktensor_fusion.decomposition._cp._estimator import CPEstimator
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._docs import with_shared_docs
from sktensor_fusion.decomposition._receptor._problem import ProfileProblem, WeightedALS, source_start
from sktensor_fusion.exceptions import EmptySliceWarning
from sktensor_fusion.kernels._products import without
from sktensor_fusion.kernels._units import Units
from sktensor_fusion.models import CPModel, ProfileModel
from sktensor_fusion.models._cp import check_cp_model
from sktensor_fusion.tensors import IncompleteTensor
from sktensor_fusion.tensors._align import along_samples
from sktensor_fusion.tensors._labels import as_index, labelled_like
from sktensor_fusion.tensors._reshape import flatten_samples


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

    model_: Any
    profiles_: Array

    def __init__(
        self,
        n_components: int | str = 2,
        *,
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
            True where a source is known to contribute nothing. The sources then keep the order of its columns.
        total_mass : array of shape (n_samples,), optional
            The measured mass of each sample, or NaN. It is regressed on the contributions, which are scaled so that
            they add up to it as nearly as they can. The profiles become mass fractions.

        Returns
        -------
        self
        """
        self._fit(X, absent, total_mass)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, absent: Any = None, total_mass: Any = None) -> Array:
        """Fit the model as `fit` does, and return what `transform` would."""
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
        weights = getattr(tensor, "weights", None)
        roots = 1.0 if weights is None else np.where(weights > 0, np.sqrt(weights), np.nan)
        if isinstance(tensor, IncompleteTensor):
            residuals = (tensor.values - model.at(tensor.coords)) * roots
            return IncompleteTensor(tensor.coords, residuals, tensor.shape, labels=tensor.labels)
        values = tensor if isinstance(tensor, np.ndarray) else tensor.to_dense()
        return labelled_like((values - model.to_dense()) * roots, X)

    def _labelled_factors(self) -> dict[Any, tuple[Array, Any]]:
        if len(self.sample_shape_) == 1:
            return super()._labelled_factors()
        (name, samples), *others = (self.axis_labels_ or dict.fromkeys(range(len(self.model_.shape)))).items()
        levels = [as_index(own, axis, size) for (axis, own), size in zip(others, self.sample_shape_, strict=True)]
        cells = optional("pandas").MultiIndex.from_product(levels)
        return {name: (self.factors_[0], samples), "profile": (self.factors_[1], cells)}

    def _reads_blocks(self) -> bool:
        return False

    def _transform(self, X: Any, absent: Any) -> Array:
        samples = self._observe(self._new_tensors(X))
        shape = samples[ONLY].data.shape[0], self._n_features_out
        return self._scores(
            samples, None if absent is None else _check_absent(along_samples("absent", absent, self._aligned(X)), shape)
        )

    def _fit(self, X: Any, absent: Any = None, total_mass: Any = None) -> Array:
        self._check_parameters()
        tensor, fitted = self._check_training_data(X)
        absent, total_mass = along_samples("absent", absent, X), along_samples("total_mass", total_mass, X)
        if tensor.dtype.kind == "c":
            raise ValueError("X is complex, but ReceptorModel is nonnegative; use CPD or BTD.")
        mass = None if total_mass is None else _check_mass(total_mass, len(tensor))
        own, roughness = self._checked_constraints(tensor.shape)
        rank = 1 if isinstance(self.n_components, str) else int(self.n_components)
        require_dense((rank, *tensor.shape[1:]), np.dtype(float), "Each profile is one; CPD needs none.")
        if absent is not None:
            check_integer("With absent, n_components", self.n_components)
            own.append(Fixed(np.where(_check_absent(absent, (len(tensor), rank)), 0, np.nan)))
        if mass is not None and not resolve([own], tensor.shape[:1], rank, False)[0].scale_free.all():
            raise ValueError("total_mass would rescale the contributions, whose scale the constraints on axis 0 set.")
        if self.warm_start and getattr(self, "sample_shape_", tensor.shape[1:]) != tensor.shape[1:]:
            raise ValueError(
                f"X has shape {tensor.shape}, but the previous fit (warm_start=True) has {self.model_.shape}."
            )
        flat, kind = flatten_samples(tensor), partial(ProfileProblem, tensor.shape[1:], roughness)
        found, scores = self._decompose(flat, [[NonNegative(), *own], [NonNegative()]], kind)

        (first, columns), left = found.pop("factors_"), found.pop("_rebuilding_weights")
        weights, is_free = found.pop("weights_"), found["_sample_solver"].rules.scale_free & (left == 1)
        contributions, columns = first * np.where(is_free, weights, 1), columns * left
        gains = np.where(is_free & columns.any(axis=0), columns.sum(axis=0), 1)
        data, units = as_data(flat, found["_units"][ONLY])
        seen = [data.slice_density(axis) > 0 for axis in (0, 1)]
        coefficients = None if mass is None else _mass_coefficients(contributions[seen[0]] * gains, mass[seen[0]])
        if coefficients is not None:
            gains = gains * np.where(coefficients > 0, coefficients, 1).astype(gains.dtype)
        contributions, columns = contributions * gains, columns / gains
        model = ProfileModel(contributions, columns.T.reshape(-1, *tensor.shape[1:]))
        del found["core_shape_"]
        self._commit(
            fitted
            | found
            | {
                "model_": model,
                "contributions_": contributions,
                "profiles_": model.profiles,
                "factors_": [contributions, columns],
                "q_": found["relative_error_"] ** 2 * data.sum_of_squares * units.weight * units.value * units.value,
                "q_expected_": data.n_known - len(gains) * int(sum(map(np.sum, seen))),
                "mass_coefficients_": coefficients,
                "_score_units": found["_score_units"] * gains,
                "_is_flat": True,
            }
        )
        return scores * gains

    def _checked_constraints(self, shape: Shape) -> tuple[list[Constraint], dict[int, Any]]:
        """Return those of axis 0, and the matrix of the penalty along each axis of the profiles that has one."""
        (own, *others), roughness = constraints_by_axis(self.constraints, len(shape)), {}
        for axis, listed in enumerate(others):
            rules = AxisRules(shape[axis + 1], 1)
            for constraint in listed:
                if not isinstance(constraint, Smooth | NonNegative):
                    raise ValueError(
                        f"constraints on axis {axis + 1}: a profile takes only Smooth, unlike CPD; got {constraint!r}."
                    )
                constraint._restrict(rules)
            if rules.roughness is not None:
                roughness[axis] = rules.roughness
        return own, roughness

    def _make_solver(self, problem: CPProblem, units: Units) -> Solver:
        return WeightedALS(self.tol)

    _named_start = staticmethod(source_start)

    @staticmethod
    def _as_cp_model(name: str, model: Any) -> CPModel:
        if not (isinstance(model, tuple) and len(model) == 2 and min(map(np.ndim, model)) > 1):
            raise ValueError(f"{name} must be a name, or a tuple (contributions, profiles) such as a fit's model_.")
        return check_cp_model(name, [model[0], np.reshape(model[1], (len(model[1]), -1)).T])

    def _warn_of_empty_rows(self, problem: Any) -> None:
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


def _check_absent(absent: Any, shape: tuple[int, int]) -> Array:
    mask = np.asarray(absent)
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


def _mass_coefficients(contributions: Array, mass: Array) -> Array:
    known, peaks = ~np.isnan(mass), np.where(contributions.any(axis=0), contributions.max(axis=0), 1)
    coefficients = nnls(contributions[known] / peaks, mass[known] / np.nanmax(mass))[0] * np.nanmax(mass) / peaks
    if not coefficients.all():
        warn(
            f"total_mass does not rise with sources {np.flatnonzero(coefficients == 0).tolist()}, so they are left "
            "unscaled. There may be too many sources.",
            UserWarning,
        )
    return coefficients
