"""Keeping freed memory for the next block of rows.

By default glibc hands a large freed array back to the system, and the next one is then faulted in page by page. That
can take a fifth of a large study's time.
"""

import ctypes
import platform
from functools import cache

_MB = 2**20
# By their numbers in malloc.h: M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD.
_SETTINGS = {-1: 128 * _MB, -2: 64 * _MB, -3: 32 * _MB}


@cache
def keep_freed_memory() -> None:
    """For the rest of the process, up to about 128 MB of it in each thread."""
    if platform.libc_ver()[0] == "glibc":
        for setting, size in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, size)
