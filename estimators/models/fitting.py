"""Fitting a model: across sites by Newton steps on crowd totals, or in place, with no step leaving the site."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Evidence, Summand
from estimators.core.fitted import Numbers, ancestors, gathered, inputs_of, numbers_of
from estimators.core.local import Local
from estimators.core.passes import BLOCK_ROWS, mapped, totalled
from estimators.core.rows import Batch
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Sums, Task
from estimators.models.intercepts import OwnPart, Piece, intercept_shifts
from estimators.models.newton import Fit, FitError, Pace, newton, penalties_of
from estimators.models.opening import Opening
from estimators.models.scores import Census, Scores, own_census, revealing
from estimators.models.search import Search
from estimators.models.secant import Curvature, Gradient, small_step
from estimators.models.separate import SeparateScores, newton_each
from estimators.models.specification import Specification
from protocol.roster import CROWD


class Fitter:
    """The statistics and the jobs that fit one model, and what a site works out for itself."""

    def __init__(self, model: Specification, step: str, scales: Job[Any]) -> None:
        self.model, self._scales = model, scales
        self._parents = ancestors(model.upstream)
        self.census = Census(model, f"{step}/census")
        scores = SeparateScores if model.separate else Scores
        self.last_scores: Scores = scores(model, f"{step}/last-scores", last=True)
        self.scores: Scores = self.last_scores if model.linear else scores(model, f"{step}/scores", last=False)
        self._guide: Curvature | None = None
        if model.guides and not (model.linear or model.profiled or penalties_of(model).has_choice):
            self._guide = Curvature(model, f"{step}/first-information", model.guides)
            self.scores = Gradient(model, f"{step}/scores")
            self.last_scores = Curvature(model, f"{step}/last-information", model.sites)
        self.report = _InPlace(self, f"{step}/in-place")
        # Done once only a short step should be left, so that totals can travel with that step.
        self.nearly: Job[Search] = Job(self._approach)
        self.job: Job[Fit] = Job(self._report if model.in_place else self._finish)
        self._own_intercepts = 0
        # The information at the final coefficients rides along with the totals, which saves a Newton round.
        self.informed: Job[Fit] = Job(self._inform)

    @property
    def statistics(self) -> list[Statistic]:
        """Those that the model always needs. One that stays at its site needs none."""
        if self.model.in_place:
            return [self.report] * self.model.exported
        return list(dict.fromkeys([self.census, *filter(None, [self._guide]), self.scores, self.last_scores]))

    def _report(self) -> Task[Fit]:
        upstream = yield from gathered(self._parents, self._scales)
        [sums] = yield [Ask(self.report, upstream)]
        return self.report.read(sums)

    def _approach(self) -> Task[Search]:
        model, counted_at = self.model, np.empty(0)
        if self.census.fitted:
            counted_at = yield from gathered(self.census.fitted, self._scales)
        # The census needs no scales, so it travels with the request for them.
        counting, awaited = Ask(self.census, counted_at), [item.job for item in self._parents if item.awaited]
        census, scales, *_ = yield [counting, self._scales, *awaited]
        rows, self._own_intercepts, null = self.census.read(census)
        if self._guide:
            pace = Pace(small=small_step)
        else:
            pace = Pace(self.census.start(census, scales), early=counting.rounded and len(model.sites) >= CROWD)
        steps = (newton_each if model.separate else newton)(model, null, rows, pace)
        search = Search(steps, numbers_of(self._parents), self.scores, self.last_scores, self._guide)
        while search.fit is None and not search.trial.is_close:
            yield from search.step()
        return search

    def _finish(self) -> Task[Fit]:
        search: Search
        [search] = yield [self.nearly]
        while search.fit is None:
            yield from search.step()
        return replace(search.fit, own_intercepts=self._own_intercepts)

    def _inform(self) -> Task[Fit]:
        fit: Fit
        [fit] = yield [self.job]
        if self.model.linear or not fit.steps or fit.is_informed:
            return fit
        [sums] = yield [Ask(self.last_scores, numbers_of(self.last_scores.fitted))]
        return fit.informed(self.last_scores.read(sums).information)

    def _remembered(self, given: Numbers, what: str, compute: Any) -> Any:
        """The result at the latest numbers, which several statistics of a study ask for in turn."""
        numbers = b"".join(given.sent[item].tobytes() for item in (*self._parents, *[self.model] * self.model.profiled))
        kept = given.local.kept
        if kept.get((self, what), (None,))[0] != numbers:
            kept[self, what] = numbers, compute(given)
        return kept[self, what][1]

    def _with(self, given: Numbers, numbers: Array) -> Numbers:
        trial = Numbers(given.local)
        trial.sent = given.sent
        trial[self.model] = numbers
        return trial

    def fit_in_place(self, given: Numbers) -> Fit:
        """The fit on this site's rows alone. Its information is that of the last step."""
        fit: Fit = self._remembered(given, "fit", self._fit_alone)
        return fit

    def _fit_alone(self, given: Numbers) -> Fit:
        model, (rows, null) = self.model, self.model.start(own_census(self.model, given))
        opening, start = Opening.of(model) if given.local.cohort.size > BLOCK_ROWS else None, None
        if opening:
            start = opening.start(opening.at_site(given, raw=False), None, null, rows)
        steps, step = newton(model, null, rows, Pace(start)), None
        while True:
            try:
                numbers, _ = next(steps) if step is None else steps.send(step)
            except StopIteration as stop:
                fit: Fit = stop.value
                return fit
            step, _ = self.scores.at(self._with(given, numbers))

    def informed_in_place(self, given: Numbers) -> Fit:
        """The same with the information at the final coefficients."""
        fit: Fit = self._remembered(given, "informed", self._inform_alone)
        return fit

    def _inform_alone(self, given: Numbers) -> Fit:
        fit = self.fit_in_place(given)
        if self.model.linear or not fit.steps:
            return fit
        return fit.informed(self.scores.at(self._with(given, fit.numbers))[0].information)

    def with_own_intercepts(self, given: Numbers) -> Array:
        """The local numbers of a profiled model, at the shared slopes of the request."""
        return np.asarray(self._remembered(given, "intercepts", self._solve_intercepts))

    def _solve_intercepts(self, given: Numbers) -> Array:
        model, count = self.model, len(self.model.places)

        def piece(batch: Batch) -> Piece:
            state = batch.state(model)
            return state.likelihood(), state.predictor.T[None], 1.0

        rows, numbers = model.start(own_census(model, given))
        numbers[:count] += model.spread(given.sent[model])
        if rows and count:
            pieces = list(mapped(self._with(given, numbers), piece, keep=not model.linear, arm=model.arm))
            numbers[: count : model.design.width] += intercept_shifts(pieces, model.linear)[0]
        return numbers

    def own_information(self, given: Numbers) -> Array:
        """(size,) the site's information on each shared slope of a profiled model."""

        def diagonal(at: Numbers) -> Array:
            own = self.own_part(at)
            return np.abs(np.diag(own.sent(own.sent(self.scores.at(at)[0].information).T)))

        return np.asarray(self._remembered(given, "own information", diagonal))

    def own_part(self, given: Numbers) -> OwnPart:
        """At a site that owns some of the coefficients."""
        part: OwnPart = self._remembered(given, "own part", self._own_part)
        return part

    def _own_part(self, given: Numbers) -> OwnPart:
        if self.model.profiled:
            [rows] = totalled(given, lambda batch: [batch.state(self.model).of_intercepts()], arm=self.model.arm)
            return OwnPart.of_intercepts(self.model, rows)
        information = self.informed_in_place(given).information
        assert information is not None
        return OwnPart(self.model, information.solve(np.eye(self.model.size)))


