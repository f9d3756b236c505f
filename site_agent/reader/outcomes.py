"""What can be seen only with every site's rows at hand, as in a simulated federation."""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.core.cohort import Cohort
from protocol.errors import DataError
from protocol.plan.outcomes import Outcome
from protocol.plan.study import Study
from site_agent.reader.cells import quoted


def check_outcome_varies(study: Study, cohorts: Mapping[str, Cohort]) -> None:
    """One site may have no events. If all sites together have one outcome, there is no effect to estimate."""
    for name, part in study.by_outcome.items():
        treated = [cohort.of_outcome(name, part.outcome) for cohort in cohorts.values() if cohort.arm is not None]
        if treated and not any(cohort.size for cohort in treated):
            raise DataError(
                f"No site has a usable row with the outcome {quoted(part.outcome.column)}. Check that column, and the "
                "units and levels under [eligibility] if the plan has it."
            )
        if treated and any(options.outcomes for options in part.analyses.values()):
            (_check_follow_up if part.outcome.times else _check_spread)(part.outcome, treated)


def _check_spread(declared: Outcome, cohorts: Sequence[Cohort]) -> None:
    outcomes = [cohort.outcome for cohort in cohorts if cohort.outcome is not None and cohort.size]
    ends = np.array([(np.fmin.reduce(outcome), np.fmax.reduce(outcome)) for outcome in outcomes])
    value = np.fmin.reduce(ends[:, 0])
    if value == np.fmax.reduce(ends[:, 1]):
        labels = declared.labels
        raise DataError(
            f"The outcome {quoted(declared.column)} is {quoted(labels[int(value)] if labels else float(value))} "
            "in every usable row of every site, so there is no effect to estimate. Check its `levels` and `missing`: "
            'a blank counts as missing unless it is a level, as in levels = { no = [""], yes = ["Y"] }.'
        )


def _check_follow_up(declared: Outcome, cohorts: Sequence[Cohort]) -> None:
    followed = [(one.time, one.outcome) for one in cohorts if one.time is not None and one.outcome is not None]
    if (longest := max(time.max(initial=0) for time, _ in followed)) < declared.times[-1]:
        raise DataError(
            f"The plan's `times` go up to {declared.times[-1]:g}, but the longest time in "
            f"{quoted(declared.time_column)} is {longest:g}. Choose times within follow-up, in that column's unit."
        )
    if not any(((status == 1) & (time <= declared.times[-1])).any() for time, status in followed):
        raise DataError(
            f"No usable row has the event {quoted(declared.labels[1])} by time {declared.times[-1]:g}, so there is no "
            "effect to estimate. Check `times`, and `levels`: the first means censored and the second is the event."
        )
