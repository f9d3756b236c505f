"""Linear, logistic and Poisson models with one linear predictor."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.core.cells import OUTCOME_VALUES, Cells, table
from estimators.core.cohort import Array, Cohort
from estimators.core.dual import Dual, value_of
from estimators.core.families import LINEAR, LOGISTIC, Family
from estimators.core.outcome import UNCOUNTED, Outcome
from estimators.core.products import summed, weighted_products
from estimators.core.rows import Batch, Rows
from estimators.core.statistic import Sum
from estimators.core.tasks import Sums
from estimators.models.hiding import Response
from estimators.models.model import Model
from estimators.models.specification import Likelihood, Prediction, State
from protocol.plan.options.flexible import Role
from protocol.threads import lazy


@dataclass(eq=False, kw_only=True)
class Regression(Model):
    """A linear, logistic or Poisson model of the outcome, or of `response`. Its score is Σ w (y − exposure μ) x."""

    outcome: Outcome
    family: Family
    response: Callable[[Rows], Any] | None = None
    exposure: Callable[[Rows], Any] | None = None  # for the Poisson family only
    of_missingness: bool = False  # any other regression is fitted on the rows that have an outcome

    uses_outcome = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.linear, self.first_reach = self.family is LINEAR, self.family.first_reach
        self.has_events = not self.linear or self.outcome.has_events
        self.has_classes = self.family is LOGISTIC

    @property
    def predictors(self) -> int:
        return 1

    @property
    def flags(self) -> int:
        """−1 or 1 if every response is at the family's lower or upper bound, and −2 without rows."""
        return 1

    @property
    def responses(self) -> tuple[Hashable, ...]:
        return (self.outcome,)

    def width(self, which: Any) -> int:
        return 1

    @property
    def identity(self) -> tuple[Any, ...]:
        return (*super().identity, self.outcome, self.family.name, self.of_missingness)

    @property
    def role(self) -> Role | None:
        return "missing" if self.of_missingness else None if self.federated else "outcome"

    @property
    def skips_missing(self) -> bool:
        return self.outcome.weights_missing and not self.of_missingness

    def picked(self, cohort: Cohort) -> Array | None:
        picked = super().picked(cohort)
        if not self.skips_missing or cohort.arm is None:
            return picked
        return self.outcome.known(cohort) & (True if picked is None else picked)

    def totalled(self) -> Cells:
        return super().totalled() | table(self.outcome.column)

    def cells(self, crossed: bool) -> Cells:
        """Counts over the rows that have an outcome, taken from those over all, are of the rows that have none."""
        cells = super().cells(crossed)
        if self.weight is not None and self.design.formula.categorical_only:
            # Each tilt weights the outcome's values differently, so a grid of them solves for how many rows have each.
            cells |= table(*self.design.formula.variables, self.study.treatment.column, OUTCOME_VALUES)
        return cells.by(self.outcome.column) if self.skips_missing else cells

    @property
    def counted(self) -> Response:
        return Response(
            (self.outcome, self.of_missingness), self.outcome.column, self._codes, self._null_losses, by_arm=True
        )

    def _codes(self, cohort: Cohort) -> Array:
        known = self.outcome.known(cohort)
        return known.astype(np.int8) if self.of_missingness else np.where(known, self.outcome.codes(cohort), UNCOUNTED)

    def _null_losses(self, cohort: Cohort, rows: Array) -> Array | None:
        values = (self.outcome.known(cohort) if self.of_missingness else self.outcome.values(cohort))[rows] * 1.0
        low, high = self.family.bounds
        if not low < (mean := float(np.nanmean(values))) < high:
            return None
        at = np.full(len(values), self.family.link(mean)), np.full(len(values), mean)
        return np.asarray(self.family.loss(np.nan_to_num(values), *at))

    def row_weights(self, batch: Batch) -> Any:
        weights = super().row_weights(batch)
        return (
            weights * batch.outcome(self.outcome)[1] if self.skips_missing and batch.cohort.arm is not None else weights
        )

    def observed(self, batch: Batch) -> tuple[Any, Any, Any]:
        """The response, its weight and its exposure."""
        rows = batch.rows()
        response = (
            batch.outcome(self.outcome)[int(self.of_missingness)] if self.response is None else self.response(rows)
        )
        return response, self.row_weights(batch), 1.0 if self.exposure is None else self.exposure(rows)

    def evaluate(self, batch: Batch, arm: int | None) -> State:
        return _RegressionState(self, batch, arm)

    def census_sums(self) -> list[Sum]:
        columns = [self.outcome.column, *([self.study.treatment.column] if self.by_arm else [])]
        return [Sum("totals", 3, self.sites, table(*columns).inside(self.within), item=self.item)]

    def census(self, batch: Batch) -> Sums:
        response, weights, exposure = map(value_of, self.observed(batch))
        counts = [np.count_nonzero(weights), np.sum(weights * exposure), np.sum(weights * response)]
        return {"totals": np.array(counts, dtype=float)}

    def tallied(self, batch: Batch) -> tuple[Any, Any]:
        response, weights, exposure = self.observed(batch)
        return weights * exposure, weights * response

    def start(self, census: Sums) -> tuple[int, Array]:
        numbers, (low, high) = np.zeros(self.design.width + 1), self.family.bounds
        rows, weight, response = census["totals"]
        mean = response / weight if weight > 0 else low
        if low < mean < high * (1 - 1e-12):
            numbers[0] = self.family.link(mean)
        elif not self.linear:
            numbers[-1] = -2 if weight <= 0 else -1 if mean <= low else 1
        return round(rows), numbers


