"""Which numbers can be traced to one site. It follows from the plan and roster alone, so both sides can tell."""

from collections.abc import Iterable
from functools import lru_cache

from estimators.core.cells import Cells, Crossing, Slice, with_margins
from estimators.core.statistic import Sum
from protocol.plan.study import Study
from protocol.roster import CROWD

Rosters = frozenset[tuple[str, ...]]  # the sites of each of several sums


class Attribution:
    """A site hides among the sites that are in exactly the same sums as it, of all the sums that imply a table.

    That covers an unmasked sum, a sum over two sites, a site's own intercept, and a fit without the site beside the
    fit with it, also where the two belong to different analyses. It also covers a site that is left over when the
    other sites' subgroups are taken from a total over all of them.
    """

    def __init__(self, study: Study, sums: Iterable[Sum]) -> None:
        self._levelled = frozenset(name for name, covariate in study.covariates.items() if covariate.levels)
        self._rosters: dict[Slice | None, dict[Cells, set[tuple[str, ...]]]] = {}
        self._by_cut: dict[tuple[Crossing, frozenset[Crossing]], set[tuple[str, ...]]] = {}
        for one in sums:
            within = one.cells.within
            self._rosters.setdefault(within, {}).setdefault(one.cells, set()).add(one.sites)
            cut = within.variables if within else frozenset()
            self._by_cut.setdefault((cut, one.cells.tables), set()).add(one.sites)
        self._across: dict[tuple[Crossing, Crossing], frozenset[str]] = {}
        self._by_table: dict[tuple[Crossing, Slice | None], frozenset[str]] = {}
        self._implied: dict[tuple[Crossing, Slice | None], Rosters] = {}
        self._margins: dict[tuple[Crossing, Slice | None], list[tuple[Crossing, frozenset[str]]]] = {}

    def exposed(self, table: Crossing, within: Slice | None) -> frozenset[str]:
        """The sites whose own counts in a table could be read off the study's sums."""
        if (table, within) not in self._by_table:
            rosters = self._implying(table, within)
            found = without_crowd(rosters)
            for part in self._rosters if within is None else ():
                if part is not None and table & part.variables:
                    shown = self._implying(table - part.variables, part)
                    found |= without_crowd(rosters | shown).difference(*shown)
            self._by_table[table, within] = found
        return self._by_table[table, within]

    def exposed_margins(self, table: Crossing, within: Slice | None) -> list[tuple[Crossing, frozenset[str]]]:
        """Those of a table and its margins, coarsest first, that expose any site, each with its sites."""
        if (table, within) not in self._margins:
            found = ((one, self.exposed(one, within)) for one in with_margins(table))
            self._margins[table, within] = [(one, sites) for one, sites in found if sites]
        return self._margins[table, within]

    def exposed_across(self, table: Crossing, variables: Crossing) -> frozenset[str]:
        """The sites whose counts in a table, within the levels or bands of `variables`, follow from sums of any kind.

        A subgroup's total over three sites hides none of them if the baseline table has two of them by that subgroup.
        """
        if (table, variables) not in self._across:
            rosters: set[tuple[str, ...]] = set()
            for (cut, tables), all_sites in self._by_cut.items():
                wanted = (table - (cut & self._levelled)) | (variables - cut)
                if variables - cut <= self._levelled and any(wanted <= wider for wider in tables):
                    rosters |= all_sites
            self._across[table, variables] = without_crowd(frozenset(rosters))
        return self._across[table, variables]

    def rosters(self, table: Crossing, within: Slice | None) -> Rosters:
        """The sites of each sum that implies a table. Sums over all rows do so for a slice that is cut by levels."""
        if within is None or not within.variables <= self._levelled:
            return self._implying(table, within)
        return self._implying(table, within) | self._implying(table | within.variables, None)

    def atoms(self, table: Crossing) -> list[tuple[str, ...]]:
        return atoms_of(self._implying(table, None))

    def _implying(self, table: Crossing, within: Slice | None) -> Rosters:
        if (table, within) not in self._implied:
            self._implied[table, within] = frozenset(
                sites
                for cells, all_sites in self._rosters.get(within, {}).items()
                if table in cells.tables or any(table <= wider for wider in cells.tables)
                for sites in all_sites
            )
        return self._implied[table, within]


@lru_cache(maxsize=256)
def atoms_of(rosters: Rosters) -> list[tuple[str, ...]]:
    """The sets of sites that are in exactly the same rosters. Any difference of the sums is over a union of these."""
    places: dict[str, list[int]] = {}
    for number, sites in enumerate(sorted(rosters, key=lambda one: (-len(one), one))):
        for site in sites:
            places.setdefault(site, []).append(number)
    alike: dict[tuple[int, ...], list[str]] = {}
    for site, numbers in places.items():
        alike.setdefault(tuple(numbers), []).append(site)
    return [tuple(sites) for sites in alike.values()]


@lru_cache(maxsize=256)
def without_crowd(rosters: Rosters) -> frozenset[str]:
    """The sites that too few others share all their rosters with."""
    return frozenset(site for sites in atoms_of(rosters) if len(sites) < CROWD for site in sites)
