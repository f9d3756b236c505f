import sys

import numpy as np
import pandas as pd
import pytest

import fedcausal
from tests.registries import effect, paper, plan, registry_and_trial, run, true_effect
from tests.stacked import Stack
from tests.trials import OPEN, pick

EVERY_METHOD = ["unweighted", "exact", "odds", "subclass"]


def differences(results, **wanted):
    return pick(results.estimates, **{"measure": "difference", "subgroup": None, **wanted})


def diagnostic(results, table, statistic, **wanted):
    return pick(results.diagnostics, diagnostic=table, statistic=statistic, **wanted)


def warnings(results):
    return " ".join(pick(results.notes, kind="warning").text)


def pooled(data, outcome, method, modifiers, subgroup):
    """g, ipw_norm and dr for both arms, then the trial's arm means, by the stacked equations on pooled rows."""
    rows = pd.concat([data["registry"].assign(trial=0), data["trial"].assign(trial=1)], ignore_index=True)
    columns = {"age": [rows.age / 10], "sex": [rows.sex == "M"], "stage": [rows.stage == 1, rows.stage == 2]}

    def design(names):
        return np.column_stack([np.ones(len(rows)), *(c for name in names for c in columns[name])]).astype(float)

    full = np.column_stack([design(columns), rows.frail])
    trial, arm, y = rows.trial.to_numpy(), rows.arm.to_numpy(), rows.y.to_numpy(float)
    inside = np.ones(len(rows), bool) if subgroup is None else rows.frail.to_numpy() == subgroup
    stack = Stack()
    means = [stack.regression(y, full, (trial == 0) & (arm == a), outcome) for a in (0, 1)]
    treatment = stack.classifier(arm, full, trial == 0)
    # Exact weights are the odds of a saturated model.
    saturated = pd.get_dummies(rows.groupby(modifiers).ngroup()).to_numpy(float) if method == "exact" else None
    membership = stack.classifier(trial, design(modifiers) if saturated is None else saturated, inside)

    def terms(theta):
        chances = membership(theta)
        w = inside * (trial == 0) * (1 if method == "unweighted" else chances[:, 1] / chances[:, 0])
        found = [w + 0 * chances[:, 0]]
        for a in (0, 1):
            o, g, own = w * (arm == a) / treatment(theta)[:, a], means[a](theta), inside * trial * (arm == a)
            found += [w * g, o * y, o, o * (y - g), own * y, own]
        return np.column_stack(found)

    def combine(totals):
        size, (g, oy, o, residual, own_y, own) = totals[0], totals[1:].reshape(2, 6).T
        return np.concatenate([g / size, oy / o, (g + residual) / size, own_y / own])

    return stack.solve(terms, combine)


@pytest.mark.parametrize(
    ("outcome", "method", "modifiers"),
    [
        ("binary", "exact", ["sex", "stage"]),
        ("count", "odds", ["sex", "stage"]),
        ("continuous", "odds", ["age", "stage"]),
        ("continuous", "unweighted", ["sex"]),
    ],
)
def test_means_errors_and_the_gap_equal_the_pooled_stacked_sandwich(outcome, method, modifiers):
    data = registry_and_trial(outcome=outcome, seed=1)
    options = {"methods": [method], "modifiers": modifiers, "estimators": ["g", "ipw_norm", "dr"]}
    results = run(data, outcome, OPEN, subgroups=["frail"], **options)
    for subgroup, label in ((None, None), (1, "frail=1")):
        values, covariance = pooled(data, outcome, method, modifiers, subgroup)
        found = pick(results.estimates, method=method, measure="mean", subgroup=label)
        np.testing.assert_allclose(found.estimate, values[:6], rtol=1e-7)
        np.testing.assert_allclose(found.se, np.sqrt(np.diag(covariance))[:6], rtol=1e-6)

        trial = data["trial"] if subgroup is None else data["trial"].query("frail == 1")
        sizes = trial.arm.value_counts().sort_index().to_numpy()
        gap = np.array([0, 0, 0, 0, -1, 1, 1, -1])
        stretched = gap * np.r_[np.ones(6), np.sqrt(sizes / (sizes - 1))]
        [statistic] = pick(results.tests, test="gap", estimator="dr", subgroup=label).statistic
        assert statistic == pytest.approx((gap @ values) ** 2 / (stretched @ covariance @ stretched), rel=1e-5)


@pytest.fixture(scope="module")
def large():
    return registry_and_trial(20_000, 8000, seed=2)


