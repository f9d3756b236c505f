"""`overall` against a pooled stacked sandwich and statsmodels, and on small or awkward federations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import fedcausal
from estimators.models.newton import SHORT_STEP
from estimators.study.catalogue import Catalogue
from protocol.errors import PlanError
from protocol.plan.study import parse_study
from protocol.roster import Roster
from tests.stacked import Stack
from tests.trials import OPEN, pick, plan, trial

ESTIMATORS = ["g", "ipw", "ipw_norm", "dr", "dr_norm"]


def run(data, outcome="continuous", policy=OPEN, role="trial", study=None, **options):
    study = {"sites": {site: {"role": role} for site in sorted(set(data.site))}, "baseline": False, **(study or {})}
    content = plan(data, outcome, study=study, kind="overall", **options)
    return fedcausal.run(content, data, site_column="site", policy=policy)


def effect(results, **wanted):
    wanted = {"method": "adjusted", "measure": "difference", "subgroup": None, **wanted}
    [row] = pick(results.estimates, **wanted).itertuples()
    return row


def warnings(results):
    return list(pick(results.notes, kind="warning").text)


def pooled(data, outcome, estimand, estimator, intercepts, inside=1.0, trim=0.0):
    """The arms' means and their covariance."""
    first = pd.get_dummies(data.site).to_numpy(float) if intercepts else np.ones((len(data), 1))
    columns = np.column_stack([first, data.x, data.z, data.sex == "M"])
    y, arm, stack = data.y.to_numpy(float), data.arm.to_numpy(), Stack()
    arms = range(arm.max() + 1)
    fits = [stack.regression(y, columns, arm == one, outcome) for one in arms]
    chances = stack.classifier(arm, columns, np.ones(len(data), dtype=bool))
    inside = inside * (chances(stack.theta).min(axis=1) >= trim)

    def terms(theta):
        e = chances(theta)
        h = {"all": 1 + 0 * e[:, 0], "treated": e[:, 1], "overlap": 1 / (1 / e).sum(1)}[estimand]
        v, found = inside * (arm == 1 if estimand == "treated" else h), []
        for one in arms:
            o, g = inside * (arm == one) * h / e[:, one], fits[one](theta)
            found += [v, v * g, o, o * y, o * (y - g)]
        return np.column_stack(found)

    def combine(totals):
        v, vg, o, oy, residual = totals.reshape(-1, 5).T
        found = [vg / v, oy / v, oy / o, (vg + residual) / v, vg / v + residual / o]
        return found[ESTIMATORS.index(estimator)]

    return stack.solve(terms, combine)


def assert_means(results, expected, se_within=1e-6, **wanted):
    rows = pick(results.estimates, **{"method": "adjusted", "measure": "mean", "subgroup": None, **wanted})
    np.testing.assert_allclose(rows.estimate, expected[0], rtol=1e-7)
    np.testing.assert_allclose(rows.se, np.sqrt(np.diag(expected[1])), rtol=se_within)


@pytest.mark.parametrize(
    ("outcome", "arms", "sites", "role"),
    [("binary", 2, 4, "observational"), ("count", 3, 3, "observational"), ("continuous", 2, 1, "trial")],
)
def test_every_estimator_and_population_equals_the_pooled_sandwich(outcome, arms, sites, role):
    data, estimands = trial(600, sites, arms, outcome), ["all", "overlap", *["treated"] * (arms == 2)]
    results = run(data, outcome, role=role, estimators=ESTIMATORS, estimands=estimands)
    for estimand in estimands:
        for estimator in ESTIMATORS:
            expected = pooled(data, outcome, estimand, estimator, role == "observational")
            assert_means(results, expected, population=estimand, estimator=estimator)


def test_subgroups_share_the_models_and_are_tested_against_each_other():
    data = trial()
    results = run(data, subgroups=["sex"], bands=True)
    for sex in "FM":
        expected = pooled(data, "continuous", "all", "dr", False, (data.sex == sex).to_numpy())
        assert_means(results, expected, subgroup=f"sex={sex}")
    assert effect(results).estimate == pytest.approx(effect(run(data)).estimate, rel=1e-10)
    women, men = (effect(results, method="crude", subgroup=f"sex={sex}") for sex in "FM")
    [test] = pick(results.tests, test="interaction", method="crude").itertuples()
    assert test.statistic == pytest.approx((women.estimate - men.estimate) ** 2 / (women.se**2 + men.se**2))


def test_site_intercepts_follow_the_design_unless_the_plan_says():
    data = trial(300)

    def intercepts(role="trial", **options):
        study = {"sites": {site: {"role": role} for site in set(data.site)}}
        parsed = parse_study(plan(data, study=study, kind="overall", **options))
        return parsed.analyses["main"].has_site_intercepts(parsed)

    equal = dict.fromkeys(set(data.site), (0.5, 0.5))
    assert [intercepts(), intercepts(allocation=equal), intercepts("observational", site_intercepts=False)] == [
        False
    ] * 3
    assert intercepts("observational") and intercepts(allocation=equal | {"s0": (0.25, 0.75)})


