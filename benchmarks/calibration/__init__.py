"""Coverage of intervals and size of tests, by simulation through `fedcausal.run`."""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from fedcausal import FedcausalError


def main(argv: Sequence[str] | None = None) -> int:
    from benchmarks.calibration.designs import DESIGNS
    from benchmarks.calibration.runs import load, simulate
    from benchmarks.calibration.tables import report

    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"default: all of {', '.join(DESIGNS)}")
    parser.add_argument("--runs", type=_positive, default=1000, help="runs of each design, seeded from 0 (1000)")
    parser.add_argument("--jobs", type=_positive, default=1, help="processes (1)")
    parser.add_argument("--store", type=Path, help="keep every run in this folder, and reuse those already there")
    parser.add_argument("--tables-only", action="store_true", help="run nothing, and report what --store holds")
    given = parser.parse_args(argv)
    if unknown := [name for name in given.designs if name not in DESIGNS]:
        parser.error(f"no design '{unknown[0]}'; choose from {', '.join(DESIGNS)}")
    if given.tables_only and given.store is None:
        parser.error("--tables-only needs --store")
    names = list(dict.fromkeys(given.designs or DESIGNS))
    with tempfile.TemporaryDirectory() if given.store is None else nullcontext(given.store) as folder:
        try:
            if not given.tables_only:
                for done in simulate(names, given.runs, Path(folder), given.jobs):
                    print(done, file=sys.stderr, flush=True)
            found = {name: runs for name in names if (runs := load(name, given.runs, Path(folder)))}
        except FedcausalError as error:
            parser.error(str(error))
    if not found:
        parser.error(f"{given.store} holds no runs")
    print(report(found))
    return 0


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number above 0, not '{text}'")
    return int(text)
