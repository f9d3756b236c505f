"""`cox` against statsmodels' PHReg and survdiff, and under the default policy."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import fedcausal
from protocol.errors import PlanError
from tests.trials import OPEN, pick


def follow(sizes, arms=2, tied=True, seed=0, effect=-0.4):
    """Baseline hazards differ by site. Status 2 competes."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    rows = len(site)
    x, sex, arm = rng.normal(size=rows), rng.integers(2, size=rows), rng.integers(arms, size=rows)
    hazard = np.exp(rng.normal(0, 0.3, len(sizes))[site] + 0.5 * x + 0.3 * sex + effect * arm)
    times = np.array([rng.uniform(0, 40, rows), rng.exponential(15 / hazard), rng.exponential(90, rows)])
    days = np.floor(times.min(0)) if tied else times.min(0)
    columns = {"x": x, "sex": sex, "arm": arm, "days": days, "status": times.argmin(0)}
    return pd.DataFrame({"site": [f"s{k}" for k in site], **columns})


def run(data, policy=OPEN, study=None, meta=None, **options):
    outcome = {"column": "status", "time_column": "days", "levels": ["0", "1", "2"], "times": [5, 12]}
    content = {
        "treatment": {"column": "arm", "levels": [str(arm) for arm in range(data.arm.max() + 1)]},
        "outcome": {"type": "time_to_event", **outcome},
        "covariates": {"x": "continuous", "sex": ["0", "1"]},
        "sites": {site: {} for site in data.site.unique()},
        "analyses": {"main": {"kind": "cox", **options}},
        "baseline": False,
        **(study or {}),
    }
    if meta is not None:
        content["analyses"]["pooled"] = {"kind": "meta", "of": "main", **meta}
    return fedcausal.run(content, data, site_column="site", policy=policy)


def columns_of(data, covariates):
    return np.column_stack([pd.get_dummies(data.arm, drop_first=True), data[list(covariates)]]).astype(float)


def phreg(data, covariates=(), until=np.inf):
    event = (data.status == 1) & (data.days <= until)
    columns = columns_of(data, covariates)
    return PHReg(data.days.to_numpy(), columns, event.to_numpy(), strata=data.site.to_numpy(), ties="efron").fit()


def assert_ratios(results, fit, tolerance=1e-7, **wanted):
    rows = pick(results.estimates, analysis="main", **wanted)
    assert len(rows)
    np.testing.assert_allclose(np.log(rows.estimate), fit.params[: len(rows)], atol=tolerance)
    np.testing.assert_allclose(rows.se, fit.bse[: len(rows)], atol=tolerance)


def warnings(results):
    return " ".join(pick(results.notes, kind="warning").text)


@pytest.mark.parametrize(("arms", "tied", "until"), [(2, True, None), (3, False, 12)])
def test_stratified_own_and_grouped_fits_equal_phreg(arms, tied, until):
    data, groups = follow([150, 120, 90, 60], arms, tied), {"populations": {"pair": ["s2", "s3"]}}
    results = run(data, study=groups, hazard_model=".", variance="model", **({"until": until} if until else {}))
    for name, sites in {"all": data.site, "s0": ["s0"], "pair": ["s2", "s3"]}.items():
        assert_ratios(results, phreg(data[data.site.isin(sites)], ["x", "sex"], until or np.inf), population=name)
    assert results.estimates.time.fillna(0).eq(until or 0).all() and results.estimates.quantity.isna().all()


def by_terms(data, columns, coefficients, clock=None):
    """The rows' scores and the information, one of Efron's terms at a time. `clock` adds the column arm × clock."""
    width = columns.shape[1] + (clock is not None)
    scores, information, event = np.zeros((len(data), width)), np.zeros((width, width)), (data.status == 1).to_numpy()
    for site, day in set(zip(data.site[event], data.days[event], strict=True)):
        at_risk = ((data.site == site) & (data.days >= day)).to_numpy()
        now = at_risk & event & (data.days == day).to_numpy()
        x = columns if clock is None else np.column_stack([columns, columns[:, 0] * clock(site, day)])
        for k in range(now.sum()):
            p = at_risk * (1 - now * k / now.sum()) * np.exp(columns @ coefficients)
            p /= p.sum()
            apart = x - p @ x
            scores += (now / now.sum() - p)[:, None] * apart
            information += apart.T @ (p[:, None] * apart)
    return scores, information


