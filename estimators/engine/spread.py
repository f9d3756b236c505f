"""The Spread step: the meat of the sandwich variance of stacked estimating equations.

Row i's influence on some quantities is z_i = ∇f · (h_i + D I⁻¹ s_i), with h its terms and s its scores. Only
Σ z_i z_iᵀ leaves a site. The scores' own cross-products with the terms never travel.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from estimators.core.cells import union
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Evidence, Summand
from estimators.core.fitted import Numbers, ancestors
from estimators.core.items import JOINT, Feature
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.engine.influence import Influence, Loading
from estimators.engine.parts import Part, crossed_families
from estimators.engine.survey import check_design
from estimators.engine.totals import Total, models_of
from estimators.models.model import Model
from protocol.plan.study import Study
from protocol.roster import CROWD

# The product of two subgroups' terms is a sum over the rows in both. The probe counts those, and may drop this.
CROSSINGS = Feature(
    "crossings",
    0,
    "So few patients are in two of the subgroups at once that covariances would give their outcomes. Those between "
    "subgroups of different variables, and between sites, are left out. Any bands are wider.",
    helps=lambda complaint: False,
)


@dataclass(frozen=True, eq=False)
class Channel:
    """`width` quantities whose influence is worked out on every site's rows: estimates, totals or coefficients."""

    width: int
    parts: Sequence[Part] = ()
    coefficients: Model | None = None
    column: int | None = None  # as in `Block`


@dataclass(frozen=True, eq=False)
class _Lot:
    """Channels on the same parts and models, whose loadings lie together so that a site takes them in at once."""

    models: Sequence[Model]
    places: Array  # (k,)
    columns: Array | None  # (k,)
    spans: Mapping[Part | Model, tuple[int, int]]  # each (k, width) matrix's start among the numbers, and that width

    def loading(self, numbers: Array) -> Loading:
        """Views of the numbers."""
        count = len(self.places)
        return {
            item: numbers[at : at + count * width].reshape(count, width) for item, (at, width) in self.spans.items()
        }


