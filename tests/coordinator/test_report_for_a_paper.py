"""Table 1, the counts in forest plots, labels, the analyst's notes and the Word file. All rows are simulated."""

import docx
import pandas as pd
import pytest

import fedcausal
from coordinator.reporting.note_words import _option_names, merged, split_advice
from coordinator.reporting.results import results_of
from coordinator.reporting.sections.summary import analyst_notes, each_warning_once, summaries
from coordinator.reporting.table_one import table_one
from estimators.core.findings import Note, Test
from protocol.errors import PlanError
from protocol.plan.study import Study, parse_study
from protocol.refusals import RULES
from tests import trials
from tests.command_line import command
from tests.made_up_results import made_up_record

CRUDE = {"methods": ["crude"], "conventional": False}


@pytest.fixture(scope="module")
def data():
    """Three of the six sites have few events and few women in an arm."""
    rows = trials.trial(1200, sites=6, outcome="binary")
    for site in ("s0", "s1", "s2"):
        own = rows[(rows.site == site) & (rows.arm == 0)]
        rows.loc[own.index[own.y == 1][3:], "y"] = 0
        rows.loc[own.index[own.sex == "F"][2:], "sex"] = "M"
    return rows


@pytest.fixture(scope="module")
def results(data):
    plan = trials.plan(data, "binary", label="By hospital", subgroups=["sex"], **CRUDE)
    plan["treatment"]["levels"] = {"0": {"label": "placebo"}, "1": {"label": "aspirin", "spellings": ["1", "one"]}}
    plan["outcome"]["label"] = "early death"
    plan["covariates"] |= {
        "x": {"label": "Age"},
        "sex": {"label": "Sex", "levels": {"F": {"label": "Female"}, "M": "M"}},
    }
    plan["analyses"]["pool"] = {"kind": "meta", "of": "main"}
    return fedcausal.run(plan, data, site_column="site")


def lines_of(results):
    return {tuple(row[:2]): list(row[2:]) for row in table_one(results._study, results._document).rows}


def expected(data):
    groups = [data[data.arm == 0], data[data.arm == 1], data]
    return (
        [f"{one.x.mean():z.2f} ({one.x.std():.2f})".replace("-", "−") for one in groups],
        [f"{(one.sex == 'F').sum()} ({(one.sex == 'F').mean():.1%})" for one in groups],
    )


def test_table_one_counts_the_patients_of_sites_that_withhold_their_own_lines(results, data):
    assert set(results.withheld.query("item == 'baseline/sex'").site) == {"s0", "s1", "s2"}
    assert (lines_of(results)["Age", ""], lines_of(results)["Sex", "Female"]) == expected(data)


def test_table_one_of_two_sites_is_added_up_from_their_lines():
    data = trials.trial(400, sites=2)
    lines = lines_of(trials.run(data, **CRUDE))
    assert (lines["x", ""], lines["sex", "F"]) == expected(data)


def test_table_one_less_the_published_lines_leaves_a_crowd_with_no_small_count():
    data = trials.trial(1200, sites=6)
    own = data[(data.site == "s0") & (data.arm == 0) & (data.sex == "F")]
    results = trials.run(data.drop(own.index[1:]), **CRUDE)
    where = "variable == 'sex' and level == 'F' and arm == '0'"
    sites, total = (pd.DataFrame(results._document[name]).query(where) for name in ("baseline", "pooled_baseline"))
    assert sites.withheld.sum() >= 3 and total.value.item() - sites.value.sum() >= 5


def test_a_level_that_is_rare_everywhere_costs_only_its_line_of_table_one():
    data = trials.trial(900, sites=4)
    data.loc[data.index[data.sex == "F"][3:], "sex"] = "M"
    results = trials.run(data, **CRUDE)
    assert lines_of(results)["sex", ""] == ["withheld"] * 3 and lines_of(results)["x", ""] == expected(data)[0]
    assert results.refusals.empty and "counted with" not in " ".join(results.notes.text)
    assert "pooled baseline/sex" in set(results.withheld.item)


