"""A pass over a site's rows, a block at a time."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from estimators.core.cohort import Array
from estimators.core.fitted import Numbers
from estimators.core.rows import Batch

T = TypeVar("T")

# Enough that numpy's cost per call is small, and few enough that a model's columns stay in the cache.
BLOCK_ROWS = 8192


class _Room:
    """Bytes for arrays that are kept only to save time. An array gives its bytes back when it is freed."""

    def __init__(self, size: int) -> None:
        self.left = size

    def admits(self, array: Array) -> bool:
        if array.nbytes > self.left:
            return False
        self._give(-array.nbytes)
        weakref.finalize(array, self._give, array.nbytes)
        return True

    def _give(self, size: int) -> None:
        self.left += size


# One for the process, as a simulation holds many sites.
_ROOM = _Room(160 * 10**6)


def batches(given: Numbers) -> Iterator[Batch]:
    """Columns are kept from one step to the next: all of a small site's, and a large site's while there is room."""
    local = given.local
    whole = local.cohort.size <= BLOCK_ROWS
    for number, block in enumerate(local.cohort.blocks(BLOCK_ROWS)):
        kept = local.kept.setdefault(("columns", number), {})
        columns = kept if whole else dict(kept)
        yield Batch(block, given, columns, number * BLOCK_ROWS)
        if not whole:
            kept.update({key: one for key, one in columns.items() if key not in kept and _ROOM.admits(one)})


def mapped(given: Numbers, work: Callable[[Batch], T]) -> Iterator[T]:
    return map(work, batches(given))


def totalled(given: Numbers, work: Callable[[Batch], Sequence[Any]]) -> list[Any]:
    """The sums over blocks of each thing that `work` returns."""
    found = mapped(given, work)
    totals = list(next(found))
    for more in found:
        totals = [total + one for total, one in zip(totals, more, strict=True)]
    return totals
