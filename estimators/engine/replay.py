"""A site's rows in each replicate of a bootstrap or jackknife, with that replicate's coefficients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.core.cohort import Array
from estimators.core.fitted import Fitted, Numbers, ancestors, inputs_of
from estimators.core.local import Local
from estimators.core.passes import batches
from estimators.core.rows import Batch
from estimators.engine.quasi_newton import Refits, refit
from estimators.engine.replicates import Resampler, Scheme
from estimators.models.crossfit import Export, Learner
from estimators.models.intercepts import intercept_shifts
from estimators.models.model import Model
from protocol.plan.study import Study

_CELLS_PER_PASS = 1_000_000


@dataclass(frozen=True)
class Draws:
    """Which replicates. Analyses that ask for the same ones share them, and share their refits."""

    scheme: Scheme
    count: int
    halves: bool = False


def travelling(fitted: Sequence[Fitted]) -> dict[Fitted, int]:
    """Those whose replicates a request holds, with how many numbers each replicate takes."""
    return {
        item: item.size if isinstance(item, Model) else item.inputs
        for item in fitted
        if isinstance(item, Export) or (isinstance(item, Model) and item.travels)
    }


class _Replicate(Numbers):
    def __init__(self, replay: "Replay", local: Local, number: int) -> None:
        super().__init__(local)
        self._replay, self._number = replay, number

    def __missing__(self, item: Fitted) -> Array:
        whole, varied = self._replay.whole[item], self._replay.varied(item)
        self[item] = whole if varied is None else np.concatenate([varied[self._number], whole[varied.shape[1] :]])
        return self[item]


class Replay:
    """`numbers` are the whole sample's for everything in `fitted`, then the replicates of those that travel."""

    def __init__(self, study: Study, draws: Draws, local: Local, fitted: Sequence[Fitted], numbers: Array) -> None:
        self.local, self.draws = local, draws
        survey = study.sites[local.site].survey
        seed, lone = local.private_seed(draws.scheme), survey.lone_cluster if survey else "fail"
        self._resampler = Resampler(local.cohort, draws.scheme, seed, local.min_cell, lone, draws.halves)
        self.whole = Numbers(local, fitted, numbers)
        self.failed = np.zeros(draws.count, dtype=bool)  # where a model fitted at this site did not converge
        self._varied: dict[Fitted, Array | None] = {}
        self._sent, start = {}, inputs_of(fitted)
        for item, size in travelling(fitted).items():
            self._sent[item] = numbers[start : start + draws.count * size].reshape(draws.count, size)
            start += draws.count * size

    def varied(self, item: Fitted) -> Array | None:
        """(B, P) the item's local numbers in each replicate, or None if they are those of the whole sample."""
        if item not in self._varied:
            if not isinstance(item, Model):
                self._varied[item] = self._sent.get(item)
            elif not item.owned_at(self.local.site):
                self._varied[item] = item.spread(self._sent[item])
            else:
                self._varied[item] = self._with_own_intercepts(item) if item.profiled else self._refit_own(item)
        return self._varied[item]

    def _with_own_intercepts(self, model: Model) -> Array:
        coefficients, width = model.spread(self._sent[model]), model.design.width
        coefficients[:, ::width] = self.whole[model][: len(model.places) : width]
        for span, weights in self._batches() if len(model.places) else ():
            pieces = [
                (
                    batch.state(model).likelihood(),
                    _predictors(model, batch, coefficients[span]),
                    weights[:, None, batch.start : batch.start + batch.size],
                )
                for batch in batches(self.whole)
            ]
            coefficients[span, ::width] += intercept_shifts(pieces, model.linear)
        return coefficients

    def _refit_own(self, model: Model) -> Array:
        """A model that is fitted in place rests only on this site's other fits."""
        fit = model.fitter.informed_in_place(self.whole)
        key, steps = (model, self.draws, fit.numbers.tobytes()), refit(model, fit, self.draws.count)
        scores = None
        while key not in self.local.kept:
            try:
                self._varied[model] = next(steps) if scores is None else steps.send(scores)
            except StopIteration as stop:
                self.local.kept[key] = stop.value
            else:
                scores = self.scores(model)
        refits: Refits = self.local.kept[key]
        self.failed |= refits.failed
        return refits.values

    def blocks(self) -> Iterator[tuple[Batch, range, Array]]:
        """A block of rows under the whole sample's numbers, some replicates, and all the site's weights in those."""
        for span, weights in self._batches():
            for batch in batches(self.whole):
                yield batch, range(span.start, span.stop), weights

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        if self.local.cohort.size * self.draws.count > _CELLS_PER_PASS:
            return self._resampler.batches(self.draws.count)
        if self.draws not in self.local.kept:
            self.local.kept[self.draws] = list(self._resampler.batches(self.draws.count))
        return iter(self.local.kept[self.draws])

    def locals(self) -> Iterator[Local]:
        for span, weights in self._batches():
            yield from map(self._local_in, range(span.start, span.stop), weights)

    def _local_in(self, replicate: int, weights: Array) -> Local:
        return replace(self.local, replicate=weights, kept=self.local.kept.setdefault((self.draws, replicate), {}))

    def batch_in(self, batch: Batch, replicate: int, weights: Array) -> Batch:
        """The block as one replicate predicts it."""
        return batch.at(_Replicate(self, self._local_in(replicate, weights), replicate))

    def scores(self, model: Model) -> Array:
        """(B, J p): this site's part of the model's score in each replicate."""
        coefficients = self.varied(model)
        assert coefficients is not None
        scores = np.zeros_like(coefficients)
        chained = any(isinstance(up, Model | Learner) for up in ancestors(model.upstream))
        # As many replicates at a time as keep a block's predictions small.
        step = 1 if chained else max(1, 200 // max(model.predictors, 1))
        for whole, replicates, weights in self.blocks():
            for first in range(0, len(replicates), step):
                some, own = replicates[first : first + step], weights[first : first + step]
                batch = self.batch_in(whole, some.start, own[0]) if chained else whole
                state, span = batch.state(model), slice(some.start, some.stop)
                likelihood = state.likelihood()
                residuals = likelihood.residuals(likelihood.means(_predictors(model, batch, coefficients[span])))
                residuals = residuals * own[:, None, batch.start : batch.start + batch.size]
                scores[span] += (residuals.reshape(-1, batch.size) @ state.columns).reshape(len(some), -1)
        return scores


def _predictors(model: Model, batch: Batch, coefficients: Array) -> Array:
    """(b, J, n)"""
    flat = coefficients.reshape(-1, model.design.width) @ batch.columns(model.design).T
    predictors, offset = flat.reshape(len(coefficients), model.predictors, batch.size), model.offset(batch)
    return np.asarray(predictors if offset is None else predictors + offset)
