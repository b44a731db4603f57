"""Two models, overlaid."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktensor_fusion._fit._labelled_models import shared_columns
from sktensor_fusion.decomposition._tables import FactorTables
from sktensor_fusion.metrics import match_components
from sktensor_fusion.metrics._input import as_cp_model, axis_number, model_labels
from sktensor_fusion.metrics._matching import paired_models, warn_if_samples_differ
from sktensor_fusion.plotting._display import BLUE, RED, Display, plain
from sktensor_fusion.plotting._loadings import describe_axes, draw_columns, plain_factors, share_bottom_axis, units_of
from sktensor_fusion.tensors._labels import Labels, sample_labels
from sktensor_fusion.tensors._places import are_equal, places_in


class ComparisonDisplay(Display):
    """Matched components of two CP models, a row for each pair, with unit columns that are turned the same way.

    Parameters
    ----------
    first, second : dict from axis name to array of shape (size, n_pairs)
    labels : dict from axis name to its labels, optional
    titles : sequence of str, optional
        One for each pair.
    sample_mode : axis name, optional
    units : dict from axis name to str, optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : array of matplotlib Axes, row by row
    """

    def __init__(
        self,
        first: Mapping[Hashable, Any],
        second: Mapping[Hashable, Any],
        labels: Mapping[Hashable, Any] | None = None,
        *,
        titles: Sequence[str] | None = None,
        sample_mode: Hashable = None,
        units: Mapping[Hashable, str] | None = None,
    ) -> None:
        self.first, self.second, self.labels, self.titles, self.sample_mode = first, second, labels, titles, sample_mode
        self.units = units

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        other: Any,
        *,
        axes: Sequence[Any] | None = None,
        names: Sequence[str] = ("First", "Second"),
        kinds: Any = None,
        ax: Any = None,
    ) -> Self:
        """Match the components, and plot each pair with its numbers and its congruence.

        Parameters
        ----------
        estimator, other : fitted CP estimator or CP model
            Components that are left without a partner are not shown.
        axes : sequence of axes, optional
            Those to compare. By default all, or all but the first if the samples differ.
        names, kinds, ax
            As in `plot`.
        """
        shape, own = as_cp_model("estimator", estimator).shape, model_labels(estimator)
        labels: Labels = own if own and len(own) == len(shape) else dict.fromkeys(range(len(shape)))
        if axes is None:
            axes = range(not _have_same_samples(estimator, other), len(shape))
            if 0 in axes:
                warn_if_samples_differ(estimator, other)
        numbers = list(dict.fromkeys(min(axis_number(estimator, axis, "axes"), len(shape) - 1) for axis in axes))
        match, models = match_components(estimator, other, axes=numbers), paired_models(estimator, other, numbers)
        signs, keys = np.where(match.cosines == 0, 1, np.sign(match.cosines)).T, [list(labels)[n] for n in numbers]
        first = {key: factor[:, match.first] for key, factor in zip(keys, models[0].factors, strict=True)}
        second = {key: f[:, match.second] / sign for key, f, sign in zip(keys, models[1].factors, signs, strict=True)}
        titles = [
            f"{_pair_title(_name(estimator, a), _name(other, b))}\ncongruence {c:.3f}"
            for a, b, c in zip(match.first, match.second, match.congruence, strict=True)
        ]
        return cls(
            first, second, labels, titles=titles, sample_mode=next(iter(labels)), units=units_of(estimator)
        ).plot(ax, names=names, kinds=kinds)

    def plot(self, ax: Any = None, *, names: Sequence[str] = ("First", "Second"), kinds: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each panel.
        names : pair of str
            For the legend.
        kinds : dict from axis name to "line", "bar" or "point", optional

        Returns
        -------
        self
        """
        columns = shared_columns([*self.first.values(), *self.second.values()])
        first, labels = plain_factors(self.first, self.labels, columns)
        second = plain_factors(self.second, labels, columns)[0]
        pairs = {name: np.stack([factor, second[name]], axis=-1) for name, factor in first.items()}
        axes = describe_axes({n: len(f) for n, f in pairs.items()}, labels, kinds, self.sample_mode, self.units)
        count = next(iter(pairs.values())).shape[1]
        grid = self._panels(ax, count, [axis.width(2) for axis in axes.values()], 1.6).reshape(count, -1)
        for number, row in enumerate(grid):
            for panel, (name, pair) in zip(row, pairs.items(), strict=True):
                artists = draw_columns(panel, axes[name], pair[:, number], [BLUE, RED], second=True)
            row[0].set_ylabel(plain(self.titles[number]) if self.titles else f"Pair {number}", size="small")
        share_bottom_axis(grid)
        self._legend(ax, artists, list(map(plain, names)))
        return self


def _name(fit: Any, number: int) -> str | int:
    names = fit.component_names_ if isinstance(fit, FactorTables) else None
    return int(number) if names is None else names[number]


def _pair_title(first: str | int, second: str | int) -> str:
    return f"{first}, {second}" if isinstance(first, str) else f"Components {first}, {second}"


def _have_same_samples(first: Any, second: Any) -> bool:
    own, other = (sample_labels(model_labels(each)) for each in (first, second))
    if as_cp_model("estimator", first).shape[0] != as_cp_model("other", second).shape[0]:
        return False
    return own is None or other is None or are_equal(own, other) or bool((places_in(own, other, 0) >= 0).all())