@pytest.mark.parametrize("cuts", [{}, {"age": [50, 57, 63, 70]}])
def test_subclasses_recover_the_effect_in_the_trials_population(large, cuts):
    methods = ["unweighted", "subclass", *(["exact"] if cuts else [])]
    results = run(large, modifiers=["age", "sex", "stage"], methods=methods, cuts=cuts)
    errors = differences(results).set_index("method").estimate - true_effect()
    assert errors["unweighted"] < -0.9
    # Classes and bands leave a little of the imbalance.
    assert (errors[methods[1:]].abs() < 0.1 * abs(errors["unweighted"])).all()
    shares = diagnostic(results, "trial_overlap", "trial", variable="class").value / 8000
    np.testing.assert_allclose(shares, np.full(6, 1 / 6), atol=0.03)
    assert (diagnostic(results, "trial_balance", "after", method="subclass").value.abs() < 0.1).all()


def test_subclasses_of_strata_recover_the_effect(large):
    results = run(large, modifiers=["sex", "stage"], methods=["subclass"])
    # Age is left out of the weights, and is four years higher in the trial.
    [estimate] = differences(results, method="subclass").estimate
    assert estimate == pytest.approx(true_effect() - 0.06 * 4, abs=0.1)


def test_a_published_trial_gives_the_effect_that_its_rows_would(large):
    table, rows = paper(large["trial"]), large["trial"]
    bands = np.searchsorted([50, 57, 63, 70], rows.age, side="right")
    table["shares"]["age"] = list(np.bincount(bands) / len(rows))
    options = {"modifiers": ["age", "sex", "stage"], "cuts": {"age": [50, 57, 63, 70]}, "methods": EVERY_METHOD}
    from_paper = run({"registry": large["registry"]}, published=table, **options)
    found = differences(from_paper).set_index("method")
    assert found.estimate["published"] == table["effects"][0]["estimate"]
    assert (abs(found.estimate[["exact", "odds"]] - true_effect()) < 3 * found.se[["exact", "odds"]]).all()
    assert abs(found.estimate["subclass"] - true_effect()) < 0.1
    assert pick(from_paper.tests, method="unweighted").p.item() < 1e-6

    from_rows = run(large, **options)
    own = differences(from_rows).set_index("method")
    assert found.estimate["exact"] == pytest.approx(own.estimate["exact"], abs=0.01)
    assert found.se["exact"] == pytest.approx(own.se["exact"], rel=0.03)
    gap_errors = [
        diagnostic(one, "agreement", "gap_se", method="exact").value.item() for one in (from_paper, from_rows)
    ]
    assert gap_errors[0] == pytest.approx(gap_errors[1], rel=0.05)


def test_a_table_that_fixes_every_stratum_gives_exactly_what_the_rows_give():
    data = registry_and_trial(seed=3)
    table = paper(data["trial"], ("sex", "frail"), correlated=False)
    phi = np.corrcoef(data["trial"].sex == "M", data["trial"].frail)[0, 1]
    table["correlations"] = [{"between": ["frail", "sex"], "value": phi}]
    options = {"modifiers": ["sex", "frail"], "subgroups": ["frail"], "methods": ["exact", "odds"], "policy": OPEN}
    both = [run(data, **options), run({"registry": data["registry"]}, published=table, **options)]
    from_rows, from_paper = (pick(one.estimates, source="registry") for one in both)
    np.testing.assert_allclose(from_paper.estimate, from_rows.estimate, rtol=1e-7)
    # Odds weights also depend faintly on the trial's size, which a paper fixes and the sandwich takes as random.
    for method, tolerance in (("exact", 1e-7), ("odds", 1e-5)):
        np.testing.assert_allclose(
            pick(from_paper, method=method).se, pick(from_rows, method=method).se, rtol=tolerance
        )


@pytest.mark.parametrize(("hidden", "disagrees"), [(0.0, False), (0.9, True)])
def test_a_hidden_confounder_is_flagged_as_disagreement(hidden, disagrees):
    data = registry_and_trial(6000, 3000, hidden=hidden, seed=4)
    results = run(data, modifiers=["age", "sex", "stage"], methods=["odds"], subgroups=["frail"])
    assert (results.tests.p.max() < 0.01) == disagrees
    assert ("disagrees with the trial" in warnings(results)) == disagrees
    assert diagnostic(results, "agreement", "estimate_agreement", subgroup=None).value.item() == (not disagrees)
    # Both still find a benefit, which is all that regulatory agreement asks.
    assert diagnostic(results, "agreement", "regulatory_agreement").value.all()


