"""Starting from the counting round, and totals that travel with the last step, save rounds and change no result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators.core.fitted import Numbers
from estimators.core.local import Local
from estimators.engine import ahead
from estimators.engine.totals import Totals
from estimators.models import newton
from estimators.models.opening import Opening
from estimators.study.catalogue import Catalogue
from protocol import messages
from protocol.roster import Roster
from site_agent.disclosure import blurring
from tests.privacy.tapped import Tapped, numbers_of
from tests.trials import OPEN, exact, pick, plan, run, trial

ALL = {"methods": ["adjusted", "borrowed"], "estimators": ["g", "ipw", "dr"], "conventional": False}


def numbers(results):
    assert results.ok, results.failures
    return pick(results.estimates, measure="mean")[["estimate", "se"]].to_numpy()


def steps_by_round(federation):
    requests = {request for _, request, _ in federation.traffic}
    parsed = sorted(map(messages.parse_request, requests), key=lambda one: one.round)
    return [[ask.step.rsplit("/", 1)[-1] for ask in one.asks] for one in parsed]


@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    outcome=st.sampled_from(["binary", "count"]),
    arms=st.sampled_from([2, 3]),
    unit=st.sampled_from([1.0, 1e6]),
)
def test_the_start_saves_a_round_and_leads_to_the_same_fit(seed, outcome, arms, unit):
    data = trial(600, arms=arms, outcome=outcome, seed=seed)
    data = data.assign(x=unit * (data.x + 50), z=data.z.where(data.index % 7 > 0))
    covariates = {"x": "continuous", "z": {"when_missing": "indicator"}, "sex": ["F", "M"]}
    started = exact(data, outcome, covariates=covariates, **ALL)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Opening, "of", classmethod(lambda cls, model: None))
        plain = exact(data, outcome, covariates=covariates, **ALL)
    np.testing.assert_allclose(numbers(started), numbers(plain), rtol=1e-6)
    assert started.rounds <= plain.rounds and (outcome == "count" or started.rounds < plain.rounds)


def test_a_dropped_column_keeps_no_starting_value():
    data, options = trial(outcome="binary"), ALL | {"methods": ["borrowed"]}
    twice = {"x": "continuous", "z": "continuous", "sex": ["F", "M"], "again": "continuous"}
    found = exact(data.assign(again=2 * data.x - data.z), "binary", covariates=twice, **options)
    np.testing.assert_allclose(numbers(found), numbers(exact(data, "binary", **options)), rtol=1e-7)


@pytest.mark.parametrize("dropped", [(), [("main", "multinomial")]], ids=["multinomial", "against the rest"])
def test_the_opening_does_not_tell_apart_the_sites_that_withhold_a_term(dropped):
    """Rows that swap their x between two such sites leave the total as it was."""
    data = trial(900, 6).assign(z=1.0 + np.arange(900) % 5)
    roster = Roster(withheld=frozenset((f"s{k}", "term/x") for k in (1, 2, 3)), dropped=frozenset(dropped))

    def opened(rows):
        federation = Tapped(plan(rows, methods=["borrowed"]), rows)
        [model] = [one for one in Catalogue(federation.study, roster).models if one.role == "membership"]
        opening = model.fitter.census.opening
        return sum(opening.at_site(Numbers(Local(one)), 0.0, 0) for one in federation.cohorts.values())

    def swapped(*sites):
        alike = data[(data.z == 1) & (data.sex == "F")]
        pair, rows = [alike.index[alike.site == site][0] for site in sites], data.copy()
        rows.loc[pair, "x"] = data.x[pair[::-1]].to_numpy()
        return rows

    np.testing.assert_allclose(opened(swapped("s1", "s2")), opened(data), atol=1e-9)
    assert np.abs(opened(swapped("s1", "s4")) - opened(data)).max() > 1e-3


@pytest.mark.parametrize(("policy", "is_ahead"), [(None, True), (OPEN, False)], ids=["default", "open"])
def test_totals_travel_with_the_last_step_only_where_results_are_rounded(policy, is_ahead):
    data = trial(outcome="binary")
    federation = Tapped(plan(data, "binary", methods=["borrowed"]), data, policy)
    federation.run()
    totalled, spread = (
        numbers_of(federation.sent(step), step) for step in ("analysis/main/total", "analysis/main/spread")
    )
    moved = np.abs(spread[: len(totalled)] - totalled).max()
    assert (moved > 0) == is_ahead and moved < newton.SHORT_STEP
    assert sum("total" in steps for steps in steps_by_round(federation)) == 1


@pytest.fixture
def unrounded(monkeypatch):
    """The default policy's rounds without its rounding, which would hide a small error."""
    monkeypatch.setattr(blurring, "rounded", lambda numbers, errors: numbers)
    monkeypatch.setattr(blurring, "noised", lambda numbers, *rest: numbers)


def test_slopes_correct_the_totals_for_the_last_step(unrounded, monkeypatch):
    data, options = trial(outcome="binary"), {"kind": "overall", "estimators": ["g"], "outcome_model": "x + I(x**2)"}
    expected = numbers(exact(data, "binary", **options))[:, 0]
    # A last step that may be a hundred times too long, so that it shows.
    for module, name in ((newton, "_EXPECTED"), (newton, "SHORT_STEP"), (ahead, "SHORT_STEP")):
        monkeypatch.setattr(module, name, 1e-2)
    corrected = np.abs(numbers(run(data, "binary", **options))[:, 0] - expected).max()
    monkeypatch.setattr(Totals, "moved", lambda totals, steps: totals)
    assert corrected < np.abs(numbers(run(data, "binary", **options))[:, 0] - expected).max() / 100


def test_totals_are_asked_for_again_if_the_last_step_was_not_short(unrounded, monkeypatch):
    data = trial(outcome="binary")
    study = plan(data, "binary", kind="overall", outcome_model="x + I(x**2)")
    monkeypatch.setattr(newton, "_EXPECTED", np.inf)
    federation = Tapped(study, data)
    found = federation.run().findings["main"].means
    assert sum("total" in steps for steps in steps_by_round(federation)) == 2
    expected = Tapped(study, data, OPEN).run().findings["main"].means
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-8)
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(expected.covariance), rtol=2 * newton.SHORT_STEP)


def test_totals_that_can_be_traced_are_never_asked_for_twice(monkeypatch):
    data = trial(1500, 5, outcome="binary")
    pair = {"populations": {"pair": ["s0", "s1"]}}
    monkeypatch.setattr(newton, "_EXPECTED", np.inf)
    federation = Tapped(plan(data, "binary", study=pair, methods=["borrowed"], outcome_model="x + I(x**2)"), data)
    assert not federation.run().failures
    assert sum("total" in steps for steps in steps_by_round(federation)) == 1


def test_a_long_opening_has_room_for_a_covariate_in_large_units(monkeypatch):
    data, options = trial(outcome="binary"), {"kind": "overall", "estimators": ["g"]}
    expected = numbers(exact(data, "binary", **options))
    # The opening has 18 numbers, and is then long enough for the narrower ring.
    monkeypatch.setattr("estimators.core.statistic._LARGE", 17)
    found = exact(data.assign(x=1.7e9 + 3e7 * data.x), "binary", **options)
    np.testing.assert_allclose(numbers(found), expected, rtol=1e-6)
