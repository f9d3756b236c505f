"""The studies that a federation has proposed, and where each site stands on them."""

import json
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from coordinator.deployment.federation import Federation
from coordinator.transports import Parcel
from coordinator.transports.folder import Mailbox
from coordinator.transports.journal import Journal
from protocol import link_pb2
from protocol.envelopes import LABEL, Proposal, closure_words, open_answer, seal, standing_words
from protocol.errors import FedcausalError, FederationError, InputError, near_miss
from protocol.files import remove, write_atomically
from protocol.link import MAX_PARCEL_BYTES, hello
from protocol.plan.study import Study, read_study
from protocol.spelling import spelling_key
from protocol.stored import Stored, StoredProposal, read_limited, read_proposals
from protocol.text import printable


def mailbox(federation: Federation) -> Mailbox:
    return Mailbox(federation.folder / "exchange")


def study_folder(federation: Federation, label: str) -> Path:
    return federation.folder / "studies" / label


def journal(federation: Federation, proposal: Proposal) -> Journal:
    return Journal(study_folder(federation, proposal.label) / "journal")


def _read(folder: Path) -> Proposal:
    proposal = Proposal(StoredProposal.load(folder / "proposal.json", "proposal").content)
    if proposal.label != folder.name:
        raise InputError(f"It holds the proposal '{proposal.label}'.")
    _ = proposal.study
    return proposal


def proposals(federation: Federation) -> list[Proposal]:
    """Those that can be read, oldest first."""
    return sorted(read_proposals(federation.folder / "studies", _read)[0], key=lambda proposal: proposal.proposed)


def damaged_proposals(federation: Federation) -> dict[str, str]:
    """Why each of the others cannot be read, by label."""
    return {folder.name: why for folder, why in read_proposals(federation.folder / "studies", _read)[1].items()}


class Closure(Stored):
    date: str
    finished: bool
    reason: str

    @property
    def message(self) -> link_pb2.Closure:
        return link_pb2.Closure(date=self.date, finished=self.finished, reason=self.reason)


def closure_path(federation: Federation, proposal: Proposal) -> Path:
    return study_folder(federation, proposal.label) / "closure.json"


def closure(federation: Federation, proposal: Proposal) -> Closure | None:
    path = closure_path(federation, proposal)
    return Closure.load(path, "record of a closure") if path.is_file() else None


def find_proposal(federation: Federation, wanted: str) -> Proposal:
    """By its label or fingerprint, or the latest proposal of the plan in a study file."""
    known = {proposal.label: proposal for proposal in proposals(federation)}
    if wanted in known:
        return known[wanted]
    for proposal in known.values():
        if proposal.fingerprint == wanted:
            return proposal
    if why := damaged_proposals(federation).get(wanted):
        raise InputError(why)
    if Path(wanted).is_file():
        plan = read_study(wanted).digest
        for proposal in reversed(known.values()):
            if proposal.study.digest == plan:
                return proposal
        raise InputError(f"The plan now in {wanted} has not been proposed. Run `fedcausal coordinator propose` first.")
    hint = near_miss(wanted, list(known)) if known else "Make one with `fedcausal coordinator propose`."
    raise InputError(f"There is no proposal '{printable(wanted)}'. {hint}")


def _roster(federation: Federation, study: Study) -> dict[str, bytes]:
    joined = {member.site: member.identity for member in federation.members() if member.identity and not member.revoked}
    if absent := [f"'{printable(site)}'" for site in study.sites if site not in joined]:
        planned = {spelling_key(site) for site in study.sites if site not in joined}
        respelled = [f"'{printable(site)}'" for site in joined if spelling_key(site) in planned]
        if respelled:
            raise InputError(f"Spell these sites in the plan exactly as they were invited: {', '.join(respelled)}.")
        raise InputError(
            f"A proposal fixes every site's key, but these have not joined or were revoked: {', '.join(absent)}. "
            "See `fedcausal coordinator status`, then invite them or take them out of the plan."
        )
    return {site: joined[site] for site in study.sites}


def propose(
    federation: Federation, path: Path, label: str | None, again: bool, amends: Proposal | None = None
) -> tuple[Proposal, bool]:
    """Put a plan before its sites. Returns the proposal, and whether it is new."""
    study = read_study(path)
    if label is not None and not LABEL.fullmatch(label):
        raise InputError(f"A label is up to 60 lower-case letters, digits, - and _, not {label!r}.")
    with federation.lock:
        roster, earlier = _roster(federation, study), proposals(federation)
        same = [one for one in earlier if one.study.digest == study.digest and one.roster == roster]
        if same and not again and not closure_path(federation, same[-1]).exists():
            proposal = same[-1]
        else:
            taken = {folder.name for folder in (federation.folder / "studies").glob("*") if any(folder.glob("*"))}
            if label in taken:
                raise InputError(f"The label '{label}' is taken. Choose another.")
            stem = re.sub(r"[^a-z0-9_]+", "-", path.stem.lower()).strip("-_")[:50] or "study"
            choices = [stem, *(f"{stem}-{number}" for number in range(2, len(taken) + 2))]
            fields = link_pb2.Proposal(
                label=label or next(choice for choice in choices if choice not in taken),
                plan=json.dumps(study.content),
                roster=[link_pb2.Member(site=site, identity=identity) for site, identity in roster.items()],
                nonce=secrets.token_bytes(16),
                proposed=datetime.now(UTC).isoformat(),
                amends=amends.digest if amends else b"",
            )
            proposal = Proposal(fields.SerializeToString())
            StoredProposal(content=proposal.content).save(study_folder(federation, proposal.label) / "proposal.json")
    refresh_trays(federation)
    for site in roster:
        mailbox(federation).send(delivery(federation, proposal, site))
    return proposal, proposal not in earlier


