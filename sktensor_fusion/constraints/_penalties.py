"""Penalties."""

import math

import scipy.sparse

from sktensor_fusion._validation import check_integer, check_number
from sktensor_fusion.constraints._base import AxisRules, Constraint


class PenaltyConstraint(Constraint):
    strength: float
    _is_real_only = False


class L2(PenaltyConstraint):
    """A penalty on the squares of one factor's entries, for `SDF`. The CP estimators have ``alpha`` instead.

    Parameters
    ----------
    strength : float, default=1e-3
    """

    def __init__(self, strength: float = 1e-3) -> None:
        self.strength = strength
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_number("L2's strength", self.strength)

    def _restrict(self, rules: AxisRules) -> None:
        raise ValueError("another axis could cancel L2 on this one; set alpha instead, or use SDF")


class L1(PenaltyConstraint):
    """A penalty on absolute values, which sets small entries to exactly zero.

    Parameters
    ----------
    strength : float, default=0.1
        The soft threshold, as a share of the root-mean-square norm of the data's slices along this axis.
        It does not depend on the data's units or size.
    """

    def __init__(self, strength: float = 0.1) -> None:
        self.strength = strength
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_number("L1's strength", self.strength)

    def _restrict(self, rules: AxisRules) -> None:
        rules.l1 += self.strength


class Smooth(PenaltyConstraint):
    """A penalty on the squared differences along each column. It also bridges indices with no data.

    Parameters
    ----------
    strength : float, default=1.0
        The parameter of a Whittaker smoother: features narrower than about ``strength ** (1 / (2 * order))``
        indices are flattened. It does not depend on the data's units.
    order : int, default=2
        1 penalises slope, 2 curvature.
    """

    def __init__(self, strength: float = 1.0, order: int = 2) -> None:
        self.strength = strength
        self.order = order
        self._check_parameters()

    def _check_parameters(self) -> None:
        check_number("Smooth's strength", self.strength)
        check_integer("Smooth's order", self.order)

    @property
    def _follows_order(self) -> bool:
        return True

    def _restrict(self, rules: AxisRules) -> None:
        if rules.size <= self.order or not self.strength:
            return
        offsets = range(self.order + 1)
        stencil = [(-1.0) ** k * math.comb(self.order, k) for k in offsets]
        difference = scipy.sparse.diags_array(stencil, offsets=offsets, shape=(rules.size - self.order, rules.size))
        roughness = (self.strength * difference.T @ difference).tocsr()
        rules.roughness = roughness if rules.roughness is None else rules.roughness + roughness
