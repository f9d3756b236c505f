"""Analyses as generators. A task yields what it needs, and is sent the answers in the same order.

    sums, fit = yield [Ask(statistic, numbers), model.job]

All tasks advance together, so a study takes the rounds of its longest chain.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from estimators.core.cohort import Array
from estimators.core.statistic import Statistic
from protocol.errors import AnalysisError

T = TypeVar("T")
Sums = dict[str, Array]


@dataclass(eq=False)
class Ask:
    """A request for a statistic. Its answer is the `Sums` over sites, by label."""

    statistic: Statistic
    numbers: Array = field(default_factory=lambda: np.empty(0))
    done: bool = False
    result: Any = None
    error: AnalysisError | None = None
    rounded: bool = False  # whether some site's policy rounds or blurs what the study releases


Task = Generator[Sequence["Ask | Job[Any]"], list[Any], T]


class SitesRefused(AnalysisError):
    """Thrown into the task that asked. `rules` maps each refusing site to its rule."""

    def __init__(self, message: str, rules: dict[str, str]) -> None:
        super().__init__(message)
        self.rules = rules


class Job(Generic[T]):
    """A task that runs once, however many others wait for it. It starts when the first one does."""

    def __init__(self, start: Callable[[], Task[T]]) -> None:
        self._start = start
        self._task: Task[T] | None = None
        self._needs: Sequence[Ask | Job[Any]] = ()
        self.done = False
        self.result: Any = None
        self.error: AnalysisError | None = None

    @classmethod
    def failed(cls, error: AnalysisError) -> "Job[Any]":
        job: Job[Any] = Job(lambda: together(()))
        job.stop(error)
        return job

    def stop(self, error: AnalysisError) -> None:
        self.done, self.error, self._needs = True, error, ()

    def advance(self) -> None:
        """Run until finished, or until an answer from the sites is needed."""
        while not self.done:
            for need in self._needs:
                if isinstance(need, Job):
                    need.advance()
            failure = next((need.error for need in self._needs if need.error), None)
            if not failure and not all(need.done for need in self._needs):
                return
            try:
                if self._task is None:
                    self._task = self._start()
                    self._needs = next(self._task)
                elif failure:
                    self._needs = self._task.throw(failure)
                else:
                    self._needs = self._task.send([need.result for need in self._needs])
            except StopIteration as stop:
                self.done, self.result, self._needs = True, stop.value, ()
            except AnalysisError as error:
                self.stop(error)

    def open_asks(self) -> list[Ask]:
        """What this job and those it waits for need from the sites."""
        asks: list[Ask] = []
        seen: set[Job[Any]] = set()
        waiting: list[Job[Any]] = [self]
        for job in waiting:
            for need in job._needs:
                if isinstance(need, Ask):
                    asks += [] if need.done else [need]
                elif need not in seen:
                    seen.add(need)
                    waiting.append(need)
        return asks


def together(tasks: Iterable[Task[Any]]) -> Task[list[Any]]:
    """Run tasks side by side, and return their results in order."""
    return (yield [_job_of(task) for task in tasks])


def _job_of(task: Task[T]) -> Job[T]:
    return Job(lambda: task)


def attempt(job: Job[T]) -> Job[T | None]:
    """Waits for a job, and gives None if it fails. The error stays in `job.error`."""

    def run() -> Task[T | None]:
        try:
            [result] = yield [job]
        except AnalysisError:
            return None
        return result

    return Job(run)
