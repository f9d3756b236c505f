"""Counting a site's rows in the tables that its sums would give or imply."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from estimators.core.cells import OUTCOME_VALUES, Cells, Crossing
from estimators.core.cohort import Array, Cohort
from estimators.core.outcome import Outcome
from estimators.study.crowds import complement_order
from protocol.plan.study import Study
from protocol.threads import lazy

# A column is watched for rows that differ from the rest if one value holds this share of a sample from some arm.
_TIED_SHARE, _SAMPLE = 0.25, 1000
# A continuous outcome with no more values than this is a score, and is as easily solved for as a count.
_FEW_VALUES = 20


class Counter:
    def __init__(self, study: Study, outcomes: Sequence[Outcome], cohort: Cohort, min_cell: int) -> None:
        self._study, self._cohort, self._min_cell = study, cohort, min_cell
        self._outcomes = outcomes if cohort.arm is not None else ()
        self.responses = frozenset({study.treatment.column, *(outcome.column for outcome in outcomes)})
        self._small: dict[Crossing, bool] = {}  # among all rows
        self._tables: dict[frozenset[Crossing], list[Crossing]] = {}

    @lazy
    def codes(self) -> dict[str, Array]:
        """Level codes of every column whose totals are counts, whatever the plan calls it. −1 is in no cell."""
        study, cohort = self._study, self._cohort
        columns = {
            name: column if study.covariates[name].levels else _two_valued(column)
            for name, column in cohort.covariates.items()
        }
        columns[study.treatment.column] = cohort.arm
        for outcome in self._outcomes:
            values, known = outcome.values(cohort), outcome.known(cohort)
            codes = _two_valued(np.where(known, values, np.nanmin(values, initial=np.inf)))
            plain = codes is not None and outcome.has_likelihood
            columns[outcome.column] = np.where(known, codes, 2) if plain else outcome.codes(cohort)  # type: ignore[arg-type]
        return {name: codes for name, codes in columns.items() if codes is not None}

    @lazy
    def _value_codes(self) -> list[Array]:
        """For `OUTCOME_VALUES`: each outcome whose values are few enough to be solved for, with those as its levels."""
        found = ((one, *np.unique(one.values(self._cohort), return_inverse=True)) for one in self._outcomes)
        return [codes for outcome, values, codes in found if outcome.has_events or len(values) <= _FEW_VALUES]

    @lazy
    def _tied(self) -> dict[str, Array]:
        """The numeric columns in which many rows share one value, as doses and costs do at zero."""
        cohort = self._cohort
        columns = {name: column for name, column in cohort.covariates.items() if name not in self.codes}
        columns |= {outcome.column: outcome.values(cohort) for outcome in self._outcomes if outcome.has_units}
        if not columns:
            return {}
        samples = [rows[:: 1 + len(rows) // _SAMPLE] for rows in self._in_arms]
        tied = np.any([_has_ties(np.array([one[rows] for one in columns.values()])) for rows in samples], axis=0)
        return dict(compress(columns.items(), tied))

    @lazy
    def _thin(self) -> set[str]:
        return {one.column for one in self._outcomes if one.rests_on_few(self._cohort, self._min_cell)}

    @lazy
    def _countable(self) -> Crossing:
        return frozenset({*self.codes, *self._tied, OUTCOME_VALUES})

    @property
    def _in_arms(self) -> list[Array]:
        if self._cohort.arm is None:
            return [np.arange(self._cohort.size)]
        return [np.flatnonzero(self._cohort.arm == arm) for arm in range(len(self._study.arms))]

    def countable(self, table: Crossing) -> Crossing:
        return table & self._countable

    def tables(self, cells: Cells) -> list[Crossing]:
        """What can be counted of each table, coarsest first."""
        if cells.tables not in self._tables:
            self._tables[cells.tables] = sorted(
                set(map(self.countable, cells.tables)), key=lambda one: (len(one), sorted(one))
            )
        return self._tables[cells.tables]

    def small(self, table: Crossing, rows: Array | None = None) -> bool:
        """Whether any cell, among these rows or all, holds from 1 to `min_cell` − 1 rows."""
        if rows is not None:
            return self._is_small(table, rows)
        if table not in self._small:
            self._small[table] = self._is_small(table, None)
        return self._small[table]

    def _is_small(self, table: Crossing, rows: Array | None) -> bool:
        return self._small_cell(table, rows) or self._few_differ(table, rows) or not self._thin.isdisjoint(table)

    def small_groups(self, table: Crossing, groups: Array, count: int, ordered: bool = False) -> Array:
        """Which groups of rows have a small cell, and enough others that together they have none. −1 is in no group."""
        table, sizes = self.countable(table), np.bincount(groups[groups >= 0], minlength=count)
        held = np.array([self.small(table, groups == code) for code in range(len(sizes))], dtype=bool)
        for code in complement_order(sizes, held, ordered):
            if sizes[code] and self.small(table, np.isin(groups, np.flatnonzero(held))):
                held[code] = True
        return held

    def _few_differ(self, table: Crossing, rows: Array | None) -> bool:
        """Where all but a few rows share a number, its totals and cross-products are those of the few.

        And where it takes three values, its count, total and total of squares solve for how many rows have each.
        """
        columns = [self._tied[name] for name in table if name in self._tied]
        if not columns:
            return False
        groups = self._in_arms if self._study.treatment.column in table else [np.arange(self._cohort.size)]
        groups = groups if rows is None else [group[rows[group]] for group in groups]
        samples = (column[group] for column in columns for group in groups)
        known = (values[~np.isnan(values)] for values in samples)
        return any(_all_but_a_few_equal(one, self._min_cell) or _rare_of_three(one, self._min_cell) for one in known)

    def _small_cell(self, table: Crossing, rows: Array | None) -> bool:
        columns = [self.codes[name] for name in table.intersection(self.codes)]
        columns += self._value_codes if OUTCOME_VALUES in table else []
        if not columns:
            return 0 < (self._cohort.size if rows is None else int(rows.sum())) < self._min_cell
        codes = np.array(columns if rows is None else [column[rows] for column in columns])
        if codes.min(initial=0) < 0:
            codes = codes[:, (codes >= 0).all(axis=0)]
        cell, cells = np.zeros(codes.shape[1], dtype=np.int64), 1
        for column, highest in zip(codes, codes.max(axis=1, initial=0).tolist(), strict=True):
            cell, cells = cell * (highest + 1) + column, cells * (highest + 1)
            if cells > 2**20:
                found, cell = np.unique(cell, return_inverse=True)
                cells = len(found)
        counts = np.bincount(cell)
        return bool(counts[counts < self._min_cell].any())


def _two_valued(column: Array) -> Array | None:
    """A number that takes two values is a level in disguise."""
    if len(set(column[:3].tolist())) > 2:
        return None
    high = column == column.max(initial=-np.inf)
    return high.astype(np.int8) if (high | (column == column.min(initial=np.inf))).all() else None


def _has_ties(samples: Array) -> Array:
    """For each line of (columns, n), whether one value fills a long run of it once sorted."""
    ordered, run = np.sort(samples, axis=1), max(int(_TIED_SHARE * samples.shape[1]) - 1, 1)
    return np.asarray((ordered[:, run:] == ordered[:, :-run]).any(axis=1))


def _all_but_a_few_equal(values: Array, few: int) -> bool:
    if len(values) <= few:
        return False
    # If so, the common value holds most of any 2 few − 1 rows, and is their median.
    first = np.sort(values[: 2 * few - 1])
    others = int(np.count_nonzero(values != first[len(first) // 2]))
    return 0 < others < few <= len(values) - others


def _rare_of_three(values: Array, few: int) -> bool:
    """Whether the values are of at most three kinds, one of them in fewer than `few` rows."""
    counts = []
    for _ in range(3):
        if len(values):
            others = values[values != values[0]]
            counts.append(len(values) - len(others))
            values = others
    return not len(values) and min(counts, default=few) < few