def test_candidates_and_sources_are_ranked_together():
    data = registry_and_trial(6000, 4000, seed=5)
    data["claims"] = registry_and_trial(6000, hidden=1.5, seed=6)["registry"]
    candidates = {
        "full": {},
        "no_age": {"modifiers": ["sex", "stage"]},
        "confounded": {"outcome_model": "sex", "treatment_model": "sex"},
    }
    options = {"modifiers": ["age", "sex", "stage"], "methods": ["odds"], "subgroups": ["sex"]}
    results = run(data, source=["registry", "claims"], candidates=candidates, **options)
    ranks = diagnostic(results, "ranking", "rank").set_index("source").value
    assert ranks.idxmin() == "registry/full"
    assert sorted(ranks) == [1, 2, 3, 4, 5, 6]
    assert "the arms of registry/confounded still differ" in warnings(results)

    alone = run({site: data[site] for site in ("registry", "trial")}, **options)
    together = pick(results.estimates, source="registry/full")[["estimate", "se"]]
    np.testing.assert_allclose(together, pick(alone.estimates, source="registry")[["estimate", "se"]], rtol=1e-7)


def test_diagnostics_are_those_of_the_rows():
    data = registry_and_trial(seed=7)
    results = run(data, modifiers=["sex", "stage"], methods=["exact"], subgroups=["frail", "sex"], subgroup_by="each")
    rows = data["registry"]
    columns = np.column_stack(
        [np.ones(len(rows)), rows.age, rows.sex == "M", *(rows.stage == k for k in (1, 2)), rows.frail]
    )
    stack, treated, y = Stack(), (rows.arm == 1).to_numpy(), rows.y.to_numpy()
    residual = y - stack.regression(y, columns, treated, "continuous")(stack.theta)
    chances = stack.classifier(rows.arm.to_numpy(), columns, np.ones(len(rows), bool))(stack.theta)
    weight, picked = 1 / chances[np.arange(len(rows)), rows.arm], treated & (rows.sex == "M").to_numpy()

    def value(table, statistic, **wanted):
        return diagnostic(results, table, statistic, arm="1", **wanted).value.item()

    assert value("residuals", "mean", subgroup="sex=M") == pytest.approx(residual[picked].mean())
    assert value("residuals", "sd", subgroup="sex=M") == pytest.approx(residual[picked].std(ddof=1))
    assert value("outcome_overlap", "sd", subgroup="sex=M", population="registry") == pytest.approx(
        y[picked].std(ddof=1)
    )
    assert value("arm_overlap", "mean", subgroup="sex=M") == pytest.approx(chances[picked, 1].mean())
    assert value("arm_overlap", "ess", subgroup="sex=M") == pytest.approx(
        weight[picked].sum() ** 2 / sum(weight[picked] ** 2)
    )
    spread = np.sqrt(rows.groupby("arm").age.var(ddof=0).mean())
    after = [np.average(rows.age[side], weights=weight[side]) for side in (treated, ~treated)]
    assert value("arm_balance", "after", variable="age") == pytest.approx((after[0] - after[1]) / spread)

    bins = diagnostic(results, "propensity_histogram", "rows", arm="1").value.to_numpy(float)
    shown = ~np.isnan(bins)
    np.testing.assert_array_equal(bins[shown], np.histogram(chances[treated, 1], np.linspace(0, 1, 11))[0][shown])
    bins = diagnostic(results, "residual_histogram", "rows", arm="1").iloc[5]
    assert bins.value == np.sum((residual[treated] > 2 * bins.position) & (residual[treated] <= 0))
    assert diagnostic(results, "trial_balance", "before", subgroup=None, variable="sex").value.item() < -0.4
    assert diagnostic(results, "trial_balance", "after").value.abs().max() < 1e-9


def test_trial_patients_without_a_counterpart_are_reported_under_every_method():
    data = registry_and_trial(seed=8)
    data["registry"] = data["registry"].query("stage < 2")
    share, others = (data["trial"].stage == 2).mean(), data["trial"].query("stage < 2")
    for modifiers, methods in ((["sex", "stage"], EVERY_METHOD[1:]), (["age", "sex", "stage"], EVERY_METHOD[2:])):
        results = run(data, modifiers=modifiers, methods=methods)
        np.testing.assert_allclose(diagnostic(results, "coverage", "absent").value, [share] * len(methods))
        assert f"{100 * share:.3g}% of the trial's patients have no counterpart" in warnings(results)
    assert differences(results, method="odds").estimate.item() == pytest.approx(effect(others).mean(), abs=0.15)


