"""Plain totals for diagnostics. They carry no slopes, and one that is too revealing is withheld, never refused."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.core.cohort import Array
from estimators.core.dual import value_of
from estimators.core.evidence import Evidence, Summand
from estimators.core.fitted import Numbers, ancestors, gathered, inputs_of
from estimators.core.local import Local
from estimators.core.passes import batches
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, SitesRefused, Task
from estimators.engine.parts import Part, Tracker, trace
from estimators.engine.totals import can_fit
from estimators.models.scope import Scope
from protocol.roster import CROWD


@dataclass(frozen=True, eq=False, kw_only=True)
class Tallied(Part):
    """A part of a `Tally`. With `histogram`, its one term has an indicator for each bin; `groups` are the bins."""

    histogram: bool = False
    ordered: bool = False


Tallies = dict[Part, dict[Hashable, Array]]  # each term's (m,) totals, NaN where withheld


class Tally(Statistic):
    def __init__(self, scope: Scope, name: str, what: str, parts: Sequence[Tallied]) -> None:
        self.step, self.what, self._scales = scope.step(name), what, scope.scales
        self._declared = {part: trace(scope.study, part) for part in parts}
        # A site's part that rests on an item which it withholds is never asked for, so it exposes nothing.
        self._layouts = {
            part: layout
            for part, layout in self._declared.items()
            if part.item is None or len(part.sites) >= CROWD or scope.grants("", part.sites, part.item)
        }
        self._labels = {part: f"part/{number}" for number, part in enumerate(self._layouts)}
        self._fitted = ancestors(item for layout in self._layouts.values() for item in layout.fitted)
        self.inputs = inputs_of(self._fitted)
        self.job: Job[Tallies] = Job(self._run)
        scope.add(self, essential=False)

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [
            Sum(
                self._labels[part],
                layout.size,
                part.sites,
                layout.cells,
                item=part.item,
                lines=layout.size * part.histogram,
                optional=True,
                ordered=part.ordered,
            )
            for part, layout in self._layouts.items()
        ]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        given = Numbers(local, self._fitted, numbers)
        own = {part: layout for part, layout in self._layouts.items() if local.site in part.sites}
        trackers = {part: Tracker(layout) for part, layout in own.items() if can_fit([layout], given)}
        totals = {part: np.zeros(tracker.layout.size) for part, tracker in trackers.items()}
        for batch in batches(given):
            for part, tracker in trackers.items():
                terms = tracker.layout.evaluate(batch)
                totals[part] += np.concatenate([value_of(term.value).sum(0) for term in terms.values()])
                if len(part.sites) < CROWD:
                    tracker.add(batch, terms)
        # What rests on a model without a fit is withheld, as no share is small enough for that.
        found = {self._labels[part]: Summand(np.zeros(one.size), Evidence([np.inf])) for part, one in own.items()}
        for part, tracker in trackers.items():
            evidence = tracker.evidence()
            # A small bin is withheld alone, by the rule on lines.
            evidence = replace(evidence, weights=(), terms=(), counts=()) if part.histogram else evidence
            found[self._labels[part]] = Summand(totals[part], evidence)
        return found

    def _run(self) -> Task[Tallies]:
        numbers = yield from gathered(self._fitted, self._scales)
        try:
            [sums] = yield [Ask(self, numbers)]
        except SitesRefused:
            sums = {one.label: np.full(one.size, np.nan) for one in self.sums}
        found = {part: np.full(layout.size, np.nan) for part, layout in self._declared.items()}
        found |= {part: sums[label] for part, label in self._labels.items()}
        return {
            part: {name: found[part][term.start : term.start + term.width] for name, term in layout.terms.items()}
            for part, layout in self._declared.items()
        }
