"""One round of a study, apart from how it travels: what the sites are asked, and what their replies add up to."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.core.cohort import Array
from estimators.core.statistic import Statistic
from estimators.core.tasks import Sums
from estimators.study.catalogue import Catalogue
from estimators.study.layout import Layout


class Objection(NamedTuple):
    """Why a site refuses or withholds. Both fields come from the plan or from a closed list, never from the data."""

    rule: str
    variables: tuple[str, ...] = ()


class Limits(NamedTuple):
    """The keys of a policy that bind crowds too. A study's crowds are held to its strictest site's."""

    min_cell: int = 1
    min_own_rows: int = 1
    max_release_share: float = np.inf


@dataclass(frozen=True)
class Statement:
    """What a site says of a roster: all that it would withhold beyond what the roster has already."""

    size: int  # its rows, rounded down by `size_class`; 0 if they are too few for anything traceable
    limits: Limits
    withheld: Mapping[str, Objection] = field(default_factory=dict)  # by item
    hidden: frozenset[tuple[str, str]] = frozenset()  # (family, label), as in `Roster`
    shut: frozenset[tuple[str, str]] = frozenset()


def size_class(rows: int, limits: Limits) -> int:
    """A lower bound that says little: 0, 1, `min_cell`, or `min_own_rows` times a power of two."""
    if rows >= limits.min_own_rows:
        return int(limits.min_own_rows * 2 ** ((rows // limits.min_own_rows).bit_length() - 1))
    return limits.min_cell if rows >= limits.min_cell else min(rows, 1)


@dataclass(frozen=True)
class Question:
    """In `screening`, sites also make a `Statement`, and say which steps they would refuse."""

    catalogue: Catalogue
    screening: bool
    asks: Mapping[Statistic, Array]  # each with its numbers
    scales: Array  # the federation's mean and standard deviation of each number, once they are known

    @cached_property
    def sites(self) -> list[str]:
        """Those that must reply."""
        if self.screening:
            return list(self.catalogue.sites)
        rosters = {one.sites for statistic in self.asks for one in (*statistic.sums, *statistic.traces)}
        involved = set[str]().union(*rosters)
        return [site for site in self.catalogue.sites if site in involved]

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.asks)

    @cached_property
    def _involved(self) -> list[tuple[Statistic, Container[str]]]:
        return [(statistic, self.catalogue.involved(statistic)) for statistic in self.asks]

    def asks_at(self, site: str) -> dict[int, Statistic]:
        """Those that hold the site's rows, by their position in the request."""
        return {position: statistic for position, (statistic, sites) in enumerate(self._involved) if site in sites}


@dataclass
class Replies:
    totals: dict[str, Sums] = field(default_factory=dict)  # by step that no site refused: values, then flags
    objections: dict[str, dict[str, Objection]] = field(default_factory=dict)  # by step, or "" for all; then by site
    statements: dict[str, Statement] = field(default_factory=dict)
