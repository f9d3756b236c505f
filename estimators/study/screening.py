"""Settling the roster: sites say what they withhold and crowds are probed, until nothing changes."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from estimators.core.cohort import Array
from estimators.core.items import Item
from estimators.core.statistic import Statistic
from estimators.study.catalogue import Catalogue
from estimators.study.complements import closed, takers_of
from estimators.study.crowds import Crowds
from estimators.study.padding import further_padding, lone_padding, own_padding
from estimators.study.probe import Probe
from estimators.study.questions import Limits, Objection, Question, Replies, Statement
from estimators.study.remedies import Loss, Remedies, timed_outcome
from protocol.errors import FederationError
from protocol.plan.study import Study
from protocol.refusals import DISCLOSURE_RULES, explain
from protocol.roster import CROWD, Roster


@dataclass(frozen=True)
class Withholding:
    holder: str
    item: Item
    objection: Objection


@dataclass(frozen=True)
class Screened:
    catalogue: Catalogue
    limits: Limits
    withheld: list[Withholding]  # of the items that the plan asked for
    losses: list[Loss]
    skipped: Mapping[str, list[Loss]]  # by step


def screen(study: Study) -> Generator[Question, Replies, Screened]:
    """The first round brings the sites' keys, so the probe can travel from the second on."""
    remedies, limits, first = Remedies(), Limits(), True
    catalogue = planned = Catalogue(study, Roster())
    while not all(job.error for job in catalogue.jobs.values()):
        asked = catalogue
        probe = None if limits == Limits() else Probe(catalogue)
        asks: dict[Statistic, Array] = {probe: np.array(limits[:2], dtype=float)} if probe and probe.sums else {}
        replies = yield Question(catalogue, True, asks, np.empty(0))
        stated = replies.statements.values()
        limits = _strictest([one.limits for one in stated])
        remedies.sizes = sizes = {site: one.size for site, one in replies.statements.items()}
        _heed(catalogue, replies, remedies)
        if remedies.roster == catalogue.roster and probe and probe.sums:
            if Probe.step not in replies.totals:
                site, objection = next(iter(replies.objections[Probe.step].items()))
                raise FederationError(explain(site, *objection))
            crowds = Crowds(probe, replies.totals[Probe.step], sizes, limits)
            if (settled := _apply(catalogue, crowds, remedies, sizes, limits)) is catalogue:
                settled = _hide_lone_rows(catalogue, crowds, remedies, sizes, limits)
            if settled is catalogue:
                break
            catalogue = settled
        elif remedies.roster != catalogue.roster:
            catalogue = closed(study, remedies.roster, sizes)
        elif not first or limits == Limits() or not Probe(catalogue).sums:
            break
        remedies.roster, first = catalogue.roster, False
        if study.on_refusal == "withhold" and remedies.refund(asked, catalogue):
            catalogue = closed(study, remedies.roster, sizes)
            remedies.roster = catalogue.roster
    withheld = list(_withheld(planned, catalogue.roster, remedies.reasons))
    return Screened(catalogue, limits, withheld, list(dict.fromkeys(remedies.losses)), remedies.skipped)


def _strictest(limits: list[Limits]) -> Limits:
    cells, rows, shares = zip(Limits(), *limits, strict=True)
    return Limits(max(cells), max(rows), min(shares))


def _answers_lost(catalogue: Catalogue, site: str, statement: Statement) -> Iterator[tuple[Item, Objection]]:
    needs = catalogue.needs
    for item in dict.fromkeys(claim.sum.item for claim in catalogue.traceable(site)):
        if item is not None and item.answer:
            causes = (one.name for one in (item, *sorted(needs[item], key=lambda one: (one.rank, one.name))))
            if cause := next((name for name in causes if name in statement.withheld), None):
                yield item, statement.withheld[cause]


def _needs_own_sums(catalogue: Catalogue, step: str, site: str) -> bool:
    """Whether some analysis stops without sums of this step that can be traced to the site."""
    if not any(catalogue.users.get(step, {}).values()):
        return False
    sums = (claim.sum for claim in catalogue.traceable(site) if claim.statistic.step == step)
    return any(one.item is None and not one.optional for one in sums)


