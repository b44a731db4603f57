"""Warnings of a fitted model that cannot be trusted, each with advice that is worked out from the fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from sktensor_fusion._forms._protocol import InputData
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.decomposition._growth import Growth, find_growth
from sktensor_fusion.exceptions import DegeneracyWarning
from sktensor_fusion.kernels._products import column_norms, khatri_rao_gram
from sktensor_fusion.kernels._unfolding import unfold
from sktensor_fusion.models._block_terms import BlockTermModel, TuckerModel, term_inner_products, tucker_as_cp
from sktensor_fusion.models._cp import CPModel

# A ridge of this share of the relative error adds a few percent at most to the squared error of a sound fit.
_RIDGE_PER_ERROR = 0.025
_LEAST_RIDGE_FOR_GAPS = 1e-6
_LEAST_RIDGE_FOR_CANCELLING = 1e-3
# A ridge on the terms' norms, as `BTD` and `Tucker` have, must be stronger than one on factors to do the same.
_RIDGE_ON_TERMS = 10
# A component that fits nothing but noise still explains more than the variance of one cell.
DEAD_SHARE_OF_A_CELL = 1e-3

_WITHOUT_A_RIDGE = "Lower the rank, add constraints, or use CPD, which has a ridge alpha."


class FittedSet(NamedTuple):
    """One data set, and the model that a user is given for it."""

    data: InputData
    model: CPModel | TuckerModel | BlockTermModel
    relative_error: float
    unit: float
    """The model is in the user's units, which are those of ``data`` times this."""
    name: str | None = None
    """Only if there are several."""
    has_ridge_on_terms: bool = False
    """Whether ``alpha`` weighs the terms' squared norms, and not those of factors."""

    def terms(self) -> list[TuckerModel]:
        """Return the terms of a model that is not CP, in the units of the data and in double precision."""
        assert not isinstance(self.model, CPModel)
        terms = self.model.terms if isinstance(self.model, BlockTermModel) else [self.model]
        return [TuckerModel(_double(core) / self.unit, list(map(_double, factors))) for core, factors in terms]

    def cp_factors(self) -> list[Array]:
        """Return the model as CP factors, in the units of the data and in double precision."""
        if isinstance(self.model, CPModel):
            first, *others = map(_double, self.model.factors)
            return [first * (_double(self.model.weights) / self.unit), *others]
        by_term = [tucker_as_cp(*term, int(np.argmax(term.core.shape))) for term in self.terms()]
        return [np.hstack(columns) for columns in zip(*by_term, strict=True)]

    def inner_products(self) -> Array:
        """Return those of the components, or of the terms."""
        if isinstance(self.model, CPModel):
            return khatri_rao_gram(self.cp_factors()).real
        terms = self.terms()
        return term_inner_products(terms, terms).real

    @property
    def variance(self) -> float:
        """Of a residual at weight 1."""
        return self.relative_error**2 * self.data.sum_of_squares / self.data.n_known

    @property
    def is_exact(self) -> bool:
        return self.relative_error**2 <= math.sqrt(self.data.resolution)

    def advice(self, alpha: float | None, least: float) -> str:
        """Say which ridge, of at least ``least``, is worth a try after ``alpha``."""
        if alpha is None:
            return _WITHOUT_A_RIDGE
        ridge = max(_RIDGE_PER_ERROR * self.relative_error, least)
        if self.has_ridge_on_terms:
            ridge *= _RIDGE_ON_TERMS
        return f"Set alpha={max(ridge, 3 * alpha):.1g}, lower the rank, or add constraints."

    def is_negligible(self, energies: Array) -> Array:
        """Which of these squared norms, of parts of the model, are far below the noise."""
        return energies * self.data.density <= DEAD_SHARE_OF_A_CELL * self.variance


def _double(array: Array) -> Array:
    return array.astype(np.promote_types(array.dtype, float), copy=False)


def warn_if_untrustworthy(sets: Sequence[FittedSet], alpha: float | None, *, is_tuned: bool = False) -> None:
    """Give every warning that a decomposition's model deserves.

    ``alpha`` is None if the estimator has no ridge. If the rank or the ridge ``is_tuned`` on held-out cells, it is no
    news that a component was not needed, and a ridge is as strong as it should be.
    """
    for fitted in sets:
        if warn_if_grown(fitted, alpha):
            continue  # Components that grow in the gaps often cancel too, and one cure serves both.
        if len(fitted.data.shape) > 2 and not (is_tuned and alpha):
            warn_if_cancelling(fitted.inner_products(), fitted.advice(alpha, _LEAST_RIDGE_FOR_CANCELLING))
    if not is_tuned:
        warn_if_dead(sets, alpha)


