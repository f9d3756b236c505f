"""The sets of rows that a model's columns set apart, even in a crowd.

Where some combination of the columns is zero outside a set, the model's sums hold that set's totals of every covariate
and of the outcome. With one patient in the set, those are that patient's row. So the probe counts each such set,
and the rows that two subgroups share, whose outcomes are in the covariance of the two.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from estimators.core.cells import Crossing, Slice
from estimators.core.cohort import Array, Cohort
from estimators.core.design import evaluate_numeric
from estimators.core.outcome import Continuous
from estimators.engine.spread import CROSSINGS, Spread
from estimators.study.attribution import atoms_of
from estimators.study.catalogue import Catalogue, Claim
from estimators.study.complements import sums_by_slice
from protocol.plan.terms import Numeric, Power, Term
from protocol.roster import CROWD

# What a site adds for a cell with few of its rows, and with many. Only two sites, one with few, total from 2 to 3.
_FEW, _MANY = (1.0, 1.1), (1.5, 1.85)

Column = Callable[[Cohort], Array]


class Mark(NamedTuple):
    """The cells of a table, among the rows that a term's numbers pick, in the cohort of one outcome."""

    strand: int
    table: Crossing
    rows: Slice | None
    of_levels: bool = False  # whether its cells are only levels by arm, which can be merged
    families: tuple[tuple[Slice, ...], ...] = ()  # of subgroups that the table is crossed with, each with its rest

    @property
    def variables(self) -> Crossing:
        return self.table | (self.rows.variables if self.rows else frozenset())


class Marked(NamedTuple):
    """A mark over sites that no model tells apart, with the sums that rest on it."""

    mark: Mark
    sites: tuple[str, ...]
    claims: Sequence[Claim]


def holding(counts: Array, min_cell: int, rng: np.random.Generator) -> Array:
    """A site's part of the totals for `held_by_two`. It is random, to blur how many sites have few rows in a cell."""
    few, many = (rng.uniform(*ends, len(counts)) for ends in (_FEW, _MANY))
    return np.asarray(np.where(counts < min_cell, few, many) * (counts > 0))


def held_by_two(totals: Array) -> Array:
    """The cells in which a site that takes its own part from a total is left with a few rows of one other site."""
    return np.asarray((totals >= 2) & (totals < 3))


def _not_zero(columns: Sequence[Column], cohort: Cohort) -> Array:
    return reduce(np.logical_and, (np.abs(one(cohort)) > 0 for one in columns))


