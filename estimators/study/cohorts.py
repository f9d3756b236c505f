"""The rows of each of several outcomes, and the rule that keeps two cohorts from differing by only a few rows.

Each outcome is analysed on the rows that have it. Totals over two such cohorts can be subtracted, which leaves the rows
that are in only one. Their number is therefore a count like any other: it stands in every table of the later outcome.
Where it is small even in a crowd, the sites that have those rows *pad* it, by leaving a few more rows out of the later
outcome. The earlier outcome never loses a row. They also pad a `LoneCell`, as `lone_cells` explains.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from estimators.core.censoring import EVENT
from estimators.core.cohort import Array, Cohort
from estimators.core.items import about
from estimators.core.outcome import UNCOUNTED, Outcome
from estimators.core.timed_outcomes import with_pseudo_outcomes
from protocol.plan.outcomes import Outcome as Declared
from protocol.plan.study import Study
from protocol.roster import Roster
from protocol.spelling import spelling_key

PADDING = "(padding)"  # starts the names of the roster's entries
_LONE = f"{PADDING} cell "


@dataclass(frozen=True, kw_only=True)
class Difference(Outcome):
    """Marks, among all a site's rows, those that tell two outcomes' totals apart.

    These are the rows with only one of the two or, if `of_events`, the rows with only one of two events that are
    defined on the same column.
    """

    earlier: str
    later: str
    of_events: bool

    classes = 1
    has_events = has_units = has_likelihood = False

    def values(self, cohort: Cohort) -> Array:
        return cohort.outcomes[self.column]

    def codes(self, cohort: Cohort) -> Array:
        return np.where(self.values(cohort) > 0, 0, UNCOUNTED)


def differences(study: Study) -> Iterator[Difference]:
    for (earlier, first), (later, second) in combinations(study.outcomes.items(), 2):
        pair = {"earlier": earlier, "later": later}
        if "drop" in (first.when_missing, second.when_missing):
            yield Difference(f"having only one of {earlier} and {later} recorded", **pair, of_events=False)  # type: ignore[arg-type]
        if first.labels and second.labels and spelling_key(first.column) == spelling_key(second.column):
            yield Difference(f"having only one of the events {earlier} and {later}", **pair, of_events=True)  # type: ignore[arg-type]


def padding(outcome: str, arm: int | None = None) -> str:
    """What a site withholds, in the roster, if it pads. With `arm`, it pads there for the sake of smaller sites."""
    return about(PADDING if arm is None else f"{PADDING} {arm}", outcome)


class LoneCell(NamedTuple):
    """Levels at which just one of an arm's rows in a crowd has only one of two outcomes."""

    earlier: str
    later: str
    arm: int
    levels: dict[str, int]
    helps: bool = False  # whether a site pads there although the row is not its own

    @property
    def entry(self) -> str:
        """What a site withholds, in the roster, if it is to pad this cell."""
        return _LONE + json.dumps(self, sort_keys=True)


def _lone_cells(roster: Roster, outcome: str, site: str | None = None) -> list[LoneCell]:
    entries = {item for holder, item in roster.withheld if site in (None, holder) and item.startswith(_LONE)}
    cells = (LoneCell(*json.loads(item.removeprefix(_LONE))) for item in sorted(entries))
    return [one for one in cells if one.later == outcome]


def is_padded(roster: Roster, outcome: str) -> bool:
    """Nobody is left out at a level that has since been merged."""
    merged = {(name, level) for name, level, _ in roster.merged}
    paired = any(merged.isdisjoint(one.levels.items()) for one in _lone_cells(roster, outcome))
    return paired or any(item == padding(outcome) for _, item in roster.withheld)


def had_lone_row(study: Study, roster: Roster, covariate: str, level: int) -> bool:
    return any(one.levels.get(covariate) == level for name in study.outcomes for one in _lone_cells(roster, name))


def _events(cohort: Cohort, name: str, declared: Declared) -> Array:
    seen = cohort.outcomes[name] == EVENT
    return np.asarray(seen & (cohort.times[name] <= declared.times[-1]) if declared.times else seen)


