"""The target's case mix, and the trial sites' means and spreads that put the features on one scale."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimators.analyses.standardize.features import CaseMix, Features
from estimators.core.cells import Cells, margins, pairs, table, union
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Evidence, Load, Strain, Summand
from estimators.core.fitted import Constants, Given, Numbers
from estimators.core.items import CASE_MIX, Item
from estimators.core.local import Local
from estimators.core.passes import batches
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Task
from estimators.models.scope import Scope
from protocol.roster import CROWD


@dataclass(eq=False, kw_only=True)
class _FeatureTotals(Statistic):
    """The total weight, and the weighted totals of `terms(columns, numbers)`. A weight is 1 outside a survey."""

    step: str
    what: str
    features: Features
    sites: tuple[str, ...]
    cells: Cells
    width: int
    terms: Callable[[Array, Array], Array]
    inputs: int = 0
    item: Item | None = None
    scaled: bool = True
    like_a_model: bool = False  # so many totals, from so few sites, that they count as coefficients

    @property
    def sums(self) -> Sequence[Sum]:
        size, loose = 1 + self.width, not self.like_a_model
        return [Sum("totals", size, self.sites, self.cells, item=self.item, loose=loose, strain=self._strain)]

    def _strain(self, cohort: Cohort) -> Iterable[Strain]:
        return [Strain("coefficients", self.width, cohort.size)] if self.like_a_model else []

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        totals, load = np.zeros(1 + self.width), Load()
        for batch in batches(Numbers(local)):
            load.add(batch.weight)
            totals[0] += batch.weight.sum()
            totals[1:] += batch.weight[:, 0] @ self.terms(self.features.columns(batch.cohort, local.scales), numbers)
        return {"totals": Summand(totals, Evidence(weights=[load.share]))}


class TrialMeans:
    """The mean and standard deviation of each column over all trial rows. They are the result of `job`."""

    def __init__(self, scope: Scope, features: Features, trials: tuple[str, ...]) -> None:
        self._scope, self.features, self.trials = scope, features, trials
        formulas = [design.formula for design in features.designs]
        self.totals = scope.add(
            _FeatureTotals(
                step=scope.step("means"),
                what="the totals of the features that are balanced",
                features=features,
                sites=trials,
                cells=union(map(margins, formulas)),
                width=len(features.names),
                terms=lambda columns, _: columns,
                scaled=any(one.has_splines or features.study.indicators_of(*one.variables) for one in formulas),
            )
        )
        self._squares = scope.add(
            replace(
                self.totals,
                step=scope.step("squares"),
                what="the features' totals of squares about their mean",
                terms=lambda columns, centre: (columns - centre) ** 2,
                inputs=len(features.names),
            )
        )
        self.job: Job[tuple[Array, Array]] = Job(self._run)

    def means_of(self, totals: _FeatureTotals, numbers: Array | None = None) -> Task[Array]:
        # Without splines or gaps the means need no scales, and share their round.
        if totals.scaled:
            yield [self._scope.scales]
        _, sums = yield [self._scope.scales, Ask(totals) if numbers is None else Ask(totals, numbers)]
        return np.asarray(sums["totals"][1:] / sums["totals"][0])

    def _run(self) -> Task[tuple[Array, Array]]:
        centre = yield from self.means_of(self.totals)
        [sums] = yield [Ask(self._squares, centre)]
        spread = np.sqrt(sums["totals"][1:] / max(sums["totals"][0] - 1, 1))
        # No weights can move a column that is constant in the trials, so it keeps its own units.
        return centre, np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)


class Target:
    """One target. `sites` hold its rows, and there are none for published means. Number 0 is the plan's main target."""

    def __init__(self, scope: Scope, trials: TrialMeans, name: str, sites: tuple[str, ...], number: int) -> None:
        self._trials, self.features, self.name, self.sites = trials, trials.features, name, sites
        self.is_main, self.tag = number == 0, f"/{number}" * (number > 0)
        features, formula = self.features, self.features.designs[0].formula
        own = replace(trials.totals, sites=sites, item=None if sites == trials.trials else CASE_MIX)
        self._means = self._fourier = None
        if sites and sites != trials.trials:
            own = replace(own, step=scope.step(f"target{self.tag}"), cells=margins(formula), width=len(features.toward))
            self._means = scope.add(replace(own, terms=lambda columns, _: columns[:, features.toward]))
        given = 2 * len(features.names) + len(features.toward)
        if features.fourier_width:
            self._fourier = scope.add(
                replace(
                    own,
                    step=scope.step(f"fourier{self.tag}"),
                    what="the totals of random Fourier features of the covariates",
                    # Each Fourier feature weights the cells of the full table differently.
                    cells=table(*formula.variables) if formula.categorical_only else pairs(margins(formula)),
                    width=features.fourier_width,
                    terms=lambda columns, numbers: features.first_term(columns, features.unpack(numbers)),
                    inputs=given,
                    like_a_model=len(sites) < CROWD,
                )
            )
        self.mix = Constants(given + features.fourier_width, Job(self._run))

    def _run(self) -> Task[Given]:
        features, trials = self.features, self._trials
        jobs = [Job(partial(trials.means_of, self._means))] if self._means else []
        (centre, spread), *own = yield [trials.job, *jobs]
        means = features.published if features.published is not None else own[0] if own else centre[features.toward]
        mix = CaseMix(centre, spread, means, np.empty(0))
        if self._fourier:
            mix = replace(mix, fourier=(yield from trials.means_of(self._fourier, mix.pack())))
        return Given(mix.pack())
