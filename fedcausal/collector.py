"""Python's collector of reference cycles, which otherwise takes a fifth of the time of imports and of many sites."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# A full collection goes through every module, catalogue and site, and finds next to nothing. Young objects are still
# collected, as a cycle among those can hold a block of rows.
_SPARING = (5000, 10, 1000)


@contextmanager
def collecting_less() -> Iterator[None]:
    """The caller's own settings come back afterwards."""
    before = gc.get_threshold()
    if before[0] >= _SPARING[0] or not before[0]:
        yield
        return
    gc.set_threshold(*_SPARING)
    try:
        yield
    finally:
        gc.set_threshold(*before)
