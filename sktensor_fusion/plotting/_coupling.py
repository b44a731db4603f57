"""Which data sets of a fusion model share which factors."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktensor_fusion.fusion import Factor, Variable
from sktensor_fusion.plotting._display import BLUE, Display, axis_title, fitted_attribute, plain


class CouplingDisplay(Display):
    """A graph that joins each data set to its factors or variables. Those that are shared are filled.

    Parameters
    ----------
    links : dict from data set to a sequence of (factor, note)
        A note, such as the structures that lie between the two, is written on the line.
    details : dict from data set to str, optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : array of one matplotlib Axes
    """

    def __init__(
        self, links: Mapping[str, Sequence[tuple[Hashable, str]]], details: Mapping[str, str] | None = None
    ) -> None:
        self.links, self.details = links, details

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted `SDF`, with each data set's shape and relative error."""
        errors = fitted_attribute(estimator, "relative_errors_", cls, "a fitted SDF")
        if estimator.model is None:
            links = {name: [(axis, "") for axis in axes] for name, axes in estimator._layout.axes.items()}
        else:
            parts = {name: each._parts() for name, each in estimator.model.factorizations.items()}
            links = {name: [link for role, f in own for link in _variables(f, role)] for name, own in parts.items()}
        shapes = {name: " × ".join(map(str, model.shape)) for name, model in estimator.models_.items()}
        return cls(links, {name: f"{shapes[name]}, error {errors[name]:.2g}" for name in links}).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure, in a new one or on the Axes ``ax``."""
        heights = dict(zip(self.links, _spaced(len(self.links)), strict=True))
        uses: dict[Hashable, dict[str, list[str]]] = {}
        for name, links in self.links.items():
            for factor, note in links:
                uses.setdefault(factor, {}).setdefault(name, []).append(note)
        # Placing each factor level with its data sets keeps the lines from crossing.
        order = sorted(uses, key=lambda factor: -np.mean([heights[name] for name in uses[factor]]))
        (panel,) = self._panels(ax, 1, [6.0], max(0.8 * len(heights), 0.45 * len(uses)))
        box, centred = {"boxstyle": "round,pad=0.45", "linewidth": 1}, {"va": "center", "zorder": 3}
        for factor, height in zip(order, _spaced(len(order)), strict=True):
            is_shared = sum(map(len, uses[factor].values())) > 1
            colours = {"facecolor": BLUE if is_shared else "white", "edgecolor": BLUE if is_shared else "0.5"}
            panel.text(
                1, height, axis_title(factor), color="white" if is_shared else "black", bbox=box | colours, **centred
            )
            for name, notes in uses[factor].items():
                panel.plot(
                    [0, 1], [heights[name], height], color=colours["edgecolor"], linewidth=1.6 if is_shared else 1
                )
                if note := ", ".join([f"×{len(notes)}"] * (len(notes) > 1) + list(filter(None, dict.fromkeys(notes)))):
                    level, backing = (
                        0.72 * heights[name] + 0.28 * height,
                        {"facecolor": "white", "linewidth": 0, "pad": 1},
                    )
                    panel.text(0.28, level, plain(note), ha="center", size="small", bbox=backing, **centred)
        for name, height in heights.items():
            text = "\n".join(filter(None, [plain(name), plain((self.details or {}).get(name, ""))]))
            style = box | {"facecolor": "0.94", "edgecolor": "0.3"}
            panel.text(0, height, text, ha="right", multialignment="center", bbox=style, **centred)
        panel.set(xlim=(-0.05, 1.05), ylim=(0, 1))
        panel.set_axis_off()
        if ax is None:
            self.figure_.get_layout_engine().set(w_pad=0.15)  # The layout does not count the boxes around texts.
        return self


def _spaced(count: int) -> list[float]:
    return [1 - (number + 0.5) / count for number in range(count)]


def _variables(factor: Any, role: str, steps: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """Yield the variables behind a factor, each with the steps that lead from it."""
    if isinstance(factor, Factor):
        yield from _variables(factor.source, role, (*(type(step).__name__ for step in factor.steps), *steps))
    elif isinstance(factor, list | tuple):
        for part in factor:
            yield from _variables(part, role, steps)
    elif isinstance(factor, Variable) or (
        isinstance(factor, str) and not (role.endswith("core") and factor.startswith("free"))
    ):
        yield getattr(factor, "name", str(factor)), " → ".join(steps)
