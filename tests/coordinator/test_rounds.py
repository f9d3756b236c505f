"""What the coordinator does with the replies of many sites."""

import pandas as pd

import fedcausal
from coordinator import rounds
from tests.trials import plan, trial


def test_adding_shares_as_they_come_changes_no_digit(monkeypatch):
    data = trial(500, 4)
    study = plan(data, methods=["crude", "borrowed"])
    held = fedcausal.run(study, data, site_column="site")
    monkeypatch.setattr(rounds, "_HELD_BYTES", 0)
    added = fedcausal.run(study, data, site_column="site")
    assert added.ok
    pd.testing.assert_frame_equal(added.estimates, held.estimates, check_exact=True)


def test_a_site_that_cannot_even_be_withheld_is_excluded_for_its_last_reason():
    small = trial(36, 3, outcome="binary", seed=1)
    data = pd.concat([trial(600, outcome="binary"), small.assign(site="t" + small.site)], ignore_index=True)
    study = plan(data, "binary", study={"on_refusal": "withhold"}, methods=["borrowed"])
    refusals = fedcausal.run(study, data, site_column="site", policy={"min_rows": 1}).refusals
    assert set(refusals.site) == {"ts0", "ts1", "ts2"}
    assert set(refusals.rule) == {"max_parameter_share"} and set(refusals.effect) == {"excluded"}