def _uncommon(columns: Sequence[Column], cohort: Cohort) -> Array:
    """The rows that lack the value which most of the site's rows share, and all rows if there is no such value."""
    rows = np.ones(cohort.size, dtype=bool)
    for values in (one(cohort) for one in columns):
        rows &= (known := ~np.isnan(values))
        given = values if known.all() else values[known]
        # A value that most rows share is in two neighbouring rows, or else in the first and the last.
        if (count := len(given)) and (given[0] == given[-1] or (given[1:] == given[:-1]).any()):
            differ = known & (values != np.partition(given, count // 2)[count // 2])
            if 2 * np.count_nonzero(differ) < count:
                rows &= differ
    return rows


def _varying(text: str, columns: Sequence[Column], names: Iterable[str]) -> Iterator[Slice]:
    """A number that is nearly constant is a rare level in disguise."""
    codes = dict.fromkeys(names, 0)
    yield Slice(text, "not zero", partial(_not_zero, columns), codes)
    yield Slice(text, "uncommon", partial(_uncommon, columns), codes)


def _between(numeric: Numeric, low: float, high: float, cohort: Cohort) -> Array:
    values = evaluate_numeric(numeric, cohort)
    return np.asarray((values > low) & (values < high))


def _picked_by(term: Term) -> Iterator[Slice]:
    if numerics := tuple(dict.fromkeys(term.numerics)):
        columns = [partial(evaluate_numeric, one) for one in numerics]
        names = (name for one in numerics for name in one.variables)
        yield from _varying(":".join(one.text for one in numerics), columns, names)
    # A B-spline is zero outside five adjacent knots.
    for curve in (curve for curve in term.curves if curve.knots):
        edges, codes = [-np.inf, -np.inf, *curve.knots, np.inf, np.inf], dict.fromkeys(curve.numeric.variables, 0)
        for low, high in zip(edges, edges[4:], strict=False):
            yield Slice(curve.numeric.text, f"{low!r} to {high!r}", partial(_between, curve.numeric, low, high), codes)


def _terms(catalogue: Catalogue, claim: Claim) -> Sequence[Term]:
    """Those of a model, or the numbers of a table that only describes the patients."""
    if claim.sum.products:
        return claim.sum.products.design.formula.terms
    if catalogue.users.get(claim.statistic.step) != {}:
        return ()
    covariates, names = catalogue.study.covariates, sorted(frozenset[str]().union(*claim.sum.cells.tables))
    return [Term((Power(Numeric.of(name)),)) for name in names if name in covariates and not covariates[name].levels]


def _marks(catalogue: Catalogue, strand: int, terms: Sequence[Term], columns: Crossing) -> Iterator[Mark]:
    arm = columns & {catalogue.study.treatment.column}
    outcomes = [one for one in catalogue.strands[strand].outcomes if one.column in columns]
    events = [one.column for one in outcomes if one.has_events]
    for one in (one for one in outcomes if isinstance(one, Continuous)):
        yield from (Mark(strand, arm, rows) for rows in _varying(one.column, [one.values], [one.column]))
    for term in terms:
        table = arm.union(term.categories)
        yield from (Mark(strand, table, rows) for rows in _picked_by(term))
        if table != arm:
            yield Mark(strand, table, None, of_levels=True)
            # The score of a level's own slope is the total of that number over the level's events.
            yield from (Mark(strand, table | {outcome}, None) for outcome in events if term.numerics)


def _crossings(catalogue: Catalogue) -> Iterator[tuple[Mark, Claim]]:
    """The rows that are in two subgroups at once, where covariances multiply those subgroups' terms."""
    families: dict[str, list[Slice]] = {}
    for within in sums_by_slice(catalogue):
        families.setdefault(within.family, []).append(within)
    arm = frozenset([catalogue.study.treatment.column])
    for claim in (one for one in catalogue.claims if isinstance(one.statistic, Spread)):
        if any(CROSSINGS in catalogue.features[name] for name in catalogue.users.get(claim.statistic.step, ())):
            strand = catalogue.strands.index(catalogue.strand_of(claim.statistic))
            for pair in combinations(sorted(claim.sum.crosses.intersection(families)), 2):
                yield Mark(strand, arm, None, families=tuple(tuple(families[one]) for one in pair)), claim


def marked_in(catalogue: Catalogue) -> Mapping[tuple[str, ...], Sequence[Marked]]:
    """By each crowd that the sums, or differences of them, are about. Fewer sites apply their own rules."""
    known: dict[tuple[int, Sequence[Term], Crossing], list[Claim]] = {}
    for claim in catalogue.claims:
        if claim.sum.cells.within is None and (terms := tuple(_terms(catalogue, claim))):
            strand = catalogue.strands.index(catalogue.strand_of(claim.statistic))
            known.setdefault((strand, terms, frozenset[str]().union(*claim.sum.cells.tables)), []).append(claim)
    by_mark: dict[Mark, list[Claim]] = {}
    for key, claims in known.items():
        for mark in dict.fromkeys(_marks(catalogue, *key)):
            by_mark.setdefault(mark, []).extend(claims)
    for mark, claim in _crossings(catalogue):
        by_mark.setdefault(mark, []).append(claim)
    crowds: dict[tuple[str, ...], list[Marked]] = {}
    for mark, claims in by_mark.items():
        for atom in atoms_of(frozenset(one.sum.sites for one in claims)):
            if len(atom) >= CROWD:
                crowds.setdefault(atom, []).append(Marked(mark, atom, claims))
    return crowds
