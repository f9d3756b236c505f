"""Secret row weights that hide a site's few events in a model that has site intercepts and only levels.

Each step's sums in such a model follow from the sites' events and their rows at each level, which their baseline tables
print, so they could be searched for a withheld count. Noise added to the sums would cancel between two steps. These
weights are the same at every step and in every study, so the fit settles and nothing can be averaged.
"""

import hmac
from typing import NamedTuple

import numpy as np

from estimators.core.cohort import Array
from estimators.core.outcome import Outcome
from estimators.core.rows import Batch

# The weights' standard deviation, which is also the noise in the site's part of the score, in standard errors.
_SPREAD = 0.15


class Hiding(NamedTuple):
    weights: Array  # (n, 1) about 1 in an arm with a small count, and 1 elsewhere
    excess: Array  # (n, 1) what they add to the loss at the arm's mean, which a likelihood ratio must not see


def hiding(batch: Batch, outcome: Outcome) -> Hiding | None:
    """None at a site that has no small count to hide, or whose policy adds no noise."""
    local, key = batch.local, (Hiding, outcome)
    if not local.jitter or local.cohort.arm is None:
        return None
    if key not in local.kept:
        codes, values = outcome.codes(local.cohort), outcome.values(local.cohort)
        rng = np.random.default_rng(int.from_bytes(hmac.digest(local.lasting, b"hiding weights", "sha256")))
        weights, excess = np.ones((len(codes), 1)), np.zeros((len(codes), 1))
        for arm in np.unique(local.cohort.arm):
            rows = (local.cohort.arm == arm) & ~np.isnan(values)
            counts, (low, high) = np.bincount(codes[rows & (codes >= 0)]), outcome.family.bounds
            if counts[counts < local.min_cell].any() and low < (mean := values[rows].mean()) < high:
                shifts = _SPREAD * 3**0.5 * rng.uniform(-1, 1, rows.sum())
                at = np.full(len(shifts), outcome.family.link(mean)), np.full(len(shifts), mean)
                weights[rows, 0], excess[rows, 0] = 1 + shifts, shifts * outcome.family.loss(values[rows], *at)
        local.kept[key] = Hiding(weights, excess) if (weights != 1).any() else None
    span, whole = slice(batch.start, batch.start + batch.size), local.kept[key]
    return None if whole is None else Hiding(whole.weights[span], whole.excess[span])
