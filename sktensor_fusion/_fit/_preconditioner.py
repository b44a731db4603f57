"""A block-Jacobi preconditioner for coupled and structured problems, with one local Gramian per variable.

A variable's local Gramian sums what every term that uses it contributes, carried back through any structures.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sktensor_fusion._optimize._objective import Operator
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.constraints._graph import Graph, Node, Values, matrix_shape
from sktensor_fusion.kernels._products import squared_magnitude
from sktensor_fusion.models._maps import LocalGramian

_MAX_EXPLICIT = 200
_PROBES = 8

Uses = Sequence[tuple[Node, LocalGramian]]


class VariableGramian(NamedTuple):
    diagonal: Array
    inverse: Callable[[float], Operator]
    """From a damping to the inverse of the damped Gramian."""


def variable_gramians(
    graph: Graph, values: Values, uses: Uses, given: Mapping[Node, VariableGramian]
) -> list[VariableGramian]:
    uses = [moved for node, local in uses for moved in _through_copies(node, local)]
    indirect = [(node, local) for node, local in uses if node.structure or np.shape(local.scale)[-1:] > (1,)]
    gramians = []
    for variable in graph.variables:
        if variable in given:
            gramians.append(given[variable])
        elif any(variable in Graph([node]).variables for node, _ in indirect):
            own = [(node, local) for node, local in uses if variable in Graph([node]).variables]
            gramians.append((_explicit if variable.size <= _MAX_EXPLICIT else _probed)(variable, values, own))
        else:
            direct = [local for node, local in uses if node is variable]
            is_core = any(len(local.grams) > 1 for local in direct)
            gramians.append((_core if is_core else _matrix)(variable.shape, direct))
    return gramians


def _through_copies(node: Node, local: LocalGramian) -> Uses:
    """Columns that are copies of other nodes' columns pass their part of the Gramian on, exactly."""
    sources = node.column_sources()
    if not node.copies_columns or len(local.grams) > 1 or np.shape(local.scale)[-1:] > (1,):
        return [(node, local)]
    gram, moved = local.grams[0] if local.grams else np.eye(len(sources)), []
    for leaf in dict.fromkeys(leaf for leaf, _ in sources):
        selection = np.array(
            [[source == (leaf, column) for source in sources] for column in range(leaf.shape[-1])], float
        )
        moved.append((leaf, LocalGramian(local.scale, [selection @ gram @ selection.T])))
    return moved


def _positive(diagonal: Array) -> Array:
    """An entry with no curvature but rounding has no gradient either, and must not be sent far by it."""
    largest = diagonal.max() if diagonal.max() > 1e-250 else 1
    return np.where(diagonal > 1e-28 * largest, diagonal, largest)


def _matrix(shape: Shape, gramians: Sequence[LocalGramian]) -> VariableGramian:
    """Row ``i`` has the Gramian ``ρᵢ G + H``: the use whose rows differ most, and the others at their mean.

    One change of basis makes both ``G`` and ``H`` diagonal, so all rows are inverted at the cost of one.
    """
    rows, rank = matrix_shape(shape)
    scales = [np.broadcast_to(local.scale, (rows, 1)) for local in gramians] + [np.zeros((rows, 1))]
    grams = [local.grams[0] if local.grams else np.eye(rank) for local in gramians] + [np.zeros((rank, rank))]
    main = int(np.argmax([scale.std() * gram.trace().real for scale, gram in zip(scales, grams, strict=True)]))
    level = scales[main].mean() or 1.0
    share, own = scales[main] / level, level * grams[main]
    rest = sum((s.mean() * g for n, (s, g) in enumerate(zip(scales, grams, strict=True)) if n != main), 0 * own)
    roots = np.sqrt(_positive((own + rest).diagonal().real))
    own, rest = own / np.outer(roots, roots), rest / np.outer(roots, roots)
    diagonal = share * own.diagonal().real + rest.diagonal().real

    def inverse(damping: float) -> Operator:
        damped = own + damping * np.diag(own.diagonal())
        total = own + rest
        np.fill_diagonal(total, 1 + damping)
        whitener = np.linalg.inv(np.linalg.cholesky(total))
        parts, vectors = np.linalg.eigh(whitener @ damped @ whitener.conj().T)
        basis = whitener.conj().T @ vectors / roots[:, None]
        divisors = share * parts + (1 - parts)
        divisors = np.where(divisors > 1e-9, divisors, 1)
        return lambda x: ((x.reshape(rows, rank) @ basis / divisors) @ basis.conj().T).reshape(shape)

    return VariableGramian(np.where(diagonal > 1e-12, diagonal, 1) * roots**2, inverse)


