"""The commands of `fedcausal site` with which a data steward examines a proposal and decides on it."""

import getpass
import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedcausal.cli.flags import SettingsFlag
from fedcausal.cli.party import confirm, logging_to_terminal, say, say_changes, say_table, warn
from protocol.errors import FederationError, InputError
from protocol.text import one_line

if TYPE_CHECKING:
    from estimators.core.cohort import Cohort
    from site_agent.deployment.decisions import ReceivedProposal, Source, Steward
    from site_agent.deployment.directory import SiteDirectory
    from site_agent.disclosure.policy import Policy

DEFAULT_FOLDER = Path("site")
FolderFlag = Annotated[Path, typer.Option("--dir", metavar="DIR", envvar="FEDCAUSAL_SITE", help="This site's folder.")]
ProposalArgument = Annotated[str, typer.Argument(metavar="PROPOSAL", help="A proposal's label or fingerprint.")]
DataFlag = Annotated[Path | None, typer.Option(metavar="FILE", help="This site's rows.")]
ApproverFlag = Annotated[
    str | None, typer.Option(metavar="NAME", help="Who decides, for the audit log. [default: your account's name]")
]
DetailFlag = Annotated[bool, typer.Option("--detail", help="Also list every sum that would leave, and every key.")]
_NOT_APPROVED = "Nothing was approved."


def open_directory(folder: Path) -> "SiteDirectory":
    from site_agent.deployment.directory import SiteDirectory
    from site_agent.deployment.enrolment import certificate_warning

    directory = SiteDirectory(folder)
    if warning := certificate_warning(directory):
        warn(warning)
    return directory


def why_unreached(directory: "SiteDirectory", missing: Sequence[str] = ()) -> str | None:
    """Exchange news with the coordinator, if this site dials in. Returns why that failed."""
    from site_agent.deployment.service import sync

    try:
        if directory.settings.address:
            with logging_to_terminal():
                sync(directory, missing)
    except FederationError as error:
        return str(error)
    return None


def try_sync(directory: "SiteDirectory", missing: Sequence[str] = ()) -> None:
    """A steward's work goes on without the coordinator. `serve` tells it later."""
    if trouble := why_unreached(directory, missing):
        warn(trouble)


def find_received(folder: Path, wanted: str) -> "ReceivedProposal":
    from site_agent.deployment.decisions import find_proposal, matching_proposals

    directory = open_directory(folder)
    if not matching_proposals(directory, wanted):
        try_sync(directory)
    return find_proposal(directory, wanted)


def _read(received: "ReceivedProposal", data: Path | None, settings: Path | None) -> "tuple[Source, Cohort]":
    from site_agent.deployment.decisions import Source
    from site_agent.reader import Caution

    if data is None and settings is None:
        raise InputError("Name this site's rows with --data, or a query under [sql] in the file given to --settings.")
    source = Source(data=data and data.absolute(), settings=settings and settings.absolute())
    cohort, notices = source.read_with_notices(received.proposal.study, received.directory.name)
    say(f"The data fits the plan: {cohort.size:,} usable rows, and {cohort.left_out:,} left out as incomplete.")
    for notice in notices:
        (warn if isinstance(notice, Caution) else say)(notice)
    return source, cohort


def _introduce(received: "ReceivedProposal") -> None:
    proposal = received.proposal
    say(f"Proposal '{proposal.label}' ({received.state()}): {one_line(proposal.study.name)}")
    say(f"Fingerprint {proposal.fingerprint}. It covers the plan and the sites' keys, and is the same at every site.")


def _say_roster(received: "ReceivedProposal") -> None:
    from protocol.identity import fingerprint

    proposal = received.proposal
    say_table([(site, proposal.study.sites[site].role, fingerprint(key)) for site, key in proposal.roster.items()])


def _policy_in_force(received: "ReceivedProposal", cohort: "Cohort") -> "Policy":
    policy = received.directory.policy()
    if (grant := received.binding_grant(cohort)) and grant.policy != policy:
        warn("This site has begun to answer, so the study keeps the policy that it was first approved under.")
        return grant.policy
    return policy


def _preview(
    received: "ReceivedProposal", cohort: "Cohort", policy: "Policy", detail: bool, html: Path | None = None
) -> tuple[str | None, list[str]]:
    """Prints what would leave. Returns the warnings about earlier studies: on their rows, and on their plans."""
    from protocol.files import write_atomically
    from site_agent.briefing import release_words, sheet
    from site_agent.disclosure.preview import preview

    found = preview(received.proposal.study, cohort, policy)
    sections = sheet.sections(received, found)
    say("\n" + sheet.as_text(sections))
    if detail:
        say("\n".join(["", "Every sum that would leave", *release_words.detail(found), "", "The sites' keys"]))
        _say_roster(received)
    else:
        say("\nAdd --detail for every sum that would leave, and every site's key.")
    near_miss, risks = received.near_miss(cohort), received.subtraction_risks(cohort, policy)
    warnings = [*received.cautions(), *filter(None, [near_miss]), *risks]
    for warning in warnings:
        warn(warning)
    if html is not None:
        write_atomically(html, sheet.as_html(received, found, sections, warnings))
        say(f"Wrote the sheet {html}.")
    return near_miss, risks


