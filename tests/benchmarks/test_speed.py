"""The speed benchmarks run at tiny sizes, and stop at wrong numbers. No time is asserted."""

from functools import partial
from itertools import islice

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import balancing, hazards, million, network, rounds, rows, sandwich, startup, stroke, thousand
from benchmarks.agreement import WrongResult, agree
from benchmarks.table import size
from benchmarks.timing import Timer
from benchmarks.trials import Trial
from estimators.analyses.center import membership


@pytest.mark.parametrize(
    ("benchmark", "sizes"),
    [
        (million, {"rows": 900, "sites": 3, "covariates": 2}),
        (hazards, {"rows": 900, "sites": 3, "covariates": 2}),
        (thousand, {"sites": 4}),
        pytest.param(sandwich, {"repeats": 1}, marks=pytest.mark.slow),
        (balancing, {"rows": 600, "sites": 3, "covariates": 3, "repeats": 1}),
        pytest.param(network, {"sites": 3, "rows_each": 200}, marks=pytest.mark.slow),
        pytest.param(rows, {"counts": [900, 1800], "sites": 3}, marks=pytest.mark.slow),
    ],
    ids=["million", "hazards", "thousand", "sandwich", "balancing", "network", "rows"],
)
def test_a_benchmark_checks_its_numbers(benchmark, sizes):
    first, *_ = benchmark.measure(Timer(), **sizes)
    assert "agree to" in first.check or "are equal" in first.check


def test_the_stroke_benchmark_takes_in_a_tiny_hospital():
    names = {"X1": "AGE", "X2": "RSBP", "X3": "RDELAY", "Y": "ID14", "site": "HOSPNUM"}
    made_up, pick = Trial(2000, 5, 3).frame().rename(columns=names), np.random.default_rng(1).choice
    made_up.loc[:2, "HOSPNUM"] = 5
    levels = {"SEX": ["F", "M"], "RCONSC": ["F", "D", "U"], "RATRIAL": ["N", "Y", None]}
    made_up = made_up.assign(RXASP=np.where(made_up.A, "Y", "N"), **{k: pick(v, 2000) for k, v in levels.items()})
    line = stroke.hospitals_line(Timer(), made_up.astype({"HOSPNUM": str}))
    assert "all 6 hospitals" in line.work and line.check.startswith("2 means")


def test_the_reference_study_takes_no_more_rounds_than_are_published():
    # The next line counts trips, which is slow, and has its own test.
    whole, crude = (int(line.measured.split()[0]) for line in islice(rounds.measure(Timer()), 2))
    assert whole <= 8 and crude <= 4


def test_borrowed_means_are_checked_under_models_against_the_rest_too(monkeypatch):
    monkeypatch.setattr(membership, "_MOST_NUMBERS", 0)
    *_, line = thousand.measure(Timer(), sites=4)
    assert line.check.startswith("4 borrowed means agree")


def test_sizes_keep_three_digits():
    assert [size(count) for count in (512, 999_900, 14_923_177, 1.32e9)] == ["0.512 kB", "1 MB", "14.9 MB", "1.32 GB"]


@pytest.mark.parametrize("theirs", [[1, 2.1], [1, np.nan], [1]])
def test_other_numbers_are_an_error(theirs):
    with pytest.raises(WrongResult):
        agree("means", [1, 2], theirs, 1e-6)


def test_the_command_prints_a_table_with_the_versions(capsys, monkeypatch):
    monkeypatch.setattr(startup, "measure", partial(startup.measure, repeats=1))
    assert command.main(["startup"]) == 0
    printed = capsys.readouterr().out
    assert "| `fedcausal --help` |" in printed
    assert f"numpy {np.__version__}" in printed


def test_wrong_numbers_fail_the_command(capsys, monkeypatch):
    monkeypatch.setattr(startup, "measure", lambda timer: agree("means", [1], [2], 1e-6))
    assert command.main(["startup"]) == 1
    assert "**failed**" in capsys.readouterr().out


@pytest.mark.parametrize("arguments", [["milion"], ["stroke"], ["--stroke", "absent.csv"]])
def test_bad_arguments_are_explained(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
    assert arguments[-1] in capsys.readouterr().err.split("error:")[1]


@pytest.mark.slow
def test_the_approval_of_the_reference_study_costs_no_trip():
    *_, trips = rounds.measure(Timer())
    assert trips.met and trips.measured.startswith(trips.goal)
