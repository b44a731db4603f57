"""The order of text labels."""

import heapq
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sktensor_fusion._extras import optional
from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.tensors._order import certain_order, misplaced_pair, natural_orders

SORTS = "natural", "text", "none"


def natural_order(name: Any, labels: list[str]) -> Array:
    orders = natural_orders(labels)
    if any(order != orders[0] for order in orders):
        raise ValueError(
            f"Column {name!r} holds dates such as {labels[-1]!r}, whose order depends on whether the day or the month "
            "is first, or on the century. Convert it, as by pandas.to_datetime(..., dayfirst=True)."
        )
    return np.array(orders[0])


def warn_if_unnatural(name: Any, labels: list[str]) -> None:
    if pair := misplaced_pair(labels):
        earlier, later = pair
        warn(
            f"The labels of {name!r} are sorted as text, so {later!r} comes before {earlier!r}. Pass sort='natural' "
            "for their natural order, or sort='text' to keep this one.",
            LabelWarning,
        )


def in_certain_or_listed_order(columns: list[Any], axes: list[int]) -> list[Any]:
    """Return the label columns of a long table, with the text on those axes as categories, in order."""
    pandas = optional("pandas")
    ordered = list(columns)
    if not axes:
        return ordered
    codes, labels = zip(*map(pandas.factorize, columns), strict=True)
    for axis in axes:
        order = certain_order(list(labels[axis])) or _listed_order(list(codes), axis)
        categories = pandas.Index(list(labels[axis][order]), object)
        column = pandas.Categorical.from_codes(np.argsort(order)[codes[axis]], categories)
        ordered[axis] = pandas.Series(column, columns[axis].index, name=columns[axis].name)
    return ordered


def _listed_order(codes: list[Array], axis: int) -> list[int]:
    """Return the order that all the series along an axis agree on, or else that of first mention.

    First mention alone would put a visit last if the first subject missed it. ``codes`` count in that order.
    """
    own, others = codes[axis], codes[:axis] + codes[axis + 1 :]
    size = int(own.max()) + 1
    first_mention = list(range(size))
    rows, starts_series = sort_cells(others, tuple(int(each.max()) + 1 for each in others))
    earlier, later = own[rows[:-1]], own[rows[1:]]
    is_step = ~starts_series[1:] & (earlier != later)
    earlier, later = earlier[is_step], later[is_step]
    if (earlier < later).all():
        return first_mention
    steps = csr_array((np.ones(len(earlier), bool), (earlier, later)), (size, size))
    do_disagree = connected_components(steps, connection="strong", return_labels=False) < size
    return first_mention if do_disagree else _topological_order(steps)


def _topological_order(steps: csr_array) -> list[int]:
    """Of the labels that wait for no other, the first mentioned comes next, which `graphlib` does not promise."""
    n_awaited = np.bincount(steps.indices, minlength=steps.shape[0])
    ready = np.flatnonzero(n_awaited == 0).tolist()
    order = []
    while ready:
        label = heapq.heappop(ready)
        order.append(label)
        followers = steps.indices[steps.indptr[label] : steps.indptr[label + 1]]
        n_awaited[followers] -= 1
        for follower in followers[n_awaited[followers] == 0].tolist():
            heapq.heappush(ready, follower)
    return order
