"""The order of text labels."""

from typing import Any

import numpy as np

from sktensor_fusion._typing import Array
from sktensor_fusion._validation import warn
from sktensor_fusion.exceptions import LabelWarning
from sktensor_fusion.tensors._order import misplaced_pair, natural_orders

SORTS = "natural", "text", "none"


def natural_order(name: Any, labels: list[str]) -> Array:
    orders = natural_orders(labels)
    if any(order != orders[0] for order in orders):
        raise ValueError(
            f"Column {name!r} holds dates such as {labels[-1]!r}, whose order depends on whether the day or the month "
            "is first. Convert it, as by pandas.to_datetime(..., dayfirst=True)."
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
