"""Searching the first sums of a hazard model over three small sites for the events that each withholds.

If nobody is censored before the last event, the log-rank sums follow from the arms of each site's events, in order.
"""

from itertools import combinations, combinations_with_replacement

import numpy as np

from benchmarks.reconstruction.capture import Capture
from benchmarks.reconstruction.counts import Found, log_prior, sure_counts
from benchmarks.reconstruction.fits import SMALL_SITES
from benchmarks.reconstruction.views import sent_share
from estimators.core.cohort import Array

# With more events in all, there are too many orders to try.
_MOST_EVENTS, _DRAWS = 16, 16


def withheld_hazard_events(capture: Capture) -> Found:
    """From the score and variance of `other sites` at zero. The search is told every arm's size."""
    steps = (one for one in capture.messages if one.statistic.step.endswith("/census"))
    message = next((one for one in steps if set(one.statistic.sums[0].sites) == set(SMALL_SITES)), None)
    cohorts, rng = [capture.cohorts[site] for site in SMALL_SITES], np.random.default_rng(0)
    truth = np.array([np.bincount(one.arm, one.outcome, 2) for one in cohorts]).astype(int)
    if message is None or (events := truth.sum()) > _MOST_EVENTS:
        return Found(0, 0)
    sizes = np.array([np.bincount(one.arm, minlength=2) for one in cohorts])
    draws = [sum(sent_share(capture, [message], one, rng.bytes(8))[0][-2:] for one in cohorts) for _ in range(_DRAWS)]
    white = np.linalg.inv(np.linalg.cholesky(np.cov(draws, rowvar=False) + 1e-16 * np.eye(2)))
    # The arms of all the events, one site's after another's.
    treated = np.array(list(combinations(range(events), truth[:, 1].sum())))
    orders = (treated[:, :, None] == np.arange(events)).any(axis=1)
    tables, logs = [], []
    for cuts in combinations_with_replacement(range(events + 1), 2):
        own = np.split(orders, cuts, axis=1)
        misses = sum(map(_log_rank, own, sizes)) - message.totals["sums"][-2:]
        counts = np.column_stack([(one == arm).sum(axis=1) for one in own for arm in (0, 1)])
        _, first, which = np.unique(counts[:, 1] * (events + 1) + counts[:, 3], return_index=True, return_inverse=True)
        fits = np.bincount(which, np.exp(-np.square(misses @ white.T).sum(axis=1) / 2)) / np.bincount(which)
        tables.append(counts[first])
        logs.append(np.log(np.maximum(fits, 1e-300)))
    table = np.concatenate(tables)
    prior = sum(log_prior(table[:, arm::2], sizes[:, arm]) for arm in (0, 1))
    return sure_counts(table, np.concatenate(logs) + prior, truth.ravel())


def _log_rank(orders: Array, sizes: Array) -> Array:
    """(k, 2) the score and variance, for k orders of a site's events."""
    shares = (sizes[1] - np.cumsum(orders, axis=1) + orders) / (sizes.sum() - np.arange(orders.shape[1]))
    return np.column_stack([(orders - shares).sum(axis=1), (shares * (1 - shares)).sum(axis=1)])
