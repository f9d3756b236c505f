"""The rules on crowd totals. No site can check those alone, so every party applies them to the probe's totals."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.core.cells import Crossing, Slice
from estimators.core.cohort import Array
from estimators.core.tasks import Sums
from estimators.study.catalogue import Catalogue
from estimators.study.complements import Sizes
from estimators.study.isolation import Marked
from estimators.study.probe import Probe, Sites
from estimators.study.questions import Limits
from protocol.roster import CROWD

# A crowd of up to this many rows has a site's budget. Above it the share grows as their cube, up to _MOST times.
_SOLVABLE_ROWS = 75
_MOST = 12.0


def crowd_limit(rows: float, variables: int, limits: Limits) -> float:
    """How many numbers the totals over a crowd may hold, given its rows besides those of its largest site.

    An ordinary study's totals are more numbers than its rows have values, so a large crowd is protected only by how
    hard they are to solve. A crowd small enough for a solver is held to too few numbers for any solution to be the
    true one. docs/reconstruction.md has the measurements.
    """
    return limits.max_release_share * rows * variables * min(max(1.0, rows / _SOLVABLE_ROWS) ** 3, _MOST)


def is_small(counts: Array, min_cell: int) -> Array:
    return np.asarray((counts > 0) & (counts < min_cell))


def complement_order(sizes: Array, held: Array, ordered: bool) -> Array:
    """The order in which lines are given up to hide those `held`: the smallest, or of `ordered` lines the nearest."""
    if not (ordered and held.any()):
        return np.argsort(sizes, kind="stable")
    # Not by size, so that sites which hide the same line give up the same neighbour.
    distances = np.abs(np.arange(len(sizes))[:, None] - np.flatnonzero(held)).min(axis=1)
    return np.argsort(distances, kind="stable")


def small_lines(counts: Array, min_cell: int, ordered: bool) -> Array:
    """The lines of a table with a small count of rows, and enough others that they cannot be told from the total."""
    held = is_small(counts, min_cell)
    if not held.any():
        return held
    for line in complement_order(counts, held, ordered):
        # Zeros are shown, so lines that hold as many rows as there are lines would hold one each.
        known = held.sum() < 2 or counts[held].sum() < max(min_cell, held.sum() + 1)
        if counts[line] > 0 and known:
            held[line] = True
    if counts[held].sum() == held.sum():
        held[:] = True
    return held


@dataclass(frozen=True)
class SmallCells:
    """A crowd with small counts in a table. `totals` has the blinded cells of this crowd and of the other sites."""

    sites: Sites
    table: Crossing
    within: Slice | None
    totals: Mapping[Sites, Array]


@dataclass(frozen=True)
class ThinCrowd:
    """A crowd with too few rows, or too few sites with rows, for what is totalled over it."""

    sites: Sites
    rule: str
    within: Slice | None = None


class Crowds:
    """What the probe showed."""

    def __init__(self, probe: Probe, sums: Sums, sizes: Sizes, limits: Limits) -> None:
        self._cells, self._rows, self._spreads = probe.read(sums)
        self._marked, self._sizes, self._limits = list(probe.read_marked(sums)), sizes, limits
        self.lone = [(one, cells) for one, cells in probe.read_apart(sums) if (cells == 1).any()]

    def small_cells(self) -> Iterator[SmallCells]:
        for (crossing, within), totals in self._cells.items():
            for sites, cells in totals.items():
                if len(sites) >= CROWD and is_small(cells, self._limits.min_cell).any():
                    yield SmallCells(sites, crossing, within, totals)

    def isolated(self) -> list[tuple[Marked, Array]]:
        """The sets of a few rows that a model's columns set apart. Rare levels go first, as merging may mend all."""
        found = [(one, cells) for one, cells in self._marked if is_small(cells, self._limits.min_cell).any()]
        return [(one, cells) for one, cells in found if one.mark.of_levels] or found

    def besides_largest(self, sites: Sequence[str]) -> int:
        """A lower bound of the rows that the largest site sees, when it takes its own part from a total."""
        members, lowest = set(sites), {site: max(self._sizes[site], 1) for site in sites}
        rows, largest = 0, 0
        for group, count in self._rows.items():
            inside = [site for site in group if site in members]
            if inside:
                own = count if len(inside) == len(group) else sum(lowest[site] for site in inside)
                most = max(2 * self._sizes[site] or self._limits.min_own_rows for site in inside) - 1
                others = sum(lowest[site] for site in inside) - max(lowest[site] for site in inside)
                rows, largest = rows + own, max(largest, min(most, own - others))
        return rows - largest

    def thin(self, catalogue: Catalogue) -> Iterator[ThinCrowd]:
        """It serves a later catalogue too, in which crowds have grown or sums have gone."""
        study, limits, numbers = catalogue.study, self._limits, Counter[Sites]()
        for claim in catalogue.claims:
            if not claim.sum.traceable:
                numbers[claim.sum.sites] += claim.sum.counted
        for sites in catalogue.attribution.atoms(frozenset()):
            if len(sites) >= CROWD and self.besides_largest(sites) < limits.min_own_rows:
                yield ThinCrowd(sites, "min_own_rows")
        for sites, count in numbers.items():
            rows, variables = (
                self.besides_largest(sites),
                len(study.covariates_at(*sites)) + 1 + len(study.outcome_columns),
            )
            allowed = crowd_limit(rows, variables, limits) if rows else limits.max_release_share
            for holders, arm_rows in self._spreads.get((sites, None), ()):
                # The sums over an arm that fewer than three sites have are those sites' own.
                if 0 < holders < CROWD:
                    rows = min(rows, arm_rows)
                    allowed = min(allowed, limits.max_release_share * arm_rows * variables * len(study.arms))
            if rows < limits.min_own_rows or count > allowed:
                yield ThinCrowd(sites, "min_own_rows" if rows < limits.min_own_rows else "max_release_share")

    def thin_slices(self) -> Iterator[ThinCrowd]:
        fewest = self._limits.min_own_rows
        for (sites, within), [(holders, rows), *_] in self._spreads.items():
            if within is not None and holders and fewest > 1 and (holders < CROWD or rows < 2 * fewest):
                yield ThinCrowd(sites, "min_own_rows", within)
