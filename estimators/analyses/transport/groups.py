"""Groups of trials carried to a target: what `transport` and `sensitivity` share.

Each group has its own outcome model g_a, treatment model e_a and participation model p = Pr[group | X], on the
covariates that it has. Then v is the target's weight and o = 1[A = a] (1 − p) / (p e_a).
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.analyses.shared.allocations import Allocations
from estimators.analyses.transport.arrangement import Members, arrange
from estimators.core.cells import Slice, table
from estimators.core.cohort import Array
from estimators.core.dual import Dual
from estimators.core.evidence import Summand
from estimators.core.findings import Note
from estimators.core.fitted import Constants, Given
from estimators.core.local import Local
from estimators.core.rows import Rows
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Task
from estimators.engine.means import population_terms, source_terms, uses_outcome_model, uses_weights
from estimators.engine.parts import Part
from estimators.engine.terms import Count, Terms
from estimators.engine.totals import Totals
from estimators.models.classifier import Classifier
from estimators.models.newton import FitError
from estimators.models.scope import Scope
from estimators.models.working import OutcomeModel, Sample, TreatmentModel
from protocol.plan.options.transport import TargetOptions
from protocol.roster import CROWD


class Group:
    """Source sites that share working models. Only the models that `estimators` need can cost it its estimates.

    `weighs` says whether any estimate rests on the participation model, and `alone` whether nothing needs to be known
    of the group but its estimates and their variances. A trial that is alone finishes those itself.
    """

    def __init__(
        self,
        scope: Scope,
        options: TargetOptions,
        members: Members,
        estimators: Sequence[str],
        weighs: bool,
        alone: bool,
    ) -> None:
        study, sites = scope.study, members.sites
        self.scope, self.options, self.sites, self.estimators, self.weighs = scope, options, sites, estimators, weighs
        self.name, self.title, self.covariates = "+".join(sites), members.title, members.covariates
        self.where = f" in {self.title}"
        self.arms = range(len(study.arms))
        self.with_target = tuple(site for site in study.sites if site in (*sites, options.target))
        self._caps = {one.trim for one in study.analyses.values() if isinstance(one, TargetOptions)}
        # Totals under two caps, or with and without one, differ by those of the few rows between them.
        self.caps_subtract = bool(options.trim) and len(self._caps) > 1 and len(sites) < CROWD
        self.home = sites[0] if alone and len(sites) == 1 and not self.caps_subtract else None
        self.allocations = Allocations.of(scope, sites) if len(sites) > 1 else None
        self.sample = Sample(sites, self.where, self.covariates, guides=sites * (len(sites) == 2))
        self.outcome: OutcomeModel | None = None
        self.treatment: TreatmentModel | None = None
        if uses_outcome_model(estimators):
            self.outcome = OutcomeModel(scope, options, self.sample, exported=True)
        if uses_weights(estimators):
            self.treatment = TreatmentModel(scope, options, self._treated())
        # Where no estimator weighs by it, this model still shows whether the trials cover the target.
        self.participation = scope.model(
            Classifier(
                study=study,
                title=f"participation model of {self.title} against {options.target}",
                design=scope.design(options.participation_model, members.weighted),
                sites=self.with_target,
                classes={"target": (options.target,), "trials": sites},
                isolates=((options.target,), None) if len(self.with_target) >= CROWD else None,
                # The target meets every group, so it is spared the matrix that starts each search.
                guides=sites * (len(sites) == 1),
            ),
            essential=weighs,
        )
        step = scope.step(f"sizes/{self.position}")
        sizes = scope.shared((_Sizes, sites, options.target), lambda _: _Sizes(step, sites, options.target))
        self.average_odds = scope.add(sizes, essential=weighs).average_odds
        self._parts: dict[Hashable, Part] = {}

    @property
    def is_randomised(self) -> bool:
        return self.scope.study.sites[self.sites[0]].role == "trial"

    def _treated(self) -> Sample:
        """Observational sites always have their own intercepts, and trials their own odds where those differ."""
        if self.allocations is None:
            return self.sample
        if not self.is_randomised:
            return replace(self.sample, site_intercepts=True)
        return replace(self.sample, shares=self.allocations.shares)

    def allocation_notes(self) -> Iterator[Note]:
        if self.allocations is None or self.allocations.job.error:
            return
        yield from self.allocations.notes(self.options, self.title, self.treatment is not None)
        unweighted = "g" in self.estimators and self.treatment is not None
        if unweighted and self.allocations.job.result.numbers.any():
            text = f"The sites in {self.title} differ in their allocation, which `g` cannot allow for."
            yield Note("warning", f"{text} If their patients also fare differently, trust only the other estimators.")

    @property
    def position(self) -> int:
        """Names the group in steps, as site names can hold any character."""
        return list(self.scope.study.sites).index(self.sites[0])

    def hides(self, within: Slice | None) -> bool:
        return self.scope.hides(self.sites, within) or self.scope.hides([self.options.target], within)

    def without_overlap(self) -> str | None:
        """Why the participation model has no fit, if so. Its own advice is a penalty, which would only hide that."""
        if not isinstance(error := self.participation.job.error, FitError):
            return None
        return (
            f"There is no overlap between {self.title} and the target {self.options.target}: the covariates tell "
            f"their patients apart, so no weights can make one stand for the other. {str(error).partition('. ')[0]}. "
            "Check that all sites record it in the same units. Restrict the target to patients whom the trials could "
            "have enrolled, or merge rare levels."
        )

    def untrimmed_odds(self, rows: Rows) -> Dual:
        """(1 − p) / p: how many of the target a trial row stands for."""
        return rows.predict(self.participation, 0) / rows.predict(self.participation, 1)

    def odds(self, rows: Rows) -> Dual:
        odds = self.untrimmed_odds(rows)
        if self.options.trim is None:
            return odds
        cap = self.options.trim * rows.numbers(self.average_odds)[0]
        capped = np.minimum(odds.value, cap)
        if self.home is None and len(self.sites) < CROWD:
            # Slopes that left out the capped rows would, taken from the totals, give those rows. So these slopes are
            # those of weights that were each scaled down by a fixed factor.
            return odds.chain(capped, capped / np.maximum(odds.value, np.finfo(float).tiny))
        return odds.chain(capped, odds.value < cap)

    def capped(self, rows: Rows) -> Array:
        """Each row's band among the study's caps, or −1."""
        trims = sorted(filter(None, self._caps))
        bands = (self.untrimmed_odds(rows).value >= np.array(trims) * rows.numbers(self.average_odds)[0]).sum(axis=1)
        return np.where(rows.observed(self.scope.outcome)[:, 0] > 0, bands - 1, -1)

    def weight(self, rows: Rows, arm: int) -> Any:
        assert self.treatment is not None
        return self.odds(rows) * self.treatment.weight(rows, arm)

    def counts(self, within: Slice | None = None) -> Part:
        """The rows in each arm."""

        def terms(rows: Rows) -> Terms:
            return {("n", arm): Count(rows.arm(arm)) for arm in self.arms}

        return self._parts.setdefault(("counts", within), Part(self.sites, terms, within))

    def own(self, within: Slice | None) -> Part:
        """The trials' rows as part of the population, in a nested design: v = 1 and o = 1[A = a] / e_a."""

        def terms(rows: Rows) -> Terms:
            found = population_terms(rows, self.outcome, self.arms)
            if self.treatment is not None:
                for arm in self.arms:
                    found |= source_terms(
                        rows, self.scope.outcome, self.outcome, arm, self.treatment.weight(rows, arm), self.estimators
                    )
            return found

        return self._parts.setdefault(("own", within), Part(self.sites, terms, within))

    def size(self, totals: Totals, within: Slice | None = None) -> float:
        return float(np.nansum([totals(self.counts(within), ("n", arm)).value for arm in self.arms]))

    def has_arm(self, totals: Totals, arm: int, within: Slice | None = None) -> bool:
        return bool(totals(self.counts(within), ("n", arm)).value > 0)


class _Sizes(Statistic):
    what = "the number of rows, or the total of a survey's weights"

    def __init__(self, step: str, sites: tuple[str, ...], target: str) -> None:
        self.step, self._sites, self._target = step, sites, target
        self.average_odds = Constants(1, Job(self._ratio))

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [Sum("trials", 1, self._sites, table()), Sum("target", 1, (self._target,), table())]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        size = np.array([local.cohort.size if local.cohort.weight is None else local.cohort.weight.sum()], dtype=float)
        return {"trials": Summand(size), "target": Summand(size)}

    def _ratio(self) -> Task[Given]:
        [sums] = yield [Ask(self)]
        return Given(sums["target"] / sums["trials"])


def source_groups(
    scope: Scope, options: TargetOptions, estimators: Sequence[str], weighs: bool, separable: bool = True
) -> list[Group]:
    """`separable` is False where the trials' totals must travel even if there is only one group."""
    arranged = arrange(scope, options)
    return [Group(scope, options, one, estimators, weighs, separable and len(arranged) == 1) for one in arranged]
