"""Every structure of the matrix against the dense matrix and its explicit Jacobian."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sktensor_fusion.linear_model import KroneckerOperator
from sktensor_fusion.linear_model._input import as_design
from sktensor_fusion.systems._design import RowWeights
from sktensor_fusion.tensors._reading import check_tensor
from tests.helpers import assert_close, dense, normal, random_factors


def matrices(kind, shape, dtype):
    """Return the structured matrix and the dense one."""
    size = int(np.prod(shape))
    if kind == "kronecker":
        parts = [normal((length + 1, length), dtype, length) for length in shape]
        return KroneckerOperator(scipy.sparse.csr_matrix(parts[0]), *parts[1:]), reduce(np.kron, parts)
    A = (
        np.diag(normal(size, dtype))
        if kind == "diagonal"
        else normal((9, size), dtype) * (normal((9, size), seed=1) > 0.7)
    )
    return aslinearoperator(A) if kind == "operator" else check_tensor(
        A if kind == "dense" else scipy.sparse.csr_array(A)
    ), A


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(5,), (3, 4), (4, 2, 3), (3, 2, 13), (2, 3, 2, 2, 2)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "diagonal", "kronecker", "operator"])
def test_against_the_explicit_jacobian(kind, shape, dtype):
    structured, A = matrices(kind, shape, dtype)
    design, factors = as_design(structured, shape, dtype is complex), random_factors((*shape, 3), 2, dtype)
    assert kind in type(design).__name__.lower()
    linearised, ends = design.linearised(factors), np.cumsum([factor.size for factor in factors])
    assert_close(linearised.image, A @ dense(factors).reshape(-1, 3))

    columns = [
        (A @ dense([*factors[:axis], unit.reshape(factor.shape), *factors[axis + 1 :]]).reshape(-1, 3)).ravel()
        for axis, factor in enumerate(factors)
        for unit in np.eye(factor.size)
    ]
    jacobian, changes, rows = (
        np.transpose(columns),
        random_factors((*shape, 3), 2, dtype, 1),
        normal((len(A), 3), dtype),
    )
    assert_close(linearised.push(changes).ravel(), jacobian @ np.vstack(changes).ravel())
    assert_close(np.vstack(linearised.pull(rows)).ravel(), jacobian.conj().T @ rows.ravel())

    roots = np.full(len(A), 2.0) if kind == "kronecker" else np.abs(normal(len(A)))
    weights = RowWeights(roots, roots**2 / np.sum(roots**2) if kind == "dense" else None)
    weighted = weights.apply(jacobian.reshape(len(A), -1)).reshape(jacobian.shape)
    gramian = weighted.conj().T @ weighted
    if kind == "dense":
        assert_close(linearised.gramian_matrix(weights), gramian)
    for whole in (False, True) if kind != "operator" else ():
        for blocks, end, size in zip(linearised.local_gramians(weights, whole), ends, shape, strict=False):
            own = gramian[end - 2 * size : end, end - 2 * size : end].reshape(size, 2, size, 2)
            expected = np.einsum("irjr,r->rij", own, np.linalg.norm(factors[-1], axis=0) ** -2)
            assert_close(blocks, expected if blocks.ndim == 3 else np.einsum("rii->ri", expected))


def test_a_kronecker_operator_is_a_linear_operator():
    operator, A = matrices("kronecker", (2, 3, 2), complex)
    assert_close(operator @ normal((12, 2)), A @ normal((12, 2)))
    assert_close(operator.H @ normal(36), A.conj().T @ normal(36))
    with pytest.raises(ValueError, match="each as an argument"):
        KroneckerOperator([np.eye(2), np.eye(2)])
