"""What a sum rests on, returned with its values. It states facts: the site's disclosure rules judge them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from estimators.core.cells import Crossing
from estimators.core.cohort import Array

THIN = 0.25  # effective rows for each row, below which weights are called extreme

_TINY = np.finfo(float).tiny


@dataclass
class Load:
    """How some non-negative weights are spread over rows, added a block at a time. Each field is (m,)."""

    total: Any = 0.0
    largest: Any = 0.0

    def add(self, weights: Array) -> "Load":
        if len(weights):
            self.total, self.largest = self.total + weights.sum(0), np.maximum(self.largest, weights.max(0))
        return self

    def __add__(self, other: "Load") -> "Load":
        return Load(self.total + other.total, np.maximum(self.largest, other.largest))

    @property
    def share(self) -> float:
        """The most that one row has of any column's weight."""
        return float((self.largest / np.maximum(self.total, _TINY)).max())


def heaviest_share(weights: Array) -> float:
    return Load().add(weights).share


def effective_size(weights: Array) -> float:
    """Kish's (Σ w)² / Σ w²."""
    return float(weights.sum() ** 2 / max(weights @ weights, _TINY))


@dataclass(frozen=True)
class Evidence:
    """Facts about the rows behind a sum that are known only once it is computed."""

    weights: Sequence[float] = ()  # the heaviest row's share of each weight
    terms: Sequence[float] = ()  # the largest row's share of each total, in absolute values
    counts: Sequence[float] = ()  # numbers of rows, or effective numbers, that the values give
    groups: Array | None = None  # (n,) each row's code, or −1; for a sum with `lines`, its line
    table: Crossing = frozenset()  # which the values give within each of `groups`
    line_weights: Array | None = None  # the heaviest row's share in each line
    # The site's part of each value's standard error, and 0 for a value that must be exact. It sets rounding and noise.
    errors: Array | None = None
    predicted: bool = False  # whether its rows are weighted by predictions from a continuous covariate
    bare: bool = False  # whether some values weight its events by known numbers, whatever covariates the others read
    blur: float = 0.0  # noise of this many standard errors would do no harm, so a total gets at least that


@dataclass(frozen=True)
class Summand:
    """One site's part of a sum."""

    values: Any
    evidence: Evidence = Evidence()


@dataclass(frozen=True)
class Strain:
    """A sum that takes `units` coefficients, folds or replicated totals from a group of `rows` rows."""

    kind: Literal["coefficients", "folds", "replicates"]
    units: int
    rows: int
