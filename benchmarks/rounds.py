"""How many rounds a study takes under the default policy, screening included, and how many trips by folder."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import fedcausal
from benchmarks.agreement import finished
from benchmarks.table import Line
from benchmarks.timing import Timer
from benchmarks.trips import trips_line

GOAL, GOAL_CRUDE = 8, 4
ROOT = Path(__file__).resolve().parents[1]
TEN_CENTERS = ROOT / "tests" / "reference" / "ten_centers"


def plan_in(folder: Path) -> dict[str, Any]:
    return tomllib.loads((folder / "study.toml").read_text(encoding="utf-8"))


def rounds_line(work: str, plan: dict[str, Any], rows: pd.DataFrame, site_column: str, goal: int = GOAL) -> Line:
    rounds = finished(fedcausal.run(plan, rows, site_column=site_column)).rounds
    return Line(work, f"{rounds} rounds", goal=f"{goal} rounds", met=rounds <= goal)


def measure(timer: Timer) -> Iterator[Line]:
    plan, rows = plan_in(TEN_CENTERS), pd.read_csv(TEN_CENTERS / "data.csv")
    yield rounds_line("Rounds of `ten_centers`", plan, rows, "C")
    crude = {"main": {"kind": "center", "methods": ["crude"], "conventional": False}}
    yield rounds_line("… with `crude` alone", plan | {"analyses": crude}, rows, "C", GOAL_CRUDE)
    yield trips_line("Trips by folder for `ten_centers`", TEN_CENTERS / "study.toml", rows, "C")
