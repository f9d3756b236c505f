"""What can still be said when an arm has too few events, over all its sites, for anything to rest on them.

A model's score in such an arm is the sum of a few patients' covariates, and its risk gives their number. But that the
number is small is itself a bound on the risk, and the other arms' counts are safe.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from estimators.analyses.shared.allocations import Allocated, Allocations
from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.findings import BOUNDED, Estimate, Findings, Label, Note
from estimators.core.local import Local
from estimators.core.outcome import Outcome
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Task
from estimators.inference.risks import Risk, RiskDifference
from protocol.plan.study import Study
from protocol.roster import Rare


class RareEvents(Statistic):
    what = "the rows in each arm, and the events of the arms that have enough"

    def __init__(self, study: Study, step: str, outcome: Outcome, rare: Rare) -> None:
        self._study, self.step, self._outcome, self._rare = study, step, outcome, rare
        self._small = {arm for arm, _ in rare.cells}

    @cached_property
    def sums(self) -> Sequence[Sum]:
        # The probe has counted the other arms' events over these very sites, and no other sum holds any.
        return [Sum("arms", 2 * len(self._study.arms), self._rare.sites, table(self._study.treatment.column))]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        assert local.cohort.arm is not None
        arms, events = local.cohort.arm, self._outcome.values(local.cohort)
        lines = [(arms == arm, arm not in self._small) for arm in range(len(self._study.arms))]
        return {"arms": Summand([(rows.sum(), events[rows].sum() * shown) for rows, shown in lines])}

    def _risks(self, arm: int, rows: int, events: int) -> list[Risk]:
        """One for each number of events that the arm may have."""
        few = range(1, min(self._rare.min_cell, rows + 1))
        counts = [rows - k if with_event == 0 else k for at, with_event in self._rare.cells if at == arm for k in few]
        shares = [count / rows for count in counts or [events]]
        return [Risk(share, float(np.sqrt(share * (1 - share) / rows)), rows) for share in shares]

    def run(self, allocations: Allocations) -> Task[Findings]:
        sums, allocated = yield [Ask(self), allocations.job]
        counts = np.rint(sums["arms"]).astype(int).reshape(-1, 2).tolist()
        risks = {arm: self._risks(arm, rows, events) for arm, (rows, events) in enumerate(counts) if rows}
        estimates = [self._bounded(arm, "mean", possible) for arm, possible in risks.items()]
        for arm in (arm for arm in risks if arm and 0 in risks):
            pairs = [RiskDifference(one, other, 0.0) for one in risks[arm] for other in risks[0]]
            estimates.append(self._bounded(arm, "difference", pairs))
        return Findings(
            estimates, notes=[Note("warning", text) for text in (*self._biases(allocated), self._explained())]
        )

    def _biases(self, allocated: Allocated) -> Iterator[str]:
        """What the planned analysis would have allowed for, or warned of."""
        if any(self._study.sites[site].role == "observational" for site in self._rare.sites):
            yield "Some sites are observational, and these bounds allow for no confounding."
        if allocated.confounded:
            yield (
                "The arm is confounded with the site, as no site has two arms. These bounds leave out all variation "
                "between sites, so they can be far too narrow."
            )
        elif allocated.lacking or allocated.numbers.any():
            yield (
                "The sites allocate the arms in different proportions, and these bounds pool them. A difference "
                "between sites can therefore pass for an effect."
            )

    def _bounded(self, arm: int, measure: str, possible: Sequence[Risk] | Sequence[RiskDifference]) -> Estimate:
        """The interval is the union of those for every possible count, and the estimate is the middle one."""
        from scipy import special

        critical = float(special.ndtri((1 + self._study.confidence) / 2))
        ends, values = np.array([one.interval(critical) for one in possible]), [one.value for one in possible]
        se = float(np.sqrt(np.mean([one.se**2 for one in possible]) + np.var(values)))
        label = Label(BOUNDED, population="all", arm=self._study.arms[arm])
        reference = None if measure == "mean" else self._study.arms[0]
        return Estimate(label, measure, reference, float(np.mean(values)), se, ends.min(), ends.max(), None)

    def _explained(self) -> str:
        everywhere = set(self._rare.sites) >= set(self._study.sites_in_role("trial", "observational"))
        sites = "all the sites" if everywhere else ", ".join(self._rare.sites)
        said = [
            f"Over {sites} together, only 1 to {self._rare.min_cell - 1} patients in arm {self._study.arms[arm]} "
            f"{'had' if with_event else 'did not have'} the outcome {self._outcome.column}."
            for arm, with_event in self._rare.cells
        ]
        return (
            f"{' '.join(said)} The planned analysis would give that count away and describe those patients, so it was "
            "not run. These results pool the sites' own patients, and are neither adjusted nor transported. Each "
            "estimate takes the middle of the possible counts, and its interval holds whichever the count is. For the "
            "planned analysis, widen the outcome or ask the stewards to allow smaller counts."
        )
