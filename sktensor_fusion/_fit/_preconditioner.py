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
"""Each node that a term reads, with that term's local Gramian for it."""


class VariableGramian(NamedTuple):
    diagonal: Array
    inverse: Callable[[float], Operator]
    """From a damping to the inverse of the damped Gramian."""


def variable_gramians(
    graph: Graph, values: Values, uses: Uses, given: Mapping[Node, VariableGramian]
) -> list[VariableGramian]:
    """Return a Gramian for each of the graph's variables: the ``given`` one, or the best that is cheap to invert."""
    uses = [moved for node, local in uses for moved in _through_copies(node, local)]
    return [given.get(variable) or _variable_gramian(variable, values, uses) for variable in graph.variables]


def _variable_gramian(variable: Node, values: Values, all_uses: Uses) -> VariableGramian:
    uses = [(node, local) for node, local in all_uses if _depends_on(node, variable)]
    if any(node.structure or _scales_entries(local) for node, local in uses):
        # No product of small matrices describes such a use.
        if variable.size <= _MAX_EXPLICIT:
            return _explicit(variable, values, uses)
        return _probed(variable, values, uses)
    gramians = [local for _, local in uses]
    if any(map(_is_of_core, gramians)):
        return _core(variable.shape, gramians)
    return _matrix(variable.shape, gramians)


def _depends_on(node: Node, variable: Node) -> bool:
    return node is variable or any(_depends_on(each, variable) for each in node.inputs)


def _scales_entries(local: LocalGramian) -> bool:
    """Whether the scale differs within a row."""
    return np.shape(local.scale)[-1:] > (1,)


def _is_of_core(local: LocalGramian) -> bool:
    return len(local.grams) > 1


def _column_gram(local: LocalGramian, rank: int) -> Array:
    return local.grams[0] if local.grams else np.eye(rank)


def _through_copies(node: Node, local: LocalGramian) -> Uses:
    """Columns that are copies of other nodes' columns pass their part of the Gramian on, exactly."""
    if not node.copies_columns or _is_of_core(local) or _scales_entries(local):
        return [(node, local)]
    sources = node.column_sources()
    gram = _column_gram(local, len(sources))
    moved = []
    for leaf in dict.fromkeys(leaf for leaf, _ in sources):
        is_copy = [[source == (leaf, column) for source in sources] for column in range(leaf.shape[-1])]
        selection = np.array(is_copy, float)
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
    n_rows, rank = matrix_shape(shape)
    row_scales, varying, common = _split_uses(gramians, n_rows, rank)
    # With a unit diagonal, the thresholds below hold in any units.
    roots = np.sqrt(_positive((varying + common).diagonal().real))
    varying = varying / np.outer(roots, roots)
    common = common / np.outer(roots, roots)
    diagonal = row_scales * varying.diagonal().real + common.diagonal().real

    def inverse(damping: float) -> Operator:
        damped_varying = varying + damping * np.diag(varying.diagonal())
        damped_total = varying + common
        np.fill_diagonal(damped_total, 1 + damping)
        whitener = np.linalg.inv(np.linalg.cholesky(damped_total))
        varying_shares, vectors = np.linalg.eigh(whitener @ damped_varying @ whitener.conj().T)
        basis = whitener.conj().T @ vectors / roots[:, None]
        eigenvalues = row_scales * varying_shares + (1 - varying_shares)
        eigenvalues = np.where(eigenvalues > 1e-9, eigenvalues, 1)

        def apply(vector: Array) -> Array:
            coordinates = vector.reshape(n_rows, rank) @ basis / eigenvalues
            return (coordinates @ basis.conj().T).reshape(shape)

        return apply

    return VariableGramian(np.where(diagonal > 1e-12, diagonal, 1) * roots**2, inverse)


def _split_uses(gramians: Sequence[LocalGramian], n_rows: int, rank: int) -> tuple[Array, Array, Array]:
    """Return ``ρ`` as a column with mean 1, ``G`` and ``H``."""
    gramians = [*gramians, LocalGramian(0.0, [np.zeros((rank, rank))])]  # A variable may have no use.
    scales = [np.broadcast_to(local.scale, (n_rows, 1)) for local in gramians]
    grams = [_column_gram(local, rank) for local in gramians]
    spreads = [scale.std() * gram.trace().real for scale, gram in zip(scales, grams, strict=True)]
    most_varied = int(np.argmax(spreads))
    row_scales = scales.pop(most_varied)
    level = row_scales.mean() or 1.0
    varying = level * grams.pop(most_varied)
    common = np.zeros_like(varying)
    for scale, gram in zip(scales, grams, strict=True):
        common = common + scale.mean() * gram
    return row_scales / level, varying, common


