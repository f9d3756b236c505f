import copy

import pytest

import fedcausal
from tests.reference_cases import mismatches, reference_case
from tests.trials import OPEN

CASES = [
    "earnings",
    "registry_validation",
    "six_registries",
    "six_sites",
    "stroke_centers",
    "stroke_sensitivity",
    "stroke_three_arms",
    "stroke_transport",
    "survey_target",
    "ten_centers",
]


@pytest.mark.parametrize("policy", [OPEN, None], ids=["open", "default"])
@pytest.mark.parametrize(("name", "transport"), [*((name, "memory") for name in CASES), ("ten_centers", "grpc")])
def test_federation_gives_the_pooled_answer(name, transport, policy):
    case = reference_case(name)
    results = fedcausal.run(case.study, case.data, site_column=case.site_column, transport=transport, policy=policy)
    assert results.ok
    assert mismatches(results._document, case.expected, exact=policy is OPEN) == []
    # A model of two sites is fitted from its scores alone, which releases less and takes more steps.
    assert results.rounds <= (14 if name in ("stroke_transport", "survey_target") else 10)
    assert results.rounds <= 8 or name not in ("ten_centers", "stroke_centers")


def test_comparison_notices_a_wrong_a_missing_and_a_repeated_row():
    expected = reference_case("ten_centers").expected
    saved = copy.deepcopy(expected)
    assert mismatches(saved, expected) == []
    saved["estimates"][0]["se"] *= 1 + 1e-5
    saved["estimates"][1]["estimate"] = float("nan")
    saved["estimates"].pop()
    saved["tests"].append(saved["tests"][0])
    assert len(mismatches(saved, expected)) == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["relapse", "stroke_survival"])
def test_times_to_event_give_the_pooled_answer_and_take_no_further_rounds(name):
    case = reference_case(name)
    results = fedcausal.run(case.study, case.data, site_column=case.site_column, policy=OPEN)
    assert mismatches(results._document, case.expected) == [] and results.rounds <= 12


@pytest.mark.slow
def test_all_466_hospitals_of_the_stroke_trial_give_the_pooled_effect_under_the_default_policy():
    case = reference_case("stroke_overall")
    results = fedcausal.run(case.study, case.data, site_column=case.site_column)
    assert mismatches(results._document, case.expected, exact=False) == []
    assert results.diagnostics.query("statistic == 'patients'").value.sum() == 19_435
