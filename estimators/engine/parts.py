"""Row terms. A method writes them like its formula; a dry run on no rows finds what they are and what they rest on."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from estimators.core.cells import Cells, Crossing, Slice, margins, table, union
from estimators.core.cohort import Array, Cohort
from estimators.core.dual import Dual, as_dual, value_of
from estimators.core.evidence import Evidence, Load
from estimators.core.fitted import Fitted, Numbers
from estimators.core.items import Item
from estimators.core.local import Local
from estimators.core.outcome import Outcome
from estimators.core.rows import ARM, Batch, Predictor, Rows
from estimators.engine.terms import Count, Term, Terms
from estimators.models.model import Model
from protocol.plan.study import Study
from protocol.roster import CROWD


@dataclass(frozen=True, eq=False)
class Part:
    """Row terms h_i that are totalled over the same sites: T = Σ h_i.

    The engine multiplies every term by the indicator of `within`, and works out which tables of counts the totals rest
    on from what the terms read. `cells` adds any that follow only from many parts together. `groups` gives each row a
    code, or −1, that depends on fitted numbers; the totals are then taken to give `table` within each code.
    """

    sites: tuple[str, ...]
    terms: Callable[[Rows], Terms]
    within: Slice | None = None
    cells: Cells | None = None
    _: KW_ONLY
    item: Item | None = None  # as in `Sum`
    groups: Callable[[Rows], Array] | None = None
    table: Crossing = frozenset()
    blurred: bool = (
        False  # whether it weights each site's counts by known numbers, so that exact totals could be searched
    )

    @cached_property
    def members(self) -> frozenset[str]:
        return frozenset(self.sites)

    def sends_slopes_of(self, model: Model) -> bool:
        """Slopes in a model stay with the model, where one site fits it and has all these rows too."""
        return not (model.in_place and self.sites == model.sites)


class TermLayout(NamedTuple):
    start: int
    width: int
    models: tuple[Model, ...]
    varies: bool
    is_count: bool
    is_whole: bool  # a count, or a total over counted rows of something that no model gives
    predictor: int | None = None  # the one that it rests on in a model of separate ones, unless each column has its own


@dataclass(frozen=True, eq=False)
class Layout:
    """What the dry run of a part found."""

    part: Part
    terms: dict[Hashable, TermLayout]
    size: int  # how many totals
    reads: frozenset[Hashable]
    fitted: tuple[Fitted, ...]
    cells: Cells  # that the totals rest on
    sloped_cells: Cells  # that they and their slopes do

    @property
    def is_size(self) -> bool:
        """Whether its totals are only the number of its rows."""
        return not self.reads and all(term.is_count for term in self.terms.values())

    @cached_property
    def _strides(self) -> Array:
        return np.array([(term.start, term.width > 1) for term in self.terms.values()]).T

    def positions(self, columns: Array) -> Array:
        """(k, terms): where each of these columns is among the totals. A term of one column serves for all."""
        starts, wide = self._strides
        return np.asarray(starts + wide * columns[:, None])

    def evaluate(self, batch: Batch) -> Terms:
        terms = self.part.terms(batch.rows(self.reads))
        if len(terms) < len(self.terms):
            zeros = {name: np.broadcast_to(0.0, (batch.size, one.width)) for name, one in self.terms.items()}
            terms = {name: terms.get(name) or Term(zero) for name, zero in zeros.items()}
        if self.part.within is None:
            return terms
        inside = Count(batch.inside(self.part.within))
        return {name: term.under(inside) for name, term in terms.items()}

    def values(self, batch: Batch) -> Array:
        """(H, n)"""
        return np.concatenate([value_of(term.value).T for term in self.evaluate(batch).values()])


def crossed_families(layouts: Iterable[Layout]) -> frozenset[str]:
    """As `Sum.crosses`, for products of these parts. The sizes of nested slices have no products but themselves."""
    sliced = [(one, one.part.within) for one in layouts if one.part.within]
    cuts = sorted({within.variables for _, within in sliced}, key=len)
    if all(one.is_size for one, _ in sliced) and all(wide < narrow for wide, narrow in pairwise(cuts)):
        return frozenset()
    return frozenset(within.family for _, within in sliced)


@dataclass
class Tracker:
    """Gathers the evidence on one part's totals, a block of rows at a time."""

    layout: Layout
    weights: dict[Hashable, Load] = field(default_factory=dict)
    sizes: dict[Hashable, Load] = field(default_factory=dict)  # of each term's absolute values
    groups: list[Array] = field(default_factory=list)

    def add(self, batch: Batch, terms: Terms) -> None:
        for name, term in terms.items():
            weight = value_of(term.weight)
            if term.counts and ((weight != 0) & (weight != 1)).any():
                raise ValueError(f"the term {name} is declared as a count, but its rows are weighted")
            self.weights.setdefault(name, Load()).add(np.abs(weight))
            self.sizes.setdefault(name, Load()).add(np.abs(value_of(term.value)))
        if self.layout.part.groups is not None:
            self.groups.append(self.layout.part.groups(batch.rows(self.layout.reads)))

    def absorb(self, later: "Tracker") -> None:
        for own, more in ((self.weights, later.weights), (self.sizes, later.sizes)):
            own.update({name: own[name] + load for name, load in more.items()})
        self.groups += later.groups

    def counts(self) -> Iterator[float]:
        for name, load in self.weights.items():
            yield from np.ravel(load.total).tolist() if self.layout.terms[name].is_count else ()

    def evidence(self, errors: Array | None = None) -> Evidence:
        return Evidence(
            weights=[load.share for load in self.weights.values()],
            terms=[load.share for load in self.sizes.values()],
            counts=list(self.counts()),
            groups=np.concatenate(self.groups) if self.groups else None,
            table=self.layout.part.table,
            errors=errors,
        )


