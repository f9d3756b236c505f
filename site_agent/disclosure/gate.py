"""The release gate. No number leaves a site except through `Gate.release`.

Two things leave: the site's share of crowd totals, and what can be traced to it, within its rules and its budget.
A rule that fails withholds a number wherever the study can go on without it, and refuses a step only where it cannot.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from estimators.core.cells import Slice
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Summand
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.study.catalogue import Catalogue
from estimators.study.probe import Probe
from estimators.study.questions import Limits, Objection, Statement, size_class
from protocol.errors import NotComputable, Refused
from protocol.threads import lazy
from site_agent.disclosure import blurring
from site_agent.disclosure.budget import Spending, allowance, spend
from site_agent.disclosure.by_outcome import Prepared, RulesByOutcome
from site_agent.disclosure.evidence_rules import thin_lines
from site_agent.disclosure.policy import Policy
from site_agent.disclosure.primary_suppression import hidden_among
from site_agent.disclosure.sum_rules import refusal_of


@dataclass(frozen=True)
class Cleared:
    """One sum as it may leave: its values, zero where withheld, then its flags for those."""

    sum: Sum
    numbers: Array
    held: int = 0  # how many of its flags are set


class Gate:
    """One site's rules, applied to a study under one roster.

    `earlier` is the gate for the same study, rows and policy under another roster. It only saves counting again.
    """

    def __init__(self, catalogue: Catalogue, cohort: Cohort, policy: Policy, earlier: "Gate | None" = None) -> None:
        self.catalogue, self.policy, self._site = catalogue, policy, cohort.site
        alike = earlier is not None and earlier._prepared.preparation == catalogue.preparation
        self._prepared: Prepared = earlier._prepared if earlier and alike else Prepared(catalogue, cohort, policy)
        self.cohort = self._prepared.merged
        self.limits = Limits(policy.min_cell, policy.min_own_rows, policy.max_release_share)
        self.jitter = blurring.JITTER if math.isfinite(policy.max_release_share) else 0.0
        self._rows = RulesByOutcome(catalogue, self._prepared, policy)
        self._draws: dict[tuple[bytes, str, str], Array] = {}

    def among(self, response: str) -> int:
        """How many sites the counts by arm of this column are hidden among."""
        return hidden_among(self.catalogue, self._site, frozenset({self.catalogue.study.treatment.column, response}))

    def admit(self) -> None:
        """Whether the site may take part at all."""
        if self.cohort.size < self.policy.min_rows:
            raise Refused("min_rows")

    @lazy
    def spending(self) -> Spending:
        allowed = allowance(self.cohort, len(self.catalogue.study.outcome_columns), self.policy)
        return spend(self.catalogue, self._site, allowed, self._rows.fault, self._rows.hidden)

    @lazy
    def hidden(self) -> frozenset[Slice]:
        """The subgroups and strata that the site holds back, beyond those in the roster."""
        slices = {claim.sum.cells.within for claim in self.catalogue.traceable(self._site)}
        return self._rows.hidden | {one for one in slices if one and one.family in self.spending.families}

    @lazy
    def statement(self) -> Statement:
        size = size_class(self.cohort.size, self.limits) if self.cohort.size >= self.policy.min_own_rows else 0
        withheld = {item.name: Objection(one.rule, one.variables) for item, one in self.spending.withheld.items()}
        hidden, shut = (frozenset((x.family, x.label) for x in one) for one in (self.hidden, self._rows.shut))
        return Statement(size, self.limits, withheld, hidden, shut)

    @lazy
    def is_settled(self) -> bool:
        """Whether the roster has all that this site withholds."""
        return not (self.statement.withheld or self.statement.hidden or self.statement.shut)

    @lazy
    def refusals(self) -> dict[str, Refused]:
        """By step, those that follow from the plan and the rows, so that they can be told before any sum leaves."""
        found = dict(self.spending.refused)
        for statistic in self.catalogue.statistics.values():
            if claims := self.catalogue.claims_at(self._site, statistic):
                try:
                    self._check(statistic, [claim.sum for claim in claims if claim.travels])
                except Refused as refusal:
                    found.setdefault(statistic.step, refusal)
                except NotComputable as error:
                    found[statistic.step] = refusal_of(error)
        return found

    def _check(self, statistic: Statistic, sums: list[Sum]) -> None:
        if statistic.holds_trees and not self.policy.allow_trees:
            raise Refused("allow_trees")
        if sums:
            statistic.check(self._rows.of(statistic).cohort)
        for one in sums if self.is_settled else ():
            if not (one.optional or one.traceable or one.cells.within) and (refusal := self._left_over(statistic, one)):
                raise refusal

    def _left_over(self, statistic: Statistic, one: Sum) -> Refused | None:
        """Whether the study's other sums, taken from a crowd total, leave a small count of this site's."""
        if self.cohort.size < self.policy.min_own_rows and self._rows.of(statistic).suppression.is_exposed:
            return Refused("min_own_rows")
        table = self._rows.small_table(statistic, one.cells)
        return None if table is None else Refused("min_cell", sorted(table))

    def screen(self, statistic: Statistic, local: Local) -> None:
        """Raise `Refused` unless the statistic may be computed. The probe waits until nothing else is refused."""
        self.admit()
        if refusal := self.refusals.get(statistic.step):
            raise refusal
        if not self.is_settled or (isinstance(statistic, Probe) and self.refusals):
            raise Refused("unsettled", detail="the request includes something that the site withholds")
        scales = self._rows.local_for(statistic, local).scales
        for claim in self.catalogue.claims_at(self._site, statistic) if scales else ():
            if claim.sum.traceable and not claim.sum.optional:
                for refusal in self._rows.of(statistic).rules.isolating_terms(claim.sum, scales):
                    raise refusal

    def release(self, statistic: Statistic, local: Local, numbers: Array, traced: int) -> list[Cleared]:
        """Compute a statistic, and return what may leave of it. `traced` numbers have left already."""
        self.screen(statistic, local)
        sums, local = self.catalogue.sums_at(self._site, statistic), self._rows.local_for(statistic, local)
        try:
            summands: Mapping[str, Summand] = statistic.compute(local, numbers) if sums else {}
        except NotComputable as error:
            raise refusal_of(error) from None
        cleared = [self._clear(statistic, one, summands[one.label], local) for one in sums]
        amounts = self.catalogue.amounts(self._site, statistic, {one.sum.label: one.held for one in cleared})
        if (
            more := sum(size for (_, traceable), size in amounts.items() if traceable)
        ) and traced + more > self.spending.allowed:
            raise Refused("max_release_share", detail="a fit takes more steps than the budget covers")
        return cleared

    def _is_withheld(self, statistic: Statistic, one: Sum, local: Local) -> bool:
        if not one.traceable:
            return self._left_over(statistic, one) is not None
        isolating = local.scales and any(self._rows.of(statistic).rules.isolating_terms(one, local.scales))
        return bool(isolating) or (statistic.step, one.label) in self.spending.optional

    def _draws_for(self, statistic: Statistic, one: Sum, local: Local) -> Array:
        if (key := (local.seed, statistic.step, one.label)) not in self._draws:
            seed = local.private_seed(f"noise {statistic.step} {one.label}")
            self._draws[key] = np.random.default_rng(seed).standard_normal(one.size)
        return self._draws[key]

    def _clear(self, statistic: Statistic, one: Sum, summand: Summand, local: Local) -> Cleared:
        numbers, evidence = np.asarray(summand.values, dtype=float).ravel(), summand.evidence
        if len(numbers) != one.size:
            raise ValueError(f"the sum '{one.label}' has {len(numbers)} numbers, not {one.size}")
        if not np.isfinite(numbers).all():
            raise Refused("overflow")
        withheld, thin = one.optional and self._is_withheld(statistic, one, local), None
        if one.traceable:
            thin, rule = thin_lines(one, numbers, evidence, self.policy, self._rows.of(statistic).counter)
            if not one.flags and thin.any():
                raise Refused(rule)
        if evidence.errors is not None and self.jitter:
            if len(one.sites) == 1:
                numbers = blurring.rounded(numbers, evidence.errors)
            else:
                among = self._rows.of(statistic).suppression.few_events_among(one.cells, evidence)
                blur = max(evidence.blur, blurring.blur_among(among) if among else 0.0)
                # The steps of a fit need the same noise at different numbers, or the search would not settle.
                if blur > blurring.BLUR and statistic.once:
                    draws = blurring.draws_by_value(numbers, blur * evidence.errors, local.lasting)
                else:
                    draws = self._draws_for(statistic, one, local)
                numbers = blurring.noised(numbers, evidence.errors, draws, blur)
        if not one.flags:
            return Cleared(one, numbers)
        held = np.full(one.flags, withheld) if thin is None else thin | withheld
        kept = np.where(held[:, None], 0.0, numbers.reshape(one.flags, -1)).ravel()
        return Cleared(one, np.concatenate([kept, held]), int(np.count_nonzero(held)))
