"""The three types of row term. A term's type decides which disclosure rules apply to it, whatever it is called.

Count(rows.arm(1))                  a number of rows
Weight(rows.arm(1) / propensity)    a total weight
Weight(...).times(rows.y(outcome))  a weighted total, whose weight is checked whether or not it is totalled too
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from estimators.core.dual import value_of
from protocol.threads import lazy


@dataclass(frozen=True, eq=False)
class Term:
    """weight × factor in each row. Both are (n, 1) or (n, m), as arrays or `Dual`s."""

    weight: Any
    factor: Any = None
    counts: bool = False  # whether the weight is 0 or 1 in every row
    varies: bool = True  # False for a total that is only looked at, such as to see whether an arm has rows

    @lazy
    def value(self) -> Any:
        value = self.weight if self.factor is None else self.weight * self.factor
        return value if self.varies else value_of(value)

    def times(self, factor: Any) -> "Term":
        return Term(self.weight, factor if self.factor is None else self.factor * factor, self.counts)

    def under(self, other: "Term") -> "Term":
        """The same term with its weight multiplied by another."""
        assert other.factor is None
        return replace(self, weight=self.weight * other.weight, counts=self.counts and other.counts)


@dataclass(frozen=True, eq=False)
class Weight(Term):
    """Non-negative row weights. No row may carry most of a total that can be traced to its site."""


@dataclass(frozen=True, eq=False)
class Count(Term):
    """An indicator. A total of it that can be traced to a site may not be small."""

    counts: bool = True


Terms = Mapping[Hashable, Term]
