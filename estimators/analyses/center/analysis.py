"""`center`: the effect in each site's own population (Robertson, Steingrimsson, Joyce, Stuart and Dahabreh, 2021).

With v = 1[C = c], p_c(X) the probability of belonging to c, and e_a(X) that of arm a, the source weights are

    adjusted     o = 1[C = c, A = a] / e_a                      models with site intercepts, or the site's own
    borrowed     o = 1[A = a] p_c / e_a                         models on all sites
    transported  o = 1[C ≠ c, A = a] p_c / ((1 − p_c) e_a)      models on all sites but c

Where allocation differs by site, each row is weighted by its own site's e_a. A site that reports alone finishes its own
estimates. Those that cannot are reported together, as the other sites.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from estimators.analyses.center.checks import CenterOutcomeTest, CenterResidualTest, homogeneity_tests, outlying_sites
from estimators.analyses.center.comparability import Comparability
from estimators.analyses.center.conventional import Conventional
from estimators.analyses.center.fallbacks import kept_methods, with_own_models
from estimators.analyses.center.line_counts import LineCounts
from estimators.analyses.center.membership import Membership
from estimators.analyses.center.notes import UNEQUAL_TREATMENT, center_notes, pooled_crude_notes
from estimators.analyses.center.small_tables import solvable_covariates
from estimators.analyses.shared.allocations import Allocations
from estimators.analyses.shared.left_out import among
from estimators.analyses.shared.subgroups import interaction_tests, subgroup_slices
from estimators.analyses.shared.within_sites import (
    PARTLY_COMPARED,
    adjusted_terms,
    is_partial,
    stratified_terms,
    within_site_mean,
    within_site_totals,
)
from estimators.core.cells import Slice, table
from estimators.core.dual import Dual
from estimators.core.findings import Diagnostic, Findings, Label, Note
from estimators.core.items import ADJUSTED, CLASS, LINES, TRANSPORTED, Item
from estimators.core.kind import Kind
from estimators.core.rows import Rows
from estimators.core.tasks import Task, together
from estimators.engine.blocks import Block
from estimators.engine.estimation import Estimation
from estimators.engine.means import (
    arm_counts,
    arm_mean,
    crude_mean,
    crude_terms,
    population_terms,
    source_terms,
    uses_outcome_model,
    uses_weights,
)
from estimators.engine.parts import Part
from estimators.engine.terms import Term, Terms
from estimators.engine.totals import Totals
from estimators.inference.intervals import tabulate
from estimators.models.scope import Scope
from estimators.models.working import MissingnessModel, OutcomeModel, Sample, TreatmentModel
from protocol.errors import AnalysisError
from protocol.plan.options.center import CenterOptions
from protocol.roster import CROWD


class _Line(NamedTuple):
    """One method's estimates for a population, or for a subgroup of it."""

    method: str
    name: str
    sites: tuple[str, ...]
    within: Slice | None
    item: Item
    kept: Callable[[Rows], Any] | None = None  # 0 in the rows that are trimmed

    @property
    def home(self) -> str | None:
        return self.sites[0] if len(self.sites) == 1 else None

    def part(self, terms: Callable[[Rows], Terms], **more: Any) -> Part:
        return Part(self.sites, among(self.kept, terms), self.within, item=self.item, **more)


