"""The outcome and treatment models, as every analysis uses them. Options that change either take effect here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.classifier import Classifier
from estimators.cohort import Array
from estimators.dual import weight_where
from estimators.families import BY_OUTCOME
from estimators.local import Rows
from estimators.models import Populations, Regression
from estimators.scope import Scope
from protocol.options.base import ModelOptions


class OutcomeModel:
    """g_a(X) on the rows of `sites`: one fit in each arm, or one in all if the formula names the treatment.

    `where` ends the model's title in messages, as in " at site A". An arm without rows has a fit with `rows == 0`.
    """

    def __init__(
        self,
        scope: Scope,
        options: ModelOptions,
        sites: tuple[str, ...],
        where: str = "",
        *,
        covariates: Sequence[str] | None = None,
        intercepts: Populations | None = None,
        essential: bool = True,
    ) -> None:
        study = scope.study
        covariates = study.covariates_at(*sites) if covariates is None else covariates
        design = scope.design(options.outcome_model, covariates, allow_treatment=True)
        self._treatment = study.treatment.column
        arms = [None] if design.formula.uses_treatment else range(len(study.arms))
        self.models = [
            scope.model(
                Regression(
                    study=study,
                    title="outcome model" + ("" if arm is None else f" for arm {study.arms[arm]}") + where,
                    design=design,
                    sites=sites,
                    arm=arm,
                    intercepts=intercepts,
                    family=BY_OUTCOME[study.outcome.type],
                ),
                essential,
            )
            for arm in arms
        ]

    def mean(self, rows: Rows, arm: int) -> Any:
        return rows.predict(self.models[arm if len(self.models) > 1 else 0], arm=arm)

    def has_rows(self, arm: int) -> bool:
        """At the coordinator, once fitted: whether the model saw the arm at all."""
        if len(self.models) > 1:
            return bool(self.models[arm].job.result.rows)
        model = self.models[0]
        kept = model.job.result.kept[len(model.groups) :]
        main = [k for k, term in zip(kept, model.design.terms[1:], strict=True) if term.variables == (self._treatment,)]
        # Without the reference arm the last arm's column is the one dropped, so a gap leaves every arm in doubt.
        return all(main)


class TreatmentModel:
    """e_a(X) on the rows of `sites`, or the plan's known allocation."""

    def __init__(
        self,
        scope: Scope,
        options: ModelOptions,
        sites: tuple[str, ...],
        where: str = "",
        *,
        covariates: Sequence[str] | None = None,
        intercepts: Populations | None = None,
    ) -> None:
        study = scope.study
        self._allocation = options.allocation
        self.model: Classifier | None = None
        if options.allocation is None:
            design = scope.design(
                options.treatment_model, study.covariates_at(*sites) if covariates is None else covariates
            )
            self.model = scope.model(
                Classifier(
                    study=study, title=f"treatment model{where}", design=design, sites=sites, intercepts=intercepts
                )
            )

    def known(self, site: str) -> Array:
        """The declared probabilities of the arms at a site."""
        assert self._allocation is not None
        shares = np.array(self._allocation[site] if isinstance(self._allocation, dict) else self._allocation)
        return np.asarray(shares / shares.sum())

    def probability(self, rows: Rows, arm: int, population: str | None = None) -> Any:
        if self.model is None:
            return np.full((rows.size, 1), self.known(rows.site)[arm])
        return rows.predict(self.model, arm, population=population)

    def weight(self, rows: Rows, arm: int, probability: Any = None) -> Any:
        """1[A = arm] / e_a. `probability` takes the place of e_a where a method has its own."""
        return weight_where(rows.arm(arm), self.probability(rows, arm) if probability is None else probability)