def test_allocation_that_differs_by_site_is_found_and_does_not_confound_the_adjusted_effect():
    data, rng = trial(1800), np.random.default_rng(3)
    high = data.site == "s0"
    data = data.assign(arm=(rng.random(1800) < np.where(high, 0.8, 0.4)).astype(int), y=rng.normal(2.0 * high))
    results = run(data, policy=None)
    assert effect(results, method="crude").lower > 0.4 and abs(effect(results).estimate) < 0.15
    assert "site may confound the crude estimates" in warnings(results)[0]


def site_randomised(sites=8):
    data = trial(60 * sites, sites)
    number = data.site.str[1:].astype(int)
    return data.assign(arm=number % 2, y=data.y + np.random.default_rng(1).normal(size=sites)[number])


def test_sites_as_units_give_the_cluster_robust_variance_and_t_intervals():
    data = site_randomised()
    found = effect(run(data, cluster="site", policy=None), method="crude")
    fit = sm.OLS(data.y, sm.add_constant(data.arm)).fit(
        cov_type="cluster", cov_kwds={"groups": pd.factorize(data.site)[0], "use_correction": False}
    )
    assert (found.estimate, found.df) == (pytest.approx(fit.params.arm), 6)
    assert found.se == pytest.approx(fit.bse.arm * np.sqrt(8 / 7))
    assert found.upper == pytest.approx(found.estimate + stats.t.ppf(0.975, 6) * found.se)
    assert found.small_sample_upper - found.estimate == pytest.approx(
        stats.t.ppf(0.975, 6) * fit.bse.arm * np.sqrt(8 / 6)
    )


@pytest.mark.parametrize("kind", ["overall", "center"])
def test_one_arm_at_each_site_is_named_and_gives_no_patient_level_interval(kind):
    data = site_randomised()
    results = fedcausal.run(plan(data, kind=kind), data, site_column="site")
    assert results.failures["main"].startswith("The arm is confounded with the site")
    assert results.estimates.empty


def test_some_sites_with_one_arm_are_warned_of_or_left_out():
    data = trial(1000, 5)
    data.loc[data.site == "s0", "arm"] = 1
    assert "partly confounded with the site: 1 of the 5 sites" in warnings(run(data))[0]
    results = run(data, site_intercepts=True, outcome_model="1", treatment_model="1")
    rest = data[data.site != "s0"]
    by_site = rest.groupby(["site", "arm"]).y.mean().unstack()
    assert effect(results).estimate == pytest.approx(
        np.average(by_site[1] - by_site[0], weights=rest.site.value_counts().sort_index())
    )
    assert "1 of the 5 sites lack patients in an arm" in warnings(results)[0]


def test_two_treated_patients_without_controls_cannot_be_found_by_subtraction():
    data = trial(600, 4)
    data = pd.concat([data, data[data.arm == 1].head(2).assign(site="tiny", y=[7.0, 9.0])], ignore_index=True)
    results = run(data, policy=None, role="observational", estimands=["treated"], estimators=["g", "ipw_norm", "dr"])
    treated = pick(results.estimates, measure="mean", arm="1")
    np.testing.assert_allclose(treated.estimate, data.y[data.arm == 1].mean(), atol=1e-9)


def test_sites_of_five_patients_all_take_part_under_the_default_policy():
    data = trial(150, outcome="binary").assign(site=lambda rows: [f"s{row // 5}" for row in rows.index])
    results = run(data, "binary", policy=None)
    # Under this policy the totals travel with the last step, which leaves its mark on the standard errors alone.
    assert_means(results, pooled(data, "binary", "all", "dr", False), se_within=SHORT_STEP)
    counts = pick(results.diagnostics, diagnostic="arms").pivot(index="arm", columns="statistic", values="value")
    assert (
        counts[["patients", "events"]].to_numpy().tolist()
        == data.groupby("arm").y.agg(["size", "sum"]).to_numpy().tolist()
    )


def test_intercepts_for_many_tiny_sites_make_the_site_the_unit():
    data = trial(180).assign(site=lambda rows: [f"s{row // 6}" for row in rows.index])
    found = effect(run(data, site_intercepts=True, outcome_model="1", treatment_model="1"))
    means = data.groupby(["site", "arm"]).y.mean().unstack().dropna()
    gaps = means[1] - means[0]
    assert (found.estimate, found.df) == (pytest.approx(gaps.mean()), 28)
    assert found.se == pytest.approx(gaps.sem(), rel=0.01)


def test_two_small_sites_fit_their_own_models_and_compare_the_arms_within_each():
    data = trial(200, 2, outcome="binary")
    results = run(data, "binary", policy=None)
    own = [pooled(rows, "binary", "all", "dr", False)[0] for _, rows in data.groupby("site")]
    means = np.average(own, axis=0, weights=data.groupby("site").size())
    assert effect(results).estimate == pytest.approx(means[1] - means[0], abs=1e-3 * effect(results).se)
    assert any("fitted its own models" in text for text in warnings(results))


