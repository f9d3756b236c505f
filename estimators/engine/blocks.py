"""Estimands as smooth functions of totals, and where each is finished: at the coordinator, or at its own site."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import Slice
from estimators.core.cohort import Array
from estimators.core.dual import Dual
from estimators.core.evidence import Summand
from estimators.core.findings import Label
from estimators.core.fitted import Numbers
from estimators.core.items import BETWEEN, Item
from estimators.engine.parts import Part
from estimators.engine.totals import Totals


@dataclass(frozen=True, eq=False)
class Caveats:
    """A few numbers that qualify a block's estimates, such as how far its weights reach, and never leave without them.

    `compute` is called wherever the block is finished, with the site's numbers if that is at a home. Its evidence is
    added to that of the estimates.
    """

    size: int
    compute: Callable[[Totals, Numbers | None], Summand]


@dataclass(frozen=True, eq=False)
class Block:
    """k estimands f(T), from the totals T of `parts`. `combine` leaves out any that does not exist.

    With a `home`, that site calls `combine`. The totals of its own parts then never leave it: it is sent the others',
    and releases only the estimates and their variances, as `item`. So `combine` may rest on nothing but its argument.
    """

    labels: Sequence[Label]
    parts: Sequence[Part]
    combine: Callable[[Totals], Mapping[Label, Dual]]
    _: KW_ONLY
    home: str | None = None
    item: Item | None = None
    column: int | None = None  # the one column that it uses of the terms that travel, and of a model's separate ones
    unused: frozenset[Hashable] = frozenset()  # the names of those parts' terms that it does not use
    apart: bool = False  # whether the variance takes the home's own terms as independent of the other parts' totals
    within: Slice | None = None  # the subgroup that it is about, where its parts are over strata of that
    between: Item | None = BETWEEN  # what pays for the sandwich's covariances with other sites; None: not wanted
    caveats: Caveats | None = None
    # (k, m) the estimands' slopes in m independent errors of variance 1 that no site holds, such as a paper's. All
    # blocks of an analysis mean the same errors. The caller allows for them between blocks finished apart.
    outside: Callable[[Totals], Array] | None = None
    # Covariances between blocks of different bundles are had only if every site that they trace to grants JOINT.
    bundle: Hashable = None

    @cached_property
    def own_parts(self) -> list[Part]:
        return [part for part in dict.fromkeys(self.parts) if part.sites == (self.home,)]

    @cached_property
    def sent_parts(self) -> list[Part]:
        return [part for part in dict.fromkeys(self.parts) if part.sites != (self.home,)]

    @cached_property
    def families(self) -> Array:
        """(k, k) True for two estimands that differ only in their arm."""
        keys = [tuple(value for name, value in vars(label).items() if name != "arm") for label in self.labels]
        return np.array([[one == other for other in keys] for one in keys], dtype=bool).reshape(len(keys), len(keys))

    @cached_property
    def printed(self) -> Array:
        """The lower triangle of `families`: the covariances that a line holds."""
        return np.tril(self.families)

    def is_known(self, totals: Totals) -> bool:
        """Whether none of its totals is withheld."""
        return not any(np.isnan(totals.values[part]).any() for part in self.parts)

    def means(self, totals: Totals) -> dict[Label, Dual]:
        """Those that exist."""
        return dict(self.combine(totals)) if self.is_known(totals) else {}

    def gradients(self, means: Mapping[Label, Dual], totals: Totals) -> dict[Part, Array]:
        """(k, H) ∇f for each part."""
        gradients = {part: np.zeros((len(self.labels), totals.layouts[part].size)) for part in self.parts}
        for row, label in enumerate(self.labels):
            source: Any
            for source, slope in (means[label].slopes if label in means else {}).items():
                gradients[source[0]][row, source[1]] = slope
        return gradients


Means = Mapping[Block, Mapping[Label, Dual]]


def outside_covariance(blocks: Sequence[Block], means: Means, totals: Totals) -> Array | float:
    """What errors from outside the federation add to the covariance of these blocks' estimands."""
    found = {block: block.outside(totals) for block in blocks if block.outside and means.get(block)}
    if not found:
        return 0.0
    width = next(iter(found.values())).shape[1]
    slopes = np.vstack([found.get(block, np.zeros((len(block.labels), width))) for block in blocks])
    return np.asarray(slopes @ slopes.T)
