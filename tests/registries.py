"""A simulated registry with confounded treatment, a trial in other patients, and plans that compare them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import fedcausal

COVARIATES = {"age": "continuous", "sex": ["F", "M"], "stage": ["0", "1", "2"], "frail": ["0", "1"]}


def effect(rows):
    return 1 + 1.5 * (rows.sex == "M") + 0.8 * rows.stage + 0.06 * (rows.age - 60)


def patients(rng, size, in_trial):
    male = rng.random(size) < (0.65 if in_trial else 0.4)
    stage = rng.binomial(2, (0.5 if in_trial else 0.3) + 0.15 * male)
    age = rng.normal(64 if in_trial else 60, 10, size)
    return pd.DataFrame(
        {"age": age, "sex": np.where(male, "M", "F"), "stage": stage, "frail": rng.integers(2, size=size)}
    )


def registry_and_trial(registry=3000, trial=1200, outcome="continuous", hidden=0.0, arms=2, seed=0):
    """`hidden` is how strongly an unrecorded trait drives both the outcome and the registry's choice of treatment."""
    rng, data = np.random.default_rng(seed), {}
    for site, size in (("registry", registry), ("trial", trial)):
        rows, trait = patients(rng, size, site == "trial"), rng.normal(size=size)
        choice = 0.03 * (rows.age - 60) + 0.6 * rows.frail - 0.3 * rows.stage + hidden * trait
        treated = rng.random(size) < (0.5 if site == "trial" else expit(choice))
        arm = treated * rng.integers(1, arms, size=size)
        signal = 0.05 * (rows.age - 60) + rows.frail - 0.5 * rows.stage + hidden * trait + treated * effect(rows)
        y = {
            "continuous": signal + rng.normal(size=size),
            "binary": (rng.random(size) < expit(signal / 3 - 0.4)).astype(int),
            "count": rng.poisson(np.exp(signal / 6)),
        }[outcome]
        data[site] = rows.assign(arm=arm, y=y)
    return data


def true_effect():
    """In the trial's population, for a continuous outcome."""
    return 1 + 1.5 * 0.65 + 0.8 * 2 * (0.5 + 0.15 * 0.65) + 0.06 * 4


def plan(data, outcome="continuous", study=None, **options):
    arms = max(rows.arm.max() for rows in data.values()) + 1
    return {
        "treatment": {"column": "arm", "levels": [str(arm) for arm in range(arms)]},
        "outcome": {"column": "y", "type": outcome},
        "covariates": COVARIATES,
        "sites": {site: {"role": "trial" if site == "trial" else "observational"} for site in data},
        "analyses": {"main": {"kind": "validate", "source": "registry", "trial": "trial", **options}},
        **(study or {}),
    }


def run(data, outcome="continuous", policy=None, **options):
    results = fedcausal.run(plan(data, outcome, **options), data, policy=policy)
    assert results.ok, results.failures
    return results


def paper(rows, shares=("sex", "stage"), correlated=True):
    """What a paper would print about a trial."""
    arms = rows.groupby("arm").y.agg(["mean", "sem"])
    table = {
        "size": len(rows),
        "shares": {name: list(rows[name].value_counts(normalize=True).sort_index()) for name in shares},
        "effects": [{"estimate": arms["mean"].diff()[1], "se": float(np.hypot(*arms["sem"]))}],
    }
    if correlated:
        table["correlations"] = [{"between": ["sex", "stage"], "value": np.corrcoef(rows.sex == "M", rows.stage)[0, 1]}]
    return table
