"""Work that spends its time outside the interpreter, in numpy, Arrow or a hash, spread over the processors."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# With fewer rows than this for each item, threads mostly wait for the interpreter.
MANY_ROWS = 20_000
_MOST_THREADS = 8


def processors() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(usable, _MOST_THREADS)


def side_by_side(work: Callable[[_Item], _Result], items: Sequence[_Item], rows: int) -> list[_Result]:
    """The results in order, or the first item's error. `rows` are those of all items together."""
    threads = min(processors(), len(items))
    if threads < 2 or rows < MANY_ROWS * len(items):
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def read_ahead(items: Iterator[_Item]) -> Generator[_Item, None, None]:
    """The same items, none of which may be None. Each is fetched while the one before is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
