"""Newton's steps across sites, one round at a time."""

from collections.abc import Generator

import numpy as np

from estimators.core.cohort import Array
from estimators.core.tasks import Ask, SitesRefused, Task
from estimators.models.newton import Fit, Trial, runaway
from estimators.models.scores import Scores, Step
from estimators.models.secant import Curvature, Secant
from protocol.errors import AnalysisError


class Search:
    """`trial` is where the next sums are wanted, until there is a `fit`.

    With a `guide`, that information matrix is asked for once, and `scores` holds none.
    """

    def __init__(
        self, steps: Generator[Trial, Step, Fit], upstream: Array, scores: Scores, last: Scores, guide: Curvature | None
    ) -> None:
        self._steps, self._upstream, self._scores, self._last, self._guide = steps, upstream, scores, last, guide
        self._model = scores.model
        self._first: tuple[Array, Array] | None = None  # the numbers of the guide, and its matrix
        self._secant: Secant | None = None
        self._has_moved = False
        self.fit: Fit | None = None
        self._send(None)

    def _send(self, step: Step | None) -> None:
        try:
            self.trial = next(self._steps) if step is None else self._steps.send(step)
        except StopIteration as stop:
            self.fit = stop.value

    def step(self) -> Task[None]:
        numbers, scores = self.trial.numbers, self._last if self.trial.is_close else self._scores
        asked = [scores, *([self._guide] if self._guide and not self._has_moved else [])]
        try:
            sums, *guide = yield [Ask(one, np.concatenate([numbers, self._upstream])) for one in asked]
        except SitesRefused as refusal:
            if self._has_moved and set(refusal.rules.values()) == {"overflow"}:
                raise AnalysisError(f"{runaway(self._model, numbers)} {refusal}") from None
            raise
        self._has_moved = True
        if guide:
            self._first = numbers, asked[1].read(guide[0]).information
        # A search that starts again, under a penalty, forgets the last one.
        if self._first and numbers is self._first[0]:
            self._secant = Secant(self._model, self._first[1])
        self._send(self._secant.step(numbers, sums) if self._secant else scores.read(sums))
