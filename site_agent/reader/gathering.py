"""Gathering one site's complete rows, chunk by chunk, into a Cohort."""

from collections.abc import Mapping

import numpy as np

from estimators.cohort import Array, Cohort
from site_agent.reader.columns import DESIGN, Need


def _by_first_appearance(codes: Array) -> Array:
    """Codes from 0 that depend on the rows alone, not on how the file spells or sorts its categories."""
    _, firsts, positions = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts)).astype(np.int32)[positions]


class Gathering:
    """Rows go straight into their final arrays, so that a large table is never in memory twice."""

    def __init__(self, site: str) -> None:
        self.site = site
        self.seen = 0
        self.kept = 0
        self._columns: dict[Need, Array] = {}

    def add(self, columns: Mapping[Need, Array], rows: Array | None, count: int, growth: float) -> None:
        """Keep `count` rows of these columns, all if `rows` is None. `growth` guesses final size over size so far."""
        end = self.kept + count
        for need, values in columns.items():
            store = self._columns.get(need)
            if store is None or len(store) < end:
                # Room that is never written to costs no memory.
                larger = np.empty(int(end * growth), dtype=values.dtype)
                if store is not None:
                    larger[: self.kept] = store[: self.kept]
                store = self._columns[need] = larger
            if rows is None:
                store[self.kept : end] = values
            else:
                values.take(rows, out=store[self.kept : end], mode="clip")
        self.kept = end

    def cohort(self) -> Cohort:
        for store in self._columns.values():
            store.resize(self.kept, refcheck=False)
        covariates = {need.name: store for need, store in self._columns.items() if need.use == "covariate"}
        rest = {need.use: store for need, store in self._columns.items() if need.use in ("arm", "outcome", *DESIGN)}
        if "outcome" in rest and rest["outcome"].dtype != float:
            rest["outcome"] = np.where(rest["outcome"] < 0, np.nan, rest["outcome"])
        if "stratum" in rest and "cluster" in rest:
            # Surveys number their clusters afresh in each stratum.
            rest["cluster"] = rest["stratum"].astype(np.int64) << 32 | rest["cluster"]
        for use in {"stratum", "cluster"} & rest.keys():
            rest[use] = _by_first_appearance(rest[use])
        return Cohort(self.site, self.kept, covariates, left_out=self.seen - self.kept, **rest)
