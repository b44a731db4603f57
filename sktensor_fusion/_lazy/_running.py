"""Work on blocks that is described first and done later: by Dask if the blocks are Dask's, and otherwise in turn."""

import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._foreign import is_dask_array, is_instance
from sktensor_fusion._lazy._tasks import TaskGraph
from sktensor_fusion._lazy._values import Chunk, Lazy
from sktensor_fusion._typing import Array, Shape
from sktensor_fusion.kernels._threads import in_dask_worker

_FAN_IN = 8


def chunks_of(collection: Any) -> tuple[list[Chunk], bool]:
    """Return those of a Dask array or data frame in C order, and whether they are persisted."""
    parts = np.ravel(collection.to_delayed()) if is_dask_array(collection) else collection.to_delayed()
    spec, graph = optional("dask.task_spec"), dict(parts[0].dask)
    if "distributed" in sys.modules:  # Optimising a graph drops its futures, which must be held on to.
        graph |= {future.key: future for future in sys.modules["distributed"].futures_of(collection)}
    keys = [graph[part.key].target if isinstance(graph[part.key], spec.Alias) else part.key for part in parts]
    is_persisted = all(
        isinstance(graph[key], spec.DataNode | spec.TaskRef) or hasattr(graph[key], "shape") for key in keys
    )
    return [Chunk(key, graph) for key in keys], is_persisted


def in_tree(parts: Sequence[Lazy], combine: Callable[..., object], most: int = 1) -> list[Lazy]:
    """Combine neighbours, a few at a time, until no more than ``most`` are left."""
    while len(parts) > most:
        parts = [Lazy(combine, *parts[start : start + _FAN_IN]) for start in range(0, len(parts), _FAN_IN)]
    return list(parts)


def compute(results: Sequence[Lazy], keep: Sequence[Lazy] = ()) -> tuple[list[Any], list[Lazy]]:
    """Return the values of ``results``, and stand-ins for those of ``keep``, which stay where they were computed."""
    if not any(each.is_dask for each in (*results, *keep)):
        held = {id(each): _value(each, {}) for each in keep}
        return [_value(each, held) for each in results], [Lazy(partial(_itself, held[id(each)])) for each in keep]
    graph = TaskGraph(results, keep)
    with _client() as client:
        if client:
            found = client.get(graph.tasks, graph.keys, sync=False)
            values = client.gather(found[: len(results)])
        else:
            get = optional("dask.base").get_scheduler() or optional("dask.threaded").get
            values = (found := list(get(graph.tasks, graph.keys)))[: len(results)]
    stored = dict(zip(graph.keys[len(results) :], found[len(results) :], strict=True))
    return values, [Chunk(key, stored) for key in stored]


def as_array(blocks: Sequence[Lazy], chunks: Sequence[Shape], dtype: np.dtype) -> Any:
    """Join blocks, given in C order: into a Dask array if they are Dask's, and otherwise at once."""
    places = list(np.ndindex(*map(len, chunks)))
    if not any(block.is_dask for block in blocks):
        result, ends = np.empty(list(map(sum, chunks)), dtype), [np.cumsum([0, *each]) for each in chunks]
        for place, block in zip(places, blocks, strict=True):
            result[*(slice(*own[at : at + 2]) for own, at in zip(ends, place, strict=True))] = _value(block, {})
        return result
    name = f"sktensor_fusion-{uuid.uuid4().hex}"
    graph = TaskGraph([block.then(_cast, dtype) for block in blocks], names=[(name, *place) for place in places]).tasks
    return optional("dask.array").Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def has_cluster() -> bool:
    return "distributed" in sys.modules and (in_dask_worker() or _default_client() is not None)


def _itself(value: object) -> object:
    return value


def _cast(dtype: np.dtype, block: Array) -> Array:
    return np.asarray(block, dtype)


def _value(lazy: Lazy, held: Mapping[int, Any]) -> Any:
    return held[id(lazy)] if id(lazy) in held else lazy.function(*(_value(each, held) for each in lazy.inputs))


def _default_client() -> Any:
    client = getattr(optional("dask.base").get_scheduler(), "__self__", None)
    return client if is_instance(client, "distributed", "Client") else None


@contextmanager
def _client() -> Iterator[Any]:
    """A fit that itself runs on a worker must give up its thread while it waits, or all workers could be waiting."""
    if in_dask_worker():
        with sys.modules["distributed"].worker_client() as client:
            yield client
    else:
        yield _default_client()
