"""Who takes part in a study and what each withholds, as settled before any sum that rests on it leaves a site."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# With fewer contributors than this, a sum says something about one site.
CROWD = 3


class Rare(NamedTuple):
    """An outcome whose counts by arm are small even over all the sites of an analysis."""

    outcome: str
    sites: tuple[str, ...]
    cells: tuple[tuple[int, int], ...]  # each small cell's arm, and 1 if it is of the patients with the event
    min_cell: int


@dataclass(frozen=True)
class Roster:
    """One roster serves the whole study: totals with and without a site would give that site's own."""

    excluded: frozenset[str] = frozenset()
    # (holder, item). A holder is a site, or a group under [populations] that is a crowd.
    withheld: frozenset[tuple[str, str]] = frozenset()
    # (site, family, label) of each slice on which no traceable sum of that site rests
    hidden: frozenset[tuple[str, str, str]] = frozenset()
    # The same for slices on which no sum with that site rests at all, as its crowd has too few patients there
    shut: frozenset[tuple[str, str, str]] = frozenset()
    # (analysis, feature) that is not built. An empty feature is the whole analysis.
    dropped: frozenset[tuple[str, str]] = frozenset()
    skipped: frozenset[str] = frozenset()  # steps that no analysis needs, and that are not asked for
    # (covariate, level, other level): a level too rare in a crowd is counted with another, at every site
    merged: tuple[tuple[str, int, int], ...] = ()
    rare: tuple[Rare, ...] = ()

    def ordered(self) -> tuple[tuple[object, ...], ...]:
        """The fields in an order that is the same at every party."""
        sets = (self.excluded, self.withheld, self.hidden, self.shut, self.dropped, self.skipped)
        return (*(tuple(sorted(one)) for one in sets), self.merged, self.rare)

    def grants(self, population: str, sites: Sequence[str], item: str) -> bool:
        if len(sites) >= CROWD:
            return (population, item) not in self.withheld
        return self.withheld.isdisjoint([(site, item) for site in sites])
