"""Logistic and multinomial models of the arm that a row is in, or of the sites that it comes from."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import margins, table
from estimators.core.cohort import Array, Cohort
from estimators.core.dual import Dual, value_of
from estimators.core.fitted import Fitted
from estimators.core.items import CLASS, Item, term_item
from estimators.core.products import summed_triples, weighted_products
from estimators.core.rows import ARM, Batch
from estimators.core.statistic import Sum
from estimators.core.tasks import Sums
from estimators.models.hiding import Response
from estimators.models.model import Model
from estimators.models.multinomial import multinomial_information
from estimators.models.specification import Likelihood, Populations, Prediction, State
from protocol.plan.options.flexible import Role
from protocol.plan.terms import Formula
from protocol.threads import lazy

_HIGHEST = 600.0  # of a logit whose odds can be added up as they are


@dataclass(eq=False, kw_only=True)
class Classifier(Model):
    """Pr[class | X] by multinomial logit, against the first class. The classes are the arms, or groups of sites.

    An arm that a site lacks has probability 0 there under site intercepts, and so has a group of sites at a level that
    it lacks. The coefficients that this leaves undetermined are dropped like collinear ones.

    The score gives each group's totals of the columns. So the groups that `withhold` a covariate share one coefficient
    for each of its columns, and only their joint totals show. If `itemised`, each group pays for its totals as items.
    """

    classes: Populations | None = None
    withhold: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by covariate, the classes that do
    itemised: bool = False
    shares: Fitted | None = None  # among `upstream`: the arms' pooled shares if sites have their own odds, else zeros

    def __post_init__(self) -> None:
        self.count = len(self.study.arms if self.classes is None else self.classes)
        self._names = list(self.classes or ())
        self._class_of = {site: k for k, sites in enumerate((self.classes or {}).values()) for site in sites}
        categories = {name for term in self.design.formula.terms if not term.numerics for name in term.categories}
        self.levels = {
            name: len(covariate.labels)
            for name, covariate in self.study.covariates.items()
            if self.classes is not None and name in categories
        }
        super().__post_init__()

    def _tied(self, covariates: Sequence[str]) -> list[int]:
        """The classes that share their coefficients for a term in these covariates."""
        names = {name for covariate in covariates for name in self.withhold.get(covariate, ())}
        return [k for k, name in enumerate(self._names) if name in names]

    def _places(self) -> Array:
        places = super()._places().reshape(self.shape)
        for column, term in enumerate(self.design.terms if self.withhold else ()):
            if tied := np.array(self._tied(term.variables), dtype=int).tolist():
                places[[k - 1 for k in tied if k], column] = places[tied[0] - 1, column] if tied[0] else -1
        return np.where(places < 0, -1, np.unique(places[places >= 0]).searchsorted(places))

    def _groups(self, covariates: Sequence[str]) -> list[tuple[list[int], tuple[str, ...]]]:
        """The sets of classes whose totals for a term show, each with its sites."""
        assert self.classes is not None
        tied, sites = self._tied(covariates), list(self.classes.values())
        groups = [([k], sites[k]) for k in sorted(set(range(self.count)).difference(tied))]
        members = {site for k in tied for site in sites[k]}
        return groups + [(tied, tuple(site for site in self.sites if site in members))] * bool(tied)

    @property
    def predictors(self) -> int:
        return self.count - 1

    @property
    def flags(self) -> int:
        """1 where a class is absent: a line for all rows, then one for each level."""
        return (1 + sum(self.levels.values())) * self.count

    @property
    def responses(self) -> tuple[Hashable, ...]:
        return (ARM,) if self.classes is None else ()

    def width(self, which: Any) -> int:
        return self.count if which is None else 1

    @property
    def identity(self) -> tuple[Any, ...]:
        return (*super().identity, tuple((self.classes or {}).values()), tuple(self.withhold.items()), self.itemised)

    @property
    def role(self) -> Role:
        return "treatment" if self.classes is None else "membership"

    @property
    def by_arm(self) -> bool:
        return self.classes is None or super().by_arm

    @property
    def counted(self) -> Response | None:
        return (
            Response(ARM, self.study.treatment.column, _arms, _null_losses, by_arm=False)
            if self.classes is None
            else None
        )

    @property
    def counted_under(self) -> tuple[Fitted, ...]:
        return tuple(one for one in self.upstream if one is not self.shares)

    def offset(self, batch: Batch) -> Any:
        """A site's own log odds of the arms, less the pooled ones. A site that lacks an arm keeps the pooled odds."""
        if self.shares is None or batch.cohort.arm is None or not (pooled := batch.given[self.shares]).any():
            return None
        own, used = batch.rows().arm_sizes(self.count) / max(batch.local.cohort.size, 1), pooled > 0
        if not own[used].all():
            return None
        logs = np.log(np.where(used, own, 1) / np.where(used, pooled, 1))
        return (logs[1:] - logs[0])[:, None]

    def own_parameters(self) -> int:
        # A group of sites has a whole set of coefficients to itself.
        return self.design.width if self.classes is not None else super().own_parameters()

    def absent(self, numbers: Array) -> Array:
        return numbers[len(numbers) - self.flags :].reshape(-1, self.count) != 0

    def in_rows(self, flags: Array, batch: Batch) -> Array:
        """(n, C): True where the line for all rows is flagged, or that of one of the row's levels."""
        flagged, line = flags[0], 1
        for name, count in self.levels.items():
            flagged = flagged | flags[line + batch.cohort.covariates[name].astype(int)]
            line += count
        return np.broadcast_to(flagged, (batch.size, self.count))

    def absent_levels(self, numbers: Array) -> list[tuple[str, str, str]]:
        """Each (class, covariate, level) with no rows."""
        levels = [(name, label) for name in self.levels for label in self.study.covariates[name].labels]
        return [(self._names[k], *levels[line]) for line, k in np.argwhere(self.absent(numbers)[1:])]

    def observed(self, batch: Batch) -> Array:
        """Each row's class."""
        if self.classes is not None:
            return np.full(batch.size, self._class_of[batch.site])
        assert batch.cohort.arm is not None
        return batch.cohort.arm

    def evaluate(self, batch: Batch, arm: int | None) -> State:
        return _ClassifierState(self, batch)

    def _item(self, item: Item) -> Item | None:
        return item if self.itemised else self.item

    @cached_property
    def _level_groups(self) -> dict[str, list[tuple[list[int], tuple[str, ...]]]]:
        return {name: self._groups([name]) for name in self.levels}

    @cached_property
    def _level_labels(self) -> dict[tuple[str, int], str]:
        by_name = self._level_groups.items()
        return {(name, k): f"{ks[0]}/{name}" for name, groups in by_name for ks, _ in groups for k in ks}

    def census_sums(self) -> list[Sum]:
        if self.classes is None:
            return [
                Sum(
                    "arms",
                    1 + self.count,
                    self.sites,
                    table(self.study.treatment.column).inside(self.within),
                    item=self.item,
                )
            ]
        rows, item = table().inside(self.within), self._item(CLASS)
        sums = [Sum(str(k), 2, sites, rows, item=item, novel=1) for k, sites in enumerate(self.classes.values())]
        for name, groups in self._level_groups.items():
            cells, item = table(name).inside(self.within), self._item(term_item(name))
            # The score gives these counts too, and they are counted there.
            sums += [
                Sum(f"{ks[0]}/{name}", self.levels[name], sites, cells, item=item, novel=0) for ks, sites in groups
            ]
        return sums

    def traces(self) -> Sequence[Sum]:
        # Where the model's own sums are traceable, its scores have been counted already.
        return [] if self.classes is None or self.guides else list(self._class_totals())

    def _class_totals(self) -> Iterator[Sum]:
        for term in self.design.formula.terms:
            cells = margins(Formula((term,), term.variables)).inside(self.within)
            size, item = self.design.terms.count(term), self._item(term_item(term.variables[0]))
            yield from (Sum("class", size, sites, cells, item=item) for _, sites in self._groups(term.variables))

    def census(self, batch: Batch) -> Sums:
        weights = value_of(self.row_weights(batch))[:, 0]
        used = weights > 0
        if self.classes is None:
            return {"arms": np.concatenate([[used.sum()], np.bincount(self.observed(batch), weights, self.count)])}
        own, columns = self._class_of[batch.site], batch.cohort.covariates
        levels = {name: np.bincount(columns[name][used], minlength=count) for name, count in self.levels.items()}
        sizes = {str(own): np.array([used.sum(), weights.sum()])}
        return sizes | {self._level_labels[name, own]: counts for name, counts in levels.items()}

    def tallied(self, batch: Batch) -> tuple[Any, Any]:
        weights = self.row_weights(batch)
        return weights, weights * (np.arange(1, self.count)[:, None] == self.observed(batch)).T

    def _counts(self, census: Sums) -> tuple[int, Array]:
        """The rows, and the weight of each class in each line of the flags."""
        if self.classes is None:
            rows, counts = census["arms"][0], census["arms"][None, 1:]
        else:
            classes = range(self.count)
            by_class = [[census[str(k)][1:], *(census[self._level_labels[n, k]] for n in self.levels)] for k in classes]
            rows, counts = sum(census[str(k)][0] for k in classes), np.array(list(map(np.concatenate, by_class))).T
        return round(rows), counts

    def start(self, census: Sums) -> tuple[int, Array]:
        rows, counts = self._counts(census)
        absent = counts <= 0
        logs = np.log(np.where(absent[0], 1.0, counts[0]))
        coefficients = np.zeros(self.shape)
        coefficients[:, 0] = logs[1:] - logs[0]
        return rows, np.concatenate([coefficients.ravel(), absent.ravel()])


