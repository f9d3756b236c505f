"""The release gate. No number leaves a site except through `Gate.release`, and every rule on data is here."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import combinations

import numpy as np

from estimators.catalogue import Catalogue
from estimators.cells import Cells, Slice, Table
from estimators.cohort import Array, Cohort
from estimators.local import Load, Support
from estimators.replicates import check_resampling
from estimators.statistic import Statistic, Sum
from protocol.errors import Refused
from protocol.roster import CROWD
from site_agent.complements import Complements
from site_agent.counts import Counter
from site_agent.policy import Policy

# A linear predictor this spread out acts as a threshold, and moving a threshold past a row gives that row.
STEEP_SD = 10.0
# With a narrower range of the linear predictor than this, a heavy row is the data's doing, not the coefficients'.
STEEP_RANGE = {"attributable": 6.0, "masked": 12.0}


class Gate:
    def __init__(self, catalogue: Catalogue, cohort: Cohort, policy: Policy) -> None:
        self._catalogue, self._cohort, self._policy = catalogue, cohort, policy
        self._site = cohort.site
        self._counter = Counter(catalogue.study, cohort, policy.min_cell)
        self._screened: dict[str, Refused | None] = {}
        self._small: dict[tuple[Table, Slice | None], bool] = {}
        self._faults: dict[Cells, Table | None] = {}

    def admit(self) -> None:
        """Whether the site may take part at all."""
        if self._cohort.size < self._policy.min_rows:
            raise Refused("min_rows")

    def screen(self, statistic: Statistic) -> None:
        """The rules that do not depend on the coordinator's numbers, so that a refusal can come before any sum."""
        if statistic.step not in self._screened:
            self._screened[statistic.step] = self._first_fault(statistic)
        if refusal := self._screened[statistic.step]:
            raise refusal

    def release(
        self,
        statistic: Statistic,
        values: Mapping[str, Array],
        loads: Iterable[Load],
        supports: Mapping[str, Support] | None = None,
    ) -> list[tuple[Sum, Array]]:
        """What may leave, each sum followed by its flags for withheld values. Raises `Refused` otherwise."""
        self.screen(statistic)
        sums = {one.label: one for one in self._catalogue.sums_at(self._site, statistic)}
        if any(one.cells.within in self.hidden for one in sums.values()):
            raise Refused("min_cell", detail="the request includes a subgroup that the site holds back")
        for load in loads:
            self._check_load(load, sums)
        supports = supports or {}
        if any(key not in sums and self._thin_groups(support).any() for key, support in supports.items()):
            raise Refused("min_cell", detail="the request's numbers make a small group of rows")
        released = []
        for label, one in sums.items():
            numbers = np.asarray(values[label], dtype=float).ravel()
            if len(numbers) != one.size:
                raise ValueError(f"{statistic.step} gave {len(numbers)} numbers for '{label}', not {one.size}")
            if not np.isfinite(numbers).all():
                raise Refused("overflow")
            if one.flags:
                lines = numbers.reshape(one.flags, -1)
                held = self._held_lines(one, lines[:, 0]) | self._thin(supports.get(label))
                thin = self._thin_groups(supports.get(label), one.lines)
                held |= thin if one.lines else thin.any()
                held |= self._heavy_lines((supports or {}).get(label))
                numbers = np.concatenate([np.where(held[:, None], 0.0, lines).ravel(), held])
            released.append((one, numbers))
        return released

    def small_table(self, one: Sum) -> Table | None:
        """A table behind the sum that can be traced to this site and has a small count."""
        return self._fault(one.cells)

    def _first_fault(self, statistic: Statistic) -> Refused | None:
        try:
            self.admit()
            if statistic.holds_trees and not self._policy.allow_trees:
                return Refused("allow_trees")
            for one in self._catalogue.sums_at(self._site, statistic):
                table = None if one.optional or one.cells.within else self._fault(one.cells)
                if table is not None:
                    return Refused("min_cell", sorted(table))
                if statistic.resampled and self._catalogue.attribution.attributable(self._site, one):
                    check_resampling(self._cohort, self._policy.min_cell)
            for parameters, rows in statistic.parameters(self._cohort):
                if parameters > self._policy.max_parameter_share * rows > 0:
                    return Refused("max_parameter_share", detail=f"{parameters} coefficients for {rows} rows")
            statistic.check(self._cohort)
        except Refused as refusal:
            return refusal
        return None

    def _is_small(self, table: Table, within: Slice | None) -> bool:
        if (table, within) not in self._small:
            self._small[table, within] = self._counter.small(table, within.select(self._cohort) if within else None)
        return self._small[table, within]

    def _tables(self, cells: Cells) -> list[Table]:
        return sorted({self._counter.countable(table) for table in cells.tables}, key=lambda t: (len(t), sorted(t)))

    def _exposed(self, table: Table, within: Slice | None) -> Iterator[Table]:
        """The table and its margins, coarsest first, where they can be traced to this site."""
        margins = [
            frozenset(names) for size in range(min(len(table), 4)) for names in combinations(sorted(table), size)
        ]
        return (one for one in (*margins, table) if self._site in self._catalogue.attribution.exposed(one, within))

    def _fault(self, cells: Cells) -> Table | None:
        """An attributable table with a small count. Complements are cells of the same table, so they are covered."""
        if cells not in self._faults:
            small = (table for table in self._tables(cells) if self._is_small(table, cells.within))
            exposed = (one for table in small for one in self._exposed(table, cells.within))
            self._faults[cells] = next((one for one in exposed if self._is_small(one, cells.within)), None)
        return self._faults[cells]

    @cached_property
    def hidden(self) -> frozenset[Slice]:
        """The slices to hold back: those with small counts, and enough others that the remainder has none."""
        families: dict[str, dict[Slice, set[Cells]]] = {}
        for statistic in self._catalogue.statistics.values():
            for one in self._catalogue.sums_at(self._site, statistic):
                if (within := one.cells.within) is not None:
                    families.setdefault(within.family, {}).setdefault(within, set()).add(one.cells)
        hidden = {within for members in families.values() for within in self._hide(members)}
        if len(families) > 1:
            tables = {one: self._traced(one, cells) for members in families.values() for one, cells in members.items()}
            if any(tables.values()):
                hidden = Complements(self._cohort, self._counter, tables).beyond(hidden)
        return frozenset(hidden)

    def _traced(self, within: Slice, all_cells: Iterable[Cells]) -> set[Table]:
        return {one for cells in all_cells for table in self._tables(cells) for one in self._exposed(table, within)}

    def _hide(self, members: Mapping[Slice, set[Cells]]) -> Iterator[Slice]:
        shown, tables = {}, set()
        for within, all_cells in members.items():
            tables |= self._traced(within, all_cells)
            if any(self._fault(cells) is not None for cells in all_cells):
                yield within
            else:
                shown[within] = within.select(self._cohort)
        rest = ~np.any([np.zeros(self._cohort.size, dtype=bool), *shown.values()], axis=0)
        for within in sorted((one for one in shown if shown[one].any()), key=lambda one: shown[one].sum()):
            if not any(self._counter.small(table, rest) for table in tables):
                return
            rest |= shown[within]
            yield within

    def _held_lines(self, one: Sum, counts: Array) -> Array:
        if self._fault(one.cells) is not None:
            return np.ones(one.flags, dtype=bool)
        held = np.zeros(one.flags, dtype=bool)
        if one.lines and self._catalogue.attribution.attributable(self._site, one):
            held = (counts > 0) & (counts < self._policy.min_cell)
            for line in np.argsort(counts, kind="stable"):
                if held.any() and counts[line] > 0 and (held.sum() < 2 or counts[held].sum() < self._policy.min_cell):
                    held[line] = True
        return held

    def _thin(self, support: Support | None) -> bool:
        if support is None:
            return False
        share, fewest = self._policy.max_row_share, self._policy.min_cell
        return (
            not all(weights.max() <= share * weights.sum() for weights in (*support.weights, *support.implied))
            or not all(weights.sum() ** 2 >= fewest * (weights @ weights) for weights in support.weights)
            or any(0 < count < fewest for count in support.counts)
        )

    def _heavy_lines(self, support: Support | None) -> Array | bool:
        if support is None or support.line_shares is None:
            return False
        return ~(support.line_shares <= self._policy.max_row_share)

    def _thin_groups(self, support: Support | None, lines: int = 0) -> Array:
        """The groups with a small count in the support's table, and enough others that together they have none."""
        if support is None or support.groups is None:
            return np.zeros(lines, dtype=bool)
        groups, table = support.groups, self._counter.countable(support.table)
        sizes = np.bincount(groups[groups >= 0], minlength=lines)
        held = np.array([self._counter.small(table, groups == code) for code in range(len(sizes))], dtype=bool)
        for code in np.argsort(sizes, kind="stable"):
            if sizes[code] and self._counter.small(table, np.isin(groups, np.flatnonzero(held))):
                held[code] = True
        return held

    def _check_load(self, load: Load, sums: Mapping[str, Sum]) -> None:
        if not load.rows:
            return
        heavy = ~(load.share <= self._policy.max_row_share)
        if load.label is not None:
            if load.label in sums and len(sums[load.label].sites) < CROWD and heavy.any():
                raise Refused("max_row_share", load.variables)
            return
        alone = any(len(one.sites) < CROWD for one in sums.values())
        wide = load.highest - load.lowest > STEEP_RANGE["attributable" if alone else "masked"]
        if not (load.sd <= STEEP_SD).all() or (heavy & wide).any():
            raise Refused("steep_coefficients", load.variables)
