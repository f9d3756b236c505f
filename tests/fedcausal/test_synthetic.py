import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedcausal
from tests.command_line import command

EXAMPLES = Path(__file__).resolve().parents[2] / "examples" / "validate"
PLAN = EXAMPLES / "published.toml"


def test_the_rows_have_the_papers_shares_and_correlations():
    plan = tomllib.loads(PLAN.read_text())
    plan["analyses"]["check"]["published"]["correlations"] = [{"between": ["age", "disease"], "value": 0.3}]
    rows = fedcausal.synthetic_trial(plan)
    assert list(rows) == ["age", "sex", "disease"] and len(rows) == 3000
    # A band holds four cells, each within one patient of its expected count.
    np.testing.assert_allclose(rows.age.value_counts(sort=False), [1050, 1260, 690], atol=4)
    assert rows.age.cat.codes.corr(rows.disease.cat.codes) == pytest.approx(0.3, abs=0.01)
    assert abs(rows.sex.cat.codes.corr(rows.disease.cat.codes)) < 0.01
    assert rows.equals(fedcausal.synthetic_trial(plan, "check"))


def test_every_variable_varies_when_cells_outnumber_rows():
    plan, names = tomllib.loads(PLAN.read_text()), [f"x{number}" for number in range(8)]
    plan["covariates"] |= {name: ["0", "1"] for name in names}
    plan["analyses"]["check"]["published"]["shares"] |= {name: [0.5, 0.5] for name in names}
    assert (fedcausal.synthetic_trial(plan, rows=256)[names] == "1").mean().between(0.4, 0.6).all()


def test_the_command_writes_text_and_overwrites_nothing(tmp_path):
    plan, out = tmp_path / "study.toml", tmp_path / "trial.csv"
    plan.write_text(PLAN.read_text().replace('"mild"', '"=1+1"'))
    assert command("synthetic-trial", plan, "--rows", 50, "--out", out).status == 0
    assert set(pd.read_csv(out).disease) == {"'=1+1", "severe"}
    again = command("synthetic-trial", plan, "--out", out)
    assert again.status == 2 and "exists already" in again.err and len(pd.read_csv(out)) == 50


@pytest.mark.parametrize(
    ("plan", "arguments", "message"),
    [
        (EXAMPLES / "study.toml", {}, "No analysis of this study has a published trial"),
        (PLAN, {"analysis": "chek"}, "Did you mean 'check'"),
        (PLAN, {"rows": 0}, "rows must be a whole number"),
    ],
)
def test_a_mistake_is_named(plan, arguments, message):
    with pytest.raises(fedcausal.InputError, match=message):
        fedcausal.synthetic_trial(plan, **arguments)
