"""The components of a model, axis by axis."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.plotting._display import Display, colours, fitted_attribute
from sktensor_fusion.plotting._loadings import describe_axes, draw_columns, share_bottom_axis


class ComponentsDisplay(Display):
    """The columns of each factor: lines along ordered axes, and bars along named ones, or points if there are many.

    Complex columns are shown by their moduli. Components count from 0, as in ``factors_``.

    Parameters
    ----------
    factors : dict from axis name to array of shape (size, n_components)
    labels : dict from axis name to its labels, optional
    sample_mode : axis name, optional
        Its indices are taken to have no order, unless their labels are times or floats.

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : array of matplotlib Axes, row by row

    Examples
    --------
    >>> from sktensor_fusion import CPD
    >>> from sktensor_fusion.datasets import make_cp
    >>> display = ComponentsDisplay.from_estimator(CPD(2).fit(make_cp((20, 15, 10), 2, random_state=0)[0]))
    >>> len(display.axes_)
    3
    """

    def __init__(
        self, factors: Mapping[Any, Any], labels: Mapping[Any, Any] | None = None, *, sample_mode: Any = None
    ) -> None:
        self.factors, self.labels, self.sample_mode = factors, labels, sample_mode

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        components: Sequence[int] | None = None,
        separate: bool = False,
        kinds: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted decomposition or `LSCPD`. The other parameters are those of `plot`.

        A profile of `ReceptorModel` is shown along each of its axes as the sum over the others.
        """
        factors, labels, samples = factors_by_axis(estimator, cls)
        return cls(factors, labels, sample_mode=samples).plot(ax, components=components, separate=separate, kinds=kinds)

    def plot(
        self, ax: Any = None, *, components: Sequence[int] | None = None, separate: bool = False, kinds: Any = None
    ) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each panel. By default there is a new figure.
        components : sequence of int, optional
            Those to show; by default all.
        separate : bool, default=False
            Give each component a row of its own.
        kinds : dict from axis name to "line", "bar" or "point", optional

        Returns
        -------
        self
        """
        factors = {name: np.asarray(factor) for name, factor in self.factors.items()}
        rank = max(factor.shape[1] for factor in factors.values())
        chosen: list[int] = list(range(rank)) if components is None else np.ravel(components).tolist()
        if not chosen or not set(chosen) <= set(range(rank)):
            raise ValueError(f"components must be numbers from 0 to {rank - 1}; got {components!r}.")
        axes = describe_axes({n: len(f) for n, f in factors.items()}, self.labels or {}, kinds, self.sample_mode)
        rows, palette = [[number] for number in chosen] if separate else [chosen], colours(rank)
        widths = [axis.width(len(rows[0])) for axis in axes.values()]
        if separate or len(axes) <= 3:
            panels = self._panels(ax, len(rows), widths, 1.5 if separate else 2.7)
        else:
            panels = self._wrapped_panels(ax, len(axes), max(widths), 2.7)
        grid = panels.reshape(len(rows), -1)
        artists: dict[int, Any] = {}
        for row, numbers in zip(grid, rows, strict=True):
            for panel, (name, factor) in zip(row, factors.items(), strict=True):
                if own := [number for number in numbers if number < factor.shape[1]]:
                    drawn = draw_columns(panel, axes[name], factor[:, own], [palette[number] for number in own])
                    artists |= dict(zip(own, drawn, strict=True))
                if not separate and (panel is row[0] or panel.get_subplotspec().is_first_col()):
                    panel.set_ylabel("|Loading|" if np.iscomplexobj(factor) else "Loading")
            if separate:
                row[0].set_ylabel(f"Component {numbers[0]}")
        share_bottom_axis(grid)
        if not separate:
            self._legend(ax, [artists[number] for number in chosen], [f"Component {number}" for number in chosen])
        return self


def factors_by_axis(estimator: Any, display: type) -> tuple[dict[Any, Array], dict[Any, Any], Any]:
    """Return the factors, their labels, and the name of the sample axis if it has a factor."""
    fitted_attribute(estimator, "factors_", display, "a fitted decomposition")
    found = estimator._drawn_factors()
    factors, labels = ({name: pair[part] for name, pair in found.items()} for part in (0, 1))
    return factors, labels, estimator._sample_mode()
