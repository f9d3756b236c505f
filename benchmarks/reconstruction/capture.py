"""Running a study in a simulated federation, and opening its messages as the coordinator would."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from benchmarks.reconstruction.trials import Trial
from coordinator.record import StudyRecord
from coordinator.rounds import run_study
from coordinator.transports.memory import MemoryTransport
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Scales
from estimators.core.statistic import Statistic
from estimators.core.tasks import Sums
from estimators.study.assembly import Assembly
from estimators.study.catalogue import Catalogue
from estimators.study.cohorts import Cohorts
from estimators.study.replay import Replay
from fedcausal.in_process import memory_sites
from protocol import messages
from protocol import wire_pb2 as wire
from protocol.plan.study import parse_study
from site_agent.disclosure.policy import Policy
from site_agent.reader import read_cohort
from site_agent.site import Site

DEFAULT = Policy()
NOISELESS = Policy(max_release_share=float("inf"))  # sites still withhold their small counts
OPEN = Policy(min_own_rows=1, min_cell=1, max_release_share=float("inf"), max_parameter_share=100, max_row_share=1)


class Message(NamedTuple):
    """One step of one round: what was asked, and the totals of the replies, each followed by its flags."""

    statistic: Statistic
    numbers: Array
    scales: Scales
    totals: Sums


@dataclass(frozen=True)
class Capture:
    """`cohorts` are the true rows, as the statistics saw them. They serve to score a search and to give it hints."""

    policy: Policy
    catalogue: Catalogue
    messages: Sequence[Message]
    cohorts: Mapping[str, Cohort]
    record: StudyRecord
    sites: Mapping[str, Site]  # for the law of their noise, and for a control that knows their secrets

    def spent(self, site: str) -> int:
        """The numbers that the study's own account traces to a site."""
        return sum(one.numbers for one in self.record.releases if one.site == site and one.attributable)


def capture(trial: Trial, seed: int, policy: Policy) -> Capture:
    study = parse_study(trial.plan())
    cohorts = {site: read_cohort(study, site, table) for site, table in trial.tables(seed).items()}
    rounds: dict[int, tuple[wire.Request, list[bytes]]] = {}

    def tapped(site: Site, request: bytes) -> bytes:
        asked = messages.parse_request(request)
        rounds.setdefault(asked.round, (asked, []))[1].append(reply := site.handle(request))
        return reply

    sites = memory_sites(study, cohorts, policy)
    record = run_study(study, MemoryTransport({name: partial(tapped, site) for name, site in sites.items()}))
    replay, heard = Replay(study), []
    for request, replies in rounds.values():
        question = replay.follow(request)
        assembly, catalogue = Assembly(question), question.catalogue
        for reply in replies:
            assembly.add(messages.parse_reply(reply))
        opened = assembly.replies()
        scales = dict(zip(catalogue.moments.names, map(tuple, question.scales.reshape(-1, 2)), strict=False))
        for statistic, numbers in question.asks.items():
            # Screening holds only counts, of which the solver is told more than they say.
            if statistic.step in opened.totals and not question.screening:
                heard.append(Message(statistic, numbers.copy(), scales, opened.totals[statistic.step]))
        replay.advance(opened)
    roster = catalogue.roster
    seen = {
        site: Cohorts.of(study, roster, cohort.merged(roster.merged), policy.min_cell).by_outcome[None]
        for site, cohort in cohorts.items()
    }
    return Capture(policy, catalogue, heard, seen, record, sites)
