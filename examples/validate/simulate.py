"""Simulate a trial, a registry and a claims database, and write one CSV file for each into a folder.

The drug helps most in severe disease, and the trial enrolled more severe patients than routine care sees. In routine
care frail patients are less often given the drug. The registry records frailty, and the claims database does not.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

# Rows, mean age, share with severe disease, share of women.
SITES = {"trial": (3000, 63, 0.6, 0.4), "registry": (8000, 67, 0.25, 0.5), "claims": (12000, 68, 0.3, 0.55)}


def patients(random: np.random.Generator, rows: int, age: float, severe: float, women: float) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "age": random.normal(age, 9, rows).round(),
            "sex": np.where(random.random(rows) < women, "female", "male"),
            "disease": np.where(random.random(rows) < severe, "severe", "mild"),
            "frail": np.where(random.random(rows) < 0.3, "yes", "no"),
        }
    )


def risk(rows: pd.DataFrame, treated: np.ndarray | bool) -> pd.Series:
    severe, frail, years = rows.disease == "severe", rows.frail == "yes", rows.age - 65
    return expit(-1.3 + 0.03 * years + 0.9 * severe + 1.2 * frail + treated * (-0.1 - 0.9 * severe + 0.02 * years))


def main(folder: Path) -> None:
    random = np.random.default_rng(1)
    folder.mkdir(parents=True, exist_ok=True)
    for site, shape in SITES.items():
        rows = patients(random, *shape)
        choice = expit(0.2 + 0.7 * (rows.disease == "severe") - 1.6 * (rows.frail == "yes") - 0.02 * (rows.age - 65))
        treated = random.random(len(rows)) < (0.5 if site == "trial" else choice)
        rows["arm"] = np.where(treated, "drug", "usual_care")
        rows["admitted"] = (random.random(len(rows)) < risk(rows, treated)).astype(int)
        rows.drop(columns=["frail"] if site == "claims" else []).to_csv(folder / f"{site}.csv", index=False)
    many = patients(random, 1_000_000, *SITES["trial"][1:])
    truth = (risk(many, True) - risk(many, False)).mean()
    print(f"Wrote {folder}. The true risk difference in the trial's population is {100 * truth:.1f} percentage points.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "validate-data"))
