"""Gathering one site's complete rows, chunk by chunk, into a Cohort."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from estimators.core.censoring import COMPETING
from estimators.core.cohort import Array, Cohort
from estimators.core.passes import BLOCK_ROWS
from protocol.plan.variables import MISSING_LEVEL, indicator_name
from site_agent.reader.columns import DESIGN, Need


def _by_first_appearance(codes: Array) -> Array:
    """Codes from 0 that depend on the rows alone, not on how the file spells or sorts its categories."""
    _, firsts, positions = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts)).astype(np.int32)[positions]


def _filled(need: Need, values: Array) -> dict[str, Array]:
    """A covariate whose gaps become a level of their own, or a zero and a mark in a second column."""
    assert need.variable is not None
    if labels := need.variable.labels:
        values[values < 0] = labels.index(MISSING_LEVEL)
        return {need.name: values}
    gaps = np.isnan(values)
    values[gaps] = 0
    return {need.name: values, indicator_name(need.name): gaps.astype(np.int8)}


def _unused_indicator(need: Need) -> list[str]:
    """A number that decides eligibility has no gaps left to mark, yet the plan has a column for the marks."""
    marked = getattr(need.variable, "when_missing", "") == "indicator" and not (need.variable and need.variable.labels)
    return [indicator_name(need.name)] * (marked and not need.keeps_gaps)


class Gathering:
    """Rows go straight into their final arrays, so that a large table is never in memory twice."""

    def __init__(self, site: str) -> None:
        self.site = site
        self.seen = 0
        self.kept = 0
        self._columns: dict[Need, Array] = {}
        self._unused_units: list[Array] = []

    def add_unused_units(self, strata: Array, clusters: Array) -> None:
        """The design of survey rows that are left out. Their clusters were sampled, so they count in a variance."""
        self._unused_units.append(np.unique(strata.astype(np.int64) << 32 | clusters))

    def _empty_clusters(self, strata: Array, clusters: Array) -> tuple[int, ...]:
        """For each stratum with usable rows, in order of appearance, its clusters without any."""
        empty = np.setdiff1d(np.concatenate(self._unused_units), strata.astype(np.int64) << 32 | clusters)
        counts = Counter((empty >> 32).tolist())
        return tuple(counts[stratum] for stratum in dict.fromkeys(strata.tolist())) if counts else ()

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

    def _order_by_arm(self) -> None:
        """At a site of several blocks of rows, so that a model of one arm can pass over the other arms' blocks."""
        arms = [store for need, store in self._columns.items() if need.use == "arm"]
        if arms and self.kept > BLOCK_ROWS:
            order = np.argsort(arms[0], kind="stable")
            for need, store in self._columns.items():
                self._columns[need] = store.take(order)

    def cohort(self, ineligible: int, incomplete: Mapping[tuple[str, int], int]) -> Cohort:
        for store in self._columns.values():
            store.resize(self.kept, refcheck=False)
        self._order_by_arm()
        covariates: dict[str, Array] = {}
        for need, store in self._columns.items():
            if need.use == "covariate":
                covariates |= _filled(need, store) if need.keeps_gaps else {need.name: store}
                covariates |= {name: np.zeros(self.kept, np.int8) for name in _unused_indicator(need)}
        rest: dict[str, Any] = {
            need.use: store for need, store in self._columns.items() if need.use in ("arm", *DESIGN)
        }
        for need, store in self._columns.items():
            if need.use in ("outcome", "time", "person_time"):
                key = "outcome" if need.use == "outcome" else "time"
                # Every level of a status after the event competes with it.
                values = store if store.dtype == float else np.where(store < 0, np.nan, np.minimum(store, COMPETING))
                if need.outcome is None:
                    rest[key] = values
                else:
                    rest.setdefault(f"{key}s", {})[need.outcome] = values
        empty: tuple[int, ...] = ()
        if self._unused_units:
            empty = self._empty_clusters(rest.get("stratum", np.zeros(self.kept, np.int32)), rest["cluster"])
        if "stratum" in rest and "cluster" in rest:
            # Surveys number their clusters afresh in each stratum.
            rest["cluster"] = rest["stratum"].astype(np.int64) << 32 | rest["cluster"]
        for use in {"stratum", "cluster"} & rest.keys():
            rest[use] = _by_first_appearance(rest[use])
        rest |= {"ineligible": ineligible, "incomplete": incomplete, "left_out": self.seen - self.kept - ineligible}
        return Cohort(self.site, self.kept, covariates, empty_clusters=empty, **rest)
