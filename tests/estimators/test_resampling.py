"""The influence, bootstrap and jackknife variances."""

import tomllib

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import root

import fedcausal
from estimators.core import passes as local
from estimators.engine import quasi_newton, replay
from estimators.engine.replicates import Resampler, weight_variance
from tests import target_trials
from tests.reference_cases import reference_case
from tests.trials import OPEN, exact, pick, run, trial

CRUDE_ALONE = {"methods": ["crude"], "conventional": False, "study": {"baseline": False}}
ADJUSTED = {"methods": ["adjusted"], "conventional": False}
schemes = pytest.mark.parametrize("scheme", ["bootstrap", "jackknife"])


def errors(results):
    assert results.ok, results.failures
    return results.estimates.se.to_numpy()


def failed(results):
    return pick(results.diagnostics, diagnostic="resampling", statistic="failed").value.item()


@pytest.fixture
def drawn(monkeypatch):
    """Each site's private weights, as only a test can see them."""
    seen, batches = {}, Resampler.batches

    def record(self, count):
        made = list(batches(self, count))
        seen[self.cohort.site] = np.vstack([weights for _, weights in made])
        return iter(made)

    monkeypatch.setattr(Resampler, "batches", record)
    return seen


@schemes
@pytest.mark.slow
def test_errors_on_ten_centers_are_near_the_sandwich(scheme):
    case = reference_case("ten_centers")
    plan = tomllib.loads(case.study.read_text(encoding="utf-8"))
    sandwich = fedcausal.run(plan, case.data, site_column="C")
    plan["analyses"]["by_center"]["variance"] = scheme
    resampled = fedcausal.run(plan, case.data, site_column="C")
    ratios = errors(resampled) / errors(sandwich)
    assert (np.abs(resampled.estimates.estimate - sandwich.estimates.estimate) < 1e-3 * errors(sandwich)).all()
    # 200 replicates give each error to 5%, and there are ninety of them.
    assert abs(np.median(ratios) - 1) < 0.04 and np.abs(ratios - 1).max() < 0.2
    assert failed(resampled) == 0 and resampled.rounds <= 18


@pytest.mark.parametrize(("scheme", "own"), [("bootstrap", False), ("bootstrap", True), ("jackknife", False)])
def test_each_replicate_is_the_pooled_analysis_refitted_under_its_weights(drawn, scheme, own):
    data = trial(outcome="binary").sort_values("site", kind="stable")
    results = run(data, "binary", **ADJUSTED, variance=scheme, replicates=20, own_models=own)
    here, y, treated = (data.site == "s0").to_numpy(), data.y.to_numpy(), data.arm.to_numpy()
    intercepts = [np.ones(len(data))] if own else [data.site == site for site in drawn]
    columns, used = np.column_stack([*intercepts, data.x, data.z, data.sex == "M"]).astype(float), here | (not own)

    def fitted(response, rows, weights):
        return sm.GLM(response[rows], columns[rows], sm.families.Binomial(), var_weights=weights[rows]).fit()

    def estimate(weights):
        g, e = (fitted(*one, weights).predict(columns) for one in ((y, used & (treated == 1)), (treated, used)))
        return np.average(g + treated * (y - g) / e, weights=weights * here)

    replicates = [estimate(weights) for weights in np.hstack([drawn[site] for site in sorted(drawn)])]
    found = pick(results.estimates, population="s0", measure="mean", arm="1").se.item()
    assert found == pytest.approx(np.std(replicates, ddof=1) / weight_variance(scheme) ** 0.5, rel=2e-3)


def test_replicates_cost_no_rounds_and_a_run_can_be_repeated():
    data = trial(outcome="binary")
    few, again, many = (run(data, "binary", **ADJUSTED, variance="bootstrap", replicates=n) for n in (20, 20, 200))
    np.testing.assert_array_equal(errors(few), errors(again))
    assert many.rounds <= few.rounds + 4


