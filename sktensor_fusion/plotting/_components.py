"""The components of a model, axis by axis."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktensor_fusion._fit._labelled_models import shared_columns
from sktensor_fusion._typing import Array
from sktensor_fusion.plotting._display import Display, colours, component_titles, fitted_attribute
from sktensor_fusion.plotting._loadings import describe_axes, draw_columns, plain_factors, share_bottom_axis, units_of


class ComponentsDisplay(Display):
    """The columns of each factor: lines along ordered axes, and bars along named ones, or points if there are many.

    Complex columns are shown by their moduli. Components count from 0, as in ``factors_``.

    Parameters
    ----------
    factors : dict from axis name to array of shape (size, n_components)
    labels : dict from axis name to its labels, optional
    sample_mode : axis name, optional
        Its indices are taken to have no order, unless their labels are times or floats.
    names : sequence of str, optional
        Of the components. By default, the columns of factors that are data frames.
    units : dict from axis name to str, optional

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
        self,
        factors: Mapping[Hashable, Any],
        labels: Mapping[Hashable, Any] | None = None,
        *,
        sample_mode: Hashable = None,
        names: Sequence[str] | None = None,
        units: Mapping[Hashable, str] | None = None,
    ) -> None:
        self.factors, self.labels, self.sample_mode = factors, labels, sample_mode
        self.names, self.units = names, units

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        components: Sequence[int | str] | None = None,
        separate: bool = False,
        kinds: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted decomposition or `LSCPD`. The other parameters are those of `plot`.

        A profile of `ReceptorModel` is shown along each of its axes as the sum over the others.
        """
        factors, labels, samples = factors_by_axis(estimator, cls)
        names = estimator._column_names(0, max(factor.shape[1] for factor in factors.values()))
        if len({factor.shape[1] for factor in factors.values()}) > 1:  # Then a colour is not one component's.
            names = None
        return cls(factors, labels, sample_mode=samples, names=names, units=units_of(estimator)).plot(
            ax, components=components, separate=separate, kinds=kinds
        )

    def plot(
        self,
        ax: Any = None,
        *,
        components: Sequence[int | str] | None = None,
        separate: bool = False,
        kinds: Any = None,
    ) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each panel. By default there is a new figure.
        components : sequence of int or names, optional
            Those to show; by default all.
        separate : bool, default=False
            Give each component a row of its own.
        kinds : dict from axis name to "line", "bar" or "point", optional

        Returns
        -------
        self
        """
        if not isinstance(self.factors, Mapping):
            raise ValueError("factors must be a dict from the name of each axis to its factor.")
        columns = shared_columns(list(self.factors.values()))
        factors, labels = plain_factors(self.factors, self.labels, columns)
        rank = max(factor.shape[1] for factor in factors.values())
        names = list(next(each for each in (self.names, columns and columns.labels, range(rank)) if each is not None))
        titles = component_titles(names, rank, "Component")
        asked = range(rank) if components is None else np.ravel(np.array(components, object))
        chosen: list[int] = [names.index(each) if isinstance(each, str) and each in names else each for each in asked]
        if not chosen or not set(chosen) <= set(range(rank)):
            raise ValueError(f"components must be numbers from 0 to {rank - 1}, or their names; got {components!r}.")
        axes = describe_axes({n: len(f) for n, f in factors.items()}, labels, kinds, self.sample_mode, self.units)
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
                row[0].set_ylabel(titles[numbers[0]])
        share_bottom_axis(grid)
        if not separate:
            self._legend(ax, [artists[number] for number in chosen], [titles[number] for number in chosen])
        return self


def factors_by_axis(estimator: Any, display: type) -> tuple[dict[Hashable, Array], dict[Hashable, Any], Any]:
    """Return the factors, their labels, and the name of the sample axis if it has a factor."""
    fitted_attribute(estimator, "factors_", display, "a fitted decomposition")
    found = estimator._drawn_factors()
    factors, labels = ({name: pair[part] for name, pair in found.items()} for part in (0, 1))
    return factors, labels, estimator._sample_mode()
