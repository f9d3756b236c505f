"""Threads for the blocks of a large site. There are as many as numpy's linear algebra is allowed, up to a few."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np

S = TypeVar("S")
T = TypeVar("T")

# Python runs one thread at a time between numpy's calls, so more would only wait.
_MOST = 4
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def allowed() -> int:
    """So `OMP_NUM_THREADS=1`, or `threadpoolctl`, holds the whole program to one thread."""
    counts = [library.num_threads for library in _libraries().lib_controllers]
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(_MOST, min(counts, default=int(asked) if asked.isdecimal() else os.cpu_count() or 1)))


@contextmanager
def row_threads() -> Iterator[None]:
    """Take the threads from the linear algebra, whose sums would depend on their number, and give them to blocks."""
    count = allowed()
    with _libraries().limit(limits=1), ThreadPoolExecutor(count, "fedcausal rows") as pool:
        token = _POOL.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def in_threads(work: Callable[[S], T], pieces: Sequence[S]) -> Iterator[T]:
    """The results in order. Outside `row_threads`, and within one of its threads, the pieces take turns."""
    if (pool := _POOL.get()) is None or len(pieces) < 2:
        return map(work, pieces)
    errors = np.geterr()

    def run(piece: S) -> T:
        _POOL.set(None)
        with np.errstate(**errors):
            return work(piece)

    return pool.map(run, pieces)
