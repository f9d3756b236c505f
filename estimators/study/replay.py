"""Conducting a study again from its replies, to see whether a request is the one that they lead to.

A site does this with every request, and then computes at its own numbers. So the tolerances here give a coordinator
nothing to steer by: they only decide when the parties have drifted too far apart for the results to be trusted.

Processors differ in their last digits. An ill-conditioned fit magnifies that, and a decision on a knife's edge (has the
fit converged, is the step halved, the column dropped, this penalty better) can fall either way. Where the plain replay
disagrees, it is therefore repeated with the totals shaken in their last bits. That shows how much of each number is
rounding, and finds the other side of any such decision, without knowing where in the study it is made.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.core.cohort import Array
from estimators.study.loop import Conducted, conduct
from estimators.study.questions import Question, Replies
from protocol import messages
from protocol import wire_pb2 as wire
from protocol.errors import FederationError, Refused
from protocol.plan.study import Study
from protocol.version import WIRE_VERSION

# Rounding is this share of a number, plus this share of the largest number that comes with it, plus this much.
OF_ITSELF, OF_LARGEST, FLOOR = 1e-8, 1e-11, 1e-14
# Or it is this many times the change that shaking makes. A change over this share of the largest is another branch.
_MARGIN, _OTHER_BRANCH = 100, 1e-4
# How far the totals move in each further replay, in units of their last place.
_SHAKINGS = (4,) * 8 + (64,) * 16


class _Shake(NamedTuple):
    seed: int
    ulps: int


def pack_question(study: Study, number: int, question: Question) -> wire.Request:
    """The request of a round, without the proof of the round before."""
    return wire.Request(
        version=WIRE_VERSION,
        plan_digest=study.digest,
        round=number,
        roster=question.catalogue.packed_roster,
        scales=messages.pack_numbers(question.scales),
        asks=[wire.Ask(step=one.step, numbers=messages.pack_numbers(at)) for one, at in question.asks.items()],
        screening=question.screening,
    )


def _shaken(replies: Replies, shake: _Shake | None) -> Replies:
    """A copy, as a task may write into its sums. Whole numbers are counts and flags, which no processor changes."""
    rng = np.random.default_rng(shake.seed) if shake else None

    def moved(total: Array) -> Array:
        if shake is None or rng is None:
            return total.copy()
        change = np.spacing(total) * rng.integers(-shake.ulps, shake.ulps + 1, total.shape)
        return np.where(total == np.rint(total), total, total + change)

    totals = {step: {label: moved(one) for label, one in sums.items()} for step, sums in replies.totals.items()}
    return replace(replies, totals=totals)


class _Run:
    """One pass through the study."""

    def __init__(self, study: Study) -> None:
        self._steps = conduct(study)
        self.shakes: list[_Shake | None] = []
        self.now: Question | Conducted | None  # None once it has failed
        self._send(None)

    def _send(self, replies: Replies | None) -> None:
        self.now = None
        try:
            self.now = next(self._steps) if replies is None else self._steps.send(replies)
        except StopIteration as stop:
            self.now = stop.value

    def advance(self, replies: Replies, shake: _Shake | None = None) -> None:
        self.shakes.append(shake)
        self._send(_shaken(replies, shake))

    @property
    def steps(self) -> list[str] | None:
        return [one.step for one in self.now.asks] if isinstance(self.now, Question) else None

    @property
    def vectors(self) -> list[Array]:
        assert isinstance(self.now, Question)
        return [np.asarray(one, dtype=float).ravel() for one in (self.now.scales, *self.now.asks.values())]


class Replay:
    """A study that has had these replies so far."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._history: list[tuple[list[str] | None, Replies]] = []  # each round's steps, and its replies
        self._runs = [_Run(study)]  # the first is the one followed; the others are shaken
        self._untried: Iterator[_Run] = iter(())

    @property
    def now(self) -> Question | Conducted | None:
        """The next question, or the study's end."""
        return self._runs[0].now

    @property
    def rounds(self) -> int:
        """How many rounds' replies it has had."""
        return len(self._history)

    def advance(self, replies: Replies) -> None:
        run = self._runs[0]
        self._history.append((run.steps, replies))
        self._runs, self._untried = [run], self._shaken_runs(list(run.shakes))
        run.advance(replies)

    def follow(self, request: wire.Request) -> Question:
        """The next question, with this party's own numbers, if the request asks it. Otherwise raises `Refused`."""
        fault = _fault(self._runs[0], request, [])
        if fault and fault.rule != "wrong_roster":
            for run in self._each_with_more_evidence():
                if not _fault(run, request, self._runs):
                    fault, self._runs = None, [run, *(other for other in self._runs if other is not run)]
                    break
        if fault:
            raise fault
        assert isinstance(self.now, Question)
        return self.now

    def _each_with_more_evidence(self) -> Iterator[_Run]:
        yield from list(self._runs)
        for run in self._untried:
            self._runs.append(run)
            yield from list(self._runs)

    def _shaken_runs(self, shakes: Sequence[_Shake | None]) -> Iterator[_Run]:
        """In turn with every round shaken, and with only the last, which keeps earlier decisions as they fell."""
        for attempt, ulps in enumerate(_SHAKINGS):
            run, last = _Run(self._study), len(self._history) - 1
            try:
                for place, (steps, replies) in enumerate(self._history):
                    if run.steps != steps:
                        break
                    fresh = _Shake(len(_SHAKINGS) * place + attempt, ulps)
                    run.advance(replies, fresh if place == last or attempt % 2 == 0 else shakes[place])
                else:
                    yield run
            except FederationError:
                continue