def test_the_forest_has_counts_other_sites_and_the_overall_diamond(results, data):
    svg = results.plot("main", "forest")._repr_svg_()
    for rows in (data[data.site == "s4"], data[data.site < "s3"], data):
        for _, arm in rows.groupby("arm"):
            assert f">{arm.y.sum()}/{len(arm)}<" in svg
    own = data[(data.site == "s0") & (data.arm == 0)]
    assert f"3/{len(own)}<" not in svg
    assert ">other sites<" in svg and ">All sites<" in svg and "mark-area" in svg


def test_labels_reach_the_prose_and_the_word_file_but_not_the_results(results, tmp_path):
    results.save(tmp_path)
    assert command("report", tmp_path, "--tables", "docx").status == 0
    word = docx.Document(tmp_path / "tables.docx")
    text = " ".join(paragraph.text for paragraph in word.paragraphs)
    for words in ("in early death for aspirin vs placebo", "(By hospital)", "Sex: Female", "Mantel N, Haenszel W"):
        assert words in text
    assert [cell.text for cell in word.tables[0].rows[0].cells][2:] == ["placebo", "aspirin", "All"]
    assert set(results.estimates.arm) == {"0", "1"} and "sex=F" in set(results.estimates.subgroup)


@pytest.mark.parametrize(
    ("levels", "fault"),
    [({"a": {"lable": "A"}, "b": "b"}, "Did you mean 'label'"), ({"a": {"label": "b"}, "b": "b"}, "the same label")],
)
def test_faulty_labels_are_explained(data, levels, fault):
    with pytest.raises(PlanError, match=fault):
        parse_study(trials.plan(data) | {"treatment": {"column": "arm", "levels": levels}})


def test_extreme_sites_are_not_named_when_their_spread_is_chance():
    record = made_up_record()
    record.findings["main"].tests = [
        Test("homogeneity", 1.0, 2, 0.61, method, "dr", "aspirin") for method in ("adjusted", "borrowed")
    ]
    results = results_of(record)
    [summary] = summaries(results._study, results._document)
    assert "no more than chance would explain (p = 0.61)" in summary.answer[0]
    assert not any(site in " ".join(summary.answer) for site in record.study.sites)
    assert [test["method"] for test in summary.analysis.tests] == ["adjusted"] and len(results.tests) == 2


@pytest.mark.parametrize(
    ("text", "finding", "advice"),
    [
        ("Intervals are narrow. Set small_sample = true.", "Intervals are narrow.", "Set small_sample = true."),
        ("Site matters (p = 0.01). So sex = F differs.", "Site matters (p = 0.01). So sex = F differs.", ""),
        ("outcome_model names the arm.", "Outcome model names the arm.", ""),
        ("One row weighs much (max_row_share).", "One row weighs much.", "See max_row_share."),
        ('It is unknown; kind = "meta" helps.', "It is unknown.", 'kind = "meta" helps.'),
    ],
)
def test_options_are_taken_out_of_a_finding(text, finding, advice):
    assert split_advice(made_up_record().study, text) == (finding, advice)


def test_only_warnings_that_differ_in_names_are_merged():
    alike = [f"For the {measure}, half an event was added to each cell." for measure in ("ratio", "odds ratio")]
    assert merged(alike) == ["For the ratio and odds ratio, half an event was added to each cell."]
    apart = [f"The outcome is missing for {share}% of the patients in one arm." for share in (12, 40)]
    apart += [f"The weighted estimate of the effect {verb} with the trial." for verb in ("agrees", "disagrees")]
    assert merged(apart) == apart


def test_a_warning_of_two_analyses_is_told_once_and_its_advice_goes_to_the_analyst():
    record = made_up_record()
    record.study = parse_study(
        record.study.content | {"analyses": {name: {"kind": "center"} for name in ("main", "again")}}
    )
    text = "Few patients stand behind these estimates, so intervals are narrow."
    record.findings["main"].notes = [Note("warning", f"{text} Set small_sample = true.")]
    record.findings["again"] = record.findings["main"]
    document = results_of(record)._document
    first, second = each_warning_once(summaries(record.study, document))
    assert (first.warnings, second.warnings) == ([text], ["As for main: Few patients stand behind these estimates…"])
    [(names, _, advice)] = analyst_notes(record.study, document).rows
    assert (names, advice) == ("main and again", "Set small_sample = true.")


def test_every_key_of_the_plans_schema_is_known_as_an_option():
    schema = Study.model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table.get("properties", ())}
    assert _option_names() == keys | set(RULES)
