"""Cox's partial likelihood in one stratum, with Efron's rule for ties, from one sort and running sums.

At a time with d events there are d terms. In term k, row i at risk has a weight in proportion to
(1 − 1[its event is now] k/d) exp(x_iᵀβ). With x̄ the weighted mean of the columns, the score adds up x − x̄ over the
terms, and the information their weighted covariances.

A term's totals are R + (1 − k/d) D, where D is over that time's events and R over its other rows at risk. So a column
has only two totals for each time, however many events are tied there.
"""

from typing import NamedTuple

import numpy as np

from estimators.core.cohort import Array

# Risks further apart than this, on the log scale, come only from a fit that is running away.
_WIDEST = 300.0
_BLOCK = 2**13  # rows whose weighted columns stay in the cache


class Split(NamedTuple):
    """(..., t) something at each time with events: for the other rows at risk, and for the rows with those events."""

    others: Array
    events: Array


def _latest_first(time: Array, event: Array) -> Array:
    if time.max(initial=0) < 2**15 and ((days := time.astype(np.uint16)) == time).all():
        # numpy sorts such short keys by counting, in a tenth of the time.
        return np.argsort(days << 1 | (event == 0), kind="stable")[::-1]
    # The bits of a number that is not negative sort as it does, and leave room for one more.
    return np.argsort(np.ascontiguousarray(time + 0.0).view(np.uint64) << np.uint64(1) | (event == 0))[::-1]


class RiskSets:
    """Rows from the latest time to the earliest, and at each time the events last.

    So the rows at risk at one of the t times with events are the first `at_risk`, of which the last `tied` have them.
    """

    def __init__(self, time: Array, event: Array) -> None:
        self.order = np.ascontiguousarray(_latest_first(time, event))
        self.events = np.flatnonzero((event != 0)[self.order])
        own = time[self.order[self.events]]
        self.firsts = np.flatnonzero(np.append(True, own[1:] != own[:-1])[: len(own)])  # of each time, among the events
        self.tied = np.diff(self.firsts, append=len(own))
        self.at_risk = self.events[self.firsts] + self.tied
        self.staying = (self.each_term(self.at_risk) - self.events) / self.each_term(self.tied)  # (m,) each 1 − k/d
        # Runs of rows: in turn those that join the risk set without an event, and those with one. Then the rest.
        self._starts = np.append(0, np.column_stack([self.at_risk - self.tied, self.at_risk]))
        self._lengths = np.diff(self._starts, append=len(time))

    def each_term(self, values: Array) -> Array:
        """(..., m) from (..., t)."""
        return np.repeat(values, self.tied, axis=-1)

    def each_time(self, values: Array) -> Array:
        """(..., t) the totals of (..., m) values over each time's terms."""
        return values if len(self.tied) == len(self.events) else np.add.reduceat(values, self.firsts, axis=-1)

    def totals(self, values: Array) -> Split:
        """Of (..., n) values."""
        runs = np.add.reduceat(values[..., : self._starts[-1]], self._starts[:-1], axis=-1) * (self._lengths[:-1] > 0)
        return Split(np.cumsum(runs, axis=-1)[..., ::2], runs[..., 1::2])

    def over_times(self, values: Split) -> Array:
        """(..., n) for each row, the total of the values that apply to it at the times when it is at risk."""
        runs = np.zeros((*values.others.shape[:-1], len(self._lengths)))
        runs[..., :-1:2] = np.cumsum(values.others[..., ::-1], axis=-1)[..., ::-1]
        runs[..., 1::2] = runs[..., 2::2] + values.events
        return np.repeat(runs, self._lengths, axis=-1)

    @property
    def failed(self) -> Array:
        """(m,) one minus the Kaplan-Meier estimate just before each event: a clock that depends on order alone."""
        surviving = np.cumprod((1 - self.tied / self.at_risk)[::-1])
        return self.each_term(1 - np.append(1.0, surviving)[:-1][::-1])

    def _weighted(self, values: Array, weights: Array | float) -> Array:
        """The totals of (..., m) values, under weights of the t times."""
        return np.asarray(
            values @ self.each_term(weights) if isinstance(weights, np.ndarray) else weights * values.sum(axis=-1)
        )

    def log_rank(self, arms: Array, weights: Array | float = 1.0) -> tuple[Array, Array]:
        """The events less those expected, and their hypergeometric covariance, for (q, n) indicators in this order.

        `weights` are of the t times.
        """
        at_risk = self.at_risk
        shares = np.cumsum(arms, axis=1).take(at_risk - 1, axis=1) / at_risk
        weighted = shares * (weights * self.tied * (at_risk - self.tied) / np.maximum(at_risk - 1, 1))
        excess = self._weighted(arms.take(self.events, axis=1), weights) - shares @ (weights * self.tied)
        return excess, np.diag(weighted.sum(axis=1)) - weighted @ shares.T


