"""Fitting a model whose predictors are separate: a Newton search for each, side by side, on one statistic."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cohort import Array
from estimators.core.evidence import Evidence, Summand
from estimators.core.fitted import Numbers
from estimators.core.local import Local
from estimators.core.statistic import Sum
from estimators.core.tasks import Sums
from estimators.models.information import Information
from estimators.models.newton import Fit, FitError, Pace, Trial, newton
from estimators.models.scores import Scores, Step, revealing
from estimators.models.specification import Specification


class SeparateScores(Scores):
    """Its `Step` has a loss and a weight for each predictor, and (J, p, p) information."""

    @cached_property
    def _sent(self) -> Array:
        sent = self.model.places.reshape(self.model.shape) >= 0
        return np.asarray(sent[:, :, None] & sent[:, None] & np.tri(sent.shape[1], dtype=bool))

    @cached_property
    def sums(self) -> Sequence[Sum]:
        # A predictor's weight is the first entry of its information.
        size = self.model.predictors + self.model.size + int(self._sent.sum())
        return [revealing(self.model, "scores", size, self.model.sites)]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        loss, score, information, load = self.totals(Numbers(local, self.fitted, numbers), *self.jitter(local, numbers))
        values = np.concatenate([loss, self.model.collect(score), information[self._sent]])
        return {"scores": Summand(values, Evidence(weights=[load.share]))}

    def read(self, sums: Sums) -> Step:
        loss, score, lower = np.split(sums["scores"], np.cumsum([self.model.predictors, self.model.size]))
        information = np.zeros(self._sent.shape)
        information[self._sent] = information.transpose(0, 2, 1)[self._sent] = lower
        return Step(loss, information[:, 0, 0], score, information)  # type: ignore[arg-type]


def _diagonal(blocks: Sequence[Array]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


class _Blocks(Information):
    """The block-diagonal information of all predictors, from each one's fit."""

    def __init__(self, model: Specification, fits: Sequence[Fit], matrices: Array) -> None:
        self._model, self._fits, self._sent = model, fits, model.places.reshape(model.shape) >= 0
        self.kept, self._matrices = np.concatenate([fit.kept for fit in fits]), matrices.copy()
        for matrix, sent, fit in zip(self._matrices, self._sent, fits, strict=True):
            matrix[np.ix_(sent, sent)] += fit.penalty
        self._kept = model.spread(self.kept).reshape(model.shape) != 0

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return _diagonal([one[np.ix_(sent, sent)] for one, sent in zip(self._matrices, self._sent, strict=True)])

    def of_predictor(self, predictor: int | None) -> Information:
        assert predictor is not None
        return Information(self._matrices[predictor], self._kept[predictor])

    def renewed(self, matrix: Array, penalty: Any) -> Information:
        return _Blocks(self._model, self._fits, matrix)


def newton_each(model: Specification, null: Array, rows: int, pace: Pace) -> Generator[Trial, Step, Fit]:
    """As `newton`. A predictor that has no fit is in the result's `failed`, and the others go on."""
    places = [own[own >= 0] for own in model.places.reshape(model.shape)]
    sent, flagged = model.places.reshape(model.shape) >= 0, model.is_flagged(null)
    numbers, fits, failed = null.copy(), dict[int, Fit](), dict[int, FitError]()
    searches = {
        k: newton(model.single(k), null[own], rows, pace._replace(start=_start(pace, own, flagged[k])))
        for k, own in enumerate(places)
    }
    step, is_close, matrices = None, False, np.zeros((model.predictors, *[model.design.width] * 2))
    while True:
        closes = []
        for k in [k for k in searches if k not in fits]:
            try:
                trial = next(searches[k]) if step is None else searches[k].send(_part(step, k, places[k], sent[k]))
            except StopIteration as stop:
                fits[k], numbers[places[k]] = stop.value, stop.value.numbers
            except FitError as error:
                fits[k], failed[k] = Fit(null[places[k]], np.zeros(len(places[k]), dtype=bool), rows), error
                numbers[places[k]] = null[places[k]]
            else:
                numbers[places[k]] = trial.numbers
                closes.append(trial.is_close)
        if not closes:
            fit = _joined(model, [fits[k] for k in searches], numbers, matrices)
            return replace(fit, failed=failed, is_informed=is_close)
        is_close = all(closes)
        step = yield Trial(numbers.copy(), is_close)
        matrices = step.information


def _start(pace: Pace, places: Array, is_flagged: bool) -> Array | None:
    return None if pace.start is None or is_flagged else pace.start[places]


def _part(step: Step, predictor: int, places: Array, sent: Array) -> Step:
    loss, weight = (float(np.asarray(one)[predictor]) for one in step[:2])
    return Step(loss, weight, step.score[places], step.information[predictor][np.ix_(sent, sent)])


def _joined(model: Specification, fits: Sequence[Fit], numbers: Array, matrices: Array) -> Fit:
    information = _Blocks(model, fits, matrices)
    strengths = {
        f"{term} in the {model.single(k).title}": strength
        for k, fit in enumerate(fits)
        for term, strength in fit.strengths.items()
    }
    penalty = _diagonal([fit.penalty * np.ones((len(fit.kept),) * 2) for fit in fits]) if strengths else 0.0
    loss, steps, weight = sum(x.loss for x in fits), max(x.steps for x in fits), sum(x.weight for x in fits)
    return Fit(numbers, information.kept, fits[0].rows, loss, information, steps, strengths, penalty, weight)
