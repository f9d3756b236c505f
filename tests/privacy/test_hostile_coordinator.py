"""A coordinator that departs from the study is refused by name, where the honest request gets its sums.

All rows are simulated.
"""

import numpy as np
import pandas as pd
import pytest

from estimators.study.assembly import Assembly
from protocol import messages
from protocol import wire_pb2 as wire
from protocol.errors import DataError, FederationError, PlanError
from protocol.plan.study import parse_study
from protocol.proofs import Prover
from protocol.secure_sum.masks import unmask
from site_agent.audit.account import describe_log
from site_agent.checking.checker import arrival_of
from site_agent.disclosure.gate import Gate
from site_agent.disclosure.policy import Policy
from site_agent.site import Site
from tests.privacy.tapped import Tapped, changed, numbers_of, with_numbers
from tests.trials import plan, run, trial

DATA = trial(rows=600, sites=4, outcome="binary")
OPTIONS = {"methods": ["adjusted"], "estimators": ["dr"], "conventional": False}
# With a power the fit starts without slopes, and so takes several steps whatever the sites' secret jitter.
PLAN = plan(DATA, "binary", **OPTIONS, outcome_model="x + z + sex + I(x**2)")
FITTING = 5  # a round in the middle of the fits, by which totals travel with a tag


@pytest.fixture
def federation():
    return Tapped(PLAN, DATA)


def with_proof(request, **fields):
    return changed(request, proof=changed(request.proof, **fields))


def test_mild_coefficients_of_the_coordinators_own_choosing_are_refused(federation):
    """Each answer at other coefficients would be more equations in the same rows, until they can be solved."""
    request, rng = federation.honest_until(FITTING), np.random.default_rng(0)
    step = federation.model("outcome model for arm 0").fitter.scores.step
    honest = numbers_of(request, step)
    for _ in range(20):
        assert federation.rules("s0", with_numbers(request, step, rng.normal(0, 0.5, len(honest)))) == ["wrong_number"]
    said = " ".join(describe_log(federation.logs["s0"].entries()).split())
    assert f"REFUSED the request under wrong_number ({step})" in said and "and the totals give" in said
    assert federation.rules("s0", request) == []
    again = with_numbers(request, step, honest + 0.1)
    assert federation.rules("s0", again) == ["out_of_turn"]
    assert federation.rules("s0", changed(again, round=FITTING + 1)) == ["wrong_total"]


def test_masks_cannot_be_stripped_by_telling_the_other_sites_to_send_zeros(federation):
    """With a flag that says that they have no rows, or a roster without them, a total would be one site's own."""
    request = federation.honest_until(FITTING)
    model = federation.model("outcome model for arm 0")
    step = model.fitter.scores.step
    flagged = np.concatenate([numbers_of(request, step)[: model.size], np.full(len(federation.sites), -2.0)])
    for site in ("s1", "s2", "s3"):
        assert federation.rules(site, with_numbers(request, step, flagged)) == ["wrong_number"]
    assert federation.rules("s0", changed(request, roster=wire.Roster(excluded=["s2", "s3"]))) == ["wrong_roster"]


def test_made_up_loadings_cannot_read_the_one_patient_with_two_conditions():
    """Loadings that pick each condition's column would make a covariance that patient's outcome."""
    rng, data = np.random.default_rng(1), trial(rows=900)
    data["hiv"], data["dialysis"] = (rng.random((2, len(data))) < 0.15).astype(int)
    both = data.index[(data.site == "s0") & (data.arm == 1) & (data.hiv == 1)]
    data.loc[both, "dialysis"] = (np.arange(len(both)) == 0).astype(int)
    covariates = {"x": "continuous", "hiv": ["0", "1"], "dialysis": ["0", "1"]}
    whole = plan(data, covariates=covariates, methods=["adjusted", "borrowed"], conventional=False)
    rehearsal = Tapped(whole, data)
    rehearsal.run()
    honest = rehearsal.sent("analysis/main/spread")
    picking = np.zeros_like(numbers_of(honest, "analysis/main/spread"))
    picking[-2:] = 1
    ask = wire.Ask(step="analysis/main/spread", numbers=messages.pack_numbers(picking))

    federation = Tapped(whole, data)
    early = changed(federation.honest_until("scales"), asks=[ask], scales=honest.scales)
    assert federation.rules("s0", early) == ["wrong_step"]
    assert federation.rules("s0", with_numbers(federation.honest_until(ask.step), ask.step, picking)) == [
        "wrong_number"
    ]


