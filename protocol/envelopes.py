"""Signed envelopes: the coordinator's questions and the sites' answers, safe in any carrier's hands."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from google.protobuf.message import DecodeError

from protocol import link_pb2
from protocol.errors import FederationError, InputError, PlanError
from protocol.identity import Identity, fingerprint, verify
from protocol.link import MAX_PARCEL_BYTES
from protocol.messages import MAX_MESSAGE_BYTES, describe_reply, describe_request
from protocol.plan.study import Study, parse_study
from protocol.stored import STORED_FORMAT, read_limited, require_format
from protocol.text import printable

REQUEST_SUFFIX, REPLY_SUFFIX = ".request", ".reply"
LABEL = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")
# The kinds of notice, in the order in which they come. Each is the name of its field in a question.
NOTICES = ("results", "closure")

# Each finishes a sentence that starts with the site's name.
STANDINGS = {
    link_pb2.APPROVED: "has approved",
    link_pb2.UNDECIDED: "has not approved yet",
    link_pb2.DECLINED: "has declined",
    link_pb2.DATA_CHANGED: "holds other data than it approved",
    link_pb2.DATA_UNREADABLE: "cannot read its data",
    link_pb2.CANNOT_RECORD: "cannot use its own records (a full disk, or a damaged audit log)",
    link_pb2.OTHER_VERSION: "runs a version of fedcausal that does not match the coordinator's",
    link_pb2.PLAN_UNREADABLE: "cannot read the proposal, perhaps because its fedcausal is older",
    link_pb2.BAD_ENVELOPE: "was given a request that is damaged or is not meant for it",
    link_pb2.FAILED: "met an error, whose details stay at the site",
    link_pb2.TOO_LARGE: f"has a reply over the limit of {MAX_MESSAGE_BYTES // 2**20} MB, so the study must be split",
    link_pb2.EXPIRED: "has an approval that has expired",
    link_pb2.CLOSED: "has been told that the study is closed",
}


def standing_words(standing: link_pb2.Standing) -> str:
    return STANDINGS.get(standing, "gave an answer that this version does not know")


def closure_words(closure: link_pb2.Closure) -> str:
    """The rest of a sentence that starts with a study, and the coordinator's reason."""
    reason = printable(closure.reason[:500]).rstrip(".")
    ending = f"was {'closed' if closure.finished else 'cancelled'} on {printable(closure.date[:10])}."
    return f"{ending} Reason: {reason}." if reason else ending


def digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest() if content else b""


@dataclass(frozen=True)
class Proposal:
    """One plan with one roster, kept as the bytes that were signed."""

    content: bytes

    @cached_property
    def _fields(self) -> link_pb2.Proposal:
        try:
            fields = link_pb2.Proposal.FromString(self.content)
            if LABEL.fullmatch(fields.label):
                return fields
        except DecodeError:
            pass
        raise PlanError("The proposal is damaged.")

    @property
    def label(self) -> str:
        return self._fields.label

    @property
    def proposed(self) -> str:
        return self._fields.proposed

    @property
    def amends(self) -> bytes:
        return self._fields.amends

    @property
    def digest(self) -> bytes:
        return digest(self.content)

    @property
    def fingerprint(self) -> str:
        """Covers the plan and every site's key: stewards who hold the same one hold the same roster."""
        return self.digest[:16].hex("-", 2)

    @property
    def roster(self) -> dict[str, bytes]:
        return {member.site: member.identity for member in self._fields.roster}

    @cached_property
    def study(self) -> Study:
        try:
            content = dict(json.loads(self._fields.plan))
        except (ValueError, TypeError, RecursionError):
            raise PlanError(f"The plan in proposal '{self.label}' is damaged.") from None
        study = parse_study(content, f"proposal '{self.label}'")
        if set(self.roster) != set(study.sites) or len(set(self.roster.values())) != len(study.sites):
            raise PlanError(f"Proposal '{self.label}' does not give each site of its plan a key of its own.")
        return study


