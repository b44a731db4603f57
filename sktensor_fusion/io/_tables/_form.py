"""What is asked of a table, and the tensor that its columns make."""

import difflib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._forms._in_memory import is_scarce
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion._validation import check_option, is_option, warn
from sktensor_fusion.io._tables._columns import Place, coded, in_frame, numbers, refusal
from sktensor_fusion.kernels._sorting import sort_cells
from sktensor_fusion.tensors import IncompleteTensor, SparseTensor, WeightedTensor
from sktensor_fusion.tensors._labels import AxisNote, Labels, Notes, as_data_array, listed


class Form(NamedTuple):
    """How a table is to be read: the arguments that `from_dataframe` and `read_table` share."""

    axes: list[Any]
    value: Any
    """A column's name; a list of them, in a wide table; or None."""
    weight: Any
    aggregate: Any
    unlisted: str
    sort: str
    across: int | None = None
    """The axis whose labels are the headers of a wide table."""
    place: Place = in_frame

    @property
    def is_list(self) -> bool:
        """Whether it has no values, so that its rows are counted."""
        return self.value is None and self.across is None

    @property
    def label_names(self) -> list[Any]:
        return [name for axis, name in enumerate(self.axes) if axis != self.across]

    @property
    def number_names(self) -> list[Any]:
        if isinstance(self.value, list):
            return self.value
        return [name for name in (self.value, self.weight) if name is not None]

    @property
    def names(self) -> list[Any]:
        return self.label_names + self.number_names

    @property
    def is_sparse(self) -> bool:
        return self.unlisted == "zero" or self.is_list

    def laid_out(self, is_column: list[bool], no_column: Callable[[Any], ValueError]) -> "Form":
        """Tell a long table from a wide one, by which of the axes are columns."""
        absent = [axis for axis, is_found in enumerate(is_column) if not is_found]
        may_be_wide = self.weight is None and (self.value is None or isinstance(self.value, list))
        if absent and (not may_be_wide or len(absent) > 1 or len(self.axes) == 1):
            raise no_column(self.axes[absent[0]])
        if absent:
            return self._replace(across=absent[0])
        if isinstance(self.value, list):
            raise ValueError(
                "value is a list of columns, which make an axis, but all of axes are columns. Add a name for it."
            )
        if self.value is None and not (self.aggregate is None or is_option(self.aggregate, "count")):
            raise ValueError(f"aggregate is {self.aggregate!r}, but with no value the rows can only be counted.")
        return self

    def refuse_misspelled_axis(self, headers: list[Any], source: str) -> None:
        """A slip in the name of an axis would make a long table pass for a wide one.

        Several headers that are like the name, or numbered ones such as day7, are what a wide table has.
        """
        if self.across is None or self.value is not None:
            return
        name = self.axes[self.across]
        words = [str(header).casefold() for header in headers]
        alike = difflib.get_close_matches(str(name).casefold(), words, cutoff=0.75)
        if len(alike) == 1 and not any(map(str.isdigit, alike[0])):
            raise ValueError(
                f"{source} has no column {name!r}, but has {headers[words.index(alike[0])]!r}. Correct axes, or if the "
                f"headers are the labels of {name!r}, list those columns as value."
            )

    def lengthened(self, labels: list[Any], headers: Any, values: Array) -> list[Any]:
        """Return the columns of a wide table's long form. ``values`` has a column for each of ``headers``."""
        assert self.across is not None
        pandas = optional("pandas")
        rows, places = np.indices(values.shape).reshape(2, -1)
        columns = [column.take(rows) for column in labels]
        index = columns[0].index
        columns.insert(self.across, pandas.Series(headers.take(places), index, name=self.axes[self.across]))
        return [*columns, pandas.Series(values.ravel(), index)]

    def counted(self, labels: list[Any]) -> list[Any]:
        """Return the columns of a list's long form."""
        return [*labels, optional("pandas").Series(1.0, labels[0].index)]

    def warn_if_value_is_forgotten(self, labels: list[Any], numeric: list[Any]) -> None:
        """A list in which no row repeats, beside a column of numbers, is more likely a long table."""
        if not (self.is_list and numeric and self.aggregate is None):
            return
        if not optional("pandas").MultiIndex.from_arrays(labels).has_duplicates:
            warn(
                f"No value is named, so the rows are counted, and each count is 1. Pass value={numeric[-1]!r} to read "
                "that column, or aggregate='count' if counts are meant.",
                UserWarning,
            )

    def tensor(self, columns: list[Any], units: Mapping[Any, str], had_blank_rows: bool = False) -> Any:
        """Make it from a long form: a column for each axis, the values, and perhaps the weights.

        ``units`` are by the name of an axis or of the value.
        """
        pairs = [coded(column, self.sort, had_blank_rows) for column in columns[: len(self.axes)]]
        indices = [own for _, own in pairs]
        labels: Labels = dict(zip(self.axes, indices, strict=True))
        shape = tuple(map(len, indices))
        coords, values, weights = self.cells(columns, np.array([codes for codes, _ in pairs]), indices)
        is_unknown = np.isnan(values)
        n_listed = len(values) if self.is_sparse else len(values) - int(is_unknown.sum())
        notes = Notes({name: AxisNote(units[name]) for name in self.axes if name in units}, self.is_sparse)
        if is_scarce(n_listed, math.prod(shape)):
            return self.listed(coords, values, weights, shape)._described(labels, notes)

        def scattered(numbers: Array) -> Array:
            dense = np.full(shape, 0 if self.is_sparse else np.nan, numbers.dtype)
            dense[tuple(coords)] = numbers
            return dense

        if weights is not None:
            return WeightedTensor(scattered(values), scattered(weights))._described(labels, notes)
        name = self.value if self.across is None else None
        array = as_data_array(scattered(values), labels, "count" if self.is_list else name, notes)
        return array.assign_attrs(units=units[name]) if name in units else array

    def cells(self, columns: list[Any], coords: Array, indices: list[Array]) -> tuple[Array, Array, Array | None]:
        """Return the coordinates, values and weights, with each cell once."""
        values, *weights = map(numbers, columns[len(self.axes) :])
        order, is_first = sort_cells(coords, tuple(map(len, indices)))
        aggregate = "sum" if self.is_list else self.aggregate
        if aggregate is not None:
            return coords[:, order[is_first]], _aggregated(values[order], np.cumsum(is_first) - 1, aggregate), None
        if not is_first.all():
            rows = order[np.argmin(is_first) - 1 :][:2]
            triples = zip(self.axes, indices, coords, strict=True)
            cell = ", ".join(f"{name}={listed(own[at[rows[:1]]])}" for name, own, at in triples)
            raise ValueError(
                f"{self.place(columns[0].index[rows])} are both for {cell} (repeats in all: {np.sum(~is_first)}). Add "
                f"the column that tells them apart to axes, or pass aggregate='mean' or 'sum'.{self.why_wide()}"
            )
        if weights and (bad := ~(weights[0] >= 0) & ~np.isnan(values)).any():
            raise refusal(columns[-1], bad, "is no weight. Give each value a weight of 0 or more.", self.place)
        return coords, values, weights[0] if weights else None

    def why_wide(self) -> str:
        """Return a sentence for an error that a misspelled axis could have caused."""
        if self.across is None:
            return ""
        return f" No column is named {self.axes[self.across]!r}, so the headers are taken for its labels."

    def listed(
        self, coords: Array, values: Array, weights: Array | None, shape: Shape
    ) -> IncompleteTensor | SparseTensor:
        if not self.is_sparse:
            return IncompleteTensor(coords, values, shape, weights)
        if np.isnan(values).any():
            holder = f"Column {self.value!r}" if self.across is None else "The table"
            raise ValueError(f"{holder} has blanks, but sparse data has no unknown cell. Drop or fill them.")
        return SparseTensor(coords, values, shape)


