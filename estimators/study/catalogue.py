"""Everything that a plan can ask of its sites. The coordinator and each site derive the same catalogue."""

from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

from estimators.core.design import Scales
from estimators.core.items import Feature, Item
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Job, Task, attempt
from estimators.core.timed_outcomes import PseudoOutcome
from estimators.models.scope import other_sites, populations_of
from estimators.study.attribution import Attribution
from estimators.study.baseline import Baseline, RowCounts, pooled_baseline
from estimators.study.cohorts import PADDING
from estimators.study.needs import needs_of
from estimators.study.strand import Run, Strand
from protocol import wire_pb2 as wire
from protocol.messages import pack_roster
from protocol.plan.study import Study
from protocol.roster import CROWD, Roster

Amounts = Mapping[tuple[bool, bool], int]  # numbers, by whether they are masked and whether they are traceable


class Claim(NamedTuple):
    """A sum that a statistic releases, or, if it does not travel, one that can be read off the statistic."""

    statistic: Statistic
    sum: Sum
    travels: bool


class Preparation(NamedTuple):
    """All that decides what becomes of a site's rows before any statistic sees them."""

    roster: Roster  # with only its padding and its merged levels
    timed: bool  # whether pseudo-outcomes are read


class _ScaleNames(NamedTuple):
    names: list[str]  # the order in which the scales of all outcomes travel


