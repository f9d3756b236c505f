import numpy as np
import pandas as pd
import pytest

import fedcausal
from fedcausal import simulation

GENERATORS = [getattr(simulation, name) for name in simulation.__all__ if name.islower()]


def true_values(trial, measure):
    return trial.truth.query("measure == @measure").truth.to_numpy()


def test_ten_centers_has_the_published_sizes_and_bias_of_pooling():
    trial = simulation.ten_centers(400_000, seed=1)
    sizes = np.array([len(rows) for rows in trial.data.values()]) / 400
    np.testing.assert_allclose(sizes, [57, 100, 135, 68, 80, 107, 94, 110, 43, 206], atol=2)
    published_bias = [22.6, -5.1, 8.8, -1.9, 13.0, -13.6, -9.8, -17.6, -8.1, 8.0]
    np.testing.assert_allclose(-43 - true_values(trial, "difference"), published_bias, atol=0.6)


def test_true_means_of_ten_centers_are_those_of_its_rows():
    trial = simulation.ten_centers(200_000, seed=2)
    arms = pd.concat([rows.groupby("A").Y.agg(["mean", "sem"]) for rows in trial.data.values()])
    assert (abs(arms["mean"].to_numpy() - true_values(trial, "mean")) < 3.5 * arms["sem"].to_numpy()).all()


def test_three_trials_has_the_published_target_means():
    trial = simulation.three_trials(400_000, seed=3)
    np.testing.assert_allclose(true_values(trial, "mean"), [-0.125, 1.072], atol=2e-3)
    target, source = trial.data["target"], trial.data["trial_1"]

    def columns(rows):
        return np.column_stack([np.ones(len(rows)), rows.X1, rows.X2, rows.X1**2, rows.X2**2])

    predicted = [
        columns(target).mean(axis=0) @ np.linalg.lstsq(columns(rows), rows.Y)[0] for _, rows in source.groupby("A")
    ]
    np.testing.assert_allclose(predicted, true_values(trial, "mean"), atol=0.02)


@pytest.mark.parametrize(("scenario", "lacks"), [(1, {"trial_3": ["X5"]}), (2, {"trial_2": ["X4"], "trial_3": ["X5"]})])
def test_sites_hold_only_the_columns_that_the_plan_gives_them(scenario, lacks):
    trial = simulation.three_trials(scenario=scenario)
    assert {name: site["lacks"] for name, site in trial.study["sites"].items() if "lacks" in site} == lacks
    for name, rows in trial.data.items():
        absent = {"X1", "X2", "X3", "X4", "X5", "A", "Y"} - set(rows)
        assert absent == ({"A", "Y"} if name == "target" else set(lacks.get(name, ())))


@pytest.mark.parametrize("generate", GENERATORS)
def test_the_seed_fixes_the_rows(generate):
    first, again, other = (pd.concat(generate(seed=seed).data) for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("generate", GENERATORS)
def test_a_simulation_runs_and_its_truth_joins_the_estimates(generate):
    trial = generate(seed=4)
    results = fedcausal.run(trial.study, trial.data)
    joined = results.estimates.merge(trial.truth).query("estimator == 'dr' and method != 'unweighted'")
    assert results.ok
    assert len(joined) == (results.estimates.estimator.eq("dr") & results.estimates.method.ne("unweighted")).sum() > 0
    joined = joined[joined.measure.isin(["mean", "difference"])]
    assert (abs(joined.estimate - joined.truth) < 4.5 * joined.se).all()


@pytest.mark.parametrize("given", [{"rows": 0}, {"rows": 1.5}, {"seed": -1}, {"scenario": 3}])
def test_a_bad_argument_is_named(given):
    with pytest.raises(fedcausal.InputError, match=next(iter(given))):
        simulation.three_trials(**given)


@pytest.mark.parametrize(
    ("generate", "given"),
    [
        (simulation.many_sites, {"sites": 0}),
        (simulation.many_sites, {"rows": 9}),
        (simulation.many_sites, {"outcome": "survival"}),
        (simulation.many_sites, {"heterogeneity": -1}),
        (simulation.many_sites, {"case_mix": "large"}),
        (simulation.survey_target, {"clusters": 7}),
        (simulation.survey_target, {"eta": float("nan")}),
        (simulation.registry_and_trial, {"hidden": None}),
    ],
)
def test_a_bad_design_is_named(generate, given):
    with pytest.raises(fedcausal.InputError, match=next(iter(given))):
        generate(**given)


@pytest.mark.parametrize("outcome", ["continuous", "binary", "count"])
def test_true_means_of_many_sites_are_those_of_its_rows(outcome):
    trial = simulation.many_sites(120_000, sites=3, outcome=outcome, heterogeneity=0.5)
    arms = pd.concat([rows.groupby("A").Y.agg(["size", "mean", "sem"]) for rows in trial.data.values()])
    assert set(arms["size"]) == {20_000}
    assert (abs(arms["mean"].to_numpy() - true_values(trial, "mean")[:6]) < 3.5 * arms["sem"].to_numpy()).all()


def test_the_survey_stands_for_the_target_only_with_its_weights():
    trial = simulation.survey_target(300_000, clusters=50_000, eta=0.4)
    rows = trial.data["target"]
    control = -0.25 + 0.6 * rows.X1 + 0.5 * rows.X2 - 0.3 * rows.X3
    risks = 1 / (1 + np.exp(-np.array([control - 0.4, control + 0.5 + 0.3 * rows.X1 + 0.4])))
    np.testing.assert_allclose(np.average(risks, axis=1, weights=rows.weight), true_values(trial, "mean"), atol=0.003)
    assert (risks.mean(axis=1) < true_values(trial, "mean") - 0.03).all()


def test_a_hidden_confounder_biases_the_registry_and_not_the_trial():
    trial = simulation.registry_and_trial(20_000, hidden=1)
    effects = fedcausal.run(trial.study, trial.data).estimates.merge(trial.truth).query("measure == 'difference'")
    errors = ((effects.estimate - effects.truth) / effects.se).groupby(effects.method)
    assert errors.get_group("crude").abs().max() < 3.5 < errors.get_group("odds").min()
