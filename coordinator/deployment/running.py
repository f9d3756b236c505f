"""Running a proposed study on a real federation, over any carrier of signed envelopes."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from coordinator.deployment.exchange import Exchange
from coordinator.deployment.federation import Federation
from coordinator.deployment.listener import Listener
from coordinator.deployment.notices import has_received, has_results, post_notices, results_folder
from coordinator.deployment.proposals import (
    journal,
    note_standing,
    question,
    require_open,
    require_roster,
    round_name,
    study_folder,
)
from coordinator.record import Progress
from coordinator.reporting.results import Results, load_results, results_of, write_numbers
from coordinator.rounds import run_study
from coordinator.transports import Parcel, Relay
from protocol import link_pb2
from protocol.envelopes import Proposal, digest, open_answer, standing_words
from protocol.errors import FederationError
from protocol.files import exclusively
from protocol.link import MAX_PARCEL_BYTES, version_fault
from protocol.messages import parse_reply

log = logging.getLogger("fedcausal")

# Waiting can cure these. Any other trouble needs a person, so the run stops at once.
_PASSING = (link_pb2.UNDECIDED, link_pb2.EXPIRED, link_pb2.DATA_UNREADABLE, link_pb2.CANNOT_RECORD)
_REMEDIES = {
    link_pb2.DATA_CHANGED: "Its steward can restore the approved data. To use the new data, propose with --again.",
    link_pb2.DECLINED: "Ask its steward, or propose a plan without it.",
}
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.5, 30.0
_KEPT = "The work so far is kept: the same command resumes it."


def run_proposal(
    federation: Federation,
    proposal: Proposal,
    wait: float,
    relay: Relay | None = None,
    progress: Callable[[Progress], None] | None = None,
    finished: Callable[[Results], None] = lambda _: None,
) -> Results:
    """Run or resume a study, waiting at most `wait` seconds for each round, then give its sites the results.

    A finished study is not replayed: its results are read from where they are kept. `finished` is called with them
    before any site is waited for.
    """
    lock = study_folder(federation, proposal.label) / "run.lock"
    with exclusively(lock, f"Another process is already running '{proposal.label}'."), Listener(federation) as listener:
        exchange, kept = Exchange(federation, listener, relay), results_folder(federation, proposal)
        if not has_results(federation, proposal):
            deliver_notices(federation, proposal, exchange, wait)  # only a run can take a cancellation over Flower
            require_open(federation, proposal)
            journal(federation, proposal).require_replayable(proposal.label)
            transport = SignedTransport(federation, proposal, exchange, wait)
            record = run_study(proposal.study, transport, progress, journal(federation, proposal))
            with federation.lock:
                require_open(federation, proposal)
                write_numbers(results_of(record, proposal.fingerprint), kept)
        journal(federation, proposal).finish()
        results = load_results(kept)
        post_notices(federation, proposal)
        finished(results)
        deliver_notices(federation, proposal, exchange, wait)
        return results


def deliver_notices(federation: Federation, proposal: Proposal, exchange: Exchange, wait: float) -> None:
    """Wait a little for the sites that can be reached now. The others find their notices when they next come."""
    for kind, parcels in post_notices(federation, proposal).items():
        due = {parcel.site: parcel for parcel in parcels if exchange.can_reach(parcel.site)}
        for parcel in due.values():
            exchange.send(parcel)
        deadline = time.monotonic() + min(wait, 4 * exchange.usual_seconds)
        while due and time.monotonic() < deadline:
            for reply in exchange.receive(0.25):
                if reply.site in due and reply.name == due[reply.site].name:
                    exchange.file(reply)
                    del due[reply.site]
                    if not has_received(federation, proposal, reply.site, kind):
                        log.warning("Site '%s' could not keep the study's %s.", reply.site, kind)


@dataclass
class _Errand:
    """A request that has no reply yet."""

    request: bytes
    parcel: Parcel
    trouble: str | None = None
    retry_at: float | None = None
    pause: float = _FIRST_RETRY_SECONDS


class SignedTransport:
    """Seals requests, checks and journals replies, and never goes on without a site."""

    def __init__(self, federation: Federation, proposal: Proposal, carrier: Exchange, wait: float) -> None:
        self._federation = federation
        self._proposal = proposal
        self._carrier = carrier
        self._wait = wait
        self._journal = journal(federation, proposal)
        self._round = 0

    def exchange(self, requests: Mapping[str, bytes]) -> dict[str, bytes]:
        self._round += 1
        self._journal.begin(self._round, requests)
        name = round_name(self._proposal, self._round)
        replies, errands = {}, {}
        for site, request in requests.items():
            if (reply := self._recall(site, request)) is not None:
                replies[site] = reply
                self._carrier.settle(site, name)
                continue
            sealed = question(self._federation, self._proposal, site, request, self._round)
            if len(sealed) > MAX_PARCEL_BYTES:
                raise FederationError(
                    f"A request is over the limit of {MAX_PARCEL_BYTES // 2**20} MB. Split the study."
                )
            errands[site] = _Errand(request, Parcel(site, name, sealed))
        if errands:
            replies |= self._gather(errands)
        return {site: replies[site] for site in requests}

    def _open(self, site: str, request: bytes, sealed: bytes) -> link_pb2.Answer:
        answer = open_answer(sealed, site, self._proposal.roster[site])
        echoed = answer.federation, answer.proposal_digest, answer.request_digest
        # A site that could not open the question cannot say which one it was.
        if answer.standing != link_pb2.BAD_ENVELOPE and echoed != (
            self._federation.charter.digest,
            self._proposal.digest,
            digest(request),
        ):
            raise FederationError("It answers another request.")
        return answer

    def _recall(self, site: str, request: bytes) -> bytes | None:
        sealed = self._journal.recall(site, request)
        try:
            return None if sealed is None else self._open(site, request, sealed).reply
        except FederationError as error:
            log.warning("Asking again in place of %s. %s", self._journal.path(site, request), error)
            return None

    def _gather(self, errands: dict[str, _Errand]) -> dict[str, bytes]:
        self._require_going(errands)
        for errand in errands.values():
            self._carrier.send(errand.parcel)
        replies = {}
        started = checked = time.monotonic()
        reminder = self._carrier.usual_seconds
        while True:
            for parcel in self._carrier.receive(min(self._wait, 0.25)):
                due = errands.get(parcel.site)
                if due and parcel.name == due.parcel.name and (reply := self._accept(due, parcel)) is not None:
                    replies[parcel.site] = reply
                    del errands[parcel.site]
            if not errands:
                return replies
            now = time.monotonic()
            if now - started >= self._wait:
                raise FederationError(
                    f"Round {self._round} is incomplete after {self._wait:g} s.\n{self._absent(errands)}\n"
                    f"No site is ever dropped. {_KEPT}"
                )
            if now - checked > 1:
                self._require_going(errands)
                checked = now
            if now - started > reminder:
                log.info("Waiting up to %g s for round %d:\n%s", self._wait, self._round, self._absent(errands))
                reminder = min(reminder * 4, reminder + 3600)
            for errand in errands.values():
                if errand.retry_at is not None and now >= errand.retry_at:
                    errand.retry_at = None
                    self._carrier.send(errand.parcel)

    def _require_going(self, errands: Mapping[str, _Errand]) -> None:
        try:
            require_open(self._federation, self._proposal)
        except FederationError:
            for site, errand in errands.items():
                self._carrier.settle(site, errand.parcel.name)
            raise
        require_roster(self._federation, self._proposal)

    def _accept(self, errand: _Errand, parcel: Parcel) -> bytes | None:
        """The reply in a parcel, once it is safely in the journal; or None, if the site has yet to give one."""
        site = parcel.site
        try:
            answer = self._open(site, errand.request, parcel.content)
        except FederationError as error:
            # Not asked for again: the file may still be on its way in, and asking would delete it.
            self._note(errand, f"has an unusable reply to {parcel.name}. {str(error).rstrip('.')}")
            return None
        note_standing(self._federation, self._proposal, site, answer, parcel.content)
        require_open(self._federation, self._proposal)
        mismatch = version_fault(answer.hello, f"site '{site}'", "the coordinator")
        # `serve` may have filed this reply long before the run began, so a connected site is asked once more.
        stale = answer.standing != link_pb2.APPROVED and errand.trouble is None and self._carrier.is_connected(site)
        if stale or (answer.standing in _PASSING and not mismatch):
            self._note(errand, standing_words(answer.standing))
            errand.retry_at = time.monotonic() + errand.pause
            errand.pause = min(errand.pause * 1.5, _LONGEST_RETRY_SECONDS)
            return None
        if answer.standing == link_pb2.APPROVED and not mismatch:
            # A rejection is not the round's reply. Once its cause is put right, the site is asked again.
            if not parse_reply(answer.reply).rejected:
                self._journal.keep(site, errand.request, parcel.content)
            self._carrier.settle(site, parcel.name)
            return answer.reply
        self._carrier.settle(site, parcel.name)
        trouble = mismatch or f"Site '{site}' {standing_words(answer.standing)}."
        raise FederationError(" ".join(filter(None, [trouble, _REMEDIES.get(answer.standing), _KEPT])))

    def _note(self, errand: _Errand, trouble: str) -> None:
        if trouble != errand.trouble:
            log.warning("Site '%s' %s.", errand.parcel.site, trouble)
        errand.trouble = trouble

    def _absent(self, errands: Mapping[str, _Errand]) -> str:
        return "\n".join(
            f"  Site '{site}' {errand.trouble or self._carrier.whereabouts(errand.parcel)}."
            for site, errand in errands.items()
        )
