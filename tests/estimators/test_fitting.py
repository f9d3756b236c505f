"""Any split of rows over sites gives the pooled fit."""

import gc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators.core import passes as local
from estimators.core.fitted import Numbers
from estimators.core.local import Local
from estimators.core.outcome import Binary, Continuous, Counted
from estimators.core.subject import Subject
from estimators.core.tasks import Job
from estimators.models.classifier import Classifier
from estimators.models.information import Information
from estimators.models.regression import Regression
from estimators.models.scope import Registry, Scope
from protocol.plan.study import parse_study
from protocol.roster import Roster
from site_agent.reader import split_cohorts
from tests.stacked import FAMILIES
from tests.trials import OPEN, pick, plan, run, trial

FORMULA = "x * sex + I(x**2) + log(z)"


def fitted_values(data, outcome, kind, site_intercepts=False):
    """Fit one model by adding up the sites' sums, and predict at every row."""
    study = parse_study(plan(data, outcome))
    scope = Scope(
        Registry(study, Roster(), Job(None)),
        "main",
        {"continuous": Continuous, "binary": Binary, "count": Counted}[study.outcome.type]("y"),
        Subject(),
    )
    shared = {"study": study, "title": "model", "sites": tuple(study.sites), "site_intercepts": site_intercepts}
    design = scope.design(FORMULA, list(study.covariates))
    model = scope.model(
        Classifier(design=design, **shared)
        if kind == "arm"
        else Regression(design=design, family=scope.outcome.family, outcome=scope.outcome, **shared)
    )
    scales = {"x": (0.1, 1.1), "log(z)": (1.2, 0.5)}
    scope.scales.done, scope.scales.result = True, scales
    sites = [Local(cohort, scales) for cohort in split_cohorts(study, data, "site")[0].values()]
    model.job.advance()
    while asks := model.job.open_asks():
        for ask in asks:
            parts = [ask.statistic.compute(site, ask.numbers) for site in sites]
            ask.result = {label: sum(np.ravel(part[label].values) for part in parts) for label in parts[0]}
            ask.done = True
        model.job.advance()
    assert model.job.error is None
    given = [Numbers(site, [model], model.job.result.numbers) for site in sites]
    return np.vstack([batch.rows().predict(model).value for one in given for batch in local.batches(one)])


def split(data, cuts, order):
    """Sites of any size down to one row, at random or sorted so that they differ as much as they can."""
    data = data.sort_values(order, kind="stable") if order else data
    return data.assign(site=[f"s{k}" for k in np.searchsorted(sorted(cuts), np.arange(len(data)), side="right")])


SPLITS = {"cuts": st.sets(st.integers(1, 299), max_size=7), "order": st.sampled_from([None, "x", "y", "arm", "sex"])}


