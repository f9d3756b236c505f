"""Sites too small for results of their own: refused by name, left out in plain sight, pooled or grouped."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w

import fedcausal
from protocol import messages
from tests.command_line import command
from tests.privacy.tapped import Tapped
from tests.shared_files import shared
from tests.trials import OPEN, pick, plan, trial

INDOMETHACIN = {
    "treatment": {"column": "rx", "levels": ["0_placebo", "1_indomethacin"]},
    "outcome": {"column": "outcome", "type": "binary", "levels": ["0_no", "1_yes"]},
    "covariates": {"age": "continuous", "risk": "continuous"},
    "sites": {site: {} for site in ("1_UM", "2_IU", "3_UK", "4_Case")},
    "analyses": {"main": {"kind": "center", "methods": ["crude", "adjusted"]}},
}
REFUSERS = {("3_UK", "min_cell"), ("4_Case", "min_rows")}


def run_indomethacin(folder, **study):
    (folder / "study.toml").write_text(tomli_w.dumps(INDOMETHACIN | study))
    data = shared("data/indomethacin.csv")
    done = command("run", folder / "study.toml", "--data", data, "--site-column", "site", "--out", folder / "out")
    return done, json.loads((folder / "out" / "results.json").read_text(encoding="utf-8"))


def test_indomethacin_is_refused_by_site_and_rule(tmp_path):
    done, saved = run_indomethacin(tmp_path)
    assert done.status == 1 and not saved["estimates"]
    assert {(one["site"], one["rule"]) for one in saved["refusals"]} == REFUSERS
    said = " ".join((done.out + done.err).split())
    assert all(f"Site {site} refused under {rule}" in said for site, rule in REFUSERS)


def test_indomethacin_without_the_small_sites_is_labelled_and_right(tmp_path):
    done, saved = run_indomethacin(tmp_path, on_refusal="exclude")
    assert done.status == 0
    assert {(one["site"], one["rule"]) for one in saved["refusals"] if one["effect"] == "excluded"} == REFUSERS
    label = "leaves out these sites, which refused: 3_UK, 4_Case"
    assert label in " ".join((done.out + done.err).split())
    assert label in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    rows = pd.read_csv(shared("data/indomethacin.csv")).query("site in ['1_UM', '2_IU']")
    risks = (rows.outcome == "1_yes").groupby([rows.site, rows.rx]).mean()
    means = pick(pd.DataFrame(saved["estimates"]), method="crude", measure="mean")
    assert means.set_index(["population", "arm"]).estimate.to_dict() == pytest.approx(risks.to_dict())


def with_small_sites(count):
    """Three large sites, and `count` that each have two events in each arm."""
    large, small = trial(600, outcome="binary"), trial(60 * count, count, outcome="binary", seed=1)
    small = small.assign(site="t" + small.site.str[1:], y=(small.groupby(["site", "arm"]).cumcount() < 2).astype(int))
    return pd.concat([large, small], ignore_index=True)


def results_of(data, policy=None, methods=("crude", "borrowed"), **study):
    whole = plan(data, "binary", study=study, methods=list(methods), estimators=["dr"])
    return fedcausal.run(whole, data, site_column="site", policy=policy)


def borrowed(results):
    return pick(results.estimates, method="borrowed", population="s0")[["estimate", "se"]].to_numpy()


def test_exclusion_is_settled_before_any_sum_leaves():
    data = with_small_sites(1)
    federation = Tapped(plan(data, "binary", study={"on_refusal": "exclude"}, methods=["crude"]), data)
    assert not federation.run().failures
    assert {site for site, _, reply in federation.traffic if messages.parse_reply(reply).shares} == {"s0", "s1", "s2"}
    federation = Tapped(plan(data, "binary", methods=["crude"]), data)
    assert federation.run().failures
    assert not any(messages.parse_reply(reply).shares for _, _, reply in federation.traffic)


def test_three_small_sites_help_the_shared_models_with_nothing_traceable():
    data = with_small_sites(3)
    helped = results_of(data, on_refusal="withhold")
    assert helped.ok and set(helped.estimates.population) - {"all"} == {"s0", "s1", "s2"}
    assert set(zip(helped.refusals.site, helped.refusals.effect, strict=True)) == {
        (site, "withheld") for site in ("t0", "t1", "t2")
    }
    pooled = results_of(data, OPEN, populations={"small": ["t0", "t1", "t2"]})
    np.testing.assert_allclose(borrowed(helped), borrowed(pooled), rtol=1e-7)
    assert not np.allclose(borrowed(helped), borrowed(results_of(data, on_refusal="exclude")), rtol=1e-3)

    federation = Tapped(plan(data, "binary", study={"on_refusal": "withhold"}), data)
    assert not federation.run().failures
    released = [one for entry in federation.logs["t0"].entries() for one in entry["released"]]
    assert released and all(one["masked"] and not one["attributable"] for one in released)


def test_two_small_sites_are_no_crowd_and_are_left_out():
    assert set(results_of(with_small_sites(2), on_refusal="withhold").refusals.effect) == {"excluded"}


@pytest.mark.parametrize("count", [2, 3])
def test_a_population_of_three_small_sites_gets_a_result_and_one_of_two_does_not(count):
    data = with_small_sites(count)
    members = [f"t{number}" for number in range(count)]
    results = results_of(data, populations={"small": members})
    if count == 2:
        assert set(results.refusals.site) == set(members) and results.estimates.empty
    else:
        means = pick(results.estimates, method="crude", measure="mean", population="small").estimate
        np.testing.assert_allclose(means, data[data.site.isin(members)].groupby("arm").y.mean())


def test_borrowing_alone_does_not_let_a_site_with_few_events_pass():
    """Its own row terms, multiplied with the masked ones for a standard error, would give its events."""
    assert results_of(trial(600, outcome="binary"), methods=["borrowed"]).ok
    data = with_small_sites(1)
    alone = plan(data, "binary", methods=["borrowed"], conventional=False)
    assert set(fedcausal.run(alone, data, site_column="site").refusals.site) == {"t0"}
