"""Factors as labelled tables, and the names of the components."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils.validation import check_is_fitted

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_instance
from sktensor_fusion._typing import Array
from sktensor_fusion.tensors._labels import AxisNote, Labels, as_index

if TYPE_CHECKING:
    import pandas

LabelledFactor: TypeAlias = tuple[Array, "Array | pandas.MultiIndex | None"]


class FactorTables(ClassNamePrefixFeaturesOutMixin):
    factors_: Any
    axis_labels_: Labels | None
    component_names_: Array | None = None
    _axis_notes: Mapping[Hashable, AxisNote]

    def name_components(self, names: Any) -> Self:
        """Give the fitted components names, for tables, plots and `get_feature_names_out`. Another fit drops them.

        Parameters
        ----------
        names : sequence of str, or dict from a component's number or present name to str
            A sequence has one for each component, in the order of ``factors_``.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        count = self._n_nameable()
        present = list(range(count) if self.component_names_ is None else self.component_names_)
        if isinstance(names, Mapping) or is_instance(names, "pandas", "Series"):
            if unknown := [key for key, _ in names.items() if key not in [*present, *range(count)]]:
                raise ValueError(f"names has the keys {unknown}, but the components are {present}.")
            names = [names.get(own, names.get(number, str(own))) for number, own in enumerate(present)]
        listed = list(names) if np.iterable(names) and not isinstance(names, str) else []
        if not all(isinstance(name, str) for name in listed) or not len(listed) == len(set(listed)) == count:
            raise ValueError(f"names must be {count} different strings, one for each component; got {names!r}.")
        self.component_names_ = np.array(list(map(str, listed)), object)
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return a name for each column of `transform`: its component's, or else the class's name and a number."""
        numbered = super().get_feature_names_out(input_features)
        names = self._column_names(0, len(numbered))
        return names if names is not None and all(isinstance(name, str) for name in names) else numbered

    def _n_nameable(self) -> int:
        return self._n_features_out

    def _column_names(self, axis: int, count: int) -> Array | None:
        """Return those of the ``count`` columns of the factor in this place, if the components are named."""
        names = self.component_names_
        return names.copy() if names is not None and len(names) == count else None

    def factor_tables(self) -> "dict[Hashable, pandas.DataFrame]":
        """Return ``factors_`` as pandas data frames, with a row for each label and a column for each component.

        Returns
        -------
        dict
            By axis name, or by number if ``X`` had no labels. The units of an axis are in its table's ``attrs``.
        """
        check_is_fitted(self)
        tables = {}
        for axis, (name, (factor, labels)) in enumerate(self._labelled_factors().items()):
            note, (size, count) = self._axis_notes.get(name, AxisNote()), factor.shape
            index = labels if is_instance(labels, "pandas", "Index") else as_index(labels, name, size, note)
            columns = as_index(self._column_names(axis, count), "component", count)
            tables[name] = optional("pandas").DataFrame(factor, index, columns, copy=True)
            if note.units:
                tables[name].attrs["units"] = note.units
        return tables

    def _labelled_factors(self) -> dict[Hashable, LabelledFactor]:
        labels = self.axis_labels_ or dict.fromkeys(range(len(self.factors_)))
        return {name: (factor, own) for (name, own), factor in zip(labels.items(), self.factors_, strict=True)}

    def _drawn_factors(self) -> dict[Hashable, LabelledFactor]:
        """Return a factor for each axis of the data, with its labels."""
        return self._labelled_factors()

    def _sample_mode(self) -> Hashable | None:
        """Return the name of the sample axis, if it has a factor."""
        return next(iter(self.axis_labels_ or [0]))
