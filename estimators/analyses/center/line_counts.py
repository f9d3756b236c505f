"""The patients and events in each arm of each line, as a forest plot shows them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from estimators.core.cells import Slice, table
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.findings import Diagnostic, Findings
from estimators.core.items import LINES
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, SitesRefused, Task
from estimators.models.scope import Scope


class LineCounts(Statistic):
    """`lines` are each a name, its sites and its subgroup. A site's `crude` line implies these counts already."""

    def __init__(self, scope: Scope, lines: Iterable[tuple[str, tuple[str, ...], Slice | None]], crude: bool) -> None:
        self.step, self._arms, self._outcome = scope.step("counts"), scope.study.arms, scope.outcome
        outcome = scope.outcome
        self._names = ["patients", *["events"] * (outcome.has_events and outcome.has_likelihood)]
        self.what = f"the {' and '.join(self._names)} in each arm of a line"
        reads = len(self._names) > 1 or outcome.weights_missing
        cells, size = table(scope.study.treatment.column, *[outcome.column] * reads), len(self._names) * len(self._arms)
        self._lines = {
            Sum(str(number), size, sites, cells.inside(within), item=LINES, optional=True, novel=novel): name
            for number, (name, sites, within) in enumerate(lines)
            for novel in [0 if len(self._names) == 1 or (crude and name != scope.other_sites) else len(self._arms)]
        }
        scope.add(self, essential=False)

    @property
    def sums(self) -> Sequence[Sum]:
        return list(self._lines)

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        cohort, found = local.cohort, {}
        assert cohort.arm is not None
        values, known = self._outcome.values(cohort), self._outcome.known(cohort)
        for one in (one for one in self._lines if local.site in one.sites):
            rows = known & one.cells.within.select(cohort) if one.cells.within else known
            counts = [np.bincount(cohort.arm[rows], weights, len(self._arms)) for weights in (None, values[rows])]
            found[one.label] = Summand(counts[: len(self._names)])
        return found

    def run(self) -> Task[Findings]:
        try:
            [sums] = yield [Ask(self)]
        except SitesRefused:
            return Findings()
        findings = Findings()
        for one, name in self._lines.items():
            where = {"population": name, "subgroup": one.cells.within.label if one.cells.within else None}
            for statistic, counts in zip(self._names, sums[one.label].reshape(len(self._names), -1), strict=True):
                for arm, count in zip(self._arms, counts.tolist(), strict=True):
                    value = None if np.isnan(count) else count
                    findings.diagnostics.append(Diagnostic("arms", statistic, value, value is None, arm=arm, **where))  # type: ignore[arg-type]
        return findings
