"""Whether sites that share a treatment model allocate their arms alike, from one crowd total.

If they do not, and their patients also fare differently, site confounds the comparison of the pooled arms. Passing
`Allocations.shares` to a `Sample` then gives each site its own odds of the arms in the treatment model.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Evidence, Summand
from estimators.core.findings import Note
from estimators.core.fitted import Constants, Given
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Task
from estimators.inference.intervals import chi2_p
from estimators.models.scope import Scope
from protocol.plan.options.base import ModelOptions

_LEVEL = 0.01
# A site of this many rows does not lack an arm by chance.
_BY_DESIGN = 20
# The statistic is a known function of the sites' counts, so it is blurred as if this were its standard error.
_BLUR = 20.0
_G_CONFOUNDED = (
    "The g-formula has no treatment model to allow for that, so site confounds its estimates if the sites' patients "
    "also fare differently. Rely on the other estimators."
)


@dataclass(frozen=True)
class Allocated(Given):
    """`numbers` are the pooled shares of the arms if each site is to have its own odds, and otherwise zeros."""

    p: float  # of Pearson's test that the sites have the same shares, which keeps its size with tiny sites
    lacking: tuple[str, ...]  # the arms that some of the sites have, and some do not
    confounded: bool  # whether there are several arms, but no site has two


class Allocations(Statistic):
    what = "the rows in each arm, and one number that shows whether the sites allocate the arms alike"

    def __init__(self, scope: Scope, step: str, sites: tuple[str, ...]) -> None:
        self.step, self._study, self._sites = step, scope.study, sites
        self.job: Job[Allocated] = Job(self._run)
        self.shares = Constants(len(scope.study.arms), self.job)  # type: ignore[arg-type]

    @classmethod
    def of(cls, scope: Scope, sites: tuple[str, ...]) -> "Allocations":
        """The one that all analyses of these sites share. Analyses that pass on its `shares` can share a model too."""
        return scope.add(scope.shared((cls, sites), lambda step: cls(scope, step, sites)))

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [Sum("arms", 2 + 3 * len(self._study.arms), self._sites, table(self._study.treatment.column))]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        assert local.cohort.arm is not None
        counts, size = np.bincount(local.cohort.arm, minlength=len(self._study.arms)), local.cohort.size
        lacks = (counts == 0) & (size >= _BY_DESIGN)
        values = np.concatenate([[size > 0, np.count_nonzero(counts) > 1], counts, lacks, counts**2 / max(size, 1)])
        return {"arms": Summand(values, Evidence(errors=_BLUR * (np.arange(len(values)) >= len(values) - len(counts))))}

    def _run(self) -> Task[Allocated]:
        [sums] = yield [Ask(self)]
        (sites, mixed), by_arm = sums["arms"][:2], sums["arms"][2:].reshape(3, -1)
        (counts, lacks), squares = np.rint(by_arm[:2]), by_arm[2]
        df = round(sites - 1) * (np.count_nonzero(counts) - 1)
        p = chi2_p(counts.sum() * (squares[counts > 0] @ (1 / counts[counts > 0]) - 1), df) if df > 0 else 1.0
        lacking = tuple(arm for arm, n, without in zip(self._study.arms, counts, lacks, strict=True) if n and without)
        confounded = bool(df > 0 and mixed < 0.5)
        # A site's own odds cannot stand in for an arm that it never had.
        differs = p < _LEVEL and not (lacking or confounded)
        return Allocated(counts / max(counts.sum(), 1) * differs, p, lacking, confounded)

    def adds_to(self, one_armed: float) -> bool:
        """Whether `notes` has more to say than the warning of `SiteArms`, which counted `one_armed` sites."""
        found: Allocated = self.job.result
        return bool(found.numbers.any() or (found.lacking and not found.confounded and not one_armed > 0))

    def notes(self, options: ModelOptions, title: str, weighted: bool) -> Iterator[Note]:
        """Once `job` is done. `weighted` says whether some estimator uses the treatment model."""
        found: Allocated = self.job.result
        if found.confounded:
            text = (
                f"Arm is confounded with site in {title}: no site has two arms. Every contrast compares sites as "
                "well as arms, and its interval leaves out all variation between sites, so it can be far too narrow."
            )
            yield Note("warning", text)
        elif found.lacking:
            text = (
                f"Not every site in {title} has the arm {' or '.join(found.lacking)}, so contrasts partly compare "
                "one site with another. Any difference between sites that the covariates miss biases them."
            )
            yield Note("warning", text)
        elif found.numbers.any() and options.allocation is None:
            text = f"The sites in {title} allocate the arms in different proportions (p = {found.p:.2g})."
            if weighted and not options.treatment_learner:
                yield Note("info", f"{text} Each site therefore has its own odds of the arms in the treatment model.")
                if "g" in getattr(options, "estimators", ()):
                    yield Note("warning", f"{text} {_G_CONFOUNDED}")
            else:
                text += (
                    " If their patients also fare differently, site confounds these estimates. Use a doubly robust "
                    "estimator with a logistic treatment model, or declare each site's allocation."
                )
                yield Note("warning", text)
