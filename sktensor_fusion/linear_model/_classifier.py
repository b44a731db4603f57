"""Classification by LS-CPD (Boussé et al., 2017, section 5.1)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from sktensor_fusion._estimator._attributes import Attributes
from sktensor_fusion._estimator._base import TensorEstimator
from sktensor_fusion._fit._starts import guarding_ridge
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._optimize._alternating import Alternating
from sktensor_fusion._optimize._driver import Stopping, minimise
from sktensor_fusion._optimize._gauss_newton import GaussNewton
from sktensor_fusion._typing import Array, Seed
from sktensor_fusion._validation import check_integer, check_number, check_random_state
from sktensor_fusion.constraints._base import AxisRules
from sktensor_fusion.decomposition._cp._problem import CPProblem
from sktensor_fusion.decomposition._cp._starts import svd_start
from sktensor_fusion.kernels._products import unit_columns
from sktensor_fusion.kernels._solve import generalised_inverse
from sktensor_fusion.kernels._subspace import mlsvd
from sktensor_fusion.kernels._threads import single_threaded_blas
from sktensor_fusion.linear_model._input import complete
from sktensor_fusion.linear_model._problem import OnSystem, SystemProblem
from sktensor_fusion.models import TuckerModel
from sktensor_fusion.systems._dense import DenseDesign
from sktensor_fusion.systems._system import System
from sktensor_fusion.tensors._arguments import along_samples
from sktensor_fusion.tensors._container import Container
from sktensor_fusion.tensors._gridded import DenseTensor

_MAX_FEATURES, _MAX_FILLING_RANK, _MAX_STEPS = 500, 12, 50


@dataclass(frozen=True)
class ClassAttributes(Attributes):
    classes_: Array
    conditions_: Array
    model_: TuckerModel


class MultilinearClassifier(ClassifierMixin, TensorEstimator):
    """Classify samples that depend on their class and on a condition, such as faces under different lights.

    The training samples form a tensor of features × conditions × classes, which is compressed by the multilinear SVD.
    A new sample is explained as that core times a mixture of conditions and a mixture of classes, which is an `LSCPD`
    of rank 1. Its class is the one whose coordinates are nearest in angle to the second mixture, so a sample's scale
    and sign do not matter. Its condition need not be among those seen.

    Parameters
    ----------
    ranks : tuple of three int or None, optional
        How many directions are kept of the features, the conditions and the classes. By default at most 500 of the
        features, all of the classes, and so many conditions that the two add up to half the features.
    tol : float, default=1e-4
        Each new sample's Gauss-Newton solve stops at this relative decrease of its error, or after 50 steps.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
    conditions_ : array of shape (n_conditions,)
    model_ : TuckerModel
        Of shape (flattened features, n_conditions, n_classes).
    axis_labels_ : dict or None
        From the name of each axis of ``X`` to its labels, if it had any.
    sample_shape_ : tuple of int
    n_features_in_ : int
    feature_names_in_ : array of str
        Only if ``X`` was a data frame with named columns.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> bases, lights = rng.normal(size=(4, 3, 60)), rng.normal(size=(10, 3))
    >>> faces = lights @ bases  # 4 people × 10 lights × 60 pixels
    >>> fit = MultilinearClassifier(random_state=0).fit(np.vstack(faces[:, :8]), np.repeat(list("abcd"), 8))
    >>> "".join(fit.predict(faces[:, 9]))
    'abcd'
    """

    classes_: Array
    model_: TuckerModel

    def __init__(self, ranks: Any = None, *, tol: float = 1e-4, random_state: Seed = None) -> None:
        self.ranks = ranks
        self.tol = tol
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = False
        tags.classifier_tags.poor_score = True  # It needs many features, and does not tell classes apart by scale.
        return tags

    @single_threaded_blas()
    def fit(self, X: Any, y: Any, conditions: Any = None) -> Self:
        """Build the model of the classes.

        Parameters
        ----------
        X : dense array of shape (n_samples, ...)
        y : array of shape (n_samples,)
        conditions : array of shape (n_samples,), optional
            A label for each sample's condition. By default, the first sample of each class has the first condition,
            and so on. Samples of one class and condition are averaged. A condition that a class lacks is inferred
            from the conditions that it has.

        Returns
        -------
        self
        """
        check_number("tol", self.tol)
        (tensor, inputs), rng = self._check_training_data(X), check_random_state(self.random_state)
        rows = _rows(tensor)
        if y is None:
            raise ValueError("MultilinearClassifier requires y to be passed, but the target y is None.")
        y, conditions = column_or_1d(along_samples("y", y, X), warn=True), along_samples("conditions", conditions, X)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        classes, members = _coded("y", y, len(rows))
        if len(classes) < 2:
            raise ValueError("y has only one class; at least two are needed.")
        labels, states = _coded("conditions", _order_within(members) if conditions is None else conditions, len(rows))
        ranks = self._checked_ranks((rows.shape[1], len(labels), len(classes)))

        peak = float(np.abs(rows).max()) or 1.0
        reduced, found = mlsvd(rows / peak, [None, ranks[0] or _MAX_FEATURES], rng)
        table = _filled(_tabulated(reduced, states, members), rng)
        n_classes = min(ranks[2] or len(classes), len(table))
        # A rank-1 solution has about as many unknowns as those two ranks add up to.
        n_conditions = ranks[1] or max(1, min(rows.shape[1], ranks[0] or _MAX_FEATURES) // 2 - n_classes)
        core, bases = mlsvd(table, [None, n_conditions, n_classes], None)
        model = TuckerModel(core * peak, [np.ascontiguousarray(each) for each in (found[1], bases[1], bases[2])])
        self._commit(inputs, ClassAttributes(classes, labels, model))
        return self

    @single_threaded_blas()
    def decision_function(self, X: Any) -> Array:
        """Return the absolute cosine between each sample's mixture of classes and each class.

        The shape is (n_samples, n_classes). For two classes it is (n_samples,): the second's less the first's.
        """
        rows, (core, (features, _, classes)) = _rows(self._check_new_data(X)), self.model_
        if rows.dtype.kind == "c" and core.dtype.kind != "c":
            raise ValueError("X is complex, but MultilinearClassifier was fitted on real data; fit on complex data.")
        coordinates = unit_columns(classes.T)
        mixtures = _class_mixtures(
            core / (np.abs(core).max() or 1), coordinates, rows @ features.conj(), Stopping(_MAX_STEPS, self.tol)
        )
        cosines = np.abs(unit_columns(mixtures / np.abs(mixtures).max(axis=0).clip(1e-300)).conj().T @ coordinates)
        cosines[~mixtures.any(axis=0)] = 0
        return cosines[:, 1] - cosines[:, 0] if len(self.classes_) == 2 else cosines

    def predict(self, X: Any) -> Array:
        """Return the class of each sample of ``X``."""
        decisions = self.decision_function(X)
        return self.classes_[(decisions > 0).astype(int) if decisions.ndim == 1 else decisions.argmax(axis=1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the samples that are classified rightly."""
        X = self._aligned(X)
        return super().score(X, along_samples("y", y, X), along_samples("sample_weight", sample_weight, X))

    def _reads_blocks(self) -> bool:
        return False

    def _checked_ranks(self, limits: tuple[int, int, int]) -> list[int | None]:
        ranks = [None] * 3 if self.ranks is None else self.ranks
        if not isinstance(ranks, tuple | list) or len(ranks) != 3:
            raise ValueError(f"ranks must be None, or a tuple for the features, conditions and classes; got {ranks!r}.")
        for rank, limit, name in zip(ranks, limits, ("features", "conditions", "classes"), strict=True):
            if rank is not None:
                check_integer("Each of ranks", rank)
                if rank > limit:
                    raise ValueError(f"ranks asks for {rank} directions of the {name}, but there are only {limit}.")
        if ranks[2] == 1:
            raise ValueError("ranks keeps one direction of the classes, in which none can be told apart; keep more.")
        return list(ranks)


