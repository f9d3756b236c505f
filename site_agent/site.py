"""A site: one function from request bytes to reply bytes, fixed by its approved plan, its rows and its secret."""

import hashlib
import traceback
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estimators.core.cohort import Array, Cohort
from estimators.core.local import Local
from estimators.core.passes import threads_for
from estimators.core.statistic import Statistic
from estimators.study.layout import Key, Layout
from estimators.study.questions import Question
from estimators.study.statements import pack_statement
from protocol import messages, proofs
from protocol import wire_pb2 as wire
from protocol.errors import DataError, Refused
from protocol.identity import Identity
from protocol.secure_sum.authenticator import Authenticator
from protocol.secure_sum.masks import Masker
from protocol.version import WIRE_VERSION
from site_agent.approval import Approval, cohort_digest
from site_agent.audit.ledger import Ledger
from site_agent.audit.log import AuditLog
from site_agent.checking.checker import Arrival, Checker, arrival_of
from site_agent.checking.store import RoundStore
from site_agent.checking.transcript import Round, Transcript
from site_agent.disclosure.gate import Gate
from site_agent.disclosure.policy import Policy


@dataclass
class _Turn:
    """One reply in the making, and the log entry that describes it."""

    reply: wire.Reply
    entry: dict[str, Any]
    cleared: dict[Key, Array] = field(default_factory=dict)  # the sums that are to leave, not yet masked
    traced: int = 0  # the traceable numbers of this reply and all before it

    def refuse(self, step: str, refusal: Refused) -> None:
        self.reply.refusals.add(step=step, rule=refusal.rule, variables=refusal.variables)
        self.entry["refused"].append(
            {"step": step, "rule": refusal.rule, "variables": list(refusal.variables), "detail": refusal.detail}
        )


