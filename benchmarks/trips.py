"""Counting the trips of sites with no network, by carrying their files between the public commands."""

import io
import shutil
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import fedcausal
from benchmarks.agreement import WrongResult, agree, finished
from benchmarks.table import Line
from fedcausal.cli.app import app
from protocol.errors import FederationError


def _command(*words: object) -> None:
    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        status = app([str(word) for word in words], standalone_mode=False)
    if status:
        raise WrongResult(f"fedcausal {words[0]} {words[1]} ended with status {status}: {output.getvalue()}")


def _has_news(tray: Path) -> bool:
    return any(not request.with_suffix(".reply").exists() for request in tray.glob("*.request"))


def _carry(tray: Path, home: Path, deciding: bool) -> None:
    """One trip: the tray goes to the site, and the replies come back."""
    disk, folder = shutil.copytree(tray, home / "disk"), ("--dir", home / "site")
    _command("site", "answer", disk, *folder)
    if deciding:
        _command("site", "approve", "study", "--data", home / "rows.csv", "--yes", *folder)
        _command("site", "answer", disk, *folder)
    for reply in disk.glob("*.reply"):
        shutil.copy(reply, tray)
    shutil.rmtree(disk)


def _count(root: Path, plan: Path, rows: dict[str, pd.DataFrame]) -> Counter[str]:
    """Each site's trips, from the proposal until it has the results. Those are left in `root/results`."""
    office = ("--dir", root / "federation")
    _command("coordinator", "init", "Benchmark", *office)
    for site, own in rows.items():
        (home := root / site).mkdir()
        own.to_csv(home / "rows.csv", index=False)
        _command("coordinator", "invite", site, "--transport", "folder", "--out", home / "site.invitation", *office)
        _command("site", "join", home / "site.invitation", "--dir", home / "site")
        _command("coordinator", "admit", home / "site" / f"{site}.application", *office)
    _command("coordinator", "propose", plan, "--label", "study", *office)
    trays, trips = root / "federation" / "exchange", Counter[str]()
    while due := [site for site in rows if _has_news(trays / site)]:
        for site in due:
            _carry(trays / site, root / site, deciding=not trips[site])
            trips[site] += 1
        try:
            _command("coordinator", "run", "study", "--out", root / "results", "--wait", 0, *office)
        except FederationError as stop:
            if "is incomplete" not in str(stop):
                raise
    for site in rows:
        _command("site", "results", "study", "--out", root / site / "results", "--dir", root / site / "site")
    return trips


def trips_line(work: str, plan: Path, rows: pd.DataFrame, site_column: str) -> Line:
    """The goal is one trip fewer than one for the approval, one for each round and one for the results."""
    with TemporaryDirectory() as folder:
        trips = max(_count(Path(folder), plan, {str(site): own for site, own in rows.groupby(site_column)}).values())
        results = finished(fedcausal.load(Path(folder) / "results"))
    found = results.estimates.query("measure == 'mean'")
    in_memory = fedcausal.run(plan, rows, site_column=site_column).estimates.query("measure == 'mean'")
    return Line(
        work,
        f"{trips} trips, for the approval, {results.rounds} rounds and the results",
        agree("means", found.estimate, in_memory.estimate, errors=found.se) + " with the run in memory",
        f"{results.rounds + 1} trips",
        trips <= results.rounds + 1,
    )
