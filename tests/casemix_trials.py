"""Small simulated trials, and reference weights, for the tests of `standardize` and `meta`."""

import numpy as np
import osqp
import pandas as pd
from scipy import sparse
from scipy.special import expit


def trial(sites=4, rows=160, arms=2, outcome="continuous", seed=0):
    """Sites whose mean x differs, where the effect is 1 + x. Returns a plan without analyses, and the data."""
    random, data = np.random.default_rng(seed), {}
    for place, shift in enumerate(np.linspace(-0.5, 0.5, sites)):
        x, w = random.normal(shift, 1, rows), random.normal(50, 10, rows)
        sex, arm = random.choice(["F", "M"], rows), random.permutation(rows) % arms
        signal = 0.3 * x + (arm > 0) * (1 + x)
        y = {
            "continuous": signal + random.normal(size=rows),
            "binary": (random.random(rows) < expit(signal / 2 - 0.3)).astype(int),
            "count": random.poisson(np.exp(signal / 4)),
        }[outcome]
        data[f"s{place}"] = pd.DataFrame({"x": x, "w": w, "sex": sex, "a": np.array(list("ABC"))[arm], "y": y})
    plan = {
        "treatment": {"column": "a", "levels": list("ABC")[:arms]},
        "outcome": {"column": "y", "type": outcome},
        "covariates": {"x": "continuous", "w": "continuous", "sex": ["F", "M"]},
        "sites": {site: {} for site in data},
    }
    return plan, data


def primal_weights(z, first, target, gram, penalty):
    """The paper's problem by a general solver. `gram` holds the inner products of the second term's features."""
    n, share = len(z), z.mean()
    toward = (first * (z / (n * share))[:, None]).T
    signs = (z - share) / (n * share * (1 - share))
    ridge = penalty / n * (z / share + (1 - z) / (1 - share))
    quadratic = toward.T @ toward + gram * np.outer(signs, signs) + np.diag(ridge)
    sums = [z.sum(), n - z.sum()]
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(n * quadratic),
        -n * toward.T @ target,
        sparse.csc_matrix(np.vstack([z, 1 - z, np.eye(n)])),
        np.r_[sums, np.zeros(n)],
        np.r_[sums, np.full(n, np.inf)],
        eps_abs=1e-11,
        eps_rel=1e-11,
        max_iter=200_000,
        verbose=False,
    )
    return solver.solve(raise_error=True).x


def rows_of(frame, **where):
    for column, value in where.items():
        frame = frame[frame[column].isna() if value is None else frame[column] == value]
    return frame


def one(frame, **where):
    found = rows_of(frame, **where)
    assert len(found) == 1, found
    return found.iloc[0]


def said(results):
    return " ".join(results.notes.text)
