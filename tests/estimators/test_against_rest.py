"""A membership model for each site against the rest: the pooled answer, in messages that grow only with the sites."""

import numpy as np
import pytest

from estimators.analyses.center import membership
from estimators.engine import sandwich
from tests.stacked import Stack
from tests.trials import exact, pick, run, trial

BORROWED = {"methods": ["borrowed"], "conventional": False}


@pytest.fixture(autouse=True)
def against_the_rest(monkeypatch):
    monkeypatch.setattr(membership, "_MOST_NUMBERS", 0)


def means(results, **where):
    assert results.ok, results.failures
    return pick(results.estimates, measure="mean", arm="1", **where).sort_values("population")


def test_borrowed_estimates_and_their_covariances_are_those_of_the_stacked_equations():
    data = trial(sites=4, outcome="binary")
    results = exact(data, "binary", **BORROWED)
    columns = np.column_stack([np.ones(len(data)), data.x, data.z, data.sex == "M"])
    treated, y, everyone = data.arm.to_numpy(), data.y.to_numpy(), np.ones(len(data), dtype=bool)
    stack, here = Stack(), np.eye(4)[data.site.str[1].astype(int)]
    g, e = stack.regression(y, columns, treated == 1, "binary"), stack.classifier(treated, columns, everyone)
    each = [stack.regression(own, columns, everyone, "binary") for own in here.T]

    def terms(theta):
        residual, p = treated * (y - g(theta)) / e(theta)[:, 1], np.column_stack([one(theta) for one in each])
        return np.hstack([here * g(theta)[:, None] + p * residual[:, None], here])

    values, covariance = stack.solve(terms, lambda totals: totals[:4] / totals[4:])
    np.testing.assert_allclose(means(results).estimate, values, rtol=1e-7)
    np.testing.assert_allclose(results.covariance("main").to_numpy()[1::2, 1::2], covariance, rtol=1e-6)
    assert results.notes.text.str.contains("against the rest").any()


def test_the_methods_paragraph_names_the_model(tmp_path):
    run(trial(sites=4), methods=["adjusted", "borrowed"]).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "modelled by a logistic regression for each site against the rest" in page
    assert "had site intercepts and shared slopes" in page


def test_transported_estimates_use_their_own_sites_model():
    data = trial(sites=3)
    found = means(exact(data, methods=["transported"], conventional=False), population="s1")
    columns, here = (
        np.column_stack([np.ones(len(data)), data.x, data.z, data.sex == "M"]),
        (data.site == "s1").to_numpy(),
    )
    stack, treated, y = Stack(), data.arm.to_numpy(), data.y.to_numpy()
    g, e = stack.regression(y, columns, ~here & (treated == 1), "continuous"), stack.classifier(treated, columns, ~here)
    p = stack.regression(here * 1.0, columns, here | True, "binary")

    def terms(theta):
        weight = ~here * treated * p(theta) / (1 - p(theta)) / e(theta)[:, 1]
        return np.column_stack([here * g(theta) + weight * (y - g(theta)), here])

    values, covariance = stack.solve(terms, lambda totals: totals[:1] / totals[1:])
    np.testing.assert_allclose(
        [found.estimate.item(), found.se.item()], [values[0], covariance[0, 0] ** 0.5], rtol=1e-6
    )


def test_standardising_to_all_sites_allows_for_each_sites_model():
    data = trial(sites=3)
    found = means(exact(data, kind="standardize", target="all", estimators=["ipw"]), method="modelled", source="s2")
    columns, here = (
        np.column_stack([np.ones(len(data)), data.x, data.z, data.sex == "M"]),
        (data.site == "s2").to_numpy(),
    )
    stack, treated = Stack(), data.arm.to_numpy()
    e, p = stack.classifier(treated, columns, here), stack.regression(here * 1.0, columns, here | True, "binary")

    def terms(theta):
        return np.column_stack([here * treated * data.y.to_numpy() / e(theta)[:, 1] / p(theta), here | True])

    values, covariance = stack.solve(terms, lambda totals: totals[:1] / totals[1:])
    np.testing.assert_allclose(
        [found.estimate.item(), found.se.item()], [values[0], covariance[0, 0] ** 0.5], rtol=1e-6
    )


def test_a_site_without_a_fit_loses_only_its_own_line():
    data = trial(sites=4)
    results = exact(data.assign(x=data.x + 30 * (data.site == "s2")), **BORROWED)
    assert means(results).population.tolist() == ["s0", "s1", "s3"]
    assert results.notes.text.str.contains("membership model of s2 has no finite fit: 'x' separates").any()


def test_a_level_that_a_site_lacks_or_has_alone_needs_no_coefficient():
    data = trial(sites=4)
    data["sex"] = np.where(data.site == "s1", "M", np.where((data.site == "s2") & (data.index % 3 == 0), "X", data.sex))
    covariates = {"x": "continuous", "sex": ["F", "M", "X"]}
    found = means(
        exact(
            data, covariates=covariates, membership_model="sex", estimators=["ipw"], allocation=[0.5, 0.5], **BORROWED
        )
    )
    shares = (data.groupby(["sex", "site"]).size() / data.groupby("sex").size()).unstack(fill_value=0)
    expected = (2 * data.arm * data.y).groupby(data.sex).sum() @ shares / data.groupby("site").size()
    np.testing.assert_allclose(found.estimate, expected, rtol=1e-7)


def test_the_bootstrap_refits_every_sites_model():
    data = trial(600, sites=3)
    resampled = means(exact(data, variance="bootstrap", replicates=150, estimators=["ipw"], **BORROWED))
    np.testing.assert_allclose(resampled.se, means(exact(data, estimators=["ipw"], **BORROWED)).se, rtol=0.2)


def test_what_a_site_sends_grows_with_the_sites_and_not_with_their_square():
    sent = [run(trial(120 * sites, sites), **BORROWED).sites.bytes_sent.max() for sites in (10, 20)]
    assert sent[1] < 2**1.5 * sent[0]


def test_covariances_between_too_many_sites_are_left_out_and_the_report_says_so(monkeypatch):
    data = trial(sites=4)
    expected = means(exact(data, **BORROWED))
    monkeypatch.setattr(sandwich, "_MOST_COMMON", 10)
    results = exact(data, **BORROWED)
    np.testing.assert_allclose(means(results)[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-9)
    assert results.covariance("main").isna().any(axis=None) and pick(results.tests, test="homogeneity").empty
    assert results.notes.text.str.contains("covariances between so many sites").any()