def test_a_stratum_without_an_arm_is_reported():
    data = registry_and_trial(seed=9)
    data["registry"] = data["registry"].query("not (stage == 2 and sex == 'F' and arm == 1)")
    results = run(data, modifiers=["sex", "stage"], methods=["exact"], estimators=["ipw_norm"])
    share = len(data["trial"].query("stage == 2 and sex == 'F'")) / len(data["trial"])
    assert diagnostic(results, "coverage", "one_arm").value.item() == pytest.approx(share)
    assert "lacks an arm" in warnings(results)


def test_three_arms_are_each_compared_as_ratios():
    data = registry_and_trial(5000, 3000, "binary", arms=3, seed=10)
    results = run(data, "binary", modifiers=["sex"], methods=["exact"], measure="ratio")
    ratios = pick(results.estimates, measure="ratio").pivot(index="arm", columns="method", values="estimate")
    np.testing.assert_allclose(diagnostic(results, "agreement", "gap").value, np.log(ratios.exact / ratios.crude))


def test_sites_grouped_as_one_source_give_the_pooled_registry():
    data = registry_and_trial(seed=11)
    parts = {f"clinic_{k}": data["registry"].iloc[k::3] for k in range(3)}
    options = {"modifiers": ["age", "sex"], "methods": ["odds", "subclass"], "policy": OPEN}
    grouped = run({**parts, "trial": data["trial"]}, study={"populations": {"registry": list(parts)}}, **options)
    np.testing.assert_allclose(
        grouped.estimates[["estimate", "se"]], run(data, **options).estimates[["estimate", "se"]]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "influence"},
        {"variance": "bootstrap", "replicates": 100},
        {"candidates": {"lasso": {"outcome_learner": "lasso"}}},
    ],
)
def test_other_variances_and_learners_come_near_the_sandwich(options):
    data = registry_and_trial(1500, 600, seed=12)
    common = {"modifiers": ["age", "sex"], "cuts": {"age": [60]}, "methods": ["exact", "odds", "subclass"]}
    common |= {"outcome_model": "age + sex + stage + frail"}
    sandwich, other = differences(run(data, **common)), differences(run(data, **common, **options))
    np.testing.assert_allclose(other.se, sandwich.se, rtol=0.2)
    np.testing.assert_allclose(other.estimate, sandwich.estimate, atol=0.05)


def test_weighting_for_missing_outcomes_corrects_both_sides(large):
    rng = np.random.default_rng(13)
    lost = {
        site: (rows.arm == 1) & (rng.random(len(rows)) < 0.1 + 0.5 * (rows.sex == "M")) for site, rows in large.items()
    }
    data = {site: rows.assign(y=rows.y.mask(lost[site])) for site, rows in large.items()}
    study = {"outcome": {"column": "y", "type": "continuous", "when_missing": "weight"}}
    found = differences(
        run(data, study=study, modifiers=["age", "sex", "stage"], methods=["odds"], estimators=["ipw_norm"])
    )
    assert list(found.method) == ["crude", "odds"]
    assert (abs(found.estimate - true_effect()) < 3 * found.se).all()


@pytest.mark.slow
def test_bart_for_both_models_recovers_the_effect():
    pytest.importorskip("stochtree")
    learners = {"outcome_learner": "bart", "treatment_learner": "bart", "trees": 30, "folds": 2}
    results = run(registry_and_trial(1500, 800, seed=20), modifiers=["age", "sex", "stage"], **learners)
    found = differences(results, method="odds").iloc[0]
    assert abs(found.estimate - true_effect()) < 3 * found.se < 0.4


def test_a_site_without_the_package_for_bart_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "stochtree", None)
    data = registry_and_trial(300, 200)
    assert (
        "the extra `bart`"
        in fedcausal.run(plan(data, modifiers=["sex"], outcome_learner="bart"), data).failures["main"]
    )


@pytest.mark.slow
def test_a_learned_selection_score_finds_an_interaction_that_main_effects_miss():
    data = registry_and_trial(seed=21)
    trial = data["trial"]
    data["trial"] = trial[((trial.sex == "M") == (trial.frail == 1)) | (np.arange(len(trial)) % 5 == 0)]
    candidates = {"logistic": {}, "learned": {"membership_learner": "boosting"}}
    results = run(data, modifiers=["sex", "frail"], methods=["exact", "odds"], candidates=candidates)
    sizes = diagnostic(results, "trial_weights", "ess").set_index(["source", "method"]).value
    assert sizes["registry/learned", "odds"] == pytest.approx(sizes["registry/learned", "exact"], rel=0.1)
    assert sizes["registry/logistic", "odds"] > 1.3 * sizes["registry/logistic", "exact"]
    found = differences(results, source="registry/learned").set_index("method")[["estimate", "se"]]
    np.testing.assert_allclose(found.loc["odds"], found.loc["exact"], rtol=0.05)
