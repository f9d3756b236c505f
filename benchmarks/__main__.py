"""`python -m benchmarks [NAME ...]` prints a Markdown table of speed and scale.

`python -m benchmarks calibration ...` measures coverage and the size of tests instead, and
`python -m benchmarks reconstruction ...` how many simulated rows a study's messages give away.
"""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

NAMES = ("rounds", "million", "hazards", "sandwich", "balancing", "network", "thousand", "rows", "startup", "stroke")
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _options(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--stroke", type=Path, metavar="FILE", help="the International Stroke Trial's CSV file")
    parser.add_argument(
        "--lifelines", type=Path, metavar="PYTHON", help="an interpreter that has lifelines, for hazards"
    )
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="cpu is steadier on a busy machine")
    parser.add_argument(
        "--threads", type=int, metavar="N", help="for both sides of a comparison; by default all processors"
    )
    options = parser.parse_args(argv)
    if options.threads is not None and options.threads < 1:
        parser.error(f"--threads must be 1 or more, not {options.threads}")
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"there is no benchmark '{unknown[0]}'; choose from {', '.join(NAMES)}")
    if options.stroke is None and "stroke" in options.names:
        parser.error("the stroke benchmark needs its data: add --stroke FILE")
    for path in (options.stroke, options.lifelines):
        if path is not None and not path.is_file():
            parser.error(f"there is no file {path}")
    return options


def main(argv: Sequence[str]) -> int:
    """The exit status is 1 if any numbers were wrong, and 2 for bad input. A missed goal shows only in the table."""
    if argv and argv[0] in ("calibration", "reconstruction"):
        return int(import_module(f"benchmarks.{argv[0]}").main(list(argv[1:])) or 0)
    options = _options(argv)
    if options.threads:
        # Before numpy loads, and for the commands that are timed too.
        os.environ.update(dict.fromkeys(_THREADS, str(options.threads)))
    from benchmarks.agreement import WrongResult
    from benchmarks.machine import describe
    from benchmarks.table import Line, table
    from benchmarks.timing import Timer
    from protocol.threads import allowed

    names = options.names or [name for name in NAMES if name != "stroke" or options.stroke]
    try:
        modules = {name: import_module(f"benchmarks.{name}") for name in names}
    except ModuleNotFoundError as error:
        print(f'{error.name} is not installed. Install the peers with: pip install -e ".[bench]"', file=sys.stderr)
        return 2
    if not options.names and not options.stroke:
        print("Leaving out stroke, which needs --stroke FILE.", file=sys.stderr)
    lines, status, start = [], 0, time.perf_counter()
    given = {"stroke": [options.stroke], "hazards": [options.lifelines]}
    for name, module in modules.items():
        print(f"Measuring {name} ...", file=sys.stderr)
        try:
            for line in module.measure(Timer(options.clock), *given.get(name, [])):
                lines.append(line)
        except WrongResult as error:
            lines.append(Line(f"`{name}`", "**failed**"))
            print(error, file=sys.stderr)
            status = 1
    clock = "wall-clock" if options.clock == "wall" else "processor"
    minutes = (time.perf_counter() - start) / 60
    print(f"{table(lines)}\n\n{describe()}")
    print(f"Times are {clock} times. Threads allowed: {allowed()}. The run took {minutes:.0f} min.")
    return status


if __name__ == "__main__":
    if sys.argv[1:2] in (["calibration"], ["reconstruction"]):
        # Before numpy loads. These run many small problems, in processes of their own.
        os.environ.update(dict.fromkeys(_THREADS, "1"))
    sys.exit(main(sys.argv[1:]))
