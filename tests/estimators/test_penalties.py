"""Splines and penalties against pooled fits that share no code with the engine."""

from statistics import NormalDist

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from estimators.models.penalty import RIDGE_GRID
from tests import target_trials
from tests.stacked import Stack
from tests.trials import OPEN, exact, pick, run, trial

BORROWED = {"methods": ["borrowed"], "conventional": False}


def means(results, **where):
    assert results.ok, results.failures
    return pick(results.estimates, measure="mean", arm="1", **where).sort_values("population")


def by_site(data, values):
    return [values[data.site == site].mean() for site in sorted(set(data.site))]


def standardised(data):
    return np.column_stack([*((data[name] - data[name].mean()) / data[name].std() for name in "xz"), data.sex == "M"])


def natural_splines(x, df):
    """Columns that span the splines, constant included, and the matrix of ∫ f″² over the knots."""
    knots = x.mean() + x.std() * np.array([NormalDist().inv_cdf(share) for share in np.linspace(0.05, 0.95, df + 1)])
    spline, inside = CubicSpline(knots, np.eye(df + 1), bc_type="natural"), np.clip(x.to_numpy(), knots[0], knots[-1])
    bends = spline(knots[0] + np.ptp(knots) * (np.arange(20_000) + 0.5) / 20_000, 2)
    return spline(inside) + spline(inside, 1) * (x.to_numpy() - inside)[:, None], bends.T @ bends


def bent(rows=900):
    data = trial(rows)
    return data.assign(y=data.y + 2 * np.sin(2 * data.x))


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_splines_in_every_model_give_the_pooled_estimates_and_errors(outcome):
    data = trial(outcome=outcome)
    formulas = dict.fromkeys(["outcome_model", "treatment_model", "membership_model"], "spline(x, df=4) + z")
    found = means(exact(data, outcome, **BORROWED, **formulas))

    columns = np.column_stack([natural_splines(data.x, 4)[0], data.z])
    site, treated, y = data.site.str[1].astype(int).to_numpy(), data.arm.to_numpy(), data.y.to_numpy()
    stack, everyone, here = Stack(), np.ones(len(data), dtype=bool), np.eye(3)[site]
    g = stack.regression(y, columns, treated == 1, outcome)
    e, p = stack.classifier(treated, columns, everyone), stack.classifier(site, columns, everyone)

    def terms(theta):
        residual = treated * (y - g(theta)) / e(theta)[:, 1]
        return np.hstack([here * g(theta)[:, None] + p(theta) * residual[:, None], here])

    values, covariance = stack.solve(terms, lambda totals: totals[:3] / totals[3:])
    np.testing.assert_allclose(found.estimate, values, rtol=1e-7)
    np.testing.assert_allclose(found.se, np.sqrt(np.diag(covariance)), rtol=1e-7)


def ridge_predictions(data, outcome, strength, weights=None):
    columns, treated = standardised(data), (data.arm == 1).to_numpy()
    weights = np.ones(treated.sum()) if weights is None else weights[treated]
    exact = {"solver": "newton-cholesky", "tol": 1e-12}
    model = {
        "continuous": Ridge(strength),
        "binary": LogisticRegression(C=1 / strength, **exact),
        "count": PoissonRegressor(alpha=strength / weights.sum(), **exact),
    }[outcome].fit(columns[treated], data.y[treated], sample_weight=weights)
    return model.predict_proba(columns)[:, 1] if outcome == "binary" else model.predict(columns)


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.parametrize("outcome", ["continuous", "binary", "count"])
def test_ridge_gives_scikit_learns_pooled_fit(outcome, sites):
    data = trial(sites=sites, outcome=outcome)
    found = means(run(data, outcome, OPEN, **BORROWED, estimators=["g"], ridge=40))
    np.testing.assert_allclose(found.estimate, by_site(data, ridge_predictions(data, outcome, 40)), rtol=1e-7)


def test_ridge_in_the_membership_model_favours_no_site():
    data = trial()
    found = means(run(data, **BORROWED, estimators=["ipw_norm"], allocation=[0.5, 0.5], ridge={"membership": 15}))
    columns = standardised(data)
    chances = LogisticRegression(C=1 / 30, tol=1e-12, max_iter=999).fit(columns, data.site).predict_proba(columns)
    expected = [np.average(data.y, weights=chance * data.arm) for chance in chances.T]
    np.testing.assert_allclose(found.estimate, expected, rtol=1e-5)