def _class_mixtures(core: Array, coordinates: Array, samples: Array, stopping: Stopping) -> Array:
    """Solve ``core ×₁ condition ×₂ mixture = sample`` for each sample, and return the mixtures as columns."""
    if core.shape[1] == 1:  # The system is linear.
        return np.linalg.pinv(core[:, 0]) @ samples.T
    design, solver = DenseDesign(core), OnSystem(GaussNewton())
    make = partial(CPProblem, rules=[AxisRules(size, 1) for size in (*core.shape[1:], 1)])
    of_class = (core @ coordinates).transpose(2, 0, 1)
    inverses, mixtures = generalised_inverse(of_class.conj().mT @ of_class, 1e-12), []
    for sample in samples:
        if not (sample.any() and core.any()):
            mixtures.append(np.zeros(core.shape[2]))
            continue
        problem = SystemProblem(System(design, sample[:, None]), make)
        # The start is the class that explains most on its own.
        overlaps = problem.system.rhs[:, 0] @ of_class.conj()
        conditions = (inverses @ overlaps[:, :, None])[:, :, 0]
        best = np.argmax(np.sum(conditions * overlaps.conj(), axis=1).real)
        start = [
            conditions[best, :, None],
            coordinates[:, [best]],
            1 / problem.system.weights.roots[:1, None].clip(1e-300),
        ]
        mixtures.append(minimise(solver, problem, start, stopping).factors[1][:, 0])
    return np.transpose(mixtures)


