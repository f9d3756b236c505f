"""The sections of a briefing, and its two forms. Both say the same, in the order in which a steward needs it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files

from protocol.amendments import changes
from protocol.identity import fingerprint
from protocol.text import one_line, plural
from protocol.version import __version__
from site_agent.audit.phrases import paragraph
from site_agent.briefing import plan_words, release_words
from site_agent.deployment.decisions import ReceivedProposal, today
from site_agent.disclosure.preview import Preview

_MOST_SITES = 30
_ROLES = {"trial": "With trial data", "observational": "With observational data", "target": "As a target population"}


@dataclass(frozen=True)
class Section:
    title: str
    lines: Sequence[str]
    stressed: bool = False  # its first line is set in bold


def _patients(found: Preview) -> str:
    fewest = found.policy.min_own_rows
    rows = plural(found.rows, "usable row") if found.rows >= fewest else f"fewer than {fewest} usable rows"
    return f"This site has {rows}. The study uses no other column."


def _trips(received: ReceivedProposal, found: Preview) -> Iterator[str]:
    fewest, most = release_words.usual_rounds(found)
    rounds = f"Usually {fewest} to {most} rounds of messages."
    yield {
        "grpc": f"{rounds} The site answers them by itself, while its service runs.",
        "flower": f"{rounds} The site answers them by itself, while its SuperNode runs.",
        "folder": (
            f"{rounds} Each is a trip with a file, to the site and back. The first comes with the proposal, and one "
            "more trip brings the results."
        ),
    }[received.directory.settings.transport]
    yield "The steward can withdraw at any time. That stops further answers, and recalls nothing that has left."


def _others(received: ReceivedProposal) -> Iterator[str]:
    study, own = received.proposal.study, received.directory.name
    yield f"Coordinator: {received.directory.charter.name}."
    for role, words in _ROLES.items():
        if sites := [site for site in study.sites_in_role(role) if site != own]:
            yield f"{words}: {plan_words.listing(sites, _MOST_SITES)}."
    if len(study.sites) == 1:
        yield "No other site takes part."


def sections(received: ReceivedProposal, found: Preview) -> list[Section]:
    study = found.study
    made = [
        Section("The question", list(plan_words.questions(study)), stressed=True),
        Section("The columns that it reads", [*plan_words.columns(study, found.site), _patients(found)]),
        Section("What will be published", list(release_words.published(found)), stressed=True),
        Section("What this site will withhold", list(release_words.withheld(found))),
        Section("The budget used", list(release_words.budget(found))),
        Section("The trips", list(_trips(received, found))),
        Section("Who else takes part", list(_others(received))),
    ]
    if earlier := received.predecessor():
        changed = changes(earlier, received.proposal) or ["Nothing: the plan and the keys are the same."]
        made.append(Section(f"What changed since '{earlier.label}'", changed))
    elif received.proposal.amends:
        made.append(Section("What changed", ["It amends a proposal that this site does not have."]))
    return made


def as_text(parts: Sequence[Section]) -> str:
    return "\n\n".join("\n".join([paragraph(one.title), *(paragraph(line, 1) for line in one.lines)]) for one in parts)


def as_html(received: ReceivedProposal, found: Preview, parts: Sequence[Section], warnings: Sequence[str]) -> str:
    """One page that loads nothing and runs nothing."""
    from jinja2 import Environment, StrictUndefined

    template = (files("site_agent.briefing") / "sheet.html").read_text(encoding="utf-8")
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: one_line(str(value)),
    )
    directory = received.directory
    return environment.from_string(template).render(
        proposal=received.proposal,
        site=directory.name,
        federation=fingerprint(directory.charter.digest),
        sections=parts,
        warnings=warnings,
        policy=found.policy,
        date=today(),
        version=__version__,
    )
