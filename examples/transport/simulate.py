"""Write data.csv: four simulated trials and a simulated national survey. Prints the true national risks."""

from pathlib import Path

import numpy as np
import pandas as pd

ARMS = ["usual_care", "drug_a", "drug_b"]
random = np.random.default_rng(2024)


def people(rows, mean_age):
    age = np.round(random.normal(mean_age, 8, rows))
    cigarettes = np.round(random.gamma(4, 4, rows))
    return pd.DataFrame(
        {
            "age": age.astype(int),
            "sex": random.choice(["female", "male"], rows),
            "diabetes": np.where(random.random(rows) < 1 / (1 + np.exp(1 - 0.04 * (age - 65))), "yes", "no"),
            "cigarettes": cigarettes.astype(int),
            "smoking": np.where(cigarettes < 15, "light", "heavy"),
        }
    )


def risk(table, arm):
    """Both drugs help the old more, and the trials enrolled younger people than the nation has."""
    decades = (table["age"] - 60) / 10
    log_odds = -1.1 + 0.5 * decades + 0.2 * (table["sex"] == "male") + 0.4 * (table["smoking"] == "heavy")
    benefit = (arm == "drug_a") * (0.35 + 0.4 * decades) + (arm == "drug_b") * (0.2 + 0.2 * decades)
    return 1 / (1 + np.exp(benefit - log_odds))


def trial(site, rows, mean_age, arms, lacks):
    table = people(rows, mean_age).assign(site=site, arm=random.choice(arms, rows))
    return table.assign(event=(random.random(rows) < risk(table, table["arm"])).astype(int)).drop(columns=lacks)


def survey():
    """Twelve strata of three clusters. A stratum's weight is the number of people that each of its rows stands for."""
    clusters = [
        people(40, 66 + random.normal(0, 1.5)).assign(stratum=stratum, cluster=cluster, weight=400 + 100 * stratum)
        for stratum in range(1, 13)
        for cluster in range(1, 4)
    ]
    return pd.concat(clusters).assign(site="survey")


data = pd.concat(
    [
        trial("north", 900, 59, ARMS[:2], lacks=["smoking"]),
        trial("south", 700, 61, ARMS[:2], lacks=["smoking"]),
        trial("east", 800, 60, ARMS[:2], lacks=["cigarettes"]),
        trial("west", 1000, 62, ARMS[::2], lacks=["smoking", "diabetes"]),
        survey(),
    ]
)
data.set_index("site").to_csv(Path(__file__).with_name("data.csv"), float_format="%g", lineterminator="\n")
nation = people(1_000_000, random.normal(66, 1.5, 1_000_000))
for arm in ARMS:
    print(f"{arm}: {risk(nation, arm).mean():.3f}")
