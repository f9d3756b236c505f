"""Counting a site's rows in the tables that its sums would give or imply."""

from functools import cached_property

import numpy as np

from estimators.cells import Table
from estimators.cohort import Array, Cohort
from protocol.plan import Study


class Counter:
    def __init__(self, study: Study, cohort: Cohort, min_cell: int) -> None:
        self._study, self._cohort, self._min_cell = study, cohort, min_cell

    @cached_property
    def codes(self) -> dict[str, Array]:
        """Level codes of every column whose totals are counts, whatever the plan calls it."""
        study, cohort = self._study, self._cohort
        columns = {
            name: column if study.covariates[name].levels else _two_valued(column)
            for name, column in cohort.covariates.items()
        }
        columns[study.treatment.column] = cohort.arm
        if cohort.outcome is not None:
            missing = np.isnan(cohort.outcome)
            known = np.where(missing, np.nanmin(cohort.outcome, initial=np.inf), cohort.outcome)
            codes = _two_valued(known)
            if codes is None and study.outcome.type == "count":
                codes = (known > 0).astype(np.int8)
            if missing.any():
                codes = np.where(missing, 2, 0 if codes is None else codes)
            columns[study.outcome.column] = codes
        return {name: codes for name, codes in columns.items() if codes is not None}

    def countable(self, table: Table) -> Table:
        return table.intersection(self.codes)

    def small(self, table: Table, rows: Array | None = None) -> bool:
        """Whether any cell, among these rows or all, holds from 1 to `min_cell` − 1 rows."""
        size = self._cohort.size if rows is None else int(rows.sum())
        cell, cells = np.zeros(size, dtype=np.int64), 1
        for name in table:
            codes = self.codes[name] if rows is None else self.codes[name][rows]
            levels = int(codes.max(initial=0)) + 1
            cell, cells = cell * levels + codes, cells * levels
            if cells > 2**20:
                found, cell = np.unique(cell, return_inverse=True)
                cells = len(found)
        counts = np.bincount(cell)
        return bool(((counts > 0) & (counts < self._min_cell)).any())


def _two_valued(column: Array) -> Array | None:
    """A number that takes two values is a level in disguise."""
    high = column == column.max(initial=-np.inf)
    return high.astype(np.int8) if (high | (column == column.min(initial=np.inf))).all() else None
