"""The probe: masked totals that find a crowd's small counts before any sum that rests on them is opened.

For each cell, a site adds its count if that is under `min_cell`, and otherwise a large secret random number. A total
under `min_cell` is then a small cell, and all parties see it. Any other total says only that the cell is not small.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from math import prod

import numpy as np

from estimators.core.cells import Cells, Crossing, Slice, table
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Summand
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.study.attribution import Attribution, atoms_of
from estimators.study.catalogue import Catalogue
from estimators.study.isolation import Mark, Marked, held_by_two, holding, marked_in
from estimators.study.lone_cells import Apart, apart_in
from estimators.study.questions import Limits, size_class
from protocol.roster import CROWD

LARGE = 2**20
Sites = tuple[str, ...]
Place = tuple[Crossing, Slice | None]  # a table, over all rows or over a slice's


def _blinded(counts: Array, min_cell: int, rng: np.random.Generator) -> Array:
    return np.where(counts < min_cell, counts, rng.integers(LARGE, LARGE**2, len(counts)))


class _Tables:
    """Counts in one cohort. Many marks pick the same rows, and most of those pick every row."""

    def __init__(self, cohort: Cohort, codes: Callable[[Cohort, str], Array | None], levels: Mapping[str, int]) -> None:
        self.cohort, self._codes, self._levels = cohort, codes, levels
        self._rows: dict[Slice, Array | None] = {}  # None: all
        self._whole: dict[Crossing, Array] = {}

    def counts(self, crossing: Crossing, within: Slice | None) -> Array:
        if within is not None:
            if within not in self._rows:
                picked = within.select(self.cohort)
                self._rows[within] = None if picked.all() else picked
            if (rows := self._rows[within]) is not None:
                return self._count(crossing, rows)
        if crossing not in self._whole:
            self._whole[crossing] = self._count(crossing, np.ones(self.cohort.size, dtype=bool))
        return self._whole[crossing]

    def _count(self, crossing: Crossing, counted: Array) -> Array:
        size, cells = prod(self._levels[name] for name in crossing), np.zeros(self.cohort.size, dtype=np.int64)
        for name in sorted(crossing):
            if (codes := self._codes(self.cohort, name)) is None:
                return np.zeros(size)
            cells, counted = cells * self._levels[name] + codes, counted & (codes >= 0)
        return np.bincount(cells if counted.all() else cells[counted], minlength=size)


class Probe(Statistic):
    """Its numbers are the study's `min_cell` and `min_own_rows`.

    Tables are counted over each set of sites that no sum tells apart, so that every total and every difference of
    totals is covered. Fewer sites than a crowd say only which cells are empty, as their own sums will anyway.
    """

    step = "crowds"
    what = "whether the counts of the sites that are added up together are small"
    inputs, once = 2, False

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, study = catalogue, catalogue.study
        self._arm, self._outcomes = study.treatment.column, {one.column: one for one in catalogue.outcomes}
        self.levels = {name: len(one.labels) for name, one in study.covariates.items() if one.levels}
        self.levels |= {self._arm: len(study.arms)} | {name: one.classes for name, one in self._outcomes.items()}
        self._responses = frozenset({self._arm, *self._outcomes})
        self._counted: dict[tuple[Cells, bool], frozenset[Crossing]] = {}
        sums = [claim.sum for claim in catalogue.claims]
        self.attribution = Attribution(study, (one if one.traceable else self._reduced(one) for one in sums))
        places = {(one, each.cells.within) for each in sums for one in self.counted(each) if one}
        self.atoms: dict[Place, list[Sites]] = {}
        for place in sorted(places, key=lambda one: (sorted(one[0]), (one[1].family, one[1].label) if one[1] else ())):
            atoms = atoms_of(self.attribution.rosters(*place))
            if any(len(atom) >= CROWD for atom in atoms):
                self.atoms[place] = atoms
        crowds = [one for one in sums if not one.traceable]
        self.groups = atoms_of(catalogue.attribution.rosters(frozenset(), None)) if crowds else []
        # Each crowd's rows are counted by site, roughly: within each arm, or within a slice.
        by_arm = ((one, any(self._arm in each for each in one.cells.tables)) for one in crowds)
        self.spreads = list(
            dict.fromkeys((one.sites, one.cells.within) for one, arms in by_arm if arms or one.cells.within)
        )
        self._places: dict[Sites, list[Place]] = {}
        for place, atoms in self.atoms.items():
            for atom in atoms:
                self._places.setdefault(atom, []).append(place)
        self._places_at: dict[str, list[tuple[Sites, list[Place]]]] = {}
        for atom, own in self._places.items():
            for site in atom:
                self._places_at.setdefault(site, []).append((atom, own))
        self._grouped = frozenset[str]().union(*self.groups)
        self._marked, self._apart = marked_in(catalogue), list(apart_in(catalogue))

    def counted(self, one: Sum) -> frozenset[Crossing]:
        """The tables of a sum that may not be small even in a crowd.

        Those are the outcome by arm, and each level by arm where the sum has the level's cross-products: with one
        patient at a level, they are that patient's whole row. `isolation` has the finer cells that do as much.
        """
        if (one.cells, one.loose) not in self._counted:
            found = {each & self._responses for each in one.cells.tables}
            if not (one.loose or one.cells.within):
                levelled = self.levels.keys() - self._responses
                found |= {each & {self._arm} | {name} for each in one.cells.tables for name in each & levelled}
                arm = frozenset({self._arm}.intersection(frozenset().union(*one.cells.tables)))
                terms = (term for formula in one.cells.formulas for term in formula.terms)
                found |= {arm.union(term.categories) for term in terms if len(term.categories) > 1}
            self._counted[one.cells, one.loose] = frozenset(found)
        return self._counted[one.cells, one.loose]

    def _reduced(self, one: Sum) -> Sum:
        return replace(one, cells=Cells(self.counted(one), one.cells.within)) if one.loose else one

    def shape(self, crossing: Crossing) -> tuple[int, ...]:
        """A table that names no outcome has a last axis for the outcomes, if they are several, as their rows differ."""
        cohorts = len(self._catalogue.strands) if crossing.isdisjoint(self._outcomes) else 1
        return (*(self.levels[name] for name in sorted(crossing)), *[cohorts] * (cohorts > 1))

    def _axes(self, mark: Mark) -> list[int]:
        return [*(len(one) + 1 for one in mark.families), *(self.levels[name] for name in sorted(mark.table))]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        arms = len(self._catalogue.study.arms)
        sizes = [(sum(prod(self.shape(one)) for one, _ in places), atom) for atom, places in self._places.items()]
        sizes += [(1, atom) for atom in self.groups] + [
            (2 if within else 2 * arms, one) for one, within in self.spreads
        ]
        sizes += [(2 * sum(prod(self._axes(one.mark)) for one in own), atom) for atom, own in self._marked.items()]
        sizes += [(prod(self._axes(one.mark)), one.sites) for _, one in self._apart]
        return [Sum(str(number), size, sites, table(), novel=0) for number, (size, sites) in enumerate(sizes)]

    def _codes(self, cohort: Cohort, name: str) -> Array | None:
        if name not in self._responses:
            return cohort.covariates[name]
        return cohort.arm if name == self._arm or cohort.arm is None else self._outcomes[name].codes(cohort)

    def _counts(self, together: _Tables, cohorts: Sequence[_Tables], crossing: Crossing, within: Slice | None) -> Array:
        """(cells, cohorts). `together` has the rows of all outcomes."""
        if not crossing.isdisjoint(self._outcomes):
            strands = zip(self._catalogue.strands, cohorts, strict=True)
            own = [cohort for strand, cohort in strands if any(one.column in crossing for one in strand.outcomes)]
            cohorts = own[:1] or [together]
        return np.array([cohort.counts(crossing, within) for cohort in cohorts]).T

    @cached_property
    def _roster_digest(self) -> bytes:
        return hashlib.sha256(repr(self._catalogue.roster.ordered()).encode()).digest()

    def _own(self, local: Local, limits: Limits) -> Iterator[Array]:
        """The site's part of each sum that it contributes to, in their order."""
        site, together = local.site, _Tables(local.cohort, self._codes, self.levels)
        cohorts = [_Tables(one, self._codes, self.levels) for one in local.cohorts] or [together]
        rng = np.random.default_rng(local.private_seed(self.step, self._roster_digest))
        for atom, places in self._places_at.get(site, ()):
            counts = np.concatenate([self._counts(together, cohorts, *place).ravel() for place in places])
            yield _blinded(counts, limits.min_cell if len(atom) >= CROWD else 1, rng)
        if site in self._grouped:
            yield np.array([min(one.cohort.size for one in cohorts)])
        for sites, within in self.spreads:
            if site in sites:
                by = frozenset() if within else frozenset([self._arm])
                rows = self._counts(together, cohorts, by, within).min(axis=1).tolist()
                yield np.array([(count > 0, size_class(count, limits)) for count in rows])
        for atom, marked in self._marked.items():
            if site in atom:
                counts = np.concatenate(list(self._marked_counts(cohorts, (one.mark for one in marked))))
                yield np.concatenate([_blinded(counts, limits.min_cell, rng), holding(counts, limits.min_cell, rng)])
        for _, (mark, sites, _) in self._apart:
            if site in sites:
                counts = together.counts(mark.table, None if local.cohort.arm is None else mark.rows)
                # Only a single row is looked for, so a site blinds any more.
                yield _blinded(counts, min(limits.min_cell, 2), rng)

    def _marked_counts(self, cohorts: Sequence[_Tables], marks: Iterable[Mark]) -> Iterator[Array]:
        @cache
        def codes(strand: int, family: tuple[Slice, ...]) -> Array:
            cohort = cohorts[strand].cohort
            return np.asarray(np.argmax([*(one.select(cohort) for one in family), np.ones(cohort.size)], axis=0))

        for mark in marks:
            if not mark.families:
                yield cohorts[mark.strand].counts(mark.table, mark.rows)
                continue
            cohort, axes = cohorts[mark.strand].cohort, self._axes(mark)
            arms = np.zeros(cohort.size, int) if cohort.arm is None else cohort.arm
            cells = np.ravel_multi_index([*(codes(mark.strand, one) for one in mark.families), arms], axes)
            yield np.bincount(cells, minlength=prod(axes))

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        own, sums = self._own(local, Limits(*map(int, numbers))), self._catalogue.sums_at(local.site, self)
        return {one.label: Summand(values) for one, values in zip(sums, own, strict=True)}

    def read(
        self, sums: Sums
    ) -> tuple[dict[Place, dict[Sites, Array]], dict[Sites, int], dict[tuple[Sites, Slice | None], Array]]:
        """Each table's blinded cells by atom; each group's rows; each crowd's (arms, 2) sites and rough rows."""
        totals = (sums[one.label] for one in self.sums)
        cells: dict[Place, dict[Sites, Array]] = {}
        for atom, places in self._places.items():
            shapes = [self.shape(crossing) for crossing, _ in places]
            pieces = np.split(next(totals), np.cumsum([prod(shape) for shape in shapes])[:-1])
            for place, shape, piece in zip(places, shapes, pieces, strict=True):
                cells.setdefault(place, {})[atom] = piece.reshape(shape)
        rows = {atom: round(next(totals)[0]) for atom in self.groups}
        return cells, rows, {crowd: next(totals).reshape(-1, 2) for crowd in self.spreads}

    def read_marked(self, sums: Sums) -> Iterator[tuple[Marked, Array]]:
        """Each mark's blinded cells, with 1 in those where one site would be left with a few rows of one other."""
        end = len(self.sums) - len(self._apart)
        for one, own in zip(self.sums[end - len(self._marked) : end], self._marked.values(), strict=True):
            ends = np.cumsum([prod(self._axes(each.mark)) for each in own])[:-1]
            for marked, (counts, holders) in zip(own, np.hsplit(sums[one.label].reshape(2, -1), ends), strict=True):
                # Few events at only two sites are too common in small trials to give up a model for.
                alone = held_by_two(holders) & marked.mark.table.isdisjoint(self._outcomes)
                yield marked, np.where(alone, 1, counts).reshape(self._axes(marked.mark))

    def read_apart(self, sums: Sums) -> Iterator[tuple[Apart, Array]]:
        """The cells of each table of differing rows, as 0, 1 or `LARGE`."""
        for one, apart in zip(self.sums[len(self.sums) - len(self._apart) :], self._apart, strict=True):
            counts = np.rint(sums[one.label]).reshape(self._axes(apart.marked.mark))
            yield apart, np.where(counts > 1, LARGE, counts)