def test_the_sandwich_of_a_ridge_fit_is_its_sensitivity_to_each_row():
    data = trial(120, outcome="binary")
    found = means(run(data, "binary", OPEN, **BORROWED, estimators=["g"], ridge=10), population="s0")

    def estimate(weights):
        return np.average(ridge_predictions(data, "binary", 10, weights), weights=weights * (data.site == "s0"))

    base = estimate(np.ones(len(data)))
    influence = [(estimate(1 + 1e-4 * row) - base) / 1e-4 for row in np.eye(len(data))]
    assert found.se.item() == pytest.approx(np.linalg.norm(influence), rel=1e-4)


def test_a_penalised_spline_is_the_pooled_smoothing_spline():
    data = bent()
    results = run(data, **BORROWED, estimators=["g"], outcome_model="spline(x, df=8)", smoothing={"outcome": 5})
    edf = pick(results.diagnostics, statistic="effective", variable="outcome model for arm 1").value.item()
    columns, roughness = natural_splines(data.x, 8)
    fitted, y = columns[data.arm == 1], data.y[data.arm == 1]
    # The penalty's unit is arbitrary, so the pooled fit is matched by its effective degrees of freedom.
    low, high = -30.0, 30.0
    for _ in range(80):
        inverse = np.linalg.inv(fitted.T @ fitted + np.exp(middle := (low + high) / 2) * roughness)
        low, high = (middle, high) if np.trace(inverse @ fitted.T @ fitted) > edf else (low, middle)
    assert 3 < edf < 8
    np.testing.assert_allclose(means(results).estimate, by_site(data, columns @ inverse @ fitted.T @ y), rtol=1e-6)


def test_auto_ridge_minimises_the_pooled_generalised_cross_validation():
    data = trial()
    results = run(data, **BORROWED, estimators=["g"], ridge="auto")
    treated = (data.arm == 1).to_numpy()
    sizes = np.linalg.svd(standardised(data)[treated] - standardised(data)[treated].mean(0), compute_uv=False) ** 2
    scores = [
        np.sum((data.y - ridge_predictions(data, "continuous", strength))[treated] ** 2)
        / (treated.sum() - 1 - np.sum(sizes / (sizes + strength))) ** 2
        for strength in RIDGE_GRID
    ]
    chosen = pick(results.diagnostics, statistic="strength", variable="outcome model for arm 1").value.item()
    assert chosen == RIDGE_GRID[np.argmin(scores)] > RIDGE_GRID[0]


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_auto_smoothing_keeps_a_real_curve_and_straightens_a_false_one_at_no_cost_in_rounds(outcome):
    data = bent(2400)
    data = data.assign(y=(data.y > 0).astype(int)) if outcome == "binary" else data
    options = {**BORROWED, "outcome_model": "spline(x, df=8) + spline(z, df=8)"}
    results = run(data, outcome, **options, smoothing="auto")
    strengths = pick(results.diagnostics, statistic="strength", variable="outcome model for arm 1")
    assert pick(strengths, level="spline(z)").value.item() > 30 * pick(strengths, level="spline(x)").value.item()
    assert results.rounds <= run(data, outcome, **options).rounds + 1


def test_the_chosen_penalty_does_not_depend_on_how_rows_are_split():
    table = target_trials.trials("binary")
    options = {"outcome_model": "spline(x, df=6) + z", "participation_model": "spline(x, df=6) + sex"}
    options |= {"ridge": "auto", "smoothing": "auto"}
    merged = table.assign(site=table.site.where(table.site == "target", "a"))
    apart, together = (target_trials.run(one, "binary", policy=OPEN, **options) for one in (table, merged))
    np.testing.assert_allclose(*(means_of(one) for one in (apart, together)), rtol=1e-6)


def means_of(results):
    assert results.ok, results.failures
    return results.estimates[["estimate", "se"]]


@pytest.mark.parametrize("ridge", [1, "auto"])
def test_ridge_rescues_separation(ridge):
    data = trial(outcome="binary")
    data.loc[data.sex == "M", "y"] = 0
    found = means(run(data, "binary", **BORROWED, ridge=ridge))
    treated = data[data.arm == 1]
    assert (np.abs(found.estimate - by_site(treated, treated.y)) < 0.08).all()
