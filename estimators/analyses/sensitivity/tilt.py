"""The target's outcomes as the trials' tilted by exp(η_a q(y)), with q increasing.

c(X) = E[exp(η_a q(Y)) | X, A = a]        b(X) = E[Y exp(η_a q(Y)) | X, A = a] / c(X)

For a binary outcome both follow from g. Otherwise each is a regression, and the whole grid is fitted side by side.
Under a learner those regressions correct its one prediction g. A learner at each η would cost a fit and a set of
travelling trees for every point of the grid, and one leaf's values over the grid could be solved for its outcomes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from estimators.analyses.transport.groups import Group
from estimators.core.cells import table
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Design
from estimators.core.dual import as_dual, value_of
from estimators.core.evidence import Summand
from estimators.core.families import POISSON
from estimators.core.fitted import Constants, Fitted, Given
from estimators.core.local import Local
from estimators.core.rows import Rows
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Task
from estimators.models.regression import Regression
from estimators.models.scales import mean_and_sd, moments
from estimators.models.scope import Scope
from protocol.errors import AnalysisError, NotComputable
from protocol.plan.options.flexible import Role
from protocol.plan.options.sensitivity import SensitivityOptions

_FUNCTIONS: dict[str | None, Callable[[Array], Array]] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt}
# At 4, tilting a normal outcome leaves one effective row in nine million.
_MOST_TILT_PER_SD = 4.0
# One row that outweighs a typical one by e^30 is all that a sum then holds.
_MOST_LOG_WEIGHT = 30.0


class OutcomeScale(Statistic):
    """q(Y), from the mean and standard deviation over all source rows. Centring cancels, and keeps exp(η q) near 1."""

    what = "the count, total and total of squares of the outcome, on the scale of the tilt"

    def __init__(self, scope: Scope, options: SensitivityOptions, sites: tuple[str, ...]) -> None:
        self.step, self._study, self._options, self._sites = scope.step("outcome-scale"), scope.study, options, sites
        self.constants = Constants(2, Job(self._run))
        self._outcome = scope.outcome
        self.sd = 1.0  # known at the coordinator, once `constants` is
        scope.add(self)

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [Sum("moments", 3, self._sites, table(self._outcome.column))]

    def _transformed(self, outcome: Array) -> Array:
        with np.errstate(all="ignore"):
            return _FUNCTIONS.get(self._options.outcome_scale, np.asarray)(outcome)

    def _observed(self, cohort: Cohort) -> Array:
        return self._transformed(self._outcome.values(cohort)[self._outcome.known(cohort)])

    def check(self, cohort: Cohort) -> None:
        if not np.isfinite(self._observed(cohort)).all():
            raise NotComputable("undefined_scale", [self._outcome.column])

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        return {"moments": Summand(moments(self._observed(local.cohort)))}

    def _run(self) -> Task[Given]:
        [sums] = yield [Ask(self)]
        mean, self.sd = mean_and_sd(*sums["moments"])
        options, column = self._options, self._outcome.column
        if self.sd <= 1e-7 * abs(mean):
            raise AnalysisError(f"The outcome {column} does not vary in the trials, so it cannot be tilted.")
        unit = self.sd if options.outcome_scale in (None, "standardised") else 1.0
        largest = max(map(abs, options.eta)) * max(abs(options.multiplier(self._study, a)) for a in self._study.arms)
        if largest * self.sd / unit > _MOST_TILT_PER_SD:
            raise AnalysisError(
                f"The tilt overflows: at the end of the grid, one standard deviation of {column} multiplies a row's "
                f"weight by exp({largest * self.sd / unit:.3g}), so a few extreme rows would decide everything. "
                f"Keep each arm's eta within ±{unit / self.sd:.2g} or so."
            )
        return Given(np.array([mean, unit]))

    def q(self, rows: Rows) -> Array:
        """0 in a row without an outcome."""
        centre, unit = rows.numbers(self.constants)
        return np.where(
            rows.observed(self._outcome) > 0, (self._transformed(rows.y(self._outcome)) - centre) / unit, 0.0
        )

    def of_predictions(self, rows: Rows, predictions: Array) -> Array:
        """q of a learner's predictions. One outside the scale's domain counts as an average outcome."""
        centre, unit = rows.numbers(self.constants)
        scaled = (self._transformed(predictions) - centre) / unit
        return np.where(np.isfinite(scaled), scaled, 0.0)


@dataclass(eq=False, kw_only=True)
class _Selection(Regression):
    """Its response and exposure depend on the arm, so the gate must count its cells within arms."""

    @property
    def by_arm(self) -> bool:
        return True

    @property
    def role(self) -> Role:
        return "membership"

    @property
    def skips_missing(self) -> bool:
        """The weights for missing outcomes are in its response and exposure, so every row has its term."""
        return False


class Tilt:
    """One group at one point of the grid. `mean` is b, so this stands in for the outcome model."""

    def __init__(self, group: Group, options: SensitivityOptions, eta: float, scale: OutcomeScale | None) -> None:
        self._group, self._scale, self._scope = group, scale, group.scope
        self._study = study = group.scope.study
        self._etas = np.array([eta * options.multiplier(study, arm) for arm in study.arms])
        self._where = f"{group.where} at η = {eta:g}"
        self._upstream: tuple[Fitted, ...] = () if scale is None else (scale.constants,)
        wanted = set(options.estimators)
        fitted = [arm for arm in group.arms if self._etas[arm] and scale is not None]
        self._learned = group.outcome.fitted if group.outcome is not None and options.outcome_learner else ()
        self._corrections = {arm: self._correction(arm) for arm in fitted if self._learned}
        refitted = bool(fitted) and group.outcome is not None and not self._learned
        self._means = {arm: self._mean_model(arm) for arm in group.arms if refitted}
        self._normalisers = {arm: self._normaliser(arm) for arm in fitted if "augmented" in wanted}
        self._selections = [self._selection(arm) for arm in group.arms if wanted & {"ipw", "dr"}]

    def factor(self, rows: Rows) -> Array:
        """exp(η_A q(Y)), each row under its own arm's η."""
        return np.asarray(rows.once(self, self._factor))

    def _factor(self, rows: Rows) -> Array:
        etas = sum(eta * rows.arm(arm) for arm, eta in enumerate(self._etas))
        if self._scale is None:
            return np.asarray(np.exp(etas * rows.y(self._scope.outcome)))
        logs = etas * self._scale.q(rows)
        column = self._scope.outcome.column
        if not (logs <= _MOST_LOG_WEIGHT).all():
            raise NotComputable("tilt_overflow", [column])
        return np.asarray(np.exp(logs))

    def _tag(self, role: str, arm: int | None) -> str:
        return f"{role} {arm} {self._etas.tolist()}"

    def _mean_model(self, arm: int) -> Regression:
        """The outcome model again, weighted by the tilt."""
        assert self._group.outcome is not None
        models = self._group.outcome.models
        model = models[arm if len(models) > 1 else 0]
        if model.arm is not None and not self._etas[arm]:
            return model
        title = f"tilted {model.title.removesuffix(self._group.where)}{self._where}"
        upstream = (*model.upstream, *self._upstream)
        tag = model.tag + self._tag("tilted", model.arm)
        return self._scope.model(replace(model, title=title, weight=self.factor, upstream=upstream, tag=tag))

    @cached_property
    def _arm_design(self) -> Design:
        """The outcome model's columns within one arm. Arms tilted in opposite directions cannot share slopes."""
        group = self._group
        design = self._scope.design(group.options.outcome_model, group.covariates, allow_treatment=True)
        return self._scope.design(None, design.formula.variables) if design.formula.uses_treatment else design

    def _untilted(self, rows: Rows, arm: int) -> Array:
        assert self._group.outcome is not None
        return value_of(self._group.outcome.mean(rows, arm))

    def _arm_model(self, title: str, arm: int, **more: Any) -> Regression:
        """A regression within one arm of the group's trials."""
        return self._scope.model(
            Regression(
                study=self._study,
                title=f"{title} for arm {self._study.arms[arm]}{self._where}",
                design=self._arm_design,
                sites=self._group.sites,
                guides=self._group.sample.guides,
                arm=arm,
                outcome=self._scope.outcome,
                **more,
            )
        )

    def _correction(self, arm: int) -> Regression:
        """b − g, or b / g for a count, as a regression weighted by the tilt."""
        untilted, counts = partial(self._untilted, arm=arm), self._scope.outcome.family is POISSON
        return self._arm_model(
            "tilt of the outcome learner",
            arm,
            family=self._scope.outcome.family,
            exported=True,
            response=None if counts else lambda rows: rows.y(self._scope.outcome) - untilted(rows),
            exposure=untilted if counts else None,
            weight=self.factor,
            upstream=(*self._learned, *self._upstream),
            tag=self._tag("correction", arm),
        )

    def _factor_at_mean(self, rows: Rows, arm: int) -> Any:
        """exp(η_a q(g)) under a learner: what c would be if the outcome did not vary around g."""
        if not self._learned:
            return 1.0
        assert self._scale is not None
        return np.exp(self._etas[arm] * self._scale.of_predictions(rows, self._untilted(rows, arm)))

    def _normaliser(self, arm: int) -> Regression:
        return self._arm_model(
            "model of the mean tilt",
            arm,
            family=POISSON,
            response=self.factor,
            exposure=partial(self._factor_at_mean, arm=arm),
            upstream=(*self._learned, *self._upstream),
            tag=self._tag("normaliser", arm),
        )

    def _selection(self, arm: int) -> Regression:
        """m solves Σ X {1 − 1[trial, A = a] (1 + exp(m + η q(Y))) / e_a} = 0, which is a Poisson score."""
        group, treatment = self._group, self._group.treatment
        assert treatment is not None

        def inverse(rows: Rows) -> Any:
            return treatment.weight(rows, arm) if rows.site in group.sites else np.zeros((rows.size, 1))

        return self._scope.model(
            _Selection(
                study=self._study,
                title=f"selection model for arm {self._study.arms[arm]}{self._where}",
                design=group.participation.design,
                sites=group.with_target,
                guides=group.with_target * (len(group.sites) == 1),
                family=POISSON,
                outcome=self._scope.outcome,
                response=lambda rows: 1 - inverse(rows),
                exposure=lambda rows: inverse(rows) * (self.factor(rows) if rows.site in group.sites else 1.0),
                upstream=(*treatment.fitted, *self._upstream),
                tag=f"{self._scope.name} {self._tag('selection', arm)}",
            )
        )

    def _c(self, rows: Rows, arm: int) -> Any:
        if arm in self._normalisers:
            return rows.predict(self._normalisers[arm]) * self._factor_at_mean(rows, arm) + (1 - rows.arm(arm))
        if self._scale is not None:
            return 1.0
        assert self._group.outcome is not None
        return 1 + np.expm1(self._etas[arm]) * as_dual(self._group.outcome.mean(rows, arm))

    def mean(self, rows: Rows, arm: int) -> Any:
        assert self._group.outcome is not None
        if self._means:
            return rows.predict(self._means[arm], arm=arm)
        untilted = self._group.outcome.mean(rows, arm)
        if arm in self._corrections:
            correction = rows.predict(self._corrections[arm])
            return untilted * correction if self._scope.outcome.family is POISSON else untilted + correction
        return untilted if self._scale is not None else untilted * np.exp(self._etas[arm]) / self._c(rows, arm)

    def augmented_weight(self, rows: Rows, arm: int) -> Any:
        """o_a exp(η_a q(Y)) / c."""
        return self._group.weight(rows, arm) * self.factor(rows) / self._c(rows, arm)

    def selection_weight(self, rows: Rows, arm: int) -> Any:
        """exp(m + η_a q(Y)) 1[A = a] / e_a."""
        assert self._group.treatment is not None
        return rows.predict(self._selections[arm]) * self.factor(rows) * self._group.treatment.weight(rows, arm)
