"""Which numbers can be traced to one site. It follows from the plan and roster alone, so both sides can tell."""

from collections.abc import Iterable, Iterator
from typing import Any

from estimators.cells import Cells, Slice, Table
from estimators.statistic import Statistic, Sum
from protocol.plan import Study
from protocol.roster import CROWD


class Attribution:
    """A site hides among the sites that are in exactly the same sums as it, of all the sums that imply a table.

    That covers an unmasked sum, a sum over two sites, a site's own intercept, and a fit without the site beside the
    fit with it, also where the two belong to different analyses.
    """

    def __init__(self, sums: Iterable[Sum]) -> None:
        self._rosters: dict[Slice | None, dict[Cells, set[tuple[str, ...]]]] = {}
        for one in sums:
            self._rosters.setdefault(one.cells.within, {}).setdefault(one.cells, set()).add(one.sites)
        self._by_table: dict[tuple[Table, Slice | None], frozenset[str]] = {}
        self._by_rosters: dict[frozenset[tuple[str, ...]], frozenset[str]] = {}
        self._by_cells: dict[Cells, frozenset[str]] = {}

    def exposed(self, table: Table, within: Slice | None) -> frozenset[str]:
        """The sites whose own counts in a table could be read off the study's sums."""
        if (table, within) not in self._by_table:
            rosters = frozenset(
                sites
                for cells, all_sites in self._rosters.get(within, {}).items()
                if table in cells.tables or any(table <= wider for wider in cells.tables)
                for sites in all_sites
            )
            if rosters not in self._by_rosters:
                self._by_rosters[rosters] = without_crowd(rosters)
            self._by_table[table, within] = self._by_rosters[rosters]
        return self._by_table[table, within]

    def attributable(self, site: str, one: Sum) -> bool:
        """Whether the sum's finest tables can be traced to the site. Its margins may be where they are not."""
        if len(one.sites) < CROWD:
            return True
        if one.cells not in self._by_cells:
            finest = max(map(len, one.cells.tables))
            exposed = [self.exposed(table, one.cells.within) for table in one.cells.tables if len(table) == finest]
            self._by_cells[one.cells] = frozenset().union(*exposed)
        return site in self._by_cells[one.cells]


def without_crowd(rosters: Iterable[tuple[str, ...]]) -> frozenset[str]:
    """The sites that too few others share all their rosters with."""
    places: dict[str, list[int]] = {}
    for number, sites in enumerate(rosters):
        for site in sites:
            places.setdefault(site, []).append(number)
    alike: dict[Any, list[str]] = {}
    for site, numbers in places.items():
        alike.setdefault(tuple(numbers), []).append(site)
    return frozenset(site for sites in alike.values() if len(sites) < CROWD for site in sites)


def implied_sums(study: Study, statistic: Statistic) -> Iterator[Sum]:
    """What products of row terms add to the sums that a statistic declares.

    One site's own term times a term of all sites is that site's part of the second. So the arms and outcomes that any
    of the terms reads are counted over the sites of each.
    """
    columns = {study.treatment.column, study.outcome.column}
    read: dict[Slice | None, set[Table]] = {}
    for cells in {one.cells for one in statistic.multiplies}:
        read.setdefault(cells.within, set()).update(table & columns for table in cells.tables)
    for sites, within in {(one.sites, one.cells.within) for one in statistic.multiplies}:
        yield Sum("", 0, sites, Cells(frozenset(read[within]), within))
