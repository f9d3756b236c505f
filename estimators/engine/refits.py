"""The working models in every replicate. All replicates travel together, so they cost rounds only once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from estimators.core.cells import Slice
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Strain, Summand
from estimators.core.fitted import Fitted, ancestors, inputs_of, numbers_of
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Task
from estimators.engine.quasi_newton import Refits, refit
from estimators.engine.replay import Draws, Replay, travelling
from estimators.engine.survey import check_design
from estimators.models.crossfit import Export
from estimators.models.model import Model
from estimators.models.scope import Scope


def replicate_strain(cohort: Cohort, within: Slice | None, totals: int) -> Iterator[Strain]:
    """On each arm of a slice, and of the rest, whose totals are the whole less the slice."""
    arms = np.zeros(cohort.size, dtype=int) if cohort.arm is None else cohort.arm
    inside = np.ones(cohort.size, dtype=bool) if within is None else within.select(cohort)
    for rows in (inside, ~inside):
        yield from (Strain("replicates", totals, int(size)) for size in np.bincount(arms[rows]))


def replicated(one: Sum, label: str, count: int, width: int, totals: int = 0, **more: object) -> Sum:
    """`width` numbers in each of `count` replicates, of which `totals` tell one arm's rows apart.

    The weights are secret, so the replicates say little more than the numbers and their covariance do.
    """

    def strain(cohort: Cohort) -> Iterator[Strain]:
        yield from one.strain(cohort) if one.strain else ()
        yield from replicate_strain(cohort, one.cells.within, totals)

    novel = width * (width + 3) // 2
    return replace(one, label=label, size=count * width, novel=min(novel, count * width), strain=strain, **more)  # type: ignore[arg-type]


class Replicated(Statistic):
    """Its numbers are the whole sample's for everything in `fitted`, then the replicates of those that travel."""

    def __init__(self, scope: Scope, draws: Draws, fitted: Sequence[Fitted], step: str) -> None:
        self.study, self.draws, self.fitted, self.step = scope.study, draws, fitted, step
        self.inputs = inputs_of(fitted) + draws.count * sum(travelling(fitted).values())

    def check(self, cohort: Cohort) -> None:
        check_design(cohort, self.study.sites[cohort.site].survey)

    def replay(self, local: Local, numbers: Array) -> Replay:
        return Replay(self.study, self.draws, local, self.fitted, numbers)

    def pack(self, refits: Mapping[Fitted, Refits]) -> Array:
        """Once everything is fitted. Zeros stand in for a model that could not be."""
        sizes = travelling(self.fitted).items()
        varied = [refits[x].values.ravel() if x in refits else np.zeros(self.draws.count * size) for x, size in sizes]
        return np.concatenate([numbers_of(self.fitted), *varied])


class _Scores(Replicated):
    once = False

    def __init__(self, scope: Scope, draws: Draws, model: Model, step: str) -> None:
        super().__init__(scope, draws, ancestors([model]), f"{step}/replicates")
        self._model, self.what = model, f"the score of the {model.title} in each {draws.scheme} replicate"

    @cached_property
    def sums(self) -> Sequence[Sum]:
        [whole] = self._model.fitter.scores.sums
        return [replicated(whole, "scores", self.draws.count, self._model.size)] * bool(self._model.size)

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        return {"scores": Summand(self._model.collect(self.replay(local, numbers).scores(self._model)))}

    def run(self, upstream: Mapping[Fitted, Refits]) -> Task[Refits]:
        model, count = self._model, self.draws.count
        steps, scores = refit(model, model.job.result, count), None
        while True:
            try:
                values = next(steps) if scores is None else steps.send(scores)
            except StopIteration as stop:
                return stop.value
            [sums] = yield [Ask(self, self.pack({**upstream, model: Refits(values, np.zeros(count, dtype=bool))}))]
            scores = sums["scores"].reshape(count, -1)


class _SiteRefits(Replicated):
    """A model or learner that one site refits by itself, and whose replicates another site needs."""

    def __init__(self, scope: Scope, draws: Draws, item: Model | Export, step: str) -> None:
        super().__init__(scope, draws, ancestors(item.upstream), f"{step}/replicates")
        self._item = item
        title = item.title if isinstance(item, Model) else item.fit.recipe.title
        self.what = f"the {title}, refitted at the site in each {draws.scheme} replicate"
        self.holds_trees = isinstance(item, Export) and item.fit.holds_trees

    @cached_property
    def sums(self) -> Sequence[Sum]:
        item, count = self._item, self.draws.count
        if isinstance(item, Model):
            return [replicated(item.fitter.report.sums[-1], "refits", count, item.size, item.size)]
        whole = item.fit.sums[0]
        return [replace(replicated(whole, "refits", count, whole.counted), size=count * item.inputs)]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        item, replay = self._item, self.replay(local, numbers)
        if isinstance(item, Model):
            return {"refits": Summand(replay.varied(item))}
        return {"refits": Summand([item.fit.compute(one, np.empty(0))["learner"].values for one in replay.locals()])}

    def run(self, upstream: Mapping[Fitted, Refits]) -> Task[Refits]:
        count = self.draws.count
        [sums] = yield [Ask(self, self.pack(upstream))]
        # The site reports its own failures along with the totals.
        return Refits(sums["refits"].reshape(count, -1), np.zeros(count, dtype=bool))


def refit_jobs(scope: Scope, draws: Draws, fitted: Sequence[Fitted]) -> dict[Fitted, Job[Refits]]:
    """Register the refits of the models and learners in `fitted` that travel. It lists each after its upstream."""
    jobs: dict[Fitted, Job[Refits]] = {}

    def make(item: Model | Export, step: str) -> tuple[Statistic, Job[Refits]]:
        statistic: _Scores | _SiteRefits
        if isinstance(item, Model) and not item.in_place:
            statistic = _Scores(scope, draws, item, step)
        else:
            statistic = _SiteRefits(scope, draws, item, step)

        def run() -> Task[Refits]:
            yield [scope.scales, *(one.job for one in ancestors([item]) if one.awaited)]
            parents = [up for up in ancestors(item.upstream) if up in jobs]
            upstream = yield [jobs[up] for up in parents]
            return (yield from statistic.run(dict(zip(parents, upstream, strict=True))))

        return statistic, Job(run)

    for item in travelling(fitted):
        assert isinstance(item, Model | Export)
        statistic, jobs[item] = scope.shared((item, draws), partial(make, item))
        scope.add(statistic)
    return jobs
