"""What all displays share: their panels and their colours."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array

# Okabe and Ito's colours, which stay distinct under colour blindness.
_PALETTE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
BLUE, RED = _PALETTE[:2]


class Display:
    figure_: Any
    axes_: Array

    def _panels(self, ax: Any, rows: int, widths: Sequence[float], height: float, count: int | None = None) -> Array:
        """Return ``count`` panels, row by row: the given ones, or those of a new figure. Sizes are in inches."""
        count = count or rows * len(widths)
        if ax is None:
            figure, grid = optional("matplotlib.pyplot").subplots(
                rows,
                len(widths),
                figsize=(sum(widths), rows * height + 0.6),
                width_ratios=widths,
                layout="constrained",
                squeeze=False,
            )
            for spare in grid.flat[count:]:
                spare.remove()
            panels = grid.ravel()[:count]
        else:
            panels = np.ravel(np.asarray(ax, object))
            if len(panels) != count:
                raise ValueError(f"ax must hold {count} Matplotlib axes; got {len(panels)}.")
            figure = panels[0].figure
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
        self.figure_, self.axes_ = figure, panels
        return panels

    def _wrapped_panels(self, ax: Any, count: int, width: float, height: float) -> Array:
        columns = count if count <= 3 else 2 if count == 4 else 3
        return self._panels(ax, math.ceil(count / columns), [width] * columns, height, count)

    def _legend(self, ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
        """A figure that is not ours may have no room outside its panels."""
        if ax is not None:
            self.axes_[-1].legend(handles, names, frameon=False, fontsize="small")
            return
        columns = min(len(names), max(1, int(self.figure_.get_figwidth() / (0.7 + 0.085 * max(map(len, names))))))
        self.figure_.legend(handles, names, loc="outside upper center", ncols=columns, frameon=False)


def colours(count: int) -> list[Any]:
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return list(optional("matplotlib").colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def plain(text: object) -> str:
    """Keep Matplotlib from reading a label as mathematics."""
    return str(text).replace("$", r"\$")


def axis_title(name: Hashable) -> str:
    return f"Axis {name}" if isinstance(name, int) else plain(name)


def fitted_attribute(estimator: Any, name: str, display: type, needed: str) -> Any:
    if isinstance(estimator, BaseEstimator):
        check_is_fitted(estimator)
    if not hasattr(estimator, name):
        advice = " Pass the step of the pipeline, such as pipeline[-1]." * isinstance(estimator, Pipeline)
        raise ValueError(f"{display.__name__} needs {needed}; got {type(estimator).__name__}.{advice}")
    return getattr(estimator, name)


def component_titles(names: Sequence[Any] | Array | None, count: int, noun: str) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"names must have a name for each of the {count} {noun.lower()}s; got {names!r}.")
    return [
        plain(name) if isinstance(name, str) else f"{noun} {name}"
        for name in (range(count) if names is None else names)
    ]
