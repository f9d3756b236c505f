"""Fitting the hazard model: over several sites by Newton steps on their totals, or wholly within one site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from estimators.analyses.cox.model import ChiSquare, Closing, HazardModel, Ratios, lacks_events, score_test
from estimators.core.cells import table
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Evidence, Strain, Summand
from estimators.core.items import Item
from estimators.core.local import Local, jittered
from estimators.core.statistic import Products, Statistic, Sum
from estimators.core.tasks import Ask, Job, SitesRefused, Task
from estimators.models.newton import FitError
from estimators.models.scope import Scope

NO_EVENTS = "an arm has no events"
_DIVERGES = (
    "the fit diverges, as when a level of a covariate has no events. Merge rare levels, or simplify hazard_model"
)
_WITHHELD = "a site withheld the sums"
_FAULTS = (None, NO_EVENTS, _DIVERGES)


@dataclass(frozen=True)
class Hazards:
    """What one fit found. Without `ratios`, `fault` finishes "There is no hazard ratio, as"."""

    ratios: Ratios | None = None
    fault: str | None = None
    log_rank: ChiSquare = field(default=ChiSquare(0.0, 0.0))
    counts: Array | None = None  # (2, arms) rows and events
    coefficients: Array | None = None


def _lower(matrix: Array) -> Array:
    return matrix[np.tri(len(matrix), dtype=bool)]


def _symmetric(packed: Array, size: int) -> Array:
    matrix, lower = np.zeros((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = packed
    return matrix


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


class _Summed(Statistic):
    def __init__(self, model: HazardModel, step: str, sites: tuple[str, ...], item: Item | None) -> None:
        self.model, self.step, self.sites, self.item = model, step, sites, item

    def secret(self, local: Local) -> Array | None:
        return self.model.hiding(local, len(self.sites))

    def revealing(self, size: int) -> Sum:
        """A sum that holds the cross-products of the model's columns."""
        model, products = self.model, Products(self.model.design, lambda _: None, reweighted=True)

        def strain(cohort: Cohort) -> list[Strain]:
            return [Strain("coefficients", model.size, cohort.size)]

        own = products if model.covariates.terms else None
        return Sum("sums", size, self.sites, model.crossed, item=self.item, strain=strain, products=own)


class _Census(_Summed):
    what = "the patients and events in each arm, and the sums of the log-rank test"

    @cached_property
    def sums(self) -> Sequence[Sum]:
        count = self.model.contrasts
        return [Sum("sums", 3 * count + 2 + _triangle(count), self.sites, self.model.events, item=self.item)]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        counts, score, variance = self.model.census(local, self.secret(local))
        return {"sums": Summand(np.concatenate([counts.ravel(), score, _lower(variance)]))}

    def read(self, packed: Array) -> tuple[Array, ChiSquare]:
        count = self.model.contrasts
        counts, score, variance = np.split(packed, [2 * count + 2, 3 * count + 2])
        counts = np.rint(counts).reshape(2, -1)
        return counts, score_test(score, _symmetric(variance, count), counts[1].sum())


class _Scores(_Summed):
    """As for any model, the information that only guides a step is under secret weights."""

    what = "score and cross-products of the hazard model"
    once = False

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [self.revealing(1 + self.model.size + _triangle(self.model.size))]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        events, weights = len(self.model.risk_sets(local).events), 1.0
        if local.jitter:
            weights = jittered(events, local.jitter, local.private_seed(self.step, numbers.tobytes()))  # type: ignore[assignment]
        loss, score, information = self.model.step(local, numbers, weights, self.secret(local))
        values = np.concatenate([[loss], score, _lower(information)])
        # At zero, the loss is the logarithm of a product of numbers at risk, whose exact digits could be factored.
        return {"sums": Summand(values, Evidence(errors=np.sqrt(events) * (np.arange(len(values)) == 0)))}

    def read(self, packed: Array) -> tuple[float, Array, Array]:
        size = self.model.size
        return float(packed[0]), packed[1 : 1 + size], _symmetric(packed[1 + size :], size)


class _Closing(_Summed):
    what = "cross-products of the hazard model, for standard errors and the check of proportional hazards"

    @cached_property
    def _lengths(self) -> list[int]:
        size, count = self.model.size, self.model.contrasts
        return [_triangle(size), _triangle(size) * self.model.robust, count, count * size, _triangle(count)]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [self.revealing(sum(self._lengths))]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        found = self.model.closing(local, numbers, self.secret(local))
        matrices = [_lower(found.information), *[_lower(found.products)] * self.model.robust]
        trend = [found.trend, found.trend_with.ravel(), _lower(found.trend_alone)]
        return {"sums": Summand(np.concatenate([*matrices, *trend]))}

    def read(self, packed: Array) -> Closing:
        size, count = self.model.size, self.model.contrasts
        information, products, trend, beside, alone = np.split(packed, np.cumsum(self._lengths)[:-1])
        matrices = _symmetric(information, size), _symmetric(products if len(products) else information, size)
        return Closing(*matrices, trend, beside.reshape(count, size), _symmetric(alone, count))