class PartialLikelihood:
    """At one set of coefficients. `columns` are (p, n), in the order of the risk sets, and centred."""

    def __init__(self, sets: RiskSets, columns: Array, coefficients: Array) -> None:
        self._sets, self._columns = sets, columns
        predictor = np.dot(coefficients, columns)
        predictor -= predictor.max(initial=0)
        self._predictor = np.maximum(predictor, -_WIDEST, out=predictor)
        self._risk = np.exp(self._predictor)
        risk = sets.totals(self._risk)
        by_column = [sets.totals(column * self._risk) for column in columns]
        # Each time's totals are taken as shares of its whole risk, so that no square of a tiny total is needed.
        self._whole = risk.others + risk.events
        self._totals = Split(*np.stack(by_column, axis=1) / self._whole)
        others, events = (sets.each_term(one / self._whole) for one in risk)
        self._inverse = 1 / (others + sets.staying * events)  # (m,) the whole risk over each term's

    @property
    def loss(self) -> float:
        logs = self._sets.tied @ np.log(self._whole) - np.log(self._inverse).sum()
        return float(logs - self._predictor[self._sets.events].sum())

    def weighted_loss(self, weights: Array) -> float:
        """Under weights of the m terms, which are equal at any one time."""
        logs = self._sets.each_term(np.log(self._whole)) - np.log(self._inverse)
        return float(weights @ (logs - self._predictor[self._sets.events]))

    def _shares(self, values: Array) -> Split:
        """The totals of (m,) values over each time's terms, each times the share that a row has in the term."""
        return Split(self._sets.each_time(values), self._sets.each_time(values * self._sets.staying))

    def _means(self, shares: Split) -> Array:
        """(p, t) the total of x̄ over each time's terms, given the `_shares` of their weights times `_inverse`."""
        return np.asarray(self._totals.others * shares.others + self._totals.events * shares.events)

    def _moments(self, scaled: Array) -> Split:
        """As `_means` under these (m,) weights, each times the share that a row has in the term."""
        sets, others = self._sets, scaled * self._inverse
        events = others * sets.staying
        once, twice = sets.each_time(events), sets.each_time(events * sets.staying)
        return Split(self._means(Split(sets.each_time(others), once)), self._means(Split(once, twice)))

    def _hazards(self, values: Split) -> Array:
        return self._sets.over_times(Split(values.others / self._whole, values.events / self._whole))

    def score(self, weights: Array | float = 1.0, first: int | None = None) -> Array:
        """Under further weights of the m terms, for the `first` columns or all."""
        rows = np.zeros(len(self._risk))
        rows[self._sets.events] = weights
        expected = self._means(self._shares(weights * self._inverse))[:first].sum(axis=1)
        return np.asarray(np.dot(self._columns[:first], rows) - expected)

    def information(self, weights: Array | float = 1.0, first: int | None = None) -> Array:
        """Its lines for the `first` columns, or all."""
        scaled = weights * self._inverse
        rows, moments = self._risk * self._hazards(self._shares(scaled)), self._moments(scaled)
        of_means = moments.others[:first] @ self._totals.others.T + moments.events[:first] @ self._totals.events.T
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(rows), _BLOCK))
        # `@` would hold the interpreter for so small a result, and other sites' threads would wait.
        products = (np.dot(self._columns[:first, at] * rows[at], self._columns[:, at].T) for at in blocks)
        return np.asarray(sum(products) - of_means)

    def residuals(self) -> Array:
        """(p, n) each row's part of the score, for the robust variance (Lin and Wei, 1989)."""
        sets, shares = self._sets, self._shares(self._inverse)
        found = self._hazards(self._moments(self._inverse)) - self._columns * self._hazards(shares)
        found *= self._risk
        found[:, sets.events] += self._columns[:, sets.events] - sets.each_term(self._means(shares) / sets.tied)
        return np.asarray(found)