def _heed(catalogue: Catalogue, replies: Replies, remedies: Remedies) -> None:
    """Take in what the sites said. Each kind of objection waits for those before it, which may make it needless."""
    mode = catalogue.study.on_refusal
    objections = {step: own for step, own in replies.objections.items() if step != Probe.step}
    for site, objection in objections.get("", {}).items():
        if objection.rule != "min_rows":
            raise FederationError(explain(site, *objection))
    leaving = dict(objections.pop("", {}))
    said = [entry for step, own in objections.items() if catalogue.is_needed(step) for entry in own.items()]
    if len(catalogue.study.sites_in_role("trial", "observational")) < CROWD:
        # Without a crowd to be reported in, a site that withheld its lines would leave the outcome without results.
        said += [(site, why) for site, one in replies.statements.items() for why in one.withheld.values()]
    if remedies.pad(own_padding(catalogue, [([site], objection.variables) for site, objection in said])):
        return
    lost = {
        site: dict(_answers_lost(catalogue, site, one))
        for site, one in replies.statements.items()
        if mode != "withhold"
    }
    for step, by_site in objections.items():
        for site, objection in by_site.items() if catalogue.is_needed(step) else ():
            # A site too small for sums that the whole study needs cannot take part at all.
            if mode == "exclude" or (step not in catalogue.users and objection.rule in DISCLOSURE_RULES):
                leaving.setdefault(site, objection)
    if mode == "exclude":
        leaving = {site: next(iter(items.values())) for site, items in lost.items() if items} | leaving
    if leaving:
        remedies.exclude(leaving)
        return
    for site, items in lost.items():
        for claim in (claim for claim in catalogue.traceable(site) if claim.sum.item in items):
            remedies.retreat(catalogue, claim.statistic.step, site, items[claim.sum.item], gently=False)  # type: ignore[index]
    refused = [(step, site, objection) for step, own in objections.items() for site, objection in own.items()]
    # A site refuses a crowd total for what its own sums would leave of it, so giving those up may be enough.
    traced = [one for one in refused if mode == "withhold" and _needs_own_sums(catalogue, *one[:2])]
    for step, site, objection in traced or refused:
        remedies.retreat(catalogue, step, site, objection, mode == "withhold" and objection.rule in DISCLOSURE_RULES)
    if remedies.roster.dropped != catalogue.roster.dropped:
        return
    for site, statement in replies.statements.items():
        for item, objection in statement.withheld.items():
            remedies.withhold(site, item, objection)
    if remedies.roster.withheld == catalogue.roster.withheld:
        for site, statement in replies.statements.items():
            remedies.hide([site], statement.hidden)
            remedies.hide([site], statement.shut, shut=True)


def _apply(
    catalogue: Catalogue, crowds: Crowds, remedies: Remedies, sizes: Mapping[str, int], limits: Limits
) -> Catalogue:
    """The catalogue after the rules on crowds. Sizes are known by now, so several remedies need only one more round."""
    study, given = catalogue.study, catalogue
    small = sorted(crowds.small_cells(), key=lambda one: getattr(timed_outcome(catalogue, one.table), "time", 0))
    whole = [one for one in small if one.within is None]
    own = own_padding(catalogue, [(one.sites, one.table) for one in whole])
    if remedies.pad(own) or remedies.pad(further_padding(catalogue, whole, sizes, limits.min_cell)):
        return closed(study, remedies.roster, sizes)
    for one in whole or small:
        remedies.small_cells(catalogue, one, sizes, limits)
    remedies.after_coarsening()
    for marked, cells in () if small else crowds.isolated():
        remedies.isolated(catalogue, marked, cells, limits)
    for thin in () if small else crowds.thin_slices():
        remedies.thin_crowd(catalogue, thin, sizes)
    while True:
        if remedies.roster != catalogue.roster:
            catalogue = closed(study, remedies.roster, sizes)
            remedies.roster = catalogue.roster
        if catalogue.sites != given.sites or not catalogue.features or not (thin := next(crowds.thin(catalogue), None)):  # type: ignore[assignment]
            return catalogue
        remedies.thin_crowd(catalogue, thin, sizes)


def _hide_lone_rows(
    catalogue: Catalogue, crowds: Crowds, remedies: Remedies, sizes: Mapping[str, int], limits: Limits
) -> Catalogue:
    """This comes last, so that no row is left out for a level or a model that another remedy takes away.

    Outcomes take turns, as padding one changes how the later ones differ from it.
    """
    first = min((apart.marked.mark.strand for apart, _ in crowds.lone), default=None)
    lone = [(apart, cells) for apart, cells in crowds.lone if apart.marked.mark.strand == first]
    if entries := lone_padding(catalogue, lone, sizes):
        remedies.roster = replace(remedies.roster, withheld=remedies.roster.withheld | entries)
    else:
        for apart, cells in lone:
            remedies.isolated(catalogue, apart.marked, cells, limits)
    return catalogue if remedies.roster == catalogue.roster else closed(catalogue.study, remedies.roster, sizes)


def _withheld(
    planned: Catalogue, roster: Roster, reasons: Mapping[tuple[str, str], Objection]
) -> Iterator[Withholding]:
    needs = planned.needs
    for item, sums in planned.items.items():
        for holder in takers_of(planned, sums):
            if (holder, item.name) in roster.withheld:
                causes = (one.name for one in (item, *sorted(needs[item], key=lambda one: (one.rank, one.name))))
                found = (reasons[holder, name] for name in causes if (holder, name) in reasons)
                yield Withholding(holder, item, next(found, Objection("complement")))