def _steward(name: str | None) -> "Steward":
    from site_agent.deployment.decisions import Steward

    if name is not None and not (name.strip() and name.isprintable() and len(name) <= 200):
        raise InputError("--approver takes a name of 1 to 200 printable characters.")
    try:
        account = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError, ImportError):
        account = "unknown"
    return Steward((name or account).strip(), account)


def _announce(received: "ReceivedProposal") -> None:
    if received.directory.settings.address:
        try_sync(received.directory)
    elif received.directory.settings.transport == "folder":
        say("Run `fedcausal site answer` on the carried folder before it goes back, so that it takes your answer.")
    else:
        say("The coordinator learns of it when its Flower run next asks this site's SuperNode.")


def show(proposal: ProposalArgument, folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Show a proposal: its sites with their fingerprints, and its whole plan."""
    import tomli_w

    from protocol.amendments import changes

    received = find_received(folder, proposal)
    _introduce(received)
    _say_roster(received)
    if earlier := received.predecessor():
        say_changes(earlier.label, changes(earlier, received.proposal))
    elif received.proposal.amends:
        say("It amends a proposal that this site does not have.")
    for caution in received.cautions():
        warn(caution)
    say("\n" + tomli_w.dumps(received.proposal.study.content).rstrip())


def check(
    proposal: ProposalArgument,
    data: DataFlag = None,
    settings: SettingsFlag = None,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Read this site's data against a proposal's plan. Nothing about the data is sent."""
    _read(find_received(folder, proposal), data, settings)


def preview(
    proposal: ProposalArgument,
    data: DataFlag = None,
    settings: SettingsFlag = None,
    detail: DetailFlag = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a one-page sheet, for an ethics committee.")
    ] = None,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Show what a proposal asks, reads, publishes and withholds. Nothing about the data is sent."""
    if html is not None and html.exists() and html.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{html} exists already and is left as it is. Give --html a name that ends in .html.")
    received = find_received(folder, proposal)
    _introduce(received)
    cohort = _read(received, data, settings)[1]
    try:
        policy = _policy_in_force(received, cohort)
    except InputError as error:
        policy = received.directory.policy()
        warn(str(error))
    _preview(received, cohort, policy, detail, html)


def approve(
    proposal: ProposalArgument,
    data: DataFlag = None,
    settings: SettingsFlag = None,
    yes: Annotated[bool, typer.Option("--yes", help="Approve without being asked.")] = False,
    accept_near_miss: Annotated[
        bool, typer.Option("--accept-near-miss", help="Even if the rows differ from earlier ones by only a few.")
    ] = False,
    accept_subtraction: Annotated[
        bool,
        typer.Option("--accept-subtraction", help="Even if an earlier study could be subtracted from this one."),
    ] = False,
    until: Annotated[
        datetime | None,
        typer.Option(metavar="DATE", formats=["%Y-%m-%d"], help="The approval's last day, as YYYY-MM-DD."),
    ] = None,
    approver: ApproverFlag = None,
    detail: DetailFlag = False,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Preview a proposal, then approve it. The approval pins the plan, the roster, the data and the policy."""
    received = find_received(folder, proposal)
    received.require_open()
    steward, last_day = _steward(approver), received.last_day(until.date() if until else None)
    term = f" until {last_day}" if last_day else ""
    _introduce(received)
    source, cohort = _read(received, data, settings)
    policy = _policy_in_force(received, cohort)
    near_miss, risks = _preview(received, cohort, policy, detail)
    if near_miss and not accept_near_miss:
        confirm("Use these rows despite that risk?", "--accept-near-miss to take that risk", _NOT_APPROVED)
    if risks and not accept_subtraction:
        confirm("Release both despite that risk?", "--accept-subtraction to take that risk", _NOT_APPROVED)
    if not yes:
        confirm(f"Approve '{received.proposal.label}'{term}?", "--yes", _NOT_APPROVED)
    remark = " ".join(f"The steward accepted this warning: {one}" for one in filter(None, [near_miss, *risks]))
    received.approve(source, cohort, policy, steward, last_day, remark)
    serving = " The site answers while `fedcausal site serve` runs." if received.directory.settings.address else ""
    say(f"\nApproved '{received.proposal.label}'{term}.{serving}")
    _announce(received)


def decline(proposal: ProposalArgument, approver: ApproverFlag = None, folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Decline a proposal, or withdraw an approval. The site answers nothing more on it."""
    received = find_received(folder, proposal)
    unrecorded = received.decline(_steward(approver))
    say(f"Declined '{received.proposal.label}'. The site answers nothing more on it.")
    if unrecorded:
        warn(f"That holds, but it is not in the audit log: decline again once the log is put right. {unrecorded}")
    _announce(received)
