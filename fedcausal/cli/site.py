"""`fedcausal site`: joining a federation, answering its coordinator, and reading the audit log."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from fedcausal.cli import audit, site_results, steward
from fedcausal.cli.flags import CarriedFileArgument, JsonFlag
from fedcausal.cli.groups import command_group
from fedcausal.cli.party import confirm, logging_to_terminal, say, say_json, say_table, until_stopped, warn
from fedcausal.cli.steward import DEFAULT_FOLDER, FolderFlag, open_directory, try_sync
from protocol.errors import FedcausalError, FederationError
from protocol.text import one_line

app = command_group("Take part in a real federation as a hospital: join, preview, approve, serve.")
app.add_typer(audit.app, name="audit")


@app.callback()
def _quieten_grpc() -> None:
    # gRPC would print its own source trace at each failed dial, beside the reason that is given once.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


@app.command()
def join(
    invitation: Annotated[Path, typer.Argument(metavar="INVITATION", help="The file that the coordinator sent.")],
    fingerprint: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The federation's fingerprint, as given by another route.")
    ] = None,
    proxy: Annotated[
        str | None, typer.Option(metavar="URL", help="Dial through this HTTP proxy: http://HOST:PORT.")
    ] = None,
    rejoin: Annotated[
        bool, typer.Option("--rejoin", help="Take new keys in an existing folder. Its policy and records are kept.")
    ] = False,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Make this site's keys, and join with a one-time invitation. No private key leaves this machine."""
    from protocol import identity
    from site_agent.deployment import enrolment
    from site_agent.deployment.dialer import Unreachable

    given = enrolment.read_invitation(invitation, proxy, fingerprint)
    if given.history and not rejoin and not (folder / "site.toml").exists():
        warn(
            f"'{given.site}' has been a site before. A new folder has the default policy, and cannot protect patients "
            "against subtraction from what the site released then. If you have the old folder or a backup of it, "
            "name it with --dir and add --rejoin."
        )
        if sys.stdin.isatty():
            confirm("Join without the old folder?", "", "The invitation is still unused.")
    try:
        directory = (enrolment.rejoin if rejoin else enrolment.join)(folder, given, proxy)
    except Unreachable as error:
        if not proxy and (os.environ.get("https_proxy") or os.environ.get("HTTPS_PROXY")):
            raise FederationError(f"{error} The environment's proxy is not used unless named with --proxy.") from None
        raise
    if directory.settings.address:
        say(f"Joined '{directory.charter.name}' as '{directory.name}'.")
    else:
        application = enrolment.application_path(folder, directory.name)
        say(
            f"To finish joining as '{directory.name}', send {application} to the coordinator. "
            "It holds only public keys."
        )
    if rejoin:
        say("The policy, the log and the memory of earlier studies are kept. Unfinished ones need new proposals.")
    say("Confirm both fingerprints with the coordinator, by another route than the invitation took:")
    say_table([("Federation", identity.fingerprint(directory.charter.digest)), ("This site", directory.fingerprint)])
    say(f"Your disclosure policy is {folder / 'policy.toml'}. Back up {folder}, and keep it private.")


