"""Outliers: leverage against residual."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_integer
from sktensor_fusion.metrics import slice_leverage, slice_residuals
from sktensor_fusion.metrics._input import axis_number, model_labels
from sktensor_fusion.plotting._display import BLUE, RED, Display
from sktensor_fusion.plotting._loadings import describe_axes
from sktensor_fusion.tensors._arguments import Index, arranged
from sktensor_fusion.tensors._labels import as_label_array, labels_of, sample_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LeverageDisplay(Display):
    """A point for each index of an axis. One far right steers the model; one far up is not described by it.

    The dashed lines are rules of thumb: three times the mean leverage, and three robust deviations above the median
    residual. The points furthest beyond them are named.

    Parameters
    ----------
    leverage, residuals : arrays of shape (size,)
    labels : array of shape (size,), optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : array of one matplotlib Axes
    outliers_ : array of int
        The indices beyond either line, the furthest on each first.
    """

    def __init__(self, leverage: Any, residuals: Any, labels: Any = None) -> None:
        self.leverage, self.residuals, self.labels = leverage, residuals, labels

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, axis: Any = 0, max_names: int = 5, ax: Any = None) -> Self:
        """Plot `slice_leverage` against `slice_residuals` on ``axis``, for a fitted decomposition and its data."""
        residuals, known = slice_residuals(estimator, X, axis), model_labels(estimator) or labels_of(X)
        axis = axis_number(estimator, axis, X=X)
        labels = list(known.values())[axis] if known else None
        return cls(slice_leverage(estimator, axis), residuals, labels).plot(ax, max_names=max_names)

    def plot(self, ax: Any = None, *, max_names: int = 5) -> Self:
        """Draw the figure, in a new one or on the Axes ``ax``, and name at most ``max_names`` points."""
        check_integer("max_names", max_names, minimum=0)
        own = (sample_labels(labels_of(each)) for each in (self.leverage, self.residuals))
        labels = next((as_label_array(each) for each in (self.labels, *own) if each is not None), None)
        x = as_floating("leverage", arranged("leverage", self.leverage, Index(0, labels)))
        y = as_floating("residuals", arranged("residuals", self.residuals, Index(0, labels)))
        (panel,) = self._panels(ax, 1, [4.5], 2.9)
        centre = np.nanmedian(y)
        limits = 3 * x.mean(), centre + 3 * 1.4826 * np.nanmedian(np.abs(y - centre))
        excess = np.fmax(x / (limits[0] or 1), y / (limits[1] or 1))
        places = np.minimum(
            *(
                np.argsort(np.argsort(-each, kind="stable")) + len(x) * ~(each > limit)
                for each, limit in zip((x, y), limits, strict=True)
            )
        )
        self.outliers_ = np.lexsort((-excess, places))[: np.count_nonzero(excess > 1)]
        panel.scatter(x, y, 18, np.where(excess > 1, RED, BLUE), alpha=0.8, linewidths=0)
        style = {"color": "0.6", "linestyle": "--", "linewidth": 0.8, "zorder": 0}
        panel.axhline(limits[1], **style)
        if limits[0] < 1:
            panel.axvline(limits[0], **style)
        panel.margins(0.08)
        panel.set(xlabel="Leverage", ylabel="Root-mean-square residual", xlim=(0, None), ylim=(0, None))
        panel.locator_params(axis="x", nbins=5)
        names, named = describe_axes({0: len(x)}, {0: labels}, None, None)[0].names(), self.outliers_[:max_names]
        _name_points(panel, [names[index] for index in named], np.column_stack([x, y])[named])
        return self


def _name_points(panel: "Axes", names: list[str], points: Array) -> None:
    """Put each name at the first corner of its point where it stays inside and covers no other name, if any."""
    taken: list[Any] = []
    for name, point in zip(names, points, strict=True):
        note, frame = panel.annotate(name, point, (0, 0), textcoords="offset points", size="small"), panel.bbox
        for right, up in (1, 1), (-1, 1), (1, -1), (-1, -1):
            note.set(
                position=(4 * right, 3 * up), ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top"
            )
            box = note.get_window_extent()
            if frame.x0 <= box.x0 and box.x1 <= frame.x1 and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            note.remove()
