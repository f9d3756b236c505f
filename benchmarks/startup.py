"""How long the command takes to show its help."""

from collections.abc import Iterator

from benchmarks.table import Line, seconds
from benchmarks.timing import Timer, median

GOAL = 0.3


def measure(timer: Timer, repeats: int = 9) -> Iterator[Line]:
    taken = median([timer.command(["--help"]) for _ in range(repeats)]).seconds
    yield Line("`fedcausal --help`", seconds(taken), "", f"under {seconds(GOAL)}", taken < GOAL)