class _InPlace(Statistic):
    """Whether a one-site model could be fitted, and its coefficients if another site needs them."""

    def __init__(self, fitter: Fitter, step: str) -> None:
        self._fitter, self.model, self.step = fitter, fitter.model, step
        self._parents = ancestors(self.model.upstream)
        self.inputs = inputs_of(self._parents)
        told = "the coefficients of" if self.model.exported else "whether the site could fit"
        self.what = f"{told} the {self.model.title}, fitted at the site"

    @cached_property
    def sums(self) -> Sequence[Sum]:
        model = self.model
        rows = table(*([] if model.arm is None else [model.study.treatment.column])).inside(model.within)
        # The rest of the status says only which columns are constant.
        status = Sum("status", 3 + model.size, model.sites, rows, item=model.item, novel=1)
        return [status, self._coefficients()] if model.exported else [status]

    def _coefficients(self) -> Sum:
        """They mix all the cross-products. With a number among the columns, no two-way count can be read off them."""
        model = self.model
        whole = revealing(model, "coefficients", model.inputs, model.sites)
        if model.design.formula.categorical_only or model.within or whole.products is None:
            return whole
        return replace(whole, cells=model.cells(crossed=False), products=replace(whole.products, counted=whole.cells))

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        model, given = self.model, Numbers(local, self._parents, numbers)
        try:
            fit = self._fitter.fit_in_place(given)
        except FitError as error:
            status = np.concatenate([[1 + error.separated, error.position, 0], np.zeros(model.size)])
            return {"status": Summand(status), "coefficients": Summand(np.zeros(model.inputs))}
        weighted = model.exported and model.weight is not None
        evidence = Evidence(weights=[self._fitter.scores.at(given)[1].share] if weighted else ())
        status = np.concatenate([[0, 0, fit.rows], fit.kept])
        return {"status": Summand(status), "coefficients": Summand(fit.numbers, evidence)}

    def read(self, sums: Sums) -> Fit:
        state, position, rows, *kept = sums["status"]
        if state:
            raise FitError(self.model, state == 2, int(position))
        return Fit(sums.get("coefficients", np.empty(0)), np.array(kept) != 0, int(rows))
