"""Products over the rows of a block, which are most of the time of a large study."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from estimators.core.cohort import Array

# BLAS is twice as fast on stretches of about this many rows of a few columns, as it then copies nothing.
_STRETCH = 4096
# With a result of more values than this, numpy's `@` lets other threads run.
_RELEASES = 500
# Products of this many columns are formed a stretch at a time.
_WIDE = 32


def row_products(left: Array, right: Array) -> Array:
    """(n, a b): in each row, every entry of `left` times every entry of `right`."""
    if left.shape[1] == 1:
        return np.asarray(left * right)
    return np.asarray(left.T[:, None] * right.T[None]).reshape(left.shape[1] * right.shape[1], len(left)).T


def summed(left: Array, right: Array) -> Array:
    """Σ l rᵀ, from (n, a) and (n, b)."""
    rows, size = len(left), left.shape[1] * right.shape[1]
    if rows <= _STRETCH or left.shape[1] == 1:
        return np.asarray(np.dot(left.T, right))
    count = max(rows // _STRETCH, _RELEASES // size + 1)
    even = rows - rows % count
    lefts, rights = (one[:even].T.reshape(one.shape[1], count, -1).swapaxes(0, 1) for one in (left, right))
    return np.asarray((lefts @ rights.swapaxes(1, 2)).sum(axis=0) + left[even:].T @ right[even:])


def summed_triples(first: Array, second: Array, third: Array) -> Array:
    """(a b, c): Σ (f ⊗ s) tᵀ. The products of a stretch of rows are used while they are still in the cache."""
    if first.shape[1] > third.shape[1]:
        # The two narrower factors are the ones to multiply out.
        swapped = summed_triples(third, second, first).reshape(third.shape[1], second.shape[1], -1)
        return swapped.transpose(2, 1, 0).reshape(-1, third.shape[1])
    if len(first) <= _STRETCH or first.shape[1] * second.shape[1] < _WIDE:
        return summed(row_products(first, second), third)
    return np.asarray(sum(row_products(first[at], second[at]).T @ third[at] for at in _stretches(len(first))))


def loaded_products(loading: Array, left: Array, right: Array) -> Array:
    """(k, n): each row's `row_products`, times a (k, a b) loading."""
    if left.shape[1] == 1 and len(loading) <= right.shape[1]:
        found = loading @ right.T
        found *= left.T
        return np.asarray(found)
    if len(left) <= _STRETCH or loading.shape[1] < _WIDE:
        return np.asarray(loading @ row_products(left, right).T)
    found = np.empty((len(loading), len(left)))
    for at in _stretches(len(left)):
        np.matmul(loading, row_products(left[at], right[at]).T, out=found[:, at])
    return np.asarray(found)


def _stretches(rows: int) -> Iterator[slice]:
    return (slice(start, start + _STRETCH) for start in range(0, rows, _STRETCH))


def weighted_products(columns: Array, weights: Any) -> Array:
    """Σ w x xᵀ, from (n, p) columns and (n, 1) weights."""
    return summed(weights * columns, columns)
