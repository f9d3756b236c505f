"""The Total step: each part's totals T = Σ h_i, and their slopes D = ∂T/∂θ in the coefficients."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import pairs, union
from estimators.core.cohort import Array
from estimators.core.dual import Dual, as_dual
from estimators.core.evidence import Evidence, Summand
from estimators.core.fitted import Numbers, ancestors, inputs_of
from estimators.core.local import Local
from estimators.core.passes import mapped
from estimators.core.products import row_products
from estimators.core.rows import Batch
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.engine.parts import Layout, Part, Tracker
from estimators.models.model import Model
from estimators.models.newton import FitError
from protocol.roster import CROWD

# A slope's standard error, in roots of the site's information on its coefficient.
_OF_A_SLOPE = 3.0


@dataclass
class Totals:
    """Call it as `totals(part, name)` for a total that carries its slope into whatever is computed from it.

    Totals over sites have their slopes in the coefficients that travel. A site's own have them in its local ones.
    """

    layouts: Mapping[Part, Layout]
    values: dict[Part, Array] = field(default_factory=dict)  # (H,)
    slopes: dict[tuple[Part, Hashable, Model], Array] = field(default_factory=dict)  # (m, P)
    chains: dict[tuple[Model, Model], Array] = field(default_factory=dict)  # a model's score in an upstream model
    trackers: dict[Part, Tracker] = field(default_factory=dict)  # at a site, for the parts that it keeps evidence on

    def __call__(self, part: Part, name: Hashable, column: int = 0) -> Dual:
        term = self.layouts[part].terms[name]
        position = term.start + column * (term.width > 1)
        return Dual(float(self.values[part][position]), {(part, position): 1.0} if term.varies else {})

    def through(self, part: Part, gradient: Array, into: dict[Model, Array], columns: Array | None = None) -> None:
        """Add (k, H) · ∂totals/∂θ to each model's (k, P), for the slopes that are here.

        With each quantity's one column, the gradient is (k, terms).
        """
        for number, (name, term) in enumerate(self.layouts[part].terms.items()):
            for model in term.models:
                if (slopes := self.slopes.get((part, name, model))) is None:
                    continue
                if columns is None:
                    found = gradient[:, term.start : term.start + term.width] @ slopes
                else:
                    found = gradient[:, number, None] * slopes[columns * (term.width > 1)]
                into[model] = into.get(model, 0.0) + found

    def moved(self, steps: Mapping[Model, Array]) -> "Totals":
        """After short steps of some models' coefficients."""
        values = {part: one.copy() for part, one in self.values.items()}
        for (part, name, model), slopes in self.slopes.items():
            if model in steps:
                term, step = self.layouts[part].terms[name], steps[model]
                if model.separate:
                    step = model.spread(step).reshape(model.shape)[slice(None) if term.width > 1 else term.predictor]
                values[part][term.start : term.start + term.width] += (slopes * step).sum(axis=1)
        return replace(self, values=values)

    def absorb(self, later: "Totals") -> None:
        """Add those of the site's next block of rows."""
        sums: Any
        for sums, more in ((self.values, later.values), (self.slopes, later.slopes), (self.chains, later.chains)):
            sums.update({key: sums.get(key, 0.0) + one for key, one in more.items()})
        for part, tracker in later.trackers.items():
            self.trackers[part].absorb(tracker)

    def upstream_of(self, model: Model, loading: Array, into: dict[Model, Array]) -> None:
        """Pass a model's loading on to the models that its score depends on."""
        for parent in model.upstream:
            if isinstance(parent, Model) and (model, parent) in self.chains:
                into[parent] = into.get(parent, 0.0) + loading @ self.chains[model, parent]


def models_of(layouts: Sequence[Layout]) -> list[Model]:
    """The models that these parts rest on, each after its upstream."""
    return [item for item in ancestors(x for layout in layouts for x in layout.fitted) if isinstance(item, Model)]


