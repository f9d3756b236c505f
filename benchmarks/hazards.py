"""`cox` on a million rows, against statsmodels' PHReg and lifelines' CoxPHFitter on the pooled rows."""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

import fedcausal
from benchmarks.agreement import WrongResult, agree, finished
from benchmarks.table import Line, seconds
from benchmarks.timing import Cost, Timer

GOAL = 10


def _lifelines(timer: Timer, python: Path, rows: pd.DataFrame) -> tuple[str, Cost]:
    """Its name and version, and the cost of the fit alone."""
    with TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "rows.npz", **{str(name): column.to_numpy() for name, column in rows.items()})
        command = [python, "-I", Path(__file__).with_name("lifelines_fit.py"), path]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise WrongResult(f"{python} could not fit the model with lifelines: {done.stderr}")
    used = json.loads(done.stdout)
    return f"lifelines {used['version']}", Cost(used[timer.clock], used["arm"])


def measure(
    timer: Timer, lifelines: Path | None = None, rows: int = 1_000_000, sites: int = 10, covariates: int = 5
) -> Iterator[Line]:
    """`lifelines` is a Python interpreter that has that package. Without it, statsmodels is the only peer."""
    random, names = np.random.default_rng(0), [f"X{number}" for number in range(covariates)]
    site, arm, x = (
        random.integers(sites, size=rows),
        random.integers(2, size=rows),
        random.normal(size=(rows, covariates)),
    )
    event = random.exponential(900 / np.exp(0.05 * site + 0.2 * x.sum(axis=1) - 0.3 * arm))
    censoring = random.uniform(0, 1500, rows)
    days, status = np.ceil(np.minimum(event, censoring)), (event <= censoring).astype(int)
    frame = pd.DataFrame(x, columns=names).assign(A=arm, days=days, status=status)
    data = {f"site_{code}": own for code, own in frame.groupby(site)}
    plan = {
        "treatment": {"column": "A", "levels": ["0", "1"]},
        "outcome": {"type": "time_to_event", "column": "status", "time_column": "days", "times": [365]},
        "covariates": dict.fromkeys(names, "continuous"),
        "sites": {name: {} for name in data},
        "baseline": False,
        "analyses": {"main": {"kind": "cox", "hazard_model": ".", "methods": ["stratified"], "variance": "model"}},
    }
    run, columns = fedcausal.run, np.column_stack([arm, x])
    # The first run also imports its modules, which the peers' times leave out.
    [ours] = timer.race([lambda: finished(run(plan, data))], 3)
    fit = timer.call(lambda: PHReg(days, columns, status, strata=site, ties="efron").fit())
    peers = {"statsmodels": Cost(fit.seconds, [fit.result.params[0], fit.result.bse[0]])}
    peers.update([_lifelines(timer, lifelines, frame.assign(site=site))] if lifelines else [])
    [found], ratio = ours.result.estimates.itertuples(), min(one.seconds for one in peers.values()) / ours.seconds
    times = "; ".join(f"{name} {seconds(one.seconds)}" for name, one in peers.items())
    pooled = [value for one in peers.values() for value in one.result]
    yield Line(
        f"`cox`, {rows:,} rows, {sites} sites, {covariates} covariates, times in days, in memory",
        f"{seconds(ours.seconds)}; {times}{'' if lifelines else '; lifelines not run'}; ratio {ratio:.1f}",
        agree("values, the log ratio and its error,", [np.log(found.estimate), found.se] * len(peers), pooled, 1e-6),
        f"ratio {GOAL}, to the faster",
        ratio >= GOAL,
    )
