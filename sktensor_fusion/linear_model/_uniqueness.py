"""Telling when a system cannot determine its solution (Boussé et al., 2017, lemma 1)."""

import math

import numpy as np

from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import UniquenessWarning
from sktensor_fusion.linear_model._problem import SystemProblem
from sktensor_fusion.systems._implicit import KroneckerDesign


def warn_if_not_unique(problem: SystemProblem, method: str) -> None:
    if doubt := _doubt(problem, method):
        warn(doubt, UniquenessWarning)


def _doubt(problem: SystemProblem, method: str) -> str | None:
    cp, system = problem.cp, problem.system
    found = f"There are {system.n_equations} equations" + " beside the intercept" * (system.weights.shares is not None)
    if system.is_homogeneous and method != "algebraic":
        return "y is all zero, so 0 is a solution. For one of norm 1, use solver='algebraic'."
    if method == "naive" and system.n_equations < system.n_unknowns:
        return f"{found}, but solver 'naive' needs one for each of the {system.n_unknowns} cells. Use solver='nls'."
    if cp.alpha or cp.is_structured:  # How many unknowns a structure leaves is not known.
        return None
    if system.n_equations < (needed := _equations_needed(problem)):
        return (
            f"{found}, but a solution of rank {cp.rank} needs {needed} to be sure of being unique. Add samples, lower "
            "n_components, or set alpha."
        )
    for axis, matrix in enumerate(system.design.matrices if isinstance(system.design, KroneckerDesign) else []):
        if matrix.shape[0] < matrix.shape[1] and cp.rules[axis].is_free and not cp.rules[axis].is_tied:
            return f"Matrix {axis} of X has fewer rows than columns, which leaves its factor open. Set alpha."
    return None


def _equations_needed(problem: SystemProblem) -> int:
    """Count a tied factor once, and no fixed entry."""
    cp = problem.cp
    *own, targets = (rules for axis, rules in enumerate(cp.rules) if not any(axis in g[1:] for g in cp.groups))
    n_targets = min(targets.size, cp.rank)  # Any more are mixtures of these, and say nothing new of the factors.
    entries = sum(each.size * cp.rank if each.pinned is None else int(np.isnan(each.pinned).sum()) for each in own)
    scales = np.sum([each.scale_free | (each.is_tied and each.pinned is None) for each in (*own, targets)], axis=0)
    unknowns = entries + n_targets * cp.rank - int(np.sum(scales - 1))
    if cp.conjugated and not problem.system.rhs.imag.any():  # Each equation is real, but each unknown is complex.
        unknowns = 2 * unknowns - cp.rank
    return min(math.ceil((unknowns + 1) / n_targets), math.prod(problem.system.design.shape))
