"""Checks of arguments, and warnings that point at the caller's line."""

import inspect
import math
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np

from sktensor_fusion._typing import KnownAxes, Shape

_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


def is_integer(value: Any) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def is_option(value: Any, *options: str) -> bool:
    """Compare with strings safely: ``value`` may be an array."""
    return isinstance(value, str) and value in options


def _refusal(name: str, value: Any, expected: str, options: Collection[str] = ()) -> ValueError:
    return ValueError(f"{name} must be {' or '.join([expected, *map(repr, options)])}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int = 1, options: Collection[str] = ()) -> None:
    if not (is_option(value, *options) or (is_integer(value) and value >= minimum)):
        raise _refusal(name, value, f"an integer of at least {minimum}", options)


def check_number(name: str, value: Any, maximum: float = math.inf, options: Collection[str] = ()) -> None:
    """Require a finite number from 0 to ``maximum``, or one of ``options``."""
    if is_option(value, *options):
        return
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and 0 <= value <= maximum):
        bounded = f"a number from 0 to {maximum:g}"
        raise _refusal(name, value, bounded if maximum < math.inf else "a nonnegative number", options)


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    if not is_option(value, *options):
        raise _refusal(name, value, f"one of {', '.join(map(repr, options))}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, value, "True or False")


def check_axis(name: str, axis: Any, axes: KnownAxes, of: str = "the tensor") -> int:
    """Return the number, counted from 0, of an axis that is given by its number or its name."""
    known = list(range(axes) if isinstance(axes, int) else axes)
    if is_integer(axis) and -len(known) <= axis < len(known):
        return int(axis % len(known))
    if isinstance(axis, Hashable) and not isinstance(axis, Real) and axis in known:
        return known.index(axis)
    named = "" if all(map(is_integer, known)) else f", named {tuple(known)}"
    raise ValueError(f"{name} names axis {axis!r}, but {of} has axes 0 to {len(known) - 1}{named}.")


def check_shape(shape: Any, minimum: int = 1) -> Shape:
    sizes = tuple(shape) if np.iterable(shape) else ()
    if len(sizes) < 2 or not all(is_integer(size) for size in sizes):
        raise _refusal("shape", shape, "a sequence of two or more integers")
    for axis, size in enumerate(sizes):
        if size < minimum:
            raise ValueError(f"Axis {axis} of shape {sizes} is empty; every axis needs at least one index.")
    return tuple(int(size) for size in sizes)


def check_groups(symmetry: Any, axes: KnownAxes, alternative: str, of: str = "the tensor") -> tuple[Shape, ...]:
    """Return groups of tied axes, in order."""
    if not (isinstance(symmetry, tuple | list) and all(isinstance(g, tuple | list) and len(g) > 1 for g in symmetry)):
        raise _refusal("symmetry", symmetry, f"{alternative} or groups of two or more axes, such as ((-2, -1),)")
    groups = tuple(sorted(tuple(sorted(check_axis("symmetry", n, axes, of) for n in group)) for group in symmetry))
    if len({axis for group in groups for axis in group}) < sum(map(len, groups)):
        raise ValueError(f"symmetry names an axis twice; put axes that are all tied in one group. Got {symmetry!r}.")
    return groups


def check_random_state(seed: Any) -> np.random.Generator:
    """Return a generator for ``seed``. NumPy's global generator is neither read nor advanced."""
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31 - 1, size=4))
    if seed is None or isinstance(seed, np.random.Generator) or (is_integer(seed) and seed >= 0):
        return np.random.default_rng(seed)
    raise _refusal("random_state", seed, "None, a nonnegative integer, a RandomState or a Generator")


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Keep what `warn` is given in a list. Unlike a warning filter, this does not reach other threads."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and the wrappers around its methods."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sktensor_fusion.", "sklearn.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
