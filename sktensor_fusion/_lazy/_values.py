"""A value that is described now and computed later."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial


class Lazy:
    """The value of ``function(*inputs)``. All that is not lazy goes into ``function``, where Dask does not look."""

    def __init__(self, function: Callable[..., object], *inputs: "Lazy") -> None:
        self.function, self.inputs = function, inputs
        self.is_dask: bool = any(each.is_dask for each in inputs)

    def then(self, function: Callable[..., object], *arguments: object) -> "Lazy":
        """Return the lazy ``function(*arguments, value)``."""
        return Lazy(partial(function, *arguments), self)


class Chunk(Lazy):
    """The value of a key in a Dask graph."""

    def __init__(self, key: Hashable, graph: Mapping[Hashable, object]) -> None:
        self.key, self.graph, self.inputs, self.is_dask = key, graph, (), True
