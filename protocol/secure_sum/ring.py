"""Fixed-point numbers in the ring of integers modulo 2^(64 words), half of the bits being fractional.

A vector of n numbers is held as an int64 array of shape (2 words, n): 32-bit limbs, the least significant first. The
spare bits let millions of vectors be added or subtracted before the carries are passed up, once, by `reduce`.
As bytes, the numbers follow one another, each a little-endian integer.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.errors import Refused

Limbs = NDArray[np.int64]

WIDTHS = (2, 4)
_LIMB_BITS = 32
# As arrays, which numpy need not convert at each use: most vectors are so short that this is half of the time.
_SHIFT, _LIMB_MASK = np.array(_LIMB_BITS, np.int64), np.array(2**_LIMB_BITS - 1, np.int64)
LIMB = np.dtype("<u4")
_PLACE_VALUES = {words: 2.0 ** (_LIMB_BITS * np.arange(2 * words + 1))[:, None] for words in WIDTHS}


def _unit(words: int) -> float:
    """The ring element that stands for 1."""
    if words not in WIDTHS:
        raise ValueError(f"a ring has 2 or 4 words, not {words}")
    return 2.0 ** (_LIMB_BITS * words)


def require_room(numbers: NDArray[np.float64], words: int, addends: int) -> None:
    """The numbers must be small enough that `addends` such vectors cannot wrap."""
    # Written so that NaN fails it too. A quarter, not a half, leaves room for the rounding of this very bound.
    if not np.abs(numbers).max(initial=0) < _unit(words) / (4 * addends):
        raise Refused("overflow", detail="a sum is not finite, or is too large for the masked ring")


def encode(values: ArrayLike, words: int, addends: int = 1) -> Limbs:
    """The values rounded to the ring's step."""
    unit = _unit(words)
    numbers = np.asarray(values, dtype=np.float64)
    if numbers.ndim != 1:
        raise ValueError(f"only a vector can be encoded, not an array of shape {numbers.shape}")
    require_room(numbers, words, addends)
    # Scaling by a power of two, truncating and taking this difference are all exact in floating point.
    above = np.trunc(np.rint(numbers * unit) / _PLACE_VALUES[words])
    above[:-1] -= above[1:] * 2.0**_LIMB_BITS
    return above[:-1].astype(np.int64)


def reduce(limbs: Limbs) -> Limbs:
    """Pass the carries up, in place, so that every limb lies in [0, 2^32). The last carry is dropped: the modulus."""
    for lower, upper in pairwise(list(limbs)):
        upper += lower >> _SHIFT
    limbs &= _LIMB_MASK
    return limbs


def decode(limbs: Limbs) -> NDArray[np.float64]:
    """The numbers that the limbs stand for, the upper half of the ring being negative."""
    words = len(limbs) // 2
    unit = _unit(words)
    reduced = reduce(limbs.copy())
    sign = 1 - 2 * (reduced[-1] >> (_LIMB_BITS - 1))
    # Going through the magnitude keeps the low bits of a small negative number.
    magnitude = (reduce(reduced * sign) * _PLACE_VALUES[words][:-1]).sum(axis=0)
    return sign * magnitude / unit


def to_bytes(limbs: Limbs) -> bytes:
    return reduce(limbs).T.astype(LIMB, order="C").tobytes()


def by_limb(flat: NDArray[Any], words: int) -> NDArray[Any]:
    """A view with a line for each limb, of limbs that lie in the order of their bytes."""
    return flat.reshape(-1, 2 * words).T


def from_bytes(raw: bytes | bytearray, words: int) -> NDArray[np.uint32]:
    return by_limb(np.frombuffer(raw, LIMB), words)
