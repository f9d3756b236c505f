"""Time and peak memory of the whole command as the rows grow to ten million."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import fedcausal
from benchmarks.agreement import agree, arm_means
from benchmarks.table import Line, seconds, size
from benchmarks.timing import Cost, Timer
from benchmarks.trials import Trial

# Time counts as linear if a row of the largest study costs at most this many times one of the next largest.
LINEAR = 1.2
SPARE_BYTES = 500e6


def _run(timer: Timer, trial: Trial) -> tuple[Cost, str]:
    with TemporaryDirectory() as folder:
        cost = timer.command(trial.save(Path(folder)))
        results = fedcausal.load(Path(folder) / "results")
    pieces = [piece.groupby(["A", "site"]).Y.agg(["sum", "size"]) for piece in trial.pieces()]
    totals = pd.concat(pieces).groupby(["A", "site"]).sum()
    crude = arm_means(results, "crude")
    check = agree("crude means", crude.estimate, totals["sum"] / totals["size"], errors=crude.se)
    return cost, f"{check} with pandas"


def measure(timer: Timer, counts: Sequence[int] = (3_000_000, 10_000_000), sites: int = 10) -> Iterator[Line]:
    trials = [Trial(rows, sites, covariates=10) for rows in counts]
    costs, checks = zip(*(_run(timer, trial) for trial in trials), strict=True)
    per_row = [cost.seconds / rows for cost, rows in zip(costs, counts, strict=True)]
    yield Line(
        f"`center` at {' / '.join(f'{rows:,}' for rows in counts)} rows: whole command from Parquet",
        f"{' / '.join(seconds(cost.seconds) for cost in costs)}, "
        f"or {' / '.join(f'{1e6 * one:.1f}' for one in per_row)} µs a row",
        checks[-1],
        "linear in rows",
        per_row[-1] <= LINEAR * per_row[-2],
    )
    limits = [2 * trial.numeric_bytes + SPARE_BYTES for trial in trials]
    yield Line(
        "… its peak memory",
        " / ".join(size(cost.peak_bytes) for cost in costs),
        goal=f"under {' / '.join(map(size, limits))}",
        met=all(cost.peak_bytes < limit for cost, limit in zip(costs, limits, strict=True)),
    )
