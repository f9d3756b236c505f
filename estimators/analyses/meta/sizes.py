"""What `meta` must know of each line besides its estimates: the patients behind it, and whether they differ at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimators.core.cells import Slice, table
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.items import LINES
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.models.scope import Scope
from estimators.models.specification import Populations


@dataclass
class Sizes:
    others: set[str]  # the sites and groups that are reported as the other sites
    known: dict[tuple[str, str], float] = field(default_factory=dict)  # rows with an outcome, by line and arm
    constant: set[str] = field(default_factory=set)  # lines whose continuous outcome varies in no arm
    # By subgroup, line and arm: the rows, in any arm, of the line's sites that can compare that arm with another.
    compared: dict[str | None, dict[tuple[str, str], float]] = field(default_factory=dict)


class LineSizes(Statistic):
    """`averaged` are the slices, or None for all rows, in which the lines will be averaged by their sizes."""

    def __init__(self, scope: Scope, lines: Populations, averaged: Sequence[Slice | None]) -> None:
        self.step, self._arms, self._outcome = scope.step("rows"), scope.study.arms, scope.outcome
        events, arms = self._outcome.has_events, len(self._arms)
        self.what = "the number of rows with an outcome in each arm" if events else "whether the outcome varies at all"
        cells = table(scope.study.treatment.column, *[self._outcome.column] * self._outcome.weights_missing)
        # A site that could not release its events has no line here, whatever analysis the lines come from.
        told = table(scope.study.treatment.column, self._outcome.column) if events else cells
        self._own = {
            name: Sum(f"own/{name}", arms if events else 1, sites, told, item=LINES)
            for name, sites in lines.items()
            if events or name != scope.other_sites
        }
        self._compared = {
            (within, name): Sum(f"compared/{number}/{name}", arms, sites, cells.inside(within), item=LINES, novel=1)
            for number, within in enumerate(averaged)
            for name, sites in lines.items()
        }
        rest = set(lines.get(scope.other_sites, ()))
        self._others = rest | {name for name, sites in scope.study.populations.items() if rest.intersection(sites)}

    @property
    def sums(self) -> Sequence[Sum]:
        return [*self._own.values(), *self._compared.values()]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        cohort, arms, found = local.cohort, len(self._arms), {}
        assert cohort.arm is not None
        known, values = self._outcome.known(cohort), self._outcome.values(cohort)
        for one in (one for one in self._own.values() if local.site in one.sites):
            by_arm = [values[known & (cohort.arm == arm)] for arm in range(arms)]
            varies = any(len(own) and np.ptp(own) > 0 for own in by_arm)
            found[one.label] = Summand([len(own) for own in by_arm] if self._outcome.has_events else [varies])
        for (within, _), one in self._compared.items():
            if local.site in one.sites:
                inside = np.ones(cohort.size, dtype=bool) if within is None else within.select(cohort)
                seen = np.bincount(cohort.arm[known & inside], minlength=arms) > 0
                found[one.label] = Summand(inside.sum() * seen * (seen.sum() > 1))
        return found

    def read(self, sums: Sums) -> Sizes:
        sizes = Sizes(self._others)
        for name, one in self._own.items():
            if self._outcome.has_events:
                sizes.known |= self._by_arm(name, sums[one.label])
            elif not sums[one.label].any():
                sizes.constant.add(name)
        for (within, name), one in self._compared.items():
            sizes.compared.setdefault(within.label if within else None, {}).update(self._by_arm(name, sums[one.label]))
        return sizes

    def _by_arm(self, name: str, counts: Array) -> dict[tuple[str, str], float]:
        return {(name, arm): float(rows) for arm, rows in zip(self._arms, counts, strict=True) if rows > 0}