def check_form(axes: Any, value: Any, weight: Any, aggregate: Any, unlisted: str, sort: str) -> Form:
    check_option("unlisted", unlisted, ("unknown", "zero"))
    if isinstance(axes, str) or not np.iterable(axes) or len(axes := list(axes)) < 2:
        raise ValueError(f"axes must be a list of two or more column names; got {axes!r}.")
    if np.iterable(value) and not isinstance(value, str | bytes | tuple):  # A tuple can name one column.
        value = list(value)
        if not value:
            raise ValueError("value is an empty list. Name the columns that hold the values, or leave it out.")
    if weight is not None and (aggregate is not None or unlisted == "zero"):
        raise ValueError(
            "weight goes with neither aggregate nor unlisted='zero'; give each cell one row and one weight."
        )
    if weight is not None and (value is None or isinstance(value, list)):
        raise ValueError(
            "weight needs one column as value. Read a wide table's weights separately, and pass both to WeightedTensor."
        )
    form = Form(list(axes), value, weight, aggregate, unlisted, sort)
    names = form.names
    if any(names.count(name) > 1 for name in names):
        raise ValueError(f"axes, value and weight must be different columns; got {names}.")
    return form


def as_headers(labels: Any) -> Any:
    """Text keeps the order of the columns. Numbers and dates are sorted like any others."""
    pandas = optional("pandas")
    if labels.dtype.kind in "iufmM":
        return labels.array
    return pandas.Categorical.from_codes(*labels.factorize())


def _aggregated(values: Array, cells: Array, aggregate: Any) -> Array:
    """Blanks are left out first, so that a cell with nothing else stays unknown."""
    known = optional("pandas").Series(values, cells).dropna()
    try:
        combined = known.groupby(level=0).agg(aggregate).reindex(range(cells[-1] + 1))
        return combined.to_numpy(np.result_type(values), na_value=np.nan).reshape(cells[-1] + 1)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"aggregate must give one number for a cell's values, as 'mean' does: {error}") from None
