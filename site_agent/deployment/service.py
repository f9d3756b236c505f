"""The two ways for a site to be reached: by dialling the coordinator, and by files that a steward carries."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from protocol import link_pb2
from protocol.envelopes import REPLY_SUFFIX, REQUEST_SUFFIX, Proposal, digest, open_answer
from protocol.errors import FedcausalError, FederationError, InputError
from protocol.files import exclusively, write_atomically
from protocol.link import MAX_PARCEL_BYTES, hello, version_fault
from protocol.stored import read_limited
from site_agent.audit.approvals import linked
from site_agent.audit.log import Entry
from site_agent.deployment.decisions import ReceivedProposal
from site_agent.deployment.dialer import Line, Unreachable, keep_attending
from site_agent.deployment.directory import SiteDirectory
from site_agent.deployment.enrolment import certificate_warning, expires, own_line, renew, renewal_due
from site_agent.deployment.handler import Handler
from site_agent.deployment.notices import kept_notice

log = logging.getLogger("fedcausal")

_UPKEEP_SECONDS = 3600.0


def sync(directory: SiteDirectory, missing: Sequence[str] = ()) -> None:
    """Fetch the site's proposals and notices, and tell the coordinator where it stands. No data is touched.

    `missing` names notices to be sent again, although the site once gave a receipt for them.
    """
    line, handler, own = own_line(directory), Handler(directory), hello(directory.name)
    offers = line.call("Sync", link_pb2.Post(hello=own, parcels=[link_pb2.Parcel(name=name) for name in missing]))
    decisions = []
    for offer in offers.parcels:
        try:
            if not handler.open(offer.content).request:
                decisions.append(link_pb2.Parcel(name=offer.name, content=handler.answer(offer.content)))
        except FederationError as error:
            log.warning("Something that the coordinator sent could not be used. %s", error)
    if decisions:
        line.call("Sync", link_pb2.Post(hello=own, parcels=decisions))


def _renew_if_due(directory: SiteDirectory) -> bool:
    due = renewal_due(directory)
    if due is None or datetime.now(UTC) < due:
        return False
    renew(directory)
    log.info("Renewed the certificate until %s.", f"{expires(directory):%Y-%m-%d}")
    return True


def _keep_up(directory: SiteDirectory, stopped: threading.Event) -> None:
    """Renew the certificate in good time, and fetch any notice that could not be kept when it first came."""
    while True:
        due = renewal_due(directory)
        left = (due - datetime.now(UTC)).total_seconds() if due else 0
        if stopped.wait(min(left, _UPKEEP_SECONDS) if left > 0 else _UPKEEP_SECONDS):
            return
        try:
            _renew_if_due(directory)
            sync(directory)  # the first use of a new certificate retires the old one, and `serve` then redials
        except (FedcausalError, OSError) as error:
            if warning := certificate_warning(directory):
                log.warning("%s The last try failed: %s", warning, error)


def serve(directory: SiteDirectory) -> None:
    """Answer the coordinator until stopped or turned away."""
    last: Line | None = None

    def line() -> Line:
        nonlocal last
        try:
            _renew_if_due(directory)
        except (FedcausalError, OSError) as error:
            end = expires(directory)
            if end and end < datetime.now(UTC):
                # Nothing works without it, so only a refusal ends the waiting.
                raise (error if type(error) is FederationError else Unreachable(str(error))) from None
        try:
            last = own_line(directory)
        except InputError:
            if last is None:  # or else the file is only blocked for now, and the one last read will do
                raise
        return last

    busy = f"Another process is already serving the site in {directory.folder}."
    with exclusively(directory.folder / "serve.lock", busy):
        _ = directory.log  # a damaged log is better found now than in the middle of a study
        stopped = threading.Event()

        def connected() -> None:
            sync(directory)
            if upkeep.ident is None:
                upkeep.start()

        upkeep = threading.Thread(target=_keep_up, args=(directory, stopped), daemon=True)
        try:
            keep_attending(directory.name, line, Handler(directory).answer, connected)
        finally:
            stopped.set()


def request_files(place: Path) -> list[Path]:
    if not place.exists():
        raise InputError(f"There is no file or folder {place}.")
    # Some systems leave hidden companions of each file on a removable disk.
    found = sorted(place.glob(f"[!.]*{REQUEST_SUFFIX}")) if place.is_dir() else [place]
    if not found:
        raise InputError(f"{place} holds no {REQUEST_SUFFIX} file.")
    return found


def _reply_stands(directory: SiteDirectory, question: link_pb2.Question) -> bool:
    """False once the steward has withdrawn, and of a receipt for a notice that is lost, as after a restore."""
    received, kind = ReceivedProposal(directory, Proposal(question.proposal)), question.WhichOneof("notice")
    return kept_notice(received, kind) is not None if kind else received.state() != "declined"


@dataclass(frozen=True)
class Unapproved:
    """A first round that came with its proposal, on which the site answers nothing as things stand."""

    label: str
    state: str


def _unapproved(directory: SiteDirectory, question: link_pb2.Question) -> Unapproved | None:
    received = ReceivedProposal(directory, Proposal(question.proposal))
    if not question.early or version_fault(question.hello, "the coordinator", "this site"):
        return None
    with suppress(FedcausalError, OSError):  # the handler reports what is wrong
        received.file()
        if (state := received.state()) in ("undecided", "declined", "expired", "closed"):
            return Unapproved(received.proposal.label, state)
    return None


def answer_files(
    directory: SiteDirectory, place: Path
) -> Iterator[tuple[Path, link_pb2.Answer | Unapproved | FedcausalError]]:
    """Write a reply beside each request that needs one. Yields the reply's path and content, or why there is none."""
    handler = Handler(directory)
    for path in request_files(place):
        try:
            sealed = read_limited(path, MAX_PARCEL_BYTES, "request")
            question = handler.open(sealed)
        except FedcausalError as error:
            if path.exists():  # on a shared disk, the coordinator removes a request once it has the reply
                yield path, error
            continue
        target = path.with_suffix(REPLY_SUFFIX)
        if unapproved := _unapproved(directory, question):
            if unapproved.state == "declined":  # so that the run stops at once, and costs nobody another trip
                write_atomically(target, handler.answer(sealed))
            yield path, unapproved
            continue
        with suppress(FedcausalError):
            earlier = open_answer(
                read_limited(target, MAX_PARCEL_BYTES, "reply"), directory.name, directory.identity.public
            )
            asked = digest(question.proposal), digest(question.request)
            if (
                (earlier.reply or earlier.receipt)
                and (earlier.proposal_digest, earlier.request_digest) == asked
                and _reply_stands(directory, question)
            ):
                continue
        reply = handler.answer(sealed)
        write_atomically(target, reply)
        yield target, open_answer(reply, directory.name, directory.identity.public)


def record_of_reply(directory: SiteDirectory, path: Path) -> list[Entry]:
    """The audit log's entry for a reply file, which says what its masked numbers are. Empty for any other file."""
    try:
        reply = open_answer(
            read_limited(path, MAX_PARCEL_BYTES, "reply"), directory.name, directory.identity.public
        ).reply
    except FederationError:
        return []
    wanted = digest(reply).hex()
    return [entry for entry in linked(directory.verified_entries()) if entry.get("reply") == wanted][:1]
