"""The empirical sandwich variance of M-estimation, exact although each site finishes its own estimates.

An estimate that a site finishes has influence z_i + L c_i. Here z is from the site's own terms and coefficients, and
is zero elsewhere. The channels c are the influence on the shared coefficients and on the crowd totals that it uses,
and L its slopes in those. With the crowd total B = Σ c cᵀ, and M = Σ z cᵀ over the site's own rows,

    variance = Σ z zᵀ + M Lᵀ + L Mᵀ + L B Lᵀ.

Two sites' estimates have the covariance L₁ B L₂ᵀ + M₁ L₂ᵀ + L₁ M₂ᵀ, so that needs both to release L and M.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import union
from estimators.core.cohort import Array
from estimators.core.evidence import Summand
from estimators.core.findings import Note
from estimators.core.fitted import Numbers
from estimators.core.items import BETWEEN, JOINT, Feature
from estimators.core.statistic import Sum
from estimators.core.tasks import Ask, Job, Task
from estimators.engine.blocks import Block, Means
from estimators.engine.influence import Influence, Loading
from estimators.engine.parts import Part
from estimators.engine.spread import CROSSINGS, Channel, Spread
from estimators.engine.totals import Total, Totals, models_of, sent_slopes
from estimators.engine.variance import Own, Places, Shared, Variance
from estimators.models.information import Information, undetermined
from estimators.models.model import Model
from estimators.models.scope import Scope
from protocol.plan.options.base import ModelOptions
from protocol.roster import CROWD

_ACROSS = Feature(
    "covariances",
    0,
    "So few patients cannot bear the covariances between estimators, subgroups or grid points. Any bands are wider.",
    economy=True,
)
# Every site would send the products of this many quantities, which take 16 MB.
_MOST_COMMON = 1400
_TOO_MANY = (
    "The covariances between so many sites' estimates would need very large messages, and are left out. Any bands are "
    "wider, and tests that need those covariances are missing."
)


def _check_column(block: Block, total: Total) -> None:
    """Slopes in a model of separate predictors do not say which one they are in. The block's column does."""
    for part in block.parts:
        for term in total.layouts[part].terms.values():
            named = block.column is not None and term.predictor in (block.column, *[None] * (part in block.sent_parts))
            if not named and any(model.separate for model in term.models):
                raise ValueError("a block that rests on a model of separate predictors must name its column")


def _family(block: Block) -> str | None:
    within = block.within or next((part.within for part in block.parts if part.within), None)
    return within.family if within else None


