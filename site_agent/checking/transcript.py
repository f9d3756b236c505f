"""The rounds of a study as far as a site has verified them. Nothing here depends on the site's rows.

A request is accepted only if it proves what every site replied to the one before, and asks what the study's own steps
ask after those replies. Simulated sites in one process share a transcript, and know a verified request by its digest.
It may follow the replay of a coordinator in that process, which would take the same steps on the same totals.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from threading import Lock

from estimators.study.assembly import Assembly
from estimators.study.questions import Question
from estimators.study.replay import Replay
from protocol import proofs
from protocol import wire_pb2 as wire
from protocol.errors import FederationError, Refused
from protocol.secure_sum.authenticator import Authenticator
from site_agent.approval import Approval


@dataclass(frozen=True)
class Deal:
    """The common key, as its dealer wrapped it for these sites."""

    dealer: str
    sites: tuple[str, ...]
    wrapped: bytes


@dataclass(frozen=True)
class Round:
    """A verified request. The numbers of its question are the site's own."""

    number: int
    digest: bytes
    question: Question
    asked: frozenset[str]

    @property
    def dealer(self) -> str | None:
        return self.question.sites[0] if self.number == proofs.DEALING_ROUND else None


class Transcript:
    def __init__(self, approval: Approval, replay: Replay | None = None) -> None:
        self._identities, self._run = approval.identities, approval.run
        self._replay = replay or Replay(approval.study)
        self._proven: bytes | None = None  # the proof of the last round's replies, once the replay has had them
        self.lock = Lock()  # for simulated sites that answer side by side
        self.digests: list[bytes] = []
        self.last: Round | None = None
        self.mask_keys: dict[str, bytes] = {}
        self.deal: Deal | None = None
        self.agreed: dict[bytes, bytes] = {}  # for the `Masker` of each simulated site that shares this

    def has(self, number: int, digest: bytes) -> bool:
        return 0 < number <= len(self.digests) and self.digests[number - 1] == digest

    def extend(self, request: wire.Request, digest: bytes, open_key: Callable[[Deal], bytes]) -> None:
        """Add the next round, or raise `Refused`. After a refusal, the right request is still accepted."""
        if request.round != len(self.digests) + 1:
            raise Refused("out_of_turn", detail=f"this site has verified {len(self.digests)} rounds")
        if self.last is not None:
            self._take_in(self.last, request.proof, open_key)
        elif request.proof.ByteSize():
            raise Refused("wrong_total", detail="no round came before the first")
        question = self._replay.follow(request)
        self.last, self._proven = Round(request.round, digest, question, frozenset(question.sites)), None
        self.digests.append(digest)

    def _take_in(self, last: Round, proof: wire.Proof, open_key: Callable[[Deal], bytes]) -> None:
        packed = proof.SerializeToString(deterministic=True)
        if packed == self._proven:
            return
        try:
            assembly = self._verified(last, proof, open_key)
            replies = assembly.replies() if self._replay.rounds < last.number else None
        except FederationError as error:
            raise Refused("wrong_total", detail=str(error)) from None
        if self._proven is not None:
            raise Refused("wrong_total", detail="other replies were proven before, so a site has given two")
        if last.number == 1:
            self.mask_keys = {reply.site: reply.signed_key for reply in proof.replies}
        if last.dealer:
            self.deal = Deal(last.dealer, last.question.catalogue.sites, proof.replies[0].common_key)
        self._proven = packed
        if replies is not None:
            with suppress(FederationError):  # the study has then ended, and no request follows from it
                self._replay.advance(replies)

    def _verified(self, last: Round, proof: wire.Proof, open_key: Callable[[Deal], bytes]) -> Assembly:
        assembly = Assembly(last.question)
        words = dict.fromkeys(assembly.sites, b"")
        for reply in proof.replies:
            signed = proofs.signed_words(reply, self._identities, self._run, last.digest)
            if not signed or words.get(reply.site) != b"":
                known = [reply.site] if reply.site in self._identities else []
                raise Refused("unsigned_reply", known, f"it is not the one signed reply to round {last.number}")
            words[reply.site] = signed
        speakers = [site for site, said in words.items() if said]
        # The order of refusals can decide which reason is given, and so is not left to the coordinator.
        if speakers != [reply.site for reply in proof.replies]:
            raise Refused("wrong_total", detail="the replies are not in the order of the plan")
        if not proofs.is_tagged(last.number):
            if silent := [site for site, said in words.items() if not said]:
                raise Refused("unsigned_reply", silent, f"the reply to round {last.number} is left out")
            if proof.totals or proof.tag:
                raise Refused("wrong_total", detail="totals came before the key that would prove them")
            for reply in proof.replies:
                assembly.add(reply)
            return assembly
        assert self.deal is not None
        limbs = proofs.unpack_totals(proof, assembly.sites, len(assembly.limbs))
        if limbs is None or not Authenticator(open_key(self.deal), last.digest).accepts(words, limbs, proof.tag):
            raise Refused("wrong_total", detail=f"the tag does not fit the totals and refusals of round {last.number}")
        assembly.limbs = limbs
        for reply in proof.replies:
            assembly.heed(reply)
        return assembly
