"""A logistic regression for each group of sites against the rest, all evaluated at once.

What it releases grows with the number of groups, where a multinomial logit's grows with its square.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.core.cohort import Array
from estimators.core.dual import Dual, value_of
from estimators.core.families import LOGISTIC
from estimators.core.products import row_products
from estimators.core.rows import Batch
from estimators.core.tasks import Sums
from estimators.models.classifier import Classifier
from estimators.models.specification import Likelihood, Prediction, Specification, State
from protocol.threads import lazy


@dataclass(eq=False, kw_only=True)
class AgainstRest(Classifier):
    """It has the census and flags of the multinomial model. A class that withholds a covariate has no term in it."""

    separate = True

    @property
    def predictors(self) -> int:
        return self.count

    def _places(self) -> Array:
        sent = np.ones(self.shape, dtype=bool)
        for column, term in enumerate(self.design.terms if self.withhold else ()):
            sent[self._tied(term.variables), column] = False
        return np.where(sent, np.cumsum(sent).reshape(self.shape) - 1, -1)

    def single(self, predictor: int) -> Specification:
        name = self._names[predictor]
        assert self.classes is not None
        own = self.classes[name]
        withhold = {covariate: ("", name) for covariate, names in self.withhold.items() if name in names}
        common = {"study": self.study, "design": self.design, "sites": own, "penalty": self.penalty}
        return Classifier(title=f"membership model of {name}", classes={"": (), name: own}, withhold=withhold, **common)  # type: ignore[arg-type]

    def is_flagged(self, numbers: Array) -> Array:
        absent = self.absent(numbers)
        return np.asarray((absent | _alone(absent)).any(axis=0))

    def evaluate(self, batch: Batch, arm: int | None) -> State:
        return _SeparateState(self, batch)

    def tallied(self, batch: Batch) -> tuple[Any, Any]:
        weights = self.row_weights(batch)
        return weights, weights * (np.arange(self.count) == self._class_of[batch.site])

    def start(self, census: Sums) -> tuple[int, Array]:
        rows, counts = self._counts(census)
        rest = counts[0].sum() - counts[0]
        coefficients = np.zeros(self.shape)
        coefficients[:, 0] = np.log(np.divide(counts[0], rest, out=np.ones(self.count), where=counts[0] * rest > 0))
        return rows, np.concatenate([coefficients.ravel(), (counts <= 0).ravel()])


def _alone(absent: Array) -> Array:
    """True where a class is the only one with rows in a line of the flags."""
    return np.asarray(~absent & ((~absent).sum(axis=1, keepdims=True) == 1))


@dataclass(eq=False)
class _OwnPredictors(Prediction):
    """Column c of a term may depend on column c of these probabilities only, and so moves with one predictor."""

    sent: Array  # (m, p) False for a withheld term

    def pull(self, slope: Array) -> Array:
        return np.asarray((slope * self.derivative).T @ self.columns * self.sent)


@dataclass(frozen=True, eq=False)
class _SeparateLikelihood(Likelihood):
    observed: Array  # (J, 1)
    weights: Array  # (J, n), and 0 where a flag fixes the probability

    def means(self, predictors: Array) -> Array:
        return LOGISTIC.mean(predictors)

    def residuals(self, means: Array) -> Array:
        return np.asarray(self.weights * (self.observed - means))

    def curvature(self, means: Array, weights: Any) -> Array:
        return np.asarray(
            (weights * self.weights * LOGISTIC.slope(means)).sum(axis=2)[:, None] * np.eye(len(self.weights))
        )


class _SeparateState(State):
    """Its loss is (J,) and its information (J, p, p)."""

    def __init__(self, model: AgainstRest, batch: Batch) -> None:
        super().__init__(batch)
        self.model, numbers = model, batch.given[model]
        self.columns = batch.columns(model.design)
        self.predictor = (numbers[: len(model.places)].reshape(model.shape) @ self.columns.T).T
        self.probabilities, flags = LOGISTIC.mean(self.predictor), model.absent(numbers)
        if flags.any():
            self.probabilities[model.in_rows(_alone(flags), batch)] = 1
            self.probabilities[model.in_rows(flags, batch)] = 0
        self._weights = value_of(model.row_weights(batch))
        self._observed = np.arange(model.count) == model.observed(batch)[:1, None]

    @lazy
    def _slopes(self) -> Array:
        return LOGISTIC.slope(self.probabilities)

    def predict(self, which: Any) -> Dual:
        picked = slice(None) if which is None else slice(which, which + 1)
        if not self.batch.sloped:
            return Dual(self.probabilities[:, picked])
        sent = self.model.places.reshape(self.model.shape)[picked] >= 0
        source = _OwnPredictors(self.model, self.columns, self._slopes[:, picked], sent)
        return Dual(self.probabilities[:, picked], {source: 1.0})

    @lazy
    def _residuals(self) -> Array:
        return np.asarray(self._weights * (self._observed - self.probabilities))

    def residuals(self) -> Any:
        return self._residuals

    def likelihood(self) -> Likelihood:
        return _SeparateLikelihood(self._observed.T, (self._weights * (self._slopes > 0)).T)

    def loss(self) -> Any:
        chances = np.abs(~self._observed - self.probabilities)
        return -self._weights[:, 0] @ np.log(np.maximum(chances, np.finfo(float).tiny))

    def information(self, weights: Any = 1.0) -> Array:
        products = weights * self._weights * row_products(self.columns, self.columns)
        return np.asarray(self._slopes.T @ products).reshape(self.model.count, *[self.columns.shape[1]] * 2)