def test_a_site_of_many_blocks_gives_the_same_errors(monkeypatch):
    data, options = trial(), {**ADJUSTED, "variance": "bootstrap", "replicates": 20}
    whole = errors(exact(data, **options))
    monkeypatch.setattr(local, "BLOCK_ROWS", 128)
    monkeypatch.setattr(replay, "_CELLS_PER_PASS", 10)
    np.testing.assert_allclose(errors(exact(data, **options)), whole, rtol=1e-7)


@schemes
def test_a_survey_target_is_resampled_by_its_design(scheme):
    table = target_trials.trials(survey=True, sites="a")
    table.loc[table.site == "target", "x"] += 0.4 * np.sin(7 * table.stratum + 3 * table.psu)
    options = {"estimators": ["g"], "subgroups": ["sex"]}
    design_based = errors(target_trials.run(table, **options))
    ratios = errors(target_trials.run(table, **options, variance=scheme, replicates=500)) / design_based
    assert np.abs(ratios - 1).max() < 0.12


def test_chained_models_are_refitted_on_their_replicates(drawn):
    table = target_trials.trials(sites="a")
    options = {"kind": "sensitivity", "eta": [0.4], "estimators": ["ipw"], "variance": "jackknife", "replicates": 20}
    found = target_trials.one(target_trials.run(table, policy=OPEN, **options), arm="drug", eta=0.4)
    columns = np.column_stack([np.ones(len(table)), table.x, table.z, table.sex == "M"]).astype(float)
    inside, treated, y = (table.site == "a").to_numpy(), (table.arm == "drug").to_numpy(), table.y.fillna(0).to_numpy()
    tilt = np.exp(0.4 * y / table.y.std())

    def estimate(weights):
        e = sm.GLM(treated[inside], columns[inside], sm.families.Binomial(), var_weights=weights[inside]).fit()
        inverse = treated / e.predict(columns)
        m = root(lambda m: (weights * (1 - inverse * (1 + np.exp(columns @ m) * tilt))) @ columns, np.zeros(4)).x
        return np.sum(weights * inverse * np.exp(columns @ m) * tilt * y) / weights[~inside].sum()

    replicates = [estimate(weights) for weights in np.hstack([drawn["a"], drawn["target"]])]
    assert found.se == pytest.approx(np.std(replicates, ddof=1) / weight_variance("jackknife") ** 0.5, rel=2e-3)


def test_percentile_intervals_are_the_quantiles_of_the_replicates(drawn):
    data = trial(300, sites=1, outcome="count")
    options = {"methods": ["crude"], "variance": "bootstrap", "intervals": "percentile", "replicates": 399}
    ratio = pick(run(data, "count", **options).estimates, measure="ratio")
    control, treated = ((drawn["s0"] @ (data.y * rows)) / (drawn["s0"] @ rows) for rows in (1 - data.arm, data.arm))
    np.testing.assert_allclose(ratio[["lower", "upper"]].iloc[0], np.sort(treated / control)[[9, 389]])


def test_percentile_intervals_follow_means_that_are_combined():
    options = {
        "sites": {"b": {"lacks": ["z"]}},
        "variance": "bootstrap",
        "intervals": "percentile",
        "estimators": ["g"],
    }
    row = target_trials.one(
        target_trials.run(target_trials.trials(sites="ab"), **options), arm="drug", method="combined"
    )
    assert row.upper - row.estimate != pytest.approx(row.estimate - row.lower, rel=1e-3)
    assert row.upper - row.lower == pytest.approx(2 * 1.96 * row.se, rel=0.15)


def test_failed_replicates_are_counted_and_too_many_stop_the_analysis(monkeypatch):
    data, options = trial(outcome="binary"), {**ADJUSTED, "variance": "bootstrap", "replicates": 40}
    monkeypatch.setattr(quasi_newton, "_FURTHEST", 0.4)
    results = run(data, "binary", **options)
    assert 1 <= failed(results) <= 10
    assert f"of which {failed(results):.0f} failed" in " ".join(pick(results.notes, kind="warning").text)
    monkeypatch.setattr(quasi_newton, "MAX_STEPS", 1)
    assert "40 of 40 bootstrap replicates failed" in run(data, "binary", **options).failures["main"]