class SharedFit:
    """One set of coefficients for several sites, each of which is a stratum. `job` gives `Hazards`."""

    def __init__(self, scope: Scope, model: HazardModel, step: str, sites: tuple[str, ...], item: Item | None) -> None:
        self._model, self._scales = model, scope.scales
        self._census = _Census(model, f"{step}/census", sites, item)
        self._scores = _Scores(model, f"{step}/scores", sites, item)
        self._closing = _Closing(model, f"{step}/spread", sites, item)
        self._scores.inputs = self._closing.inputs = model.size
        self.statistics: Sequence[Statistic] = [self._census, self._scores, self._closing]
        self.job: Job[Hazards] = Job(self._run)

    def _run(self) -> Task[Hazards]:
        census, _ = yield [Ask(self._census), self._scales]
        counts, log_rank = self._census.read(census["sums"])
        if lacks_events(counts):
            return Hazards(None, NO_EVENTS, log_rank, counts)
        events = float(counts[1].sum())
        steps, step = self._model.search(events), None
        try:
            while True:
                try:
                    coefficients = next(steps) if step is None else steps.send(step)
                except StopIteration as stop:
                    fit = stop.value
                    break
                [sums] = yield [Ask(self._scores, coefficients)]
                step = self._scores.read(sums["sums"])
            [sums] = yield [Ask(self._closing, fit.numbers)]
            ratios = self._model.ratios(fit, self._closing.read(sums["sums"]), events)
        except (FitError, np.linalg.LinAlgError):
            return Hazards(None, _DIVERGES, log_rank, counts)
        except SitesRefused:
            return Hazards(None, _WITHHELD, log_rank, counts)
        return Hazards(ratios, None, log_rank, counts, fit.numbers)


def _fit_alone(model: HazardModel, local: Local) -> Hazards:
    counts, score, variance = model.census(local)
    events = float(counts[1].sum())
    log_rank = score_test(score, variance, events)
    if lacks_events(counts):
        return Hazards(None, NO_EVENTS, log_rank, counts)
    steps = model.search(events)
    try:
        try:
            coefficients = next(steps)
            while True:
                coefficients = steps.send(model.step(local, coefficients))
        except StopIteration as stop:
            fit = stop.value
        return Hazards(model.ratios(fit, model.closing(local, fit.numbers), events), None, log_rank, counts)
    except (FitError, np.linalg.LinAlgError):
        return Hazards(None, _DIVERGES, log_rank, counts)


class OwnFits(Statistic):
    """Each site fits alone, and releases only the arms' coefficients and their covariance. `job` gives them by site.

    With `whole`, the one site is the whole study, and adds its tests and its counts by arm.
    """

    what = "the site's own hazard ratios, with their standard errors"

    def __init__(
        self, scope: Scope, model: HazardModel, step: str, sites: Sequence[str], item: Item | None, whole: bool = False
    ) -> None:
        self._model, self.step, self._sites, self._item, self._whole = model, step, sites, item, whole
        self._scales, count = scope.scales, model.contrasts
        self._lengths = [2, count, count, _triangle(count), *[2, 2, 2 * count + 2] * whole]
        self.what += ", its tests, and its patients and events in each arm" * whole
        self.statistics: Sequence[Statistic] = [self]
        self.job: Job[dict[str, Hazards]] = Job(self._run)

    @cached_property
    def sums(self) -> Sequence[Sum]:
        model, size = self._model, sum(self._lengths)
        # Rounded ratios over two lengths of follow-up do not subtract to anything, as counts do.
        cells = model.events if self._whole else table(model.study.treatment.column, model.outcome.column)
        novel = size - self._model.contrasts - 1
        return [Sum(site, size, (site,), cells, item=self._item, fragile=True, novel=novel) for site in self._sites]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        found, count = _fit_alone(self._model, local), self._model.contrasts
        ratios = found.ratios or Ratios(np.full(count, np.nan), np.zeros((count, count)), False, ChiSquare(0.0, 0.0))
        exists = np.isfinite(ratios.values)
        covariance = ratios.covariance * np.outer(exists, exists)
        se, status = np.sqrt(np.diag(covariance)), [_FAULTS.index(found.fault), ratios.few_events]
        values = [status, exists, np.nan_to_num(ratios.values), _lower(covariance)]
        errors = [[0, 0], 0 * se, se, _lower(np.outer(se, se))]
        if self._whole:
            values += [found.log_rank, ratios.proportional, np.ravel(found.counts)]  # type: ignore[arg-type]
            errors += [[1, 0], [1, 0], np.zeros(2 * count + 2)]
        return {local.site: Summand(np.concatenate(values), Evidence(errors=np.concatenate(errors)))}  # type: ignore[arg-type]

    def _read(self, packed: Array) -> Hazards:
        if np.isnan(packed).any():
            return Hazards(None, _WITHHELD)
        (fault, few), exists, values, covariance, *more = np.split(packed, np.cumsum(self._lengths)[:-1])
        log_rank, proportional = (ChiSquare(*map(float, one)) for one in (more[:2] or list(np.zeros((2, 2)))))
        ratios = Ratios(np.where(exists, values, np.nan), _symmetric(covariance, len(values)), bool(few), proportional)
        counts = more[2].reshape(2, -1) if more else None
        return Hazards(None if fault else ratios, _FAULTS[round(fault)], log_rank, counts)

    def _run(self) -> Task[dict[str, Hazards]]:
        yield [self._scales]
        [sums] = yield [Ask(self)]
        return {site: self._read(sums[site]) for site in self._sites}