def warn_if_grown(fitted: FittedSet, alpha: float | None) -> bool:
    """Warn of a model that fits the known cells by growing in the gaps, and tell whether it does."""
    data = fitted.data
    if data.n_known == data.size:
        return False
    axes = range(len(data.shape))
    growth = find_growth(data, fitted.cp_factors(), data.extent(), fitted.variance, axes, is_shrunk=bool(alpha))
    if growth is None:
        return False
    warn_of_growth(growth, fitted.unit, fitted.advice(alpha, _LEAST_RIDGE_FOR_GAPS), fitted.name)
    return True


def warn_of_growth(growth: Growth, unit: float, advice: str, name: str | None = None) -> None:
    subject = "The model" if name is None else f"The model of {name!r}"
    if isinstance(growth.value, complex):
        found = f"a modulus of {abs(growth.value) * unit:.4g}, where they reach {growth.extent.high * unit:.4g}"
    else:
        low, high = (bound * unit for bound in growth.extent)
        found = f"{growth.value * unit:.4g}, where they run from {low:.4g} to {high:.4g}"
    warn(
        f"{subject} is far larger in the gaps than the known cells support: it reaches {found}. "
        f"Neither its values there nor its components can be trusted. {advice}",
        DegeneracyWarning,
    )


def warn_if_dead(sets: Sequence[FittedSet], alpha: float | None) -> None:
    """Warn of components that have vanished from every data set. An exact fit simply had no use for them."""
    if all(fitted.is_exact for fitted in sets):
        return
    if len(sets) == 1 and isinstance(sets[0].model, TuckerModel):
        _warn_of_dead_columns(sets[0], alpha)
        return
    by_set = [fitted.is_negligible(fitted.inner_products().diagonal()) for fitted in sets]
    if len({len(is_dead) for is_dead in by_set}) > 1:  # The sets do not have the same components.
        return
    is_dead = np.all(by_set, axis=0)
    n_alive = int(np.count_nonzero(~is_dead))
    if not is_dead.any():
        return
    lower_rank = f"n_components={n_alive}"
    if isinstance(sets[0].model, BlockTermModel):
        ranks = [term.core.shape for term, is_gone in zip(sets[0].model.terms, is_dead, strict=True) if not is_gone]
        lower_rank += f" and ranks={ranks}"
    warn_of_dead(f"Components {np.flatnonzero(is_dead).tolist()}", lower_rank, n_alive, alpha)


def _warn_of_dead_columns(fitted: FittedSet, alpha: float | None) -> None:
    ((core, factors),) = fitted.terms()
    places, ranks = [], []
    for axis, factor in enumerate(factors):
        sizes = column_norms(factor) * norm(unfold(core, axis), axis=1)
        is_dead = fitted.is_negligible(sizes**2)
        ranks.append(int(np.count_nonzero(~is_dead)))
        if is_dead.any():
            places.append(f"{np.flatnonzero(is_dead).tolist()} of axis {axis}")
    if places:
        warn_of_dead("Components " + " and ".join(places), f"ranks={tuple(ranks)}", min(ranks), alpha)


def warn_of_dead(which: str, lower_rank: str, n_alive: int, alpha: float | None) -> None:
    weaken = f"lower alpha from {alpha:g}" if alpha else "weaken any penalty or constraint"
    if not n_alive:
        message = "All components have vanished, so the model is zero. Check that the constraints allow the signs "
        message += f"of the data. If they do, {weaken}, or raise n_init."
    else:
        message = f"{which} have vanished, so their loadings mean nothing. Set {lower_rank} for the same fit without "
        message += f"them. If they should be there, {weaken}, or raise n_init."
    warn(message, DegeneracyWarning)


def warn_if_degenerate(model: CPModel) -> None:
    warn_if_cancelling(khatri_rao_gram([model.factors[0] * model.weights, *model.factors[1:]]).real)


def warn_if_cancelling(inner: Array, advice: str = "Set alpha=0.001, lower the rank, or add constraints.") -> None:
    """From their inner products, warn of two components that are nearly opposite, or of several far above their sum."""
    energies, total = inner.diagonal(), inner.sum()
    if energies.sum() > 20 * total:
        is_diverging = energies > total / 2
    else:
        apart = energies + energies[:, None]
        together = apart + 2 * inner
        is_diverging = np.any((together < 0.1 * apart) & (apart > 1e-3 * total), axis=0)
    if is_diverging.any():
        warn(
            f"Components {np.flatnonzero(is_diverging).tolist()} diverge and cancel one another, so they cannot be "
            f"interpreted. {advice}",
            DegeneracyWarning,
        )
