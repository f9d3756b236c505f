"""Whether a shared outcome model fits every site as well as one of its own does."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.evidence import Evidence, Summand
from estimators.core.findings import Test
from estimators.core.fitted import Numbers
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.inference.intervals import chi2_p, f_p
from estimators.models.newton import Fit, FitError
from estimators.models.regression import Regression
from estimators.models.scope import Scope

_ROWS_PER_COEFFICIENT = 3


class OwnFits(Statistic):
    """The loss and rank of the outcome model fitted within each site, added up under masks."""

    what = "the residual deviance and rank of the outcome model fitted at the site"

    def __init__(self, scope: Scope, step: str, models: Sequence[Regression]) -> None:
        self.step, self._scope, self._models = step, scope, models

    @cached_property
    def sums(self) -> Sequence[Sum]:
        study = self._scope.study
        return [Sum("fits", 3, self._models[0].sites, table(study.treatment.column, self._scope.outcome.column))]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        """How many sites cannot support the fits, then the loss and rank of those that can."""
        loss, rank = 0.0, 0
        for model in self._models:
            try:
                fit = model.fitter.fit_in_place(Numbers(local))
            except FitError:
                return {"fits": Summand([1.0, 0, 0])}
            if fit.rescued or 0 < fit.rows < _ROWS_PER_COEFFICIENT * model.size or (fit.rows and not fit.kept.any()):
                return {"fits": Summand([1.0, 0, 0])}
            loss, rank = loss + fit.loss, rank + int(fit.kept.sum())
        return {
            "fits": Summand(
                [0, loss, rank], Evidence(errors=np.array([0, np.sqrt(rank) * self._scope.outcome.has_events, 0]))
            )
        }


def nested_test(name: str, linear: bool, small: Sequence[Fit], loss: float, rank: int) -> Test | None:
    """Fits against a larger model with this loss and rank: an F test if linear, else the likelihood ratio."""
    gain = max(sum(fit.loss for fit in small) - loss, 0.0)
    df, free = rank - sum(fit.rank for fit in small), sum(fit.rows for fit in small) - rank
    if df < 1 or free < 1 or (linear and loss <= 0):
        return None
    if not linear:
        return Test(name, 2 * gain, df, chi2_p(2 * gain, df))
    statistic = gain / df / (loss / free)
    return Test(name, statistic, df, f_p(statistic, df, free), df_residual=free)
