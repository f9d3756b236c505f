"""Cross-products of influence values at one site: over rows, or over a survey's clusters within strata."""

from typing import Any

import numpy as np

from estimators.core.cohort import Array, Cohort
from protocol.errors import NotComputable
from protocol.plan.study import Survey

# Picking out the two rows of one product costs as much as this many products of whole matrices.
_PICKING = 20
_VALUES_AT_ONCE = 2**16


class Pairs:
    """The products that are wanted among `size` quantities: of each in `rows` with the one in `columns`."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size, self._rows, self._columns = size, rows, columns
        self._left = slice(rows.min(initial=size), rows.max(initial=-1) + 1)
        self._is_sparse = _PICKING * len(rows) < len(range(size)[self._left]) * size

    def of(self, values: Array, weights: Array | None = None) -> Array:
        """Σ weight · z zᵀ at the pairs, from (size, n) values."""
        weighted = values if weights is None else values * weights
        if not self._is_sparse:
            return np.asarray((weighted[self._left] @ values.T)[self._rows - self._left.start, self._columns])
        step = max(_VALUES_AT_ONCE // max(values.shape[1], 1), 1)
        spans = (slice(start, start + step) for start in range(0, len(self._rows), step))
        found = (np.einsum("en,en->e", weighted[self._rows[at]], values[self._columns[at]]) for at in spans)
        return np.concatenate([np.empty(0), *found])


class CrossProducts:
    """Σ z zᵀ over rows. Blocks may work out their `part` side by side, and those are then added in order."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs
        self._sum: Any = 0.0

    def part(self, block: Cohort, influence: Array) -> Any:
        """`influence` is (k, n)."""
        return self._pairs.of(influence)

    def add(self, part: Any) -> None:
        self._sum = self._sum + part

    def total(self) -> Array:
        return np.asarray(self._sum)


class SiteCrossProducts(CrossProducts):
    """(Σ z)(Σ z)ᵀ: the whole site is one unit."""

    def part(self, block: Cohort, influence: Array) -> Any:
        return influence.sum(axis=1, keepdims=True)

    def total(self) -> Array:
        return self._pairs.of(self._sum)


class DesignCrossProducts(CrossProducts):
    """Σ_h n_h / (n_h − 1) Σ_clusters (z − z̄_h)(z − z̄_h)ᵀ, with z totalled within clusters.

    A stratum with one cluster adds nothing if it is `certain`, and its distance from the mean cluster under `centre`.
    """

    def __init__(self, pairs: Pairs, cohort: Cohort, survey: Survey) -> None:
        super().__init__(pairs)
        self._stratum_of = _unit_strata(cohort)
        self._units = np.bincount(self._stratum_of)
        if cohort.empty_clusters:
            self._units += cohort.empty_clusters
        self._lone = self._units == 1
        if self._lone.any() and survey.lone_cluster == "fail":
            raise NotComputable("lone_cluster", [name for name in (survey.stratum, survey.cluster) if name])
        self._centre = survey.lone_cluster == "centre"
        self._factor = np.where(self._lone, 0.0, self._units / np.maximum(self._units - 1, 1))
        self._strata = np.zeros((len(self._units), pairs.size))
        self._clusters = None if cohort.cluster is None else np.zeros((len(self._stratum_of), pairs.size))

    def part(self, block: Cohort, influence: Array) -> Any:
        return block, influence

    def add(self, part: Any) -> None:
        block, influence = part
        stratum = np.zeros(block.size, dtype=int) if block.stratum is None else block.stratum
        np.add.at(self._strata, stratum, influence.T)
        if self._clusters is None:
            super().add(self._pairs.of(influence, self._factor[stratum]))
        else:
            np.add.at(self._clusters, block.cluster, influence.T)

    def total(self) -> Array:
        total = self._sum - self._pairs.of(self._strata.T, self._factor / np.maximum(self._units, 1))
        if self._clusters is not None:
            total += self._pairs.of(self._clusters.T, self._factor[self._stratum_of])
        if self._centre:
            total += self._pairs.of((self._strata[self._lone] - self._strata.sum(0) / self._units.sum()).T)
        return np.asarray(total)


def _unit_strata(cohort: Cohort) -> Array:
    """The stratum of each sampling unit: a cluster, or a row where there are no clusters."""
    stratum = np.zeros(cohort.size, dtype=int) if cohort.stratum is None else cohort.stratum.astype(int)
    if cohort.cluster is None:
        return stratum
    strata = np.zeros(int(cohort.cluster.max()) + 1, dtype=int)
    strata[cohort.cluster] = stratum
    return strata


def cross_products(pairs: Pairs, cohort: Cohort, survey: Survey | None) -> CrossProducts:
    return CrossProducts(pairs) if survey is None else DesignCrossProducts(pairs, cohort, survey)


def check_design(cohort: Cohort, survey: Survey | None) -> None:
    """Raise `NotComputable` now if the design can give no variance."""
    if survey is not None:
        DesignCrossProducts(Pairs(0, np.empty(0, int), np.empty(0, int)), cohort, survey)
