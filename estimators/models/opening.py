"""Starting coefficients from the counting round, which take the place of the first one or two Newton steps.

Without slopes every row has the same prediction, so the first step needs only the totals of the columns in each class
and their cross-products. Those need no coefficients and no scales, and are what that step would have released.

They also give more than Newton's step does. Linear discriminant analysis is the logistic fit itself if the covariates
are normal in each class, and a level's own log odds ratio corrects it for the indicators, which are far from normal.
"""

import numpy as np

from estimators.core.cohort import Array
from estimators.core.design import Scales
from estimators.core.dual import value_of
from estimators.core.fitted import Numbers
from estimators.core.passes import totalled
from estimators.core.products import summed, weighted_products
from estimators.core.rows import Batch
from estimators.models.information import Information, independent_columns
from estimators.models.penalty import Penalty
from estimators.models.specification import Specification

# Far stricter than the fit's own rule, so that no column that the fit drops has a starting value.
_COLLINEAR = 1e-5
# In the linear predictor: the most that one level may add, and the widest spread. A longer start is seldom better.
_MOST_OF_A_LEVEL, _WIDEST = 4.0, 2.0
# The share of the variance between classes, beyond which they are too far apart for the formula to be trusted.
_MOST_EXPLAINED = 0.6


class Opening:
    """For a plain design. With splines or products, a start from the main effects alone can cost more than it saves."""

    def __init__(self, model: Specification) -> None:
        self._model, width = model, model.design.width
        # Each class total's place among those that travel, or −1, as in the model's own score.
        self._places = (np.arange(len(model.places)) if model.profiled else model.places).reshape(model.shape)
        self._scores = int(self._places.max(initial=-1)) + 1
        self._lower = np.tril_indices(width - model.profiled)
        self.size = self._scores + len(self._lower[0]) + width
        self._levels = np.array([not term.numerics for term in model.design.terms[1:]], dtype=bool)

    @classmethod
    def of(cls, model: Specification) -> "Opening | None":
        """None for a model that takes one step anyway, or whose start would depend on more than these sums."""
        is_free = not model.counted_under and model.penalty in (None, Penalty())
        return cls(model) if model.design.is_plain and is_free and not model.linear else None

    def at_site(self, given: Numbers, jitter: float = 0.0, seed: int = 0, raw: bool = True) -> Array:
        """The cross-products only guide a step, so their row weights are jittered as in any other.

        With site intercepts so are the totals. They weight each site's events by its share of rows at a level, which
        its baseline table prints, so exact ones could be searched for events that it withholds.
        """
        model = self._model

        def sums(batch: Batch) -> list[Array]:
            columns = batch.raw_columns(model.design) if raw else batch.columns(model.design)
            base, responses = map(value_of, model.tallied(batch))
            secret = batch.jitter(jitter, seed)
            products = weighted_products(columns, base * (secret * model.guiding(batch)))
            if model.profiled:
                base, responses = base * secret, responses * secret
            return [summed(base, columns), summed(responses, columns), products]

        [totals], classes, products = totalled(given, sums, arm=model.arm, breadth=model.breadth)
        if model.profiled and totals[0] > 0:
            # As in its later steps, the site compares the classes with its own mean.
            shares = classes[:, 0] / totals[0]
            classes[:, 1:] -= np.outer(shares, totals[1:])
            centred = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
            products = self._variance(shares) * centred
        return np.concatenate([self._collect(classes), products[self._lower], totals])

    def _variance(self, shares: Array) -> float:
        return float(np.sum(shares * (1 - shares * self._model.has_classes)))

    def _collect(self, totals: Array) -> Array:
        sent = self._places >= 0
        return np.bincount(self._places[sent], totals[sent], self._scores)

    def start(self, packed: Array, scales: Scales | None, null: Array, rows: int) -> Array | None:
        """The numbers to start from, given those of the model without slopes. `scales` are for sums of raw columns."""
        model = self._model
        scores, lower, totals = np.split(packed, [self._scores, self._scores + len(self._lower[0])])
        if not rows or (null[model.size :].any() and not model.separate) or not totals[0] > 0:
            return None
        products = np.zeros((self._lower[0][-1] + 1,) * 2)
        products[self._lower] = products.T[self._lower] = lower
        scaling = np.eye(model.design.width) if scales is None else model.design.scaling(scales)
        with np.errstate(all="ignore"):
            classes = self._classes(scores, totals) / totals[0]
            if model.profiled:
                shares, slopes = classes[1:, 0], scaling[1:, 1:]
                classes[1:, 1:] += np.outer(shares, classes[0, 1:])
                covariance = slopes.T @ products @ slopes / totals[0] / self._variance(shares)
            else:
                products = scaling.T @ products @ scaling / products[0, 0]
                covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
            if not (np.isfinite(covariance).all() and self._variance(classes[1:, 0]) > 0 and classes[1:, 0].min() > 0):
                return None
            local = self._coefficients(classes @ scaling, covariance, rows)
        start = np.concatenate([model.travelling(local.ravel()), null[model.size :]])
        return start if np.isfinite(start).all() else None

    def _classes(self, scores: Array, totals: Array) -> Array:
        """(1 + J, p) the totals over all rows, then each class's. Classes that share a total share its mean."""
        places = np.where(self._places < 0, self._scores, self._places)
        sizes = scores[places[:, :1]] * np.ones(places.shape)
        classes = np.append(scores / np.bincount(places.ravel(), sizes.ravel())[: self._scores], 0)[places] * sizes
        untold = (self._places < 0) * sizes
        rest = np.maximum(totals[0] - (sizes - untold).sum(axis=0), 1e-300)
        return np.vstack([totals, classes + untold * (totals - classes.sum(axis=0)) / rest])

    def _coefficients(self, totals: Array, covariance: Array, rows: int) -> Array:
        """(J, p) coefficients, from `_classes` as shares of the whole weight."""
        whole, classes = totals[0], totals[1:]
        if not self._model.has_classes:
            slopes = self._tamed(_solved(covariance, classes[:, 1:] / classes[:, :1] - whole[1:]), covariance)
            spread = np.sum(slopes @ covariance * slopes) / 2
            return np.column_stack([np.log(classes[:, 0]) - slopes @ whole[1:] - spread, slopes])
        if self._model.separate:
            pairs = zip(classes[:, None], self._places[:, None], strict=True)
            return np.vstack([self._logistic(whole, one, places, covariance, rows) for one, places in pairs])
        return self._logistic(whole, classes, self._places, covariance, rows)

    def _logistic(self, whole: Array, classes: Array, places: Array, covariance: Array, rows: int) -> Array:
        classes = np.vstack([whole - classes.sum(axis=0), classes])
        shares, means = classes[:, 0], classes[:, 1:] / classes[:, :1]
        slopes = self._discriminant(shares, means, covariance, rows)
        # Classes that share a coefficient take the mean of theirs.
        shared, which = np.unique(places[:, 1:].ravel(), return_inverse=True)
        means_of_slopes = np.bincount(which, slopes.ravel()) / np.bincount(which) * (shared >= 0)
        slopes = self._tamed(means_of_slopes[which].reshape(slopes.shape), covariance)
        return np.column_stack([self._intercepts(shares, means, slopes, rows), slopes])

    def _discriminant(self, shares: Array, means: Array, covariance: Array, rows: int) -> Array:
        apart = means - shares @ means
        between = (apart.T * shares) @ apart
        explained = np.trace(_solved(covariance, between))
        within = covariance - between * min(1.0, _MOST_EXPLAINED / max(explained, 1e-300))
        slopes = _solved(within, means[1:] - means[0])
        levels = self._levels & slopes.any(axis=0)
        odds = np.log(_odds(means[:, levels], shares * rows))
        slopes[:, levels] += odds[1:] - odds[0] - (means[1:] - means[0])[:, levels] / np.diag(within)[levels]
        return slopes

    def _intercepts(self, shares: Array, means: Array, slopes: Array, rows: int) -> Array:
        """Those at which each class has its share, were the columns independent within it."""
        middles = (means[1:] + means[0]) / 2
        intercepts = np.log(shares[1:] / shares[0]) - (slopes * middles)[:, ~self._levels].sum(axis=1)
        odds, levels = _odds(means[:, self._levels], shares * rows), slopes[:, self._levels]
        alone = np.log(odds[1:] / odds[0])
        exact = np.log((1 + odds[0]) / (1 + odds[1:])) - (levels - alone) * middles[:, self._levels]
        return np.asarray(intercepts + exact.sum(axis=1))

    def _tamed(self, slopes: Array, covariance: Array) -> Array:
        slopes = np.clip(slopes, -_MOST_OF_A_LEVEL, _MOST_OF_A_LEVEL)
        spreads = np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1, keepdims=True), 1e-300))
        return np.asarray(slopes * np.minimum(1.0, min(_WIDEST, self._model.first_reach) / spreads))


def _solved(covariance: Array, right: Array) -> Array:
    kept = independent_columns(covariance, _COLLINEAR) & (np.diag(covariance) > _COLLINEAR**2)
    return Information(covariance, kept).solve(right)


def _odds(shares: Array, rows: Array) -> Array:
    """Of each level in each class, with half a row added to both sides."""
    counts = np.clip(shares, 0, 1) * rows[:, None]
    return np.asarray((counts + 0.5) / (rows[:, None] - counts + 0.5))
