"""Which small counts a study's sums would give away at one site, and which subgroups it must hold back for that."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from estimators.analyses.shared.subgroups import crossed_slices
from estimators.core.cells import Cells, Crossing, Slice, with_margins
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Evidence
from estimators.core.items import ROWS
from estimators.study.attribution import atoms_of
from estimators.study.catalogue import Catalogue, Claim
from protocol.threads import lazy
from site_agent.disclosure.complementary_suppression import ComplementarySuppression
from site_agent.disclosure.counts import Counter


def hidden_among(catalogue: Catalogue, site: str, table: Crossing, within: Slice | None = None) -> int:
    """How many sites no total tells this one from, in a table of counts.

    Sites too small to give their number of rows have next to no events, so they hide none.
    """
    atoms = atoms_of(catalogue.attribution.rosters(table, within))
    alike = next((atom for atom in atoms if site in atom), ())
    return max(sum(catalogue.roster.grants(one, (one,), ROWS.name) for one in alike), 1)


class PrimarySuppression:
    def __init__(self, catalogue: Catalogue, cohort: Cohort, counter: Counter, claims: Sequence[Claim]) -> None:
        self._claims = claims
        self._catalogue, self._cohort, self._counter = catalogue, cohort, counter
        self._site = cohort.site
        self._small: dict[tuple[Crossing, Slice | None], bool] = {}
        self._faults: dict[Cells, Crossing | None] = {}

    def small_table(self, cells: Cells) -> Crossing | None:
        """A traceable table with a small count. Complements are cells of the same table, so they are covered."""
        if cells not in self._faults:
            # Rows are counted last, as most tables of most sums cannot be traced to the site at all.
            within, tables = cells.within, self._counter.tables(cells)
            exposed = ((table, one) for table in tables for one in self._exposed(table, within))
            small = (one for table, one in exposed if self._is_small(one, within) and self._is_small(table, within))
            self._faults[cells] = next(small, None)
        return self._faults[cells]

    def few_events_among(self, cells: Cells, evidence: Evidence) -> int:
        """If a sum rests on a small count of the site's events: how many sites no total tells it from. Otherwise 0.

        Continuous covariates weight the events by numbers that nobody knows, which hides them as well as noise would,
        unless the sum is `bare`. A number that takes two values is not continuous, whatever the plan calls it.
        """
        catalogue, arm = self._catalogue, self._catalogue.study.treatment.column
        read = frozenset[str]().union(*cells.tables, *(formula.variables for formula in cells.formulas))
        covariates = self._cohort.covariates.keys() if evidence.predicted else read & catalogue.study.covariates.keys()
        if not evidence.bare and not self._counter.codes.keys() >= covariates:
            return 0
        outcomes = (self._counter.responses & read) - {arm}
        # A model of the treatment counts the arms as any other counts events.
        tables = [frozenset({arm, name}) for name in sorted(outcomes)] or [frozenset({arm})] * evidence.bare
        for table in tables:
            if self._is_small(self._counter.countable(table), cells.within):
                return hidden_among(catalogue, self._site, table, cells.within)
        return 0

    @property
    def is_exposed(self) -> bool:
        """Whether anything at all can be traced to the site."""
        return self._site in self._catalogue.attribution.exposed(frozenset(), None)

    def _is_small(self, table: Crossing, within: Slice | None) -> bool:
        if (table, within) not in self._small:
            self._small[table, within] = self._counter.small(table, within.select(self._cohort) if within else None)
        return self._small[table, within]

    def _exposed(self, table: Crossing, within: Slice | None) -> Iterator[Crossing]:
        """The table and its margins, coarsest first, where they can be traced to this site."""
        return (one for one, sites in self._catalogue.attribution.exposed_margins(table, within) if self._site in sites)

    def _families(self, already: bool) -> dict[str, dict[Slice, set[Cells]]]:
        """The slices of the site's sums: those that the roster has it hide already, or the others."""
        families: dict[str, dict[Slice, set[Cells]]] = {}
        for claim in self._claims:
            within = claim.sum.cells.within
            if within and ((self._site, within.family, within.label) in self._catalogue.roster.hidden) == already:
                families.setdefault(within.family, {}).setdefault(within, set()).add(claim.sum.cells)
        return families

    @lazy
    def shut(self) -> frozenset[Slice]:
        """Hidden slices that are still in crowd totals, where other sums would leave this site's small count over.

        The slices that were hidden as their complements go with them.
        """
        return frozenset().union(*(one for one in self._families(True).values() if self._revealing(one)[0]))

    @lazy
    def hidden(self) -> frozenset[Slice]:
        """The slices to hold back: those with small counts, and enough others that the remainder has none."""
        families = self._families(False)
        hidden = {within for members in families.values() for within in self._hide(members)}
        tables = {one: self._traced(one, cells) for members in families.values() for one, cells in members.items()}
        margins = self._margins(tables)
        if any(tables.values()) and (margins or len(families) > 1):
            # Slices that come first are settled among themselves, so that no subgroup changes which of them are shown.
            if first := {one: own for one, own in tables.items() if one.priority > 0}:
                alone = ComplementarySuppression(self._cohort, self._counter, first, self._margins(first), set())
                hidden |= alone.beyond(hidden & first.keys())
            hidden = ComplementarySuppression(self._cohort, self._counter, tables, margins, self._multiplied()).beyond(
                hidden
            )
        return frozenset(hidden)

    def _margins(self, tables: Mapping[Slice, set[Crossing]]) -> dict[Slice, set[Crossing]]:
        """The margins of crossed slices that sums over all rows give, as the baseline table does, with their tables."""
        study, exposed = self._catalogue.study, self._catalogue.attribution.exposed
        wanted: dict[tuple[str, ...], set[Crossing]] = {}
        for within, traced in tables.items():
            levelled = sorted(name for name in within.variables if study.covariates[name].levels)
            for size in range(1, min(len(within.variables), 3)):
                for names in combinations(levelled, size):
                    wanted.setdefault(names, set()).update(traced)
        margins = {}
        for names, traced in wanted.items():
            if known := {table for table in traced if self._site in exposed(table.union(names), None)}:
                for one in crossed_slices(study, {}, names):
                    margins[replace(one, family=f"[{one.family}]")] = known
        return margins

    def _multiplied(self) -> set[tuple[str, str]]:
        """The pairs of families whose row terms meet in one table of cross-products."""
        crossed = {claim.sum.crosses for claim in self._claims if claim.sum.traceable}
        present = self._families(False).keys()
        return {pair for families in crossed for pair in combinations(sorted(families & present), 2)}

    def _traced(self, within: Slice, all_cells: Iterable[Cells]) -> set[Crossing]:
        return {
            one for cells in all_cells for table in self._counter.tables(cells) for one in self._exposed(table, within)
        }

    def _unmasked(self, members: Mapping[Slice, set[Cells]], traced: set[Crossing]) -> Iterator[tuple[Crossing, Array]]:
        """Masked tables that sums cut another way give away, each with the rows of a slice or of a margin of them."""
        exposed = self._catalogue.attribution.exposed_across
        all_cells = {cells.inside(None) for own in members.values() for cells in own}
        masked = {
            one for cells in all_cells for table in self._counter.tables(cells) for one in with_margins(table)
        } - traced
        for names in filter(None, with_margins(next(iter(members)).variables)):
            if tables := [table for table in masked if self._site in exposed(table, names)]:
                margins: dict[tuple[int, ...], Array] = {}
                for within in members:
                    place = tuple(within.codes[name] for name in names)
                    margins[place] = margins.get(place, False) | within.select(self._cohort)
                yield from product(tables, margins.values())

    def _revealing(self, members: Mapping[Slice, set[Cells]]) -> tuple[list[Slice], set[Crossing]]:
        """The slices of a family that would give a small count, and the tables of it that can be traced."""
        nobody = np.zeros(self._cohort.size, dtype=bool)
        tables = {table for within, all_cells in members.items() for table in self._traced(within, all_cells)}
        unmasked = list(self._unmasked(members, tables))
        small = np.any([nobody, *(rows for table, rows in unmasked if self._counter.small(table, rows))], axis=0)
        found = [
            within
            for within, all_cells in members.items()
            if (within.select(self._cohort) & small).any()
            or any(self.small_table(one) is not None for one in all_cells)
        ]
        return found, tables.union(table for table, _ in unmasked)

    def _hide(self, members: Mapping[Slice, set[Cells]]) -> Iterator[Slice]:
        (small, tables), nobody = self._revealing(members), np.zeros(self._cohort.size, dtype=bool)
        shown = {within: within.select(self._cohort) for within in members if within not in small}
        yield from small
        rest = ~np.any([nobody, *shown.values()], axis=0)
        for within in sorted((one for one in shown if shown[one].any()), key=lambda one: shown[one].sum()):
            if not any(self._counter.small(table, rest) for table in tables):
                return
            rest |= shown[within]
            yield within