class Catalogue:
    """The statistics of a study under one roster. It is complete once made, and holds nothing about any site's rows."""

    def __init__(self, study: Study, roster: Roster) -> None:
        self.study, self.roster = study, roster
        self.sites = tuple(site for site in study.sites if site not in roster.excluded)
        self.scales: Job[Scales] = Job(self._scales)
        strands = [Strand(study, name, roster, self.sites, self.scales) for name in study.named_outcomes]
        self.strands = tuple(strands)
        scopes = [scope for strand in strands for scope in strand.scopes]
        # By the key of each run, which is an analysis on one outcome, quantity and time.
        self.runs: Mapping[str, Run] = MappingProxyType({key: run for one in strands for key, run in one.runs.items()})
        self.jobs = MappingProxyType({key: job for one in strands for key, job in one.registry.jobs.items()})
        self.features: Mapping[str, Sequence[Feature]] = MappingProxyType(
            {scope.key: [feature for feature, kept in scope.features.items() if kept] for scope in scopes}
        )
        self.models = tuple(model for one in strands for model in one.registry.models.values())
        self.outcomes = tuple(outcome for one in strands for outcome in (*one.outcomes, *one.differences))
        self.tables = tuple(job for one in strands for job in one.tables.values())
        self._scaled = [strands[0], *(one for one in strands[1:] if one.scopes)]
        self.moments = _ScaleNames([one.named(name) for one in self._scaled for name in one.moments.names])
        self._strand_of = {each.step: one for one in strands for scope in one.scopes for each in scope.statistics}
        self.row_counts = RowCounts(self.sites, roster)
        self.baseline = Baseline(study, populations_of(study, self.sites) if study.baseline else {}, roster)
        self.pooled_baseline = tuple(pooled_baseline(study, self.sites))
        statistics: dict[str, Statistic] = {
            one.step: one for one in (strands[0].moments, self.row_counts, self.baseline, *self.pooled_baseline)
        }
        users: dict[str, dict[str, bool]] = {one.step: {} for one in self.pooled_baseline}
        for scope in scopes:
            for statistic, essential in scope.statistics.items():
                if statistics.setdefault(statistic.step, statistic) is not statistic:
                    raise ValueError(f"two statistics are named {statistic.step}")
                users.setdefault(statistic.step, {})[scope.key] = essential
        # By step: each run that uses it, and whether it must. A step that is not here serves the whole study.
        # One with no user only describes the patients, and is the first thing to go.
        self.users: Mapping[str, Mapping[str, bool]] = MappingProxyType(users)
        self.statistics: Mapping[str, Statistic] = MappingProxyType(
            {step: one for step, one in statistics.items() if step not in roster.skipped or self.is_needed(step)}
        )
        self._sums: dict[Statistic, dict[str, list[Sum]]] = {}
        self._amounts: dict[tuple[str, Statistic], Amounts] = {}

    def _scales(self) -> Task[Scales]:
        """Those of all outcomes. A later outcome whose own are refused fails alone, and has placeholders here."""
        first, *later = self._scaled
        found = yield [first.own_scales, *(attempt(one.own_scales) for one in later)]
        pairs = zip(self._scaled, found, strict=True)
        return {one.named(name): (own or {}).get(name, (0.0, 1.0)) for one, own in pairs for name in one.moments.names}

    def strand_of(self, statistic: Statistic) -> Strand:
        """The outcome whose rows a statistic sums over. What describes the whole study has the first one's."""
        return self._strand_of.get(statistic.step, self.strands[0])

    @cached_property
    def packed_roster(self) -> wire.Roster:
        return pack_roster(self.roster)

    @cached_property
    def preparation(self) -> Preparation:
        padded = frozenset(entry for entry in self.roster.withheld if entry[1].startswith(PADDING))
        timed = any(isinstance(one, PseudoOutcome) for one in self.outcomes)
        return Preparation(Roster(withheld=padded, merged=self.roster.merged), timed)

    @cached_property
    def needs(self) -> Mapping[Item, set[Item]]:
        return needs_of(self.study)

    def is_needed(self, step: str) -> bool:
        """Whether some analysis stops without the step."""
        return step not in self.users or any(self.users[step].values())

    @cached_property
    def claims(self) -> Sequence[Claim]:
        return tuple(
            Claim(each, self.strand_of(each).claimed(one), travels)
            for travels in (True, False)
            for each in self.statistics.values()
            for one in (each.sums if travels else each.traces)
        )

    @cached_property
    def _by_step(self) -> dict[str, Sequence[Claim]]:
        found: dict[str, list[Claim]] = {}
        for claim in self.claims:
            found.setdefault(claim.statistic.step, []).append(claim)
        return dict(found)

    @cached_property
    def _by_site(self) -> dict[str, dict[str, list[Claim]]]:
        found: dict[str, dict[str, list[Claim]]] = {site: {} for site in self.study.sites}
        for claim in self.claims:
            for site in claim.sum.sites:
                found[site].setdefault(claim.statistic.step, []).append(claim)
        return found

    def claims_at(self, site: str, statistic: Statistic | None = None) -> Sequence[Claim]:
        """The sums that hold the site's rows, in one statistic or in all."""
        if statistic is not None:
            return self._by_site[site].get(statistic.step, ())
        return [claim for claims in self._by_site[site].values() for claim in claims]

    def _sums_by_site(self, statistic: Statistic) -> dict[str, list[Sum]]:
        """It has every site whose rows the statistic holds, even if only in its traces."""
        if statistic not in self._sums:
            if statistic.step in self.statistics:
                claims = self._by_step.get(statistic.step, ())
            else:
                claims = [Claim(statistic, one, True) for one in statistic.sums]
            found: dict[str, list[Sum]] = {}
            for _, one, travels in claims:
                for site in one.sites:
                    found.setdefault(site, []).extend([one] * travels)
            self._sums[statistic] = found
        return self._sums[statistic]

    def involved(self, statistic: Statistic) -> Container[str]:
        return self._sums_by_site(statistic).keys()

    def sums_at(self, site: str, statistic: Statistic) -> Sequence[Sum]:
        """The sums of a statistic that a site contributes to."""
        return self._sums_by_site(statistic).get(site, ())

    @cached_property
    def _traceable(self) -> dict[str, list[Claim]]:
        return {site: [claim for claim in self.claims_at(site) if claim.sum.traceable] for site in self.study.sites}

    def traceable(self, site: str) -> Sequence[Claim]:
        """Everything that can be traced to a site, and so counts against its budget."""
        return self._traceable[site]

    def amounts(self, site: str, statistic: Statistic, held: Mapping[str, int]) -> Amounts:
        """How many numbers one reply releases.

        `held` says, by label, how many flags of a sum were set. The results, preview and audit log all count here.
        """
        if any(held.values()):
            return self._count(site, statistic, held)
        if (site, statistic) not in self._amounts:
            self._amounts[site, statistic] = self._count(site, statistic, {})
        return self._amounts[site, statistic]

    def _count(self, site: str, statistic: Statistic, held: Mapping[str, int]) -> Amounts:
        sizes: dict[tuple[bool, bool], int] = {}
        for one in self.sums_at(site, statistic):
            kept = 1 - held.get(one.label, 0) / one.flags if one.flags and len(one.sites) == 1 else 1
            kind = len(one.sites) > 1, one.traceable
            sizes[kind] = sizes.get(kind, 0) + (round(kept * one.counted) if one.traceable else one.size)
        for _, one, travels in self.claims_at(site, statistic):
            if not travels and one.traceable:
                sizes[True, True] = sizes.get((True, True), 0) + one.counted
        return {kind: size for kind, size in sizes.items() if size > 0}

    def holder(self, sites: tuple[str, ...]) -> str:
        """The name under which a crowd grants items: that of its group in the plan, or else that of the other sites."""
        return self._crowds.get(sites, other_sites(self.study))

    @cached_property
    def _crowds(self) -> dict[tuple[str, ...], str]:
        return {sites: name for name, sites in populations_of(self.study, self.sites).items() if len(sites) >= CROWD}

    def takers(self, one: Sum) -> dict[str, tuple[str, ...]]:
        """The holders that grant a sum's item, with their sites. The sum over those that withhold it has none."""
        if one.item is None or not (one.traceable or one.sites in self._crowds):
            return {}
        name = self.holder(one.sites)
        if not self.roster.grants(name, one.sites, one.item.name):
            return {}
        return {site: (site,) for site in one.sites} if one.traceable else {name: one.sites}

    @cached_property
    def items(self) -> Mapping[Item, Sequence[Sum]]:
        """The sums of each item, in the order of spending."""
        found: dict[Item, list[Sum]] = {}
        for claim in self.claims:
            if claim.sum.item is not None:
                found.setdefault(claim.sum.item, []).append(claim.sum)
        return dict(sorted(found.items(), key=lambda pair: pair[0].rank))

    @cached_property
    def attribution(self) -> Attribution:
        return Attribution(self.study, (claim.sum for claim in self.claims))