def column_gramians(gramians: Array, ridge: Array) -> VariableGramian:
    """From a Gramian (size, size) for each column, or just its diagonal, and a ridge for each column."""
    is_diagonal = gramians.ndim == 2
    own_diagonal = gramians if is_diagonal else np.einsum("rii->ri", gramians).real
    diagonal = _positive(own_diagonal + ridge[:, None])

    def inverse(damping: float) -> Operator:
        damped_diagonal = (1 + damping) * diagonal
        if is_diagonal:
            return lambda matrix: matrix / damped_diagonal.T
        shifts = damped_diagonal - own_diagonal
        inverses = np.linalg.inv(gramians + shifts[:, :, None] * np.eye(gramians.shape[1]))
        return lambda matrix: (inverses @ matrix.T[:, :, None])[:, :, 0].T

    return VariableGramian(diagonal.T, inverse)


def _core(shape: Shape, gramians: Sequence[LocalGramian]) -> VariableGramian:
    """Equation 30b of Sorber et al. (2015) for the largest use, with the others as a multiple of the identity."""
    largest = max(filter(_is_of_core, gramians), key=lambda local: local.diagonal(shape).sum())
    shift = sum(float(local.diagonal(shape).mean()) for local in gramians if local is not largest)
    diagonal = _positive(largest.diagonal(shape) + shift)
    # The eigenvalues of a Kronecker product are the products of its parts' eigenvalues.
    values, vectors = zip(*map(np.linalg.eigh, largest.grams), strict=True)
    diagonalised = LocalGramian(largest.scale, [np.diag(np.maximum(each, 0)) for each in values])
    eigenvalues = diagonalised.diagonal(shape) + shift

    def inverse(damping: float) -> Operator:
        turn_and_divide = LocalGramian(1 / (eigenvalues + damping * diagonal.mean()), vectors)
        turn_back = LocalGramian(1.0, [each.conj().T for each in vectors])
        return lambda core: turn_back.apply(turn_and_divide.apply(core))

    return VariableGramian(diagonal, inverse)


def _explicit(variable: Node, values: Values, uses: Uses) -> VariableGramian:
    """Form the Gramian of a small variable, over real and imaginary parts since a structure may conjugate."""
    graph = Graph(node for node, _ in uses)
    dtype = values[variable].dtype
    parts_per_entry = 2 if dtype.kind == "c" else 1
    n_reals = variable.size * parts_per_entry
    directions = np.eye(n_reals).view(dtype).reshape(-1, *variable.shape)
    changes = [graph.push_forward(values, {variable: direction}) for direction in directions]
    matrix = np.zeros((n_reals, n_reals))
    for node, local in uses:
        jacobian = np.array([change[node].ravel() for change in changes])
        images = np.array([local.apply(change[node]).ravel() for change in changes])
        matrix += (jacobian.conj() @ images.T).real
    diagonal = _floored(matrix.diagonal().reshape(variable.size, parts_per_entry).mean(axis=1))
    roots = np.sqrt(np.repeat(diagonal, parts_per_entry))
    units = np.outer(roots, roots)

    def inverse(damping: float) -> Operator:
        inverted = np.linalg.inv(matrix / units + damping * np.eye(n_reals)) / units

        def apply(array: Array) -> Array:
            reals = np.ascontiguousarray(array).ravel().view(float)
            return (inverted @ reals).view(dtype)

        return apply

    return VariableGramian(diagonal, inverse)


def _probed(variable: Node, values: Values, uses: Uses) -> VariableGramian:
    """Estimate a large variable's diagonal from adjoints of fixed random signs. For entrywise maps it is exact."""
    graph = Graph(node for node, _ in uses)
    rng = np.random.default_rng(0)
    signs = np.array([1, -1, 1j, -1j] if values[variable].dtype.kind == "c" else [1.0, -1.0])
    total = np.zeros(variable.shape)
    for node, local in uses:
        roots = np.sqrt(local.diagonal(node.shape))
        for _ in range(_PROBES):
            probe = roots * rng.choice(signs, node.shape)
            total += squared_magnitude(graph.pull_back(values, [(node, probe)])[variable])
    diagonal = _floored(total / _PROBES)

    def inverse(damping: float) -> Operator:
        return lambda array: array / ((1 + damping) * diagonal)

    return VariableGramian(diagonal, inverse)


def _floored(diagonal: Array) -> Array:
    """Where a structure is flat, steps scaled by its curvature alone would be huge."""
    return _positive(diagonal + 1e-4 * np.median(diagonal))
