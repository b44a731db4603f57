"""Putting labelled data in the order of other labelled data."""

from typing import Any

import numpy as np

from sktensor_fusion._foreign import is_data_array
from sktensor_fusion.tensors._labels import Labels, are_equal, labels_of, listed, places_in, sample_labels, table_labels


def align(X: Any, training: Labels | None, *, allow_absent: bool = True, samples: bool = False) -> Any:
    """Return ``X`` with the axes and labels of the training data. If either has none, they go by position.

    A label that ``X`` lacks becomes a slice of unknown cells, or of zeros in sparse data. The sample axis can have
    another name, and keeps its own labels unless ``samples`` is set.
    """
    own = labels_of(X)
    if not (own and training):
        _refuse_reordered_table(table_labels(X) or {}, training or {}, samples)
        return X
    first, *rest = training
    others = [name for name in own if name not in rest]
    if len(others) != 1 or len(own) != len(training):
        advice = f" For a single sample, pass X.expand_dims({first!r})." if set(own) == set(rest) else ""
        raise ValueError(f"X has the axes {tuple(own)}, but the training data had {tuple(training)}.{advice}")
    names = [*others, *rest]
    X = X.transpose(*names) if is_data_array(X) else X._transposed([list(own).index(name) for name in names])
    for axis, (name, target) in enumerate(zip(names, training.values(), strict=True)):
        labels = own[name]
        if (axis == 0 and not samples) or target is None or labels is None or are_equal(labels, target):
            continue
        places = places_in(target, labels, name)
        if (places < 0).any():
            kinds = f" as {target.dtype}, not {labels.dtype}" * (target.dtype != labels.dtype)
            raise ValueError(
                f"X has labels on axis {name!r} that the training data did not: {listed(labels[places < 0])}. Its "
                f"labels were {listed(target)}{kinds}. Leave the new ones out, or fit again."
            )
        if len(labels) < len(target) and not allow_absent:
            raise ValueError(f"X lacks {listed(target[places_in(labels, target, name) < 0])} on axis {name!r}.")
        if not is_data_array(X):
            X = X._relocated(axis, places, target)
        else:
            X = X.isel({name: np.argsort(places)}) if len(labels) == len(target) else X.reindex({name: target})
    return X


def _refuse_reordered_table(own: Labels, training: Labels, samples: bool) -> None:
    """As in scikit-learn, a data frame is not rearranged."""
    for axis, (labels, target) in enumerate(zip(own.values(), training.values(), strict=False)):
        if labels is None or target is None or len(own) != len(training) or not (axis or samples):
            continue
        if len(labels) == len(target) and not are_equal(labels, target):
            raise ValueError(
                f"X has the {'columns' if axis else 'rows'} {listed(labels)}, but the training data had "
                f"{listed(target)}. Give them in that order."
            )


def along_samples(name: str, values: Any, X: Any) -> Any:
    """Put labelled ``values``, one for each sample, in the order of the samples of labelled ``X``."""
    wanted, own = sample_labels(labels_of(X)), sample_labels(labels_of(values) or table_labels(values))
    if wanted is None or own is None or are_equal(own, wanted) or set(own.tolist()).isdisjoint(wanted.tolist()):
        return values
    places = places_in(own, wanted, name)
    if (places < 0).any():
        raise ValueError(
            f"{name} has labels of X's samples, but not {listed(wanted[places < 0])}. Put it in the order of X before "
            "splitting them, or pass a plain array."
        )
    return np.asarray(values)[places]
