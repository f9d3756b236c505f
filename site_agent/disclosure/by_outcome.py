"""Each outcome has its own rows. This applies a site's rules to the rows that a statistic sums over."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from estimators.core.cells import Cells, Crossing, Slice
from estimators.core.cohort import Cohort
from estimators.core.local import Local
from estimators.core.outcome import Outcome
from estimators.core.statistic import Statistic
from estimators.study.catalogue import Catalogue, Claim
from estimators.study.cohorts import Cohorts
from estimators.study.probe import Probe
from estimators.study.strand import Strand
from protocol.errors import Refused
from protocol.threads import lazy
from site_agent.disclosure.counts import Counter
from site_agent.disclosure.policy import Policy
from site_agent.disclosure.primary_suppression import PrimarySuppression
from site_agent.disclosure.sum_rules import SumRules


class Prepared:
    """A site's rows as the statistics see them, and their counts. Most changes of roster leave both as they are."""

    def __init__(self, catalogue: Catalogue, cohort: Cohort, policy: Policy) -> None:
        self._study, self._policy, self.preparation = catalogue.study, policy, catalogue.preparation
        roster, timed = self.preparation
        self.merged = cohort.merged(roster.merged)
        self.cohorts = Cohorts.of(self._study, roster, self.merged, policy.min_cell, timed)
        self._counters: dict[tuple[Cohort, tuple[Outcome, ...]], Counter] = {}

    def counter(self, cohort: Cohort, outcomes: Sequence[Outcome]) -> Counter:
        if (key := (cohort, tuple(outcomes))) not in self._counters:
            self._counters[key] = Counter(self._study, outcomes, cohort, self._policy.min_cell)
        return self._counters[key]


class CohortRules:
    """The rules on one cohort, for the sums of one outcome's analyses."""

    def __init__(self, catalogue: Catalogue, strand: Strand, cohort: Cohort, counter: Counter, policy: Policy) -> None:
        self.cohort, self.counter = cohort, counter
        self.rules = SumRules(catalogue.study, cohort, policy, self.counter)
        claims = [one for one in catalogue.claims_at(cohort.site) if catalogue.strand_of(one.statistic) is strand]
        self.suppression = PrimarySuppression(catalogue, cohort, self.counter, claims)


class RulesByOutcome:
    def __init__(self, catalogue: Catalogue, prepared: Prepared, policy: Policy) -> None:
        self._catalogue, self._cohorts = catalogue, prepared.cohorts
        self._rules: dict[Strand, list[CohortRules]] = {}
        for strand in catalogue.strands:
            counted: list[tuple[Cohort, Sequence[Outcome]]] = [(self._cohorts.by_outcome[strand.name], strand.outcomes)]
            # The rows by which two cohorts differ can be counted only among the rows of both.
            if strand.differences and (together := self._cohorts.together) and together.arm is not None:
                counted.append((together, strand.differences))
            self._rules[strand] = [
                CohortRules(catalogue, strand, rows, prepared.counter(rows, outcomes), policy)
                for rows, outcomes in counted
            ]
        self._locals: dict[Strand, tuple[Local, Local]] = {}  # the site's, and the one made from it

    def _all_of(self, statistic: Statistic) -> list[CohortRules]:
        return self._rules[self._catalogue.strand_of(statistic)]

    def of(self, statistic: Statistic) -> CohortRules:
        return self._all_of(statistic)[0]

    def fault(self, claim: Claim) -> Refused | None:
        for one in self._all_of(claim.statistic):
            if refusal := one.rules.fault(claim.sum):
                return refusal
        return None

    def small_table(self, statistic: Statistic, cells: Cells) -> Crossing | None:
        for one in self._all_of(statistic):
            if (table := one.suppression.small_table(cells)) is not None:
                return table
        return None

    def _slices(self, which: Callable[[PrimarySuppression], frozenset[Slice]]) -> Iterator[Slice]:
        return (within for rules in self._rules.values() for one in rules for within in which(one.suppression))

    @lazy
    def hidden(self) -> frozenset[Slice]:
        return frozenset(self._slices(lambda one: one.hidden))

    @lazy
    def shut(self) -> frozenset[Slice]:
        return frozenset(self._slices(lambda one: one.shut))

    def local_for(self, statistic: Statistic, local: Local) -> Local:
        """What a statistic is given: its outcome's rows and scales. The probe counts the rows of all outcomes."""
        if isinstance(statistic, Probe) and self._cohorts.together:
            return replace(local, cohort=self._cohorts.together, cohorts=list(self._cohorts.by_outcome.values()))
        strand = self._catalogue.strand_of(statistic)
        if strand not in self._locals or self._locals[strand][0] is not local:
            cohort, kept = self.of(statistic).cohort, local.kept.setdefault(strand, {})
            self._locals[strand] = local, replace(local, cohort=cohort, scales=strand.own_part(local.scales), kept=kept)
        return self._locals[strand][1]
