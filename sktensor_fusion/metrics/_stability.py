"""Whether the same components come out of different samples."""

from typing import Any

import numpy as np
from sklearn.base import clone

from sktensor_fusion._estimator._base import TensorEstimator
from sktensor_fusion._foreign import is_data_array
from sktensor_fusion._typing import Array, Seed
from sktensor_fusion._validation import check_integer, check_random_state
from sktensor_fusion.metrics._input import as_cp_model
from sktensor_fusion.metrics._matching import match_components
from sktensor_fusion.tensors import CoupledData
from sktensor_fusion.tensors._arguments import Index, arranged, indices_of
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._coupled import as_coupled, is_coupled
from sktensor_fusion.tensors._input import comes_in_blocks
from sktensor_fusion.tensors._reading import check_tensor


def split_half_agreement(
    estimator: Any, X: Any, *, groups: Any = None, n_splits: int = 3, random_state: Seed = None
) -> Array:
    """Fit random halves of the samples separately, and return how well their components agree, from 0 to 1.

    The agreement is the mean congruence of matched components on all axes but the samples'; for `SDF`, that of its
    least stable data set. Components that are real reach about 0.95 or more, if each half has enough samples to show
    them.

    Parameters
    ----------
    estimator : CP estimator, ReceptorModel or SDF
        It is cloned.
    X : tensor or CoupledData
    groups : array of shape (n_samples,), optional
        Samples of one group, such as replicates, are never split up.
    n_splits : int, default=3
    random_state : int, RandomState or Generator, optional
        For the splits, and for the fits if the estimator has no seed.

    Returns
    -------
    array of shape (n_splits,)

    Examples
    --------
    >>> from sktensor_fusion import CPD
    >>> from sktensor_fusion.datasets import make_cp
    >>> X, _ = make_cp((40, 15, 10), 3, noise=0.1, random_state=0)
    >>> split_half_agreement(CPD(3), X, random_state=0) > 0.99
    array([ True,  True,  True])
    """
    check_integer("n_splits", n_splits)
    X, rng = splittable(X), check_random_state(random_state)
    estimator = seeded(estimator, rng)
    return np.array(
        [agreement_of(estimator, X, halves) for halves in random_halves(group_numbers(groups, X), n_splits, rng)]
    )


def splittable(X: Any) -> Any:
    """Return ``X`` in a form in which ``X[indices]`` selects samples."""
    if is_coupled(X):
        return as_coupled(X)
    return X if comes_in_blocks(X) or is_data_array(X) else _with_labels_kept(check_tensor(X))


def _with_labels_kept(tensor: Container) -> Container | Array:
    return tensor if tensor.labels else tensor._unwrapped()


def seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """Return a clone whose fits do not depend on their order."""
    if not (isinstance(estimator, TensorEstimator) and estimator._is_decomposition):
        raise ValueError(
            f"estimator must be a decomposition, such as CPD(); got {estimator!r}. Apply any preprocessing to X first."
        )
    own, fresh = estimator.get_params()["random_state"], clone(estimator)
    source = rng if own is None else check_random_state(fresh.random_state)
    return fresh if isinstance(own, int) else fresh.set_params(random_state=int(source.integers(2**31)))


def group_numbers(groups: Any, X: Any) -> Array:
    samples = Index(X.sample_mode, X.labels[X.sample_mode]) if is_coupled(X) else next(iter(indices_of(X)), None)
    groups = np.arange(len(X)) if groups is None else np.asarray(arranged("groups", groups, samples))
    if groups.shape != (len(X),):
        raise ValueError(f"groups must have a label for each of X's {len(X)} samples; got shape {groups.shape}.")
    return np.unique(groups, return_inverse=True)[1]


def random_parts(groups: Array, count: int, rng: np.random.Generator) -> list[Array]:
    return [np.flatnonzero(np.isin(groups, part)) for part in np.array_split(rng.permutation(groups.max() + 1), count)]


def random_halves(groups: Array, n_splits: int, rng: np.random.Generator) -> list[list[Array]]:
    if n_splits and not groups.any():
        raise ValueError("X has one sample or group, which cannot be split in halves.")
    return [random_parts(groups, 2, rng) for _ in range(n_splits)]


def agreement_of(estimator: Any, X: Any, halves: list[Array]) -> float:
    first, second = (clone(estimator).fit(X[half]) for half in halves)
    if not isinstance(X, CoupledData):
        axes = range(1, len(as_cp_model("estimator", first).shape))
        return _mean_congruence(first.model_, second.model_, axes)
    shared = {name: [n for n, axis in enumerate(axes) if axis != X.sample_mode] for name, axes in X.axes.items()}
    found = [_mean_congruence(first.models_[name], second.models_[name], axes) for name, axes in shared.items() if axes]
    return min(found, default=np.nan)


def _mean_congruence(first: Any, second: Any, axes: Any) -> float:
    """A component without a partner counts as 0."""
    ranks = [as_cp_model("estimator", each).rank for each in (first, second)]
    return float(match_components(first, second, axes=axes).congruence.sum() / max(ranks))
