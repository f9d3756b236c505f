"""One site's rows' influence on many quantities, z_i = ∇f · (h_i + D I⁻¹ s_i), and the sums of its products."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimators.core.cohort import Array
from estimators.core.dual import value_of
from estimators.core.fitted import Numbers
from estimators.core.passes import batches, mapped, totalled
from estimators.core.products import summed, summed_triples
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


_Runs = list[tuple[slice, Array | slice]]  # some of a piece's quantities, and their places
_MANY_ROWS, _MOST_RUNS = 1000, 8


class _Piece(NamedTuple):
    """What one part or model adds to the influence on some quantities."""

    item: Part | Model
    term: int | None  # None if the matrix mixes all of the item's totals or scores
    places: Array
    matrix: Array
    picks: Array  # otherwise, the one total or predictor that each quantity takes

    def picked(self, rows: Array) -> "_Piece":
        return _Piece(self.item, self.term, self.places[rows], self.matrix[rows], self.picks[rows])

    def has_rows_in(self, batch: Batch) -> bool:
        return not isinstance(self.item, Model) or self.item.arm not in batch.lacks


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
                self._keep(_Piece(item, None, places, matrix, places))
            elif isinstance(item, Model):
                self._keep(_Piece(item, 0, places, matrix, columns))
            else:
                for term, picks in enumerate(self._layouts[item].positions(columns).T):
                    self._keep(_Piece(item, term, places, matrix[:, term, None], picks))

    def _keep(self, piece: _Piece) -> None:
        moved = np.flatnonzero(piece.matrix.any(axis=1))
        if len(moved):
            self._pieces.setdefault(piece[:2], []).append(
                piece if len(moved) == len(piece.places) else piece.picked(moved)
            )

    def _joined(self) -> list[_Piece]:
        def joined(pieces: list[_Piece]) -> _Piece:
            arrays = (np.concatenate(one) for one in list(zip(*pieces, strict=True))[2:])
            return pieces[0] if len(pieces) == 1 else _Piece(*pieces[0][:2], *arrays)

        return list(map(joined, self._pieces.values()))

    def _breadth(self, pieces: Sequence[_Piece], count: int) -> int:
        return max([count, *(self._layouts[one.item].size for one in pieces if isinstance(one.item, Part))])

    def _values(self, batch: Batch, pieces: Sequence[tuple[_Piece, _Runs]], count: int) -> Array:
        """(count, n)"""
        influence = np.zeros((count, batch.size))
        for piece, runs in pieces:
            if piece.has_rows_in(batch):
                added = self._added(piece, batch)
                for own, span in runs:
                    influence[span] += added[own]
        return influence

    def _added(self, piece: _Piece, batch: Batch) -> Array:
        item, matrix = piece.item, piece.matrix
        if isinstance(item, Model):
            state = batch.state(item)
            if piece.term is None:
                return np.asarray(state.scored(matrix))
            return np.asarray((matrix @ state.columns.T) * state.residuals().T[piece.picks])
        if (self, item) not in batch.cache:
            batch.cache[self, item] = self._layouts[item].values(batch)
        values: Array = batch.cache[self, item]
        return np.asarray(matrix @ values if piece.term is None else matrix * values[piece.picks])

    def products(self, study: Study, rows: Array, columns: Array, as_one: bool = False) -> Array:
        """Σ z zᵀ for these pairs of quantities. Among many sites, the rows of one move only a few of them."""
        pieces, local = self._joined(), self._given.local
        moves = _moving(pieces, rows, columns)
        place, wanted = np.cumsum(moves) - 1, moves[rows] & moves[columns]
        pairs = Pairs(int(moves.sum()), place[rows[wanted]], place[columns[wanted]])
        survey = study.sites[local.site].survey
        products = SiteCrossProducts(pairs) if as_one else cross_products(pairs, local.cohort, survey)
        placed = [(piece, _runs(place[piece.places], local.cohort.size)) for piece in pieces]

        def of_batch(batch: Batch) -> Any:
            return products.part(batch.cohort, self._values(batch, placed, pairs.size))

        # A survey's clusters are added up in turn, and batches that ran ahead would only fill the memory.
        breadth = self._breadth(pieces, pairs.size)
        for part in map(of_batch, batches(self._given)) if survey else mapped(self._given, of_batch, breadth=breadth):
            products.add(part)
        found = np.zeros(len(rows))
        found[wanted] = products.total()
        return found

    def products_with(self, study: Study, first: int, count: int, others: Array) -> Array:
        """(count, others): Σ z zᵀ between the quantities from `first` on, which are the last, and these."""
        own, local = first + np.arange(count), self._given.local
        if study.sites[local.site].survey:
            return self.products(study, np.repeat(own, len(others)), np.tile(others, count)).reshape(count, len(others))
        formed, waiting = list[_Piece](), list[_Piece]()
        for piece in self._joined():
            # Where a model moves more others than there are of these, its loadings wait until the sums are taken.
            waits = (piece.places < first) & (isinstance(piece.item, Model) and piece.term is None)
            waits &= waits.sum() > count
            formed += [piece.picked(np.flatnonzero(~waits))] * (not waits.all())
            waiting += [piece.picked(np.flatnonzero(waits))] * bool(waits.any())
        moves = _moving(formed, own)
        moves[own] = True
        place, size = np.cumsum(moves) - 1, int(moves.sum())
        placed = [(piece, _runs(place[piece.places], local.cohort.size)) for piece in formed]

        def of_batch(batch: Batch) -> list[Any]:
            values = self._values(batch, placed, size).T
            mine = values[:, size - count :]
            return [summed(mine, values), *(_met(piece, mine, batch) for piece in waiting)]

        found = np.zeros((count, first + count))
        found[:, moves], *later = totalled(self._given, of_batch, breadth=self._breadth(formed, size))
        for piece, met in zip(waiting, later, strict=True):
            found[:, piece.places] += met
        return found[:, others]


def _moving(pieces: Sequence[_Piece], *wanted: Array) -> Array:
    """True for each quantity that the pieces move, up to the last that is wanted."""
    moves = np.zeros(1 + max(one.max(initial=-1) for one in (*wanted, *(x.places for x in pieces))), dtype=bool)
    for piece in pieces:
        moves[piece.places] = True
    return moves


def _met(piece: _Piece, influence: Array, batch: Batch) -> Array | float:
    """(k, quantities): the sums of (n, k) values times what a model's piece adds."""
    if not piece.has_rows_in(batch):
        return 0.0
    state = batch.state(piece.item)  # type: ignore[arg-type]
    scores = summed_triples(influence, value_of(state.residuals()), state.columns)
    return np.asarray(scores.reshape(influence.shape[1], -1) @ piece.matrix.T)


def _runs(places: Array, rows: int) -> _Runs:
    """As a few evenly spaced slices, to which numpy adds in place. That pays only on many rows."""
    runs: _Runs = []
    start, steps = 0, np.diff(places).tolist()
    while start < len(places) and rows > _MANY_ROWS and len(runs) < _MOST_RUNS:
        end, step = start + 1, max(steps[start] if start < len(steps) else 1, 1)
        while end < len(places) and steps[end - 1] == step:
            end += 1
        runs.append((slice(start, end), slice(places[start], places[end - 1] + 1, step)))
        start = end
    return runs + [(slice(start, None), places[start:])] * (start < len(places))
