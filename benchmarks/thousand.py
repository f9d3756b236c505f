"""What one of a thousand sites sends, without and with `borrowed`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import fedcausal
from benchmarks.agreement import agree, finished
from benchmarks.table import Line, seconds, size
from benchmarks.timing import Timer
from benchmarks.trials import Trial
from fedcausal import Results

GOAL, GOAL_BORROWED = 200e3, 5e6
COVARIATES, CHECKED = 3, 10


def _crude_check(results: Results, trial: Trial, frame: pd.DataFrame) -> str:
    crude = results.estimates.query("measure == 'mean' and analysis == 'all' and method == 'crude'").sort_values("arm")
    return agree("pooled crude means", crude.estimate, frame.groupby("A").Y.mean(), errors=crude.se) + " with pandas"


def _borrowed_check(results: Results, trial: Trial, frame: pd.DataFrame) -> str:
    """The treated means of the first few sites, from the kind of membership model that the report names."""
    x, treated = sm.add_constant(frame[trial.names].to_numpy()), frame.A.to_numpy() == 1
    g = sm.Logit(frame.Y[treated], x[treated]).fit(disp=False).predict(x)
    residuals = treated * (frame.Y - g) / sm.Logit(frame.A, x).fit(disp=False).predict(x)
    found = results.estimates.query("measure == 'mean' and method == 'borrowed' and arm == '1'")[:CHECKED]
    members = frame.site.to_numpy() == found.population.astype(int).to_numpy()[:, None]
    if results.notes.text.str.contains("against the rest").any():
        chances = np.array([sm.Logit(own, x).fit(disp=False).predict(x) for own in members])
    else:
        chances = sm.MNLogit(frame.site.to_numpy(), x).fit(disp=False).predict(x).T[found.population.astype(int)]
    expected = (members @ g + chances @ residuals) / members.sum(axis=1)
    return agree("borrowed means", found.estimate, expected, errors=found.se) + " with pooled statsmodels"


def measure(timer: Timer, sites: int = 1000, rows_each: int = 200) -> Iterator[Line]:
    trial = Trial(sites * rows_each, sites, COVARIATES)
    frame, whole = (
        trial.frame(),
        f"{sites:,} sites of {rows_each} rows, `overall` with each site's `crude` and `adjusted`",
    )
    for work, methods, goal, check in (
        (f"{whole}, really run in memory", ["crude", "adjusted"], GOAL, _crude_check),
        ("… with `borrowed` too", ["crude", "adjusted", "borrowed"], GOAL_BORROWED, _borrowed_check),
    ):
        plan = trial.plan(methods=methods)
        plan["analyses"]["all"] = {"kind": "overall"}
        cost = timer.call(partial(fedcausal.run, plan, frame, site_column="site"))
        results = finished(cost.result)
        own = results.estimates.query(f"analysis == 'main' and measure == 'difference' and method == '{methods[-1]}'")
        lines = own.population.isin(plan["sites"]).sum()
        sent, received = results.sites.bytes_sent.max(), results.sites.bytes_received.max()
        yield Line(
            work,
            f"a site sends {size(sent)} and receives {size(received)}; {results.rounds} rounds; "
            f"{lines:,} sites have their own `{methods[-1]}` line; {seconds(cost.seconds)}",
            check(results, trial, frame),
            f"sends under {size(goal)}",
            sent < goal,
        )
