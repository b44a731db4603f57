"""Which component of one CP model is which of another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import is_integer, warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.kernels._products import column_norms, unit_columns
from sktensor_fusion.metrics._input import as_cp_model, as_model, axis_number, model_labels
from sktensor_fusion.models import ProfileModel
from sktensor_fusion.models._cp import CPModel
from sktensor_fusion.tensors._labels import listed, sample_labels
from sktensor_fusion.tensors._places import are_equal, places_in


class Matching(NamedTuple):
    """Pairs of components, in the order of the first model. There are as many as the smaller model has components."""

    first: Array
    """The number of each pair's component in the first model."""
    second: Array
    """Its partner's number in the second."""
    cosines: Array
    """Of shape (pairs, axes). Dividing the partner's column by the sign of its cosine turns it the same way."""

    @property
    def congruence(self) -> Array:
        """The product of each pair's absolute cosines, from 0 to 1."""
        return np.abs(self.cosines).prod(axis=1).clip(0, 1)


def match_components(first: Any, second: Any, *, axes: Sequence[Any] | None = None) -> Matching:
    """Pair the components of two CP models so that their total congruence is highest.

    Parameters
    ----------
    first, second : fitted estimator, CP model or list of factor matrices
        Estimators that know their labels are compared label by label.
    axes : sequence of axes, optional
        Those to compare; by default all. Leave out axis 0 if the samples differ.

    Returns
    -------
    Matching

    Examples
    --------
    >>> import numpy as np
    >>> match = match_components([np.eye(2), np.eye(2)], [np.eye(2)[::-1], -np.eye(2)[::-1]])
    >>> match.second, match.cosines[0]
    (array([1, 0]), array([ 1., -1.]))
    """
    cosines = _cosines(*paired_models(first, second, axes))
    if axes is None:
        warn_if_samples_differ(first, second)
    own, partners = linear_sum_assignment(np.abs(cosines).prod(axis=0), maximize=True)
    return Matching(own, partners, cosines[:, own, partners].T)


def warn_if_samples_differ(first: Any, second: Any) -> None:
    """With no labels to tell, other samples show as scores that are unrelated although the loadings agree."""
    if all(sample_labels(model_labels(each)) is not None for each in (first, second)):
        return
    one, other = paired_models(first, second, None)
    likeness = np.abs(_cosines(one, other)[1:]).prod(axis=0)
    own, partners = linear_sum_assignment(likeness, maximize=True)
    scores = (unit_columns(each.factors[0] - each.factors[0].mean(axis=0)) for each in (one, other))
    correlations = np.abs(next(scores).conj().T @ next(scores))[own, partners]
    agree = likeness[own, partners] > 0.8
    if one.shape[0] > 2 and agree.any() and np.median(correlations[agree]) < 0.75:
        warn(
            "The models agree on their other axes but not on axis 0, as if they were fitted to different samples. "
            f"If so, leave that axis out, with axes={list(range(1, len(one.factors)))}.",
            LabelWarning,
        )


def factor_match_score(true: Any, estimated: Any, *, consider_weights: bool = True) -> float:
    """Agreement of two CP models, from 0 to 1, whatever the order, signs and scaling of their columns.

    The score of two components is ``(1 − |λ − λ′| / max(λ, λ′)) · Πₙ |cos(aₙ, a′ₙ)|``. The result is its mean over the
    true components, under the best one-to-one matching (Acar, Dunlavy, Kolda and Mørup, 2011, equation 9). Surplus
    estimated components are ignored, and a true component left without a partner scores 0.

    Parameters
    ----------
    true, estimated : fitted estimator, CPModel, (weights, factors) or list of factor matrices
    consider_weights : bool, default=True
        If False, only the cosines count.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> factors = [np.eye(2), np.eye(2), np.eye(2)]
    >>> factor_match_score(([1, 1], factors), ([1, 2], factors))
    0.75
    """
    first, second = paired_models(true, estimated, None, ("true", "estimated"))
    scores = np.abs(_cosines(first, second)).prod(axis=0)
    if consider_weights:
        weights = first.weights, second.weights
        smaller, larger = np.minimum.outer(*weights), np.maximum.outer(*weights)
        scores *= np.divide(smaller, larger, out=np.ones_like(larger), where=larger > 0)
    return min(1.0, float(scores[linear_sum_assignment(scores, maximize=True)].sum()) / first.rank)


