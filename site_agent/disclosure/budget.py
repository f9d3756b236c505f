"""A site's budget: how many numbers may be traced to it, and which it releases for that.

A solver recovers rows once it has about as many numbers as the rows have values. So all that can be traced to a site,
over the whole plan and all rounds, is held to `max_release_share` of its values. It is spent in order: what the study
cannot do without, the site's answer, its subgroups, its baseline lines, diagnostics, and covariances.
"""

from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field

from estimators.core.cohort import Cohort
from estimators.core.items import DIAGNOSTICS_RANK, TRANSPORTED, Item
from estimators.study.catalogue import Catalogue, Claim
from protocol.errors import Refused
from site_agent.disclosure.policy import Policy


def allowance(cohort: Cohort, outcomes: int, policy: Policy) -> float:
    variables = len(cohort.covariates) + (1 + outcomes) * (cohort.arm is not None) + (cohort.weight is not None)
    return policy.max_release_share * max(cohort.size * variables, 1)


def cost(claims: Iterable[Claim]) -> int:
    return sum(one.sum.counted * (1 if one.statistic.once else one.statistic.reserved) for one in claims)


@dataclass
class Spending:
    allowed: float
    spent: int = 0
    withheld: dict[Item, Refused] = field(default_factory=dict)  # with the items that need them left unsaid
    families: dict[str, Refused] = field(default_factory=dict)  # of slices, hidden whole
    optional: dict[tuple[str, str], Refused] = field(default_factory=dict)  # sums to withhold, by step and label
    refused: dict[str, Refused] = field(default_factory=dict)  # by step


class _Buyer:
    def __init__(
        self, catalogue: Catalogue, site: str, allowed: float, fault: Callable[[Claim], Refused | None]
    ) -> None:
        self._catalogue, self._fault, self.spending = catalogue, fault, Spending(allowed)
        self._needs = catalogue.needs
        self._gone = {item for item in self._needs if (site, item.name) in catalogue.roster.withheld}
        self._bought: set[Item] = set()

    def buy(self, claims: Sequence[Claim]) -> Refused | None:
        """Pay for these, or say why not."""
        spending, price = self.spending, cost(claims)
        if fault := next(filter(None, (self._fault(claim) for claim in claims)), None):
            return fault
        if spending.spent + price > spending.allowed:
            left = max(spending.allowed - spending.spent, 0)
            return Refused("max_release_share", detail=f"{price} numbers, with {left:.0f} left of the budget")
        spending.spent += price
        return None

    def item_of(self, claim: Claim) -> Item | None:
        """A sum over the few sites that withhold an item is not theirs to withhold."""
        return None if claim.sum.item in self._gone else claim.sum.item

    def is_lost(self, item: Item | None) -> bool:
        lost = self.spending.withheld
        return item is not None and bool(lost) and (item in lost or not self._needs[item].isdisjoint(lost))

    def buy_item(self, item: Item, claims: dict[Item, list[Claim]]) -> None:
        if item in self._bought or self.is_lost(item):
            return
        wanted = [item, *(one for one in self._needs[item] if one not in self._bought)]
        if refusal := self.buy([claim for one in wanted for claim in claims.get(one, ())]):
            self.spending.withheld[item] = refusal
        else:
            self._bought.update(wanted)

    def buy_steps(self, claims: Sequence[Claim]) -> None:
        """A step at a time. Those of the whole study come first, and the cheaper analyses before the dearer."""
        by_step: dict[str, list[Claim]] = {}
        for claim in claims:
            by_step.setdefault(claim.statistic.step, []).append(claim)
        users, prices = self._catalogue.users, dict[str, int]()
        for step, own in by_step.items():
            for name in users.get(step, ()):
                prices[name] = prices.get(name, 0) + cost(own)
        for step in sorted(by_step, key=lambda step: min((prices[name] for name in users.get(step, ())), default=0)):
            if refusal := self.buy(by_step[step]):
                self.spending.refused[step] = refusal


def spend(
    catalogue: Catalogue, site: str, allowed: float, fault: Callable[[Claim], Refused | None], hidden: Set[object]
) -> Spending:
    """What the site can release of all that is traceable to it, leaving aside the slices that it hides anyway."""
    buyer = _Buyer(catalogue, site, allowed, fault)
    needed, spare, optional = list[Claim](), list[Claim](), list[Claim]()
    items: dict[Item, list[Claim]] = {}
    families: dict[str, list[Claim]] = {}
    for claim in catalogue.traceable(site):
        item, within = buyer.item_of(claim), claim.sum.cells.within
        if within in hidden:
            continue
        if claim.sum.optional:
            optional.append(claim)
        elif within is not None:
            families.setdefault(within.family, []).append(claim)
        elif item is not None:
            items.setdefault(item, []).append(claim)
        else:
            (needed if catalogue.is_needed(claim.statistic.step) else spare).append(claim)
    spending, ordered = buyer.spending, sorted(items, key=lambda item: item.rank)
    # An item that fails a rule takes with it those that need it, even earlier ones, so none is paid for before that.
    for item in ordered:
        if not buyer.is_lost(item) and (refusal := next(filter(None, (fault(c) for c in items[item])), None)):
            spending.withheld[item] = refusal
    buyer.buy_steps(needed)
    for item in (item for item in ordered if item.rank <= TRANSPORTED.rank):
        buyer.buy_item(item, items)
    for family, claims in families.items():
        if refusal := buyer.buy([claim for claim in claims if not buyer.is_lost(claim.sum.item)]):
            spending.families[family] = refusal
    for item in (item for item in ordered if item.rank < DIAGNOSTICS_RANK):
        buyer.buy_item(item, items)
    buyer.buy_steps(spare)
    for claim in optional:
        if refusal := buyer.buy([claim]):
            spending.optional[claim.statistic.step, claim.sum.label] = refusal
    for item in ordered:
        buyer.buy_item(item, items)
    return spending
