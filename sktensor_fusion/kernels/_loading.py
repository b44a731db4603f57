"""Loading the compiled loops on first need, since importing Numba takes longer than a small fit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end. Numba stays broken for good if its import or its set-up is cut short."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


@cache
def loops(module: str) -> Any:
    """Return a module of this package that imports Numba."""
    with uninterrupted():
        return import_module(f"{__package__}._compiled.{module}")
