"""Threads for work that spends its time outside the interpreter, in numpy, Arrow or a hash.

There are as many as numpy's linear algebra is allowed, up to a few. So `OMP_NUM_THREADS=1` or `threadpoolctl` holds the
whole program to one.
"""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# With fewer rows than this for each item, threads mostly wait for the interpreter.
MANY_ROWS = 20_000
# Python runs one thread at a time between numpy's calls, so more would only wait.
_MOST_THREADS = 4
_IS_SPREAD = ContextVar("is spread", default=False)
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _linear_algebra() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def allowed() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    otherwise = int(asked) if asked.isdecimal() else os.cpu_count() or 1
    counts = (library.num_threads for library in _linear_algebra().lib_controllers)
    return max(1, min(_MOST_THREADS, min(counts, default=otherwise)))


@contextmanager
def spreading() -> Iterator[None]:
    """Give `in_threads` the threads of the linear algebra, whose sums would depend on their number."""
    if _IS_SPREAD.get():
        yield
        return
    count = allowed()
    with _linear_algebra().limit(limits=1), ThreadPoolExecutor(count, "fedcausal") as pool:
        spread, pooled = _IS_SPREAD.set(True), _POOL.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _IS_SPREAD.reset(spread)
            _POOL.reset(pooled)
            pool.shutdown(cancel_futures=True)


def has_threads() -> bool:
    return _POOL.get() is not None


def in_threads(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """The results in order. Outside `spreading`, and within one of its threads, the items take turns."""
    if (pool := _POOL.get()) is None or len(items) < 2:
        return map(work, items)
    errors = np.geterr()

    def run(item: _Item) -> _Result:
        _IS_SPREAD.set(True)
        _POOL.set(None)
        with np.errstate(**errors):
            return work(item)

    return pool.map(run, items)


def side_by_side(work: Callable[[_Item], _Result], items: Sequence[_Item], rows: int) -> list[_Result]:
    """The results in order, or the first item's error. `rows` are those of all items together."""
    if rows < MANY_ROWS * len(items):
        return [work(item) for item in items]
    with spreading():
        return list(in_threads(work, items))


def read_ahead(items: Iterator[_Item]) -> Generator[_Item, None, None]:
    """The same items, none of which may be None. Each is fetched while the one before is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


class lazy(Generic[_Result]):
    """As `functools.cached_property`, which before Python 3.12 has one lock for all instances and threads."""

    def __init__(self, compute: Callable[[Any], _Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Result:
        if instance is None:
            return self  # type: ignore[return-value]
        instance.__dict__[self._compute.__name__] = found = self._compute(instance)
        return found