@pytest.mark.parametrize("kind", ["continuous", "binary", "count", "arm"])
@settings(max_examples=15)
@given(seed=st.integers(0, 1000), **SPLITS)
def test_any_split_gives_the_statsmodels_fit(kind, seed, cuts, order):
    outcome = "continuous" if kind == "arm" else kind
    data = split(trial(300, arms=3, outcome=outcome, seed=seed), cuts, order)
    terms = FORMULA.replace("log", "np.log")
    if kind == "arm":
        expected = smf.mnlogit(f"arm ~ {terms}", data).fit(disp=False, tol=1e-12).predict()
    else:
        expected = smf.glm(f"y ~ {terms}", data, family=FAMILIES[kind]()).fit(tol=1e-13).predict()[:, None]
    np.testing.assert_allclose(fitted_values(data, outcome, kind), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", ["continuous", "binary", "count", "arm"])
@settings(max_examples=8)
@given(seed=st.integers(0, 1000), sites=st.integers(2, 6))
def test_intercepts_that_stay_at_their_sites_give_the_fit_with_site_dummies(kind, seed, sites):
    outcome = "continuous" if kind == "arm" else kind
    data = trial(400, sites, arms=3, outcome=outcome, seed=seed).sort_values("site", kind="stable")
    terms = "site + " + FORMULA.replace("log", "np.log")
    if kind == "arm":
        expected = smf.mnlogit(f"arm ~ {terms}", data).fit(disp=False, tol=1e-12).predict()
    else:
        expected = smf.glm(f"y ~ {terms}", data, family=FAMILIES[kind]()).fit(tol=1e-13).predict()[:, None]
    np.testing.assert_allclose(fitted_values(data, outcome, kind, True), expected, rtol=1e-8, atol=1e-8)


@settings(max_examples=10)
@given(**SPLITS)
def test_any_split_gives_the_same_estimates_and_errors_through_masks_and_gate(cuts, order):
    data = trial(300, outcome="binary")

    def estimates(data):
        everyone = {"populations": {"everyone": sorted(set(data.site))}}
        results = run(data, "binary", policy=OPEN, study=everyone, methods=["crude", "borrowed"], outcome_model=FORMULA)
        return pick(results.estimates, population="everyone")[["estimate", "se"]]

    np.testing.assert_allclose(estimates(split(data, cuts, order)), estimates(data.assign(site="s0")), rtol=1e-8)


def test_columns_are_kept_only_while_there_is_room_and_change_nothing(monkeypatch):
    data, left = trial(600, outcome="binary"), []
    expected = fitted_values(data, "binary", "binary")
    monkeypatch.setattr(local, "BLOCK_ROWS", 50)
    monkeypatch.setattr(local, "FEW_ROWS", 50)
    monkeypatch.setattr(local, "_ROOM", room := local._Room(10_000))
    admits = room.admits
    monkeypatch.setattr(room, "admits", lambda array: (admits(array), left.append(room.left))[0])
    np.testing.assert_allclose(fitted_values(data, "binary", "binary"), expected, rtol=1e-10)
    assert 0 <= min(left) < 1000
    gc.collect()
    assert room.left == 10_000


def test_the_size_of_row_blocks_changes_nothing(monkeypatch):
    data, options = trial(outcome="binary"), {"methods": ["adjusted", "borrowed", "transported"], "subgroups": ["sex"]}
    whole = run(data, "binary", OPEN, **options).estimates
    monkeypatch.setattr(local, "BLOCK_ROWS", 97)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(run(data, "binary", OPEN, **options).estimates[columns], whole[columns], rtol=1e-9)


def test_a_skewed_covariate_does_not_make_an_honest_poisson_fit_look_steep():
    random = np.random.default_rng(1)
    x = random.lognormal(size=1200)
    data = pd.DataFrame({"site": (np.arange(1200) % 4).astype(str), "x": x, "arm": random.integers(2, size=1200)})
    data["y"] = random.poisson(np.exp(0.1 * x))
    results = run(data, "count", covariates={"x": "continuous"}, methods=["adjusted"])
    assert results.ok and results.rounds <= 12


def test_blocks_of_rows_are_freed_without_a_garbage_collection():
    gc.collect()
    gc.disable()
    try:
        assert run(trial(300), methods=["adjusted", "borrowed"]).ok
        assert not [one for one in gc.get_objects() if isinstance(one, local.Batch) and one.size]
    finally:
        gc.enable()


@pytest.mark.parametrize("size", [5, 200])
def test_information_solves_for_the_kept_columns_at_any_size(size):
    rng = np.random.default_rng(size)
    columns, right, kept = rng.normal(size=(2 * size, size)), rng.normal(size=(3, size)), np.arange(size) != 2
    information = Information(columns.T @ columns, kept)
    solved = information.solve(right)
    np.testing.assert_allclose((solved @ information.matrix)[:, kept], right[:, kept], atol=1e-9)
    np.testing.assert_allclose(information.solve(right[0]), solved[0], atol=1e-12)
    assert not solved[:, 2].any()
    with pytest.raises(np.linalg.LinAlgError):
        Information(np.zeros((size, size)), kept).solve(right)