def test_robust_errors_and_both_tests_equal_their_definitions():
    data = follow([90, 70, 40])
    results, fit, columns = run(data, hazard_model="x"), phreg(data, ["x"]), columns_of(data, ["x"])
    scores, information = by_terms(data, columns, fit.params)
    [row] = pick(results.estimates, method="stratified").itertuples()
    assert row.se == pytest.approx(np.linalg.norm(scores @ np.linalg.inv(information)[0]))
    found = results.tests.set_index("test").statistic
    assert found["log_rank"] == pytest.approx(survdiff(data.days, data.status == 1, data.arm, strata=data.site)[0])
    curves = {site: SurvfuncRight(rows.days, rows.status == 1) for site, rows in data.groupby("site")}

    def clock(site, day):
        return 1 - np.append(1, curves[site].surv_prob)[np.searchsorted(curves[site].surv_times, day)]

    scores, information = by_terms(data, columns, fit.params, clock)
    score = scores.sum(0)
    assert found["proportional_hazards"] == pytest.approx(score @ np.linalg.solve(information, score))


def test_an_effect_that_reverses_is_warned_of():
    data, rng = follow([200] * 3, tied=False), np.random.default_rng(1)
    data = data.assign(days=10 * rng.weibull(np.where(data.arm, 2.0, 0.8)), status=1)
    assert "do not seem proportional" in warnings(run(data, methods=["stratified"]))


def test_fifty_hospitals_of_4_to_24_patients_run_under_the_default_policy():
    data = follow(np.random.default_rng(0).integers(4, 25, 50))
    results = run(data, policy=None, hazard_model=".", variance="model", meta={})
    assert results.ok
    assert_ratios(results, phreg(data, ["x", "sex"]), 1e-5, method="stratified")
    assert pick(results.diagnostics, statistic="events").value.sum() == (data.status == 1).sum()
    assert list(pick(results.estimates, analysis="pooled").method) == ["stratified", "dl"]


def test_a_site_with_few_events_has_no_line_and_cannot_be_found_by_subtraction():
    data = follow([200] * 5)
    few = data.index[(data.site == "s0") & (data.arm == 1) & (data.status == 1)][2:]
    data.loc[few, "status"] = 0
    results = run(data, policy=None, variance="model")
    named = set(pick(results.estimates, method="site").population) - {"other sites"}
    assert "s0" not in named and len(named) == 2
    # That site's events have secret weights, which add noise of 0.15 of its part of the standard error.
    noiseless = run(data, policy={"max_release_share": float("inf")}, variance="model")
    for population, fit in (("other sites", phreg(data[~data.site.isin(named)])), ("all", phreg(data))):
        assert_ratios(noiseless, fit, 1e-5, population=population)
        assert_ratios(results, fit, 0.3 * fit.bse[0], population=population)


@pytest.mark.parametrize("sites", [1, 2])
def test_one_or_two_sites_get_the_ratio_and_the_tests_under_the_default_policy(sites):
    data = follow([200] * sites)
    results = run(data, policy=None, hazard_model="x", variance="model")
    assert_ratios(results, phreg(data, ["x"]), 2e-4, method="stratified")
    assert set(results.tests.test) == {"log_rank", "proportional_hazards"}


def test_meta_pools_the_lines_only_if_every_site_has_one():
    data = follow([120] * 4)
    results = run(data, meta={"models": ["equal"]}, until=12)
    lines, [pooled] = pick(results.estimates, method="site"), pick(results.estimates, analysis="pooled").itertuples()
    assert np.log(pooled.estimate) == pytest.approx(np.average(np.log(lines.estimate), weights=lines.se**-2))
    data.loc[(data.site == "s0") & (data.arm == 1), "status"] = 0
    results = run(data, meta={})
    assert "missing for s0, as an arm has no events" in warnings(results)
    leading = pick(results.estimates, analysis="pooled").iloc[0]
    assert (leading.method, np.log(leading.estimate)) == ("stratified", pytest.approx(phreg(data).params[0]))
    assert pick(results.tests, test="heterogeneity_hazard_ratio").p.item() < 0.01


def test_no_ratio_is_given_against_a_first_arm_that_a_site_lacks():
    data = follow([150] * 3, arms=3)
    data = data[(data.site != "s0") | (data.arm > 0)]
    assert set(run(data).estimates.population) == {"all", "s1", "s2"}


def test_one_arm_at_each_site_is_named():
    data = follow([60] * 6)
    results = run(data.assign(arm=data.site.str[1].astype(int) % 2))
    assert "confounded with the site" in results.failures["main"]


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"until": 7}, "not one of the outcome's times"),
        ({"hazard_model": "arm * x"}, "hazard_model"),
        ({"methods": ["stratified"], "meta": {}}, "needs the method site"),
        ({"study": {"outcome": {"column": "days", "type": "continuous"}}}, "cannot analyse a continuous outcome"),
    ],
)
def test_impossible_plans_are_refused_with_the_reason(options, fault):
    with pytest.raises(PlanError, match=fault):
        run(follow([30]), **options)


def test_the_report_draws_the_ratios_and_their_meta_analysis(tmp_path):
    results = run(follow([150] * 3), meta={}, until=12)
    results.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "the hazard ratio of status = 1 up to day 12" in page and "Efron" in page