def can_fit(layouts: Sequence[Layout], given: Numbers) -> bool:
    """Whether the site finds a fit of every model that these parts rest on and that it fits alone."""
    try:
        for model in models_of(layouts):
            _ = given[model]
    except FitError:
        return False
    return True


def own_totals(layouts: Mapping[Part, Layout], parts: Sequence[Part], given: Numbers, blurring: bool = False) -> Totals:
    """One site's totals of these parts, with all their slopes."""
    site = given.local.site
    models = models_of([layouts[part] for part in parts])
    chained = [one for one in models if any(isinstance(up, Model) for up in one.upstream) and site in one.members]

    def of_batch(batch: Batch) -> Totals:
        totals = Totals(layouts, {part: np.zeros(layouts[part].size) for part in parts})
        for part in parts:
            terms = layouts[part].evaluate(batch)
            for name, term in terms.items():
                _add(totals, part, name, as_dual(term.value))
            if len(part.sites) < CROWD or blurring:
                totals.trackers[part] = Tracker(layouts[part])
                totals.trackers[part].add(batch, terms)
        for model in chained:
            state = batch.state(model)
            residuals = as_dual(state.residuals())
            source: Any
            for source, slope in residuals.slopes.items():
                pulled = source.pull(row_products(np.broadcast_to(slope, residuals.value.shape), state.columns))
                totals.chains[model, source.model] = totals.chains.get((model, source.model), 0.0) + pulled
        return totals

    blocks = mapped(given, of_batch, sloped=True, breadth=max((layouts[part].size for part in parts), default=1))
    whole = next(blocks)
    for later in blocks:
        whole.absorb(later)
    return whole


def _add(totals: Totals, part: Part, name: Hashable, term: Dual) -> None:
    layout = totals.layouts[part].terms[name]
    totals.values[part][layout.start : layout.start + layout.width] += term.value.sum(0)
    source: Any
    for source, slope in term.slopes.items():
        key = (part, name, source.model)
        shaped = slope if np.shape(slope) == term.value.shape else np.broadcast_to(slope, term.value.shape)
        totals.slopes[key] = totals.slopes.get(key, 0.0) + source.pull(shaped)


def sent_slopes(model: Model, slopes: Array, given: Numbers) -> Array:
    """(k, size) slopes in the coefficients that travel, from a site's (k, J p) in its local ones."""
    if model.separate:
        return slopes
    return model.fitter.own_part(given).sent(slopes) if model.owned_at(given.local.site) else model.collect(slopes)


