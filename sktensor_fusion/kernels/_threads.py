"""The thread pool of the compiled loops, and the limit on BLAS threads beside it."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

_Chunk = TypeVar("_Chunk")
_Result = TypeVar("_Result")


@cache
def _thread_count() -> int:
    # joblib sets this variable in its workers, so that nested loops do not oversubscribe the cores.
    requested = os.environ.get("OMP_NUM_THREADS", "")
    return int(requested) if requested.isdigit() and int(requested) else joblib.cpu_count()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_thread_count(), thread_name_prefix="sktensor_fusion")


def run_chunks(work: Callable[[_Chunk], _Result], chunks: Sequence[_Chunk]) -> list[_Result]:
    """Apply ``work`` to each chunk. Callers cut chunks by the data alone, so threads never change a result."""
    if len(chunks) == 1 or _thread_count() == 1:
        return [work(chunk) for chunk in chunks]
    return list(_pool().map(work, chunks))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """The limit is process-wide, so the first thread to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock, self.users, self.stack = threading.Lock(), 0, ExitStack()


_limit = _SharedLimit()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep idle BLAS threads from spinning on the cores that other threads need."""
    limit = _limit
    with limit.lock:
        if not limit.users:
            limit.stack.enter_context(_blas().limit(limits=1))
        limit.users += 1
    try:
        yield
    finally:
        with limit.lock:
            limit.users -= 1
            if not limit.users:
                limit.stack.close()


def _forget_threads() -> None:
    """A forked child has none of its parent's threads."""
    global _limit
    _pool.cache_clear()
    _limit = _SharedLimit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