def _shuffled(cohort: Cohort) -> Array:
    """The order in which rows are left out. It follows from the site's rows, so no other party can repeat it."""
    assert cohort.arm is not None
    columns = (cohort.arm, *cohort.covariates.values(), *cohort.outcomes.values(), *cohort.times.values())
    seed = hashlib.sha256(b"".join(np.nan_to_num(column).astype("<f8").tobytes() for column in columns)).digest()
    return np.random.default_rng(int.from_bytes(seed)).permutation(cohort.size)


def _padded(cohort: Cohort, rows: Array, earlier: list[Array], min_cell: int, helped: list[int]) -> Array:
    """Fewer rows, which differ from each earlier cohort by none or by `min_cell` in each arm, if it has enough.

    In the `helped` arms it must be `min_cell`. The choice is random, so it biases nothing.
    """
    assert cohort.arm is not None
    order, rows = _shuffled(cohort), rows.copy()
    for arm in np.unique(cohort.arm):
        own, before = order[cohort.arm[order] == arm], -1
        while before != (before := int(rows.sum())):
            for other in earlier:
                if (arm not in helped) <= (apart := int((rows != other)[own].sum())) < min_cell:
                    rows[own[(rows & other)[own]][: min_cell - apart]] = False
    return rows


def _paired(study: Study, cohort: Cohort, rows: Array, earlier: Mapping[str, Array], cells: list[LoneCell]) -> Array:
    """Fewer rows, so that none of the site's is alone in differing in any of the cells, if it has another there.

    The row that goes has the fewest levels at which no row differs yet, as each could be a new lone cell. Then it has
    the most levels of the lone row, as no sum by level tells two equal rows apart. Chance decides the rest.
    """
    order, rows, before = _shuffled(cohort), rows.copy(), -1
    levelled = [
        cohort.covariates[name] for name, one in study.covariates.items() if one.levels and name in cohort.covariates
    ]
    while before != (before := int(rows.sum())):
        for cell in cells:
            in_arm, other = cohort.arm == cell.arm, earlier[cell.earlier]
            inside = np.all([in_arm, *(cohort.covariates[name] == at for name, at in cell.levels.items())], axis=0)
            apart, spare = (rows != other) & in_arm, order[(rows & other & inside)[order]]
            if len(spare) and (not cell.helps) <= (apart & inside).sum() < 2:
                new, unlike = (
                    np.sum([~np.isin(column[spare], column[among]) for column in levelled], axis=0)
                    for among in (apart, apart & inside)
                )
                rows[spare[np.lexsort((unlike, new))[0]]] = False
    return rows


@dataclass(frozen=True)
class Cohorts:
    """One site's rows, ready for the statistics."""

    by_outcome: dict[str | None, Cohort]
    together: Cohort | None  # all that any outcome has, with a column for each `Difference`; None for one outcome

    @classmethod
    def of(cls, study: Study, roster: Roster, cohort: Cohort, min_cell: int, timed: bool = True) -> "Cohorts":
        """Without `timed`, they have no pseudo-outcomes, which a study of hazards alone never reads."""
        if cohort.arm is None or not study.outcomes:
            alone = with_pseudo_outcomes(cohort, study.outcome) if timed else cohort
            return cls(dict.fromkeys(study.named_outcomes, alone), cohort if len(study.outcomes) > 1 else None)
        kept: dict[str, Array] = {}
        own: dict[str | None, Cohort] = {}
        for name, declared in study.outcomes.items():
            rows = recorded = cohort.has_outcome(name, declared)
            if (cohort.site, padding(name)) in roster.withheld:
                helped = [arm for arm in range(len(study.arms)) if (cohort.site, padding(name, arm)) in roster.withheld]
                rows = _padded(cohort, recorded, list(kept.values()), min_cell, helped)
            if cells := _lone_cells(roster, name, cohort.site):
                rows = _paired(study, cohort, rows, kept, cells)
            # Padded rows count as missing: told apart from those, they would give the small count back.
            kept[name], chosen = rows, cohort.of_outcome(name, declared).without(~rows[recorded], declared.column)
            own[name] = with_pseudo_outcomes(chosen, declared) if timed else chosen
        marks = {}
        for one in differences(study):
            first, second = (
                kept[name] & (_events(cohort, name, study.outcomes[name]) if one.of_events else True)
                for name in (one.earlier, one.later)
            )
            marks[one.column] = np.asarray(first != second, dtype=float)
        return cls(own, replace(cohort, outcomes=marks, times={}) if len(own) > 1 else None)
