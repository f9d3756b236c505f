"""A site's diagnostics of its weights. They say more about its covariates than its effect does, so all are optional.

The cheap ones rest on each feature alone, and the others on pairs of features. Each set is an item, so that no total
over sites gives back what one site withholds.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from estimators.analyses.standardize.target import Target
from estimators.analyses.standardize.weights import Pair, compared_rows, pair_at, support
from estimators.core.cells import Cells, margins, pairs, table, union
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Strain, Summand
from estimators.core.items import OTHER_TARGETS, REACH, ROWS, WEIGHTS, Item
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.models.scope import Scope
from estimators.weights.balancing import Balance
from estimators.weights.kernels import MAX_EXACT_ROWS
from protocol.errors import NotComputable

BINS = ("0", "0 to 0.5", "0.5 to 1", "1 to 2", "2 to 4", "over 4")
_EDGES = (0, 0.5, 1, 2, 4)
# A point is the weights at one penalty: the gaps to the target and between arms, and each arm's effective size.
# All are zero where the weights did not converge.
_POINT = 4


class SiteBalance(Statistic):
    """Toward the main target: each site's reach, means, bins and path. Toward another, only its reach."""

    what = "imbalance, effective size and covariate means under balancing weights, and binned weights"

    def __init__(self, scope: Scope, target: Target, sites: Sequence[str]) -> None:
        self.step, self.inputs = scope.step(f"weights{target.tag}"), target.mix.inputs
        self._scope, self._target, self._features, self._sites = scope, target, target.features, sites
        options = target.features.options
        self.penalties = sorted(set(options.path) - {options.penalty})

    def _cells(self, crossed: bool) -> Cells:
        """Weights are linear in the features where positive, so many weighted totals imply cross-products."""
        features, outcome = self._features, self._features.outcome
        formulas = [design.formula for design in features.designs]
        cells = union(map(margins, formulas))
        if all(formula.categorical_only for formula in formulas):
            # The weights are then constant in the cells of the full table, which a few numbers can solve for.
            cells |= table(*features.variables)
        cells = pairs(cells) if crossed else cells
        return cells.by(features.study.treatment.column, *[outcome.column] * outcome.weights_missing)

    def _strain(self, cohort: Cohort) -> Iterable[Strain]:
        count = len(self._features.toward) + len(self._features.between) + 2
        return [Strain("coefficients", count, sum(map(len, rows))) for _, rows in compared_rows(self._features, cohort)]

    def _sums_of(self, site: str, arm: int) -> Iterator[Sum]:
        def one(name: str, size: int, cells: Cells, **more: Any) -> Sum:
            return Sum(self._label(site, arm, name), size, (site,), cells, **more)

        def grants(*items: Item) -> bool:
            return all(self._scope.grants(site, (site,), item) for item in items)

        plain, crossed, means = self._cells(False), self._cells(True), 2 * len(self._features.names)
        if not self._target.is_main:
            if grants(REACH, OTHER_TARGETS, WEIGHTS):
                yield one("reach", _POINT + 2, crossed, optional=True)
            return
        if grants(REACH):
            # The arms' sizes are counted with the site's rows in each arm.
            yield one("unweighted", _POINT + 1, plain, item=REACH, novel=3)
            yield one("reach", _POINT + 2, plain, item=REACH, fragile=True)
            yield one("before", means, plain, optional=True)
        if grants(REACH, WEIGHTS):
            yield one("after", means, crossed, item=WEIGHTS, fragile=True, strain=self._strain)
            for side in (0, 1):
                yield one(f"bins/{side}", len(BINS), crossed, optional=True, lines=len(BINS))
            yield from (one(f"path/{penalty}", _POINT, crossed, optional=True) for penalty in self.penalties)

    @cached_property
    def sums(self) -> Sequence[Sum]:
        arms = range(1, len(self._features.study.arms))
        return [one for site in self._sites for arm in arms for one in self._sums_of(site, arm)]

    def _label(self, site: str, arm: int, name: str) -> str:
        return f"{self._sites.index(site)}/{arm}/{name}"

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        found = {one.label: Summand(np.zeros(one.size)) for one in self.sums if one.sites == (local.site,)}
        for arm in range(1, len(self._features.study.arms)):
            if pair := pair_at(self._target, arm, local, numbers):
                has_path = self._label(local.site, arm, "after") in found
                found |= {self._label(local.site, arm, name): one for name, one in self._describe(pair, has_path)}
        return found

    def _describe(self, pair: Pair, has_path: bool) -> Iterator[tuple[str, Summand]]:
        unweighted, chosen = pair.problem.unweighted(), pair.chosen
        before = pair.means(unweighted)
        yield "unweighted", Summand([*_point(unweighted), self._features.gaps(pair.mix, before).max()])
        yield "before", Summand(before)
        for penalty, point in zip(self.penalties, pair.problem.path(self.penalties) if has_path else (), strict=False):
            if point:
                yield f"path/{penalty}", Summand(_point(point), support(point))
        if chosen:
            after, evidence = pair.means(chosen), support(chosen)
            gaps = self._features.gaps(pair.mix, after)
            yield "reach", Summand([*_point(chosen), gaps.max(), gaps.argmax()], evidence)
            yield "after", Summand(after, evidence)
            for side, weights in enumerate(chosen.weights):
                yield f"bins/{side}", Summand(np.bincount(np.searchsorted(_EDGES, weights), None, len(BINS)), evidence)

    def read(self, sums: Sums, site: str, arm: int, name: str) -> Array | None:
        """NaN where a rule on the weights or the budget withheld it, and None where the site withholds its item."""
        return sums.get(self._label(site, arm, name))


class SiteSizes(Statistic):
    """Each site's number of rows, by which a group averages its sites. A site checks here that it can take part."""

    what = "the number of rows used"

    def __init__(self, scope: Scope, target: Target, sites: Sequence[str]) -> None:
        self.step, self._features = scope.step("sizes"), target.features
        self._sites = [site for site in sites if scope.grants(site, (site,), ROWS)]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [Sum(site, 1, (site,), table(), item=ROWS, novel=0) for site in self._sites]

    def check(self, cohort: Cohort) -> None:
        sizes = (sum(map(len, rows)) for _, rows in compared_rows(self._features, cohort))
        if "arms" in self._features.options.kernel and max(sizes, default=0) > MAX_EXACT_ROWS:
            raise NotComputable("kernel_size")

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        return {local.site: Summand([local.cohort.size])}


def _point(balance: Balance) -> list[float]:
    return [balance.target_gap, balance.arm_gap, *balance.effective_sizes]
