"""Which arms the sites have. Where each site gives one arm, the arm cannot be told from the site."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.findings import Note
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, SitesRefused, Task
from estimators.models.scope import Scope
from protocol.roster import CROWD

CONFOUNDED = (
    "The arm is confounded with the site: every site gave all its patients the same arm, so the patients are not "
    'independent evidence on the treatment. If whole sites were randomised, use kind = "overall" with '
    'cluster = "site", and without site intercepts.'
)
# Even at 3:1, chance gives one arm to all of this many patients at about one site in 5,000.
_TOO_MANY_FOR_CHANCE = 30
_FEW_IN_AN_ARM = 10


@dataclass(frozen=True)
class ArmsAtSites:
    """Numbers of sites, and their rows, counting only those with an outcome. All are NaN if they were withheld."""

    sites: float
    comparing: float  # with two arms or more
    complete: float  # with every arm
    one_armed: float  # with one arm, and too many patients for that to be chance
    rows: float  # 0 unless the sites are a crowd
    by_arm: Array

    @property
    def confounded(self) -> bool:
        return bool(self.comparing == 0 and np.count_nonzero(self.by_arm) > 1)

    @property
    def are_tiny(self) -> bool:
        """Whether an intercept for each site and arm uses up much of the variation in their rows."""
        return 0 < self.rows < _FEW_IN_AN_ARM * self.sites * len(self.by_arm)

    def notes(self, remedy: str, method: str | None = None) -> Iterator[Note]:
        """For estimates that compare the patients of different sites as if the site did not matter."""
        if self.one_armed > 0 and self.comparing > 0:
            text = (
                f"The arm is partly confounded with the site: {self.one_armed:.0f} of the {self.sites:.0f} sites gave "
                "all their patients the same arm, so a difference between sites can pass for an effect."
            )
            yield Note("warning", f"{text} {remedy}", method)


class SiteArms(Statistic):
    """`job` gives an `ArmsAtSites`."""

    what = "how many sites have patients in each arm"

    def __init__(self, scope: Scope, sites: tuple[str, ...]) -> None:
        self.step, self._sites, self._outcome = scope.step("site-arms"), sites, scope.outcome
        self._arms = len(scope.study.arms)
        self.job: Job[ArmsAtSites] = Job(self._run)
        self.statistics = [self]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        if len(self._sites) < 2:
            return []
        return [Sum("sites", 5 + self._arms, self._sites, table(), optional=len(self._sites) < CROWD, novel=1)]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        assert local.cohort.arm is not None
        rows = np.bincount(local.cohort.arm[self._outcome.known(local.cohort)], minlength=self._arms)
        arms = np.count_nonzero(rows)
        flags = [arms > 0, arms > 1, arms == self._arms, arms == 1 and rows.sum() >= _TOO_MANY_FOR_CHANCE]
        return {
            "sites": Summand(np.array([*flags, rows.sum() * (len(self._sites) >= CROWD), *(rows > 0)], dtype=float))
        }

    def _run(self) -> Task[ArmsAtSites]:
        try:
            [sums] = yield [Ask(self)]
        except SitesRefused:
            sums = {}
        counts = np.rint(sums.get("sites", np.full(5 + self._arms, np.nan)))
        sites, comparing, complete, one_armed, rows = counts[:5].tolist()
        return ArmsAtSites(sites, comparing, complete, one_armed, rows, counts[5:])
