"""Drawing columns of numbers along an axis of a tensor, in the way that suits its labels."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sktensor_fusion._estimator._base import TensorEstimator
from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_instance
from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import check_option
from sktensor_fusion.plotting._display import axis_title, plain
from sktensor_fusion.tensors._arguments import Index, arranged
from sktensor_fusion.tensors._labels import Labels, as_label_array, labels_of, sample_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMES = 40


def _short(label: object) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label).removesuffix(" 00:00:00")


class DrawnAxis(NamedTuple):
    name: Hashable
    size: int
    labels: Array | None
    kind: str
    units: str | None = None

    @property
    def is_named(self) -> bool:
        return self.labels is not None and self.labels.dtype.kind not in "iufM"

    @property
    def is_to_scale(self) -> bool:
        return self.labels is not None and not self.is_named and self.kind != "bar"

    @property
    def positions(self) -> Array:
        return np.asarray(self.labels) if self.is_to_scale else np.arange(self.size)

    def names(self) -> list[str]:
        labels: Any = np.arange(self.size) if self.labels is None else self.labels
        if labels.dtype.kind == "M":
            return np.datetime_as_string(labels, "auto").tolist()
        return [f"{label:g}" if isinstance(label, float) else plain(_short(label)) for label in labels]

    def width(self, count: int) -> float:
        """Return the inches that ``count`` columns need."""
        return float(np.clip(0.8 + self.size * max(0.16, 0.06 * count), 2.8, 7)) if self.kind == "bar" else 3.2


def describe_axes(
    sizes: Mapping[Hashable, int],
    labels: Mapping[Hashable, Any],
    kinds: Any,
    samples: Hashable,
    units: Mapping[Hashable, str] | None = None,
) -> dict[Hashable, DrawnAxis]:
    """``samples`` names the sample axis, which has no order unless its labels are times or measurements."""
    kinds = {} if kinds is None else kinds
    if isinstance(kinds, Mapping):  # An axis with a name can still be given by its number.
        by_number = dict(enumerate(sizes))
        kinds = {key if key in sizes else by_number.get(key, key): kind for key, kind in kinds.items()}
    if not isinstance(kinds, Mapping) or not set(kinds) <= set(sizes):
        raise ValueError(f"kinds must be a dict with keys among {list(sizes)}; got {kinds!r}.")
    axes = {}
    for name, size in sizes.items():
        own = None if labels.get(name) is None else _as_drawn(labels[name])
        axis = DrawnAxis(name, size, own, "line", (units or {}).get(name))
        is_numbered = axis.labels is None or axis.labels.dtype.kind in "iu"
        is_in_time = own is not None and all(map(_is_other_time, own))
        if (axis.is_named and not is_in_time) or (name == samples and is_numbered) or size == 1:
            axis = axis._replace(kind="bar" if size <= _MAX_NAMES else "point")
        check_option(f"kinds[{name!r}]", kinds.get(name, axis.kind), ("line", "bar", "point"))
        axes[name] = axis._replace(kind=kinds.get(name, axis.kind))
    return axes


def _is_other_time(label: object) -> bool:
    """Recognise a time that Matplotlib cannot place, which is drawn in its order and marked by name."""
    return is_instance(label, "cftime", "datetime") or is_instance(label, "pandas", "Period")


def _as_drawn(labels: Any) -> Array:
    """Dates with or without a time zone are placed by their clock time, and durations in hours."""
    labels = as_label_array(labels)
    if labels.dtype == object and all(isinstance(label, Real | Decimal) for label in labels):
        return labels.astype(float)
    if labels.dtype == object and all(isinstance(label, datetime.date) for label in labels):
        return np.array(
            [each.replace(tzinfo=None) if isinstance(each, datetime.datetime) else each for each in labels], "M8[us]"
        )
    return labels / np.timedelta64(1, "h") if labels.dtype.kind == "m" else labels


def draw_columns(
    panel: "Axes", axis: DrawnAxis, columns: Array, colours: Sequence[Any], second: bool = False
) -> list[object]:
    """Return an artist for each column. With ``second``, the last column is drawn so that it hides no other."""
    values, x, count = np.abs(columns) if np.iscomplexobj(columns) else columns, axis.positions, columns.shape[1]
    artists: list[object] = []
    order = np.argsort(x, kind="stable")
    for number, (column, colour) in enumerate(zip(values.T, colours, strict=True)):
        is_over = second and number == count - 1
        if axis.kind == "bar":
            artists.append(panel.bar(x + 0.8 * ((number + 0.5) / count - 0.5), column, 0.8 / count, color=colour))
        elif axis.kind == "point":
            size = 4 if axis.size < 150 else 2.5
            artists += panel.plot(x, column, "x" if is_over else "o", color=colour, markersize=size, alpha=0.8)
        else:
            line, marker = "--" if is_over else "-", "o" if axis.size <= 15 else None
            artists += panel.plot(
                x[order], column[order], color=colour, linewidth=1.5, markersize=3.5, ls=line, marker=marker
            )
    if axis.is_to_scale and x.dtype.kind != "M" and axis.size > 3 and 0 < x.min() < np.median(x) < x.max() / 10:
        panel.set_xscale("log")  # As for a dilution series.
    if values.min() < 0 < values.max() or axis.kind == "bar":
        panel.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    panel.ticklabel_format(axis="y", style="sci", scilimits=(-3, 4), useOffset=False, useMathText=True)
    mark_axis(panel.xaxis, axis, axis.width(count))
    return artists


def mark_axis(ruler: Any, axis: DrawnAxis, inches: float | None = None) -> None:
    """``inches`` is the room for names side by side, if they are along the bottom."""
    ruler.set_label_text(axis_title(axis.name) + (f" ({plain(axis.units)})" if axis.units else ""))
    if not axis.is_to_scale and axis.labels is not None:
        room = _MAX_NAMES if axis.kind == "bar" and inches else 8 if inches else 12
        step, names = -(-axis.size // (room if axis.is_named or axis.size <= room else 6)), axis.names()
        is_crowded = inches is not None and len(names[::step]) * (max(map(len, names)) + 1) * 0.075 > inches - 0.6
        style = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        ruler.set_ticks(
            np.arange(axis.size)[::step], names[::step], fontsize="small" if is_crowded or not inches else None, **style
        )
    elif axis.positions.dtype.kind == "M":
        dates = optional("matplotlib.dates")
        ruler.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
        ruler.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis.positions.dtype.kind in "iu" and ruler.get_scale() == "linear":
        ruler.set_major_locator(optional("matplotlib.ticker").MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def share_bottom_axis(grid: Array) -> None:
    """Label only the last row."""
    grid.flat[0].figure.align_ylabels(list(grid.flat))
    for panel in grid[:-1].flat:
        panel.set_xlabel("")
        panel.tick_params(labelbottom=False)
        panel.xaxis.get_offset_text().set_visible(False)


def units_of(estimator: Any) -> dict[Hashable, str]:
    notes = estimator._axis_notes if isinstance(estimator, TensorEstimator) else {}
    return {axis: note.units for axis, note in notes.items() if note.units}


def plain_factors(
    factors: Mapping[Hashable, Any], labels: Mapping[Hashable, Any] | None, components: Index | None
) -> tuple[dict[Hashable, Array], Labels]:
    """Return the factors as arrays, in the order of ``labels``. An axis that is not in those has its table's own."""
    arrays, found = {}, {}
    for name, factor in factors.items():
        given = (labels or {}).get(name)
        found[name] = sample_labels(labels_of(factor)) if given is None else as_label_array(given)
        arrays[name] = as_floating(
            "factors", arranged(f"The factor {name!r}", factor, Index(name, found[name]), components)
        )
    return arrays, found