def column_gramians(gramians: Array, ridge: Array) -> VariableGramian:
    """From a Gramian (size, size) for each column, or just its diagonal, and a ridge for each column."""
    bare = gramians if gramians.ndim == 2 else np.einsum("rii->ri", gramians).real
    diagonal = _positive(bare + ridge[:, None])

    def inverse(damping: float) -> Operator:
        if gramians.ndim == 2:
            return lambda x: x / ((1 + damping) * diagonal.T)
        inverses = np.linalg.inv(gramians + ((1 + damping) * diagonal - bare)[:, :, None] * np.eye(gramians.shape[1]))
        return lambda x: (inverses @ x.T[:, :, None])[:, :, 0].T

    return VariableGramian(diagonal.T, inverse)


def _core(shape: Shape, gramians: Sequence[LocalGramian]) -> VariableGramian:
    """Equation 30b for the largest use, with the others as a multiple of the identity."""
    main = max((local for local in gramians if len(local.grams) > 1), key=lambda local: local.diagonal(shape).sum())
    shift = sum(float(local.diagonal(shape).mean()) for local in gramians if local is not main)
    diagonal = _positive(main.diagonal(shape) + shift)
    values, vectors = zip(*map(np.linalg.eigh, main.grams), strict=True)
    spectrum = LocalGramian(main.scale, [np.diag(np.maximum(each, 0)) for each in values]).diagonal(shape) + shift

    def inverse(damping: float) -> Operator:
        into, back = (
            LocalGramian(1 / (spectrum + damping * diagonal.mean()), vectors),
            LocalGramian(1.0, [v.conj().T for v in vectors]),
        )
        return lambda x: back.apply(into.apply(x))

    return VariableGramian(diagonal, inverse)


def _explicit(variable: Node, values: Values, uses: Uses) -> VariableGramian:
    """Form the Gramian of a small variable, over real and imaginary parts since a structure may conjugate."""
    graph, dtype = Graph(node for node, _ in uses), values[variable].dtype
    directions = np.eye(variable.size * dtype.itemsize // 8).view(dtype).reshape(-1, *variable.shape)
    changes = [graph.push_forward(values, {variable: direction}) for direction in directions]
    matrix = np.zeros((len(directions),) * 2)
    for node, local in uses:
        jacobian = np.array([each[node].ravel() for each in changes])
        matrix += (jacobian.conj() @ np.array([local.apply(each[node]).ravel() for each in changes]).T).real
    diagonal = _floored(matrix.diagonal().reshape(variable.size, -1).mean(axis=1))
    roots = np.sqrt(np.repeat(diagonal, len(matrix) // variable.size))

    def inverse(damping: float) -> Operator:
        inverted = np.linalg.inv(matrix / np.outer(roots, roots) + damping * np.eye(len(roots))) / np.outer(
            roots, roots
        )
        return lambda x: (inverted @ np.ascontiguousarray(x).ravel().view(float)).view(dtype)

    return VariableGramian(diagonal, inverse)


def _probed(variable: Node, values: Values, uses: Uses) -> VariableGramian:
    """Estimate a large variable's diagonal from adjoints of fixed random signs. For entrywise maps it is exact."""
    graph, rng, total = Graph(node for node, _ in uses), np.random.default_rng(0), np.zeros(variable.shape)
    signs = np.array([1, -1, 1j, -1j] if values[variable].dtype.kind == "c" else [1.0, -1.0])
    for node, local in uses:
        roots = np.sqrt(local.diagonal(node.shape))
        for _ in range(_PROBES):
            total += squared_magnitude(
                graph.pull_back(values, [(node, roots * rng.choice(signs, node.shape))])[variable]
            )
    diagonal = _floored(total / _PROBES)
    return VariableGramian(diagonal, lambda damping: lambda x: x / ((1 + damping) * diagonal))


def _floored(diagonal: Array) -> Array:
    """Where a structure is flat, steps scaled by its curvature alone would be huge."""
    return _positive(diagonal + 1e-4 * np.median(diagonal))
