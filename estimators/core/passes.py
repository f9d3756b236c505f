"""A pass over a site's rows, a block at a time.

The blocks follow from the number of rows and the size of the request, and their results are taken in order. So a pass
gives the same bits on any number of threads.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import chain, pairwise
from threading import RLock
from typing import Any, TypeVar

import numpy as np

from estimators.core.allocator import keep_freed_memory
from estimators.core.cohort import Array, Cohort
from estimators.core.fitted import Numbers
from estimators.core.local import Local
from estimators.core.rows import Batch
from protocol.threads import has_threads, in_threads, spreading

T = TypeVar("T")

# Threads take turns at the interpreter between numpy's calls, so each call must have much to do.
BLOCK_ROWS = 65536
# Under a wide model a block is cut further, until its widest arrays hold about this many values, or it has few rows.
_VALUES, _FEWEST_ROWS = 2**21, 256
# For work that says nothing of its width, and the most that a site may have to keep all its columns.
FEW_ROWS = 8192
_MOST_ARMS = 16
_LARGE_ARRAY = 2**15  # values


class _Room:
    """Bytes for arrays that are kept only to save time. An array gives its bytes back when it is freed."""

    def __init__(self, size: int) -> None:
        self.left, self._lock = size, RLock()

    def admits(self, array: Array) -> bool:
        with self._lock:
            if array.nbytes > self.left:
                return False
            self._give(-array.nbytes)
        weakref.finalize(array, self._give, array.nbytes)
        return True

    def _give(self, size: int) -> None:
        with self._lock:
            self.left += size


# One for the process, as a simulation holds many sites.
_ROOM = _Room(160 * 10**6)


@dataclass(eq=False)
class _Block:
    """Columns are kept from one step to the next: all of a small site's, and a large site's while there is room."""

    rows: Cohort
    start: int = 0
    lacks: frozenset[int] = frozenset()  # as in `Batch`
    kept: dict[Hashable, Array] = field(default_factory=dict)

    def batches(self, given: Numbers, sloped: bool, keep: bool, breadth: int) -> Iterator[Batch]:
        is_small = given.local.cohort.size <= FEW_ROWS
        batch = Batch(self.rows, given, self.kept if is_small else dict(self.kept), self.start, sloped, self.lacks)
        breadth = max([breadth, *(item.breadth for item in given.sent)])
        if batch.size * breadth > _LARGE_ARRAY:
            keep_freed_memory()
        most = max(_VALUES // max(breadth, 1), _FEWEST_ROWS)
        yield from [batch] if batch.size <= most else map(batch.part, _even(0, batch.size, most))
        for key, array in batch.built.items() if keep and not is_small else ():
            if key not in self.kept and _ROOM.admits(array):
                self.kept[key] = array


def _even(start: int, end: int, most: int) -> list[slice]:
    count = -(-(end - start) // most)
    return [slice(*pair) for pair in pairwise(start + (end - start) * number // count for number in range(count + 1))]


def _cut(cohort: Cohort) -> list[_Block]:
    """Into blocks of equal length within each arm, if the rows are in order of arm."""
    if cohort.size <= BLOCK_ROWS:
        return [_Block(cohort)]
    arms = np.zeros(cohort.size, dtype=np.int8) if cohort.arm is None else cohort.arm
    changes = (1 + np.flatnonzero(np.diff(arms))[:_MOST_ARMS]).tolist()
    ends = [0, *(changes if len(changes) < _MOST_ARMS else ()), cohort.size]
    spans = [span for pair in pairwise(ends) for span in _even(*pair, BLOCK_ROWS)]
    present = [frozenset(np.flatnonzero(np.bincount(arms[span])).tolist()) for span in spans]
    at_site = frozenset[int]().union(*present)
    return [_Block(cohort.take(span), span.start, at_site - own) for span, own in zip(spans, present, strict=True)]


def _blocks(local: Local) -> list[_Block]:
    # Raw columns serve only until the scales are known.
    if local.kept.get("blocks", (None,))[0] != bool(local.scales):
        local.kept["blocks"] = bool(local.scales), _cut(local.cohort)
    blocks: list[_Block] = local.kept["blocks"][1]
    return blocks


def threads_for(cohort: Cohort) -> AbstractContextManager[None]:
    """Within this, the passes over a site of several blocks use threads."""
    return spreading() if cohort.size > BLOCK_ROWS else nullcontext()


def batches(given: Numbers) -> Iterator[Batch]:
    """Few rows at a time, one batch after another, with predictions that carry no slopes."""
    breadth = _VALUES // FEW_ROWS
    return (batch for block in _blocks(given.local) for batch in block.batches(given, False, True, breadth))


def mapped(
    given: Numbers,
    work: Callable[[Batch], T],
    *,
    sloped: bool = False,
    keep: bool = True,
    arm: int | None = None,
    breadth: int = 1,
) -> Iterator[T]:
    """What `work` gives for each batch. It may run on several threads, so it must change nothing but its batch.

    Predictions carry their slopes only if `sloped`. Without `keep`, new columns leave the room to other passes.
    With an `arm`, blocks that have none of its rows may be left out. `breadth` is as in `Fitted`, for `work` itself.
    """

    def visit(block: _Block) -> list[T]:
        return list(map(work, block.batches(given, sloped, keep, breadth)))

    blocks = [block for block in _blocks(given.local) if arm not in block.lacks]
    if len(blocks) == 1:
        return iter(visit(blocks[0]))
    if has_threads():
        # A rehearsal on one row works out once what all blocks need, such as the site's own fits.
        visit(_Block(given.local.cohort.take(slice(0, 1))))
    return chain.from_iterable(in_threads(visit, blocks))


def totalled(
    given: Numbers,
    work: Callable[[Batch], Sequence[Any]],
    *,
    keep: bool = True,
    arm: int | None = None,
    breadth: int = 1,
) -> list[Any]:
    """The sums over blocks of each thing that `work` returns."""
    found = mapped(given, work, keep=keep, arm=arm, breadth=breadth)
    totals = list(next(found))
    for more in found:
        totals = [total + one for total, one in zip(totals, more, strict=True)]
    return totals
