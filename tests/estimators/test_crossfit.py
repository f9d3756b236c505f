"""Cross-fitted learners, at their own site and at others."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from estimators.core import passes as local
from estimators.models import learners
from estimators.models.predictors import Member, Predictor
from tests import target_trials
from tests.trials import OPEN, exact, pick, run, trial

ADJUSTED = {"methods": ["adjusted"], "conventional": False}
TREES = {"allow_trees": True}


def confounded(rows=3000):
    """Patients with an extreme x are treated more often and do better. The effect is 1, and no line can see this."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, rows))
    arm = rng.random(rows) < expit(1.5 * (np.abs(x) > 0.8) - 0.7)
    columns = {"x": x, "z": z, "sex": rng.choice(["F", "M"], rows), "arm": arm.astype(int)}
    return pd.DataFrame({"site": "s0", **columns, "y": arm + 2 * np.abs(x) + rng.normal(size=rows)})


def difference(results):
    assert results.ok, results.failures
    return next(pick(results.estimates, measure="difference").itertuples())


@pytest.mark.parametrize("learner", ["forest", "boosting"])
@pytest.mark.slow
def test_a_learner_removes_a_bias_that_linear_models_have_and_no_tree_leaves(learner):
    data = confounded()
    linear = difference(run(data, **ADJUSTED))
    learned = difference(run(data, **ADJUSTED, outcome_learner=learner, treatment_learner=learner, trees=40, folds=3))
    assert linear.estimate - 1 > 10 * linear.se
    assert abs(learned.estimate - 1) < 2.5 * learned.se < 0.12


@pytest.fixture
def fits(monkeypatch):
    """Stands in a learner that predicts its rows' mean, and records what it was shown."""
    shown = []

    def fit(name, task):
        shown.append(task)
        return Predictor((Member("identity", np.eye(task.columns.shape[1])[0] * task.mean),))

    monkeypatch.setattr(learners, "fit_learner", fit)
    return shown


def test_each_row_is_predicted_from_the_other_folds_of_its_arm(fits, monkeypatch):
    monkeypatch.setattr(local, "BLOCK_ROWS", 64)
    data = trial(300, sites=1)
    results = exact(data, **ADJUSTED, outcome_learner="forest", folds=4, allocation=[0.5, 0.5])
    treated = data.y[data.arm == 1].to_numpy()
    of_treated = [task for task in fits if task.response[0] in treated]
    held = [treated[~np.isin(treated, task.response)] for task in of_treated]
    assert len(fits) == 8 and sorted(np.concatenate(held)) == sorted(treated)
    assert np.ptp([len(fold) for fold in held]) <= 1
    # Every fold has a quarter of the site's rows, so g averages the four fits.
    residuals = sum((fold - task.mean).sum() for fold, task in zip(held, of_treated, strict=True))
    expected = np.mean([task.mean for task in of_treated]) + residuals / 0.5 / len(data)
    assert pick(results.estimates, measure="mean", arm="1").estimate.item() == pytest.approx(expected)


def test_a_groups_model_is_the_size_weighted_average_of_its_sites(fits):
    table = target_trials.trials(sites="abc").iloc[150:]
    options = {"outcome_learner": "lasso", "estimators": ["g"], "variance": "bootstrap", "replicates": 200}
    results = target_trials.run(table, **options)
    found, treated = target_trials.one(results, method="combined", arm="drug"), table.y[table.arm == "drug"]
    assert found.estimate == pytest.approx(treated.mean())
    assert found.se == pytest.approx(treated.sem(), rel=0.15)


def test_trees_travel_only_where_every_sites_policy_allows():
    table = target_trials.trials(rows=1200, sites="ab", shift=0.7)
    table["y"] += 2 * (table.x > 1) * (table.arm == "drug")
    target = table[table.site == "target"]
    truth = np.mean(2 * (target.x > 1) - 0.3 - 0.3 * target.x)
    options = {"outcome_learner": "forest", "trees": 10, "folds": 2, "participation_model": "1"}
    refused = target_trials.run(table, **options)
    assert "a refused under allow_trees" in refused.failures["main"] and refused.rounds == 1
    # With no covariate in the weights, only the trees can carry the effect to the target.
    found = difference(target_trials.run(table, policy=TREES, **options))
    naive = table.y[table.arm == "drug"].mean() - table.y[table.arm == "control"].mean()
    assert abs(found.estimate - truth) < 0.1 < abs(naive - truth) / 2


def test_leaves_follow_the_sites_own_min_cell(fits):
    assert run(trial(), policy={"min_cell": 12}, **ADJUSTED, outcome_learner="boosting").ok
    assert {task.min_leaf for task in fits} == {12}


def test_three_arms_and_every_center_method_work_with_learners():
    data = trial(1500, arms=3, outcome="binary")
    options = {"methods": ["adjusted", "borrowed", "transported"], "allocation_varies": True, "conventional": False}
    options["outcome_model"] = "arm + ."
    learned = run(
        data, "binary", TREES | OPEN, **options, outcome_learner="forest", treatment_learner="forest", trees=10, folds=2
    )
    assert learned.ok, learned.failures
    plain = run(data, "binary", OPEN, **options).estimates
    assert (np.abs(learned.estimates.estimate - plain.estimate) < 1.5 * plain.se)[plain.measure == "mean"].all()


def test_a_binary_sensitivity_analysis_takes_learners(fits):
    options = {"kind": "sensitivity", "eta": [0.5], "estimators": ["augmented", "dr"]}
    table = target_trials.trials("binary", rows=900, sites="ab")
    learned = target_trials.run(table, "binary", **options, outcome_learner="lasso", treatment_learner="lasso")
    assert learned.ok, learned.failures
    plain = target_trials.run(table, "binary", **options).estimates
    assert (np.abs(learned.estimates.estimate - plain.estimate) < plain.se)[plain.measure == "mean"].all()


def test_replicates_of_forests_too_large_to_travel_are_refused_before_any_round():
    options = {"outcome_learner": "forest", "estimators": ["g"], "variance": "bootstrap"}
    results = target_trials.run(target_trials.trials(), policy=TREES, **options)
    assert "Use fewer trees" in results.failures["main"] and results.rounds == 0


def test_the_error_of_a_learner_cancels_between_the_target_and_the_trial(monkeypatch):
    def run_with(bias):
        def fit(name, task):
            return Predictor((Member("identity", np.eye(task.columns.shape[1])[0] * bias / len(task.response)),))

        monkeypatch.setattr(learners, "fit_learner", fit)
        results = target_trials.run(table, outcome_learner="lasso", folds=2, estimators=["dr_norm"])
        return target_trials.one(results, method="combined", arm="drug").estimate

    table = target_trials.trials(sites="a")
    # Like a real learner's, this one's bias depends on how many rows it saw. Here it is about 1.
    assert run_with(75) == pytest.approx(run_with(0), abs=0.005)


def test_a_learner_stays_at_a_site_whose_folds_are_small(fits):
    results = target_trials.run(target_trials.trials(rows=150, sites="a"), outcome_learner="lasso", folds=20)
    assert "a refused under small_folds" in results.failures["main"]
