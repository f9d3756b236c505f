"""Conducting a study: from each round's totals to the next round's request, with no word of how either travels.

Given the same replies it asks the same questions, so a journal of replies can resume it and a site can replay it.
All analyses advance in lock-step, so a study takes the rounds of its longest one.
"""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from estimators.core.cohort import Array
from estimators.core.findings import Diagnostic
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, SitesRefused, Sums, Task
from estimators.study.crowds import small_lines
from estimators.study.questions import Limits, Objection, Question, Replies
from estimators.study.screening import Screened, screen
from protocol.plan.study import Study
from protocol.refusals import explain


@dataclass
class Conducted:
    """A study at its end. Each analysis's findings, or its error, are in its job in `screened.catalogue`."""

    screened: Screened
    rows: Sums = field(default_factory=dict)  # the answer to the catalogue's `row_counts`
    baseline: list[Diagnostic] = field(default_factory=list)
    pooled_baseline: list[Diagnostic] = field(default_factory=list)
    refusals: list[tuple[str, str, Objection]] = field(default_factory=list)  # after screening: step, site and why


def conduct(study: Study) -> Generator[Question, Replies, Conducted]:
    screened = yield from screen(study)
    catalogue, conducted = screened.catalogue, Conducted(screened)
    # If no analysis can run, nothing is asked for at all.
    if all(job.error for job in catalogue.jobs.values()):
        return conducted
    counts, baseline = Job(lambda: _single(catalogue.row_counts)), Job(lambda: _single(catalogue.baseline))
    pooled = {one: Job(partial(_single, one)) for one in catalogue.pooled_baseline}
    while asks := _open_asks([counts, baseline, *pooled.values(), *catalogue.tables, *catalogue.jobs.values()]):
        if _settle_without_sites(screened, asks):
            continue
        scales = catalogue.scales.result
        scales = np.array([scales[name] for name in catalogue.moments.names] if scales else []).ravel()
        replies = yield Question(catalogue, False, {one: same[0].numbers for one, same in asks.items()}, scales)
        for statistic, same in asks.items():
            refused = replies.objections.get(statistic.step, {})
            conducted.refusals += [(statistic.step, site, objection) for site, objection in refused.items()]
            packed = {} if refused else replies.totals[statistic.step]
            totals = {one.label: _opened(one, packed[one.label], screened.limits) for one in statistic.sums if packed}
            _answer(same, totals, refused, math.isfinite(screened.limits.max_release_share))
    conducted.rows = counts.result or {}
    conducted.baseline = [] if baseline.error else list(catalogue.baseline.read(baseline.result))
    conducted.pooled_baseline = [cell for one, job in pooled.items() for cell in one.read(job.result or {})]
    return conducted


def _single(statistic: Statistic) -> Task[Sums]:
    [sums] = yield [Ask(statistic)]
    return sums


def _open_asks(jobs: Sequence[Job[Any]]) -> dict[Statistic, list[Ask]]:
    """A step goes once in a request. Asks for it at the same numbers share the answer; others wait a round."""
    for job in jobs:
        job.advance()
    asks: dict[Statistic, list[Ask]] = {}
    for ask in dict.fromkeys(ask for job in jobs for ask in job.open_asks()):
        same = asks.setdefault(ask.statistic, [])
        if not same or np.array_equal(same[0].numbers, ask.numbers):
            same.append(ask)
    return asks


def _answer(asks: Sequence[Ask], totals: Sums, refused: Mapping[Any, Objection], rounded: bool = False) -> None:
    message = "\n".join(dict.fromkeys(explain(site, *objection) for site, objection in refused.items()))
    error = SitesRefused(message, {site: one.rule for site, one in refused.items()}) if refused else None
    for ask in asks:
        ask.done, ask.result, ask.error, ask.rounded = True, totals, error, rounded


def _settle_without_sites(screened: Screened, asks: Mapping[Statistic, list[Ask]]) -> bool:
    """Answer the asks that need no round: those given up at screening, and those with nothing to add up."""
    settled = False
    for statistic, same in asks.items():
        if statistic.step not in screened.catalogue.statistics:
            _answer(same, {}, {one.site: one.objection for one in screened.skipped[statistic.step]})
        elif not statistic.sums:
            _answer(same, {}, {})
        settled |= same[0].done
    return settled


def _opened(one: Sum, numbers: Array, limits: Limits) -> Array:
    """The total, with NaN wherever any site withheld its part, and in the lines of a crowd's table that are small."""
    if not one.flags:
        return numbers
    lines, held = numbers[: one.size].reshape(one.flags, -1), numbers[one.size :] > 0
    if one.lines and not one.traceable:
        held |= small_lines(np.rint(lines[:, 0]), limits.min_cell, one.ordered)
    return np.where(held[:, None], np.nan, lines).ravel()