@pytest.mark.parametrize(("sites", "rows"), [(1, 500), (2, 1500)])
def test_one_or_two_sites_get_the_pooled_answer_under_the_default_policy(sites, rows):
    data = trial(rows, sites, outcome="binary")
    results = run(data, "binary", policy=None, subgroups=["sex"])
    means, _ = pooled(data, "binary", "all", "dr", False)
    assert effect(results).estimate == pytest.approx(means[1] - means[0], abs=1e-3 * effect(results).se)
    assert pick(results.diagnostics, statistic="patients", subgroup=None).value.sum() == rows
    assert not warnings(results)


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "influence"},
        {"variance": "bootstrap", "replicates": 100},
        pytest.param({"variance": "jackknife", "replicates": 100}, marks=pytest.mark.slow),
        pytest.param({"outcome_learner": "lasso", "treatment_learner": "lasso"}, marks=pytest.mark.slow),
        {"outcome_model": ". + spline(x, df=4)", "smoothing": "auto", "ridge": 1},
    ],
    ids=lambda options: next(iter(map(str, options.values()))),
)
def test_other_variances_and_models_agree_with_the_sandwich(options):
    data, common = trial(), {"role": "observational", "estimands": ["all", "treated", "overlap"]}
    plain, other = run(data, **common), run(data, **common, **options)
    for population in common["estimands"]:
        one, two = (effect(results, population=population) for results in (plain, other))
        assert two.estimate == pytest.approx(one.estimate, abs=0.6 * one.se)
        assert two.se == pytest.approx(one.se, rel=0.25)


def confounded(rows=1500, strength=1.5):
    data, rng = trial(rows, 3), np.random.default_rng(2)
    return data.assign(arm=(strength * data.x + rng.logistic(size=rows) > 0).astype(int))


def test_trimming_keeps_the_patients_between_the_limits():
    data = confounded()
    results = run(data, role="observational", trim_propensity=0.1, estimands=["all", "treated"])
    for population in ("all", "treated"):
        assert_means(results, pooled(data, "continuous", population, "dr", True, trim=0.1), population=population)


def test_a_few_patients_are_not_trimmed_as_they_would_show():
    data = confounded()
    columns = np.column_stack([pd.get_dummies(data.site), data.x, data.z, data.sex == "M"]).astype(float)
    chance = sm.Logit(data.arm, columns).fit(disp=False).predict()
    limit = float(np.sort(np.minimum(chance, 1 - chance))[2:4].mean())
    results = run(data, policy=None, role="observational", trim_propensity=limit)
    assert effect(results).estimate == pytest.approx(effect(run(data, role="observational")).estimate, abs=1e-6)
    assert any("Nobody was trimmed" in text for text in warnings(results))


def test_subgroups_are_withheld_where_one_has_only_a_few_patients_trimmed():
    data, options = confounded(), {"role": "observational", "trim_propensity": 0.1, "treatment_model": "x"}
    assert len(pick(run(data, policy=None, subgroups=["sex"], **options).estimates, method="adjusted")) == 9
    ranks = data.x.abs().rank(ascending=False)
    data["sex"] = np.where((ranks <= 2) | (ranks > 1000), "M", "F")
    results = run(data, policy=None, subgroups=["sex"], **options)
    assert pick(results.estimates, method="adjusted").subgroup.isna().all()
    assert effect(results).estimate == pytest.approx(
        effect(run(data, **options)).estimate, abs=1e-3 * effect(results).se
    )
    assert "no adjusted estimates for subgroups" in warnings(results)[0]


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"estimands": ["treated"]}, "second of two arms"),
        ({"cluster": "site"}, "more sites than the 3 arms"),
        ({"cluster": "site", "variance": "bootstrap"}, "replicates are drawn within sites"),
        ({"trim_propensity": 0.4}, "would leave no patient"),
        ({"trim_propensity": 0.1, "allocation": [0.4, 0.3, 0.3]}, "remove allocation"),
    ],
)
def test_impossible_plans_are_refused_with_the_reason(options, fault):
    with pytest.raises(PlanError, match=fault):
        run(trial(90, arms=3), **options)


def test_rates_and_times_to_event_are_analysed_and_share_one_check_of_overlap():
    data = trial(outcome="count")
    data = data.assign(years=np.random.default_rng(0).uniform(1, 3, len(data)), died=(data.y > 0).astype(int))
    outcomes = {
        "visits": {"column": "y", "type": "count", "person_time": "years"},
        "death": {"column": "died", "type": "time_to_event", "time_column": "years", "times": [1.5, 2]},
    }
    sites = {site: {"role": "observational"} for site in set(data.site)}
    content = plan(data, kind="overall", trim_propensity=0.35, study={"sites": sites, "outcomes": outcomes})
    del content["outcome"]
    results = fedcausal.run(content, data, site_column="site")
    rates = pick(results.estimates, outcome="visits", method="crude", measure="mean").estimate
    np.testing.assert_allclose(rates, data.groupby("arm").y.sum() / data.groupby("arm").years.sum(), rtol=1e-4)
    assert len(pick(results.estimates, outcome="death", method="adjusted", measure="difference")) == 4
    steps = Catalogue(parse_study(content), Roster()).statistics
    assert sum(step.endswith("arm-overlap") for step in steps) == len(outcomes)
