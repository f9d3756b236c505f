"""One site's rows' influence on many quantities, z_i = ∇f · (h_i + D I⁻¹ s_i), and the sums of its products."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimators.core.cohort import Array
from estimators.core.fitted import Numbers
from estimators.core.passes import mapped
from estimators.core.rows import Batch
from estimators.engine.parts import Layout, Part
from estimators.engine.survey import Pairs, SiteCrossProducts, cross_products
from estimators.engine.totals import Totals
from estimators.models.model import Model
from protocol.plan.study import Study

# For k quantities: (k, H) for each part, which is ∇f, and (k, P) for each model. For a shared model that is ∇f D I⁻¹.
# For one fitted in place it is ∇f D over the other sites' rows, as only its site has its information.
# A quantity that uses one column of its terms has one entry for each term, and (k, p) for a model of separate columns.
Loading = dict[Part | Model, Array]


class _Piece(NamedTuple):
    """What one part or model adds to the influence on some quantities."""

    places: Array
    matrix: Array
    picks: Array  # for each quantity, the one total or predictor that it takes, or −1 if it mixes all


class Influence:
    def __init__(self, layouts: Mapping[Part, Layout], follows: Callable[[Model], bool], given: Numbers) -> None:
        self._layouts, self._follows, self._given = layouts, follows, given
        self._pieces: dict[tuple[Part | Model, int | None], list[_Piece]] = {}

    def add(
        self,
        places: Array,
        loading: Loading,
        models: Sequence[Model],
        totals: Callable[[], Totals],
        columns: Array | None = None,
    ) -> None:
        """Complete a loading with what only this site knows. `totals` gives its own, which rest on `models`."""
        site = self._given.local.site
        here: Loading = {part: one for part, one in loading.items() if isinstance(part, Part) and site in part.members}
        models = [model for model in models if self._follows(model) and site in model.members]
        own: dict[Model, Array] = {}
        if any(model.owned_at(site) for model in models):
            for part in list(here):
                totals().through(part, here[part], own, columns)  # type: ignore[arg-type]
        for model in reversed(models):
            shared = loading.get(model)
            if model.owned_at(site) and (shared is not None or model in own):
                shared = np.zeros((len(places), model.size)) if shared is None else shared
                slopes = own.get(model, np.zeros((len(places), len(model.places))))
                here[model] = model.fitter.own_part(self._given).loading(shared, slopes)
            elif shared is not None:
                here[model] = shared if model.separate else model.spread(shared)
            if model in here and any(isinstance(up, Model) and up.owned_at(site) for up in model.upstream):
                totals().upstream_of(model, here[model], own)
        for item, matrix in here.items():
            if columns is None or (isinstance(item, Model) and not item.separate):
                self._keep(item, None, _Piece(places, matrix, np.full(len(places), -1)))
            elif isinstance(item, Model):
                self._keep(item, 0, _Piece(places, matrix, columns))
            else:
                for term, picks in enumerate(self._layouts[item].positions(columns).T):
                    self._keep(item, term, _Piece(places, matrix[:, term, None], picks))

    def _keep(self, item: Part | Model, term: int | None, piece: _Piece) -> None:
        if len(moved := np.flatnonzero(piece.matrix.any(axis=1))):
            self._pieces.setdefault((item, term), []).append(_Piece(*(one[moved] for one in piece)))

    def products(self, study: Study, rows: Array, columns: Array, as_one: bool = False) -> Array:
        """Σ z zᵀ for these pairs of quantities. Among many sites, the rows of one move only a few of them."""
        joined = [(*key, _Piece(*map(np.concatenate, zip(*own, strict=True)))) for key, own in self._pieces.items()]
        moves = np.zeros(
            1 + max([rows.max(initial=0), columns.max(initial=0), *(x.places.max() for *_, x in joined)]), bool
        )
        for *_, piece in joined:
            moves[piece.places] = True
        place, wanted = np.cumsum(moves) - 1, moves[rows] & moves[columns]
        pairs, local = Pairs(int(moves.sum()), place[rows[wanted]], place[columns[wanted]]), self._given.local
        survey = study.sites[local.site].survey
        products = SiteCrossProducts(pairs) if as_one else cross_products(pairs, local.cohort, survey)
        spans = [_span(place[piece.places]) for *_, piece in joined]

        def of_block(batch: Batch) -> Any:
            influence = np.zeros((pairs.size, batch.size))
            for (item, term, piece), span in zip(joined, spans, strict=True):
                influence[span] += self._added(item, term, piece, batch)
            return products.part(batch.cohort, influence)

        for part in mapped(self._given, of_block):
            products.add(part)
        found = np.zeros(len(rows))
        found[wanted] = products.total()
        return found

    def _added(self, item: Part | Model, term: int | None, piece: _Piece, batch: Batch) -> Array:
        if isinstance(item, Model):
            state = batch.state(item)
            if term is None:
                return np.asarray(state.scored(piece.matrix))
            return np.asarray((piece.matrix @ state.columns.T) * state.residuals().T[piece.picks])
        if (self, item) not in batch.cache:
            batch.cache[self, item] = self._layouts[item].values(batch)
        values: Array = batch.cache[self, item]
        return np.asarray(piece.matrix @ values if term is None else piece.matrix * values[piece.picks])


def _span(places: Array) -> Array | slice:
    """As a slice if they are evenly spaced, since numpy then adds to them in place."""
    step = places[1] - places[0] if len(places) > 1 else 1
    return slice(places[0], places[-1] + 1, step) if step > 0 and (np.diff(places) == step).all() else places
