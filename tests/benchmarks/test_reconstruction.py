"""The solver recovers a simulated site under the open policy, and nothing of it under the default one."""

import pytest

from benchmarks.reconstruction import main
from benchmarks.reconstruction.capture import DEFAULT, OPEN, capture
from benchmarks.reconstruction.rows import BLIND, HEAD_START, determined, recover
from benchmarks.reconstruction.trials import Trial
from benchmarks.reconstruction.views import UnexplainedError, crowd_view, site_view


def test_the_open_policy_gives_away_a_site_that_the_default_one_protects():
    trial = Trial((10, 150, 150, 150))
    control = recover(site_view(capture(trial, 0, OPEN), "s0"), HEAD_START, 0)
    assert (control.exact, control.guessed) == (10, 0)
    found = recover(site_view(capture(trial, 0, DEFAULT), "s0"), HEAD_START, 0)
    assert found.exact == 0


def test_other_rows_than_a_sites_own_give_all_that_it_releases_by_default():
    view = site_view(capture(Trial((30, 150, 150, 150), outcome="continuous"), 0, DEFAULT), "s0")
    # Which starts converge depends on the last bits of the arithmetic, and one that does is proof enough.
    found = next(one for one in (recover(view, HEAD_START, seed) for seed in range(12)) if one.fits)
    assert found.numbers >= 15 and found.exact == 0
    assert determined(view) < 0.01 * found.rows


def test_a_view_that_the_true_rows_do_not_explain_is_an_error():
    heard = capture(Trial((30, 40, 40), covariates=("age",)), 0, OPEN)
    heard.cohorts["s0"].covariates["age"][0] += 1
    with pytest.raises(UnexplainedError):
        site_view(heard, "s0")


def test_the_true_rows_explain_every_crowd_total_within_its_noise():
    trial = Trial((80, 80, 80), covariates=("age",))
    view = crowd_view(capture(trial, 0, DEFAULT), trial.sites)
    assert {"opening", "scores", "spread"} <= {one.sum.label for one in view.pieces}


@pytest.mark.slow
def test_the_solver_needs_no_head_start_under_the_open_policy():
    assert recover(site_view(capture(Trial((6, 150, 150, 150)), 0, OPEN), "s0"), BLIND, 0).exact == 6


def test_an_unknown_experiment_is_named(capsys):
    with pytest.raises(SystemExit):
        main(["nothing"])
    assert "there is no experiment 'nothing'" in capsys.readouterr().err
