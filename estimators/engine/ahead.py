"""Totals that travel with the models' last Newton step, instead of in a round after it.

They are taken at the coefficients θ before that step δ, and T(θ + δ) = T(θ) + D δ leaves an error of the order of δ².
The slopes D, and with them the standard errors, are off by the order of δ. A step over `SHORT_STEP` voids them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.core.cohort import Array
from estimators.core.fitted import Fitted, numbers_of
from estimators.core.tasks import Ask, Job, Task, attempt
from estimators.engine.totals import Total, Totals
from estimators.models.model import Model
from estimators.models.newton import SHORT_STEP


def may_go_ahead(total: Total) -> bool:
    """Voided totals are asked for again. No site's budget may pay for that, nor may it draw fresh noise to average."""
    return not any(one.traceable for one in total.sums) and total.blurred <= total.predicted


def totals_ahead(
    total: Total, awaited: Sequence[Fitted], first: Sequence[Job[Any]], beside: Sequence[Job[Any]]
) -> Task[Totals | None]:
    """The totals at the final coefficients, or None if they must still be asked for. A failure stays in its job."""
    searched = [item for item in awaited if isinstance(item, Model) and not item.in_place]
    jobs = [item.fitter.nearly if item in searched else item.job for item in awaited]
    [ready] = yield [attempt(Job(lambda: _all_of([*first, *jobs])))]
    searches = {model: model.fitter.nearly.result for model in searched} if ready else {}
    at: dict[Fitted, Array] = {model: one.trial.numbers for model, one in searches.items() if one.fit is None}
    if not at or any(model.job.error for model in searched):
        return None
    # The searches that have ended hand over their fits without a round.
    yield [model.job for model in searched if model not in at]
    numbers = np.concatenate([at[item] if item in at else numbers_of([item]) for item in total.fitted])
    sums, *fits = yield [Ask(total, numbers), *(attempt(model.job) for model in at), *map(attempt, beside)]
    if None in fits[: len(at)]:
        return None
    steps = {model: (model.job.result.numbers - at[model])[: model.size] for model in searched if model in at}
    if max(np.abs(step).max(initial=0) for step in steps.values()) >= SHORT_STEP:
        return None
    return total.read(sums).moved(steps)


def _all_of(jobs: Sequence[Job[Any]]) -> Task[bool]:
    yield jobs
    return True