def paired_models(
    first: Any, second: Any, axes: Sequence[Any] | None, names: tuple[str, str] = ("first", "second")
) -> tuple[CPModel, CPModel]:
    """Return the chosen axes of both, with unit columns, and with the second's labels in the order of the first's."""
    one = with_unit_columns(as_cp_model(names[0], first))
    order = len(one.shape)
    chosen = range(order) if axes is None else [min(axis_number(first, axis, "axes"), order - 1) for axis in axes]
    if not chosen:
        raise ValueError("axes must name at least one axis.")
    other = with_unit_columns(as_cp_model(names[1], _in_order_of(first, second, chosen, names[1])))
    if len(other.shape) != order or any(other.shape[n] != one.shape[n] for n in chosen):
        advice = " If only the samples differ, leave out axis 0." * (axes is None and names[0] == "first")
        raise ValueError(
            f"{names[0]} has shape {one.shape} but {names[1]} has shape {other.shape}; they must agree.{advice}"
        )
    one, other = (CPModel(each.weights, [each.factors[n] for n in dict.fromkeys(chosen)]) for each in (one, other))
    return one, other


def _in_order_of(first: Any, second: Any, chosen: Sequence[int], role: str) -> Any:
    """Return the second model with the first one's order of axes, and of labels on those that are compared."""
    wanted, own, model = model_labels(first), model_labels(second), as_model(role, second)
    if not (wanted and own) or len(wanted) != len(own):
        return model
    is_flat = isinstance(model, ProfileModel)
    names = list(wanted) if set(wanted) == set(own) and not is_flat else [next(iter(own)), *list(wanted)[1:]]
    if set(names) != set(own) and any(map(is_integer, [*wanted, *own])):
        names = list(own)  # An axis that goes by its number contradicts no name.
    if set(names) != set(own):
        raise ValueError(f"The models have the axes {tuple(wanted)} and {tuple(own)}. To go by position, pass model_.")
    axes, places = [list(own).index(name) for name in names], []
    for axis, (name, target) in enumerate(zip(names, wanted.values(), strict=True)):
        labels, is_compared = own[name], (min(axis, 1) if is_flat else axis) in chosen
        places.append(np.arange(model.shape[axes[axis]]))
        if is_compared and target is not None and labels is not None and not are_equal(target, labels):
            places[-1] = places_in(labels, target, name)
            if len(labels) != len(target) or (places[-1] < 0).any():
                raise ValueError(
                    f"The models have other labels on axis {name!r}: {listed(target)} against {listed(labels)}. Leave "
                    "it out of axes in match_components, or pass model_ to go by position."
                )
    if isinstance(model, ProfileModel):
        return ProfileModel(
            model[0][places[0]], model.profiles.transpose(axes)[np.ix_(np.arange(len(model[1])), *places[1:])]
        )
    return model[0], [as_cp_model(role, model).factors[axis][own] for axis, own in zip(axes, places, strict=True)]


def _cosines(first: CPModel, second: CPModel) -> Array:
    return np.array([a.conj().T @ b for a, b in zip(first.factors, second.factors, strict=True)])


def with_unit_columns(model: CPModel) -> CPModel:
    """The weights become the norms of the components."""
    weights, columns = np.abs(model.weights).astype(float), []
    for factor in model.factors:
        peaks = np.abs(factor).max(axis=0).astype(float)  # Divided out first, so that squares cannot overflow.
        factor = factor / np.where(peaks > 0, peaks, 1)
        norms = column_norms(factor)
        weights = weights * peaks * norms
        columns.append(factor / np.where(norms > 0, norms, 1))
    return CPModel(weights, columns)