class Spread(Statistic):
    """The cross-products of the channels within each of `bundles`. Its numbers are Total's, then the loadings.

    A model for which `follows` is false is treated as known. The last number is 1 if each site is one unit.
    What the `spare` bundles add is the item JOINT. A `silent` site sends nothing, as no one else needs its part.
    """

    what = "cross-products of influence values, for standard errors"

    def __init__(
        self,
        study: Study,
        step: str,
        total: Total,
        bundles: Sequence[Sequence[Channel]],
        follows: Callable[[Model], bool],
        spare: Sequence[Sequence[Channel]] = (),
        silent: str | None = None,
    ) -> None:
        self._study, self.step, self._total, self._follows, self._bundles = study, step, total, follows, bundles
        self._spare, self._silent = spare, silent
        self.models: dict[Channel, list[Model]] = {}
        self.places: dict[Channel, Array] = {}
        self._lots: dict[Channel, tuple[_Lot, slice]] = {}  # with each channel's rows in its lot
        self.count, self.inputs = 0, total.inputs
        alike: dict[Hashable, list[Channel]] = {}
        for channel in dict.fromkeys(channel for bundle in bundles for channel in bundle):
            alike.setdefault((*channel.parts, channel.coefficients, channel.column is None), []).append(channel)
        for channels in alike.values():
            self._add_lot(channels)
        self._each_lot = list(dict.fromkeys(lot for lot, _ in self._lots.values()))
        self.inputs += 1

    def _add_lot(self, channels: Sequence[Channel]) -> None:
        first, layouts, widths = channels[0], self._total.layouts, [channel.width for channel in channels]
        own = [one for one in ancestors(filter(None, [first.coefficients])) if isinstance(one, Model)]
        models = own or models_of([layouts[part] for part in first.parts])
        sizes: dict[Part | Model, int] = {
            part: layouts[part].size if first.column is None else len(layouts[part].terms) for part in first.parts
        }
        sizes |= {model: model.slope_size for model in models if model.travels and self._follows(model)}
        spans = {}
        for item, size in sizes.items():
            spans[item], self.inputs = (self.inputs, size), self.inputs + sum(widths) * size
        columns = None if first.column is None else np.repeat([channel.column or 0 for channel in channels], widths)
        lot = _Lot(models, self.count + np.arange(sum(widths)), columns, spans)
        for channel, (start, end) in zip(channels, pairwise([0, *accumulate(widths)]), strict=True):
            self.models[channel], self.places[channel] = models, lot.places[start:end]
            self._lots[channel] = lot, slice(start, end)
        self.count += sum(widths)

    def places_of(self, channels: Sequence[Channel]) -> Array:
        return np.concatenate([np.empty(0, int), *(self.places[channel] for channel in channels)])

    def _within(self, bundles: Sequence[Sequence[Channel]]) -> Array:
        wanted = np.zeros((self.count, self.count), dtype=bool)
        for bundle in bundles:
            wanted[np.ix_(*[self.places_of(bundle)] * 2)] = True
        return wanted

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """The rows and columns of the cross-products that travel."""
        return np.nonzero(np.tril(self._within([*self._bundles, *self._spare])))

    @cached_property
    def _needed(self) -> Array:
        """True for each entry that is not spare."""
        return np.asarray(self._within(self._bundles)[self.entries])

    def _touching(self, channels: Sequence[Channel]) -> Array:
        touched = np.zeros(self.count, dtype=bool)
        touched[self.places_of(channels)] = True
        return np.asarray(touched[self.entries[0]] | touched[self.entries[1]])

    @cached_property
    def _parts(self) -> list[Part]:
        return list(dict.fromkeys(part for channel in self.places for part in channel.parts))

    @cached_property
    def sums(self) -> Sequence[Sum]:
        if not len(self.entries[0]):
            return []
        models = dict.fromkeys(model for models in self.models.values() for model in models)
        involved = set().union(*{part.sites for part in self._parts}, *{model.sites for model in models})
        sites = tuple(site for site in self._study.sites if site in involved and site != self._silent)
        # Each part and model declares its own tables over its own sites. What products add to those is in `traces`.
        whole = [part for part in self._parts if part.sites == sites and part.within is None]
        cells = union(self._total.layouts[part].cells for part in whole)
        size, novel = len(self.entries[0]), int((self._novel & (self._needed | (len(sites) >= CROWD))).sum())
        return [Sum("spread", size, sites, cells, novel=novel, loose=True, crosses=self._families(self._parts))]

    @cached_property
    def _novel(self) -> Array:
        """False for the product of two slices' numbers of rows. That is the rows in both, which `crosses` covers."""
        sizes = {one for one in self.places if all(self._total.layouts[part].is_size for part in one.parts)}
        return self._touching([one for one in self.places if one.coefficients or one not in sizes])

    @cached_property
    def traces(self) -> Sequence[Sum]:
        """A product with a term of fewer sites is, in part, a sum over those sites alone."""
        channels: dict[tuple[str, ...], list[Channel]] = {}
        for channel, models in self.models.items():
            for sites in {*(part.sites for part in channel.parts), *(model.sites for model in models)}:
                channels.setdefault(sites, []).append(channel)
        if not self.sums or self.sums[0].traceable:
            spare = int((~self._needed).sum())
            return [replace(one, size=spare, novel=None, item=JOINT) for one in self.sums if spare]
        traces, touched = [], {sites: self._touching(own) for sites, own in sorted(channels.items())}
        for sites, entries in touched.items():
            if sites != self.sums[0].sites:
                parts = [part for part in self._parts if part.sites == sites]
                cells = union(self._total.layouts[part].cells for part in parts if part.within is None)
                models = [
                    model for channel in channels[sites] for model in self.models[channel] if model.sites == sites
                ]
                items = [*(part.item for part in parts), *(model.item for model in models)]
                item = min(filter(None, items), key=lambda one: one.rank, default=None)
                # A product that each site of a pair pays for alone is not paid for again.
                alone = [touched.get((site,), np.zeros_like(entries)) for site in sites] if len(sites) == 2 else [False]
                new = entries & self._novel & ~np.all(alone, axis=0)
                needed, spare = int((new & self._needed).sum()), int((new & ~self._needed).sum())
                traces.append(
                    Sum("products", needed, sites, cells, item=item, loose=True, crosses=self._families(parts))
                )
                if spare and len(sites) < CROWD:
                    traces.append(replace(traces[-1], size=spare, item=JOINT))
        return traces

    def check(self, cohort: Cohort) -> None:
        check_design(cohort, self._study.sites[cohort.site].survey)

    def pack(self, fitted: Array, loadings: Mapping[Channel, Loading], by_site: bool = False) -> Array:
        numbers = np.concatenate([fitted, np.zeros(self.inputs - len(fitted) - 1), [by_site]])
        for channel, loading in loadings.items():
            lot, rows = self._lots[channel]
            for item, matrix in lot.loading(numbers).items():
                matrix[rows] = loading.get(item, 0.0)
        return numbers

    def load(self, influence: Influence, places: Array, numbers: Array, given: Numbers) -> None:
        """Add the loadings that a request holds for these quantities."""
        wanted = np.zeros(self.count, dtype=bool)
        wanted[places] = True
        for lot in self._each_lot:
            rows = np.flatnonzero(wanted[lot.places])
            loading = {item: one[rows] for item, one in lot.loading(numbers).items()} if len(rows) else {}
            # One that rests on a model without a fit has no loading.
            if any(one.any() for one in loading.values()):
                columns = None if lot.columns is None else lot.columns[rows]
                influence.add(lot.places[rows], loading, lot.models, partial(self._total.at_site, given), columns)

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        given, (rows, columns) = Numbers(local, self._total.fitted, numbers), self.entries
        influence = Influence(self._total.layouts, self._follows, given)
        self.load(influence, np.arange(self.count), numbers, given)
        products, errors = influence.products(self._study, rows, columns, bool(numbers[-1])), None
        if self._blurred.any():
            sd = np.sqrt(products[rows == columns])
            # As if a tenth of the rows had events, since those decide how well a variance is known.
            errors = self._blurred * sd[rows] * sd[columns] / np.sqrt(max(local.cohort.size / 10, 1))
        predicted = self._total.blurred.intersection(self._parts) <= self._total.predicted
        return {"spread": Summand(products, Evidence(errors=errors, predicted=predicted))}

    @cached_property
    def _blurred(self) -> Array:
        return self._touching([one for one in self.places if not self._total.blurred.isdisjoint(one.parts)])

    @cached_property
    def _positions(self) -> Array:
        positions = np.full((self.count, self.count), -1, dtype=np.int32)
        positions[self.entries] = positions[self.entries[::-1]] = np.arange(len(self.entries[0]))
        return positions

    def read(self, packed: Array, places: Array) -> Array:
        """The products among these quantities, with NaN where two channels share no bundle."""
        return np.asarray(np.append(packed, np.nan)[self._positions[np.ix_(places, places)]])

    def _families(self, parts: Sequence[Part]) -> frozenset[str]:
        return crossed_families(self._total.layouts[part] for part in parts)