def _arms(cohort: Cohort) -> Array:
    assert cohort.arm is not None
    return cohort.arm


def _null_losses(cohort: Cohort, rows: Array) -> Array:
    arms = _arms(cohort)[rows]
    return np.asarray(-np.log(np.bincount(arms)[arms] / len(arms)))


@dataclass(eq=False)
class _AllClasses(Prediction):
    """The (n, C) probabilities as one source: column c of a term may depend on the probability of class c only."""

    def pull(self, slope: Array) -> Array:
        # ∂p_c/∂η_d = p_c (1[c = d] − p_d)
        weighted, count = slope * self.derivative, self.derivative.shape[1]
        pulled = -summed_triples(weighted, self.derivative, self.columns).reshape(count, count, -1)
        # The probabilities add up to 1, so the first part is a sum of the second.
        pulled[np.arange(count), np.arange(count)] -= pulled.sum(axis=1)
        return np.asarray(pulled[:, 1:].reshape(count, -1))


@dataclass(frozen=True, eq=False)
class _ClassifierLikelihood(Likelihood):
    possible: Array  # (C, n)
    observed: Array  # (J, n)
    weights: Array  # (1, n)

    def means(self, predictors: Array) -> Array:
        odds = np.exp(np.clip(predictors, -300, 300)) * self.possible[1:]
        return np.asarray(odds / np.maximum(odds.sum(axis=1, keepdims=True) + self.possible[0], np.finfo(float).tiny))

    def residuals(self, means: Array) -> Array:
        return np.asarray(self.weights * (self.observed - means))

    def curvature(self, means: Array, weights: Any) -> Array:
        weighted = weights * self.weights * means
        curved = weighted.sum(axis=2)[:, :, None] * np.eye(means.shape[1]) - weighted @ means.transpose(0, 2, 1)
        # Where only one class is possible, the two parts cancel but for rounding.
        return np.asarray(curved * (self.possible.sum(axis=0).max(initial=0) > 1))


