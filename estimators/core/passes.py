"""A pass over a site's rows, a block at a time.

The blocks follow from the number of rows and the size of the request, and their results are taken in order. So a pass
gives the same bits on any number of threads.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from estimators.core.cohort import Array, Cohort
from estimators.core.fitted import Numbers
from estimators.core.rows import Batch
from protocol.threads import in_threads, lazy, spreading

T = TypeVar("T")

# Enough that numpy's cost per call is small, and few enough that a model's columns stay in the cache.
BLOCK_ROWS = 32768
# A request with a model of more coefficients than this gets blocks of fewer rows.
_WIDE = 128
# The first block runs alone, and so works out once what all blocks need, such as a site's own fits.
_FIRST_ROWS = 64
_MOST_ARMS = 16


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


@dataclass(eq=False)
class _Block:
    """Columns are kept from one step to the next: all of a small site's, and a large site's while there is room."""

    rows: Cohort
    start: int
    is_whole: bool
    kept: dict[Hashable, Array] = field(default_factory=dict)

    @lazy
    def arms(self) -> frozenset[int]:
        return frozenset() if self.rows.arm is None else frozenset(np.flatnonzero(np.bincount(self.rows.arm)).tolist())

    def batch(self, given: Numbers, sloped: bool) -> Batch:
        return Batch(self.rows, given, self.kept if self.is_whole else dict(self.kept), self.start, sloped)

    def keep(self, batch: Batch) -> None:
        for key, array in () if self.is_whole else batch.built.items():
            if key not in self.kept and _ROOM.admits(array):
                self.kept[key] = array


@cache
def _reuse_memory() -> None:
    """glibc hands freed memory back, and faults it in again for the next block, until a large array is freed."""
    np.empty(31 * 2**20, np.uint8)


def _spans(cohort: Cohort, most: int) -> list[slice]:
    """Of equal length within each arm, if the rows are in order of arm. None if one block holds them all."""
    if cohort.size <= most:
        return []
    first = min(_FIRST_ROWS, most)
    arms = np.zeros(0) if cohort.arm is None else cohort.arm[first:]
    changes = (first + 1 + np.flatnonzero(np.diff(arms))[:_MOST_ARMS]).tolist()
    ends = [0, first]
    for start, end in pairwise([first, *(changes if len(changes) < _MOST_ARMS else ()), cohort.size]):
        count = -(-(end - start) // most)
        ends += [start + (end - start) * (number + 1) // count for number in range(count)]
    return [slice(*pair) for pair in pairwise(ends)]


def _blocks(given: Numbers) -> list[_Block]:
    local, size = given.local, given.local.cohort.size
    widest = max((item.breadth for item in given.sent), default=0)
    most = max(BLOCK_ROWS >> (widest // _WIDE).bit_length(), min(BLOCK_ROWS, 512))
    # Raw columns serve only until the scales are known.
    key, stale = (("blocks", most, bool(local.scales)), ("blocks", most, not local.scales))
    if size <= most:
        key = stale = ("blocks", 0, False)
    if key not in local.kept:
        _reuse_memory()
        local.kept.pop(stale, None)
        pieces = [_Block(local.cohort.take(span), span.start, False) for span in _spans(local.cohort, most)]
        local.kept[key] = pieces or [_Block(local.cohort, 0, True)]
    blocks: list[_Block] = local.kept[key]
    return blocks


def threads_for(cohort: Cohort) -> AbstractContextManager[None]:
    """Within this, the passes over a site of several blocks use threads."""
    return spreading() if cohort.size > BLOCK_ROWS else nullcontext()


def batches(given: Numbers) -> Iterator[Batch]:
    """One block after another, with predictions that carry no slopes."""
    for block in _blocks(given):
        yield (batch := block.batch(given, sloped=False))
        block.keep(batch)


def mapped(
    given: Numbers, work: Callable[[Batch], T], *, sloped: bool = False, keep: bool = True, arm: int | None = None
) -> Iterator[T]:
    """What `work` gives for each block. It may run on several threads, so it must change nothing but its batch.

    Predictions carry their slopes only if `sloped`. Without `keep`, new columns leave the room to other passes.
    With an `arm`, blocks that have none of its rows may be left out.
    """
    first, *rest = _blocks(given)

    def visit(block: _Block) -> T:
        found = work(batch := block.batch(given, sloped))
        if keep:
            block.keep(batch)
        return found

    yield visit(first)
    yield from in_threads(visit, [block for block in rest if arm is None or arm in block.arms])


def totalled(
    given: Numbers, work: Callable[[Batch], Sequence[Any]], *, keep: bool = True, arm: int | None = None
) -> list[Any]:
    """The sums over blocks of each thing that `work` returns."""
    found = mapped(given, work, keep=keep, arm=arm)
    totals = list(next(found))
    for more in found:
        totals = [total + one for total, one in zip(totals, more, strict=True)]
    return totals
