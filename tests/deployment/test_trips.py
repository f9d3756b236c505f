"""What a site whose files are carried must carry: round 1 comes with the proposal, and goes back with the approval."""

import json
import shutil
from collections import Counter

import pytest

from tests.deployment.consortium import Carried, succeeded


class Couriers(Carried):
    """The files really are copied to a disk and back, and each such trip is counted."""

    def disk(self, site):
        return self.place(site) / "usb"

    def take(self, site):
        self.trips[site] += 1
        shutil.rmtree(self.disk(site), ignore_errors=True)
        shutil.copytree(self.tray(site), self.disk(site))
        return self.answer(site)

    def answer(self, site):
        return self.site(site, "answer", self.disk(site))

    def bring_back(self, site):
        for reply in self.disk(site).glob("*.reply"):
            shutil.copy(reply, self.tray(site))

    def first_trip(self, site, label="trial"):
        assert "waits for your decision" in self.take(site).out
        succeeded(self.approve(site, label=label))
        said = succeeded(self.answer(site))
        self.bring_back(site)
        return said

    def waiting(self, site):
        requests = self.tray(site).glob("*.request")
        return sorted(path.stem for path in requests if not path.with_suffix(".reply").exists())

    def carry_to_the_end(self, sites, wait=0):
        """Returns the number of rounds, once every site has the results."""
        for _ in range(100):
            last = self.coordinator("run", "trial", "--out", self.root / "results", "--wait", wait)
            due = [site for site in sites if self.waiting(site)]
            if not due and "is incomplete" not in last.err:
                succeeded(last)
                return json.loads((self.root / "results/results.json").read_bytes())["rounds"]
            for site in due:
                succeeded(self.take(site))
                self.bring_back(site)
        raise AssertionError(last.err)


@pytest.fixture(scope="module")
def just_proposed(tmp_path_factory):
    couriers = Couriers(tmp_path_factory.mktemp("couriers"))
    couriers.plan.write_text(couriers.plan.read_text().replace(', "adjusted", "borrowed"]', "]\nconventional = false"))
    succeeded(couriers.coordinator("init", "Test"))
    for site in couriers.sites:
        couriers.enrol(site, "folder")
    succeeded(couriers.coordinator("propose", couriers.plan))
    return couriers, shutil.copytree(couriers.root, tmp_path_factory.mktemp("proposed") / "all")


@pytest.fixture
def couriers(just_proposed):
    couriers, backup = just_proposed
    shutil.rmtree(couriers.root)
    shutil.copytree(backup, couriers.root)
    couriers.trips = Counter()
    return couriers


def test_a_site_makes_a_trip_for_each_round_and_one_for_the_results_whenever_it_approves(couriers):
    couriers.first_trip("north")
    assert couriers.status()["proposals"][0]["state"] == "proposed"
    stopped = couriers.run()
    assert "Round 1 is incomplete" in stopped.err and "'north'" not in stopped.err
    couriers.first_trip("south")
    couriers.first_trip("island")
    rounds = couriers.carry_to_the_end(couriers.sites)
    assert couriers.trips == dict.fromkeys(couriers.sites, rounds + 1)
    assert all(site["has_results"] for site in couriers.status()["proposals"][0]["sites"])
    couriers.assert_matches_memory(couriers.root / "results")


def test_round_one_has_no_reply_before_the_approval_and_can_be_read_before_it_leaves(couriers):
    request, reply = (couriers.disk("north") / f"trial.round-1.{kind}" for kind in ("request", "reply"))
    assert "waits for your decision" in succeeded(couriers.take("north"))
    assert not reply.exists()
    assert "only once the site has approved" in succeeded(couriers.site("north", "inspect", request))
    succeeded(couriers.approve("north"))
    succeeded(couriers.site("north", "answer", couriers.disk("north") / "trial.proposal.request"))
    assert not reply.exists()
    succeeded(couriers.answer("north"))
    read = succeeded(couriers.site("north", "inspect", reply))
    for words in ("public key", "the site has at least", "It holds no sum", "The audit log records this very reply"):
        assert words in read


def test_round_one_alone_brings_its_proposal(couriers):
    succeeded(couriers.site("north", "answer", couriers.tray("north") / "trial.round-1.request"))
    succeeded(couriers.approve("north"))


@pytest.mark.parametrize("run_begun", [False, True])
def test_declining_takes_back_a_reply_that_has_not_left_and_approving_again_gives_the_same_one(couriers, run_begun):
    if run_begun:
        couriers.run()
    reply = couriers.disk("north") / "trial.round-1.reply"
    couriers.first_trip("north")
    first = reply.read_bytes()
    succeeded(couriers.site("north", "decline", "trial"))
    assert couriers.answer("north").status == int(run_begun)  # only a run expects an answer
    assert "It holds no data" in succeeded(couriers.site("north", "inspect", reply))
    couriers.bring_back("north")
    assert "Site 'north' has declined" in couriers.run().err
    succeeded(couriers.approve("north"))
    succeeded(couriers.answer("north"))
    assert reply.read_bytes() == first


def test_proposing_the_same_plan_keeps_a_reply_and_asks_nothing_twice(couriers):
    couriers.first_trip("north")
    for _ in range(2):
        succeeded(couriers.coordinator("propose", couriers.plan))
        assert couriers.waiting("north") == []
        assert "'north'" not in couriers.run().err


def test_a_new_proposal_has_its_own_first_round_and_closing_takes_back_the_old(couriers):
    succeeded(couriers.coordinator("propose", couriers.plan, "--again"))
    said = couriers.first_trip("north", "trial-2")
    assert "trial-2.round-1.reply: the reply to round 1" in said and "Round 1 of 'trial' waits" in said
    assert "'north'" not in couriers.run("trial-2").err
    succeeded(couriers.coordinator("close", "trial"))
    assert couriers.waiting("north") == ["trial.closure"]


def test_a_proposal_that_was_stored_without_its_first_round_gets_it(couriers):
    for site in couriers.sites:
        (couriers.tray(site) / "trial.round-1.request").unlink()
    succeeded(couriers.take("north"))
    couriers.bring_back("north")
    succeeded(couriers.coordinator("propose", couriers.plan))
    assert couriers.waiting("north") == ["trial.round-1"]


@pytest.mark.slow
def test_the_trip_is_saved_beside_sites_that_dial_in(tmp_path):
    with Couriers(tmp_path) as couriers:
        couriers.trips = Counter()
        succeeded(couriers.coordinator("init", "Test", "--address", couriers.address))
        couriers.listen()
        couriers.enrol("island", "folder")
        for site in ("north", "south"):
            succeeded(couriers.site(site, "join", couriers.invite(site)))
        succeeded(couriers.coordinator("propose", couriers.plan))
        assert not list(couriers.tray("north").glob("*.round-*"))
        couriers.first_trip("island")
        for site in ("north", "south"):
            succeeded(couriers.approve(site))
            couriers.serve(site).until("Connected")
        rounds = couriers.carry_to_the_end(["island"], wait=1)
        assert couriers.trips == {"island": rounds + 1}
        couriers.assert_matches_memory(couriers.root / "results")
