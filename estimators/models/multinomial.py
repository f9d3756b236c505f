"""The information of a multinomial logit, Σ w (diag p − p pᵀ) ⊗ x xᵀ, which is most of the work in a large study.

`shares` is (n, J), without the reference class, `columns` is (n, p) and `weights` is (n, 1). The result is (J p, J p).
"""

from functools import cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estimators.core.cohort import Array
from estimators.core.products import row_products

# Pairs take about half the arithmetic. With fewer classes or columns than this, forming them costs more than it saves,
# and with more, a stretch of rows of them no longer fits in the cache.
_PAIRED, _MANY_ROWS, _STRETCH = range(6, 25), 1024, 2048


def multinomial_information(shares: Array, columns: Array, weights: Array) -> Array:
    paired = shares.shape[1] in _PAIRED and columns.shape[1] in _PAIRED and len(shares) >= _MANY_ROWS
    if paired:
        return by_pairs(shares, columns, weights)
    spans = (slice(start, start + _STRETCH) for start in range(0, max(len(shares), 1), _STRETCH))
    return np.asarray(reduce(np.add, (by_products(shares[at], columns[at], weights[at]) for at in spans)))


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
    weighted, p, x = -(weights * shares).T, _rotations(shares.T), _rotations(columns.T)
    total = np.zeros((len(p) * count, len(x) * width))
    for start in range(0, rows, _STRETCH):
        at = slice(start, start + _STRETCH)
        curved = np.multiply(weighted[:, at], p[..., at], order="C")
        curved[0] -= weighted[:, at]
        products = np.multiply(x[0, :, at], x[..., at], order="C")
        total += curved.reshape(len(total), -1) @ products.reshape(total.shape[1], -1).T
    return total[_places(count)[:, None, :, None], _places(width)[None, :, None, :]].reshape(count * width, -1)


def _rotations(values: Array) -> Array:
    """From (k, n), a view whose [s, i] is values[(i + s) mod k]. Shifts up to half of k reach every pair."""
    size = len(values)
    return sliding_window_view(np.concatenate([values, values[: size // 2]]), size, axis=0).swapaxes(1, 2)


@cache
def _places(size: int) -> Array:
    """Where `_rotations` puts each (i, j)."""
    first, second = np.indices((size, size))
    shift = (second - first) % size
    return np.where(shift <= size // 2, shift * size + first, (size - shift) * size + second)