class Sandwich(Variance):
    def __init__(self, scope: Scope, options: ModelOptions, tag: str, total: Total, places: Places) -> None:
        self._scope, self._options, self._total, self._places = scope, options, total, places
        for block in places:
            _check_column(block, total)
        central = (block for block in places if block.home is None)
        self._central = {block: Channel(len(block.labels), block.parts, column=block.column) for block in central}
        self._coefficients: dict[tuple[Model, int | None], Channel] = {}
        self._totals: dict[tuple[Part, int | None, frozenset[Hashable]], tuple[Channel, Array]] = {}
        self._uses = {block: self._channels_of(block) for block in places if block.home is not None}
        self._homes: dict[str, list[Block]] = {}
        for block in self._uses:
            self._homes.setdefault(str(block.home), []).append(block)
        self._own = {site: _distinct([self._uses[b] for b in blocks]) for site, blocks in self._homes.items()}
        self._apart = len(set(map(_family, places)) - {None}) > 1 and not scope.keeps(CROSSINGS)
        keyed = self._apart or len({block.bundle for block in places}) > 1
        self.is_joint = not keyed or (
            not self._apart and scope.keeps(_ACROSS) and all(scope.grants(x, (x,), JOINT) for x in self._traced())
        )
        several = self.is_joint and len(self._homes) + bool(self._central) > 1
        items = {site: blocks[0].between for site, blocks in self._homes.items() if several}
        self._sharing = {site: item for site, item in items.items() if item and scope.grants(site, (site,), item)}
        self._common = _distinct([self._own[site] for site in self._sharing])
        if sum(channel.width for channel in self._common) > _MOST_COMMON:
            self._sharing, self._common = {}, []
            scope.remarks.notes.append(Note("info", _TOO_MANY))
        if self._sharing:
            self._common += [channel for block, channel in self._central.items() if self._may_share(block)]
        whole = [list(self._central.values()), self._common, *{tuple(one): one for one in self._own.values()}.values()]
        bundles, spare = (self._bundles(), whole * self.is_joint) if keyed else (whole, [])
        # A home that is the only one to need B, beside just one other site, adds its own part of it itself.
        pair = len(self._homes) == 1 and not self._central and len(set().union(*map(self._rests_on, places))) < CROWD
        self._silent = next(iter(self._homes)) if pair else None
        step = scope.step(f"spread{tag}")
        spread = Spread(scope.study, step, total, bundles, self.follows, spare, self._silent)
        self._spread = scope.add(spread)
        self._sizes = [
            self._spread.inputs,
            len(self._spread.entries[0]),
            1,
            *(one.width**2 for one in self._coefficients.values()),
        ]
        self.inputs = sum(self._sizes)

    def _traced(self) -> set[str]:
        """The sites to which some products can be traced."""
        return {site for part in self._total.layouts if len(part.sites) < CROWD for site in part.sites}

    def _bundles(self) -> list[list[Channel]]:
        bundles: dict[Hashable, list[list[Channel]]] = {}
        for block in self._places:
            own = [self._central[block]] if block.home is None else self._uses[block]
            bundles.setdefault((block.home, block.bundle, self._apart and _family(block)), []).append(own)
        return list(map(_distinct, bundles.values()))

    def _may_share(self, block: Block) -> bool:
        """Products with every other site's channels are many numbers, which a few small sites' rows cannot bear."""
        roster = self._scope.roster
        pooled = (part.sites for part in block.parts if part.item)
        return all(roster.grants(site, (site,), BETWEEN.name) for sites in pooled for site in sites)

    def follows(self, model: Model) -> bool:
        """Whether the variance allows for the model having been fitted."""
        return self._options.variance != "influence" or model.role in self._options.first_order_roles

    def _channels_of(self, block: Block) -> list[Channel]:
        channels = []
        for part in block.sent_parts:
            named = self._total.layouts[part].terms
            terms = [term for name, term in named.items() if term.varies and name not in block.unused]
            columns = [range(t.width) if block.column is None or t.width == 1 else [block.column] for t in terms]
            positions = np.array([t.start + c for t, own in zip(terms, columns, strict=True) for c in own], dtype=int)
            key = part, block.column, block.unused
            channels.append(
                self._totals.setdefault(key, (Channel(len(positions), [part], column=block.column), positions))[0]
            )
        channels += [self._moved_by(model, block) for model in self._shared_models(block)]
        return [channel for channel in channels if channel.width]

    def _moved_by(self, model: Model, block: Block) -> Channel:
        """The coefficients of a model that a block rests on."""
        column = block.column if model.separate else None
        return self._coefficients.setdefault((model, column), Channel(model.slope_size, (), model, column))

    def _shared_models(self, block: Block) -> list[Model]:
        """Those whose travelling coefficients move the totals that stay at the block's home."""
        terms = ((part, term) for part in block.own_parts for term in self._total.layouts[part].terms.values())
        models = (model for part, term in terms for model in term.models if part.sends_slopes_of(model))
        return [model for model in dict.fromkeys(models) if self.follows(model) and model.size]

    def beside_totals(self, models: Sequence[Model]) -> list[Job[Any]]:
        return [model.fitter.informed for model in models if not model.in_place]

    def _information(self, model: Model, column: int | None) -> Information | None:
        fit = None if model.in_place else model.fitter.informed.result
        return fit.information.of_predictor(column) if fit else None

    def _project(self, channel: Channel, loading: Loading, totals: Totals) -> tuple[Loading, list[Model]]:
        """With D I⁻¹ for each model, given the slopes in the totals and coefficients. Then the models in doubt."""
        slopes: dict[Model, Array] = {item: one for item, one in loading.items() if isinstance(item, Model)}
        doubtful, columns = [], None if channel.column is None else np.full(channel.width, channel.column)
        loading = dict(loading)
        for part in dict.fromkeys(channel.parts):
            if columns is not None:
                whole, loading[part] = loading[part], loading[part][:, totals.layouts[part].positions(columns)[0]]
                if np.count_nonzero(whole) > np.count_nonzero(loading[part]):
                    raise ValueError("a block uses a column of a part that it did not declare")
            totals.through(part, loading[part], slopes, columns)
        for model in reversed(self._spread.models[channel]):
            if model in slopes and (information := self._information(model, channel.column)) is not None:
                doubtful += [model] * undetermined(slopes[model], information.aliases)
                slopes[model] = information.solve(slopes[model])
                if self.follows(model):
                    totals.upstream_of(model, slopes[model], slopes)
        return {**loading, **slopes}, doubtful  # type: ignore[dict-item]

    def _unit(self) -> float:
        """Influence values are scaled to a size that the ring resolves well, whatever the outcome's units."""
        return float(1 / self._scope.scales.result.get(self._scope.outcome.column, (0.0, 1.0))[1])

    def _scale(self, unit: float) -> Array:
        factors, powers = self._scales
        return np.asarray(factors * unit**powers)

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """Each quantity's factor, and the power of the unit in it."""
        factors, powers = np.full(self._spread.count, 1024.0), np.ones(self._spread.count)
        for channel, _ in self._totals.values():
            factors[self._spread.places.get(channel, [])] = 1
        for (model, _), channel in self._coefficients.items():
            powers[self._spread.places[channel]] = model.linear
        return factors, powers

    def run(self, fitted: Array, totals: Totals, means: Means, blocks: Sequence[Block]) -> Task[Shared]:
        spread, unit = self._spread, self._unit()
        wanted: dict[Channel, Loading] = {}
        for block, found in means.items():
            wanted[self._central[block]] = dict(block.gradients(found, totals).items())
        for (part, *_), (channel, positions) in self._totals.items():
            if not np.isnan(totals.values[part]).any():
                wanted[channel] = {part: (positions[:, None] == np.arange(totals.layouts[part].size)).astype(float)}
        wanted |= {channel: {model: np.eye(channel.width)} for (model, _), channel in self._coefficients.items()}
        used = _distinct([self._uses.get(block) or [self._central.get(block)] for block in blocks])  # type: ignore[list-item]
        scale, loadings, doubts = self._scale(unit), {}, {}
        for channel in (one for one in used if one in wanted and one.width):
            loading, doubts[channel] = self._project(channel, wanted[channel], totals)
            loadings[channel] = {item: one * scale[spread.places[channel], None] for item, one in loading.items()}
        numbers = spread.pack(fitted, loadings, self._scope.sites_are_units())
        [sums] = yield [Ask(spread, numbers)]
        packed = sums.get("spread", np.empty(0))
        doubtful: dict[Model, list[Block]] = {}
        for block, channel in self._central.items():
            for model in doubts.get(channel, ()):
                doubtful.setdefault(model, []).append(block)
        informations = ((channel.width, self._information(*key)) for key, channel in self._coefficients.items())
        aliases = [np.zeros(size**2) if one is None else one.aliases.ravel() for size, one in informations]
        central = spread.places_of(list(self._central.values()))
        covariance = self._products(packed, unit, central)
        return Shared(covariance, np.concatenate([numbers, packed, [unit], *aliases]), doubtful)

    def _products(self, packed: Array, unit: float, places: Array) -> Array:
        scale = self._scale(unit)[places]
        return np.asarray(self._spread.read(packed, places) / np.outer(scale, scale))

    def _between_entries(self, site: str) -> tuple[Array, Array]:
        """(k, C) True for the entries of L that can differ from zero, and (C,) for the columns of M that are wanted."""
        blocks, common = self._homes[site], self._common_places
        uses = np.zeros((len(blocks), self._spread.count), dtype=bool)
        for row, block in zip(uses, blocks, strict=True):
            row[self._spread.places_of(self._uses[block])] = True
        return uses[:, common].repeat([len(block.labels) for block in blocks], axis=0), common

    @cached_property
    def _common_places(self) -> Array:
        return self._spread.places_of(self._common)

    def between_sum(self, site: str, label: str) -> Sum | None:
        if site not in self._sharing or not self._common or len(self._homes) + bool(self._central) < 2:
            return None
        loaded, _ = self._between_entries(site)
        study, layouts = self._scope.study, [self._total.layouts[p] for b in self._homes[site] for p in b.own_parts]
        cells = union(one.sloped_cells for one in layouts if one.part.within is None)
        cells = cells.by(study.treatment.column, self._scope.outcome.column)
        return Sum(label, int(loaded.sum()) + loaded.size, (site,), cells, item=self._sharing[site], fragile=True)

    def at_site(self, numbers: Array, given: Numbers, totals: Totals, means: Means) -> Own:
        site, spread = given.local.site, self._spread
        loadings, packed, (unit,), *aliases = np.split(numbers, np.cumsum(self._sizes)[:-1])
        alias_of = dict(zip(self._coefficients.values(), aliases, strict=True))
        used = self._common_places if site in self._sharing else spread.places_of(self._own[site])
        influence = Influence(self._total.layouts, self.follows, given)
        spread.load(influence, used, loadings, given)
        count = sum(len(block.labels) for block in self._homes[site])
        slopes, apart, remarks, start = np.zeros((count, spread.count)), np.zeros(count, dtype=bool), {}, 0
        for block in self._homes[site]:
            rows, start = slice(start, start + len(block.labels)), start + len(block.labels)
            if not means[block]:
                continue
            gradients, pulled = block.gradients(means[block], totals), dict[Model, Array]()
            layouts = [self._total.layouts[part] for part in block.own_parts]
            own: Loading = {part: gradients[part] for part in block.own_parts}
            influence.add(spread.count + np.arange(count)[rows], own, models_of(layouts), lambda: totals)
            for part in block.sent_parts:
                channel, positions = self._totals[part, block.column, block.unused]
                if np.delete(gradients[part], positions, axis=1).any():
                    raise ValueError("a block uses a column of a part that it did not declare")
                slopes[rows, spread.places.get(channel, [])] = gradients[part][:, positions]
            for part in block.own_parts:
                totals.through(part, gradients[part], pulled)
            doubts = []
            for model in self._shared_models(block):
                channel = self._moved_by(model, block)
                slopes[rows, spread.places[channel]] = sent = sent_slopes(model, pulled[model], given)
                alias = alias_of[channel].reshape(channel.width, -1)
                doubts.append(undetermined(sent, alias, np.abs(pulled[model]).max()))
            remarks[block], apart[rows] = float(any(doubts)), block.apart
        every, scale = np.concatenate([used, spread.count + np.arange(count)]), self._scale(unit)[used]
        found = influence.products_with(self._scope.study, spread.count, count, every)
        meets, slopes = found[:, : len(used)] / scale * ~apart[:, None], slopes[:, used]
        mixed = meets @ slopes.T
        # Products that did not travel bear only on covariances that the site then does not release.
        shared = np.nan_to_num(self._products(packed, unit, used))
        if site == self._silent:
            unsent = influence.products(self._scope.study, np.repeat(used, len(used)), np.tile(used, len(used)))
            shared = shared + unsent.reshape(shared.shape) / np.outer(scale, scale)
        covariance = found[:, len(used) :] + mixed + mixed.T + slopes @ shared @ slopes.T
        if site not in self._sharing:
            return Own(covariance, remarks)
        return Own(
            covariance, remarks, Summand(np.concatenate([slopes[self._between_entries(site)[0]], meets.ravel()]))
        )

    def finish(
        self, shared: Shared, between: Mapping[str, Array], remarks: Mapping[Block, float], covariance: Array
    ) -> None:
        for block in (block for block, doubt in remarks.items() if doubt):
            for model in self._shared_models(block):
                shared.doubtful.setdefault(model, []).append(block)
        known = np.full_like(covariance, np.nan)
        _, packed, (unit,), *_ = np.split(shared.numbers, np.cumsum(self._sizes)[:-1])
        common = self._common_places
        slopes, meets = np.full((2, len(covariance), len(common)), np.nan)
        for block, channel in self._central.items():
            if channel in self._common:
                slopes[self._places[block]], meets[self._places[block]] = (
                    self._spread.places[channel][:, None] == common,
                    0,
                )
        for site, values in between.items():
            loaded, rows = self._between_entries(site)[0], np.concatenate([self._places[b] for b in self._homes[site]])
            own = np.zeros(loaded.shape)
            own[loaded] = values[: loaded.sum()]
            slopes[rows], meets[rows] = own, values[loaded.sum() :].reshape(loaded.shape)
        if len(common) and between:
            mixed = meets @ slopes.T
            known = slopes @ self._products(packed, unit, common) @ slopes.T + mixed + mixed.T
        # Estimates that rest on different sites' rows alone are independent.
        rosters = {block: self._rests_on(block) for block in self._places}
        alone = np.full(len(covariance), -1)
        number = {sites: n for n, sites in enumerate(dict.fromkeys(rosters.values()))}
        for block, sites in rosters.items():
            alone[self._places[block]] = number[sites]
        members = np.array([[site in sites for site in self._scope.study.sites] for sites in number], dtype=np.float32)
        known[(members @ members.T == 0)[np.ix_(alone, alone)]] = 0.0
        homes = np.zeros(len(covariance), dtype=int)
        for code, blocks in enumerate(self._homes.values(), start=1):
            homes[np.concatenate([self._places[block] for block in blocks])] = code
        np.copyto(covariance, known, where=homes[:, None] != homes)

    def _rests_on(self, block: Block) -> frozenset[str]:
        models = models_of([self._total.layouts[part] for part in block.parts])
        rosters = {
            *(part.sites for part in block.parts),
            *(one.sites for one in models if self.follows(one) and one.size),
        }
        return frozenset[str]().union(*rosters)


def _distinct(lists: Sequence[Sequence[Channel]]) -> list[Channel]:
    return list(dict.fromkeys(channel for one in lists for channel in one))
