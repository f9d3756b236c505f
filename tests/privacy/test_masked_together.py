"""A reply's sums are masked as one vector, and simulated sites share work. Neither lets anything more through."""

import pytest

from coordinator.rounds import run_study
from coordinator.transports.memory import MemoryTransport
from estimators.study.baseline import PooledBaseline
from estimators.study.replay import Replay
from fedcausal.in_process import memory_sites
from fedcausal.inputs import as_cohorts
from protocol import messages
from protocol.errors import FederationError
from protocol.identity import Identity
from protocol.plan.study import parse_study
from protocol.secure_sum.masks import unmask
from site_agent.disclosure.policy import Policy
from tests.trials import plan, trial

DATA = trial(400, 4)
STUDY = parse_study(plan(DATA, methods=["crude"], conventional=False))


def run(follows, alter=lambda request: None):
    """The record, and every request with its reply. The sites may follow the coordinator's replay."""
    replay, traffic = Replay(STUDY), []
    sites = memory_sites(STUDY, as_cohorts(STUDY, DATA, "site", None)[0], Policy(), replay if follows else None)

    def handler(site):
        def handle(message):
            alter(request := messages.parse_request(message))
            reply = site.handle(request.SerializeToString(deterministic=True))
            traffic.append((request, messages.parse_reply(reply)))
            return reply

        return handle

    transport = MemoryTransport({name: handler(site) for name, site in sites.items()})
    return run_study(STUDY, transport, replay=replay), traffic


def test_a_step_that_one_site_refuses_stays_masked_and_those_beside_it_open(monkeypatch):
    whole, step, compute = run(True)[0], "pooled baseline/x", PooledBaseline.compute

    def failing(self, local, numbers):
        return 1 / 0 if (self.step, local.site) == (step, "s1") else compute(self, local, numbers)

    monkeypatch.setattr(PooledBaseline, "compute", failing)
    record, traffic = run(True)
    shares = {
        reply.site: one.ring for sent, reply in traffic for one in reply.shares if sent.asks[one.ask].step == step
    }
    assert list(shares) == ["s0", "s2", "s3"]
    with pytest.raises(FederationError, match="did not cancel"):
        unmask(list(shares.values()), 4)
    kept, expected = ([one for one in each.pooled_baseline if one.variable != "x"] for each in (record, whole))
    assert kept and kept == expected


def test_following_the_coordinators_replay_changes_no_message(monkeypatch):
    monkeypatch.setattr(Identity, "generate", lambda: Identity.from_private_bytes(bytes(32)))
    (record, traffic), (_, alone) = run(True), run(False)
    assert not record.failures and traffic == alone


@pytest.mark.parametrize("rule", ["wrong_total", "wrong_number", "unsigned_reply"])
def test_sites_that_follow_the_coordinators_replay_still_check_its_requests(rule):
    def alter(request):
        if rule == "wrong_total" and request.proof.totals:
            request.proof.totals = bytes([request.proof.totals[0] ^ 1]) + request.proof.totals[1:]
        elif rule == "wrong_number" and request.scales:
            request.scales = messages.pack_numbers(messages.unpack_numbers(request.scales) + 1)
        elif rule == "unsigned_reply" and request.proof.replies:
            request.proof.replies[0].signature = bytes(64)

    with pytest.raises(FederationError, match=rule):
        run(True, alter)
