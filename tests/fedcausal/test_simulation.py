import numpy as np
import pandas as pd
import pytest

import fedcausal
from fedcausal import simulation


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


@pytest.mark.parametrize("generate", [simulation.ten_centers, simulation.three_trials])
def test_the_seed_fixes_the_rows(generate):
    first, again, other = (pd.concat(generate(seed=seed).data) for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("generate", [simulation.ten_centers, simulation.three_trials])
def test_a_simulation_runs_and_its_truth_joins_the_estimates(generate):
    trial = generate(seed=4)
    results = fedcausal.run(trial.study, trial.data)
    joined = results.estimates.merge(trial.truth, on=["population", "measure", "arm"]).query("estimator == 'dr'")
    assert results.ok
    assert set(joined.population) == set(trial.truth.population)
    assert (abs(joined.estimate - joined.truth) < 4.5 * joined.se).all()


@pytest.mark.parametrize("given", [{"rows": 0}, {"rows": 1.5}, {"seed": -1}, {"scenario": 3}])
def test_a_bad_argument_is_named(given):
    with pytest.raises(fedcausal.InputError, match=next(iter(given))):
        simulation.three_trials(**given)
