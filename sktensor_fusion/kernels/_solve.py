"""Solves with Gram matrices that may be singular."""

import numpy as np
from scipy.linalg import lapack

from sktensor_fusion._typing import Array


def solve_gram(gram: Array, rhs: Array, eps: float | None = None) -> Array:
    """Solve ``x @ gram = rhs`` row by row, in the least-norm sense where ``gram`` is singular.

    Parameters
    ----------
    gram : array of shape (rank, rank) or (rows, rank, rank)
        Hermitian and positive semidefinite; shared by all rows, or one per row.
    rhs : array of shape (rows, rank)
    eps : float, optional
        Relative accuracy of the inputs, below which a direction counts as singular. By default, that of
        the result's dtype.

    Returns
    -------
    array of shape (rows, rank)

    Examples
    --------
    >>> import numpy as np
    >>> solve_gram(np.ones((2, 2)), np.array([[2.0, 2.0]])).round(12)
    array([[1., 1.]])
    """
    gram, rhs = np.asarray(gram), np.asarray(rhs)
    if rhs.ndim != 2 or gram.shape not in ((rhs.shape[1],) * 2, (*rhs.shape, rhs.shape[1])):
        raise ValueError(
            f"gram of shape {gram.shape} does not fit rhs of shape {rhs.shape}; "
            "pass (rank, rank) or (rows, rank, rank) with (rows, rank)."
        )
    dtype = np.result_type(gram, rhs, np.float32)
    eps = float(np.finfo(dtype).eps) if eps is None else eps
    gram = gram.astype(np.promote_types(dtype, float), copy=False)
    solution = _solve_shared(gram, rhs, eps) if gram.ndim == 2 else _solve_stack(gram, rhs, eps)
    return solution.astype(dtype, copy=False)


def _is_regular(cholesky_diagonal: Array, diagonal: Array | float, eps: float) -> Array:
    # Cholesky pivots only hint at the rank, so anything doubtful goes to the eigendecomposition.
    return np.all(cholesky_diagonal.real**2 > eps**0.6 * diagonal, axis=-1)


def _solve_shared(gram: Array, rhs: Array, eps: float) -> Array:
    potrf, trtri = (lapack.zpotrf, lapack.ztrtri) if gram.dtype.kind == "c" else (lapack.dpotrf, lapack.dtrtri)
    lower, failed = potrf(gram, lower=True)
    if failed or not _is_regular(lower.diagonal(), gram.diagonal().real, eps):
        return _solve_least_norm(gram, rhs, eps)
    inverse = trtri(lower, lower=True)[0]
    return rhs @ inverse.conj().T @ inverse


def _solve_stack(grams: Array, rhs: Array, eps: float) -> Array:
    scaled, scale = _equilibrate(grams)
    rank = rhs.shape[1]
    shift = 4 * rank * eps
    try:
        # The shift lets singular members through, to be recognised by their pivots.
        lower = np.linalg.cholesky(scaled + shift * np.eye(rank))
        regular = _is_regular(np.einsum("irr->ir", lower), 1 + 2 * shift / eps**0.6, eps)
    except np.linalg.LinAlgError:
        regular = np.zeros(len(rhs), bool)
    scaled[~regular] = np.eye(rank)
    solution = np.linalg.solve(scaled.mT, (rhs * scale)[:, :, None])[:, :, 0] * scale
    if not regular.all():
        solution[~regular] = _solve_least_norm(grams[~regular], rhs[~regular, None], eps)[:, 0]
    return solution


def _equilibrate(gram: Array) -> tuple[Array, Array]:
    """Scale to a unit diagonal, so that a small component is not mistaken for a singular direction."""
    diagonal = np.einsum("...rr->...r", gram).real
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1))
    return gram * scale[..., None] * scale[..., None, :], scale


def _spectrum(gram: Array, eps: float) -> tuple[Array, Array]:
    """Return ``V`` and ``d`` such that ``V diag(d) Vᴴ`` inverts ``gram``; ``d`` is 0 for its null vectors."""
    scaled, scale = _equilibrate(gram)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 4 * eps * np.maximum(values[..., -1:], 1) * gram.shape[-1] ** 0.5
    return vectors * scale[..., None], (kept / np.where(kept, values, 1))[..., None, :]


def _solve_least_norm(gram: Array, rhs: Array, eps: float) -> Array:
    vectors, reciprocals = _spectrum(gram, eps)
    solution = (rhs @ vectors * reciprocals) @ vectors.conj().mT
    if reciprocals.all():
        return solution
    # That has least norm in the scaled variables; removing its share of the null space undoes the scaling.
    null = vectors * (reciprocals == 0) / np.abs(vectors).max(axis=-2, keepdims=True)
    return solution - solution @ null @ np.linalg.pinv(null)


def generalised_inverse(gram: Array, eps: float) -> Array:
    """Return a Hermitian ``H`` with ``gram H gram = gram``, for a Gram matrix or each of a stack."""
    vectors, reciprocals = _spectrum(gram.astype(np.promote_types(gram.dtype, float)), eps)
    return vectors * reciprocals @ vectors.conj().mT