class _Center:
    def __init__(self, scope: Scope, options: CenterOptions) -> None:
        self.scope, self.options, self.study, self.outcome = scope, options, scope.study, scope.outcome
        self.sites = scope.present(self.study.sites_in_role("trial", "observational"))
        self.covariates = self.study.covariates_at(*self.sites)
        self.arms = range(len(self.study.arms))
        self.slices: list[Slice | None] = [None, *subgroup_slices(self.study, options)]
        self.withheld: list[Diagnostic] = []
        # By method and population: its terms within sites, and its counts.
        self.pooled: dict[str, tuple[Part, Part]] = {}
        self.by_site: dict[str, Part] = {}  # by group: what its crude estimates would be with the arms within sites
        self.apart: list[str] = []
        self.several = len(scope.populations(self.sites)) > 1
        methods = [one for one in options.methods if one != "transported" or self.several]
        self.methods = kept_methods(scope, methods)
        self.options = options = with_own_models(scope, options, self.sites, self.methods)
        if not methods:
            raise AnalysisError("No site has a result to report: `transported` needs two or more sites.")
        self.solvable = solvable_covariates(scope, options, self.covariates)
        own_item = ADJUSTED if self.solvable and self.outcome.has_events and self.outcome.has_likelihood else LINES
        self.items = {"crude": LINES, "adjusted": own_item, "borrowed": CLASS, "transported": TRANSPORTED}
        self.comparability = Comparability(scope, options, self.sites)
        if not (blocks := [block for method in self.methods for block in getattr(self, method)()]):
            raise AnalysisError(
                "No site can release a result of its own, and they are too few to be reported together."
            )
        self.estimation = Estimation(scope, options, blocks, separable=True)
        plain = self.outcome.has_likelihood
        self.extras: list[Any] = [Conventional(scope, self.sites)] if options.conventional and plain else []
        if self.several and {"borrowed", "transported"} & set(self.methods):
            test = CenterOutcomeTest if plain else CenterResidualTest
            self.extras.append(test(scope, options, self.sites))
        if counted := [block.labels[0] for block in blocks if block.item in (LINES, ADJUSTED)]:
            shown = {(label.population, label.subgroup) for label in counted}
            lines = scope.populations(self.sites, LINES).items()
            own = [(*line, one) for one in self.slices for line in lines if (line[0], one and one.label) in shown]
            self.extras.append(LineCounts(scope, own, "crude" in self.methods))

    def lines(self, method: str, also: Sequence[str] = ()) -> Iterator[_Line]:
        """Each population and subgroup that neither its own sites nor a sum over `also` must do without."""
        scope = self.scope
        for within in self.slices:
            for name, sites in scope.populations(self.sites, self.items[method]).items():
                if name == scope.other_sites and (len(sites) < CROWD or method == "transported"):
                    continue
                others = [site for site in also if method != "transported" or site not in sites]
                if within is not None and (scope.hides(sites, within, name) or scope.hides(others, within)):
                    held = Diagnostic(
                        "subgroups", "estimate", None, True, method, population=name, subgroup=within.label
                    )
                    self.withheld.append(held)
                else:
                    yield _Line(method, name, sites, within, self.items[method])

    def block(
        self,
        line: _Line,
        estimators: Sequence[str | None],
        parts: Sequence[Part | None],
        mean: Callable[[Totals, Any, int], Dual | None],
        **more: Any,
    ) -> Block:
        subgroup = line.within.label if line.within else None
        wanted = {
            Label(line.method, estimator, None, line.name, subgroup, None, self.study.arms[arm]): (estimator, arm)
            for estimator in estimators
            for arm in self.arms
        }

        def combine(totals: Totals) -> dict[Label, Dual]:
            return {label: found for label, which in wanted.items() if (found := mean(totals, *which))}

        return Block(list(wanted), list(filter(None, parts)), combine, home=line.home, item=line.item, **more)

    def counts(self, line: _Line) -> Part:
        given = line.item == ADJUSTED and len(line.sites) < CROWD
        cells = table(self.study.treatment.column, self.outcome.column, *self.solvable) if given else None
        return line.part(partial(arm_counts, outcome=self.outcome, arms=self.arms), cells=cells)

    def within_sites(self, line: _Line, estimators: Sequence[str | None], terms: Callable[[Rows], Terms]) -> Block:
        part, counts = line.part(terms, blurred=True), self.counts(line)
        if line.within is None:
            self.pooled[f"{line.method} {line.name}"] = part, counts

        def mean(totals: Totals, estimator: str | None, arm: int) -> Dual | None:
            seen = totals(counts, ("n", arm)).value > 0
            return within_site_mean(estimator or "dr", arm, partial(totals, part)) if seen else None

        return self.block(line, estimators, [part, counts], mean)

    def own_sample(self, line: _Line) -> Sample:
        """What `adjusted` fits its models on."""
        if self.options.own_models:
            return Sample(line.sites, f" at {line.name}", self.covariates, site_intercepts=True, item=LINES)
        return Sample(self.sites, " with site intercepts", self.covariates, site_intercepts=True)

    def crude(self) -> Iterator[Block]:
        def mean(part: Part, totals: Totals, _: None, arm: int) -> Dual | None:
            return crude_mean(arm, partial(totals, part), self.outcome, self.outcome.weights_missing)

        for line in self.lines("crude"):
            common = {
                "outcome": self.outcome,
                "arms": self.arms,
                "missingness": self.missingness(self.own_sample(line)),
            }
            if line.name == self.scope.other_sites:
                # Nobody chose to pool these sites, so nothing says that they share an allocation.
                yield self.within_sites(line, [None], partial(stratified_terms, within=line.within, **common))  # type: ignore[arg-type]
            else:
                part = line.part(partial(crude_terms, **common))  # type: ignore[arg-type]
                check = None
                if len(line.sites) > 1 and line.within is None and not self.outcome.divisor:
                    check = self.by_site[line.name] = line.part(partial(within_site_totals, **common), blurred=True)  # type: ignore[arg-type]
                yield self.block(line, [None], [part, check], partial(mean, part))

    def adjusted(self) -> Iterator[Block]:
        estimators = self.options.estimators
        for whole in self.lines("adjusted"):
            line = whole._replace(kept=self.comparability.kept(whole.name, whole.sites, self.own_sample(whole)))
            model, treatment = self.models(self.own_sample(line), self.own_sample(line))
            weight = treatment.weight if treatment else None
            if line.home is None:
                terms = partial(adjusted_terms, outcome=self.outcome, model=model, weight=weight, arms=self.arms)
                yield self.within_sites(line, estimators, partial(terms, estimators=estimators))
            else:
                source = weight and line.part(self.source_terms(model, weight))
                yield self.weighted(line, model, source, self.counts(line))

    def borrowed(self) -> Iterator[Block]:
        model, treatment = self.shared_models(self.sites)
        counts, sources = self.seen(self.sites), dict[Slice | None, Part]()

        def weight(rows: Rows, arm: int) -> Any:
            assert treatment is not None
            inverse = treatment.weight(rows, arm)
            return inverse * self.membership.everywhere(rows) if self.membership else inverse

        for line in self.lines("borrowed", self.sites):
            if treatment is not None and line.within not in sources:
                sources[line.within] = Part(self.sites, self.source_terms(model, weight), line.within)
            source, column = sources.get(line.within), self.column(line)
            if line.home is None or self.scope.grants(line.name, line.sites, self.items["adjusted"]):
                yield self.weighted(line, model, source, counts, column=column)
            elif model is not None:
                yield self.without_own_events(line, model, source, counts, column)

    def transported(self) -> Iterator[Block]:
        def weight(treatment: TreatmentModel, name: str, rows: Rows, arm: int) -> Any:
            assert self.membership is not None
            here = self.membership.of(rows, name)
            return treatment.weight(rows, arm) * here / (1 - here)

        for line in self.lines("transported", self.sites):
            others = tuple(site for site in self.sites if site not in line.sites)
            model, treatment = self.shared_models(others, line)
            terms = self.source_terms(model, partial(weight, treatment, line.name)) if treatment else None
            source = Part(others, terms, line.within) if terms else None
            yield self.weighted(line, model, source, self.seen(others), column=self.column(line))

    def without_own_events(
        self, line: _Line, model: OutcomeModel, source: Part | None, counts: Part | None, column: int
    ) -> Block:
        """A borrowed line of a site that withholds its events, whose variance must not be searchable for them.

        The variance of plain weighting all but counts them, so those estimators are left out. That of the others has
        one term in the site's own residuals, which is zero on average under a right outcome model. Continuous
        covariates hide the events in it, and without any it is left out.
        """
        estimators = [name for name in self.options.estimators if not name.startswith("ipw")]
        apart = model.fitted[0].design.formula.categorical_only
        self.apart += [line.name] * apart
        unused = frozenset(("oy", arm) for arm in self.arms)
        return self.weighted(line, model, source, counts, estimators, column=column, apart=apart, unused=unused)

    def column(self, line: _Line) -> int:
        return self.membership.column(line.name) if self.membership else 0

    @cached_property
    def membership(self) -> Membership | None:
        classes = self.scope.populations(self.sites, CLASS)
        if len(classes) == 1 or not uses_weights(self.options.estimators):
            return None
        return Membership(self.scope, self.options.membership_model, self.covariates, self.sites, classes)

    @cached_property
    def allocations(self) -> Allocations | None:
        """Unless the plan says how the sites allocate, or no estimate compares the patients of different sites."""
        told = self.options.allocation_varies or self.options.allocation is not None
        shared = {"borrowed", "transported"} & set(self.methods) and len(self.sites) > 1
        return Allocations.of(self.scope, self.sites) if shared and not told else None

    def seen(self, sites: tuple[str, ...]) -> Part | None:
        """Only `g` has no total of its own by which to tell that an arm has no rows."""
        return (
            Part(sites, partial(arm_counts, outcome=self.outcome, arms=self.arms))
            if "g" in self.options.estimators
            else None
        )

    def missingness(self, sample: Sample) -> MissingnessModel:
        return self.scope.once((MissingnessModel, sample), lambda: MissingnessModel(self.scope, self.options, sample))

    def shared_models(
        self, sites: tuple[str, ...], without: _Line | None = None
    ) -> tuple[OutcomeModel | None, TreatmentModel | None]:
        where, isolates = (f" without {without.name}", (without.sites, TRANSPORTED)) if without else ("", None)
        plain, shares = Sample(sites, where, self.covariates, False, isolates), None
        # Where covariates decide the arm, a site's overall odds also reflect its case mix, and would count it twice.
        if self.allocations and not (self.options.treatment_learner or self.study.sites_in_role("observational")):
            shares = self.allocations.shares
        by_site = replace(plain, site_intercepts=self.options.allocation_varies, shares=shares)
        return self.models(plain, by_site, exported=without is not None)

    def models(
        self, for_outcome: Sample, for_treatment: Sample, exported: bool = False
    ) -> tuple[OutcomeModel | None, TreatmentModel | None]:
        """Only the models that the chosen estimators need."""
        scope, options, model, treatment = self.scope, self.options, None, None
        if uses_outcome_model(options.estimators):
            model = scope.once(
                (OutcomeModel, for_outcome), lambda: OutcomeModel(scope, options, for_outcome, exported=exported)
            )
        if uses_weights(options.estimators):
            treatment = scope.once(
                (TreatmentModel, for_treatment), lambda: TreatmentModel(scope, options, for_treatment)
            )
        return model, treatment

    def source_terms(self, model: OutcomeModel | None, weight: Callable[[Rows, int], Any]) -> Callable[[Rows], Terms]:
        def terms(rows: Rows) -> Terms:
            found: dict[Hashable, Term] = {}
            for arm in (arm for arm in self.arms if not rows.lacks(arm)):
                found |= source_terms(rows, self.outcome, model, arm, weight(rows, arm), self.options.estimators)
            return found

        return terms

    def weighted(
        self,
        line: _Line,
        model: OutcomeModel | None,
        source: Part | None,
        counts: Part | None,
        estimators: Sequence[str] = (),
        **more: Any,
    ) -> Block:
        """A population's means from a source's rows. An arm that has no rows in `counts` gets none."""
        # Two sites' totals travel, and so do their products with the source's terms, which count the sites' events.
        cells = table(self.study.treatment.column, self.outcome.column) if len(line.sites) == 2 else None
        # The mean and variance of a few distinct predictions give the number of rows that have each.
        if line.home is not None and model is not None and self.solvable and line.method != "adjusted":
            cells = table(*self.solvable)
        population = line.part(partial(population_terms, model=model, arms=self.arms), cells=cells)

        def mean(totals: Totals, estimator: str, arm: int) -> Dual | None:
            if counts is not None and not totals(counts, ("n", arm)).value:
                return None
            weighted = partial(totals, source or population, column=more.get("column", 0))
            return arm_mean(estimator, arm, partial(totals, population), weighted)

        return self.block(line, estimators or self.options.estimators, [population, source, counts], mean, **more)

    def run(self) -> Task[Findings]:
        return self.comparability.around(self.estimate())

    def estimate(self) -> Task[Findings]:
        estimated, *extras = yield from together([self.estimation.run(), *(extra.run() for extra in self.extras)])
        options, means, totals = self.options, estimated.means, estimated.totals
        bands = ("population", "subgroup") if options.bands else ()
        estimates, notes = tabulate(self.study, self.outcome, means, all_pairs=options.all_pairs, bands=bands)
        findings = Findings(estimates, diagnostics=list(self.withheld), means=means)
        if options is not self.study.analyses[self.scope.name]:
            findings.diagnostics.append(Diagnostic("models", "own_models", 1.0))
        membership = self.membership if {"borrowed", "transported"} & set(self.methods) else None
        if membership and membership.model.separate:
            findings.diagnostics.append(Diagnostic("models", "against_rest", 1.0))
        terms = membership.withheld if membership else {}
        findings.notes += center_notes(
            self.scope, options, self.sites, self.methods, estimated.missing, terms, self.apart
        )
        if self.withheld:
            text = "Some subgroup estimates are withheld, as sites have small counts in them or in their complement."
            findings.notes.append(Note("warning", f"{text} Merge subgroups, or group small sites into one population."))
        for part, counts in self.pooled.values():
            if is_partial(partial(totals, part), {arm: totals(counts, ("n", arm)).value for arm in self.arms}):
                findings.notes.append(Note("warning", PARTLY_COMPARED))
        findings.notes = list(dict.fromkeys([*findings.notes, *estimated.notes, *notes]))
        for extra in (homogeneity_tests(self.study, means), outlying_sites(self.study, means), *extras):
            findings.extend(extra)
        findings.extend(interaction_tests(self.study, options, means, self.methods, independent=("crude", "adjusted")))
        if self.allocations:
            _, arms = yield [self.allocations.job, self.comparability.site_arms.job]
            said = self.allocations.notes(options, "the study", uses_weights(options.estimators))
            if self.study.sites_in_role("observational") and self.allocations.job.result.numbers.any():
                said = iter([Note("warning", UNEQUAL_TREATMENT)])
            findings.notes += [
                replace(one, method="borrowed") for one in said if self.allocations.adds_to(arms.one_armed)
            ]
        for name, part in self.by_site.items():
            findings.notes += pooled_crude_notes(self.study, name, estimates, partial(totals, part))
        findings.notes = list(dict.fromkeys(findings.notes))
        return findings


KIND = Kind(lambda scope, options: _Center(scope, options).run, predicts_by_site=True)
