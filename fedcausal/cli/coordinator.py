"""`fedcausal coordinator`: creating a federation, enrolling its sites, and running studies on it."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedcausal.cli.flags import CarriedFileArgument, JsonFlag, ResultsFlag, StudyArgument, refuse_to_overwrite
from fedcausal.cli.groups import command_group
from fedcausal.cli.party import say, say_changes, say_json, say_table, until_stopped, warn
from protocol.errors import INTERRUPTED, FederationError, InputError
from protocol.text import plural

if TYPE_CHECKING:
    from coordinator.deployment.federation import Federation
    from coordinator.record import Progress
    from coordinator.reporting.results import Results
    from coordinator.transports import Relay
    from protocol.envelopes import Proposal

app = command_group("Coordinate a real federation: init, invite, serve, propose, run, close.")

DEFAULT_FOLDER = Path("federation")
FolderFlag = Annotated[
    Path, typer.Option("--dir", metavar="DIR", envvar="FEDCAUSAL_FEDERATION", help="The federation's folder.")
]
SiteArgument = Annotated[str, typer.Argument(metavar="SITE", help="The site's name, as study files spell it.")]
WaitFlag = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for each round, before naming who is away.")
]
ProposalArgument = Annotated[
    str, typer.Argument(metavar="PROPOSAL", help="A proposal's label or fingerprint, or its study file.")
]
DEFAULT_WAIT = 600


class SiteTransport(StrEnum):
    grpc = "grpc"
    folder = "folder"
    flower = "flower"


def _federation(folder: Path) -> "Federation":
    from coordinator.deployment.federation import Federation

    return Federation(folder)


@app.command()
def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help="What the sites will see the federation called.")],
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="What sites dial. Leave out if none will.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to listen, if not on that port of every interface.")
    ] = None,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Create a federation, with its own keys and certificate authority."""
    from coordinator.deployment.federation import Federation

    federation = Federation.create(folder, name, address, listen)
    say(f"Created '{name}' in {folder}. Back that folder up, and keep it private.")
    say(f"Federation fingerprint: {federation.fingerprint}")
    say(
        "Next: `fedcausal coordinator invite SITE` for each site"
        + (", and `serve`." if address else ", with `--transport folder` or `--transport flower`.")
    )


