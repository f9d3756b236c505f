"""The follow-up of a time to an event, in all sites together: who was at risk, and what ended their time."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from estimators.core.cells import table, union
from estimators.core.censoring import CENSORED, COMPETING, EVENT
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Summand
from estimators.core.findings import Diagnostic, Note
from estimators.core.local import Local
from estimators.core.outcome import Outcome
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.core.timed_outcomes import PseudoOutcome, carried_rows
from estimators.study.flow import TREATING
from protocol.errors import AnalysisError
from protocol.plan.study import Study

_ENDS = {"events": EVENT, "competing": COMPETING, "censored": CENSORED}
_FEW_AT_RISK = 10
_MOST_CARRIED = 0.03


class FollowUpTable(Statistic):
    """Each arm's rows fall into lines: three for each interval, and one for those who remain after the last time.

    An event at a time belongs to the interval that ends there, and a row censored at it to the next one.
    """

    what = "by arm and interval, the numbers of events, of competing events and of patients censored"

    def __init__(self, study: Study, step: str, sites: Sequence[str], reported: Sequence[Outcome]) -> None:
        self._study, self.step, self._times, self._reported = study, step, study.outcome.times, reported
        self._sites = tuple(site for site in sites if study.sites[site].role != "target" and self._times)
        self._size = len(_ENDS) * len(self._times) + 1

    @cached_property
    def sums(self) -> Sequence[Sum]:
        if not self._sites:
            return []
        arm, sites = self._study.treatment.column, self._sites
        cells = union([table(arm), *(table(arm, outcome.column) for outcome in self._reported)])
        lines = {"lines": self._size, "ordered": True, "optional": True}
        sums = [Sum(f"arm/{at}", self._size, sites, cells, **lines) for at in range(len(self._study.arms))]  # type: ignore[arg-type]
        times = self._times if self._reported else ()
        return sums + [Sum(f"carried/{time!r}", 2, sites, table(), lines=1, optional=True, novel=1) for time in times]

    def _lines(self, cohort: Cohort) -> Array:
        assert cohort.time is not None and cohort.outcome is not None
        interval, censored = np.zeros(cohort.size, dtype=np.int32), cohort.outcome == CENSORED
        for time in self._times:
            interval += (cohort.time > time) | (censored & (cohort.time == time))
        ends = np.argsort(list(_ENDS.values())).take(cohort.outcome.astype(np.int8))
        return np.asarray(np.minimum(len(_ENDS) * interval + ends, self._size - 1))

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        cohort, arms = local.cohort, len(self._study.arms)
        counts = np.bincount(self._lines(cohort) * arms + cohort.arm, minlength=self._size * arms)
        found = {f"arm/{at}": Summand(counts[at::arms]) for at in range(arms)}
        for time in self._times if self._reported else ():
            found[f"carried/{time!r}"] = Summand([carried_rows(cohort, self._study.outcome, time), cohort.size])
        return found

    def _at_risk(self, counts: Array, size: float) -> Array:
        """At 0 and at each time: from the later lines, or else from the arm's size and the earlier ones."""
        starts = range(0, self._size, len(_ENDS))
        later = np.array([counts[start:].sum() for start in starts])
        return np.where(np.isnan(later), [size - counts[:start].sum() for start in starts], later)

    def read(self, sums: Sums, sizes: Mapping[str | None, float | None]) -> Iterator[Diagnostic]:
        """`sizes` has the rows of each arm, where the flow of patients gives them."""
        competes = len(self._study.outcome.labels) > 2
        for at, arm in enumerate(self._study.arms if sums else ()):
            counts = sums[f"arm/{at}"]
            for place, at_risk in enumerate(self._at_risk(counts, sizes.get(arm) or np.nan)):
                ends = zip(_ENDS, counts[len(_ENDS) * place : -1], strict=False)
                for name, count in (("at_risk", at_risk), *ends):
                    if competes or name != "competing":
                        value = None if np.isnan(count) else float(round(count))
                        where = {"population": TREATING, "arm": arm, "position": (0.0, *self._times)[place]}
                        yield Diagnostic("follow_up", name, value, value is None, **where)  # type: ignore[arg-type]

    def notes(self, sums: Sums, outcome: Outcome) -> list[Note]:
        """What the reader must know about a pseudo-outcome. Raises `AnalysisError` if nobody was followed that long."""
        if not isinstance(outcome, PseudoOutcome):
            return []
        declared, time = self._study.outcome, outcome.time
        text = (
            f"Within each combination of {', '.join(['site', 'arm', *declared.censoring_by])}, censoring is unrelated "
            "to the outcome and to the other covariates. No estimator is robust to a failure of this."
        )
        notes = [Note("assumption", text)]
        if not sums:
            return notes
        start = len(_ENDS) * (self._times.index(time) + 1)
        at_risk = np.array([sums[f"arm/{at}"][start:].sum() for at in range(len(self._study.arms))])
        carried, rows = sums[f"carried/{time!r}"]
        if carried > 0 and (carried == rows or not at_risk.any()):
            raise AnalysisError(
                f"No patient was followed until {time:g}. Choose `times` within follow-up, in the unit of "
                f"'{declared.time_column}'."
            )
        if carried > _MOST_CARRIED * rows:
            text = (
                f"{carried / rows:.0%} of the patients are in cells whose follow-up ends before this time. Totals over "
                "sites carry those curves flat, which understates risks. Choose earlier times or less censoring_by."
            )
            notes.append(Note("warning", text))
        if (at_risk < _FEW_AT_RISK).any():
            text = (
                f"Fewer than {_FEW_AT_RISK} patients of an arm remain at risk, so the intervals are likely too short."
            )
            notes.append(Note("warning", text))
        return notes
