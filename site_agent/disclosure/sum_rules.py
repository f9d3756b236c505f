"""The rules on a traceable sum that follow from the plan and the site's rows, before any number has been exchanged."""

from collections.abc import Hashable, Iterator

import numpy as np

from estimators.core.cells import Cells, Crossing
from estimators.core.cohort import Cohort
from estimators.core.design import Scales
from estimators.core.evidence import Strain
from estimators.core.statistic import Products, Sum
from protocol.errors import NotComputable, Refused
from protocol.plan.study import Study
from site_agent.disclosure import dominance
from site_agent.disclosure.counts import Counter
from site_agent.disclosure.policy import Policy


def refusal_of(error: NotComputable) -> Refused:
    return Refused(error.rule, error.variables, error.detail)


class SumRules:
    def __init__(self, study: Study, cohort: Cohort, policy: Policy, counter: Counter) -> None:
        self._study, self._cohort, self._policy, self._counter = study, cohort, policy, counter
        self._small: dict[Cells, Crossing | None] = {}
        self._isolating: dict[Hashable, bool] = {}

    def fault(self, one: Sum) -> Refused | None:
        """The first rule that the sum fails. Small counts within a slice are no fault: the slice is hidden."""
        try:
            return self._fault(one)
        except NotComputable as error:
            return refusal_of(error)

    def _fault(self, one: Sum) -> Refused | None:
        if self._cohort.size < self._policy.min_own_rows:
            return Refused("min_own_rows")
        if one.cells.within is None and (table := self._small_table(one.cells)) is not None:
            return Refused("min_cell", sorted(table))
        if one.groups is not None:
            groups = one.groups(self._cohort)
            for table in sorted(one.cells.tables, key=sorted):
                if self._counter.small_groups(table, groups, 1).any():
                    return Refused("min_cell", sorted(table))
        faults = [*filter(None, map(self._strained, one.strain(self._cohort) if one.strain else ()))]
        if one.products and (table := self._small_full_table(one, one.products)) is not None:
            faults.append(Refused("min_cell", sorted(table)))
        return faults[0] if faults else next(self.isolating_terms(one, {}), None)

    def _small_table(self, cells: Cells) -> Crossing | None:
        if cells not in self._small:
            self._small[cells] = next(filter(self._counter.small, self._counter.tables(cells)), None)
        return self._small[cells]

    def _small_full_table(self, one: Sum, products: Products) -> Crossing | None:
        """Each step of a fit weights the cells of the full table differently, so a few steps solve for it."""
        variables, arm = products.design.formula.variables, self._study.treatment.column
        if not self._counter.codes.keys() >= set(variables):
            return None
        if not products.reweighted:
            return self._small_table(products.counted) if products.counted and not one.cells.within else None
        table = frozenset([*variables, *[arm] * any(arm in each for each in one.cells.tables)])
        rows = one.cells.within.select(self._cohort) if one.cells.within else None
        return table if self._counter.small(table, rows) else None

    def _strained(self, strain: Strain) -> Refused | None:
        policy, units, rows = self._policy, strain.units, strain.rows
        if strain.kind == "coefficients" and units > policy.max_parameter_share * rows > 0:
            return Refused("max_parameter_share", detail=f"{units} coefficients for {rows} rows")
        # Two folds' fits differ by the rows of those folds.
        if strain.kind == "folds" and 0 < rows < units * policy.min_cell:
            return Refused("small_folds")
        # A replicate must be able to leave out `min_cell` rows and keep as many. Replicates also mix the same rows with
        # independent weights, and independent component analysis unmixes them once there are as many totals as rows.
        if strain.kind == "replicates" and policy.min_cell > 1 and 0 < rows < 2 * max(policy.min_cell, units):
            return Refused("too_few_to_resample")
        return None

    def isolating_terms(self, one: Sum, scales: Scales) -> Iterator[Refused]:
        """Terms whose totals or cross-products give one row. Knots that the `scales` place must wait for those."""
        cohort, study = self._cohort, self._study
        if self._policy.max_row_share == 1 or one.cells.within is not None or not one.cells.formulas:
            return
        by_arm = cohort.arm is not None and any(study.treatment.column in table for table in one.cells.tables)
        for formula in sorted(filter(dominance.is_derived, one.cells.formulas), key=lambda each: each.variables):
            key = (formula, by_arm, bool(scales), one.products)
            if key not in self._isolating and cohort.covariates.keys() >= set(formula.variables):
                groups = [cohort.take(np.asarray(cohort.arm == arm)) for arm in range(len(study.arms) * by_arm)]
                found = any(dominance.totals_give_a_row(formula, rows, scales) for rows in groups or [cohort])
                if one.products and (scales or not dominance.knots_follow_scales(formula)):
                    found = found or dominance.isolates_a_row(cohort, scales, one.products)
                self._isolating[key] = found
            if self._isolating.get(key):
                yield Refused("isolating_term", formula.variables)