def _rows(tensor: Container) -> Array:
    rows = complete(tensor)
    if rows._is_sparse:
        raise ValueError("X is sparse, but MultilinearClassifier needs dense data; classify the scores of CPD instead.")
    return rows._flattened().to_dense()


def _coded(name: str, labels: Any, count: int) -> tuple[Array, Array]:
    labels = np.asarray(labels)
    if labels.shape != (count,):
        raise ValueError(f"{name} must have a label for each of X's {count} samples; got shape {labels.shape}.")
    missing = [label is None or label != label for label in labels]
    if any(missing):
        raise ValueError(f"{name} has no label for sample {missing.index(True)}.")
    distinct, codes = np.unique(labels, return_inverse=True)
    return distinct, codes


def _order_within(members: Array) -> Array:
    order, counts = np.argsort(members, kind="stable"), np.bincount(members)
    places = np.empty(len(members), int)
    places[order] = np.arange(len(members)) - np.repeat(counts.cumsum() - counts, counts)
    return places


def _tabulated(rows: Array, states: Array, members: Array) -> Array:
    """Return the mean of each condition and class, or NaN, with the features first."""
    shape = states.max() + 1, members.max() + 1
    sums, counts = np.zeros((*shape, rows.shape[1]), rows.dtype), np.zeros((*shape, 1))
    np.add.at(sums, (states, members), rows)
    np.add.at(counts, (states, members), 1)
    return np.moveaxis(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan), 2, 0)


def _filled(table: Array, rng: np.random.Generator) -> Array:
    """Conditions are mixtures of a few, in the same proportions for all classes, which tells the missing ones."""
    is_known = ~np.isnan(table[0])
    if is_known.all():
        return table
    matrix = table.transpose(1, 0, 2).reshape(len(is_known), -1)
    data, units = as_data(DenseTensor(matrix))
    rank = int(np.clip(np.median(is_known.sum(axis=0)) // 2, 1, _MAX_FILLING_RANK))
    problem = CPProblem(data, [AxisRules(size, rank) for size in matrix.shape], 10 * guarding_ridge(data))
    left, right = minimise(Alternating(extrapolate=True), problem, svd_start(problem, rng), Stopping(50, 1e-4)).factors
    return np.where(
        is_known, table, (left @ right.T).reshape(-1, len(table), table.shape[2]).transpose(1, 0, 2) * units.value
    )