class _ClassifierState(State):
    def __init__(self, model: Classifier, batch: Batch) -> None:
        super().__init__(batch)
        self.model, numbers = model, batch.given[model]
        self.columns = batch.columns(model.design)
        # Classes run along the first axis while they are reduced, which is several times faster for few classes.
        logits = numbers[: len(model.places)].reshape(model.shape) @ self.columns.T
        if (offset := model.offset(batch)) is not None:
            logits += offset
        self.predictor, flags, odds = logits.T, model.absent(numbers), np.empty((model.count, batch.size))
        if flags.any() or logits.max(initial=0) > _HIGHEST:
            odds[0], odds[1:] = 0, logits
            odds[model.in_rows(flags, batch).T] = -np.inf
            np.exp(odds - np.maximum(odds.max(0), -1e300), out=odds)
            odds /= np.maximum(odds.sum(0), 1.0)
        else:
            odds[0] = 1
            np.exp(logits, out=odds[1:])
            odds *= 1 / odds.sum(0)
        self.probabilities = odds.T

    def predict(self, which: Any) -> Dual:
        if which is None:
            return Dual(self.probabilities, {_AllClasses(self.model, self.columns, self.probabilities): 1.0})
        is_one = isinstance(which, int | np.integer)
        value = self.probabilities[:, which, None] if is_one else (self.probabilities @ which)[:, None]
        if not self.batch.sloped:
            return Dual(value)
        mix = np.arange(self.model.count) == which if is_one else np.asarray(which)
        derivative = self.probabilities[:, 1:] * (mix[1:] - value)
        return Dual(value, {Prediction(self.model, self.columns, derivative): 1.0})

    @lazy
    def _weights(self) -> Any:
        return self.model.row_weights(self.batch)

    def _observed(self) -> Array:
        return np.asarray(np.arange(1, self.model.count)[:, None] == self.model.observed(self.batch))

    def residuals(self) -> Any:
        residuals = self._observed().T - self.probabilities[:, 1:]
        return residuals if self._weights is self.batch.inside(None) else self._weights * residuals

    def likelihood(self) -> Likelihood:
        return _ClassifierLikelihood(self.probabilities.T > 0, self._observed(), value_of(self._weights).T)

    def loss(self) -> float:
        size = self.batch.size
        own = self.probabilities.T.take(self.model.observed(self.batch).astype(np.intp) * size + np.arange(size))
        weights = value_of(self._weights)
        excess = self.model.excess(self.batch, weights)
        return -float(weights[:, 0] @ np.log(np.maximum(own, np.finfo(float).tiny))) - excess

    def information(self, weights: Any = 1.0) -> Array:
        weights, shares = weights * value_of(self._weights), self.probabilities[:, 1:]
        if self.model.predictors == 1:
            return weighted_products(self.columns, weights * shares * self.probabilities[:, :1])
        return multinomial_information(shares, self.columns, weights)
