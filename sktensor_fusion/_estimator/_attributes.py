"""Fitted state, as typed records whose fields become the estimator's attributes.

A fit builds a few of these, and `TensorEstimator._commit` sets them all at once.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._optimize._restarts import Runs
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.tensors._arguments import Index
from sktensor_fusion.tensors._labels import AxisNote, Labels, replaced


@dataclass(frozen=True)
class Attributes:
    def by_name(self) -> dict[str, object]:
        return dict(vars(self))


@dataclass(frozen=True)
class InputAttributes(Attributes):
    """What is remembered of a tensor, so that new data can be checked against it."""

    n_features_in_: int
    sample_shape_: Shape
    axis_labels_: Labels | None
    _axis_notes: Mapping[Hashable, AxisNote]
    feature_names_in_: Array | None = None

    def by_name(self) -> dict[str, object]:
        fields = super().by_name()
        if self.feature_names_in_ is None:  # scikit-learn asks whether the attribute exists.
            del fields["feature_names_in_"]
        return fields

    def with_samples(self, samples: Array | None) -> Self:
        return replace(self, axis_labels_=replaced(self.axis_labels_, 0, samples))


@dataclass(frozen=True)
class ComponentNames(Attributes):
    component_names_: Array | None

    def by_name(self) -> dict[str, object]:
        return {} if self.component_names_ is None else super().by_name()  # The class itself says None.

    @classmethod
    def of(cls, components: Index | None) -> Self:
        return cls(None if components is None else components.labels)


@dataclass(frozen=True)
class Progress(Attributes):
    loss_curve_: Array
    n_iter_: int
    converged_: bool

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(np.array(run.losses), len(run.losses), bool(run.converged))


@dataclass(frozen=True)
class Restarts(Attributes):
    run_losses_: Array
    run_agreement_: Array


@dataclass(frozen=True)
class Method(Attributes):
    solver_: str
    init_: str


class RunReport(NamedTuple):
    progress: Progress
    restarts: Restarts
    method: Method

    @classmethod
    def of(cls, runs: Runs, solver: str, loss: float, agreement: Callable[[Run, Run], float]) -> "RunReport":
        """``loss`` is that of the best run after its closing solve, which rounding must not lift above another's."""
        best = runs.best
        losses = [loss if each is best else max(each.run.loss, loss) for each in runs.outcomes]
        agreements = [1.0 if each is best else agreement(best.run, each.run) for each in runs.outcomes]
        progress = Progress.of(best.run._replace(losses=[*best.run.losses[:-1], loss]))
        return cls(progress, Restarts(np.array(losses), np.array(agreements)), Method(solver, best.start.name))
