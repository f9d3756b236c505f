"""The federation-wide mean and standard deviation of every number that a model uses. They fix columns and knots."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from estimators.core.cells import Cells, table, union
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Scales, evaluate_numeric, recorded
from estimators.core.evidence import Summand
from estimators.core.local import Local
from estimators.core.outcome import Outcome
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Task
from protocol.plan.study import Study
from protocol.plan.terms import Numeric


def moments(values: Array) -> list[float]:
    return [len(values), float(values.sum()), float(values @ values)]


def mean_and_sd(count: float, total: float, squares: float) -> tuple[float, float]:
    """With n − 1 in the variance."""
    mean = total / max(count, 1)
    return mean, math.sqrt(max(squares - total * mean, 0) / max(count - 1, 1))


class Moments(Statistic):
    what = "the count, total and total of squares of each number that a model uses"

    def __init__(
        self,
        study: Study,
        sites: Sequence[str],
        outcomes: Sequence[Outcome],
        numerics: Sequence[Numeric],
        step: str = "scales",
    ) -> None:
        self.step = step
        self._study, self._sites = study, sites
        self._outcomes = {Numeric.of(outcome.column): outcome for outcome in outcomes if outcome.has_units}
        self.numerics = (*self._outcomes, *numerics)

    def _has(self, site: str, numeric: Numeric) -> bool:
        plan = self._study.sites[site]
        if numeric in self._outcomes:
            return plan.role != "target"
        return not set(numeric.variables) & set(plan.lacks)

    @cached_property
    def _groups(self) -> list[tuple[tuple[str, ...], list[Numeric]]]:
        groups: dict[tuple[str, ...], list[Numeric]] = {}
        for numeric in self.numerics:
            if sites := tuple(site for site in self._sites if self._has(site, numeric)):
                groups.setdefault(sites, []).append(numeric)
        return list(groups.items())

    def _table(self, numeric: Numeric) -> Cells:
        return table(*numeric.variables, *self._study.indicators_of(*numeric.variables))

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [
            Sum(str(number), 3 * len(numerics), sites, union(map(self._table, numerics)))
            for number, (sites, numerics) in enumerate(self._groups)
        ]

    @cached_property
    def names(self) -> list[str]:
        """The order in which scales travel."""
        return [numeric.text for _, numerics in self._groups for numeric in numerics]

    def _values(self, numeric: Numeric, cohort: Cohort) -> Array:
        if (outcome := self._outcomes.get(numeric)) is None:
            return recorded(numeric, cohort)
        return np.asarray(outcome.values(cohort)[outcome.known(cohort)])

    def check(self, cohort: Cohort) -> None:
        for numeric in self.numerics:
            if numeric.operation != "column" and self._has(cohort.site, numeric):
                evaluate_numeric(numeric, cohort)

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        return {
            str(number): Summand([moments(self._values(numeric, local.cohort)) for numeric in numerics])
            for number, (sites, numerics) in enumerate(self._groups)
            if local.site in sites
        }

    def run(self) -> Task[Scales]:
        [sums] = yield [Ask(self)]
        scales = {}
        for number, (_, numerics) in enumerate(self._groups):
            for numeric, totals in zip(numerics, sums[str(number)].reshape(-1, 3), strict=True):
                mean, sd = mean_and_sd(*totals)
                # Below this floor the variance is rounding noise. Any positive scale gives the same fit.
                scales[numeric.text] = mean, max(sd, 1e-7 * abs(mean)) or 1.0
        return scales
