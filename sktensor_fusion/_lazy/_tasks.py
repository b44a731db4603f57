"""Lazy values as a Dask graph."""

import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sktensor_fusion._extras import optional
from sktensor_fusion._lazy._values import Chunk, Lazy
from sktensor_fusion.kernels._threads import on_this_thread


class TaskGraph:
    """A chain of steps becomes one task, so that a block is never sent on between them."""

    def __init__(self, results: Sequence[Lazy], keep: Sequence[Lazy] = (), names: Sequence[Hashable] = ()) -> None:
        """The values of ``keep`` are wrapped as `Held`. ``names`` are keys for the results."""
        self._spec, self._token, self._kept = optional("dask.task_spec"), uuid.uuid4().hex, set(map(id, keep))
        self._keys = dict(zip(map(id, results), names, strict=False))
        self._uses: Counter[int] = Counter()
        self._sources: dict[int, Mapping[Hashable, object]] = {}
        self.tasks: dict[Hashable, object] = {}
        for lazy in (*results, *keep):
            self._count(lazy)
        self.keys = [self._key(lazy) for lazy in (*results, *keep)]
        for source in self._sources.values():
            self.tasks.update(source)

    def _count(self, lazy: Lazy) -> None:
        self._uses[id(lazy)] += 1
        for each in lazy.inputs if self._uses[id(lazy)] == 1 else ():
            self._count(each)

    def _key(self, lazy: Lazy) -> Hashable:
        if self._keys.get(id(lazy)) not in self.tasks:
            # Dask learns how long tasks take by the first word of their keys.
            name = getattr(getattr(lazy.function, "func", lazy.function), "__name__", "block").strip("_").lower()
            key = self._keys.setdefault(id(lazy), (f"{name}-{self._token}", len(self._keys)))
            steps, first = [lazy.function] + [Held] * (id(lazy) in self._kept), lazy
            while (
                len(first.inputs) == 1
                and self._uses[id(first.inputs[0])] == 1
                and not isinstance(first.inputs[0], Chunk)
            ):
                first = first.inputs[0]
                steps.insert(0, first.function)
            self.tasks[key] = self._spec.Task(key, _Steps(steps), *map(self._reference, first.inputs))
        return self._keys[id(lazy)]

    def _reference(self, lazy: Lazy) -> object:
        if not isinstance(lazy, Chunk):
            return self._spec.TaskRef(self._key(lazy))
        if isinstance(future := lazy.graph[lazy.key], self._spec.TaskRef):
            return future
        self._sources[id(lazy.graph)] = lazy.graph
        return self._spec.TaskRef(lazy.key)


class _Steps:
    """Functions to apply in turn. They are opaque, or Dask would spend much of a pass hashing factors."""

    def __init__(self, steps: list[Callable[..., Any]] | bytes) -> None:
        self._steps, self._token = steps, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __getstate__(self) -> dict[str, object]:
        steps = self._steps if isinstance(self._steps, bytes) else optional("cloudpickle").dumps(self._steps)
        return vars(self) | {"_steps": steps}

    def __call__(self, *inputs: object) -> object:
        values = [each.value if isinstance(each, Held) else each for each in inputs]
        with on_this_thread():
            for step in pickle.loads(self._steps) if isinstance(self._steps, bytes) else self._steps:
                values = [step(*values)]
        return values[0]


class Held:
    """A value that tells Dask its size, by which Dask decides what to spill and what not to move."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return sum(dict(_arrays_in(self.value)).values())


def _arrays_in(value: object) -> Iterator[tuple[int, int]]:
    """Yield the address and the bytes of each array."""
    if isinstance(value, np.ndarray):
        yield value.ctypes.data, value.nbytes
    elif isinstance(value, tuple | list) or (hasattr(value, "__dict__") and not callable(value)):
        for each in value if isinstance(value, tuple | list) else vars(value).values():
            yield from _arrays_in(each)
