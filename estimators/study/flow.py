"""The flow of patients: how many were read, ineligible, missing a value, and analysed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Summand
from estimators.core.findings import Diagnostic
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from protocol.plan.study import Study

TREATING = "all"  # the population of the sites that have treatment and outcomes
_NO_ARM = -1


class Flow(Statistic):
    """One total over the sites that have outcomes, and one table from each target. Each count is a line of its own.

    The number read is never sent. It is added up from the rest, so it is withheld whenever it would give one back.
    """

    what = "the numbers of patients who were ineligible, who lacked each value, and who were analysed"

    def __init__(self, study: Study, step: str, sites: Sequence[str], with_targets: bool) -> None:
        self._study, self.step = study, step
        targets = [site for site in sites if study.sites[site].role == "target"]
        treating = tuple(site for site in sites if site not in targets)
        # Keyed by number, as a target may be called "all" too.
        self._groups = [(TREATING, treating)] * bool(treating) + [(one, (one,)) for one in targets if with_targets]

    def _arms(self, sites: Sequence[str]) -> Sequence[int]:
        return [_NO_ARM] if self._study.sites[sites[0]].role == "target" else range(len(self._study.arms))

    def _reasons(self, sites: Sequence[str]) -> list[tuple[str, int]]:
        """Each column that a row can be left out for, with its arm."""
        study, arms, survey = self._study, self._arms(sites), self._study.sites[sites[0]].survey
        covariates = study.recorded_covariates.items()
        needed = [name for name, one in covariates if one.when_missing == "drop" or name in study.eligibility]
        if _NO_ARM in arms:
            return [(name, _NO_ARM) for name in (*needed, *([survey.weight] if survey else []))]
        needed += study.outcome.columns
        return [(study.treatment.column, _NO_ARM), *((name, arm) for name in needed for arm in arms)]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        sums = []
        for number, (_, sites) in enumerate(self._groups):
            arms, reasons = self._arms(sites), len(self._reasons(sites))
            by_arm = table() if _NO_ARM in arms else table(self._study.treatment.column)
            # Rows that are left out are not among the values that the budget protects.
            counted = partial(Sum, sites=sites, optional=True, novel=0)
            sums += [counted(f"{number}/left", 2, cells=table(), lines=2)]
            sums += [counted(f"{number}/why", reasons, cells=table(), lines=reasons)] * bool(reasons)
            sums += [counted(f"{number}/analysed", len(arms), cells=by_arm, lines=len(arms))]
        return sums

    def _counts(self, cohort: Cohort, sites: Sequence[str]) -> dict[str, list[int]]:
        why = dict.fromkeys(self._reasons(sites), 0)
        for (column, arm), count in cohort.incomplete.items():
            why[(column, arm) if (column, arm) in why else (self._study.treatment.column, _NO_ARM)] += count
        analysed = [cohort.size] if cohort.arm is None else np.bincount(cohort.arm, minlength=len(self._study.arms))
        return {"left": [cohort.ineligible, cohort.left_out], "why": list(why.values()), "analysed": list(analysed)}

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        return {
            f"{number}/{part}": Summand(counts)
            for number, (_, sites) in enumerate(self._groups)
            if local.site in sites
            for part, counts in self._counts(local.cohort, sites).items()
        }

    def read(self, sums: Sums, told: Mapping[str, int | None], min_cell: int) -> Iterator[Diagnostic]:
        """`told` has each site's own count of incomplete rows, which the total must not give back if it is withheld."""
        for number, (population, sites) in enumerate(self._groups if sums else ()):
            reasons, arms = self._reasons(sites), self._arms(sites)
            (ineligible, left_out), analysed = sums[f"{number}/left"], sums[f"{number}/analysed"]
            why = sums.get(f"{number}/why", np.empty(0)).copy()
            untold = left_out - sum(told.get(site) or 0 for site in sites)
            if np.isnan(left_out) or (len(sites) > 1 and 0 < untold < min_cell):
                left_out = np.nan
                if (why > 0).any() and not np.isnan(why).any():
                    why[np.where(why > 0, why, np.inf).argmin()] = np.nan
            record = partial(self._record, population)
            yield record("read", ineligible + left_out + analysed.sum())
            if self._study.eligibility:
                yield record("ineligible", ineligible)
            for (column, arm), count in zip(reasons, why, strict=True):
                if any(other != 0 for (name, _), other in zip(reasons, why, strict=True) if name == column):
                    yield record("missing", count, arm, column)
            yield record("incomplete", left_out)
            yield from (record("analysed", count, arm) for arm, count in zip(arms, analysed, strict=True) if arm >= 0)
            yield record("analysed", analysed.sum())

    def _record(
        self, population: str, statistic: str, count: float, arm: int = _NO_ARM, variable: str | None = None
    ) -> Diagnostic:
        withheld, label = bool(np.isnan(count)), None if arm == _NO_ARM else self._study.arms[arm]
        value = None if withheld else float(round(count))
        return Diagnostic("flow", statistic, value, withheld, population=population, arm=label, variable=variable)


def withheld_alike(flows: Mapping[str | None, Sequence[Diagnostic]]) -> dict[str | None, list[Diagnostic]]:
    """Most lines are the same for all outcomes, so what one outcome's table withholds, the others must too."""

    def line(one: Diagnostic) -> tuple[object, ...]:
        return one.population, one.statistic, one.variable, one.arm

    held = {line(one) for rows in flows.values() for one in rows if one.withheld}
    return {
        name: [replace(one, value=None, withheld=True) if line(one) in held else one for one in rows]
        for name, rows in flows.items()
    }
