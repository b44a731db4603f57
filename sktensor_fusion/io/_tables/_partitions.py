"""A Dask DataFrame as blocks of whole samples."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._lazy._running import chunks_of, compute
from sktensor_fusion._lazy._values import Lazy
from sktensor_fusion._typing import Array
from sktensor_fusion.io._tables._columns import coded, column_of, stripped
from sktensor_fusion.io._tables._form import Form
from sktensor_fusion.io._tables._long import long_columns
from sktensor_fusion.tensors import IncompleteTensor, PartitionedTensor, SparseTensor
from sktensor_fusion.tensors._partitioned import Nature

_PLACE, _ROW = "sample number", "row number"


def from_partitions(df: Any, form: Form, indices: list[Array] | None = None) -> PartitionedTensor:
    """Read the table once for its labels. If it is not in the order of its samples, sort it, and keep it sorted.

    ``indices`` are the labels, if they were found before sorting, which mixes the categories of the partitions.
    """
    if form.across == 0:
        raise ValueError(f"df has no column {form.axes[0]!r}. The samples of a Dask DataFrame must be in its rows.")
    long_columns(form, df._meta)
    wanted = [name for name in df.columns if stripped(name) in map(stripped, form.names)]
    parts, is_persisted = chunks_of(df)
    parts = parts if is_persisted else chunks_of(df[wanted])[0]  # Parquet then reads no other column.
    found: list[Any] = [
        (part, *each)
        for part, each in zip(parts, compute([p.then(_distinct, form) for p in parts])[0], strict=True)
        if each
    ]
    if not found:
        raise ValueError("df has no rows.")
    is_shuffled = indices is not None
    if indices is None:
        indices = [coded(_joined([own[axis] for _, own, _ in found]), form.sort)[1] for axis in range(len(form.axes))]
    places = [_places(indices[0], own[0]) for _, own, _ in found]
    ranges = [(int(each.min()), int(each.max())) for each in places]
    if not is_shuffled and any(before[1] > after[0] for before, after in pairwise(sorted(ranges))):
        numbered = df[wanted].map_partitions(
            partial(_numbered, form, indices[0]), meta=df[wanted]._meta.assign(**{_PLACE: 0, _ROW: 0})
        )
        return from_partitions(numbered.sort_values(_PLACE).persist(), form, indices)

    bounds, blocks = list(pairwise([*sorted({low for low, _ in ranges}), len(indices[0])])), []
    dtype = np.result_type(*(own for _, _, own in found))
    for start, stop in bounds:
        sources = (
            part for (part, _, _), (low, high) in zip(found, ranges, strict=True) if low < stop and high >= start
        )
        blocks.append(Lazy(partial(_block, form, [indices[0][start:stop], *indices[1:]], dtype), *sources))
    chunks = [tuple(stop - start for start, stop in bounds), *((len(own),) for own in indices[1:])]
    nature = Nature(dtype, form.weight is not None, form.is_sparse, is_persisted)
    return PartitionedTensor._of(blocks, chunks, nature, dict(zip(form.axes, indices, strict=True)))


def _joined(columns: list[Any]) -> Any:
    """Join a column's parts. Categories keep their order only if all parts agree on it, and are otherwise sorted."""
    pandas = optional("pandas")
    if not all(isinstance(column.dtype, pandas.CategoricalDtype) for column in columns):
        return pandas.concat(columns)
    lists = [column.cat.categories for column in columns]
    longest = max(lists, key=len)
    is_agreed = all(longest[longest.isin(own)].equals(own) for own in lists)
    categories = longest if is_agreed else longest.append(lists).unique().sort_values()
    return pandas.concat([column.cat.as_unordered().cat.set_categories(categories) for column in columns])


def _distinct(form: Form, frame: Any) -> tuple[list[Any], np.dtype] | None:
    columns = long_columns(form, frame)
    if not len(columns[0]):
        return None
    return [column.drop_duplicates() for column in columns[: len(form.axes)]], columns[len(form.axes)].dtype


def _places(labels: Array, column: Any) -> Array:
    return optional("pandas").Index(labels).get_indexer(column)


def _numbered(form: Form, samples: Array, frame: Any, partition_info: Any = None) -> Any:
    """Dask's sort is not stable, and an aggregate such as "last" depends on the order of the rows."""
    rows = (partition_info["number"] << 40) + np.arange(len(frame))
    return frame.assign(**{_PLACE: _places(samples, column_of(frame, form.axes[0])), _ROW: rows})


def _block(form: Form, indices: list[Array], dtype: np.dtype, *frames: Any) -> IncompleteTensor | SparseTensor:
    frame = optional("pandas").concat(frames)
    columns = long_columns(form, frame.sort_values(_ROW) if _ROW in frame else frame)
    coords = np.array([_places(own, column) for own, column in zip(indices, columns, strict=False)])
    is_own = coords[0] >= 0
    coords, values, weights = form.cells([column[is_own] for column in columns], coords[:, is_own], indices)
    return form.listed(coords, values.astype(dtype, copy=False), weights, tuple(map(len, indices)))
