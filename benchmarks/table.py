"""What a benchmark reports, and the Markdown that shows it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Line:
    """One figure. `met` is None where there is no goal."""

    work: str
    measured: str
    check: str = ""  # the evidence that the numbers are right
    goal: str = ""
    met: bool | None = None


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def table(lines: Iterable[Line]) -> str:
    verdicts = {True: "met", False: "**missed**", None: ""}
    rows = [(line.work, line.measured, line.goal, verdicts[line.met], line.check) for line in lines]
    return markdown(("Work", "Measured", "Goal", "Verdict", "Check"), rows)


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value < 100 else f"{value:,.0f} s"


def size(count: float) -> str:
    """A number of bytes, in decimal units."""
    unit, name = next(pair for pair in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (0, "kB")) if count >= pair[0] * 0.9995)
    return f"{count / (unit or 1e3):.3g} {name}"
