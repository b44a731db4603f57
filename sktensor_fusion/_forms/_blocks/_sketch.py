"""Leading subspaces of all axes at once, from a few passes in which only factor-sized arrays travel.

The Gram matrix of an unfolding couples blocks that lie along its axis. An MTTKRP does not, and with random columns from
the other axes' subspaces it is a sketch of the matrix whose singular vectors orthogonal iteration would take.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sktensor_fusion._forms._blocks import _work
from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors, Shape
from sktensor_fusion.kernels._products import without
from sktensor_fusion.tensors._container import Span

_ROUNDS, _OVERSAMPLING = 3, 3


def sketched_bases(total: Callable[..., Any], shape: Shape, count: int, whole_axes: Sequence[int]) -> list[Array]:
    """Return a little over ``count`` orthonormal columns for each axis, the leading ones first.

    With few known cells a first sketch shows only noise. So the ``whole_axes``, which no block cuts, begin from the
    blocks' own subspaces.
    """
    rng, axes, width = np.random.default_rng(0), range(len(shape)), 2 * (count + _OVERSAMPLING)
    sizes = [min(count + _OVERSAMPLING, size, max(math.prod(without(shape, n)), count)) for n, size in enumerate(shape)]
    columns, bases = [rng.standard_normal((size, width)) for size in shape], {}

    def adopt(chosen: Sequence[int], sketches: Factors) -> None:
        for axis, sketch in zip(chosen, sketches, strict=True):
            left, values, _ = np.linalg.svd(sketch, full_matrices=False)
            bases[axis] = left[:, : sizes[axis]]
            # Even weights would drown weak data in the spare directions, and the singular values would lose them.
            gains = np.sqrt(values[: sizes[axis]] / (values[0] or 1)) + 1e-3
            columns[axis] = bases[axis] * gains @ rng.standard_normal((sizes[axis], width))

    if whole_axes:
        probes = [columns[axis] if axis in whole_axes else None for axis in axes]
        adopt(whole_axes, total(partial(_own_subspaces, count), probes))
    for _ in range(_ROUNDS):
        chosen = [axis for axis in axes if axis not in bases] or list(axes)
        adopt(chosen, total(partial(_work.mttkrps, chosen), columns))
    return [bases[axis] for axis in axes]


def _own_subspaces(count: int, span: Span, probes: Sequence[Array | None], form: TensorData) -> list[Array]:
    """Project each probe on the block's subspace, which then counts by the block's sum of squares."""
    rng, found = np.random.default_rng(0), []
    for axis, probe in enumerate(probes):
        if probe is not None:
            basis = form.subspace(axis, count, rng) if form.sum_of_squares else probe[:, :0]
            found.append(form.sum_of_squares * basis @ (basis.conj().T @ probe))
    return found
