"""Running a study over a transport: each question goes to the sites, and their shares are added up into its replies."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from coordinator.account import Releases, record_of
from coordinator.channel import Channel
from coordinator.record import Progress, StudyRecord
from coordinator.transports import Transport
from estimators.core.statistic import Statistic
from estimators.study.assembly import Assembly
from estimators.study.loop import Conducted
from estimators.study.questions import Question, Replies
from estimators.study.replay import Replay, pack_question
from estimators.study.screening import Screened, screen
from protocol import messages
from protocol import wire_pb2 as wire
from protocol.errors import FederationError, Refused
from protocol.plan.study import Study
from protocol.proofs import Prover


class Questions(Protocol):
    """What each round has asked. A site answers a round once, so a run that resumes must ask it to the last bit."""

    def asked(self, number: int) -> bytes | None: ...

    def note_asked(self, number: int, question: bytes) -> None: ...


def run_study(
    study: Study,
    transport: Transport,
    progress: Callable[[Progress], None] | None = None,
    journal: Questions | None = None,
    replay: Replay | None = None,
) -> StudyRecord:
    """With the journal of an earlier run, this sends that run's requests again, on any kind of processor.

    `replay` is a new one that simulated sites in this process follow.
    """
    channel, releases, replay = Channel(transport, progress), Releases(), replay or Replay(study)
    for _ in _rounds(study, channel, releases, replay, journal):
        pass
    assert isinstance(replay.now, Conducted)
    return record_of(replay.now, channel, releases)


def screen_study(study: Study, transport: Transport) -> Screened:
    """Only the first rounds of a run, in which the sites settle what they withhold."""
    screening, rounds = screen(study), _rounds(study, Channel(transport, None), Releases(), Replay(study), None)
    try:
        next(screening)
        for replies in rounds:
            screening.send(replies)
    except StopIteration as stop:
        screened: Screened = stop.value
        return screened
    raise AssertionError("a study ended before its screening")


def _rounds(
    study: Study, channel: Channel, releases: Releases, replay: Replay, journal: Questions | None
) -> Iterator[Replies]:
    last: tuple[Prover, Assembly] | None = None
    while request := _next_request(study, channel.rounds + 1, replay, journal):
        assert isinstance(replay.now, Question)
        if last:
            request.proof.CopyFrom(last[0].proof(last[1].limbs))
        prover, assembly = last = Prover(request.round), Assembly(replay.now)
        answered = {}
        for reply in channel.exchange(request, assembly.sites):
            prover.note(reply)
            answered[reply.site] = assembly.add(reply)
        _count(releases, assembly, answered)
        yield (replies := assembly.replies())
        replay.advance(replies)


def _next_request(study: Study, number: int, replay: Replay, journal: Questions | None) -> wire.Request | None:
    if journal and (asked := journal.asked(number)):
        request = messages.parse_request(asked)
        try:
            replay.follow(request)
        except Refused as refusal:
            raise FederationError(
                f"Round {number} would differ from the one already sent ({refusal.detail}). Resume with the version of "
                "fedcausal that began the study, or start over with `propose --again`."
            ) from None
        return request
    if not isinstance(replay.now, Question):
        return None
    request = pack_question(study, number, replay.now)
    if journal:
        journal.note_asked(number, request.SerializeToString(deterministic=True))
    return request


def _count(releases: Releases, assembly: Assembly, answered: Mapping[str, Mapping[int, Statistic]]) -> None:
    catalogue = assembly.question.catalogue
    for site, statistics in answered.items():
        for position, statistic in statistics.items():
            held = {
                one.label: round(assembly.total(position, one)[one.size :].sum())
                for one in catalogue.sums_at(site, statistic)
                if len(one.sites) == 1 and one.flags
            }
            releases.add(site, statistic.what, catalogue.amounts(site, statistic, held))
