"""Tipping points: how large a departure would change the conclusion."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from estimators.findings import Diagnostic, Estimate, Label, Note


def crossing(grid: Sequence[float], values: Sequence[float]) -> float | None:
    """The η nearest to 0 at which the line through the grid's values is zero. None if there is none on the grid."""
    points = list(zip(grid, values, strict=True))
    roots = [eta for eta, value in points if value == 0]
    roots += [
        left + (right - left) * before / (before - after)
        for (left, before), (right, after) in pairwise(points)
        if min(before, after) < 0 < max(before, after)
    ]
    return min(roots, key=abs, default=None)


def tipping_points(estimates: Sequence[Estimate], first_arm: str) -> tuple[list[Diagnostic], list[Note]]:
    """Where each combined difference from the first arm, and each end of its interval, reaches no effect."""
    curves: dict[Label, dict[float, Estimate]] = {}
    for row in estimates:
        if (row.measure, row.reference, row.label.source) == ("difference", first_arm, None):
            curves.setdefault(replace(row.label, eta=None), {})[row.label.eta or 0.0] = row
    diagnostics, notes = [], []
    for label, curve in curves.items():
        grid = sorted(curve)
        tips = {
            statistic: crossing(grid, [getattr(curve[eta], statistic) for eta in grid])
            for statistic in ("estimate", "lower", "upper")
        }
        place = {name: getattr(label, name) for name in ("method", "estimator", "population", "arm")}
        diagnostics += [
            Diagnostic("tipping_point", statistic, eta, measure="difference", **place)
            for statistic, eta in tips.items()
            if eta is not None
        ]
        if len(grid) > 1 and 0 in curve:
            subject = f"{label.arm} against {first_arm} in {label.population} ({label.estimator})"
            notes.append(Note("info", f"{subject}: {_in_words(curve[0], tips, grid)}.", label.method))
    return diagnostics, notes


def _in_words(untilted: Estimate, tips: dict[str, float | None], grid: Sequence[float]) -> str:
    def reaches(what: str, eta: float | None) -> str:
        if eta is None:
            return f"{what} does not reach no effect for η from {grid[0]:g} to {grid[-1]:g}"
        return f"{what} reaches no effect near η = {eta:.2g}"

    if untilted.lower <= 0 <= untilted.upper:
        interval = "the interval includes no effect even at η = 0"
    else:
        interval = reaches("the interval", tips["lower" if untilted.lower > 0 else "upper"])
    return f"{interval}; {reaches('the estimate', tips['estimate'])}"