@app.command()
def status(as_json: JsonFlag = False, folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Fetch and list proposals. Also shows this site's fingerprint and certificate."""
    from site_agent.deployment.directory import SiteDirectory
    from site_agent.deployment.status import site_status

    directory = SiteDirectory(folder)
    state = site_status(directory, steward.why_unreached(directory))
    if as_json:
        say_json(state)
        return
    say(f"Site '{state['site']}', fingerprint {state['fingerprint']}")
    say(f"Federation '{state['federation']}', fingerprint {state['federation_fingerprint']}")
    if state["address"]:
        reached = "reached" if state["reached"] else "not reached, or turned this site away"
        say(f"Coordinator {state['address']}: {reached}. `serve` is {'' if state['serving'] else 'not '}running.")
    else:
        say(f"Requests arrive {'over Flower' if state['transport'] == 'flower' else 'as carried files'}.")
    if state["certificate_expires"]:
        say(f"Certificate until {state['certificate_expires'][:10]}")
    rows = [(one["label"], _state(one), one["proposed"][:10], one["title"]) for one in state["proposals"]]
    say()
    say_table([("Proposal", "State", "Date", "Title"), *rows] if rows else [("No proposal has arrived.",)])
    for one in state["proposals"]:
        if one["reason"]:
            say(f"Why '{one['label']}' was {one['state']}: {one_line(one['reason'])}")
    if any(one["has_results"] for one in state["proposals"]):
        say("To read a study's results: `fedcausal site results PROPOSAL --out DIR`.")
    for warning in state["warnings"]:
        warn(warning)


def _state(study: dict[str, Any]) -> str:
    state, until = str(study["state"]), study["approved_until"]
    if until and state in ("approved", "expired"):
        return f"{state} {'until' if state == 'approved' else 'after'} {until}"
    return f"{state}, with results" if study["has_results"] else state


for _command in (steward.show, steward.check, steward.preview, steward.approve, steward.decline, site_results.results):
    app.command()(_command)


@app.command()
def serve(folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Dial the coordinator and answer on approved studies. It redials and renews its certificate, until stopped."""
    with until_stopped("Stopped. A study under way waits for this site.", 0):
        from site_agent.deployment import service
        from site_agent.deployment.directory import SiteDirectory

        service.serve(SiteDirectory(folder))


_UNAPPROVED = {
    "undecided": "waits for your decision. Approve or decline, then run this again before the folder goes back.",
    "expired": "waits, as the approval has expired. Approve again, then run this again before the folder goes back.",
    "declined": "is declined. Its reply says so, and holds no data.",
    "closed": "is not answered, as the study is closed.",
}


@app.command()
def answer(
    place: Annotated[Path, typer.Argument(metavar="FILE|FOLDER", help="Carried .request files, or one of them.")],
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Answer carried requests. Each .reply is written beside its request, to be inspected and carried back."""
    from protocol import link_pb2
    from protocol.envelopes import standing_words
    from site_agent.deployment.service import Unapproved, answer_files

    worst, idle = 0, True
    with logging_to_terminal():
        for path, outcome in answer_files(open_directory(folder), place):
            idle = False
            if isinstance(outcome, FedcausalError):
                warn(f"{path} was not answered. {outcome}")
                worst = 2
            elif isinstance(outcome, Unapproved):
                say(f"Round 1 of '{outcome.label}' {_UNAPPROVED[outcome.state]}")
            elif outcome.reply:
                say(f"Wrote {path}: the reply to round {outcome.round}.")
            elif outcome.receipt == "results":
                say(f"The results have arrived: see `fedcausal site results`. Wrote {path}: a receipt, with no data.")
            elif outcome.receipt:
                say(f"The study is closed: see `fedcausal site status`. Wrote {path}: a receipt, with no data.")
            else:
                say(f"Wrote {path}: it holds no data, and says that this site {standing_words(outcome.standing)}.")
                if outcome.request_digest and outcome.standing == link_pb2.UNDECIDED:
                    say(f"Round {outcome.round} {_UNAPPROVED['undecided']}")
                decided = outcome.standing in (
                    link_pb2.APPROVED,
                    link_pb2.UNDECIDED,
                    link_pb2.DECLINED,
                    link_pb2.EXPIRED,
                )
                worst = max(worst, 0 if decided and not outcome.request_digest else 1)
    if idle:
        say("Every request there has its reply already.")
    raise typer.Exit(worst)


@app.command()
def inspect(
    file: CarriedFileArgument,
    folder: FolderFlag = DEFAULT_FOLDER,
) -> None:
    """Say what a request or reply file holds. Its signature is checked first."""
    from protocol.envelopes import describe_file
    from site_agent.audit.log import describe_log
    from site_agent.deployment.service import record_of_reply

    directory = open_directory(folder)
    say(describe_file(file, directory.charter.coordinator, {directory.name: directory.identity.public}))
    if record := record_of_reply(directory, file):
        say("\nThe audit log records this very reply:\n" + describe_log(record))


@app.command()
def renew(folder: FolderFlag = DEFAULT_FOLDER) -> None:
    """Get a new certificate, before or after the old one expires. Fingerprints and approvals stay as they are."""
    from site_agent.deployment import enrolment
    from site_agent.deployment.directory import SiteDirectory

    directory = SiteDirectory(folder)
    enrolment.renew(directory)
    try_sync(directory)  # the first use of a new certificate retires the old one
    say(f"Renewed until {enrolment.expires(directory):%Y-%m-%d}. A running `serve` switches over by itself.")
