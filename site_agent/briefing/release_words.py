"""What a plan would publish, withhold and release at one site, in words. Only `detail` may name a small count."""

import math
import re
from collections.abc import Iterable, Iterator

from estimators.core.items import ARMS, ROWS
from protocol.errors import Refused
from protocol.plan.study import Study
from protocol.refusals import RULES
from protocol.text import plural
from site_agent.audit.phrases import LEGEND, amounts, paragraph, rule_in_words
from site_agent.briefing.plan_words import listing
from site_agent.disclosure.preview import Preview

_MOST_NAMED = 6
# The usual numbers of rounds, without and with a model that is fitted step by step. docs/hospital.md has the method.
_ROUNDS = {False: (4, 7), True: (6, 14)}


def _merged(study: Study, titles: Iterable[str]) -> list[str]:
    """Titles that differ only in a covariate or subgroup become one, as in "its baseline lines for age and sex"."""
    names = "|".join(map(re.escape, sorted(study.covariates, key=len, reverse=True)))
    sorts: dict[tuple[str, str], list[str]] = {}
    for title in titles:
        found = re.fullmatch(rf"(its [a-z ]+? for) ({names})((?:[ ,].*)?)", title) or re.fullmatch(
            "(the subgroup) (.*)()", title
        )
        before, name, after = found.groups() if found else (title, "", "")
        sorts.setdefault((before, after), []).append(name)
    merged = []
    for (before, after), own in sorts.items():
        several = re.sub("( for)?$", r"s\1", before, count=1)
        merged.append(f"{several if own[1:] else before} {listing(own, _MOST_NAMED)}".rstrip() + after)
    return merged


def is_left_out(found: Preview) -> bool:
    refuses = found.loses_answer or bool(found.refused)
    return not found.releases or (refuses and found.study.on_refusal == "exclude")


def published(found: Preview) -> Iterator[str]:
    """The first line is the one that a steward must not miss."""
    study, site = found.study, found.site
    if is_left_out(found):
        yield "This site would be left out before any sum is asked for. The results would say so, and name the rule."
        return
    answers = [item.title for item in found.granted if item.answer]
    traced = [one for one in found.releases if any(traceable for _, traceable in one.sizes)]
    analyses = list(dict.fromkeys(name for one in traced for name in one.analyses))
    group = next((name for name, sites in study.populations.items() if site in sites), None)
    if answers:
        under = f"under its name, {site}" if group is None else f"for its small group, {group}"
        yield f"This site's own result will be published {under}: {'; '.join(_merged(study, answers))}."
    elif study.sites[site].role == "target":
        yield f"Results about this site's population will be published under its name, {site}."
    elif group is not None:
        yield f"This site's patients will be reported as part of {group}, with no result for this site alone."
    elif analyses:
        yield f"Results can be published under this site's name, {site}: its own numbers go into {listing(analyses)}."
    else:
        yield "No result about this site alone will be published. Its patients count in totals over sites."
    if found.loses_answer and study.on_refusal == "withhold":
        yield 'Where it withholds a result, its patients may be reported with others, as "other sites".'
    sizes = (ROWS,) if study.sites[site].role == "target" else (ROWS, ARMS)
    counts = [item for item in found.granted if item in sizes or item.name.startswith("baseline/")]
    if counts:
        yield f"Also under its name: {'; '.join(_merged(study, [item.title for item in counts]))}."
    yield (
        "The coordinator and every site that takes part get the results. They say that this site took part, what it "
        "withheld, and under which rule."
    )


def _why(found: Preview, refusal: Refused) -> str:
    policy, names = found.policy, refusal.variables
    if refusal.rule == "min_cell":
        return f"a count{' by ' + listing(names) if names else ''} is under {policy.min_cell}"
    if refusal.rule == "min_own_rows":
        return f"it has fewer than {policy.min_own_rows} usable rows"
    if refusal.rule == "max_release_share":
        return "the budget does not cover it"
    return RULES.get(refusal.rule, (refusal.rule,))[0] + (f" ({listing(names)})" if names else "")


def _by_reason(found: Preview, things: Iterable[tuple[str, Refused]], verb: str) -> Iterator[str]:
    reasons: dict[str, list[str]] = {}
    for what, refusal in things:
        reasons.setdefault(_why(found, refusal), []).append(what)
    for reason, titles in reasons.items():
        merged = _merged(found.study, titles)
        more = f"; and {len(merged) - _MOST_NAMED} more" if len(merged) > _MOST_NAMED else ""
        yield f"Because {reason}, it {verb}: {'; '.join(merged[:_MOST_NAMED])}{more}."


def withheld(found: Preview) -> Iterator[str]:
    yield from _by_reason(found, found.refused, "refuses")
    yield from _by_reason(found, found.withheld, "withholds")
    if is_left_out(found):
        return
    if found.study.on_refusal == "stop" and (found.loses_answer or found.refused):
        yield "Under this plan, each analysis that needs what the site holds back would stop."
    elif found.refused:
        yield "An analysis that needs a refused step goes on without that part if it can, and otherwise stops."
    elif found.withheld:
        yield "The study goes on without those numbers, and this site's patients still count in its totals."
    else:
        yield "Nothing: no rule of this site's policy is tripped."
    yield "It may withhold more once models are fitted, or so that no total gives back what another site withholds."


def budget(found: Preview) -> Iterator[str]:
    if is_left_out(found):
        yield "No sum leaves this site."
        return
    spent = f"At most {plural(found.spent, 'number')} can be traced to this site" if found.spent else None
    if not math.isfinite(found.allowed):
        yield f"{spent or 'No number can be traced to this site'}. Its policy sets no budget."
    elif spent:
        share = math.ceil(100 * found.spent / max(found.allowed, 1))
        yield f"{spent}: {share}% of the {int(found.allowed):,} that its policy allows."
    else:
        yield "No number can be traced to this site."
    if math.isfinite(found.allowed):
        yield "If other sites withhold or leave, that can change, but never beyond the budget."
    yield (
        "Every other sum is masked, and is read only in a total over three or more sites. No patient's row is sent. "
        "This is disclosure control, not differential privacy, and it assumes that the coordinator and the other "
        "sites do not collude."
    )


def usual_rounds(found: Preview) -> tuple[int, int]:
    return _ROUNDS[found.has_fitting_steps]


def detail(found: Preview) -> Iterator[str]:
    """Every sum, in the words that the audit log will use, ready to print."""
    rules = ", ".join(f"{rule} {str(value).lower()}" for rule, value in found.policy.model_dump().items())
    yield from (paragraph(f"Policy: {rules}.", 1), paragraph(LEGEND, 1))
    by_users: dict[tuple[str, ...], list[str]] = {}
    for one in found.releases:
        line = f"- {one.what}: {amounts(one.sizes)}{'' if one.once else ', at each fitting step'}."
        by_users.setdefault(one.analyses, []).append(paragraph(line, 2))
    for users, lines in by_users.items():
        yield from (paragraph(f"For {listing(users) or 'the whole study'}", 1), *lines)
    for verdict, things in (("WITHHELD", found.withheld), ("REFUSED", found.refused)):
        for what, refusal in things:
            more = f" ({refusal.detail})" if refusal.detail else ""
            yield paragraph(f"{verdict}: {what}, under {rule_in_words(refusal.rule, refusal.variables)}{more}.", 1)
