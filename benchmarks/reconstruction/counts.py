"""Searching for the small counts that sites withhold: events by arm, the count of a level, and a whole table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import binom

from benchmarks.reconstruction.capture import Capture
from benchmarks.reconstruction.rows import HEAD_START, Unknowns
from benchmarks.reconstruction.solver import solve
from benchmarks.reconstruction.views import View, crowd_view, site_view
from estimators.core.cohort import Array, Cohort
from estimators.core.items import LINES, baseline_item
from estimators.study.crowds import is_small

_SURE = 0.95
_SMALL = 5
_MOST_SITES = 6


class Found(NamedTuple):
    withheld: int  # counts from 1 to 4
    found: int


def event_counts(capture: Capture, steps: str) -> Found:
    """The events by arm of all sites without a line, searched jointly in the steps whose names start so.

    The search is told every arm's size. A count is found if its true value has a posterior probability over 0.95.
    """
    roster = capture.catalogue.roster
    sites = [site for site in capture.cohorts if not roster.grants(site, [site], LINES.name)]
    if not 1 < len(sites) <= _MOST_SITES:
        return Found(0, 0)
    view, cohorts = crowd_view(capture, sites), [capture.cohorts[site] for site in sites]
    wanted = [one for one in view.pieces if capture.messages[one.message].statistic.step.startswith(steps)]
    view = replace(view, pieces=wanted)
    truth = np.array([np.bincount(one.arm, one.outcome, 2) for one in cohorts]).astype(int)
    risks = truth.sum(axis=0) / sum(np.bincount(one.arm, minlength=2) for one in cohorts)
    tables, shares, priors = zip(*(_candidates(view, one, risks) for one in cohorts), strict=True)
    picks, misses = _meet_in_the_middle(shares, view.target / view.noise)
    logs = sum(prior[pick] for prior, pick in zip(priors, picks, strict=True)) - misses**2 / 2
    posterior = np.exp(logs - logs.max(initial=-np.inf))
    right = np.array([true[:, None] == table[pick].T for table, pick, true in zip(tables, picks, truth, strict=True)])
    small = is_small(truth, _SMALL)
    return Found(int(small.sum()), int((small & (right @ posterior > _SURE * posterior.sum())).sum()))


def log_prior(tables: Array, sizes: Array) -> Array:
    """Of (candidates, sites) counts with one total, if every row is as likely to be counted."""
    return np.asarray(binom.logpmf(tables, sizes, tables[0].sum() / sizes.sum()).sum(axis=1))


def sure_counts(tables: Array, logs: Array, truth: Array) -> Found:
    """Given the log posterior of each of (candidates, counts) tables, up to a constant."""
    posterior, small = np.exp(logs - logs.max()), is_small(truth, _SMALL)
    return Found(int(small.sum()), int((small & (posterior @ (tables == truth) > _SURE * posterior.sum())).sum()))


def _candidates(view: View, cohort: Cohort, risks: Array) -> tuple[Array, Array, Array]:
    """A site's plausible events in both arms, its share under each in units of the noise, and their log priors."""
    assert cohort.arm is not None
    sizes = np.bincount(cohort.arm, minlength=2)
    ranges = (
        range(int(binom.ppf(1e-4, n, p)), int(binom.isf(1e-4, n, p)) + 1) for n, p in zip(sizes, risks, strict=True)
    )
    tables, arm = np.array(list(product(*ranges))), np.repeat([0, 1], sizes)
    place = np.concatenate([np.arange(size) for size in sizes])
    shares = [view.share(replace(cohort, arm=arm, outcome=(place < events[arm]).astype(float))) for events in tables]
    return tables, np.nan_to_num(np.array(shares) / view.noise), binom.logpmf(tables, sizes, risks).sum(axis=1)


