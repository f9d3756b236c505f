"""The hazard model: what one site's rows add to its sums, and what follows from those sums over any sites."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.analyses.cox.risk_sets import PartialLikelihood, RiskSets
from estimators.core.cells import Cells, margins, pairs, table, union
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Design
from estimators.core.local import Local
from estimators.core.timed_outcomes import FollowUp
from estimators.inference.intervals import chi2_p
from estimators.models.hiding import event_weights
from estimators.models.information import Information, independent_columns
from estimators.models.newton import Fit, newton
from estimators.models.scope import Scope
from estimators.models.scores import Step
from protocol.plan.options.cox import CoxOptions
from protocol.plan.terms import Term

# Centring within each site leaves rounding error of a column that is constant there.
_CANCELLED = 1e-11
_EVENTS_PER_COEFFICIENT = 10


class ChiSquare(NamedTuple):
    statistic: float
    df: float  # 0 if there is no test

    @property
    def p(self) -> float:
        return chi2_p(self.statistic, self.df)


def score_test(score: Array, variance: Array, events: float) -> ChiSquare:
    kept = independent_columns(without_constants(variance, events))
    return ChiSquare(float(Information(variance, kept).solve(score) @ score), float(kept.sum()))


def without_constants(information: Array, events: float) -> Array:
    varies = np.diag(information) > _CANCELLED * events
    return np.asarray(information * np.outer(varies, varies))


@dataclass(frozen=True)
class Ratios:
    """The log hazard ratios of the q arms after the first. One that the rows do not determine is NaN."""

    values: Array  # (q,)
    covariance: Array  # (q, q)
    few_events: bool  # for the number of coefficients
    proportional: ChiSquare


class Closing(NamedTuple):
    """The sums at the final coefficients. With g a clock, the last three are for the further columns arm × g."""

    information: Array  # (p, p)
    products: Array  # (p, p) of the rows' scores
    trend: Array  # (q,) their score
    trend_with: Array  # (q, p) their information with the model's columns
    trend_alone: Array  # (q, q) and with each other


@dataclass(frozen=True)
class _Between(FollowUp):
    """The events that one analysis of a study counts and another does not, which their difference rests on."""

    start: float = 0.0

    def values(self, cohort: Cohort) -> Array:
        assert cohort.time is not None
        return np.asarray(super().values(cohort) * (cohort.time > self.start))


class HazardModel:
    """The arm indicators and then the covariates. The baseline hazard takes the intercept's place, at each site.

    It has what `newton` needs of a model.
    """

    title, role, penalty, linear, predictors, first_reach = "hazard model", None, None, False, 1, np.inf

    def __init__(self, scope: Scope, options: CoxOptions, sites: Sequence[str]) -> None:
        assert isinstance(scope.outcome, FollowUp)
        self.study, self.outcome, self.robust = scope.study, scope.outcome, options.variance == "sandwich"
        arm, self.contrasts = self.study.treatment.column, len(self.study.arms) - 1
        self.covariates = scope.design(options.hazard_model, self.study.covariates_at(*sites)).formula
        terms = (Term(categories=(arm,)), *self.covariates.terms)
        self.design = Design(self.study, replace(self.covariates, terms=terms, uses_treatment=True))
        self.size = self.design.width - 1
        self.places, self.columns = np.arange(-1, self.size), np.arange(1, self.design.width)
        self.counted = [self.outcome, *self._between()]
        self.events: Cells = union(table(arm, one.column) for one in self.counted)
        self.crossed: Cells = pairs(margins(self.covariates) | table(self.outcome.column)).by(arm) | self.events

    def _between(self) -> list[FollowUp]:
        ends = (one.until for one in self.study.analyses.values() if isinstance(one, CoxOptions))
        if (start := max((end for end in ends if end and end < self.outcome.end), default=None)) is None:
            return []
        return [_Between(f"{self.outcome.column} after {start:.12g}", end=self.outcome.end, start=start)]

    def collect(self, local: Array) -> Array:
        return local[..., 1:]

    def risk_sets(self, local: Local) -> RiskSets:
        if (RiskSets, self.outcome) not in local.kept:
            assert local.cohort.time is not None
            local.kept[RiskSets, self.outcome] = RiskSets(local.cohort.time, self.outcome.values(local.cohort))
        sets: RiskSets = local.kept[RiskSets, self.outcome]
        return sets

    def hiding(self, local: Local, sites: int) -> Array | None:
        """Secret weights of the times with events, if the site has few in an arm and is one of several in the fit.

        The sums follow from the order of the site's events and the numbers at risk, which could be searched for.
        """
        if (key := (event_weights, self.outcome, sites)) not in local.kept:
            assert local.cohort.arm is not None
            sets = self.risk_sets(local)
            by_arm = np.bincount(local.cohort.arm[sets.order[sets.events]])
            local.kept[key] = event_weights(local, by_arm, len(sets.tied), sites)
        weights: Array | None = local.kept[key]
        return weights

    def census(self, local: Local, secret: Array | None = None) -> tuple[Array, Array, Array]:
        """(2, arms) the rows and events in each arm, and the log-rank test's score and variance."""
        sets, arms = self.risk_sets(local), self.contrasts + 1
        assert local.cohort.arm is not None
        arm = local.cohort.arm[sets.order]
        counts = np.array([np.bincount(rows, minlength=arms) for rows in (arm, arm[sets.events])])
        return counts, *sets.log_rank(arm == np.arange(1, arms)[:, None], 1.0 if secret is None else secret)

    def at(self, local: Local, coefficients: Array) -> PartialLikelihood:
        sets = self.risk_sets(local)
        if (key := (self.outcome, self.design.formula)) not in local.kept:
            columns = np.ascontiguousarray(self.design.matrix(local.cohort, local.scales).T[1:])
            for column in columns:
                np.subtract(column.take(sets.order), column.sum() / max(len(column), 1), out=column)
            local.kept[key] = columns
        return PartialLikelihood(sets, local.kept[key], coefficients)

    def step(
        self, local: Local, coefficients: Array, weights: Array | float = 1.0, secret: Array | None = None
    ) -> tuple[float, Array, Array]:
        """The loss, score and information. `weights` of the events apply to the information alone."""
        state = self.at(local, coefficients)
        if secret is None:
            return state.loss, state.score(), state.information(weights)
        own = self.risk_sets(local).each_term(secret)
        return state.weighted_loss(own), state.score(own), state.information(weights * own)

    def closing(self, local: Local, coefficients: Array, secret: Array | None = None) -> Closing:
        state, sets, arms = self.at(local, coefficients), self.risk_sets(local), slice(self.contrasts)
        residuals = state.residuals() if self.robust else np.zeros((self.size, 0))
        own, clock = 1.0 if secret is None else sets.each_term(secret), sets.failed
        beside, alone = (state.information(own * one, self.contrasts) for one in (clock, clock**2))
        products, trend = residuals @ residuals.T * np.mean(own), state.score(own * clock, self.contrasts)
        return Closing(state.information(own), products, trend, beside, alone[:, arms])

    def search(self, events: float) -> Generator[Array, tuple[float, Array, Array], Fit]:
        """Newton's steps from zero. Raises `FitError`."""
        steps = newton(self, np.zeros(self.size), round(events))  # type: ignore[arg-type]
        try:
            coefficients, _ = next(steps)
            while True:
                loss, score, information = yield coefficients
                coefficients, _ = steps.send(Step(loss, events, score, without_constants(information, events)))
        except StopIteration as stop:
            fit: Fit = stop.value
            return fit

    def ratios(self, fit: Fit, closing: Closing, events: float) -> Ratios:
        information, arms = Information(without_constants(closing.information, events), fit.kept), slice(self.contrasts)
        inverse = information.solve(np.eye(self.size))[arms]
        covariance = inverse @ closing.products @ inverse.T if self.robust else inverse[:, arms]
        # Without the first arm, or where a covariate repeats the arm, another dropped column would give another ratio.
        exists = ~(np.abs(information.aliases[arms]) > 1e-6).any(axis=1) & (np.diag(covariance) > 0)
        left = closing.trend_alone - information.solve(closing.trend_with) @ closing.trend_with.T
        few = events < _EVENTS_PER_COEFFICIENT * fit.kept.sum()
        values = np.where(exists, fit.numbers[arms], np.nan)
        return Ratios(values, covariance, bool(few), score_test(closing.trend, left, events))


def lacks_events(counts: Array) -> bool:
    """Whether an arm has patients and no events, so that a hazard ratio is zero or infinite."""
    rows, events = counts
    return bool(((rows > 0) & (events == 0)).any())
