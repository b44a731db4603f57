"""Factors as labelled tables."""

from collections.abc import Hashable
from typing import Any

from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_instance
from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._labels import Labels, as_index


class FactorTables:
    factors_: Any
    axis_labels_: Labels | None

    def factor_tables(self) -> dict[Any, Any]:
        """Return ``factors_`` as pandas data frames, with a row for each label and a column for each component.

        Returns
        -------
        dict
            By axis name, or by number if ``X`` had no labels.
        """
        check_is_fitted(self)
        tables = {}
        for name, (factor, labels) in self._labelled_factors().items():
            index = labels if is_instance(labels, "pandas", "Index") else as_index(labels, name, len(factor))
            columns = as_index(None, "component", factor.shape[1])
            tables[name] = optional("pandas").DataFrame(factor, index, columns, copy=True)
        return tables

    def _labelled_factors(self) -> dict[Any, tuple[Array, Any]]:
        labels = self.axis_labels_ or dict.fromkeys(range(len(self.factors_)))
        return {name: (factor, own) for (name, own), factor in zip(labels.items(), self.factors_, strict=True)}

    def _drawn_factors(self) -> dict[Hashable, tuple[Array, Any]]:
        """Return a factor for each axis of the data, with its labels."""
        return self._labelled_factors()

    def _sample_mode(self) -> Hashable | None:
        """Return the name of the sample axis, if it has a factor."""
        return next(iter(self.axis_labels_ or [0]))