def test_a_site_computes_at_its_own_numbers_so_rounding_cannot_steer_it(federation):
    request = federation.honest_until(FITTING)
    nudged = request
    for ask in request.asks:
        nudged = with_numbers(nudged, ask.step, numbers_of(request, ask.step) * (1 + 1e-9))
    totals = []
    for sent in (request, nudged):
        # The same secrets and rows, as if the round had never been asked.
        twin = Tapped(PLAN, DATA)
        twin.identities, twin.approvals = federation.identities, federation.approvals
        for site in twin.sites:
            twin.restart(site)
        twin.honest_until(FITTING)
        shares = [twin.ask(site, sent).shares[0].ring for site in twin.sites]
        totals.append(unmask(shares, 4))
    assert nudged != request and np.array_equal(*totals)


def test_a_request_that_departs_from_the_study_is_refused(federation):
    request = federation.honest_until(FITTING)
    step = request.asks[0].step
    numbers, other = numbers_of(request, step), parse_study(plan(DATA, "binary", outcome_model="x + I(x**9)"))
    departures = [
        ("unapproved_plan", changed(request, plan_digest=other.digest)),
        ("version", changed(request, version=1)),
        ("wrong_step", changed(request, asks=[wire.Ask(step="__import__('os').getcwd()")])),
        ("wrong_step", changed(request, asks=[*request.asks, *request.asks])),
        ("wrong_step", changed(request, asks=request.asks[1:])),
        ("wrong_step", changed(request, screening=True)),
        ("wrong_number", with_numbers(request, step, numbers[1:])),
        ("wrong_number", with_numbers(request, step, numbers * np.nan)),
        ("wrong_number", with_numbers(request, step, numbers + np.inf)),
        ("wrong_number", changed(request, scales=messages.pack_numbers([0, 1, 0, 1]))),
        ("wrong_roster", changed(request, roster=wire.Roster(merged=[wire.Merge(covariate="sex", level=1)]))),
        ("wrong_roster", changed(request, roster=wire.Roster(withheld=[wire.Pair(owner="s1", name="lines")]))),
        ("wrong_total", changed(request, proof=wire.Proof())),
        ("wrong_total", changed(request, proof=federation.sent(FITTING - 1).proof)),
        ("wrong_total", with_proof(request, totals=request.proof.totals + b"\0")),
        ("wrong_total", with_proof(request, totals=bytes(len(request.proof.totals)), tag=bytes(16))),
        ("out_of_turn", changed(request, round=FITTING + 1)),
        ("out_of_turn", changed(request, round=0)),
        ("malformed", changed(request, missed=[b"\xff"])),
    ]
    assert [federation.rules("s0", one) for _, one in departures] == [[rule] for rule, _ in departures]
    assert [one.rule for one in messages.parse_reply(federation.sites["s0"].handle(b"\xff")).refusals] == ["malformed"]
    assert not federation.run().failures


def test_nothing_is_answered_after_the_studys_last_round(federation):
    federation.run()
    last = messages.parse_request(federation.traffic[-1][1])
    assembly = Assembly(federation.sites["s0"]._checker.verify(arrival_of(federation.traffic[-1][1])).question)
    prover = Prover(last.round)
    for _, _, reply in federation.traffic[-len(assembly.sites) :]:
        prover.note(messages.parse_reply(reply))
        assembly.add(messages.parse_reply(reply))
    beyond = changed(last, round=last.round + 1, proof=prover.proof(assembly.limbs))
    assert federation.rules("s0", beyond) == ["wrong_step"]


def test_keys_and_replies_of_the_coordinators_own_making_are_refused(federation):
    request, impostors = federation.honest_until(2), Tapped(PLAN, DATA).honest_until(2)
    mixed = [request.proof.replies[0], *impostors.proof.replies[1:]]
    swapped = [changed(one, signed_key=mixed[1].signed_key) for one in request.proof.replies]
    for replies in (mixed, swapped, request.proof.replies[:3], [*request.proof.replies, request.proof.replies[1]]):
        assert federation.rules("s0", with_proof(request, replies=replies)) == ["unsigned_reply"]
    assert federation.rules("s0", request) == []