def test_a_replicate_that_rests_on_one_row_is_withheld(drawn):
    data = trial(200, sites=1)
    data = data[(data.arm == 0) | (data.groupby("arm").cumcount() < 10)]
    results = run(data, policy={"max_row_share": 0.35}, **CRUDE_ALONE, variance="bootstrap")
    weights = drawn["s0"][:, data.arm == 1]
    assert failed(results) == np.sum(weights.max(axis=1) > 0.35 * weights.sum(axis=1)) > 0


def test_a_site_with_a_small_arm_keeps_its_replicates_and_still_gives_their_variance():
    data = trial(600)
    data = data[(data.site != "s0") | (data.arm == 0) | (data.groupby(["site", "arm"]).cumcount() < 8)]
    options = CRUDE_ALONE
    results = run(data, **options, variance="bootstrap", intervals="percentile")
    assert results.withheld[["site", "item", "rule"]].values.tolist() == [["s0", "between", "too_few_to_resample"]]
    np.testing.assert_allclose(errors(results), errors(run(data, **options)), rtol=0.2)
    centred = np.isclose(results.estimates.eval("upper + lower - 2 * estimate"), 0, atol=1e-9)
    assert list(results.estimates.population[centred].unique()) == ["s0"]
    assert results.notes.text.str.contains("withhold their replicates have normal intervals").any()


@pytest.mark.parametrize("own", [False, True])
def test_influence_is_the_spread_of_each_rows_doubly_robust_term(own):
    data = trial()
    results = exact(data, **ADJUSTED, variance="influence", own_models=own)
    here, y, treated = (data.site == "s0").to_numpy(), data.y.to_numpy(), data.arm.to_numpy()
    intercepts = [np.ones(len(data))] if own else [data.site == site for site in set(data.site)]
    columns, used = np.column_stack([*intercepts, data.x, data.z, data.sex == "M"]).astype(float), here | (not own)
    g = sm.OLS(y[used & (treated == 1)], columns[used & (treated == 1)]).fit().predict(columns)
    e = sm.Logit(treated[used], columns[used]).fit(disp=False).predict(columns)
    terms = (g + treated * (y - g) / e)[here]
    found = pick(results.estimates, population="s0", measure="mean", arm="1")
    assert (found.estimate.item(), found.se.item()) == pytest.approx((terms.mean(), terms.std() / len(terms) ** 0.5))


@pytest.mark.parametrize("hidden", [False, True])
def test_replicates_of_a_few_rows_in_a_subgroup_are_withheld_even_by_subtraction(hidden):
    data = trial(600, sites=1)
    data["z"] = np.where(data.arm == 0, data.z.rank() % 3, np.digitize(data.groupby("arm").cumcount(), [3, 7]))
    options = CRUDE_ALONE | {"subgroups": ["z"], "cuts": {"z": [1, 2][1 - hidden :]}}
    # Seven treated rows: one subgroup, or two that are withheld and are the whole less the third.
    assert run(data, **options).ok
    withheld = run(data, **options, variance="bootstrap").withheld
    assert "between" in set(withheld.item) and (hidden or set(withheld.rule) == {"too_few_to_resample"})


def test_a_replicate_may_not_hold_as_many_totals_as_an_arm_has_rows():
    data = trial(60, sites=1)
    options = {"methods": ["adjusted"], "variance": "jackknife", "replicates": 20, "conventional": False}
    policy = {"max_release_share": float("inf"), "min_cell": 2}
    assert run(data, policy=policy, **options).withheld.empty
    many = options | {
        "methods": ["crude", "adjusted", "borrowed"],
        "estimators": ["g", "ipw", "ipw_norm", "dr", "dr_norm"],
    }
    assert list(run(data.head(40), policy=policy, **many).withheld.rule) == ["too_few_to_resample"]