class Site:
    """`store` keeps the study's rounds. Simulated sites that share one transcript keep none."""

    def __init__(
        self,
        approval: Approval,
        cohort: Cohort,
        policy: Policy,
        identity: Identity,
        log: AuditLog,
        store: RoundStore | None = None,
        shared: Transcript | None = None,
    ) -> None:
        # Simulated sites have approved these very rows a moment ago.
        if not shared and cohort_digest(cohort) != approval.cohort_digest:
            raise DataError(f"The data of site {cohort.site} changed after the study was approved. Approve it again.")
        self.name, self.log = cohort.site, log
        self._approval, self._cohort, self._policy, self._identity = approval, cohort, policy, identity
        agreed = shared.agreed if shared else None
        self._masker = Masker(self.name, identity, approval.secret, approval.study.digest, approval.identities, agreed)
        self._ledger = Ledger(approval.secret, log.entries())
        self._store = None if shared else store or RoundStore()
        self._checker = Checker(self.name, approval, self._masker, self._ledger, self._store, shared)
        seed = hashlib.sha256(b"fedcausal resampling " + approval.secret).digest()
        lasting = hashlib.sha256(b"fedcausal noise " + (approval.lasting or approval.secret)).digest()
        self._local = Local(cohort, seed=seed, lasting=lasting, min_cell=policy.min_cell)
        self._gate: Gate | None = None

    def handle(self, request: bytes) -> bytes:
        """The reply, which is on record before this returns. A request that fails the checks gets a rejection."""
        arrival = None
        try:
            arrival = arrival_of(request)
            with np.errstate(all="ignore"), threads_for(self._cohort):
                reply, entry = self._reply_to(arrival)
        except Refused as refusal:
            turn = self._turn(arrival.digest if arrival else messages.digest(request), arrival)
            turn.refuse("", refusal)
            turn.reply.rejected = turn.entry["rejected"] = True
            reply, entry = turn.reply.SerializeToString(deterministic=True), turn.entry
        entry |= {"reply": messages.digest(reply).hex(), "bytes": len(reply)}
        self.log.append(entry)
        self._ledger.note(entry)
        return reply

    def _turn(self, digest: bytes, arrival: Arrival | None) -> _Turn:
        study = self._approval.study
        entry: dict[str, Any] = {"event": "reply", "study": study.name, "plan": study.digest.hex(), "repeat": False}
        entry |= {"approval": self._ledger.approval, "request": digest.hex()}
        entry |= {"round": arrival.request.round} if arrival else {}
        entry |= {"released": [], "withheld": [], "refused": [], "hidden": [], "items": []}
        return _Turn(wire.Reply(version=WIRE_VERSION, site=self.name, request_digest=digest), entry)

    def _reply_to(self, arrival: Arrival) -> tuple[bytes, dict[str, Any]]:
        """A round gets one reply for ever. Two would lie under the same masks, and show their difference."""
        number, turn = arrival.request.round, self._turn(arrival.digest, arrival)
        first = self._ledger.rounds.get(number)
        if first and first["request"] == arrival.digest.hex():
            turn.entry["repeat"] = True
            kept = self._store and self._store.read(number, "reply")
            if kept and messages.digest(kept).hex() == first["reply"]:
                self._checker.catch_up(arrival)
                return kept, turn.entry
        self._respond(turn, self._checker.verify(arrival))
        reply: bytes = turn.reply.SerializeToString(deterministic=True)
        if first and messages.digest(reply).hex() != first["reply"]:
            raise Refused("reply_changed", detail="the reply is no longer kept, and the computer or software differs")
        if self._store:
            self._store.keep(number, "reply", reply)
        return reply, turn.entry

    def _respond(self, turn: _Turn, verified: Round) -> None:
        question = verified.question
        gate = self._gate_for(question)
        if verified.number == 1:
            turn.reply.signed_key = self._masker.signed_key
        turn.reply.common_key = self._checker.deal(verified)
        try:
            gate.admit()
        except Refused as refusal:
            turn.refuse("", refusal)
        else:
            if question.screening:
                self._screen(turn, gate)
            turn.traced = self._ledger.traced_before(verified.number)
            for position, statistic in question.asks_at(self.name).items():
                try:
                    self._answer(turn, position, statistic, question.asks[statistic], gate)
                except Refused as refusal:
                    turn.refuse(statistic.step, refusal)
        self._vouch(turn.reply, verified, self._masked(turn, question.layout))

    def _gate_for(self, question: Question) -> Gate:
        catalogue = question.catalogue
        if self._gate is None or self._gate.catalogue is not catalogue:
            self._gate = gate = Gate(catalogue, self._cohort, self._policy, self._gate)
            self._local = replace(self._local, cohort=gate.cohort, kept={}, jitter=gate.jitter, among=gate.among)
        scales = dict(zip(catalogue.moments.names, map(tuple, question.scales.reshape(-1, 2).tolist()), strict=False))
        if scales != self._local.scales:
            self._local = replace(self._local, scales=scales)
        return self._gate

    def _screen(self, turn: _Turn, gate: Gate) -> None:
        turn.reply.statement.CopyFrom(pack_statement(gate.statement))
        for step, refusal in gate.refusals.items():
            turn.refuse(step, refusal)
        turn.entry["items"] = [f"{item.title} ({why})" for item, why in gate.spending.withheld.items()]
        turn.entry["hidden"] = sorted(label for _, label in gate.statement.hidden | gate.statement.shut)

    def _answer(self, turn: _Turn, position: int, statistic: Statistic, numbers: Array, gate: Gate) -> None:
        # Read-only, since the replay goes on from these very numbers, and other simulated sites use them.
        numbers = np.asarray(numbers, dtype=float).view()
        numbers.flags.writeable = False
        try:
            released = gate.release(statistic, self._local, numbers, turn.traced)
        except Refused:
            raise
        except Exception:
            # An exception's text can quote a cell, so it stays in the site's log.
            raise Refused("failed", detail=traceback.format_exc()) from None
        for one in released:
            self._masker.check(one.numbers, one.sum.sites, one.sum.words)
        turn.cleared |= {(position, one.sum.label): one.numbers for one in released}
        about = {"step": statistic.step, "what": statistic.what}
        sizes = gate.catalogue.amounts(self.name, statistic, {one.sum.label: one.held for one in released})
        turn.traced += sum(size for (_, traceable), size in sizes.items() if traceable)
        turn.entry["released"] += [
            about | {"numbers": size, "masked": masked, "attributable": traceable}
            for (masked, traceable), size in sizes.items()
        ]
        if withheld := sum(one.held * one.sum.size // one.sum.flags for one in released if one.held):
            turn.entry["withheld"].append(about | {"numbers": withheld})

    def _masked(self, turn: _Turn, layout: Layout) -> list[tuple[Key, bytes]]:
        """The shares of all that was cleared. Nothing leaves of a refused sum, so the others' masks stay on it."""
        shares, cleared = [], turn.cleared
        for label, sites, words, sizes in layout.bundles.get(self.name, ()):
            if not cleared.keys().isdisjoint(sizes):
                sums = [cleared[key] if key in cleared else np.zeros(size) for key, size in sizes.items()]
                masked = self._masker.mask(sums, sites, turn.reply.request_digest, label, words)
                shares += [(key, share) for key, share in zip(sizes, masked, strict=True) if key in cleared]
        return shares

    def _vouch(self, reply: wire.Reply, verified: Round, shares: list[tuple[Key, bytes]]) -> None:
        """Add the shares, and what lets the other sites verify this reply when the coordinator relays it."""
        for (position, label), share in sorted(shares, key=lambda one: one[0][0]):
            reply.shares.add(ask=position, label=label, ring=share)
        words = proofs.words_of(proofs.testimony(reply, verified.number))
        if words:
            reply.signature = proofs.sign(words, self._identity, self._approval.run, verified.digest)
        if proofs.is_tagged(verified.number):
            authenticator = Authenticator(self._checker.common_key, verified.digest)
            reply.tag = authenticator.tag(self.name, words, verified.question.layout.joined(shares))
