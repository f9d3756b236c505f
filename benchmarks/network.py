"""A hundred site processes over gRPC, and what their rounds and bytes would mean for a thousand distant sites."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import fedcausal
from benchmarks.agreement import agree, finished
from benchmarks.table import Line, seconds, size
from benchmarks.timing import Timer
from benchmarks.traffic import Schedule, on_paper
from benchmarks.trials import Trial

GOAL = 60


def measure(timer: Timer, sites: int = 100, rows_each: int = 2000, far_sites: int = 1000) -> Iterator[Line]:
    trial = Trial(sites * rows_each, sites, covariates=5)
    with TemporaryDirectory() as folder:
        cost = timer.command([*trial.save(Path(folder)), "--transport", "grpc"])
        results = finished(fedcausal.load(Path(folder) / "results"))
    schedule = Schedule(trial.plan(), trial.frame())
    expected = [[one.estimate, one.se] for one in schedule.record.findings["main"].estimates]
    sent, received = results.sites.bytes_sent.max(), results.sites.bytes_received.max()
    yield Line(
        f"`center`, {sites} sites of {rows_each:,} rows, 5 covariates: whole command over gRPC",
        f"{seconds(cost.seconds)}; {results.rounds} rounds; a site sends {size(sent)} and receives {size(received)}",
        agree("numbers", results.estimates[["estimate", "se"]], expected, 1e-9) + " with the run in memory",
        f"under {GOAL} s",
        cost.seconds < GOAL,
    )

    counted = sum(one.request + one.reply for one in schedule.rounds_of(trial.plan()))
    check = f"the same count at {sites} sites gives {counted / (sent + received):.1%} of the measured bytes"
    far = Trial(far_sites * rows_each, far_sites, covariates=5)
    groups = min(20, sites)
    regions = {f"region {first}": [str(site) for site in range(first, far_sites, groups)] for first in range(groups)}
    for work, plan in {
        f"On paper, {far_sites:,} sites, reported in {groups} populations": far.plan() | {"populations": regions},
        "… each reported alone, `crude` and `adjusted`": far.plan(methods=["crude", "adjusted"]),
        "… each reported alone, `borrowed` too": far.plan(),
    }.items():
        yield Line(work, on_paper(schedule.rounds_of(plan), far_sites), check)
        check = ""
