"""Searching the steps of a model with site intercepts for the small counts of its response that sites withhold.

Which rows have the response drops out of a step's information, of its loss plus slopes times score, and of a level's
score but for a whole number. Those depend only on each site's count and on covariates in its baseline table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.reconstruction.capture import Capture, Message
from benchmarks.reconstruction.counts import Found, log_prior, sure_counts
from benchmarks.reconstruction.trials import Trial
from benchmarks.reconstruction.views import UnexplainedError, sent_share
from estimators.core.cohort import Array, Cohort
from estimators.models.scores import Census, Scores

SMALL_SITES = ("s0", "s1", "s2")
_DRAWS, _GUESS, _MOST = 16, 3, 9
# Of the squared miss of the true counts, for each number compared.
_UNEXPLAINED = 30.0


@dataclass(frozen=True)
class RareResponse(Trial):
    """Three small sites at which the response of the model in `role` is rare, and three large ones.

    This is the worst case: no covariate has any effect, and nobody is censored before the end of follow-up.
    """

    sizes: Sequence[int] = (61, 75, 88, 300, 320, 340)
    role: str = "outcome"
    as_number: bool = False  # whether the plan calls sex continuous

    def plan(self) -> dict[str, Any]:
        plan = super().plan()
        plan["covariates"] |= {"sex": "continuous"} if self.as_number else {}
        plan["outcome"] |= {"when_missing": "weight"} if self.role == "missing" else {}
        plan["outcome"] |= {"times": [365], "quantities": ["risk"]} if self.outcome == "time_to_event" else {}
        return plan

    def _table(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        table = super()._table(rng, size).assign(y=rng.integers(2, size=size))
        chance = 0.2 if size > 100 else 0.04 if self.role == "treatment" else 0.07
        # With fewer, a large site would have a rare highest count, and withhold its line too.
        chance = 0.6 if size > 100 and self.outcome == "count" else chance
        rare = rng.poisson(chance, size) if self.outcome == "count" else (rng.random(size) < chance).astype(int)
        if self.role == "missing":
            return table.assign(y=table["y"].mask(rare > 0))
        if self.role == "treatment":
            return table.assign(arm=rare)
        return table.assign(y=rare, days=np.where(rare, rng.uniform(1, 364, size), 400))


def withheld_responses(capture: Capture, role: str) -> Found:
    """From the opening, the first step and the last of each such model over all sites, searched jointly.

    The search is told the large sites' counts, the small sites' total, and every site's baseline table.
    """
    steps: dict[Any, list[Message]] = {}
    for message in capture.messages:
        one = message.statistic
        is_step = isinstance(one, Scores) or (isinstance(one, Census) and one.opening)
        model: Any = getattr(one, "model", None)
        if is_step and model.profiled and model.role == role and len(model.sites) == len(capture.cohorts):
            steps.setdefault(model, []).append(message)
    rng = np.random.default_rng(0)
    found = [_Search(capture, [*heard[:-1][:2], heard[-1]], role, rng).run() for heard in steps.values()]
    return Found(*np.sum([(0, 0), *found], axis=0).tolist())


class _Search:
    def __init__(self, capture: Capture, messages: Sequence[Message], role: str, rng: np.random.Generator) -> None:
        self._capture, self._messages, self._role, self._rng = capture, messages, role, rng
        self._model = messages[0].statistic.model  # type: ignore[attr-defined]
        self._sex = next(place for place, name in enumerate(self._model.design.names[1:]) if "sex" in name)

    def run(self) -> Found:
        cohorts = self._capture.cohorts
        opened, whole = self._invariants([one.totals[one.statistic.sums[-1].label] for one in self._messages])

        def wrapped(misses: Array) -> Array:
            return np.where(whole, (misses + 0.5) % 1 - 0.5, misses)

        # What the sites would send under other secrets, with other rows, and with one guess at the small counts.
        miss, spread = opened, np.diag((1e-8 * (np.abs(opened) + 1)) ** 2)
        for site, true in cohorts.items():
            cohort = self._with_count(true, _GUESS) if site in SMALL_SITES else true
            draws = np.array([self._share(self._alike(cohort), self._rng.bytes(8)) for _ in range(_DRAWS)])
            draws = draws[0] + wrapped(draws - draws[0])
            miss, spread = miss - draws.mean(axis=0), spread + np.cov(draws, rowvar=False) * (1 + 1 / _DRAWS)
        # A fraction that is spread over most of its range says nothing.
        used = ~whole | (np.diag(spread) < 0.04)
        spread = (spread + 1e-10 * np.diag(np.diag(spread)))[np.ix_(used, used)]
        small = [self._alike(cohorts[site]) for site in SMALL_SITES]
        truth = np.array([round(self._response(one)[self._rows(one)].sum()) for one in small])
        counts = range(max(_MOST, truth.max()) + 1)
        tables = np.array([one for one in product(counts, repeat=len(small)) if sum(one) == truth.sum()])
        for cohort, tried in zip(small, tables.T, strict=True):
            shares = np.array([self._share(self._with_count(cohort, count)) for count in counts])
            miss = miss - (shares[tried] - shares[_GUESS])
        squares = np.square(np.linalg.solve(np.linalg.cholesky(spread), wrapped(miss)[:, used].T)).sum(axis=0)
        if squares[(tables == truth).all(axis=1)] > _UNEXPLAINED * used.sum():
            raise UnexplainedError(f"the true counts do not give the steps of the {self._model.title}")
        sizes = np.array([len(self._rows(one)) for one in small])
        return sure_counts(tables, log_prior(tables, sizes) - squares / 2, truth)

    def _share(self, cohort: Cohort, secret: bytes = b"") -> Array:
        return self._invariants(sent_share(self._capture, self._messages, cohort, secret))[0]

    def _invariants(self, sums: Sequence[Array]) -> tuple[Array, Array]:
        """The numbers that do not depend on who has the response, and which of them are known only as fractions."""
        each = [list(self._of_step(message, one)) for message, one in zip(self._messages, sums, strict=True)]
        return np.concatenate(each), np.concatenate([np.arange(len(one)) == 0 for one in each])

    def _of_step(self, message: Message, packed: Array) -> Iterator[float]:
        size = self._model.size
        if not isinstance(message.statistic, Scores):
            diagonal = np.equal(*np.tril_indices(size))
            yield from (packed[1 + self._sex], packed[0], *packed[1 + size :][: len(diagonal)][diagonal])
            return
        step, slopes = message.statistic.read({"scores": packed}), message.numbers[:size]
        scales = self._capture.catalogue.strand_of(message.statistic).own_part(message.scales)
        yield step.score[self._sex] / np.diag(self._model.design.scaling(scales))[1 + self._sex]
        yield step.loss + slopes @ step.score + slopes @ step.information @ slopes / 2
        yield from (step.weight, *np.diag(step.information))

    def _rows(self, cohort: Cohort) -> Array:
        return np.arange(cohort.size) if self._model.arm is None else np.flatnonzero(cohort.arm == self._model.arm)

    def _response(self, cohort: Cohort) -> Array:
        if self._role == "treatment":
            return np.asarray(cohort.arm)
        values = self._model.outcome.values(cohort)
        return np.asarray(np.isnan(values) if self._role == "missing" else values)

    def _with_count(self, cohort: Cohort, count: int) -> Cohort:
        marks = np.isin(np.arange(cohort.size), self._rows(cohort)[:count])
        if self._role == "treatment":
            return replace(cohort, arm=marks.astype(int))
        values = np.where(marks, np.nan, 0.0) if self._role == "missing" else marks.astype(float)
        time = None if cohort.time is None else np.where(marks, 1.0, cohort.time.max())
        return replace(cohort, time=time, outcome=values, outcomes=dict.fromkeys(cohort.outcomes, values))

    def _alike(self, cohort: Cohort) -> Cohort:
        """With other values of the continuous covariates, which have the same means and standard deviations."""
        rows, covariates = self._rows(cohort), dict(cohort.covariates)
        for name in sorted(covariates.keys() - {"sex"}):
            column, draws = covariates[name].astype(float), self._rng.normal(size=len(rows))
            column[rows] = column[rows].mean() + column[rows].std() * (draws - draws.mean()) / draws.std()
            covariates[name] = column
        return replace(cohort, covariates=covariates)
