"""Simulated trials beside a target population, and plans for them."""

import numpy as np
import pandas as pd

import fedcausal
from tests.pooled_transport import LINKS, covariance
from tests.trials import pick

COVARIATES = ["x", "z", "sex"]


def linear_predictor(table, arm):
    return 0.2 + 0.4 * table.x + 0.2 * (table.sex == "M") - arm * (0.3 + 0.3 * table.x)


def trials(outcome="continuous", rows=300, sites=("a", "b", "c"), shift=0.5, survey=False, seed=0):
    """The target's x is higher by `shift`, and x modifies the effect. z predicts nothing, so a trial may lack it."""
    rng = np.random.default_rng(seed)
    site = np.repeat([*sites, "target"], rows)
    size, in_target = len(site), site == "target"
    table = pd.DataFrame({"site": site, "x": rng.normal(shift * in_target), "z": rng.normal(size=size)})
    table = table.assign(sex=rng.choice(["F", "M"], size), arm=rng.choice(["control", "drug"], size))
    mean = LINKS[outcome](linear_predictor(table, table.arm == "drug"))
    draw = {"continuous": rng.normal, "count": rng.poisson, "binary": lambda risk: rng.binomial(1, risk)}[outcome]
    table["y"] = draw(mean).astype(float)
    table.loc[in_target, ["arm", "y"]] = None
    if survey:
        design = {"weight": rng.uniform(100, 900, rows), "stratum": np.arange(rows) % 5, "psu": np.arange(rows) % 3}
        table = table.join(pd.DataFrame(design, index=table.index[in_target]))
    return table


def plan(table, outcome="continuous", sites=None, study=None, kind="transport", **options):
    listed = {site: {} for site in table.site.unique()} | {"target": {"role": "target"}}
    if "psu" in table:
        listed["target"]["survey"] = {"weight": "weight", "stratum": "stratum", "cluster": "psu"}
    for site, more in (sites or {}).items():
        listed[site] |= more
    return {
        "treatment": {"column": "arm", "levels": sorted(table.arm.dropna().unique())},
        "outcome": {"column": "y", "type": outcome},
        "covariates": {"x": "continuous", "z": "continuous", "sex": ["F", "M"]},
        "sites": listed,
        "analyses": {"main": {"kind": kind, "target": "target", **options}},
        **(study or {}),
    }


def run(table, outcome="continuous", policy=None, **options):
    return fedcausal.run(plan(table, outcome, **options), table, site_column="site", policy=policy)


def one(results, **wanted):
    defaults = {"measure": "mean", "population": "target", "subgroup": None, "source": None}
    [row] = pick(results.estimates, **defaults | wanted).itertuples()
    return row


def assert_matches(row, table, value, influence):
    np.testing.assert_allclose([row.estimate, row.se], [value, covariance(table, influence)[0, 0] ** 0.5], rtol=1e-6)