def _meet_in_the_middle(shares: Sequence[Array], target: Array) -> tuple[Sequence[Array], Array]:
    """Which candidate of each site is in each combination whose shares add up to about the target, and how closely."""
    halves = shares[: len(shares) // 2], shares[len(shares) // 2 :]
    first, second = (reduce(lambda a, b: (a[:, None] + b).reshape(-1, len(target)), half) for half in halves)
    tree = KDTree(second, balanced_tree=False, compact_nodes=False)
    misses, partners = tree.query(target - first, k=50, distance_upper_bound=np.sqrt(len(target)) + 4)
    near = np.isfinite(misses)
    places = np.nonzero(near)[0], partners[near]
    picks = [np.unravel_index(at, [len(one) for one in half]) for at, half in zip(places, halves, strict=True)]
    return [*picks[0], *picks[1]], misses[near]


@np.errstate(all="ignore")
def level_count(capture: Capture, site: str, covariate: str, seed: int) -> Found:
    """A site's withheld count of a two-level covariate, from all that can be traced to it.

    The count is found if some rows with the true count fit the site's numbers, and none with one more or one fewer.
    """
    cohort, rng = capture.cohorts[site], np.random.default_rng(seed)
    marks = cohort.covariates[covariate]
    if capture.catalogue.roster.grants(site, [site], baseline_item(covariate).name) or not 0 < marks.sum() < _SMALL:
        return Found(0, 0)
    view = site_view(capture, site)

    def fits(flipped: int | None) -> bool:
        column = np.where(np.arange(cohort.size) == flipped, 1 - marks, marks)
        unknowns = Unknowns(view, {site: replace(cohort, covariates={**cohort.covariates, covariate: column})})
        return solve(unknowns.equations(view), unknowns.start(HEAD_START, rng), jacobians=3).fits

    kinds = (np.flatnonzero((marks == level) & (cohort.arm == arm)) for level in (0, 1) for arm in (0, 1))
    return Found(1, int(not any(fits(rng.choice(rows)) for rows in kinds if len(rows)) and fits(None)))


@np.errstate(all="ignore")
def whole_table(capture: Capture, site: str, seed: int) -> Found:
    """The small cells of a site's table of arm, binary outcome and covariates, where all of those have levels.

    The search is told each column's counts by arm, as the baseline table and the crude line print them. It ranks the
    tables with those margins by the linearised statistics, and computes the best of them in full. The cells are found
    if the only table that it sees to fit is the true one.
    """
    cohort, view = capture.cohorts[site], site_view(capture, site)
    columns = np.array([cohort.arm, cohort.outcome, *cohort.covariates.values()]).astype(int)
    shape = tuple(columns.max(axis=1) + 1)
    truth = np.bincount(np.ravel_multi_index(columns, shape), minlength=np.prod(shape))
    small = int(is_small(truth, _SMALL).sum())
    if not any(one.sum.label.startswith("line") for one in view.pieces):
        return Found(small, 0)

    def miss(table: Array) -> Array:
        arm, outcome, *levels = np.unravel_index(np.repeat(np.arange(len(table)), table), shape)
        covariates = dict(zip(cohort.covariates, levels, strict=True))
        rows = replace(cohort, size=len(arm), arm=arm, outcome=outcome.astype(float), covariates=covariates)
        return np.asarray(np.nan_to_num((view.share(rows) - view.target) / view.noise, nan=1e12))

    rng = np.random.default_rng(seed)
    first, second = (_shuffled_tables(columns[:, columns[0] == arm], shape, rng) for arm in (0, 1))
    tables = (first[:, None] + second).reshape(-1, len(truth))
    best, tried = int(np.square(tables - tables.mean(axis=0)).sum(axis=1).argmin()), dict[int, Array]()
    for ridge in (0.1, 0.1, 0.03, 0.03, 0.01, 0.01, 0.003, 0.003):
        base = miss(tables[best])
        slopes = np.array([miss(tables[best] + one) - base for one in np.eye(len(truth), dtype=int)])
        spread = np.cov(tables[:: len(tables) // 2000 + 1] @ slopes, rowvar=False)
        used = np.diag(spread) > 1
        white = np.linalg.inv(
            np.linalg.cholesky((spread + np.diag(ridge**2 * np.diag(spread) + 1))[np.ix_(used, used)])
        )
        expected = np.square((tables - tables[best]) @ (slopes[:, used] @ white.T) + white @ base[used]).sum(axis=1)
        tried |= {int(one): miss(tables[one]) for one in np.argsort(expected)[:25] if one not in tried}
        best = min(tried, key=lambda one: np.square(white @ tried[one][used]).sum())
        if fitting := [one for one, left in tried.items() if np.abs(left).max() < 4]:
            return Found(small, small * all((tables[one] == truth).all() for one in fitting))
    return Found(small, 0)


def _shuffled_tables(columns: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """The distinct tables that come of shuffling each column of one arm's rows, 20,000 times."""
    cells, draws = int(np.prod(shape)), 20_000
    codes = np.ravel_multi_index([rng.permuted(np.tile(one, (draws, 1)), axis=1) for one in columns], shape)
    counts = np.bincount((codes + cells * np.arange(draws)[:, None]).ravel(), minlength=cells * draws)
    return np.unique(counts.reshape(draws, cells), axis=0)