@dataclass(frozen=True, eq=False)
class _RegressionLikelihood(Likelihood):
    family: Family
    response: Any
    weights: Any  # 0 at a bound, where nothing is left to fit
    exposure: Any

    def means(self, predictors: Array) -> Array:
        return self.family.mean(predictors)

    def residuals(self, means: Array) -> Array:
        return np.asarray(self.weights * (self.response - self.exposure * means))

    def curvature(self, means: Array, weights: Any) -> Array:
        return np.asarray(
            (weights * self.weights * self.exposure * self.family.slope(means)).sum(axis=2, keepdims=True)
        )


class _RegressionState(State):
    def __init__(self, model: Regression, batch: Batch, arm: int | None) -> None:
        super().__init__(batch)
        self.model, numbers = model, batch.given[model]
        self.columns = batch.columns(model.design, arm)
        self.predictor = (self.columns @ numbers[:-1])[:, None]
        self.edge = 0 if model.linear else numbers[-1]
        self.mean = np.full((batch.size, 1), float(self.edge > 0)) if self.edge else model.family.mean(self.predictor)

    @lazy
    def _slope(self) -> Array:
        return np.zeros_like(self.mean) if self.edge else self.model.family.slope(self.mean)

    @lazy
    def _prediction(self) -> Dual:
        sources = [Prediction(self.model, self.columns, self._slope)] if self.batch.sloped else []
        return Dual(self.mean, dict.fromkeys(sources, 1.0))

    def predict(self, which: Any) -> Dual:
        return self._prediction

    @lazy
    def _observed(self) -> tuple[Any, Any, Any]:
        """The response, its weight, and its expected value."""
        response, weights, exposure = self.model.observed(self.batch)
        return response, weights, self.mean if self.model.exposure is None else exposure * self.mean

    def residuals(self) -> Any:
        response, weights, expected = self._observed
        return weights * 0.0 * response if self.edge else weights * (response - expected)

    def likelihood(self) -> Likelihood:
        response, weights, exposure = (np.transpose(value_of(one)) for one in self.model.observed(self.batch))
        return _RegressionLikelihood(self.model.family, response, weights * 0.0 if self.edge else weights, exposure)

    def loss(self) -> float:
        response, weights, expected = map(value_of, self._observed)
        if self.edge:
            return 0.0
        excess = self.model.excess(self.batch, weights)
        return float(np.vdot(weights, self.model.family.loss(response, self.predictor, expected)) - excess)

    def _curvature(self) -> Array:
        _, own, expected = map(value_of, self._observed)
        # Only a Poisson model has an exposure, and its slope is its mean.
        return np.asarray(own * (self._slope if self.model.exposure is None else expected))

    def information(self, weights: Any = 1.0) -> Array:
        return weighted_products(self.columns, self._curvature() * weights)

    def of_intercepts(self) -> Array:
        return summed(self._curvature(), self.columns)
