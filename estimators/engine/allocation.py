"""Whether the arm sizes fit a declared allocation. Weights from a wrong one are wrong by a constant factor."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.findings import Note
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Task
from estimators.inference.intervals import chi2_p
from estimators.models.scope import Scope
from protocol.errors import AnalysisError

# Arm sizes this unlikely under the declared allocation are a mistake in the plan, not chance.
_UNLIKELY = 1e-5


def _fit_p(seen: Array, due: Array) -> float:
    """The likelihood ratio test of the counts, over the arms that should have rows."""
    used = (seen > 0) & (due > 0)
    df = int(np.count_nonzero(due)) - 1
    return chi2_p(2 * float(seen[used] @ np.log(seen[used] / due[used])), df) if df > 0 else 1.0


class AllocationCheck(Statistic):
    """Tests the sites together, and each alone: one site's excess in an arm can hide another's shortfall."""

    what = "the number of rows in each arm, and whether those fit the declared allocation"

    def __init__(self, scope: Scope, step: str) -> None:
        self.step, self._study, self._shares = step, scope.study, dict(scope.allocations)

    @cached_property
    def sums(self) -> Sequence[Sum]:
        study = self._study
        sites = tuple(site for site in study.sites if site in self._shares)
        return [Sum("arms", 2 * len(study.arms) + 2, sites, table(study.treatment.column), optional=True)]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        assert local.cohort.arm is not None
        seen = np.bincount(local.cohort.arm, minlength=len(self._study.arms))
        due = local.cohort.size * self._shares[local.site]
        flags = [seen[due == 0].any(), _fit_p(seen, due) < _UNLIKELY / len(self._shares)]
        return {"arms": Summand(np.concatenate([seen, due, flags]))}

    def run(self) -> Task[list[Note]]:
        try:
            [sums] = yield [Ask(self)]
        except AnalysisError:
            return []
        (seen, due), (impossible, apart) = sums["arms"][:-2].reshape(2, -1), sums["arms"][-2:]
        remedy = "Correct the allocation, or remove it so that it is fitted."
        if impossible > 0:
            raise AnalysisError(f"A site has patients in an arm to which the allocation gives it none. {remedy}")
        if not (apart > 0 or _fit_p(seen, due) < _UNLIKELY):
            return []
        where = f" at {apart:.0f} of the {len(self._shares)} sites" if apart else ""
        text = f"The arm sizes{where} do not fit the declared allocation, which biases the weights."
        return [Note("warning", f"{text} {remedy}")]