class _Source(NamedTuple):
    model: Model
    predictor: int | None


class _UnitScales(dict[str, tuple[float, float]]):
    def __missing__(self, key: str) -> tuple[float, float]:
        return 0.0, 1.0


class _DryRows(Rows):
    """No rows, and a record of what was read."""

    def __init__(self, study: Study, part: Part) -> None:
        covariates = {name: np.empty(0, int if spec.levels else float) for name, spec in study.covariates.items()}
        cohort = Cohort(part.sites[0], 0, covariates, np.empty(0, int))
        super().__init__(Batch(cohort, Numbers(Local(cohort, _UnitScales())), {}), None)
        self._sites = part.sites
        self.read: dict[Hashable, None] = {}

    def _read(self, what: Hashable) -> Batch:
        self.read[what] = None
        return self._batch

    def y(self, outcome: Outcome) -> Array:
        return self._read(outcome).inside(None)

    def observed(self, outcome: Outcome) -> Array:
        return self.y(outcome) if outcome.weights_missing else self.everyone

    def site_totals(self, outcome: Outcome, arms: int, within: Slice | None) -> Array:
        for what in (outcome, ARM, *filter(None, [within])):
            self._read(what)
        return np.zeros((3, arms))

    def numbers(self, fitted: Fitted) -> Array:
        self._read(fitted)
        return np.ones(fitted.inputs)

    def predict(self, model: Predictor, which: Any = None, arm: int | None = None) -> Dual:
        for what in (model, *model.learned_from(self._sites)):
            self._read(what)
        sources = [_Source(model, which if model.separate else None)] if isinstance(model, Model) else []
        return Dual(np.empty((0, model.width(which))), dict.fromkeys(sources, 1.0))

    def predict_at(self, model: Predictor, numbers: Array) -> Array:
        return np.empty((0, model.width(None)))


def _columns(study: Study, part: Part, read: Mapping[Hashable, None]) -> Iterator[str]:
    for what in read:
        if what is ARM:
            yield study.treatment.column
        elif isinstance(what, Outcome):
            yield what.column
        elif isinstance(what, Slice) and what != part.within:
            yield from what.variables
        elif isinstance(what, str):
            yield from (what, *study.indicators_of(what))


def trace(study: Study, part: Part) -> Layout:
    """The names and widths of a part's terms, the models that each depends on, and the cells that they imply."""
    rows = _DryRows(study, part)
    terms, start = {}, 0
    for name, term in part.terms(rows).items():
        if not isinstance(term, Term):
            raise TypeError(f"the row term {name!r} must be a Count or a Weight, or one of those `times` a factor")
        dual = as_dual(term.value)
        models = tuple(dict.fromkeys(source.model for source in dual.slopes))  # type: ignore[attr-defined]
        is_count = term.counts and term.factor is None
        [predictor] = {one.predictor for one in dual.slopes if one.model.separate} or {None}  # type: ignore[attr-defined]
        is_whole = term.counts and not models
        terms[name] = TermLayout(start, dual.value.shape[1], models, term.varies, is_count, is_whole, predictor)
        start += dual.value.shape[1]
    if part.groups is not None:
        part.groups(rows)
    # A crowd's slopes in a profiled model are centred within each site, by weights that only the site knows.
    sent = {
        model.design.formula
        for term in terms.values()
        for model in term.models
        if part.sends_slopes_of(model) and not (model.profiled and len(part.sites) >= CROWD)
    }
    columns = tuple(_columns(study, part, rows.read))
    plain, sloped = (union([table(), *map(margins, formulas)]).by(*columns) for formulas in ((), sent))
    cells = [union([one, part.cells or one], part.within) for one in (plain, sloped)]
    fitted = tuple(what for what in rows.read if isinstance(what, Fitted))
    return Layout(part, terms, start, frozenset(rows.read), fitted, *cells)
