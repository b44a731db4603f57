"""Docstring sections that several estimators share. A section can include others."""

import textwrap
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_SECTIONS = {
    "rank": """
n_components : int or "auto", default=2
    The rank. ``"auto"`` chooses it on held-out cells.
{cap}
""",
    "cap": """
max_components : int, default=64
    The most that ``n_components="auto"`` tries. If that cuts its search short, it gives a ``ConvergenceWarning``.
""",
    "init": """
init : {"auto", "svd", "gevd", "random"}, CP model or list of factor matrices, default="auto"
    The start, which is never modified; factors that are data frames are matched to the labels of ``X``.
    ``"svd"`` takes each axis's leading singular vectors. ``"gevd"`` is
    algebraic, and falls back on ``"svd"`` where it does not apply. With gaps, weights or constraints,
    ``"auto"`` tries a few starts briefly and continues from the best. Only ``"auto"`` goes on to look for
    signs of a local minimum, and to try cures.
""",
    "parameters": """
{init}
{runs}
alpha : float or "auto", default=0.0
    A ridge on all factors that does not depend on the data's units or size; useful values lie between 1e-7
    and 1e-2. ``"auto"`` chooses it on held-out cells.
constraints : constraint, list or dict, optional
    From `sktensor_fusion.constraints`: what holds on all axes, or ``{axis: constraint or list}``, by number
    or name. ``"nonnegative"`` is short for ``NonNegative()``.
warm_start : bool, default=False
    Start from the previous fit in place of ``init``. The samples and the rank may differ.
{control}
""",
    "attributes": """
model_ : CPModel
    Unpacks as ``(weights_, factors_)``.
weights_ : array of shape (n_components_,)
    In descending order, unless a constraint gives the components an order.
factors_ : list of arrays of shape (size, n_components_)
    Unless a constraint forbids it, columns have unit norm and, after axis 0, a positive largest entry.
{progress}
n_components_ : int
alpha_ : float
selection_ : dict of arrays, or None
    The ``"n_components"``, ``"alpha"`` and held-out ``"relative_error"`` of each model tried for ``"auto"``.
solver_ : str
init_ : str
    The start of the winning run: ``"svd"``, ``"gevd"``, ``"greedy"``, ``"random"``, ``"given"``, or ``"warm"`` for
    an earlier fit or the model chosen on held-out cells.
core_shape_ : tuple of int, or None
    The shape of the compressed tensor on which that start was fitted, if it was.
run_losses_ : array of shape (n_init,)
    The last loss of each run.
run_agreement_ : array of shape (n_init,)
    The factor match score of each run with the winner. Equal losses with low agreement mean that the
    components are not unique.
{input}
""",
    "proximal": """
proximal : float, "auto" or "lcurve", default="auto"
    In sweep ``k``, counted from 0, ``λ`` is ``decay ** k`` times: the number given, in the data's units;
    with ``"auto"``, the mean eigenvalue of the subproblem's Gram matrix; with ``"lcurve"``, the corner of
    the subproblem's L-curve. The last two do not depend on the data's scale.
decay : float or sequence of float, default=0.85
    From 0 to 1, for all axes or one for each.
""",
    "runs": """
n_init : int, default=1
    The number of runs, of which the lowest loss wins. The first uses ``init``, the others random starts.
max_iter : int, default=1000
    Reaching it with ``tol > 0`` gives a ``ConvergenceWarning``.
tol : float, default=1e-8
    Stop when even an undamped step lowers the loss by no more than this share of it, or the fit is exact to
    rounding. With 0, run ``max_iter`` iterations.
""",
    "control": """
n_jobs : int, optional
    How many of the ``n_init`` runs joblib makes at once.
random_state : int, RandomState or Generator, optional
verbose : int, default=0
    1 shows a progress bar.
""",
    "progress": """
relative_error_ : float
    ``‖X − model‖ / ‖X‖`` over the observed cells, with their weights.
loss_curve_ : array of shape (n_iter_,)
    The squared relative error plus any penalty, after each iteration.
n_iter_ : int
    Iterations of the winning run, not counting those spent on its start. A cure that was kept counts as one.
converged_ : bool
""",
    "input": """
component_names_ : array of shape (n_components,), or None
    From `name_components`, or the columns of a data frame in `Fixed`.
axis_labels_ : dict or None
    From the name of each axis of ``X`` to its labels, if it had any.
sample_shape_ : tuple of int
    ``X.shape[1:]``.
n_features_in_ : int
    ``X.shape[1]``.
feature_names_in_ : array of str
    Only if ``X`` was a data frame with named columns.
""",
}


def _expanded(text: str) -> str:
    lines = []
    for line in text.splitlines():
        section = _SECTIONS.get(line.strip()[1:-1]) if line.strip().startswith("{") else None
        lines.append(textwrap.indent(_expanded(section.strip()), line[: line.index("{")]) if section else line)
    return "\n".join(lines)


def with_shared_docs(cls: _Class) -> _Class:
    """Replace each line ``{section}`` of the class's docstring."""
    cls.__doc__ = _expanded(cls.__doc__ or "")
    return cls