def seal(letter: link_pb2.Question | link_pb2.Answer, identity: Identity) -> bytes:
    content = letter.SerializeToString()
    if isinstance(letter, link_pb2.Question):
        envelope = link_pb2.Envelope(question=content, signature=identity.sign("question", content))
    else:
        envelope = link_pb2.Envelope(answer=content, signature=identity.sign("answer", content))
    envelope.format = STORED_FORMAT
    return envelope.SerializeToString()


def _parsed(sealed: bytes) -> link_pb2.Envelope:
    try:
        envelope = link_pb2.Envelope.FromString(sealed)
        require_format(envelope.format, "It")
    except DecodeError:
        raise FederationError("It is damaged, incomplete, or another kind of file.") from None
    except InputError as error:
        raise FederationError(str(error)) from None
    return envelope


def open_question(sealed: bytes, coordinator: bytes) -> link_pb2.Question:
    envelope = _parsed(sealed)
    if not verify(coordinator, "question", envelope.question, envelope.signature):
        raise FederationError("It is not a request signed by this federation's coordinator, or it was altered.")
    try:
        return link_pb2.Question.FromString(envelope.question)
    except DecodeError:
        raise FederationError("It is signed, but is not a request that this version can read.") from None


def _claimed_sender(sealed: bytes) -> str:
    """The site that an answer says it is from. Good only for choosing the key to check it with."""
    try:
        return link_pb2.Answer.FromString(_parsed(sealed).answer).hello.site
    except DecodeError:
        raise FederationError("It is damaged, incomplete, or another kind of file.") from None


def open_answer(sealed: bytes, site: str, identity: bytes) -> link_pb2.Answer:
    envelope = _parsed(sealed)
    if not verify(identity, "answer", envelope.answer, envelope.signature) or _claimed_sender(sealed) != site:
        raise FederationError(f"It is not a reply signed by site '{printable(site)}', or it was altered.")
    return link_pb2.Answer.FromString(envelope.answer)


def describe_file(path: Path, coordinator: bytes, identities: Mapping[str, bytes]) -> str:
    """A carried file in plain words, once its signature has been checked."""
    sealed = read_limited(path, MAX_PARCEL_BYTES, "request or reply")
    try:
        if not _parsed(sealed).HasField("answer"):
            return _describe_question(open_question(sealed, coordinator))
        site = _claimed_sender(sealed)
        identity = identities.get(site, b"")
        return _describe_answer(open_answer(sealed, site, identity), identity)
    except FederationError as error:
        raise InputError(f"Cannot trust {path}. {error}") from None


def _describe_question(question: link_pb2.Question) -> str:
    proposal = Proposal(question.proposal)
    head = (
        f"A request to site '{printable(question.hello.site)}', with the coordinator's valid signature.\n"
        f"Proposal '{proposal.label}', fingerprint {proposal.fingerprint}."
    )
    if question.HasField("results"):
        return f"{head}\nIt delivers the study's results. It asks for no data."
    if question.HasField("closure"):
        return f"{head}\nIt says that the study {closure_words(question.closure)} It asks for no data."
    if not question.request:
        return f"{head}\nIt delivers the proposal and asks whether the site approves. It asks for no data."
    early = " It travels with the proposal, and is answered only once the site has approved." if question.early else ""
    return f"{head}\nRound {question.round}.{early}\n{describe_request(question.request)}"


def _describe_answer(answer: link_pb2.Answer, identity: bytes) -> str:
    head = (
        f"A reply from site '{printable(answer.hello.site)}', with a valid signature ({fingerprint(identity)}).\n"
        f"Proposal {answer.proposal_digest[:16].hex('-', 2) or 'unknown'}: the site {standing_words(answer.standing)}."
    )
    if answer.receipt:
        return f"{head}\nIt is a receipt for the study's {printable(answer.receipt[:20])}, and holds no data."
    if not answer.reply:
        return f"{head}\nIt holds no data."
    return f"{head}\nRound {answer.round}.\n{describe_reply(answer.reply)}"