@app.command()
def invite(
    site: SiteArgument,
    transport: Annotated[
        SiteTransport,
        typer.Option(help="grpc: the site dials in. folder: files are carried. flower: it runs a SuperNode."),
    ] = SiteTransport.grpc,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it. [default: SITE.invitation]")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=365, metavar="DAYS", help="How long the invitation lasts.")] = 14,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Write a one-time invitation for a site. An earlier one for that site stops working."""
    from protocol.link import site_label

    federation = _federation(folder)
    out = out or Path(f"{site_label(site)}.invitation")
    if out.suffix != ".invitation":
        refuse_to_overwrite(out)
    invitation = federation.invite(site, transport.value, days, out)
    say(f"Wrote {out}. It lets '{site}' join once, until {invitation.expires:%Y-%m-%d}. Send it privately.")
    if invitation.history:
        say("It has been a site before. Tell its steward to join with --rejoin, in the folder that it used then.")
    say(f"Give the federation's fingerprint by another route: {federation.fingerprint}")


@app.command()
def admit(
    application: Annotated[Path, typer.Argument(metavar="FILE", help="The application that `site join` wrote.")],
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Enrol a site from its application file. Only sites that do not dial in send one."""
    from protocol.enrolment import open_application, read_enrolment
    from protocol.identity import fingerprint

    federation, enrolment = _federation(folder), read_enrolment(application)
    try:
        site = federation.enrol(enrolment).site
    except FederationError as error:
        raise InputError(f"{application}: {error}") from None
    say(f"Site '{site}' has joined. Confirm its fingerprint with its steward:")
    say(f"  {fingerprint(open_application(enrolment).identity)}")


@app.command()
def revoke(site: SiteArgument, folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Shut a site out, at once. Proposals that list it can no longer go on."""
    _federation(folder).revoke(site)
    say(f"Site '{site}' is revoked. To let it back with new keys, invite it again.")


@app.command()
def propose(
    study: StudyArgument,
    label: Annotated[
        str | None, typer.Option(metavar="LABEL", help="What commands will call it. [default: the file's name]")
    ] = None,
    again: Annotated[bool, typer.Option("--again", help="Start a proposed plan over, with new approvals.")] = False,
    amends: Annotated[
        str | None,
        typer.Option(metavar="PROPOSAL", help="The proposal that this changes, if not the latest of the same title."),
    ] = None,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Put a study before its sites for approval."""
    from coordinator.deployment import proposals
    from coordinator.deployment.opening import post_first_round
    from protocol.amendments import changes, predecessor

    federation = _federation(folder)
    amended = None if amends is None else proposals.find_proposal(federation, amends)
    proposal, new = proposals.propose(federation, study, label, again, amended)
    post_first_round(federation, proposal)
    if new:
        say(f"Proposed '{proposal.label}' to {plural(len(proposal.roster), 'site')}.")
        if earlier := predecessor(proposal, proposals.proposals(federation)):
            say_changes(earlier.label, changes(earlier, proposal))
            if not proposals.closure_path(federation, earlier).exists():
                say(f"'{earlier.label}' stays open until `fedcausal coordinator close {earlier.label}`.")
    else:
        say(f"This plan is proposed already, as '{proposal.label}'. To start it over with new approvals, add --again.")
    say(f"Proposal fingerprint: {proposal.fingerprint}")
    transports = {site: federation.active(site).transport for site in proposal.roster}
    for site, transport in transports.items():
        if transport == "folder":
            say(f"Carry {proposals.mailbox(federation).tray(site)} to '{site}', and bring back every .reply file.")
    command = "flower" if "flower" in transports.values() else "run"
    say(f"Next: `fedcausal coordinator status`, then `fedcausal coordinator {command} {proposal.label} --out results`.")


def _site_state(site: dict[str, Any]) -> str:
    if site["revoked"]:
        return f"revoked on {site['revoked'][:10]}"
    if site["invitation_expires"]:
        words = "invited until" if site["state"] == "invited" else "invitation expired on"
        return f"{words} {site['invitation_expires'][:10]}"
    return {None: "joined", True: "connected", False: "not connected"}[site["connected"]]


def _show_study(study: dict[str, Any]) -> None:
    progress = {
        "proposed": "not run yet",
        "under_way": f"has reached round {study['round']}",
        "finished": f"finished at round {study['round']}",
    }.get(study["state"], f"{study['state']} on {study['closed']}")
    remarks = [
        f"Fingerprint {study['fingerprint']}",
        progress,
        study["amends"] and f"follows '{study['amends']}'",
        study["purged"] and "its journal was purged",
    ]
    say(f"\nProposal '{study['label']}' of {study['proposed'][:10]}: {study['title']}")
    say("  " + "; ".join(filter(None, remarks)))
    rows = []
    for site in study["sites"]:
        news = [site["words"]]
        if study["results"]:
            news.append("has the results" if site["has_results"] else "does not have the results")
        if study["closed"]:
            news.append(f"{'knows' if site['has_closure'] else 'does not know yet'} that it is {study['state']}")
        rows.append((site["site"], "; ".join(news)))
    say_table(rows)


def _warn_of_expiry(federation: "Federation") -> None:
    from coordinator.deployment.status import expiry_warnings

    for warning in expiry_warnings(federation):
        warn(warning)


@app.command()
def status(as_json: JsonFlag = False, folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Show who has joined, who is connected, who has approved, and how far each study has come."""
    from coordinator.deployment.status import federation_status

    state = federation_status(_federation(folder))
    if as_json:
        say_json(state)
        return
    say(f"Federation '{state['federation']}', fingerprint {state['fingerprint']}")
    if state["address"]:
        say(f"Sites dial {state['address']}." + ("" if state["listening"] else " Nothing is listening: start `serve`."))
    rows = [
        (
            one["site"],
            one["transport"],
            _site_state(one),
            one["fingerprint"] or "",
            (one["certificate_expires"] or "")[:10],
        )
        for one in state["sites"]
    ]
    say()
    heading = ("Site", "Transport", "State", "Fingerprint", "Certificate until")
    say_table([heading, *rows] if rows else [("No site is invited.",)])
    for study in state["proposals"]:
        _show_study(study)
    for warning in state["warnings"]:
        warn(warning)


@app.command()
def serve(folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Listen for sites until stopped. They need this to join and to fetch proposals."""
    with until_stopped("Stopped listening.", 0):
        from coordinator.deployment.listener import Listener
        from protocol.files import exclusively

        federation = _federation(folder)
        if not federation.settings.address:
            raise InputError("This federation has no address to serve. Set `address` in federation.toml.")
        _warn_of_expiry(federation)
        busy = f"Another process is already serving the federation in {folder}."
        with exclusively(folder / "serve.lock", busy), Listener(federation) as listener:
            listener.step()
            if not listener.listening:
                say("A run is listening for now. This process takes over when it ends.")
            while True:
                listener.step()


@app.command()
def run(
    proposal: ProposalArgument,
    out: ResultsFlag,
    wait: WaitFlag = DEFAULT_WAIT,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Run a proposed study, or resume it where it stopped. The sites are then sent its results.

    Exit status: 0 done; 1 a site is away, or an analysis was refused or failed; 2 bad input.
    """
    raise typer.Exit(run_and_save(folder, proposal, out, wait))


def run_and_save(folder: Path, wanted: str, out: Path, wait: float, relay: "Relay | None" = None) -> int:
    """The whole of `run`, with or without Flower as a relay. Returns the exit status."""
    if math.isnan(wait):
        raise InputError("--wait takes a number of seconds.")
    with until_stopped("Stopped. The work so far is kept: the same command resumes it.", INTERRUPTED):
        import logging

        from rich.console import Console

        from coordinator.deployment.notices import results_folder
        from coordinator.deployment.proposals import find_proposal
        from coordinator.deployment.running import run_proposal
        from coordinator.reporting.covariances import SIDE_FILE
        from coordinator.reporting.results import write_for_readers
        from coordinator.reporting.terminal import show
        from fedcausal.inputs import writable_folder
        from protocol.files import write_atomically

        def progress(step: "Progress") -> None:
            logging.getLogger("fedcausal").info("Round %d: %s", step.round, step.activity)

        def save(results: "Results") -> None:
            for path in (results_folder(federation, proposal) / name for name in (SIDE_FILE, "results.json")):
                if path.exists():
                    write_atomically(out / path.name, path.read_bytes())  # the very bytes that the sites are sent
            write_for_readers(results, out)
            show(results, Console())
            say(f"\nSaved in {out}: report.html, estimates.csv, results.json")

        federation = _federation(folder)
        proposal, out = find_proposal(federation, wanted), writable_folder(out)
        _warn_of_expiry(federation)
        results = run_proposal(federation, proposal, wait, relay, progress, save)
        say_who_has_yet_to_hear(federation, proposal)
    return 0 if results.ok else 1


def say_who_has_yet_to_hear(federation: "Federation", proposal: "Proposal") -> None:
    from coordinator.deployment.notices import notices_due
    from coordinator.deployment.proposals import mailbox, still_enrolled

    waiting: dict[str, list[str]] = {"grpc": [], "folder": [], "flower": []}
    for site in proposal.roster:
        if still_enrolled(federation, proposal, site) and notices_due(federation, proposal, site):
            waiting[federation.active(site).transport].append(site)
    for site in waiting["folder"]:
        say(f"Carry {mailbox(federation).tray(site)} to '{site}', to give it the news.")
    if sites := ", ".join(map(repr, waiting["grpc"])):
        say(f"While `serve` runs, it gives the news to each of these as soon as it is connected: {sites}.")
    if sites := ", ".join(map(repr, waiting["flower"])):
        say(f"Run the Flower app of '{proposal.label}' once more, to give the news to: {sites}.")


@app.command()
def inspect(
    file: CarriedFileArgument,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Say what a request or reply file holds. Its signature is checked first."""
    from protocol.envelopes import describe_file

    federation = _federation(folder)
    identities = {member.site: member.identity for member in federation.members() if member.identity}
    say(describe_file(file, federation.charter.coordinator, identities))