def question(
    federation: Federation, proposal: Proposal, site: str, request: bytes = b"", number: int = 0, **more: Any
) -> bytes:
    """Every question carries its proposal, so that a carrier needs no other way to deliver one."""
    letter = link_pb2.Question(
        hello=hello(site),
        federation=federation.charter.digest,
        proposal=proposal.content,
        request=request,
        round=number,
        **more,
    )
    return seal(letter, federation.identity)


def round_name(proposal: Proposal, number: int) -> str:
    return f"{proposal.label}.round-{number}"


def _delivery_name(proposal: Proposal) -> str:
    return f"{proposal.label}.proposal"


def delivery(federation: Federation, proposal: Proposal, site: str) -> Parcel:
    return Parcel(site, _delivery_name(proposal), question(federation, proposal, site))


def refresh_trays(federation: Federation) -> None:
    """After an upgrade, what the earlier release left in the trays would tell sites that it is still the coordinator.

    Its deliveries of proposals are sealed anew, and its open requests, which no site can answer, are taken back.
    """
    files = mailbox(federation)
    for proposal in proposals(federation):
        with suppress(FedcausalError, OSError):  # this only tidies, and whatever needs those files reports them
            for parcel in (delivery(federation, proposal, site) for site in proposal.roster):
                path = files.request_path(parcel.site, parcel.name)
                if path.is_file() and path.read_bytes() != parcel.content:
                    write_atomically(path, parcel.content)
                    if not journal(federation, proposal).rounds:  # round 1 was posted with it
                        remove(files.request_path(parcel.site, round_name(proposal, 1)))
            if journal(federation, proposal).outdated:
                files.withdraw_rounds(proposal.label)


def still_enrolled(federation: Federation, proposal: Proposal, site: str) -> bool:
    member = federation.member(site)
    return member is not None and not member.revoked and member.identity == proposal.roster[site]


def require_open(federation: Federation, proposal: Proposal) -> None:
    if ended := closure(federation, proposal):
        raise FederationError(
            f"'{proposal.label}' {closure_words(ended.message)} To run it, propose it again: sites approve it anew."
        )


def require_roster(federation: Federation, proposal: Proposal) -> None:
    """Raise if a site has been revoked, or has new keys, since the proposal was made."""
    for site in proposal.roster:
        if not still_enrolled(federation, proposal, site):
            raise FederationError(
                f"Site '{site}' has been revoked since '{proposal.label}' was proposed. Invite it again or take it "
                "out of the plan, then propose the study again."
            )


@dataclass(frozen=True)
class Standing:
    """A site's last known word on a proposal."""

    code: str  # for programs
    words: str  # to finish a sentence that starts with the site's name
    approved_until: str | None = None


def note_standing(
    federation: Federation, proposal: Proposal, site: str, answer: link_pb2.Answer, sealed: bytes
) -> None:
    """Keep `standing` true of a site that does not dial in, whose decisions may come only as replies in a run."""
    path = mailbox(federation).reply_path(site, _delivery_name(proposal))
    if answer.standing in (link_pb2.UNDECIDED, link_pb2.DECLINED, link_pb2.EXPIRED):
        write_atomically(path, sealed)
    elif answer.standing == link_pb2.APPROVED and standing(federation, proposal, site) != _standing_in(answer):
        remove(path)


def _standing_in(answer: link_pb2.Answer) -> Standing:
    until = printable(answer.approved_until[:10]) or None
    lapsed = answer.standing == link_pb2.APPROVED and until is not None and until < datetime.now(UTC).date().isoformat()
    now = link_pb2.EXPIRED if lapsed else answer.standing
    code = link_pb2.Standing.Name(now).lower() if now in link_pb2.Standing.values() else "unknown"
    return Standing(code, standing_words(now) + (f" (until {until})" if until else ""), until)


def standing(federation: Federation, proposal: Proposal, site: str) -> Standing:
    path = mailbox(federation).reply_path(site, _delivery_name(proposal))
    answered = journal(federation, proposal).has_heard(site)
    approved = _standing_in(link_pb2.Answer(standing=link_pb2.APPROVED))
    if not path.is_file():
        return approved if answered else Standing("unacknowledged", "has not acknowledged it yet")
    try:
        answer = open_answer(read_limited(path, MAX_PARCEL_BYTES, "reply"), site, proposal.roster[site])
    except FedcausalError as error:
        return Standing("unusable", f"has an unusable reply in {path}. {error}")
    if answer.proposal_digest != proposal.digest:
        return Standing("unusable", f"has a reply to something else in {path}")
    return approved if answered and answer.standing == link_pb2.UNDECIDED else _standing_in(answer)
