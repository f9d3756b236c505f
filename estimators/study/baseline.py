"""Who was studied: each site's number of rows, and the baseline table by population and arm."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.findings import Diagnostic
from estimators.core.items import ARMS, ROWS, Item, baseline_item
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.models.scales import mean_and_sd, moments
from estimators.models.specification import Populations
from protocol.plan.study import Study
from protocol.roster import CROWD, Roster


class RowCounts(Statistic):
    step = "rows"
    what = "the number of rows used, and of incomplete rows left out"

    def __init__(self, sites: Sequence[str], roster: Roster) -> None:
        self._sites = [site for site in sites if roster.grants(site, [site], ROWS.name)]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [
            Sum(f"{kind}/{site}", 1, (site,), table(), item=ROWS, lines=int(kind == "left out"))
            for site in self._sites
            for kind in ("used", "left out")
        ]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        counts = {"used": local.cohort.size, "left out": local.cohort.left_out}
        return {f"{kind}/{local.site}": Summand([count]) for kind, count in counts.items()}

    def read(self, sums: Sums, site: str) -> tuple[int | None, int | None]:
        used, left_out = (sums.get(f"{kind}/{site}", [np.nan])[0] for kind in ("used", "left out"))
        return None if np.isnan(used) else int(used), None if np.isnan(left_out) else int(left_out)


def _item(variable: str | None) -> Item:
    return ARMS if variable is None else baseline_item(variable)


class Baseline(Statistic):
    step = "baseline"
    what = "the baseline table: by arm, counts of levels, and totals and totals of squares of numbers"

    def __init__(self, study: Study, populations: Populations, roster: Roster) -> None:
        self._study = study
        self._entries = [
            (name, sites, variable)
            for name, sites in populations.items()
            for variable in (None, *study.covariates_at(*sites))
            if variable is None or roster.grants(name, sites, ARMS.name)
        ]
        self._granted = {
            str(number): (sites, variable)
            for number, (name, sites, variable) in enumerate(self._entries)
            if roster.grants(name, sites, _item(variable).name)
        }

    def _arms(self, site: str) -> Sequence[str | None]:
        return (None,) if self._study.sites[site].role == "target" else self._study.arms

    def _width(self, variable: str | None) -> int:
        return 1 if variable is None else len(self._study.covariates[variable].labels) or 3

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [
            Sum(
                label,
                len(self._arms(sites[0])) * self._width(variable),
                sites,
                table(
                    *filter(None, (variable, self._arms(sites[0])[0] and self._study.treatment.column)),
                    *self._study.indicators_of(variable or ""),
                ),
                item=_item(variable),
            )
            for label, (sites, variable) in self._granted.items()
        ]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        cohort = local.cohort
        arms = range(len(self._study.arms))
        in_arm = [np.arange(cohort.size)] if cohort.arm is None else [np.flatnonzero(cohort.arm == arm) for arm in arms]
        return {
            label: Summand([self._describe(local, variable, rows) for rows in in_arm])
            for label, variable in self._by_site.get(local.site, ())
        }

    @cached_property
    def _by_site(self) -> dict[str, list[tuple[str, str | None]]]:
        found: dict[str, list[tuple[str, str | None]]] = {}
        for label, (sites, variable) in self._granted.items():
            for site in sites:
                found.setdefault(site, []).append((label, variable))
        return found

    def _describe(self, local: Local, variable: str | None, rows: Array) -> Sequence[float] | Array:
        if variable is None:
            return [len(rows)]
        values = local.cohort.covariates[variable][rows]
        if self._study.covariates[variable].levels:
            return np.bincount(values, minlength=self._width(variable))
        gaps = local.cohort.gaps(variable)
        return moments(values if gaps is None else values[~gaps[rows]])

    def read(self, sums: Sums) -> Iterator[Diagnostic]:
        for number, (name, sites, variable) in enumerate(self._entries):
            arms = self._arms(sites[0])
            lines = sums.get(str(number), np.full(len(arms) * self._width(variable), np.nan))
            for arm, values in zip(arms, lines.reshape(len(arms), -1), strict=True):
                withheld = bool(np.isnan(values[0]))
                record = partial(Diagnostic, "baseline", withheld=withheld, population=name, arm=arm, variable=variable)
                if variable is None:
                    yield record("rows", None if withheld else float(values[0]))
                elif labels := self._study.covariates[variable].labels:
                    for label, count in zip(labels, values, strict=True):
                        yield record("count", None if withheld else float(count), level=label)
                elif withheld or values[0]:
                    described = (None, None) if withheld else mean_and_sd(*map(float, values))
                    yield from map(record, ("mean", "sd"), described)


class PooledBaseline(Baseline):
    """One line of Table 1, as a crowd total. Each is a step of its own, so that it can be left out alone."""

    what = "the baseline table of all sites together, by arm"

    def __init__(self, study: Study, sites: tuple[str, ...], variable: str | None) -> None:
        self.step, self._study, self._variable = f"pooled baseline/{variable or ''}", study, variable
        self._entries, self._granted = [("all", sites, variable)], {"0": (sites, variable)}

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [replace(one, item=None) for one in super().sums]

    def read(self, sums: Sums) -> Iterator[Diagnostic]:
        yield from super().read(sums)
        if sums and self._variable and not self._study.covariates[self._variable].labels:
            for arm, count in zip(self._study.arms, sums["0"][::3].tolist(), strict=True):
                yield Diagnostic("baseline", "rows", count, population="all", arm=arm, variable=self._variable)


def pooled_baseline(study: Study, sites: Sequence[str]) -> Iterator[PooledBaseline]:
    treating = [site for site in sites if study.sites[site].role != "target"]
    for variable in (None, *study.recorded_covariates) if study.baseline else ():
        if len(having := tuple(site for site in treating if variable not in study.sites[site].lacks)) >= CROWD:
            yield PooledBaseline(study, having, variable)
