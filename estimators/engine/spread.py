"""The Spread step: the meat of the sandwich variance of stacked estimating equations.

Row i's influence on some quantities is z_i = ∇f · (h_i + D I⁻¹ s_i), with h its terms and s its scores. Only
Σ z_i z_iᵀ leaves a site. The scores' own cross-products with the terms never travel.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.core.cells import union
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Evidence, Summand
from estimators.core.fitted import Numbers, ancestors
from estimators.core.items import JOINT, Feature
from estimators.core.local import Local
from estimators.core.passes import batches
from estimators.core.rows import Batch
from estimators.core.statistic import Statistic, Sum
from estimators.engine.parts import Layout, Part, crossed_families
from estimators.engine.survey import SiteCrossProducts, cross_products
from estimators.engine.totals import Total, Totals, models_of
from estimators.models.model import Model
from protocol.plan.study import Study
from protocol.roster import CROWD

# For k quantities: (k, H) for each part, which is ∇f, and (k, P) for each model. For a shared model that is ∇f D I⁻¹.
# For one fitted in place it is ∇f D over the other sites' rows, as only its site has its information.
Loading = dict[Part | Model, Array]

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


class Influence:
    """One site's rows' influence on k quantities, from the loadings of stretches of them."""

    def __init__(self, layouts: Mapping[Part, Layout], follows: Callable[[Model], bool], given: Numbers) -> None:
        self._layouts, self._follows, self._given = layouts, follows, given
        self._pieces: dict[Part | Model, list[tuple[Array, Array]]] = {}

    def add(self, start: int, loading: Loading, models: Sequence[Model], totals: Totals) -> None:
        """Complete a loading with what only this site knows. `totals` are its own, and rest on `models`."""
        site = self._given.local.site
        here: Loading = {part: one for part, one in loading.items() if isinstance(part, Part) and site in part.sites}
        models = [model for model in models if self._follows(model) and site in model.sites]
        own: dict[Model, Array] = {}
        for part in list(here) if any(model.owned_at(site) for model in models) else ():
            totals.through(part, here[part], own)  # type: ignore[arg-type]
        for model in reversed(models):
            shared = loading.get(model)
            if model.owned_at(site) and (shared is not None or model in own):
                rows = len(own[model] if shared is None else shared)
                shared = np.zeros((rows, model.size)) if shared is None else shared
                slopes = own.get(model, np.zeros((rows, len(model.places))))
                here[model] = model.fitter.own_part(self._given).loading(shared, slopes)
            elif shared is not None:
                here[model] = model.spread(shared)
            if model in here:
                totals.upstream_of(model, here[model], own)
        for item, matrix in here.items():
            if len(moved := np.flatnonzero(matrix.any(axis=1))):
                self._pieces.setdefault(item, []).append((start + moved, matrix[moved]))

    def products(self, study: Study, as_one: bool = False) -> tuple[Array, Array]:
        """The quantities that this site's rows move, which among many sites are few, and Σ z zᵀ for those."""
        joined = {item: tuple(map(np.concatenate, zip(*two, strict=True))) for item, two in self._pieces.items()}
        moving = np.unique(np.concatenate([np.empty(0, int), *(places for places, _ in joined.values())]))
        local = self._given.local
        survey = study.sites[local.site].survey
        products = SiteCrossProducts(len(moving)) if as_one else cross_products(len(moving), local.cohort, survey)
        for batch in batches(self._given):
            influence = np.zeros((len(moving), batch.size))
            for item, (places, matrix) in joined.items():
                influence[moving.searchsorted(places)] += matrix @ self._row_values(item, batch)
            products.add(batch.cohort, influence)
        return moving, products.total()

    def _row_values(self, item: Part | Model, batch: Batch) -> Array:
        return batch.state(item).scores().T if isinstance(item, Model) else self._layouts[item].values(batch)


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
        self._pieces: dict[Channel, list[tuple[Part | Model, int, int]]] = {}
        self.count, self.inputs = 0, total.inputs
        for channel in dict.fromkeys(channel for bundle in bundles for channel in bundle):
            own = [one for one in ancestors(filter(None, [channel.coefficients])) if isinstance(one, Model)]
            self.models[channel] = own or models_of([total.layouts[part] for part in channel.parts])
            self.places[channel], self.count = self.count + np.arange(channel.width), self.count + channel.width
            self._pieces[channel] = []
            for item, width in self._widths(channel):
                self._pieces[channel].append((item, self.inputs, width))
                self.inputs += channel.width * width
        self.inputs += 1

    def _widths(self, channel: Channel) -> Iterator[tuple[Part | Model, int]]:
        yield from ((part, self._total.layouts[part].size) for part in dict.fromkeys(channel.parts))
        yield from ((model, model.size) for model in self.models[channel] if model.travels and self._follows(model))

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
        touched = np.isin(np.arange(self.count), self.places_of(channels))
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
        sizes = [one for one in self.places if all(self._total.layouts[part].is_size for part in one.parts)]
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
        cross_products(0, cohort, self._study.sites[cohort.site].survey)

    def pack(self, fitted: Array, loadings: Mapping[Channel, Loading], by_site: bool = False) -> Array:
        numbers = np.concatenate([fitted, np.zeros(self.inputs - len(fitted) - 1), [by_site]])
        for channel, loading in loadings.items():
            for item, start, width in self._pieces[channel]:
                if item in loading:
                    numbers[start : start + channel.width * width] = loading[item].ravel()
        return numbers

    def load(self, influence: Influence, channels: Sequence[Channel], numbers: Array, given: Numbers) -> None:
        """Add the loadings that a request holds for these channels."""
        totals = self._total.at_site(given) if any(channel.parts for channel in channels) else Totals({})
        for channel in channels:
            loading = {
                item: numbers[start : start + channel.width * width].reshape(channel.width, width)
                for item, start, width in self._pieces[channel]
            }
            # One that rests on a model without a fit has no loading.
            if any(one.any() for one in loading.values()):
                influence.add(self.places[channel][0], loading, self.models[channel], totals)

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        given = Numbers(local, self._total.fitted, numbers)
        influence = Influence(self._total.layouts, self._follows, given)
        self.load(influence, list(self.places), numbers, given)
        moving, products = influence.products(self._study, bool(numbers[-1]))
        place = np.full(self.count, -1)
        place[moving] = np.arange(len(moving))
        products, (rows, columns) = np.pad(products, (0, 1)), (place[one] for one in self.entries)
        errors = None
        if blurred := [one for one in self.places if not self._total.blurred.isdisjoint(one.parts)]:
            sd = np.sqrt(np.diag(products))
            # As if a tenth of the rows had events, since those decide how well a variance is known.
            errors = self._touching(blurred) * sd[rows] * sd[columns] / np.sqrt(max(local.cohort.size / 10, 1))
        predicted = self._total.blurred.intersection(self._parts) <= self._total.predicted
        return {"spread": Summand(products[rows, columns], Evidence(errors=errors, predicted=predicted))}

    def read(self, packed: Array) -> Array:
        """(C, C), with NaN where two channels share no bundle."""
        products = np.full((self.count, self.count), np.nan)
        products[self.entries] = products[self.entries[::-1]] = packed
        return products

    def _families(self, parts: Sequence[Part]) -> frozenset[str]:
        return crossed_families(self._total.layouts[part] for part in parts)
