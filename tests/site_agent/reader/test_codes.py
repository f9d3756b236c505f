import numpy as np
import pandas as pd
import pyreadstat
import pytest

from estimators.engine.survey import Pairs, cross_products
from protocol.errors import InputError
from site_agent.reader import read_site
from tests.exports import read, refusal, save, target_plan, text

SINGLE = float(np.float32(99.9))
FORMS = {
    "single precision": np.array([99.9, 1.5], "float32"),
    "widened": [SINGLE, 1.5],
    "widened and printed": ["99.90000153", "1.5"],
    "four bytes of SAS": [99.89996337890625, 1.5],
    "decimal comma": ["99,90", "1,5"],
    "numbers and text": pd.Series([99.9, "1,5"], dtype=object),
    "text and numbers": pd.Series(["99,9", 1.5], dtype=object),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("code", [99.9, "99,9", "99,90"])
def test_a_code_matches_the_same_value_in_every_form(form, code):
    rows = pd.DataFrame({"x": FORMS[form]})
    assert read(rows, target_plan(x={"missing": [code]})).covariates["x"].tolist() == [1.5]
    assert read(rows, target_plan(x=["1,5", code])).covariates["x"].tolist() == [1, 0]
    assert read(rows, target_plan(x={"levels": [0, 1.5], "missing": [code]})).covariates["x"].tolist() == [1]


def test_a_code_matches_no_other_value():
    rows = pd.DataFrame({"x": ["99.000", "99", "99,01"]})
    assert read(rows, target_plan(x={"missing": [99]}), decimal=",").covariates["x"].tolist() == [99000, 99.01]


def test_a_code_that_can_be_read_two_ways_needs_the_decimal_mark():
    rows, study = pd.DataFrame({"x": [9999, 5]}), target_plan(x={"missing": ["9,999"]})
    assert "may or may not be the code '9,999'" in refusal(rows, study)
    assert read(rows, study, decimal=".").covariates["x"].tolist() == [5]


def test_text_beside_whole_numbers_may_group_thousands():
    assert "is ambiguous" in refusal(pd.DataFrame({"x": [987, "1.234"]}), target_plan(x="continuous"))


def test_text_is_given_a_number_in_the_export_s_unit():
    rows, study = pd.DataFrame({"x": ["<0.5", "< 0,5", "NA", "3", "888"]}), target_plan(x="continuous")
    own = {"values": {"<0.5": 0.25, "888": 0}, "scale": 2}
    assert read(rows, study, columns={"x": own}).covariates["x"].tolist() == [0.5, 0.5, 6, 0]
    with pytest.raises(InputError, match="itself a code"):
        read(rows, study, columns={"x": {"values": {">99": 99}, "missing": [99]}})


@pytest.mark.parametrize(("code", "label"), [(9, "Refused"), (9, "ei tiedä"), (4, "Don't know"), (-8, "blank")])
def test_a_code_off_a_fully_labelled_scale_is_not_a_score(tmp_path, code, label):
    labels, study = dict(enumerate(["none", "mild", "bad", "worst"])), target_plan(x="continuous")
    for name, cells in (("scale", [0, 1, 2, 3]), ("coded", [0, 1, 2, code])):
        frame = pd.DataFrame({"x": cells})
        pyreadstat.write_sav(frame, str(tmp_path / name), variable_value_labels={"x": labels | {code: label}})
    assert read(tmp_path / "scale", study).size == 4
    assert "a labelled code" in refusal(tmp_path / "coded", study)


@pytest.mark.parametrize(
    ("extra", "declared", "expected"),
    [
        ([999, 998], "continuous", "998 (1 row) and 999 (1 row)"),
        ([-99], "continuous", "-99 (1 row)"),
        ([np.float32(999.9)], "continuous", "999.9 (1 row)"),
        ([99], "continuous", None),
        ([999, 1200], "continuous", None),
        ([999], {"missing": [999]}, None),
        ([999], {"range": [0, 2000]}, None),
    ],
)
def test_only_a_usual_code_that_stands_apart_is_pointed_at(extra, declared, expected):
    rows = pd.DataFrame({"x": np.array([*range(20, 95), *extra], dtype=float)})
    _, notices = read_site(target_plan(x=declared), "a", rows)
    assert expected in notices[0] if expected else not notices


AGES = [[f"P{number}", age, age % 3 + 1] for number, age in enumerate([61, 72, 55, 80, 47, 66, 59, 74])]


@pytest.mark.parametrize(
    "closing",
    [
        [["Total", 64.25, 18]],
        [["Keskiarvo", 64.3, 2.3]],
        [["", 64, 2]],
        [["Mean", 64.25, 2.25], ["SD", 10.9, 0.7], ["Median", 63.5, 2.5]],
        [["Median (n = 8)", 63.5, 2.5]],
    ],
)
def test_closing_rows_of_means_are_not_patients(tmp_path, closing):
    path = save(tmp_path, text([*AGES, *closing], ["id", "age", "stays"]))
    message = refusal(path, target_plan(age="continuous", stays="continuous"))
    assert all(f"line {10 + at} is" in message for at in range(len(closing)))


def test_a_last_patient_of_average_age_is_a_patient(tmp_path):
    path = save(tmp_path, text([*AGES, ["P8", 64, 2]], ["id", "age", "stays"]))
    assert read(path, target_plan(age="continuous", stays="continuous")).size == 9


def test_survey_clusters_without_a_usable_row_stay_in_the_design():
    rows = pd.DataFrame({"x": [1, 2, None, 4, 5, 6, 7], "w": [1, 1, 1, 1, 1, 0, 1], "s": [8, 8, 8, 3, 3, 3, 3]})
    study = target_plan({"weight": "w", "stratum": "s", "cluster": "c"}, x="continuous")
    cohort = read(rows.assign(c=[1, 1, 2, 1, 2, 3, 2]), study)
    products = cross_products(Pairs(1, np.zeros(1, int), np.zeros(1, int)), cohort, study.sites["a"].survey)
    products.add(products.part(cohort, cohort.covariates["x"][None]))
    assert products.total().item() == pytest.approx(2 * np.var([3, 0], ddof=1) + 3 * np.var([4, 12, 0], ddof=1))
