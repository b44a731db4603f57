"""Block terms and source profiles, whose patterns are more than one column for each axis."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion.kernels._products import peak_phase
from sktensor_fusion.metrics._input import model_labels
from sktensor_fusion.models import BlockTermModel, ProfileModel, TuckerModel
from sktensor_fusion.plotting._display import Display, colours, component_titles, fitted_attribute
from sktensor_fusion.plotting._loadings import (
    DrawnAxis,
    describe_axes,
    draw_columns,
    mark_axis,
    share_bottom_axis,
    units_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels = dict[tuple[int, ...], Array]
"""From one axis to its columns, or from two axes to a matrix."""


class ProfileDisplay(Display):
    """A row for each block term or source: its scores, and its pattern.

    A pattern over two axes is an image. Otherwise each axis has a panel, with the term's columns or the profile's sum
    over the other axes. Complex values are shown by their moduli.

    Parameters
    ----------
    model : BlockTermModel or ProfileModel
    labels : dict from each axis name to its labels or None, optional
    units : dict from axis name to str, optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : array of matplotlib Axes, row by row
    """

    def __init__(
        self, model: Any, labels: Mapping[Hashable, Any] | None = None, *, units: Mapping[Hashable, str] | None = None
    ) -> None:
        self.model, self.labels, self.units = model, labels, units

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, names: Sequence[str] | None = None, kinds: Any = None, ax: Any = None
    ) -> Self:
        """Plot a fitted `BTD` or `ReceptorModel`. The other parameters are those of `plot`."""
        model = fitted_attribute(estimator, "model_", cls, "a fitted BTD or ReceptorModel")
        labels = model_labels(estimator)
        names = getattr(estimator, "component_names_", None) if names is None else names
        return cls(model, labels, units=units_of(estimator)).plot(ax, names=names, kinds=kinds)

    def plot(self, ax: Any = None, *, names: Sequence[str] | None = None, kinds: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each panel.
        names : sequence of str, optional
            One for each term or source.
        kinds : dict from axis name to "line", "bar" or "point", optional

        Returns
        -------
        self
        """
        if isinstance(self.model, ProfileModel):
            rows, noun = [_of_source(*pair) for pair in zip(self.model[0].T, self.model[1], strict=True)], "Source"
        elif isinstance(self.model, BlockTermModel):
            wide = tuple(np.flatnonzero(np.max([term.core.shape for term in self.model.terms], axis=0) > 1).tolist())
            rows, noun = [_of_term(term, wide) for term in self.model.terms], "Term"
        else:
            raise ValueError("ProfileDisplay is for BTD and ReceptorModel; for other models, use ComponentsDisplay.")
        titles = component_titles(names, len(rows), noun)
        labels = self.labels or dict.fromkeys(range(len(self.model.shape)))
        sizes = dict(zip(labels, self.model.shape, strict=True))
        axes = list(describe_axes(sizes, labels, kinds, next(iter(labels)), self.units).values())
        widths = [axes[key[0]].width(1) + 0.4 if len(key) == 1 else 4.6 for key in rows[0]]
        grid, palette = self._panels(ax, len(rows), widths, 1.8).reshape(len(rows), -1), colours(len(rows))
        for number, (row, panels) in enumerate(zip(grid, rows, strict=True)):
            for panel, (key, values) in zip(row, panels.items(), strict=True):
                if len(key) == 2:
                    _draw_image(panel, values, axes[key[0]], axes[key[1]])
                else:
                    draw_columns(
                        panel,
                        axes[key[0]],
                        values,
                        colours(values.shape[1]) if values.shape[1] > 1 else [palette[number]],
                    )
            row[0].set_ylabel(titles[number])
        share_bottom_axis(grid)
        return self


def _of_source(contributions: Array, profile: Array) -> Panels:
    if profile.ndim == 2:
        return {(0,): contributions[:, None], (1, 2): profile}
    sums = (np.moveaxis(profile, axis, 0).reshape(size, -1).sum(axis=1) for axis, size in enumerate(profile.shape))
    return {(axis,): column[:, None] for axis, column in enumerate([contributions, *sums])}


def _of_term(term: TuckerModel, wide: tuple[int, ...]) -> Panels:
    """``wide`` are the axes on which some term has several columns."""
    core, factors = term
    if len(wide) != 2 or core.ndim == 2:
        return {(axis,): factor for axis, factor in enumerate(factors)}
    pattern = factors[wide[0]] @ core.reshape(core.shape[wide[0]], -1) @ factors[wide[1]].T
    panels: Panels = {(axis,): factor for axis, factor in enumerate(factors) if axis not in wide}
    first, phase = next(iter(panels)), peak_phase(pattern.reshape(-1, 1))
    return panels | {first: panels[first] * phase, wide: pattern / phase}


def _draw_image(panel: "Axes", values: Array, first: DrawnAxis, second: DrawnAxis) -> None:
    """The longer axis lies along the bottom."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    (across, up), values = ((first, second), values.T) if first.size > second.size else ((second, first), values)
    across, up = (each._replace(kind="bar" if each.is_named or each.size <= 12 else "line") for each in (across, up))
    peak, is_signed = np.abs(values).max() or 1, values.min() < 0
    columns, rows = np.argsort(across.positions), np.argsort(up.positions)
    mesh = panel.pcolormesh(
        across.positions[columns],
        up.positions[rows],
        values[np.ix_(rows, columns)],
        cmap="RdBu_r" if is_signed else "Blues",
        vmin=-peak * is_signed,
        vmax=peak,
        rasterized=True,
    )
    panel.figure.colorbar(mesh, ax=panel, pad=0.02, aspect=12).outline.set_visible(False)
    mark_axis(panel.xaxis, across, 3.8)
    mark_axis(panel.yaxis, up)
