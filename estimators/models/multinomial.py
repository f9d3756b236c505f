"""The information of a multinomial logit, Σ w (diag p − p pᵀ) ⊗ x xᵀ, which is most of the work in a large study.

`shares` is (n, J), without the reference class, `columns` is (n, p) and `weights` is (n, 1). The result is (J p, J p).
"""

from functools import cache

import numpy as np

from estimators.core.cohort import Array
from estimators.core.products import row_products

# Pairs take about half the arithmetic. With fewer classes or columns than this, forming them costs more than it saves,
# and with more, a stretch of rows of them no longer fits in the cache.
_PAIRED, _STRETCH = range(6, 25), 2048


def multinomial_information(shares: Array, columns: Array, weights: Array) -> Array:
    paired = shares.shape[1] in _PAIRED and columns.shape[1] in _PAIRED and len(shares) >= _STRETCH
    return (by_pairs if paired else by_products)(shares, columns, weights)


def by_products(shares: Array, columns: Array, weights: Array) -> Array:
    count, width = shares.shape[1], columns.shape[1]
    spread = row_products(shares, columns)
    weighted = spread if (weights == 1).all() else weights * spread
    information, diagonal = -(weighted.T @ spread), np.arange(count)
    own = (weighted.T @ columns).reshape(count, width, width)
    information.reshape(count, width, count, width)[diagonal, :, diagonal] += own
    return np.asarray(information)


def by_pairs(shares: Array, columns: Array, weights: Array) -> Array:
    """Both factors are symmetric, so each pair of classes meets each pair of columns only once."""
    (rows, count), width = shares.shape, columns.shape[1]
    of_classes, of_columns = _places(count), _places(width)
    total = np.zeros((of_classes.max() + 1, of_columns.max() + 1))
    for start in range(0, rows, _STRETCH):
        p, x, w = (one[start : start + _STRETCH].T for one in (shares, columns, weights))
        weighted = w * p
        curved = _pairs(-weighted, p)
        curved[of_classes.diagonal()] += weighted
        total += curved @ _pairs(x, x).T
    return total[of_classes[:, None, :, None], of_columns[None, :, None, :]].reshape(count * width, count * width)


def _pairs(left: Array, right: Array) -> Array:
    """left[i] right[j] for each i ≤ j, from two (k, n) arrays."""
    size, start = len(left), 0
    pairs = np.empty((size * (size + 1) // 2, left.shape[1]))
    for first in range(size):
        np.multiply(left[first], right[first:], out=pairs[start : start + size - first])
        start += size - first
    return pairs


@cache
def _places(size: int) -> Array:
    """Where `_pairs` puts each (i, j)."""
    places, upper = np.empty((size, size), dtype=int), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places
