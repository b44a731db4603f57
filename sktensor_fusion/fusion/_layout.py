"""What is remembered of coupled training data, so that new data can be checked against it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from sktensor_fusion._typing import Shape
from sktensor_fusion.tensors._coupled import CoupledData, Lineage, as_coupled, is_coupled
from sktensor_fusion.tensors._labels import Labels


class CoupledLayout(NamedTuple):
    axes: dict[str, tuple[Hashable, ...]]
    shapes: dict[str, Shape]
    sample_mode: Hashable
    lineage: Lineage
    """Which samples were the training ones."""
    is_one_tensor: bool
    """Whether the user passed a plain tensor, which was then wrapped."""

    @classmethod
    def of(cls, data: CoupledData, is_one_tensor: bool) -> "CoupledLayout":
        shapes = {name: tensor.shape for name, tensor in data._tensors.items()}
        return cls(data.axes, shapes, data.sample_mode, data._lineage, is_one_tensor)

    def aligned(self, X: Any, labels: Labels) -> CoupledData:
        """Check new data against the training data, which had these labels, and put it in the same order."""
        if not is_coupled(X):
            raise ValueError(
                f"SDF was fitted on the data sets {list(self.axes)}, so X must be CoupledData with some of them."
            )
        mode = self.sample_mode
        if mode not in X.sizes:
            raise ValueError(f"No data set of X has the sample axis {mode!r}.")
        data = as_coupled(X, mode)._aligned(self.axes, mode, labels)._referring_to(self.lineage, labels[mode])
        for name, axes in data.axes.items():
            found, expected = data._tensors[name].shape, list(self.shapes[name])
            if mode in axes:
                expected[axes.index(mode)] = len(data)
            if found != tuple(expected):
                raise ValueError(f"Data set {name!r} has shape {found}, but {tuple(expected)} is needed.")
        return data
