"""What the reader of a `center` analysis must know: its assumptions, and whose lines are missing or shared."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from estimators.core.findings import Doubt, Estimate, Label, Note
from estimators.core.items import ADJUSTED, CLASS, LINES, TRANSPORTED
from estimators.engine.means import Lookup
from estimators.inference.intervals import some
from estimators.models.scope import Scope
from protocol.plan.options.center import CenterOptions
from protocol.plan.study import Study
from protocol.roster import CROWD

_ASSUMPTIONS = {
    "crude": "Crude estimates assume that allocation ignored the covariates.",
    "adjusted": "Adjusted estimates assume no unmeasured confounding within a site.",
    "borrowed": "Borrowed estimates also assume that, given the covariates and arm, site does not predict the outcome.",
    "transported": "Transported estimates use only the other sites' outcomes, and assume what borrowed ones do.",
}
UNEQUAL_TREATMENT = (
    "The sites treat different shares of their patients. Unless the covariates explain that, site confounds the "
    "borrowed and transported estimates. Set allocation_varies = true."
)


def center_notes(
    scope: Scope,
    options: CenterOptions,
    sites: tuple[str, ...],
    methods: Sequence[str],
    missing: Sequence[Label],
    withheld_terms: Mapping[str, Sequence[str]],
    apart: Sequence[str],
) -> Iterator[Note]:
    """`withheld_terms` has, by covariate, the populations without a membership term of their own for it."""
    study, populations = scope.study, scope.populations(sites)
    yield from (Note("assumption", _ASSUMPTIONS[method], method) for method in methods)
    if len(populations) == 1:
        yield Note("info", "With one site there is nothing to borrow, transport or compare.")
    if "crude" in methods and (grouped := [name for name, own in populations.items() if len(own) > 1]):
        text = f"Crude estimates pool the sites of {', '.join(grouped)}, which assumes that they share an allocation"
        yield Note("assumption", f"{text}, or that site does not predict the outcome among them.", "crude")
    if len(populations) > 1 and "g" in options.estimators and options.shares_effect(study):
        text = (
            "outcome_model names the treatment, so all sites share its coefficients. Adjusted estimates by g then "
            "differ only through case mix, and cannot show an effect of a site's own. Use dr, or own_models = true."
        )
        yield Note("warning", text, "adjusted")
    if lacking := [name for name in study.covariates if name not in study.covariates_at(*sites)]:
        yield Note("warning", f"The models leave out {', '.join(lacking)}, which not every site has.")
    places = (f"{one.population}{f' ({one.subgroup})' if one.subgroup else ''}, arm {one.arm}" for one in missing)
    if missing:
        yield Note(
            "warning", f"Some estimates do not exist, for want of rows in the arm: {'; '.join(dict.fromkeys(places))}."
        )
    yield from _without_lines(scope, sites, methods)
    with_lines, adjusted = scope.populations(sites, LINES), scope.populations(sites, ADJUSTED)
    if "adjusted" in methods and (names := [name for name in with_lines if name not in adjusted]):
        text = (
            f"These sites have no adjusted estimate of their own: {some(names)}. With only a few categorical "
            "covariates, it would give a site's small counts away. A continuous covariate in the models hides them."
        )
        yield Note("info", text, "adjusted")
    if names := [name for own in withheld_terms.values() for name in own if name != scope.other_sites]:
        text = (
            f"These sites withhold their totals of some covariates, and have no membership term of their own for them: "
            f"{some(names)}. For those covariates, their borrowed estimates rest on the outcome model alone."
        )
        yield Note("assumption", text, "borrowed")
    quiet = set(with_lines.get(scope.other_sites, ())).intersection(scope.populations(sites, CLASS))
    if quiet and "borrowed" in methods and any(name.startswith("ipw") for name in options.estimators):
        text = "Sites without estimates of their own have no borrowed estimate by plain weighting either"
        yield Note("info", f"{text}, as its standard error would give their outcomes away.", "borrowed")
    if apart:
        text = (
            f"These sites withhold their events, so their borrowed standard errors take their own case mix as "
            f"independent of the weighted outcomes: {some(apart)}. That is right under a right outcome model."
        )
        yield Note("info", text, "borrowed")


def pooled_crude_notes(study: Study, group: str, estimates: Sequence[Estimate], by_site: Lookup) -> Iterator[Note]:
    """A warning where comparing the arms within each site moves a group's crude difference by a standard error."""
    sizes = {arm: by_site(("v", at)).value for at, arm in enumerate(study.arms)}
    means = {arm: by_site(("vg", at)).value / sizes[arm] for at, arm in enumerate(study.arms) if sizes[arm] > 0.5}
    for one in estimates:
        if (replace(one.label, arm=None), one.measure) != (Label("crude", population=group), "difference"):
            continue
        if one.label.arm not in means or one.reference not in means:
            text = f"No site of {group} has both arms, so its crude difference compares sites as much as arms."
            yield Doubt("warning", f"{text} Its interval leaves out all variation between sites.", "crude")
        elif abs((within := means[one.label.arm] - means[one.reference]) - one.estimate) > one.se:
            text = (
                f"Site confounds the crude difference in {group}: its sites differ in their allocation and in their "
                f"outcomes. For arm {one.label.arm} it is {one.estimate:.3g}, but {within:.3g} within sites."
            )
            yield Doubt("warning", f"{text} Read the adjusted estimate instead.", "crude")


def _without_lines(scope: Scope, sites: tuple[str, ...], methods: Sequence[str]) -> Iterator[Note]:
    for item, names in ((LINES, ("crude", "adjusted")), (CLASS, ("borrowed",)), (TRANSPORTED, ("transported",))):
        rest, asked = scope.populations(sites, item).get(scope.other_sites), [one for one in names if one in methods]
        if rest and asked:
            text = f"No {' or '.join(asked)} estimate of their own is released for: {', '.join(rest)}."
            if len(rest) >= CROWD and item != TRANSPORTED:
                text += f' They are reported together as "{scope.other_sites}"'
                text += ", with the arms compared within each site." if item == LINES else "."
            if item == LINES and scope.outcome.has_events:
                text += " Sites with few events are the likeliest to be among them, so the named lines are a selection."
            yield Note("info", text, asked[-1])
