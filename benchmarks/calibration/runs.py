"""Running a design's seeds, and keeping every run, finished or not, so that tables can be made again."""

import gzip
import json
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

import fedcausal
from benchmarks.calibration.designs import DESIGNS
from protocol.files import write_atomically

_FORMAT = 1
_BATCH = 25
_TABLES = ("estimates", "tests", "heterogeneity", "warnings", "failures", "truth")
WHOLE_RUN = "(all)"


@dataclass(frozen=True)
class Runs:
    """The product's own tables over many runs, each with a column `seed`."""

    count: int
    estimates: pd.DataFrame
    tests: pd.DataFrame
    heterogeneity: pd.DataFrame
    warnings: pd.DataFrame
    failures: pd.DataFrame
    truth: pd.DataFrame


def simulate(names: Sequence[str], runs: int, store: Path, jobs: int) -> Iterator[str]:
    """Run what the store lacks. Designs take turns, so a job that is stopped leaves each about as many runs."""
    batches = [
        (name, range(start, min(start + _BATCH, runs)), store) for start in range(0, runs, _BATCH) for name in names
    ]
    if jobs == 1:
        yield from filter(None, map(_run_batch, batches))
        return
    with ProcessPoolExecutor(jobs, mp_context=get_context("spawn")) as pool:
        yield from filter(None, pool.map(_run_batch, batches))


def load(name: str, runs: int, store: Path) -> Runs | None:
    kept = [run for start in range(0, runs, _BATCH) for run in _read(_path(store, name, start)) if run["seed"] < runs]
    if not kept:
        return None
    tables = ([{"seed": run["seed"], **row} for run in kept for row in run.get(table, ())] for table in _TABLES)
    return Runs(len(kept), *map(pd.DataFrame, tables))


def _path(store: Path, name: str, start: int) -> Path:
    return store / f"{name}-{start:06}.json.gz"


def _read(path: Path) -> list[dict[str, Any]]:
    if not path.exists():
        return []
    content = json.loads(gzip.decompress(path.read_bytes()))
    if content["format"] != _FORMAT:
        raise fedcausal.InputError(f"{path} has format {content['format']}, not {_FORMAT}. Use another --store.")
    return list(content["runs"])


def _run_batch(batch: tuple[str, range, Path]) -> str | None:
    name, seeds, store = batch
    path, started = _path(store, name, seeds.start), time.process_time()
    kept = _read(path)
    if not (wanted := seeds[len(kept) :]):
        return None
    with threadpool_limits(1):
        kept += [{"seed": seed, **_run(name, seed)} for seed in wanted]
    write_atomically(path, gzip.compress(json.dumps({"format": _FORMAT, "runs": kept}).encode(), 1))
    return f"{name}: seeds to {seeds[-1]}, {(time.process_time() - started) / len(wanted):.2f} CPU seconds a run"


def _run(name: str, seed: int) -> dict[str, list[dict[str, Any]]]:
    trial = DESIGNS[name].make(seed)
    try:
        results = fedcausal.run(trial.study, trial.data, policy=DESIGNS[name].policy)
    except fedcausal.FedcausalError as error:
        return {"failures": [{"analysis": WHOLE_RUN, "reason": str(error)}]}
    tables = {"estimates": results.estimates, "tests": results.tests, "truth": trial.truth}
    tables["warnings"] = results.notes[results.notes.kind == "warning"]
    if DESIGNS[name].between_sites is not None:
        tables["heterogeneity"] = results.diagnostics[results.diagnostics.diagnostic == "heterogeneity"]
    failures = [{"analysis": analysis, "reason": reason} for analysis, reason in results.failures.items()]
    return {"failures": failures} | {key: json.loads(_as_json(table)) for key, table in tables.items()}


def _as_json(table: pd.DataFrame) -> str:
    return table.to_json(orient="records", double_precision=12)
