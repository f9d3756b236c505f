"""The totals of a model with site intercepts cannot be searched for the events that small sites withhold."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit, xlogy

import fedcausal
from benchmarks.reconstruction.capture import DEFAULT, NOISELESS, capture
from benchmarks.reconstruction.fits import RareResponse, withheld_responses
from benchmarks.reconstruction.hazards import withheld_hazard_events
from benchmarks.reconstruction.trials import Trial
from estimators.models.scores import Scores
from protocol import messages
from protocol.secure_sum.masks import unmask
from tests.privacy.tapped import Tapped, numbers_of
from tests.trials import OPEN, pick, plan, run

LEVELS = {"sex": ["F", "M"]}


def simulated(seed):
    """Three large sites, and three with two to four events in each arm."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(6), [300, 320, 340, 61, 75, 88])
    data = pd.DataFrame({"site": [f"s{k}" for k in site], "arm": rng.integers(2, size=len(site))})
    data = data.assign(
        x=rng.normal(size=len(site)), z=rng.normal(size=len(site)), sex=rng.choice(["F", "M"], len(site))
    )
    few = data.groupby(["site", "arm"]).cumcount() < site - 1
    return data.assign(y=np.where(site < 3, rng.random(len(site)) < 0.2, few).astype(int))


def opened(seed, title, label, **options):
    """The data, the model, and its numbers and total in each round. The sites' noise follows from the seed."""
    data = simulated(seed)
    federation = Tapped(plan(data, "binary", methods=["adjusted"], **options), data)
    for name, approval in federation.approvals.items():
        federation.approvals[name] = replace(approval, secret=f"{name} {seed}".encode().ljust(32), lasting=b"")
        federation.restart(name)
    assert not federation.run().failures
    model, rounds = federation.model(title), {}
    for _, sent, reply in federation.traffic:
        request = messages.parse_request(sent)
        for share in messages.parse_reply(reply).shares:
            if share.label == label and (step := request.asks[share.ask].step).startswith(f"{model.step}/"):
                rounds.setdefault(request.round, [numbers_of(request, step)]).append(share.ring)
    return data, model, [(numbers, unmask(shares, 4)) for numbers, *shares in rounds.values()]


def within_sites(rows):
    """The score of the level without slopes. But for a whole number, it follows from the sites' events."""
    return ((rows.y - rows.groupby("site").y.transform("mean")) * (rows.sex == "M")).sum()


def spread(misses):
    return np.sqrt(np.mean(np.square(misses), axis=0))


def test_the_totals_that_start_a_fit_are_not_exact():
    found = (opened(seed, "outcome model for arm 0", "opening") for seed in range(3))
    misses = [total[model.design.width - 1] - within_sites(data[data.arm == 0]) for data, model, [(_, total)] in found]
    assert spread(misses) > 0.02


def test_a_step_without_slopes_has_noise_in_its_loss_and_its_score():
    misses = []
    for seed in range(3):
        data, _, [(numbers, total), *_] = opened(
            seed, "outcome model for arm 0", "scores", outcome_model="sex + I(x**2)"
        )
        rows = data[data.arm == 0]
        risks = rows.groupby("site").y.transform("mean")
        loss = -(xlogy(rows.y, risks) + xlogy(1 - rows.y, 1 - risks)).sum()
        assert not numbers.any()
        misses.append([total[0] - loss, np.abs(total[2:4] - within_sites(rows)).min()])
    assert (spread(misses) > 0.04).all()


def test_a_covariate_does_not_take_the_noise_from_a_conventional_regression():
    found = (opened(seed, "conventional regression (ols_site_covariates)", "scores") for seed in range(3))
    assert spread([total[model.design.width] - within_sites(data) for data, model, [(_, total)] in found]) > 0.04


def test_a_model_of_levels_has_no_exact_information_at_its_fit():
    def information(rows, slope):
        logits = slope * (rows.sex == "M")
        risks = expit(logits + brentq(lambda shift: (expit(logits + shift) - rows.y).sum(), -9, 9))
        return 1 / (1 / (risks * (1 - risks)).groupby(rows.sex).sum()).sum()

    misses = []
    for seed in range(3):
        data, _, [*_, ([slope], total)] = opened(seed, "outcome model for arm 0", "scores", covariates=LEVELS)
        misses.append(total[3] - sum(information(rows, slope) for _, rows in data[data.arm == 0].groupby("site")))
    assert spread(misses) > 0.02


@pytest.mark.parametrize("options", [{}, {"outcome_model": "sex + I(x**2)"}, {"covariates": LEVELS}])
def test_the_noise_leaves_the_estimates_of_other_sites_alone(options):
    data = simulated(0)
    found, exact = (
        pick(run(data, "binary", policy, methods=["adjusted"], **options).estimates, population="s0", measure="mean")
        for policy in (None, OPEN)
    )
    np.testing.assert_allclose(found.estimate, exact.estimate, atol=0.01 * exact.se.min())


CENTER = {"a": {"kind": "center", "methods": ["crude", "adjusted"], "conventional": False}}


@pytest.mark.parametrize(
    "design",
    [
        {"covariates": ("sex", "age", "sbp")},
        {"covariates": ("sex",), "as_number": True},
        {"covariates": ("sex",), "role": "treatment"},
        {"covariates": ("sex",), "role": "missing"},
    ],
)
def test_a_search_of_the_steps_finds_small_counts_only_without_the_noise(design):
    trial = RareResponse(analyses=CENTER, **design)
    control, default = (withheld_responses(capture(trial, 0, one), trial.role) for one in (NOISELESS, DEFAULT))
    assert control.found == control.withheld == default.withheld > 2
    assert default.found <= 1


def test_a_search_of_the_log_rank_sums_finds_events_only_without_the_noise():
    trial = RareResponse(outcome="time_to_event", analyses={"a": {"kind": "cox"}}, covariates=("sex", "age", "sbp"))
    control, default = (withheld_hazard_events(capture(trial, 5, one)) for one in (NOISELESS, DEFAULT))
    assert control.found == control.withheld == default.withheld > 2
    assert default.found == 0


def test_a_linear_model_has_no_exact_information_of_a_small_arm():
    trial = RareResponse(
        analyses={"a": {"kind": "center", "methods": ["crude"]}}, covariates=("age",), role="treatment"
    )

    def miss(policy):
        found = capture(trial, 0, policy)
        steps = (one for one in found.messages if isinstance(one.statistic, Scores) and one.statistic.model.profiled)
        step = next(one for one in steps if one.statistic.model.linear)
        exact = sum(one.arm.var() * one.size for one in found.cohorts.values())
        return abs(step.statistic.read(step.totals).information[0, 0] - exact)

    assert miss(NOISELESS) < 1e-8 < 1e-3 < miss(DEFAULT)


@pytest.mark.parametrize("seed", [0, 4, 15])
def test_the_noise_in_slopes_does_not_widen_the_intervals_of_four_small_sites(seed):
    analyses = {"main": {"kind": "overall", "site_intercepts": True, "estimators": ["g", "dr"]}}
    trial = Trial((70,) * 4, ("sex", "stage"), analyses=analyses, log_odds=-2.6)
    found, exact = (
        pick(fedcausal.run(trial.plan(), trial.tables(seed), policy=policy).estimates, measure="difference").se
        for policy in (None, {"max_release_share": float("inf")})
    )
    np.testing.assert_allclose(found, exact, rtol=0.12)