def _fault(run: _Run, request: wire.Request, others: Sequence[_Run]) -> Refused | None:
    question = run.now
    if not isinstance(question, Question):
        return Refused("wrong_step", detail="the study has ended")
    if request.roster != question.catalogue.packed_roster:
        return Refused("wrong_roster", detail="it does not follow from the sites' signed statements")
    if request.screening != question.screening or [ask.step for ask in request.asks] != run.steps:
        due = "screening" if question.screening else ", ".join(run.steps or ())
        return Refused("wrong_step", detail=f"the steps that are due are {due}")
    alike = [other.vectors for other in others if other is not run and other.steps == run.steps]
    names = [("scales", "the means and spreads of the numbers"), *((one.step, one.what) for one in question.asks)]
    sent = [request.scales, *(ask.numbers for ask in request.asks)]
    for place, ((step, what), packed, own) in enumerate(zip(names, sent, run.vectors, strict=True)):
        if packed == messages.pack_numbers(own):
            continue
        if len(packed) != 8 * len(own):
            return Refused("wrong_number", [step], f"{what}: {len(packed) // 8} numbers came, not {len(own)}")
        given = messages.unpack_numbers(packed)
        wrong = np.flatnonzero(~_agree(given, own, [vectors[place] for vectors in alike]))
        if len(wrong):
            at = wrong[0]
            detail = f"{what}: number {at + 1} of {len(own)} is {given[at]:.17g}, and the totals give {own[at]:.17g}"
            return Refused("wrong_number", [step], detail)
    return None


def _agree(given: Array, own: Array, shaken: Sequence[Array]) -> Array:
    with np.errstate(invalid="ignore"):
        largest = np.abs(own[np.isfinite(own)]).max(initial=0)
        changes = (np.abs(other - own) for other in shaken if other.shape == own.shape)
        noise = [change for change in changes if change.max(initial=0) <= _OTHER_BRANCH * largest + FLOOR / OF_ITSELF]
        allowed = OF_ITSELF * np.abs(own) + OF_LARGEST * largest + FLOOR + _MARGIN * np.max(noise or [0], axis=0)
        same = (given == own) | (np.isnan(given) & np.isnan(own))
        return np.asarray(same | (np.isfinite(own) & (np.abs(given - own) <= allowed)))
