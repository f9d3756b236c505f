"""Model-based estimates of each site's effect in the target, to compare with the balancing weights.

The outcome and treatment models are the site's own. With p_c(X) the probability of belonging to site c, the weights
are o = 1[C = c, A = a] / (p_c e_a) toward all trial sites, and o = 1[C = c, A = a] (1 − p_c) / (p_c e_a) toward one
other site, with p_c then fitted on those two.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from typing import Any

from estimators.analyses.center.membership import Membership
from estimators.core.dual import Dual, value_of
from estimators.core.evidence import THIN, Summand
from estimators.core.findings import Findings, Label, Note
from estimators.core.fitted import Numbers
from estimators.core.items import CLASS, MODELLED
from estimators.core.rows import Rows
from estimators.core.tasks import Task
from estimators.engine.blocks import Block, Caveats
from estimators.engine.estimation import Estimation
from estimators.engine.means import (
    arm_counts,
    arm_mean,
    population_terms,
    source_terms,
    uses_outcome_model,
    uses_weights,
)
from estimators.engine.parts import Part
from estimators.engine.terms import Term, Terms, Weight
from estimators.engine.totals import Totals
from estimators.inference.intervals import some, tabulate
from estimators.models.classifier import Classifier
from estimators.models.scope import Scope
from estimators.models.working import OutcomeModel, Sample, TreatmentModel
from protocol.plan.options.standardize import StandardizeOptions
from protocol.roster import CROWD


class Modelled:
    def __init__(self, scope: Scope, options: StandardizeOptions, sources: list[str], target: tuple[str, ...]) -> None:
        self._scope, self._options, self._target = scope, options, target
        self._covariates = options.covariates(scope.study)
        self._arms = range(len(scope.study.arms))
        self._is_everyone = len(target) > 1
        self._pairs: dict[str, Classifier] = {}
        # A target of one site has totals of its own under every other site's models.
        wanted = [MODELLED, *[CLASS] * (self._is_everyone and uses_weights(options.estimators))]
        able = self._is_everyone or scope.grants(target[0], target, MODELLED)
        self._sites = [site for site in sources if able and all(scope.grants(site, (site,), one) for one in wanted)]
        self._without = [site for site in sources if site not in self._sites]
        blocks = [self._block(site) for site in self._sites]
        self._estimation = Estimation(scope, options, blocks, "/modelled", separable=True) if blocks else None

    def _block(self, site: str) -> Block:
        scope, options = self._scope, self._options
        sample = Sample((site,), f" at {site}", tuple(self._covariates), item=MODELLED)
        counts = Part((site,), partial(arm_counts, outcome=scope.outcome, arms=self._arms))
        outcome = source = caveats = None
        if uses_outcome_model(options.estimators):
            outcome = OutcomeModel(scope, options, sample, exported=self._target != (site,))
        if uses_weights(options.estimators):
            treatment = TreatmentModel(scope, options, sample)
            source = Part((site,), partial(self._source_terms, outcome, treatment, self._toward(site)))
        if source is not None:
            caveats = Caveats(1, partial(self._is_thin, source, counts))
        item = MODELLED if len(self._target) < CROWD else None
        population = Part(self._target, partial(population_terms, model=outcome, arms=self._arms), item=item)
        wanted = {
            Label("modelled", estimator, site, options.population, arm=scope.study.arms[arm]): (estimator, arm)
            for estimator in options.estimators
            for arm in self._arms
        }

        def combine(totals: Totals) -> dict[Label, Dual]:
            lookups = partial(totals, population), partial(totals, source or population)
            return {
                label: mean
                for label, (estimator, arm) in wanted.items()
                if totals(counts, ("n", arm)).value and (mean := arm_mean(estimator, arm, *lookups))
            }

        parts = [population, counts, *filter(None, [source])]
        column = self._membership.column(site) if source and self._is_everyone else None
        more = {"between": None, "caveats": caveats, "column": column}
        return Block(list(wanted), parts, combine, home=site, item=MODELLED, **more)  # type: ignore[arg-type]

    @cached_property
    def _membership(self) -> Membership:
        classes = self._scope.populations(self._target, CLASS)
        return Membership(self._scope, self._options.membership_model, self._covariates, self._target, classes)

    def _toward(self, site: str) -> Callable[[Rows], Any]:
        """The weight that carries the site's rows to the target."""
        scope = self._scope
        if self._target == (site,):
            return lambda rows: 1.0
        if self._is_everyone:
            membership = self._membership
            return lambda rows: 1 / membership.of(rows, site)
        sites = (*self._target, site)
        model = Classifier(
            study=scope.study,
            title=f"model of {site} against the target",
            design=scope.design(self._options.membership_model, self._covariates),
            sites=sites,
            classes={one: (one,) for one in sites},
            item=MODELLED,
        )
        self._pairs[site] = model = scope.model(model)
        return lambda rows: 1 / rows.predict(model, 1) - 1

    def _source_terms(
        self, outcome: OutcomeModel | None, treatment: TreatmentModel, toward: Callable[[Rows], Any], rows: Rows
    ) -> Terms:
        terms: dict[Hashable, Term] = {}
        for arm in self._arms:
            weight = treatment.weight(rows, arm) * toward(rows)
            terms |= source_terms(rows, self._scope.outcome, outcome, arm, weight, self._options.estimators)
            terms["squared", arm] = Weight(value_of(weight) ** 2, varies=False)
        return terms

    def _is_thin(self, source: Part, counts: Part, totals: Totals, given: Numbers | None) -> Summand:
        def is_thin(arm: int) -> bool:
            total, squared = (totals(source, (name, arm)).value for name in ("o", "squared"))
            return bool(total**2 < THIN * squared * totals(counts, ("n", arm)).value)

        return Summand([any(map(is_thin, self._arms))])

    def _absent_levels(self) -> Iterator[Note]:
        models = {site: self._pairs.get(site) for site in self._sites}
        if self._is_everyone and uses_weights(self._options.estimators):
            models = dict.fromkeys(self._sites, self._membership.model)
        for site, model in models.items():
            absent = model.absent_levels(model.job.result.numbers) if model and model.job.result else []
            if levels := [f"{name} = {level}" for group, name, level in absent if group == site]:
                text = f"{site} has no patients with {', '.join(levels)}, so no weights can stand in for them."
                yield Note("warning", text, "modelled")

    def run(self) -> Task[Findings]:
        findings, scope = Findings(), self._scope
        if self._estimation is not None:
            estimated = yield from self._estimation.run()
            if thin := [str(block.home) for block, flags in estimated.caveats.items() if flags.any()]:
                text = (
                    f"The models' weights are extreme at {some(thin)}: they leave an arm with under a quarter of its "
                    "effective size. Overlap with the target is poor there, and `g` only extrapolates across it."
                )
                findings.notes.append(Note("warning", text, "modelled"))
            bands = ("source",) * self._options.bands
            findings.estimates, notes = tabulate(scope.study, scope.outcome, estimated.means, bands=bands)
            findings.notes += [*self._absent_levels(), *estimated.notes, *notes]
        if self._without:
            text = (
                f"There are no model-based comparisons for {some(self._without)}. They need a site's fitted models to "
                "leave it, which its budget or its small counts, or the target's, do not allow."
            )
            findings.notes.append(Note("warning", text, "modelled"))
        return findings
