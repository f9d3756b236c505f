"""Numbers that row terms depend on: coefficients, constants and learners, and how they travel in a request."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.core.cohort import Array
from estimators.core.local import Local
from estimators.core.tasks import Job, Task


class Fitted(ABC):
    """Something that is worked out before the totals. The result of `job` has its `inputs` numbers as `.numbers`."""

    inputs: int
    breadth = 0  # about how many values each row has in the arrays that its predictions lead to
    upstream: tuple["Fitted", ...] = ()

    @property
    @abstractmethod
    def job(self) -> Job[Any]: ...

    @property
    def awaited(self) -> bool:
        """Whether a request that rests on it must wait for `job`."""
        return True

    def at_site(self, given: "Numbers") -> Array:
        """The numbers that the site computes with, which may hold some that only it knows."""
        return given.sent[self]


class Numbers(dict[Fitted, Array]):
    """Each `Fitted`'s numbers at one site, worked out from a request when first wanted."""

    def __init__(self, local: Local, fitted: Sequence[Fitted] = (), numbers: Array | None = None) -> None:
        self.local, self.sent = local, dict[Fitted, Array]()
        start = 0
        for item in fitted:
            assert numbers is not None
            self.sent[item], start = numbers[start : start + item.inputs], start + item.inputs

    def __missing__(self, item: Fitted) -> Array:
        self[item] = item.at_site(self)
        return self[item]


@dataclass(frozen=True)
class Given:
    numbers: Array


class Constants(Fitted):
    """Numbers that follow from earlier totals, and that variances treat as fixed. `job` returns a `Given`."""

    def __init__(self, size: int, job: Job[Given]) -> None:
        self.inputs, self._job = size, job

    @property
    def job(self) -> Job[Given]:
        return self._job


def ancestors(fitted: Iterable[Fitted]) -> list[Fitted]:
    """These and all that they rest on, each once and after its own upstream."""
    ordered: dict[Fitted, None] = {}
    for item in fitted:
        if item not in ordered:
            ordered |= dict.fromkeys([*ancestors(item.upstream), item])
    return list(ordered)


def inputs_of(fitted: Iterable[Fitted]) -> int:
    return sum(item.inputs for item in fitted)


def numbers_of(fitted: Iterable[Fitted]) -> Array:
    """What a request holds for these, once their jobs are done. Zeros stand in for one that failed."""
    sent = (item for item in fitted if item.inputs)
    return np.concatenate([np.empty(0), *(np.zeros(x.inputs) if x.job.error else x.job.result.numbers for x in sent)])


def gathered(fitted: Sequence[Fitted], *also: Job[Any]) -> Task[Array]:
    """Wait for these, and return what a request holds for them."""
    yield [*also, *(item.job for item in fitted if item.awaited)]
    return numbers_of(fitted)
