"""What hides a site's small count of a model's response, where it has its own intercept or baseline hazard.

The sums of such a model weight the count by numbers that the site's baseline table prints, or nearly so, and could be
searched for it. Noise added to the sums would cancel between two steps. The secrets here are the same at every step and
in every study, so the fit settles and nothing can be averaged.
"""

import hmac
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from estimators.core.cohort import Array, Cohort
from estimators.core.design import Design
from estimators.core.local import Local
from protocol.roster import CROWD

# The weights' standard deviation, which is also the noise in the site's part of the score, in standard errors.
_SPREAD = 0.15
# The information is sent as if the count were up to this much larger or smaller. Under 1, it stays positive.
_MISCOUNT = 0.9
# A number with no more values is a level in disguise, as its mean and standard deviation give the rows at each.
_FEW_VALUES = 3


class Response(NamedTuple):
    """What a model counts at a site."""

    name: Hashable
    column: str  # as in tables of counts
    codes: Callable[[Cohort], Array]  # (n,) each row's class, or −1
    losses: Callable[[Cohort, Array], Array | None]  # of these rows at their own mean. None if that is at a bound
    by_arm: bool


class Hiding(NamedTuple):
    """Each is (n, 1), if it is needed."""

    # Weights in the information alone. That has no part in where the steps end, so they can vary as much as their mean.
    guiding: Array | None
    # Weights in every sum, if no continuous covariate hides the count in the score. They are about 1.
    weights: Array | None = None
    excess: Array | None = None  # what they add to the loss at the arm's mean, which a likelihood ratio must not see


def hiding(local: Local, response: Response, design: Design, arm: int | None, fitted_at: int) -> Hiding | None:
    """For a model over `fitted_at` sites. None at a site with no small count, or whose policy adds no noise."""
    if not local.jitter or local.cohort.arm is None:
        return None
    if (key := (Hiding, response.name, design.formula, arm, fitted_at)) not in local.kept:
        local.kept[key] = _hiding(local, response, design, arm, fitted_at)
    found: Hiding | None = local.kept[key]
    return found


def of_small_arms(local: Local, column: str) -> Hiding | None:
    """For a linear model, whose information has no response in it but gives the size of each arm.

    A site with too few rows for two arms does not give its number of rows, which a search would need.
    """
    cohort = local.cohort
    if not local.jitter or cohort.arm is None or cohort.size < 2 * local.min_cell:
        return None
    if Hiding not in local.kept:
        if not _has_small(sizes := np.bincount(cohort.arm), local):
            local.kept[Hiding] = None
        else:
            shifts = (
                _shifts(local, b"hiding weights", cohort.size, _among(local, column))
                * (sizes < local.min_cell)[cohort.arm]
            )
            local.kept[Hiding] = Hiding(None, 1 + shifts[:, None])
    found: Hiding | None = local.kept[Hiding]
    return found


def event_weights(local: Local, events_by_arm: Array, times: int, sites: int) -> Array | None:
    """One for each time with events, in a hazard model."""
    if not local.jitter or not _has_small(events_by_arm, local):
        return None
    return 1 + _shifts(local, b"event weights", times, sites)


def _hiding(local: Local, response: Response, design: Design, arm: int | None, fitted_at: int) -> Hiding | None:
    cohort, codes = local.cohort, response.codes(local.cohort)
    assert cohort.arm is not None
    groups = cohort.arm.astype(np.intp) * response.by_arm
    width, count = int(codes.max(initial=0)) + 2, int(max(groups.max(initial=0), arm or 0)) + 1
    table = np.bincount(groups * width + codes + 1, minlength=count * width).reshape(count, width)[:, 1:]
    used = list(range(count)) if arm is None else [arm]
    if not (small := [one for one in used if _has_small(table[one], local)]):
        return None
    counts, own = table[used].sum(axis=0), codes[np.isin(groups, used)].astype(np.int8).tobytes()
    sites = _among(local, response.column)
    # Newton's steps need about the right information in all, so it is blurred less where few other sites add theirs.
    spread = _faded(sites) * min(_SPREAD + max(fitted_at - sites, 0) / CROWD, 1.0)
    rng = _secret(local, b"guiding weights" + own, spread)
    factor = 1 + _MISCOUNT * rng.uniform(-1, 1) / counts[counts > 0].min()
    guiding = 1 + (factor * rng.exponential(size=(cohort.size, 1)) - 1) * spread
    if not _has_only_levels(design, cohort):
        return Hiding(guiding)
    shifts = _shifts(local, b"hiding weights", cohort.size, sites)
    weights, excess = np.ones(cohort.size), np.zeros(cohort.size)
    for rows in (groups == one for one in small):
        if (losses := response.losses(cohort, rows)) is not None:
            weights[rows], excess[rows] = 1 + shifts[rows], shifts[rows] * losses
    return Hiding(guiding, weights[:, None], excess[:, None])


def _has_small(counts: Array, local: Local) -> bool:
    return bool(counts[counts < local.min_cell].any())


def _has_only_levels(design: Design, cohort: Cohort) -> bool:
    most = min(_FEW_VALUES, cohort.size // _FEW_VALUES)
    names = {name for one in design.formula.numerics for name in one.variables}
    return all(len(np.unique(cohort.covariates[name])) <= most for name in names)


def _among(local: Local, column: str) -> int:
    return local.among(column) if local.among else CROWD


def _faded(sites: int) -> float:
    """Each further site multiplies a search's candidates, so as in other totals the noise halves from the fifth on."""
    return 0.5 ** min(max(sites - CROWD - 1, 0), 20)


def _secret(local: Local, purpose: bytes, spread: float) -> np.random.Generator:
    """The draws follow from their spread too, since one draw at two spreads could be solved for."""
    key = hmac.digest(local.lasting, purpose + spread.hex().encode(), "sha256")
    return np.random.default_rng(int.from_bytes(key))


def _shifts(local: Local, purpose: bytes, count: int, sites: int) -> Array:
    spread = _SPREAD * _faded(sites)
    return np.asarray(spread * 3**0.5 * _secret(local, purpose, spread).uniform(-1, 1, count))
