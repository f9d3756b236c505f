"""One site's check of each request: against the transcript, which it extends, and against what it has answered."""

from contextlib import suppress
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from protocol import messages
from protocol import wire_pb2 as wire
from protocol.errors import FederationError, Refused
from protocol.secure_sum.common_key import CommonKey
from protocol.secure_sum.masks import Masker
from protocol.version import WIRE_VERSION
from site_agent.approval import Approval
from site_agent.audit.ledger import Ledger
from site_agent.checking.store import RoundStore
from site_agent.checking.transcript import Deal, Round, Transcript


class Arrival(NamedTuple):
    """A round's request as every site gets it, apart from the earlier ones that this site was not sent."""

    request: wire.Request
    message: bytes
    digest: bytes
    missed: tuple[bytes, ...]


@lru_cache(maxsize=1)  # simulated sites get the same bytes in turn
def arrival_of(message: bytes) -> Arrival:
    try:
        request = messages.parse_request(message)
    except FederationError:
        raise Refused("malformed") from None
    if request.version != WIRE_VERSION:
        raise Refused("version")
    if missed := tuple(request.missed):
        request.ClearField("missed")
        message = request.SerializeToString(deterministic=True)
    return Arrival(request, message, messages.digest(message), missed)


class Checker:
    def __init__(
        self,
        site: str,
        approval: Approval,
        masker: Masker,
        ledger: Ledger,
        store: RoundStore | None,
        transcript: Transcript | None,
    ) -> None:
        self._site, self._approval, self._masker, self._ledger = site, approval, masker, ledger
        self._store, self._transcript = store, transcript
        self._common = CommonKey(site, approval.secret, masker)
        self._key: bytes | None = None
        self._knows_keys = False

    def catch_up(self, arrival: Arrival) -> Transcript:
        """Verify the request, and those missed before it, unless that is done."""
        transcript = self._loaded()
        with transcript.lock:
            for earlier in arrival.missed:
                self._extend(transcript, arrival_of(earlier), self._store)
            self._extend(transcript, arrival, self._store)
        return transcript

    def verify(self, arrival: Arrival) -> Round:
        """The round that this site is to answer. Raises `Refused`, for reasons that never depend on its rows."""
        transcript = self.catch_up(arrival)
        last = transcript.last
        if last is None or last.digest != arrival.digest:
            raise Refused("out_of_turn", detail="the study has gone on, and the reply to that round is no longer kept")
        if self._site not in last.asked:
            raise Refused("out_of_turn", detail="this site has no part in that round")
        self._learn_keys(transcript)
        return last

    def deal(self, verified: Round) -> bytes:
        """The common key, wrapped for the other sites, if it is this site's turn to deal it."""
        return self._common.deal(verified.question.catalogue.sites) if verified.dealer == self._site else b""

    @property
    def common_key(self) -> bytes:
        assert self._transcript is not None and self._transcript.deal is not None
        return self._open(self._transcript.deal)

    def _open(self, deal: Deal) -> bytes:
        if self._key is None:
            assert self._transcript is not None
            if self._site not in deal.sites:
                raise Refused("out_of_turn", detail="this site was left out of the study")
            self._learn_keys(self._transcript)
            self._key = self._common.receive(deal.dealer, deal.sites, deal.wrapped)
        return self._key

    def _learn_keys(self, transcript: Transcript) -> None:
        if transcript.mask_keys and not self._knows_keys:
            self._masker.learn(transcript.mask_keys)
            self._knows_keys = True

    def _loaded(self) -> Transcript:
        """With the kept requests verified again, as far as they are whole."""
        if self._transcript is None:
            self._transcript = Transcript(self._approval)
            with suppress(Refused):
                for number in count(1):
                    if not (kept := self._store and self._store.read(number, "request")):
                        break
                    self._extend(self._transcript, arrival_of(kept), None)
        return self._transcript

    def _extend(self, transcript: Transcript, arrival: Arrival, store: RoundStore | None) -> None:
        request = arrival.request
        if request.plan_digest != self._approval.study.digest:
            raise Refused("unapproved_plan")
        # The log outlasts the store, so that losing the store cannot give a round a second answer.
        if (answered := self._ledger.rounds.get(request.round)) and answered["request"] != arrival.digest.hex():
            raise Refused("out_of_turn", detail=f"this site has answered another request as round {request.round}")
        if not transcript.has(request.round, arrival.digest):
            transcript.extend(request, arrival.digest, self._open)
            if store:
                store.keep(request.round, "request", arrival.message)