class Total(Statistic):
    """The totals and slopes of the parts that travel. `layouts` holds the parts that stay at their sites too."""

    what = "totals of weights, outcomes and predictions, with their slopes"

    def __init__(self, step: str, layouts: Mapping[Part, Layout], parts: Sequence[Part], has_events: bool) -> None:
        self.step, self.layouts = step, layouts
        self.fitted = ancestors(item for layout in layouts.values() for item in layout.fitted)
        self.models = [item for item in self.fitted if isinstance(item, Model)]
        self.inputs = inputs_of(self.fitted)
        self.labels = {part: f"part/{number}" for number, part in enumerate(dict.fromkeys(parts))}
        # Totals of predictions from sites' own intercepts weight each site's events by numbers that may be known.
        self.blurred = {
            part
            for part in self.labels
            if has_events and (part.blurred or any(one.profiled for one in models_of([layouts[part]])))
        }
        self.predicted = {
            part
            for part in self.blurred
            if any(not one.design.formula.categorical_only for one in models_of([layouts[part]]))
        }
        self._chains = {
            (model, parent): f"chain/{number}/{place}"
            for number, model in enumerate(self.models)
            for place, parent in enumerate(model.upstream)
            if isinstance(parent, Model) and not model.in_place and not parent.in_place
        }
        self._at: dict[str, list[Part]] = {}
        for part in self.labels:
            for site in part.sites:
                self._at.setdefault(site, []).append(part)

    def parts_at(self, site: str) -> list[Part]:
        return self._at.get(site, [])

    def _sent(self, part: Part) -> list[tuple[Hashable, int, Model]]:
        terms = self.layouts[part].terms.items()
        return [(name, term.width, one) for name, term in terms for one in term.models if part.sends_slopes_of(one)]

    @cached_property
    def sums(self) -> Sequence[Sum]:
        sums = []
        for part, label in self.labels.items():
            layout = self.layouts[part]
            size = layout.size + sum(width * model.slope_size for _, width, model in self._sent(part))
            narrow = len(part.sites) < CROWD
            sums.append(Sum(label, size, part.sites, layout.sloped_cells, item=part.item, fragile=narrow, loose=True))
        for (model, parent), label in self._chains.items():
            cells = pairs(union([model.cells(crossed=False), parent.cells(crossed=False)], model.within))
            sums.append(Sum(label, model.size * parent.size, model.sites, cells))
        return sums

    def at_site(self, given: Numbers) -> Totals:
        """This site's own totals of the parts that travel. Later steps want them again, at the same numbers."""
        numbers, kept = b"".join(given.sent[item].tobytes() for item in self.fitted), given.local.kept
        if kept.get(self, (None,))[0] != numbers:
            parts = [part for part in self.parts_at(given.local.site) if can_fit([self.layouts[part]], given)]
            kept[self] = numbers, own_totals(self.layouts, parts, given, bool(self.blurred))
        return kept[self][1]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        given = Numbers(local, self.fitted, numbers)
        totals, sums = self.at_site(given), {}
        for (model, parent), label in self._chains.items():
            chain = totals.chains.get((model, parent))
            sent = (
                np.zeros((parent.size, model.size))
                if chain is None
                else model.collect(sent_slopes(parent, chain, given).T)
            )
            sums[label] = Summand(sent.T)
        for part in set(self.parts_at(local.site)).difference(totals.values):
            # What rests on a model without a fit is withheld, as no share is small enough for that.
            size = next(one.size for one in self.sums if one.label == self.labels[part])
            sums[self.labels[part]] = Summand(np.zeros(size), Evidence([np.inf]))
        for part, values in totals.values.items():
            slopes = [
                sent_slopes(one, totals.slopes[part, name, one], given).ravel() for name, _, one in self._sent(part)
            ]
            packed, tracker = np.concatenate([values, *slopes]), totals.trackers.get(part)
            errors = self._errors(tracker, given) if tracker and part in self.blurred else None
            evidence = tracker.evidence(errors) if tracker else Evidence()
            sums[self.labels[part]] = Summand(packed, replace(evidence, predicted=part in self.predicted))
        return sums

    def _errors(self, tracker: Tracker, given: Numbers) -> Array:
        """A total of events has about the root of itself as its standard error. Plain counts stay exact.

        A slope enters the variance over its coefficient's information, so noise that is large beside the root of that
        information would widen the intervals. Only a model of levels gets noise enough for that.
        """
        layout, errors = tracker.layout, np.zeros(tracker.layout.size)
        for name, term in layout.terms.items():
            errors[term.start : term.start + term.width] = 0.0 if term.is_whole else np.sqrt(tracker.sizes[name].total)
        found = [errors]
        for _, width, model in self._sent(layout.part):
            own = np.full(model.slope_size, errors.max())
            if layout.part not in self.predicted and model.profiled and model.owned_at(given.local.site):
                own = np.minimum(own, _OF_A_SLOPE * np.sqrt(model.fitter.own_information(given)))
            found.append(np.tile(own, width))
        return np.concatenate(found)

    def read(self, sums: Sums) -> Totals:
        totals = Totals(self.layouts)
        for part, label in self.labels.items():
            packed, start = sums[label], self.layouts[part].size
            totals.values[part] = packed[:start]
            for name, width, model in self._sent(part):
                slopes = packed[start : start + width * model.slope_size].reshape(width, model.slope_size)
                totals.slopes[part, name, model], start = np.nan_to_num(slopes), start + slopes.size
        for (model, parent), label in self._chains.items():
            totals.chains[model, parent] = sums[label].reshape(model.size, parent.size)
        return totals