def test_an_exclusion_needs_that_sites_signed_refusal(federation):
    without = wire.Roster(excluded=["s3"])
    assert federation.rules("s0", changed(federation.honest_until(1), roster=without)) == ["wrong_roster"]
    request = changed(federation.honest_until(2), roster=without)
    *others, willing = request.proof.replies
    forged = changed(willing, refusals=[wire.Refusal(rule="min_rows")])
    provoked = federation.ask("s3", changed(federation.sent(1), screening=False))
    assert provoked.rejected and federation.rules("s0", request) == ["wrong_roster"]
    for replies in (others, [*others, forged], [*others, provoked]):
        assert federation.rules("s0", with_proof(request, replies=replies)) == ["unsigned_reply"]


def test_a_signed_refusal_excludes_its_site_in_that_run_only(federation):
    federation.policies["s3"] = Policy(min_rows=10_000)
    federation.propose(b"first")
    assert [site.status for site in federation.run().sites] == ["included"] * 3 + ["excluded"]
    old = federation.sent(2)
    assert federation.rules("s3", old) == ["out_of_turn"]
    federation.policies["s3"] = Policy()
    federation.propose(b"second")
    replies = [*federation.honest_until(2).proof.replies[:3], old.proof.replies[3]]
    assert federation.rules("s0", with_proof(old, replies=replies)) == ["unsigned_reply"]


def test_a_refusal_in_a_later_round_can_be_neither_hidden_nor_invented(monkeypatch):
    release = Gate.release

    def failing(gate, statistic, *more):
        if gate.cohort.site == "s1" and statistic.step == "baseline":
            raise RuntimeError
        return release(gate, statistic, *more)

    monkeypatch.setattr(Gate, "release", failing)
    federation = Tapped(PLAN, DATA)
    request = federation.honest_until(federation.honest_until("baseline").round + 1)
    [refusal] = request.proof.replies
    assert (refusal.site, refusal.refusals[0].rule, len(refusal.shares)) == ("s1", "failed", 0)
    assert federation.rules("s0", with_proof(request, replies=[])) == ["wrong_total"]
    invented = [refusal, changed(refusal, site="s2")]
    assert federation.rules("s0", with_proof(request, replies=invented)) == ["unsigned_reply"]
    assert not federation.run().failures


def test_sites_that_are_told_different_things_open_no_total(federation):
    request = federation.honest_until(FITTING)
    step = request.asks[0].step
    nudged = with_numbers(request, step, numbers_of(request, step) * (1 + 1e-12))
    shares = [federation.ask(site, nudged if site == "s0" else request).shares[0].ring for site in federation.sites]
    with pytest.raises(FederationError, match="did not cancel"):
        unmask(shares, 4)


def test_where_an_accomplice_makes_the_totals_steep_a_site_withholds_what_one_row_would_carry():
    """No proof shows that a site's own share is true. Here s3 makes up rows in which x all but decides the arm."""
    rng = np.random.default_rng(0)
    invented = trial(20_000, 1, seed=1).assign(site="s3")
    steep = (6 * invented.x + rng.logistic(size=len(invented)) > 0).astype(int)
    for theirs, lines in ((invented, {"s0", "s1", "s2", "s3"}), (invented.assign(arm=steep), {"s3"})):
        results = run(
            pd.concat([trial(450), theirs]), methods=["adjusted"], estimators=["ipw_norm"], conventional=False
        )
        assert results.ok and set(results.estimates.population) == lines
    assert "max_row_share" in " ".join(results.notes.text)


@pytest.mark.parametrize(
    "formula", ["x + __import__('pathlib').Path({path!r}).touch()", "I(open({path!r}, 'w'))", "x.__class__", "{{x}}"]
)
def test_code_in_a_formula_is_never_run(formula, tmp_path):
    path = tmp_path / "touched"
    assert parse_study(plan(DATA, "binary", outcome_model="x + I(z**2)"))
    with pytest.raises(PlanError, match="outcome_model"):
        parse_study(plan(DATA, "binary", outcome_model=formula.format(path=str(path))))
    assert not path.exists()


def test_an_approval_holds_for_its_own_rows_only(federation):
    others = federation.policy, federation.identities["s0"], federation.logs["s0"]
    with pytest.raises(DataError, match="changed after the study was approved"):
        Site(federation.approvals["s0"], federation.cohorts["s0"].take(slice(1, None)), *others)
